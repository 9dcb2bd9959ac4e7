"""Plots of a fitted noise model, and of the errors that it was fitted to."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.noise import NoiseModel
from empirical_kf.report import drawing
from empirical_kf.report.drawing import BLUE, GREY, INK, ORANGE, Axes

#: The percentiles of each source that `draw_sources` shows.
PERCENTILES = (2.5, 16, 50, 84, 97.5)


def draw_histogram(axes: Axes, errors: Array, noise: NoiseModel, unit: str) -> None:
    """Draw the bulk of sorted ``errors``, with the model's density and a Gaussian's."""
    low, high = np.clip(
        noise.evaluate([-2.6, 2.6]),
        noise.median - 8 * noise.spread,
        noise.median + 8 * noise.spread,
    )
    edges = np.linspace(low, high, int(np.clip(math.sqrt(len(errors)), 10, 70)) + 1)
    levels = np.unique(errors[(errors >= low) & (errors <= high)].round(_digits(high - low)))
    if 1 < len(levels) < min(300, len(errors) / 3):
        # Bins that hold unequal numbers of a quantised reading's levels would draw a comb.
        step = float(np.median(np.diff(levels)))
        width = step * math.ceil((edges[1] - edges[0]) / step)
        edges = np.arange(levels[0] - step / 2, levels[-1] + width, width)
    heights = np.histogram(errors, edges)[0] / len(errors) / np.diff(edges)
    grid = np.linspace(edges[0], edges[-1], 400)
    axes.stairs(heights, edges, fill=True, color=GREY, label='errors')
    axes.plot(grid, noise.density(grid), color=BLUE, label='model')
    axes.plot(grid, _gaussian(errors).density(grid), '--', color=ORANGE, label='Gaussian')
    axes.set(title='Density', xlabel=f'error ({unit})', yticks=[])
    axes.locator_params(axis='x', nbins=5)
    free_side = 'right' if noise.median < 0.4 * low + 0.6 * high else 'left'
    axes.legend(loc=f'upper {free_side}', handlelength=1.4)


def draw_map(axes: Axes, errors: Array, noise: NoiseModel, unit: str) -> None:
    """Draw the spline and its knots over sorted ``errors``, each at the score of its rank."""
    from scipy.special import ndtri

    ranks = _ranks(len(errors))
    scores = ndtri((ranks + 1) / (len(errors) + 1))
    grid = np.linspace(min(scores[0], noise.knots[0]), max(scores[-1], noise.knots[-1]), 400)
    axes.plot(scores, errors[ranks], '.', color=GREY, markersize=5, rasterized=True)
    curve = noise.evaluate(grid)
    axes.plot(grid, curve, color=BLUE)
    # The furthest errors would flatten the map, and the plot of the tails shows them.
    margin = 0.1 * np.ptp(curve)
    axes.set_ylim(curve[0] - margin, curve[-1] + margin)
    axes.plot(noise.knots, noise.values, 'D', color=INK, markersize=3.5, label='knots')
    axes.set(title='Map', xlabel='standard normal score', ylabel=f'error ({unit})')
    axes.legend(loc='upper left', handlelength=1)


def draw_tails(axes: Axes, errors: Array, noise: NoiseModel, unit: str) -> None:
    """Draw the share of sorted ``errors`` that lie further from the median than each value."""
    from scipy.special import ndtr, ndtri

    ranks = _ranks(len(errors))
    shares = np.minimum(ranks + 1, len(errors) - ranks) / (len(errors) + 1)
    scores = np.linspace(-1, 1, 401) * ndtri(0.5 / (len(errors) + 1))
    centred = errors[ranks] - noise.median
    axes.plot(centred, shares, '.', color=GREY, markersize=5, rasterized=True)
    for model, style, colour in ((noise, '-', BLUE), (_gaussian(errors), '--', ORANGE)):
        axes.plot(model.evaluate(scores) - noise.median, ndtr(-np.abs(scores)), style, color=colour)
    axes.set(title='Tails', xlabel=f'error less its median ({unit})', yscale='log')
    axes.set_ylabel('share further out')
    bulk = 10.0 ** math.ceil(math.log10(noise.spread))
    if np.abs(centred).max() > 10 * bulk:
        # On a linear axis, outliers would squeeze the bulk out of sight.
        axes.set_xscale('symlog', linthresh=bulk)
        axes.set_xlabel(f'error less its median ({unit}), log past ±{bulk:g}')
        axes.xaxis.set_major_formatter('{x:g}')
        axes.xaxis.get_major_locator().set_params(numticks=7)


def draw_correlation(
    axes: Axes, lags: Array, values: Array, modelled: Array | None, unit: str
) -> None:
    """Draw the errors' correlation against the lag, beside what the model carries."""
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.plot(lags, values, 'o-', color=INK, markersize=3, linewidth=0.8, label='errors')
    if modelled is not None:
        axes.plot(lags, modelled, color=BLUE, label="the model's persistent bias")
    axes.set(title='Correlation', xlabel=f'lag ({unit})', xscale='log')
    axes.set_ylim(min(values.min(), 0) - 0.05, 1.05)
    axes.xaxis.set_major_formatter('{x:g}')
    # A short axis has too few powers of ten to be read by.
    axes.xaxis.set_minor_formatter(lambda lag, _: f'{lag:g}' * (f'{lag:e}'[0] in '25'))
    drawing.legend_above(axes)


def draw_sources(axes: Axes, names: Sequence[str], percentiles: Array, unit: str) -> None:
    """Draw each source's `PERCENTILES`, given in shape (sources, 5)."""
    places = _name_axis(axes, names)
    axes.vlines(places, percentiles[:, 0], percentiles[:, 4], color=GREY, linewidth=1.5)
    axes.vlines(places, percentiles[:, 1], percentiles[:, 3], color=GREY, linewidth=6)
    axes.plot(places, percentiles[:, 2], 'o', color=INK, markersize=3.5)
    axes.set_ylabel(f'error ({unit})')


def draw_offsets(axes: Axes, names: Sequence[str], offsets: Array, deviations: Array) -> None:
    """Draw learned offsets in metres, each with its 95% interval."""
    places = _name_axis(axes, names)
    axes.errorbar(places, offsets, 1.96 * deviations, fmt='o', color=BLUE, markersize=3.5)
    axes.set_ylabel('offset (m)')


def _name_axis(axes: Axes, names: Sequence[str]) -> Array:
    places, shown = np.arange(len(names)), [drawing.label(name, 14) for name in names]
    axes.set_xticks(places)
    axes.set_xticklabels(shown, rotation=90 if len(shown) * max(map(len, shown)) > 110 else 0)
    axes.set_xlim(-0.7, len(names) - 0.3)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.grid(False, axis='x')
    return places


def _gaussian(errors: Array) -> NoiseModel:
    return NoiseModel.gaussian(float(errors.std()), float(errors.mean()))


def _ranks(count: int) -> Array:
    """Return the rows to draw of a sorted array: all at its ends, and fewer towards its middle."""
    lower = np.geomspace(1, count / 2 + 1, 300).astype(int) - 1
    return np.union1d(lower, count - 1 - lower)


def _digits(span: float) -> int:
    return 7 - math.floor(math.log10(span))
