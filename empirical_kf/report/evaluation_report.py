"""The report of `evaluate`, whose sections on a track the other reports share."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Points, Truth
from empirical_kf.files.atomic import write_text
from empirical_kf.report import track_plots
from empirical_kf.report.diagnosis import diagnose
from empirical_kf.report.metrics import Errors, amount, compare, why_nothing_compares
from empirical_kf.report.page import Page

_NO_ECLIPSES = np.empty((0, 2))


def write_evaluation_report(
    path: str | os.PathLike[str], estimates: Estimates, truth: Truth, name: str
) -> None:
    """Write an HTML page on how the estimates called ``name`` compare with their ground truth.

    Raises:
        EmpiricalKfError: Nothing can be scored, or the file cannot be written.
    """
    parts = compare(estimates, truth)
    if not parts:
        raise EmpiricalKfError(f'{name}: {why_nothing_compares(estimates, truth)}')
    page = Page(f'Evaluation of {name}')
    page.heading('What looks wrong')
    if findings := diagnose(estimates, truth, parts):
        page.sentences(findings, warn=True)
    else:
        page.paragraph('Nothing: no clock offset, wrong unit or other frame explains the error.')
    page.heading('Error')
    add_scores(page, parts)
    add_plan(page, estimates, truth, {})
    add_errors(page, parts)
    write_text(path, page.html())


def add_scores(page: Page, parts: Mapping[str, Errors]) -> None:
    """Add a table of each part's statistics."""
    rows = []
    for part, errors in parts.items():
        result = errors.statistics()
        horizontal = part == 'position' and errors.vector.shape[1] == 2
        rows.append(
            [
                part + (' (horizontal)' if horizontal else ''),
                *(amount(part, size) for size in (result.mean, result.rms, result.p95)),
                'no covariance' if result.coverage is None else f'{result.coverage:.1%}',
                f'{result.count:,}',
            ]
        )
    page.table(['Error of', 'Mean', 'RMS', '95th percentile', 'Coverage', 'Estimates'], rows)


def add_plan(page: Page, estimates: Estimates, truth: Truth | None, anchors: Points) -> None:
    """Add the track seen from above, if there is one, and its height unless that is fixed."""
    if estimates.position is not None:
        with page.figure(4.8, 'The track', 'The track, seen from above.') as figure:
            track_plots.draw_plan(figure.subplots(), {'estimate': estimates}, truth, anchors)
        if len(np.unique(estimates.position[np.isfinite(estimates.position[:, 2]), 2])) > 1:
            with page.figure(2.2, 'The height', 'The height, within its 95% interval.') as figure:
                track_plots.draw_height(figure.subplots(), estimates, truth)


def add_errors(page: Page, parts: Mapping[str, Errors], eclipses: Array = _NO_ECLIPSES) -> None:
    """Add each part's error against time, and shade the eclipses, of shape (k, 2)."""
    origin = min(errors.time[0] for errors in parts.values())
    caption = f'Time counts from {origin:.3f} s. Brief peaks may run off the top.'
    if any(errors.excess is not None for errors in parts.values()):
        caption += (
            " The bound is the edge of the filter's own 95% region, in the direction of the error."
            ' Coverage is the share of errors inside it, and should be near 95%.'
        )
    with page.figure(2.2 * len(parts), 'Error against time', caption) as figure:
        panels = figure.subplots(len(parts), sharex=True, squeeze=False)[:, 0]
        for axes, (part, errors) in zip(panels, parts.items()):
            _shade(axes, eclipses - origin)
            track_plots.draw_errors(axes, part, errors, origin)


def add_uncertainty(page: Page, estimates: Estimates, eclipses: Array = _NO_ECLIPSES) -> None:
    """Add the size of each part's 95% region against time."""
    parts = {'position': estimates.position_covariance, 'attitude': estimates.attitude_covariance}
    for part, covariance in parts.items():
        if covariance is not None and np.isfinite(covariance).all(axis=(1, 2)).any():
            caption = (
                'With no ground truth to compare, this is the longest radius of the 95% region.'
            )
            with page.figure(2.2, f'Uncertainty of the {part}', caption) as figure:
                _shade(axes := figure.subplots(), eclipses - estimates.time[0])
                track_plots.draw_uncertainty(axes, part, estimates.time, covariance)


def _shade(axes: Any, eclipses: Array) -> None:
    for index, (start, end) in enumerate(eclipses):
        axes.axvspan(start, end, color='black', alpha=0.12, lw=0, label='_' * index + 'eclipse')
