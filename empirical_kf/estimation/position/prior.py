"""The log prior of a position: tags are above the floor, within reach, and on the given side."""

from __future__ import annotations

import math

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import Hypothesis
from empirical_kf.models.tuning import Tuning

#: The log prior of a tag that keeps its height.
_CONSTANT_HEIGHT = 0.5
#: And of one that is plainly on the side of the anchors that the user gave.
_GIVEN_SIDE = 4.0
#: A tag is plainly on one side of the anchors' plane from this distance on, m.
ASIDE = 0.25
#: The log prior lost for each metre above the floor, further out of a person's reach, and under it.
_HEIGHT_COST, _AIR_COST, _DEPTH_COST = 0.35, 1.85, 7.0
#: A person's reach, m.
_REACH = 2.2
#: Past this, the loss grows only as its log, since the floor is a guess.
_SOFTENING = 6.0


def of_place(belief: Belief, position: Array, plane: Plane) -> float:
    """Return the log prior of a position, up to a constant."""
    found, given = of_height(belief.tuning, position), belief.mode.given_position
    if given is not None:
        sides = (math.tanh(plane.height(place) / ASIDE) for place in (position, given))
        found += _GIVEN_SIDE * math.prod(sides)
    return found


def of_height(tuning: Tuning, position: Array) -> float:
    """Return the part of the log prior that follows from the height."""
    if tuning.height is not None:
        return 0.0
    height = position[2] - tuning.floor
    high = _HEIGHT_COST * height + _AIR_COST * max(height - _REACH, 0.0)
    return -_SOFTENING * math.log1p(max(high, -_DEPTH_COST * height) / _SOFTENING)


def assign(belief: Belief, plane: Plane) -> None:
    """Give each hypothesis its log prior."""
    places = [of_place(belief, position, plane) for position in belief.means[:, :3]]
    constant_height = TranslationMemory(belief).constant_height
    Hypothesis(belief).log_prior = places + _CONSTANT_HEIGHT * constant_height
