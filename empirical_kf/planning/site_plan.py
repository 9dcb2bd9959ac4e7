"""The maps and figures of a site."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Points
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.site import Site
from empirical_kf.models import Model
from empirical_kf.planning.accuracy import Geometry, Kit
from empirical_kf.planning.advice import Change, best_changes
from empirical_kf.planning.area import Area, grid

#: The most anchors in one plan.
MAX_ANCHORS = 256
#: A tag's height above the floor where none is given, m.
_USUAL_HEIGHT = 1.0
#: The cells of a map, and how far it extends past the site, as a share of the site's size.
_CELLS, _MARGIN = 4000, 0.08
#: A change that takes less than this share off the error is not worth a ladder.
_WORTHWHILE = 0.05


@dataclass(frozen=True)
class Figures:
    """A layout's figures over the site.

    Attributes:
        horizontal: The mean of the RMS error where there is a fix, m.
        vertical: Likewise. Zero if the height is known.
        no_fix: The share of the site with too few anchors in reach.
        mirrored: The share in which a mirror image fits the ranges too.
    """

    horizontal: float
    vertical: float
    no_fix: float
    mirrored: float


@dataclass(frozen=True, eq=False)
class Option:
    """An anchor, or None for a new one, at a place of shape (3,), and the figures then."""

    anchor: str | None
    place: Array
    figures: Figures


@dataclass(frozen=True, eq=False)
class Plan:
    """What to expect of a layout. The maps have a row for each y, and a column for each x.

    Attributes:
        names: The anchors' ids, in the order of the kit's.
        kit: What was assumed.
        area: The site.
        height: The tag's z, m.
        x: The cells' middles, m.
        y: Likewise.
        errors: Shape (y, x, 2): the RMS horizontal and vertical error, m. Infinite with no fix.
        mirrored: Shape (y, x): whether a mirror image fits the ranges too.
        growth: Shape (y, x): the factor on the error if the worst anchor for that cell is lost.
        figures: Of the site as it is.
        losses: The same without each anchor, the most harmful loss first.
        options: The best move and the best addition, if they are worthwhile.
    """

    names: tuple[str, ...]
    kit: Kit
    area: Area
    height: float
    x: Array
    y: Array
    errors: Array
    mirrored: Array
    growth: Array
    figures: Figures
    losses: dict[str, Figures]
    options: tuple[Option, ...]


def describe_kit(
    anchors: Points, settings: Settings, model: Model, rate: float, reach: float = math.inf
) -> tuple[tuple[str, ...], Kit, float]:
    """Return the anchors' ids, the kit as the filter would see it, and the floor's z."""
    if not (needed := 3 if settings.tag_height is None else 2) <= len(anchors) <= MAX_ANCHORS:
        raise EmpiricalKfError(
            f'a plan takes {needed} to {MAX_ANCHORS} anchors, not {len(anchors)}; '
            + ('add some' if len(anchors) < needed else 'plan the site in parts')
        )
    site = Site(anchors, {})
    tuning = site.tuning(model, settings)
    links, planar = tuning.links, settings.tag_height is not None
    kit = Kit(
        site.anchor_positions,
        links.offset_deviation,
        tuning.ranges,
        tuning.motion,
        planar,
        rate,
        reach,
    )
    return tuning.anchor_names, kit, tuning.floor


def plan(
    anchors: Points,
    settings: Settings,
    model: Model,
    *,
    height: float | None = None,
    rate: float = 10.0,
    reach: float = math.inf,
    box: Sequence[float] | None = None,
) -> Plan:
    """Return what to expect of two-way ranges to some anchors.

    Args:
        anchors: Their places, m.
        settings: With ``tag_height``, the tag is there and the filter knows it.
        model: Parts that it lacks are built in.
        height: The z of a tag whose height the filter has to find, m.
        rate: Ranges from each anchor, Hz.
        reach: The longest range, m.
        box: x, y and x, y of two corners of the site. By default it is what the anchors enclose.

    Raises:
        EmpiricalKfError: The anchors are too few or too many, or give a fix nowhere.
    """
    names, kit, floor = describe_kit(anchors, settings, model, rate, reach)
    height = next(z for z in (settings.tag_height, height, floor + _USUAL_HEIGHT) if z is not None)
    area = Area.around(kit.anchors) if box is None else Area.of_box(box)
    corners = np.vstack([area.bounds, kit.anchors[:, :2]])
    margin = _MARGIN * np.ptp(corners, axis=0).mean()
    bounds = np.array([corners.min(axis=0) - margin, corners.max(axis=0) + margin])
    x, y, cells = grid(bounds, _CELLS, height)
    inside = grid(area.bounds, _CELLS // 4, height)[2]
    inside = inside[area.holds(inside)]

    site = Geometry(kit, inside)
    figures = _figures(site, site.in_reach)
    if figures.no_fix == 1:
        raise EmpiricalKfError(
            'the anchors in reach are too few, or lie in line, all over the site; check --reach '
            'and that their positions are in metres, or set tag_height'
        )
    losses = {
        name: _figures(site, site.in_reach & (site.nearest != index))
        for index, name in enumerate(names)
    }
    options = [_option(names, change, inside) for change in best_changes(kit, area, height, floor)]

    # The shared errors are learned on the site, so its cells are solved along with the map's.
    whole = Geometry(kit, np.vstack([cells, inside]))
    visited = np.arange(len(cells) + len(inside)) >= len(cells)
    errors = whole.errors(whole.in_reach, visited)[: len(cells)]
    without = (whole.in_reach & ~lost for lost in np.eye(whole.nearest.shape[1], dtype=bool))
    worst = np.max([np.hypot(*whole.errors(used, visited).T) for used in without], axis=0)
    with np.errstate(invalid='ignore'):
        growth = worst[: len(cells)] / np.hypot(*errors.T)
    mirrored = np.isfinite(whole.mirror_images(whole.in_reach)[: len(cells), 0])
    return Plan(
        names=names,
        kit=kit,
        area=area,
        height=height,
        x=x,
        y=y,
        errors=errors.reshape(len(y), len(x), 2),
        mirrored=mirrored.reshape(len(y), len(x)),
        growth=growth.reshape(len(y), len(x)),
        figures=figures,
        losses=dict(sorted(losses.items(), key=lambda item: _badness(item[1]), reverse=True)),
        options=tuple(option for option in options if _is_worthwhile(option.figures, figures)),
    )


def _figures(site: Geometry, used: Array) -> Figures:
    errors = site.errors(used, np.ones(len(used), bool))
    fixed = np.isfinite(errors[:, 0])
    horizontal, vertical = errors[fixed].mean(axis=0).tolist() if fixed.any() else [math.inf] * 2
    mirrored = np.isfinite(site.mirror_images(used)[:, 0])
    return Figures(horizontal, vertical, float(1 - fixed.mean()), float(mirrored.mean()))


def _option(names: Sequence[str], change: Change, inside: Array) -> Option:
    site = Geometry(change.kit, inside)
    name = names[change.anchor] if change.anchor < len(names) else None
    return Option(name, change.kit.anchors[change.anchor], _figures(site, site.in_reach))


def _badness(figures: Figures) -> tuple[float, float]:
    return round(figures.no_fix, 3), math.hypot(figures.horizontal, figures.vertical)


def _is_worthwhile(new: Figures, old: Figures) -> bool:
    gains = old.no_fix - new.no_fix, old.mirrored - new.mirrored
    return max(*gains, 1 - _badness(new)[1] / _badness(old)[1]) > _WORTHWHILE
