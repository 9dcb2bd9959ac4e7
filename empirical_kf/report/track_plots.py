"""Plots of tracks and of their errors."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Points, Recording, Truth
from empirical_kf.estimation.truth import position_at, tracked
from empirical_kf.files.atomic import atomic_path
from empirical_kf.report import drawing
from empirical_kf.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, Axes
from empirical_kf.report.metrics import CHI_SQUARE, Errors, amount, compare, why_nothing_compares

_COLOURS = (BLUE, ORANGE, GREEN, PURPLE)
_TRACK_POINTS, _BOUND_POINTS = 40_000, 1500
_FEW_ANCHORS, _LABELLED_ANCHORS = 40, 200


def write_comparison_plot(
    path: str | os.PathLike[str],
    recording: Recording,
    estimates: Mapping[str, Estimates],
    *,
    start: float | None = None,
) -> None:
    """Save a picture of several filters' tracks and errors on a recording with ground truth.

    If the ground truth holds no position, it shows the errors of the attitude.

    Args:
        path: Its suffix selects the format, such as ``.png`` or ``.svg``.
        recording: Gives the anchors and the ground truth.
        estimates: By the name to show. The first is drawn on top.
        start: The first time to draw and score.
    """
    truth = recording.truth or Truth()
    part = 'attitude' if truth.position is None else 'position'
    tracks, errors = {}, {}
    for name, track in estimates.items():
        parts = compare(track, truth, start)
        if part not in parts:
            cause = f'it has no {part}' if parts else why_nothing_compares(track, truth, start)
            raise EmpiricalKfError(f'{name}: {cause}')
        errors[name] = parts[part]
        tracks[name] = track if start is None else track.select(track.time >= start)

    with drawing.canvas(10, 3.9) as figure:
        kind = Path(path).suffix[1:].lower() or 'png'
        if kind not in figure.canvas.get_supported_filetypes():
            raise EmpiricalKfError(f'{path}: cannot save a plot as .{kind}; use .png, .svg or .pdf')
        if part == 'position':
            plan, timeline = figure.subplots(1, 2, gridspec_kw={'width_ratios': (1.15, 1)})
            draw_plan(plan, tracks, truth, recording.anchors)
        else:
            timeline = figure.subplots()
        _draw_comparison(timeline, part, errors)
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=120)


def _draw_comparison(axes: Axes, part: str, errors: Mapping[str, Errors]) -> None:
    unit, factor = _unit(part)
    origin = min(error.time[0] for error in errors.values())
    for order, ((name, error), colour) in enumerate(zip(errors.items(), cycle(_COLOURS))):
        axes.plot(
            *drawing.peaks(error.time - origin, factor * error.size),
            color=colour,
            linewidth=0.9,
            zorder=3 - order / 10,
            label=f' {drawing.label(name)}: mean {amount(part, error.size.mean())}',
        )
    axes.set(title=f'{part.capitalize()} error', xlabel='time (s)', ylabel=unit)
    largest = factor * max(error.size.max() for error in errors.values())
    if part == 'attitude' and largest > 0:
        # An attitude converges over several decades.
        axes.set_yscale('log')
        axes.yaxis.set_major_formatter('{x:g}')
        axes.set_ylim(top=3 * largest)
    else:
        axes.set_ylim(0, 1.2 * largest or 1)
    axes.margins(x=0)
    axes.legend(loc='upper right')


def draw_plan(
    axes: Axes, tracks: Mapping[str, Estimates], truth: Truth | None, anchors: Points
) -> None:
    """Draw tracks, the ground truth and the anchors from above."""
    for order, ((name, track), colour) in enumerate(zip(tracks.items(), cycle(_COLOURS))):
        if track.position is not None:
            points = _line(track.time, track.position)
            axes.plot(
                *points[:, :2].T,
                color=colour,
                linewidth=0.9,
                zorder=3 - order / 10,
                rasterized=True,
                # A legend leaves out a label that starts with an underscore.
                label=f' {drawing.label(name)}',
            )
    if truth is not None and truth.position is not None:
        first = min(track.time.min(initial=np.inf) for track in tracks.values())
        last = max(track.time.max(initial=-np.inf) for track in tracks.values())
        whole = tracked(truth.position)
        shown = whole.select((whole.time >= first) & (whole.time <= last))
        points = _line(shown.time, shown.values)
        axes.plot(
            *points[:, :2].T,
            color=INK,
            linewidth=0.7,
            zorder=4,
            rasterized=True,
            label='ground truth',
        )
    if anchors:
        draw_anchors(axes, anchors)
    axes.set(xlabel='x (m)', ylabel='y (m)')
    axes.set_aspect('equal', adjustable='datalim')
    axes.margins(0.07)
    drawing.legend_above(axes)


def draw_height(axes: Axes, track: Estimates, truth: Truth | None) -> None:
    """Draw a track's z and the ground truth's against the time since its first position."""
    assert track.position is not None
    rows = drawing.thin(np.flatnonzero(np.isfinite(track.position[:, 2])), _BOUND_POINTS)
    time, height = track.time[rows], track.position[rows, 2]
    since, shown = drawing.with_gaps(time - time[0], height)
    axes.plot(since, shown, color=BLUE, linewidth=0.9, label='estimate')
    if truth is not None and np.isfinite(true := position_at(truth, time)[:, 2]).any():
        axes.plot(time - time[0], true, color=INK, linewidth=0.7, label='ground truth')
    # The interval at start-up would flatten the rest.
    low, high = axes.get_ylim()
    if track.position_covariance is not None:
        half = np.sqrt(CHI_SQUARE[1] * np.abs(track.position_covariance[rows, 2, 2]))
        half = drawing.with_gaps(time, half)[1]
        axes.fill_between(since, shown - half, shown + half, color=GREY, alpha=0.7, linewidth=0)
    margin = 0.15 * (high - low)
    axes.set(title='Height', xlabel='time (s)', ylabel='z (m)', ylim=(low - margin, high + margin))
    axes.margins(x=0)
    drawing.legend_above(axes)


def draw_errors(axes: Axes, part: str, errors: Errors, origin: float) -> None:
    """Draw one part's error against time since ``origin``, over its 95% bound."""
    unit, factor = _unit(part)
    time, size = errors.time - origin, factor * errors.size
    top = float(np.percentile(size, 99.5))
    if errors.excess is not None:
        known = errors.excess > 0
        bound = np.divide(size, errors.excess, out=np.full_like(size, np.nan), where=known)
        _draw_bound(axes, time, bound)
        top = max(top, float(np.percentile(bound[known], 90)) if known.any() else 0)
    axes.plot(*drawing.peaks(time, size), color=BLUE, linewidth=0.7, label='error')
    # Start-up can be far worse than the rest, and would flatten it.
    _finish(axes, f'{part.capitalize()} error', unit, min(1.1 * max(size.max(), top), 2 * top))


def draw_uncertainty(axes: Axes, part: str, time: Array, covariance: Array) -> None:
    """Draw the longest radius of each 95% region, from covariances of shape (n, 3, 3)."""
    unit, factor = _unit(part)
    rows = drawing.thin(np.flatnonzero(np.isfinite(covariance).all(axis=(1, 2))), _BOUND_POINTS)
    freedom = int(np.count_nonzero(covariance[rows[-1]].diagonal())) or 1
    largest = np.abs(np.linalg.eigvalsh(covariance[rows])[:, -1])
    radius = factor * np.sqrt(CHI_SQUARE[freedom] * largest)
    _draw_bound(axes, time[rows] - time[0], radius)
    _finish(axes, f'{part.capitalize()} uncertainty', unit, 1.5 * np.percentile(radius, 95))


def draw_anchors(axes: Axes, anchors: Points) -> None:
    """Mark and label the anchors, seen from above."""
    # Anchors on one mast share a label.
    masts: dict[tuple[float, float], list[str]] = {}
    for name, (x, y, *_) in anchors.items():
        masts.setdefault((round(x, 1), round(y, 1)), []).append(drawing.label(name, 12))
    marker, text = (7, 9) if len(masts) <= _FEW_ANCHORS else (3, 6)
    places = np.array(list(anchors.values()), dtype=float)[:, :2]
    axes.plot(*places.T, '^', color=INK, markersize=marker, zorder=5, label='anchors')
    if len(masts) <= _LABELLED_ANCHORS:
        for place, names in masts.items():
            axes.annotate(
                ', '.join(names),
                place,
                (text / 2, 2),
                textcoords='offset points',
                size=text,
                zorder=5,
            )


def _line(time: Array, position: Array) -> Array:
    return drawing.with_gaps(*(drawing.thin(rows, _TRACK_POINTS) for rows in (time, position)))[1]


def _unit(part: str) -> tuple[str, float]:
    return ('m', 1.0) if part == 'position' else ('degrees', 180 / np.pi)


def _finish(axes: Axes, title: str, unit: str, top: float) -> None:
    axes.set(title=title, xlabel='time (s)', ylabel=unit)
    axes.set_ylim(0, top or 1)
    axes.margins(x=0)
    axes.label_outer()
    drawing.legend_above(axes)


def _draw_bound(axes: Axes, time: Array, bound: Array) -> None:
    time, bound = drawing.with_gaps(*(drawing.thin(row, _BOUND_POINTS) for row in (time, bound)))
    axes.fill_between(time, 0, bound, color=GREY, alpha=0.7, linewidth=0, label='95% bound')
