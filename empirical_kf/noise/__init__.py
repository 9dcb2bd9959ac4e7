"""Empirical noise models: a monotone spline that maps a standard normal variable to an error."""

from empirical_kf.noise.fitting import NoiseFit, fit_noise
from empirical_kf.noise.model import NoiseModel

__all__ = ['NoiseFit', 'NoiseModel', 'fit_noise']
