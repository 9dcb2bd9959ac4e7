"""Recordings in, model out. See docs/learning.md."""

from empirical_kf.learning.recordings import fit
from empirical_kf.learning.refitting import refit
from empirical_kf.learning.residuals import fit_residuals
from empirical_kf.learning.result import Fit

__all__ = ['Fit', 'fit', 'fit_residuals', 'refit']
