"""The report of `survey`: the layout with its ellipses and the track, and what is in doubt."""

from __future__ import annotations

import os

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.files.atomic import write_text
from empirical_kf.report import drawing
from empirical_kf.report.page import Page
from empirical_kf.survey import Survey

#: The radius of a 95% region in the plane, in standard deviations.
_REGION = 2.448
#: Ellipses are enlarged until the median one is this share of the layout, or they would be dots.
_VISIBLE = 0.045


def write_survey_report(path: str | os.PathLike[str], result: Survey, name: str) -> None:
    """Write an HTML page on the survey of the recordings called ``name``."""
    page = Page(f'Survey of {name}')
    if result.warnings:
        page.heading('What to check')
        page.sentences(result.warnings, warn=True)
    page.heading('Layout')
    times = _enlargement(result)
    caption = "Seen from above. An ellipse is an anchor's 95% region"
    caption += f', drawn {times} times its size.' if times > 1 else '.'
    with page.figure(6.5, 'The anchors and the track', caption) as figure:
        draw_layout(figure.subplots(), result, times)
    page.sentences([*result.findings, *result.notes])
    rows = [
        [anchor, *(f'{at:.3f} ± {by:.3f}' for at, by in zip(point, point.deviation))]
        for anchor, point in result.anchors.items()
    ]
    page.table(['Anchor', 'x (m)', 'y (m)', 'z (m)'], rows, 'The anchors' * (len(rows) > 16))
    page.heading('What is left of the ranges')
    caption = 'Measured minus predicted. NLOS ranges lie to the right, and had little weight.'
    with page.figure(2.4, 'The errors of the ranges', caption) as figure:
        axes = figure.subplots()
        span = np.quantile(result.errors, [0.002, 0.99]) + [-0.01, 0.01]
        axes.hist(result.errors, bins=80, range=tuple(span), color=drawing.BLUE, log=True)
        axes.set(xlabel='error (m)', ylabel='ranges')
    write_text(path, page.html())


def draw_layout(axes: drawing.Axes, result: Survey, times: int) -> None:
    """Draw the survey from above, with the ellipses enlarged so many times."""
    gap = np.full((1, 3), np.nan)
    if result.tracks:
        line = np.vstack([part for track in result.tracks for part in (track, gap)])
        axes.plot(*line[:, :2].T, color=drawing.GREY, linewidth=0.8, rasterized=True, label='track')
    turn = np.linspace(0, 2 * np.pi, 49)
    for name, point in result.anchors.items():
        place, doubt = np.array(point[:2]), result.doubts.get(name)
        colour, kind = (drawing.ORANGE, 'in doubt') if doubt else (drawing.BLUE, 'anchor')
        axes.plot(*place, 'o', color=colour, markersize=3.5, label=kind)
        axes.annotate(drawing.label(name, 16), place, xytext=(5, 5), textcoords='offset points')
        if name in result.covariances:
            ring = times * _half_axes(result.covariances[name]) @ [np.cos(turn), np.sin(turn)]
            axes.fill(*(place[:, None] + ring), color=colour, alpha=0.25, linewidth=0.8)
        if doubt:
            axes.plot(*doubt.visit, '*', color=drawing.GREEN, markersize=9, label='drive here')
        if doubt and doubt.alternative is not None:
            ends = np.transpose([place, doubt.alternative[:2]])
            axes.plot(*ends, ':x', color=colour, markevery=[1], label='could flip to')
    axes.set(xlabel='x (m)', ylabel='y (m)')
    axes.set_aspect('equal', adjustable='datalim')
    axes.margins(0.07)
    seen = set()
    for drawn in axes.get_lines():
        if drawn.get_label() in seen:
            drawn.set_label('_')
        seen.add(drawn.get_label())
    drawing.legend_above(axes, 5)


def _half_axes(covariance: Array) -> Array:
    """Return the 95% ellipse's half axes as columns, the longer last."""
    variances, directions = np.linalg.eigh(covariance[:2, :2])
    return _REGION * directions * np.sqrt(variances)


def _enlargement(result: Survey) -> int:
    places = np.vstack([list(result.anchors.values()), *result.tracks])[:, :2]
    sizes = [np.linalg.norm(_half_axes(item)[:, 1]) for item in result.covariances.values()]
    extent = np.ptp(places, axis=0).max()
    wanted = min(_VISIBLE * extent / np.median(sizes), 0.2 * extent / max(sizes))
    return max(times for times in (1, 2, 5, 10, 20, 50) if times <= max(wanted, 1))
