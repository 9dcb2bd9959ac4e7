"""Calibrate all of a satellite's or a cage's sensors at once, together with the attitude itself."""

from empirical_kf.learning.attitude.batch.fitting import fit_batch

__all__ = ['fit_batch']
