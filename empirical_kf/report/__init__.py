"""Scores, plots and HTML reports."""

from empirical_kf.report.evaluation_report import write_evaluation_report
from empirical_kf.report.fit_report import write_fit_report
from empirical_kf.report.metrics import Scores, Statistics, score
from empirical_kf.report.track_plots import write_comparison_plot

__all__ = [
    'Scores',
    'Statistics',
    'score',
    'write_comparison_plot',
    'write_evaluation_report',
    'write_fit_report',
]
