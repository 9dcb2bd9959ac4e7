"""Seeded families of recordings with ground truth, for the benchmarks and the tests."""
