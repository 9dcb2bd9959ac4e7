"""Gaussian beliefs, and the augmented damped iterated posterior linearisation filter (IPLF)."""

from empirical_kf.filtering.gaussian import Gaussian, predict
from empirical_kf.filtering.iplf import IplfOptions, Update, update

__all__ = ['Gaussian', 'IplfOptions', 'Update', 'predict', 'update']
