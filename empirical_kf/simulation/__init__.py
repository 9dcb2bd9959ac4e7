"""Simulated recordings with ground truth, for the demo, the tests and the benchmarks."""

from empirical_kf.simulation.uwb import simulate_uwb

__all__ = ['simulate_uwb']
