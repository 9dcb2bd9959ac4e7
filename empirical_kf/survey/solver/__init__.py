"""Robust least squares over a track and a few shared unknowns."""
