"""What all figures share: a style, safe labels, and thinning of long series."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from empirical_kf.arrays import Array

# Matplotlib is imported on first use, and its older releases have no type hints.
Axes: TypeAlias = Any
Figure: TypeAlias = Any

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE = '#0072b2', '#e69f00', '#009e73', '#cc79a7'
INK, GREY = '#222222', '#b8bec6'

_STYLE = {
    'font.size': 9,
    'axes.titlesize': 10,
    'axes.titlelocation': 'left',
    'axes.spines.top': False,
    'axes.spines.right': False,
    'axes.grid': True,
    'axes.axisbelow': True,
    'grid.color': '#e8eaed',
    'legend.frameon': False,
    'lines.linewidth': 1.2,
    'figure.constrained_layout.use': True,
    'agg.path.chunksize': 5000,
    'svg.fonttype': 'none',
    'svg.hashsalt': 'empirical_kf',
}


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """Yield a figure of a size in inches, untouched by the user's style. Save it inside."""
    import matplotlib.figure
    import matplotlib.style

    with matplotlib.style.context(['default', _STYLE]), warnings.catch_warnings():
        # A browser draws an id in any script, even where the font used for layout cannot.
        warnings.filterwarnings('ignore', 'Glyph .* missing|Matplotlib currently does not support')
        yield matplotlib.figure.Figure(figsize=(width, height))


def label(text: object, limit: int = 40) -> str:
    """Return a user's text in a form that Matplotlib draws as it stands, cut to ``limit``."""
    shown = ''.join(char if char.isprintable() else ' ' for char in str(text))
    if len(shown) > limit:
        shown = '…' + shown[1 - limit :]
    return shown.replace('$', r'\$')


def thin(values: Array, limit: int) -> Array:
    """Return at most ``limit`` evenly spaced rows."""
    return values[:: max(-(-len(values) // limit), 1)]


def peaks(time: Array, values: Array, limit: int = 1500) -> tuple[Array, Array]:
    """Return a line through the extremes of about ``limit`` spans, so that spikes survive."""
    if len(time) > 2 * limit:
        edges = np.linspace(time[0], time[-1], limit, endpoint=False)
        first = np.unique(time.searchsorted(edges))
        extremes = [np.fmin.reduceat(values, first), np.fmax.reduceat(values, first)]
        time, values = time[first].repeat(2), np.column_stack(extremes).ravel()
    return with_gaps(time, values)


def pauses(time: Array) -> Array:
    """Return the rows that follow a pause far longer than the usual step."""
    steps = np.diff(time)
    if not np.any(steps > 0):
        return np.empty(0, int)
    longest = max(10 * np.median(steps[steps > 0]), 0.005 * (time[-1] - time[0]))
    return 1 + np.flatnonzero(steps > longest)


def with_gaps(time: Array, values: Array) -> tuple[Array, Array]:
    """Insert NaN where the times pause, so that no line is drawn across the pause."""
    rows = pauses(time)
    return np.insert(time, rows, time[rows]), np.insert(values, rows, np.nan, axis=0)


def legend_above(axes: Axes, columns: int = 4) -> None:
    """Put the legend on the title's line, where it hides no data."""
    axes.legend(
        loc='lower right',
        bbox_to_anchor=(1, 1),
        ncol=columns,
        borderaxespad=0,
        handlelength=1.4,
        columnspacing=1.1,
    )
