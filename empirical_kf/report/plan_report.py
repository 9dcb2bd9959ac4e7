"""The report of `plan`: maps of the expected error, and what a change of one anchor gains."""

from __future__ import annotations

import math
import os

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.files.atomic import write_text
from empirical_kf.planning.site_plan import Figures, Plan
from empirical_kf.planning.summary import describe, summarise
from empirical_kf.report import drawing
from empirical_kf.report.page import Page
from empirical_kf.report.track_plots import draw_anchors

#: A site that is more than this many times as wide as deep gets its maps one under the other.
_WIDE = 2.0
_COLUMNS = ['Horizontal (m)', 'Vertical (m)', 'Mirror image', 'No position']


def write_plan_report(path: str | os.PathLike[str], plan: Plan, name: str) -> None:
    """Write an HTML page on the plan of the anchors called ``name``."""
    page, kit = Page(f'Plan of {name}'), plan.kit
    page.verdict(summarise(plan))

    page.heading('Expected error')
    maps = {'Horizontal error (m)': plan.errors[..., 0]}
    maps |= {} if kit.planar else {'Vertical error (m)': plan.errors[..., 1]}
    caption = (
        f'The root-mean-square error at z = {plan.height:g} m. The dashed line bounds the site. '
        'Where it is dotted, a mirror image fits the ranges too. Where it is blank, there is no '
        'position.'
    )
    _add_maps(page, plan, maps, caption, plan.mirrored)

    page.heading('If one anchor is lost')
    caption = (
        'How many times larger the error is without the anchor that matters most at each place, as '
        'when it is blocked. Where it is blank, no position is left.'
    )
    _add_maps(page, plan, {'Growth of the error': plan.growth}, caption, None)
    rows = [[anchor, *_cells(figures)] for anchor, figures in plan.losses.items()]
    page.table(['Without anchor', *_COLUMNS], rows, 'Each anchor' * (len(rows) > 8))

    page.heading('What one change gains')
    rows = [[describe(option), *_cells(option.figures)] for option in plan.options]
    page.table(['Layout', *_COLUMNS], [['As it is', *_cells(plan.figures)], *rows])
    reach = 'anywhere' if math.isinf(kit.reach) else f'within {kit.reach:g} m'
    page.paragraph(
        f'The figures are means over the site, and shares of it. They assume that each anchor '
        f'answers {kit.rate:g} times a second {reach}, with a white noise of '
        f'{kit.ranges.noise.spread:.2f} m and errors that persist of '
        f'{math.hypot(kit.ranges.bias_deviation, np.median(kit.offset_deviation)):.2f} m. The plan '
        'knows of no wall, and of no sensor but the ranges.'
    )
    write_text(path, page.html())


def _cells(figures: Figures) -> list[str]:
    errors = (figures.horizontal, figures.vertical)
    cells = [f'{error:.3f}' if 0 < error < math.inf else '' for error in errors]
    return [*cells, f'{figures.mirrored:.0%}', f'{figures.no_fix:.0%}']


def _add_maps(
    page: Page, plan: Plan, maps: dict[str, Array], caption: str, dotted: Array | None
) -> None:
    shape = np.ptp(plan.y) / np.ptp(plan.x)
    rows, columns = (len(maps), 1) if shape < 1 / _WIDE else (1, len(maps))
    height = rows * min(0.8 + shape * (10 / columns - 1.5), 4.4)
    with page.figure(height, ' and '.join(maps), caption) as figure:
        panels = figure.subplots(rows, columns, squeeze=False).ravel()
        for axes, (title, values) in zip(panels, maps.items()):
            _draw_map(axes, plan, title, values, dotted)


def _draw_map(
    axes: drawing.Axes, plan: Plan, title: str, values: Array, dotted: Array | None
) -> None:
    from matplotlib import cm
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    if np.isfinite(values).any():
        # A few cells beside an anchor, or far outside, would flatten the rest.
        low, high = np.quantile(values[np.isfinite(values)], [0.0, 0.97])
        levels = MaxNLocator(9).tick_values(low, max(high, 1.2 * low))
        shown = np.ma.masked_invalid(values)
        # The dark end is left out, so that the anchors and their ids can be read.
        colours = ListedColormap(cm.YlOrRd(np.linspace(0, 0.62, 64)))  # type: ignore[attr-defined]
        filled = axes.contourf(plan.x, plan.y, shown, levels, cmap=colours, extend='max')
        axes.figure.colorbar(filled, cax=axes.inset_axes([1.03, 0.0, 0.03, 1.0]))
    if dotted is not None:
        rows, columns = np.nonzero(dotted[1::2, 1::2])
        axes.plot(plan.x[1::2][columns], plan.y[1::2][rows], '.', color=drawing.INK, markersize=1.2)
    edge = plan.area.outline(360)
    axes.plot(*np.vstack([edge, edge[:1]]).T, '--', color=drawing.INK, linewidth=0.7)
    draw_anchors(axes, dict(zip(plan.names, plan.kit.anchors.tolist())))
    for option in plan.options if dotted is not None else ():
        text = 'add' if option.anchor is None else f'move {drawing.label(option.anchor, 12)}'
        axes.plot(*option.place[:2], '*', color=drawing.BLUE, markersize=11, zorder=4)
        # Each label leans towards the middle, so that it stays on the map.
        right, above = np.where(option.place[:2] > plan.area.bounds.mean(axis=0), -1, 1)
        shift = (8 * right, above * (12 if option.anchor is None else 22) - 3)
        style = {'color': drawing.BLUE, 'weight': 'bold', 'ha': 'left' if right > 0 else 'right'}
        axes.annotate(text, option.place[:2], shift, textcoords='offset points', **style)
    axes.set(title=title, xlabel='x (m)', ylabel='y (m)', aspect='equal')
    axes.grid(False)
