"""The Gaussian sum: weigh, merge and prune hypotheses, and branch new ones from those that live.

A hypothesis has a weight, which is its recent log-likelihood, and a favour, which is the log of its
prior. Their sum chooses the leader. The weight alone shapes the published covariance, so that a
mere presumption, such as that tags are under the ceiling, never makes it too small.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.models import builtin
from empirical_kf.models.state import MAX_HYPOTHESES, Level
from empirical_kf.models.tuning import Tuning

#: Evidence is forgotten over this long (s), so that what was once unlikely can come back.
_MEMORY = 20.0
#: A hypothesis is dropped once the log of its weight is this far behind.
_HOPELESS = 12.0
#: A tag may leave its height at any moment, so one hypothesis that it does stays this close behind.
_TAKE_OFF = 3.0
#: Positions this many deviations apart are alike, and so many more are near enough to average.
_ALIKE, _NEAR = 1.0, 4.0
#: How long (s) a new hypothesis is kept however like another it is.
TRIAL = 2.0
#: The deviation of the climb (m/s) with which a tag that kept its height may leave it.
_CLIMB = 0.2
#: The favour of a tag that keeps its height, and of one this far (m) to the side that was given.
_STEADY_FAVOUR, _TOLD_FAVOUR, _ASIDE = 0.5, 4.0, 0.25
#: The favour lost for each metre above the floor, further out of a person's reach, and under it.
_HEIGHT_COST, _AIR_COST, _REACH, _DEPTH_COST = 0.35, 1.85, 2.2, 7.0
#: Past this, the loss grows only as its log, since the floor is a guess.
_SOFTENING = 6.0
#: How many times the built-in deviations those of a strange kit are.
_STRANGE_COMMON, _STRANGE_SCALE, _STRANGE_OFFSET = 2.0, 4.0, 3.0
#: A state that is remembered for this long (s) can hold a kit's offset.
_LASTING = 600.0


def favour(belief: Belief, position: Array, plane: Plane) -> float:
    """Return the log of the prior of a position, up to a constant."""
    found, told = height_favour(belief.tuning, position), belief.mode.told
    if told is not None:
        sides = (math.tanh(plane.height(place) / _ASIDE) for place in (position, told))
        found += _TOLD_FAVOUR * math.prod(sides)
    return found


def height_favour(tuning: Tuning, position: Array) -> float:
    """Return the part of the favour that follows from the height."""
    if tuning.height is not None:
        return 0.0
    height = position[2] - tuning.floor
    high = _HEIGHT_COST * height + _AIR_COST * max(height - _REACH, 0.0)
    return -_SOFTENING * math.log1p(max(high, -_DEPTH_COST * height) / _SOFTENING)


def settle(belief: Belief, time: float, elapsed: float, plane: Plane) -> None:
    """Choose the leader, and keep only the rivals that are both likely and unlike a better one."""
    held = belief.held
    held['weight'] = math.exp(-elapsed / _MEMORY) * (held['weight'] - held['weight'][0])
    if len(belief) == 1:
        return
    _rank(belief, plane)
    weights, steady = held['weight'].tolist(), held['steady'].tolist()
    standing = held['weight'] + held['favour']
    standing[0] += 0.9 * protocol.OVERTAKING
    leader, *rivals = np.argsort(-standing, kind='stable').tolist()
    free = [i for i in rivals if not steady[i] and held['copy'][i] == held['copy'][leader]]
    if free and steady[leader]:
        held['weight'][free] += max(weights[leader] - _TAKE_OFF - weights[free[0]], 0.0)
        weights = held['weight'].tolist()
    apart, tried = _distances(belief).tolist(), (time > held['merge_after']).tolist()
    survivors, kinds = [leader], list(zip(steady, held['copy'].tolist()))
    for index in rivals:
        alike = any(kinds[i] == kinds[index] and apart[index][i] < _ALIKE for i in survivors)
        if weights[index] > weights[leader] - _HOPELESS and not (alike and tried[index]):
            survivors.append(index)
    if survivors != list(range(len(belief))):
        belief.select(survivors)


def publish(belief: Belief, plane: Plane) -> None:
    """Say how each hypothesis counts in the pose. The leader blends with those near it."""
    if len(belief) > 1:
        _rank(belief, plane)
        near = _distances(belief)[0] < _NEAR
        if belief.mode.mirror is not None:
            heights = plane.height(belief.means[:, :3])
            near &= heights * heights[0] > -(_ASIDE**2)
        belief.held['blended'] = near


def branch(belief: Belief, parent: int, handicap: float, time: float) -> int:
    """Copy a hypothesis, with so much less log weight, to be tried from this time on.

    Return the copy's index. If the sum is full, it takes the place of the last.
    """
    belief.select([*range(min(len(belief), MAX_HYPOTHESES - 1)), parent])
    belief.held['weight'][-1] -= handicap
    belief.held['merge_after'][-1] = time + TRIAL
    return len(belief) - 1


def reflect(belief: Belief, index: int, plane: Plane) -> None:
    """Turn a hypothesis into its mirror image."""
    mean, covariance, turn = belief.means[index], belief.covariances[index], plane.turn
    mean[:3], mean[3:6] = plane.reflect(mean[:3]), turn @ mean[3:6]
    for block in (slice(0, 3), slice(3, 6)):
        covariance[block] = turn @ covariance[block]
        covariance[:, block] = covariance[:, block] @ turn
    covariance[:] = (covariance + covariance.T) / 2
    belief.origins[index, :6] = -1
    if belief.held['steady'][index]:
        set_steady(belief, index, True)


def set_steady(belief: Belief, index: int, steady: bool) -> None:
    """Have a hypothesis hold that the tag keeps its height, or that it does not."""
    held = belief.held
    held['steady'][index] = steady
    held['level'][index, Level.CLIMB] = 0.0
    held['level_variance'][index, Level.CLIMB] = belief.tuning.level_variances[Level.CLIMB]
    belief.restart(slice(5, 6), 0.0, 0.0 if steady else _CLIMB**2, index)


def reopen(belief: Belief, index: int, names: Iterable[str]) -> None:
    """Have a hypothesis start some blocks anew."""
    layout, variances = belief.state.layout, belief.start_variances()
    for name in names:
        if name in layout:
            belief.restart(layout[name], 0.0, np.diag(variances[layout[name]]), index)
    if belief.held['steady'][index]:
        set_steady(belief, index, True)


def forget_offsets(belief: Belief, index: int) -> None:
    """Have a hypothesis start the links' offsets anew, with no doubt left of their old sizes."""
    reopen(belief, index, ['link_offset'])
    belief.held['slow_square'][index] = belief.held['echoes'][index] = 0.0


def estrange(belief: Belief, index: int) -> None:
    """Have a hypothesis hold that the kit is unlike its model, however sure that model is."""
    layout, variances, usual = belief.state.layout, belief.start_variances(), builtin.RANGES
    for name, deviation in (
        ('range_common', _STRANGE_COMMON * usual.common_deviation),
        ('range_scale', _STRANGE_SCALE * usual.scale_deviation),
        ('link_offset', _STRANGE_OFFSET * usual.offset_deviation),
    ):
        if name in layout:
            spread = np.diag(np.maximum(variances[layout[name]], deviation**2))
            belief.restart(layout[name], 0.0, spread, index)


def doubt_shared_offset(belief: Belief, index: int) -> None:
    """Let the links' offsets move together, where the model's own shared state soon forgets."""
    if belief.tuning.ranges.common_time < _LASTING and 'link_offset' in belief.state.layout:
        block = belief.state.layout['link_offset']
        belief.covariances[index, block, block] += builtin.RANGES.common_deviation**2


def _rank(belief: Belief, plane: Plane) -> None:
    favours = [favour(belief, position, plane) for position in belief.means[:, :3]]
    belief.held['favour'] = favours + _STEADY_FAVOUR * belief.held['steady']


def _distances(belief: Belief) -> Array:
    """Return the Mahalanobis distance between each two positions, whose z may have no variance."""
    places, spreads = belief.means[:, :3], belief.covariances[:, :3, :3] + 1e-6 * np.eye(3)
    apart = (places[:, None] - places)[..., None]
    pull = np.linalg.solve(spreads[:, None] + spreads, apart)
    return np.sqrt(np.abs((pull * apart).sum(axis=(2, 3))))
