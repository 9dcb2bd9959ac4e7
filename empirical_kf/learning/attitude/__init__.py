"""Learn the attitude sensors, against a reference attitude where a recording has one."""

from empirical_kf.learning.attitude.fitting import fit_attitude

__all__ = ['fit_attitude']
