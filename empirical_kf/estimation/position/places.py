"""The places that a round of ranges allows, each as the start of a hypothesis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.position import floor_multipath, mirror, prior, trilateration
from empirical_kf.estimation.position.recent_ranges import Round, median
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.models.kalman_step import EVIDENCE

#: Heights above the floor (m) from which to start: a robot's, and a hand's.
HEIGHTS = (0.3, 1.2)
#: The standard deviation (m) of a height that is tried because it is likely beforehand.
_HEIGHT_DEVIATION = 0.4
#: The log-likelihood lost for each unit of a fix's cost. Without what all ranges share, their
#: errors are about a fifth of the tolerance.
_SHARPNESS = 5.0**2 / 2
#: How fast (m/s) the tag is taken to leave a fix, along each axis, and how far at the least (m).
_SPEED, _LEAST_TRAVEL = np.array([0.7, 0.7, 0.2]), 0.2


class Candidate(NamedTuple):
    """A position with its covariance, and the log-likelihood by which it trails the best fit."""

    position: Array
    covariance: Array
    misfit: float
    #: Whether it is on the floor, and needs the low anchors to give echoes.
    echoes: bool = False


def find(belief: Belief, latest: Round, fix: Fix, heights: Sequence[float]) -> list[Candidate]:
    """Return the place of the fix, and of one at each height, the likeliest first."""
    tuning, fixes = belief.tuning, [fix]
    for height in heights if tuning.height is None else ():
        other = latest.fix_at(tuning, height)
        if other is not None and other.cost < fix.cost + 1:
            fixes.append(other)
    plane, places, costs = mirror.nearest_plane(latest.anchors, tuning.dimensions), [], []
    side, tolerance = _side_preference(belief, plane), latest.tolerance
    # A fix may rest on NLOS ranges, and the tag has moved since they were taken.
    travel = np.maximum(_SPEED * latest.ages.mean(), _LEAST_TRAVEL) * tuning.axes
    misfits = [trilateration.cost(one.errors - median(one.errors), tolerance) for one in fixes]
    for found, misfit in zip(fixes, _SHARPNESS * (misfits - np.min(misfits))):
        position, covariance = found.position, 4 * found.covariance + np.diag(travel**2)
        if tuning.height is None and not found.covariance[2, 2]:
            covariance[2, 2] = _HEIGHT_DEVIATION**2
        here, there = (
            prior.of_place(belief, place, plane) + side * np.sign(plane.height(place))
            for place in (position, plane.reflect(position))
        )
        aside = plane.height(position) ** 2 > plane.normal @ found.covariance @ plane.normal
        lost = _SHARPNESS * (plane.contrast(position, tuning.dimensions) / tolerance) ** 2
        if aside and there - here > lost:
            position, covariance = plane.reflect(position), plane.turn @ covariance @ plane.turn
        places.append(Candidate(position, (covariance + covariance.T) / 2, EVIDENCE.most * misfit))
        costs.append(misfit - prior.of_place(belief, position, plane))
    places = [places[index] for index in np.argsort(costs, kind='stable')]
    may_sit = min(heights) <= tuning.floor + HEIGHTS[-1]
    if may_sit and (low := floor_multipath.echo_fix(tuning, latest, fix)):
        covariance = 4 * low.covariance + np.diag(travel**2)
        places.insert(0, Candidate(low.position, covariance, places[0].misfit, echoes=True))
    return places


def _side_preference(belief: Belief, plane: mirror.Plane) -> float:
    """Break a tie between the sides: for the tag's own, else for that of the other anchors."""
    if 'position' in belief.state.layout:
        return math.tanh(plane.height(belief.state['position'])) / 2
    others = float(plane.height(belief.tuning.links.anchor).mean())
    return math.tanh(others) / 2 if abs(others) > 0.3 else 1e-3
