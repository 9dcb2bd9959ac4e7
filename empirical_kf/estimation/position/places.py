"""The places that a round of ranges allows, each as the start of a hypothesis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.position import hypotheses, mirror, on_the_floor, trilateration
from empirical_kf.estimation.position.recent_ranges import Heard, median
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.sensors.uwb.blockage import EVIDENCE_SHARE

#: Heights above the floor (m) from which to start: a robot's, and a hand's.
HEIGHTS = (0.3, 1.2)
#: The deviation (m) of a height that is tried because it is likely beforehand.
_HEIGHT_DEVIATION = 0.4
#: The log-likelihood lost for each unit of a fix's cost. Without what all ranges share, their
#: errors are about a fifth of the tolerance.
_SHARPNESS = 5.0**2 / 2
#: How fast (m/s) the tag is taken to leave a fix, along each axis, and how far at the least (m).
_SPEED, _LEAST_TRAVEL = np.array([0.7, 0.7, 0.2]), 0.2


class Place(NamedTuple):
    """A position with its covariance, and the log weight by which it trails the best fit."""

    position: Array
    covariance: Array
    misfit: float
    #: Whether it is on the floor, and needs the low anchors to give echoes.
    echoes: bool = False


def find(belief: Belief, heard: Heard, fix: Fix, heights: Sequence[float]) -> list[Place]:
    """Return the place of the fix, and of one at each height, the likeliest first."""
    tuning, fixes = belief.tuning, [fix]
    for height in heights if tuning.height is None else ():
        other = heard.fix_at(tuning, height)
        if other is not None and other.cost < fix.cost + 1:
            fixes.append(other)
    plane, places, costs = mirror.nearest_plane(heard.anchors, tuning.dimensions), [], []
    lean, wild = _lean(belief, plane), heard.tolerance
    # A fix may rest on blocked ranges, and the tag has moved since they were taken.
    travel = np.maximum(_SPEED * heard.ages.mean(), _LEAST_TRAVEL) * tuning.axes
    misfits = [trilateration.cost(one.errors - median(one.errors), wild) for one in fixes]
    for found, misfit in zip(fixes, _SHARPNESS * (misfits - np.min(misfits))):
        position, covariance = found.position, 4 * found.covariance + np.diag(travel**2)
        if tuning.height is None and not found.covariance[2, 2]:
            covariance[2, 2] = _HEIGHT_DEVIATION**2
        here, there = (
            hypotheses.favour(belief, place, plane) + lean * np.sign(plane.height(place))
            for place in (position, plane.reflect(position))
        )
        aside = plane.height(position) ** 2 > plane.normal @ found.covariance @ plane.normal
        lost = _SHARPNESS * (plane.contrast(position, tuning.dimensions) / wild) ** 2
        if aside and there - here > lost:
            position, covariance = plane.reflect(position), plane.turn @ covariance @ plane.turn
        places.append(Place(position, (covariance + covariance.T) / 2, EVIDENCE_SHARE * misfit))
        costs.append(misfit - hypotheses.favour(belief, position, plane))
    places = [places[index] for index in np.argsort(costs, kind='stable')]
    may_sit = min(heights) <= tuning.floor + HEIGHTS[-1]
    if may_sit and (low := on_the_floor.echo_fix(tuning, heard, fix)):
        covariance = 4 * low.covariance + np.diag(travel**2)
        places.insert(0, Place(low.position, covariance, places[0].misfit, echoes=True))
    return places


def _lean(belief: Belief, plane: mirror.Plane) -> float:
    """Break a tie between the sides: for the tag's own, else for that of the other anchors."""
    if 'position' in belief.state.layout:
        return math.tanh(plane.height(belief.state['position'])) / 2
    others = float(plane.height(belief.tuning.links.anchor).mean())
    return math.tanh(others) / 2 if abs(others) > 0.3 else 1e-3
