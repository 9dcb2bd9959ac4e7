"""The Gaussian sum: weigh, merge and prune hypotheses, and branch new ones from those that live.

The sum of a hypothesis's recent log-likelihood and its log prior chooses the best. The likelihood
alone shapes the published covariance, so that a mere presumption, such as that tags are under the
ceiling, never makes it too small.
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
from empirical_kf.models.noise_scales import NoiseScales, Scale, prior_variances
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import MAX_HYPOTHESES, Hypothesis
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb.links import LinkMemory

#: Evidence is forgotten over this long (s), so that what was once unlikely can come back.
_MEMORY = 20.0
#: A hypothesis is dropped once its log-likelihood is this far behind.
_HOPELESS = 12.0
#: A tag may leave its height at any moment, so one hypothesis that it does stays this close behind.
_TAKE_OFF = 3.0
#: Positions this many standard deviations apart are alike, and so many more are near enough to average.
_ALIKE, _NEAR = 1.0, 4.0
#: How long (s) a new hypothesis is kept however like another it is.
TRIAL = 2.0
#: The standard deviation of the climb (m/s) with which a tag that kept its height may leave it.
_CLIMB = 0.2
#: The log prior of a tag that keeps its height, and of one this far (m) to the given side.
_STEADY_FAVOUR, _TOLD_FAVOUR, _ASIDE = 0.5, 4.0, 0.25
#: The log prior lost for each metre above the floor, further out of a person's reach, and under it.
_HEIGHT_COST, _AIR_COST, _REACH, _DEPTH_COST = 0.35, 1.85, 2.2, 7.0
#: Past this, the loss grows only as its log, since the floor is a guess.
_SOFTENING = 6.0
#: How many times the built-in deviations those of an uncalibrated kit are.
_UNCALIBRATED_COMMON, _UNCALIBRATED_SCALE, _UNCALIBRATED_OFFSET = 2.0, 4.0, 3.0
#: A state that is remembered for this long (s) can hold a kit's offset.
_LASTING = 600.0


def log_prior(belief: Belief, position: Array, plane: Plane) -> float:
    """Return the log of the prior of a position, up to a constant."""
    found, given_position = height_log_prior(belief.tuning, position), belief.mode.given_position
    if given_position is not None:
        sides = (math.tanh(plane.height(place) / _ASIDE) for place in (position, given_position))
        found += _TOLD_FAVOUR * math.prod(sides)
    return found


def height_log_prior(tuning: Tuning, position: Array) -> float:
    """Return the part of the log prior that follows from the height."""
    if tuning.height is not None:
        return 0.0
    height = position[2] - tuning.floor
    high = _HEIGHT_COST * height + _AIR_COST * max(height - _REACH, 0.0)
    return -_SOFTENING * math.log1p(max(high, -_DEPTH_COST * height) / _SOFTENING)


def settle(belief: Belief, time: float, elapsed: float, plane: Plane) -> None:
    """Choose the best, and keep only the alternatives that are likely and unlike a better one."""
    bank, link_memory = Hypothesis(belief), LinkMemory(belief)
    bank.log_likelihood = math.exp(-elapsed / _MEMORY) * (
        bank.log_likelihood - bank.log_likelihood[0]
    )
    if len(belief) == 1:
        return
    _rank(belief, plane)
    weights, steady = (
        bank.log_likelihood.tolist(),
        TranslationMemory(belief).constant_height.tolist(),
    )
    standing = bank.log_likelihood + bank.log_prior
    standing[0] += 0.9 * protocol.HYSTERESIS
    leader, *alternatives = np.argsort(-standing, kind='stable').tolist()
    free = [
        i
        for i in alternatives
        if not steady[i] and link_memory.duplicate_anchor[i] == link_memory.duplicate_anchor[leader]
    ]
    if free and steady[leader]:
        bank.log_likelihood[free] += max(weights[leader] - _TAKE_OFF - weights[free[0]], 0.0)
        weights = bank.log_likelihood.tolist()
    apart, tried = _distances(belief).tolist(), (time > bank.merge_after).tolist()
    survivors, kinds = [leader], list(zip(steady, link_memory.duplicate_anchor.tolist()))
    for index in alternatives:
        alike = any(kinds[i] == kinds[index] and apart[index][i] < _ALIKE for i in survivors)
        if weights[index] > weights[leader] - _HOPELESS and not (alike and tried[index]):
            survivors.append(index)
    if survivors != list(range(len(belief))):
        belief.select(survivors)


def publish(belief: Belief, plane: Plane) -> None:
    """Say how each hypothesis counts in the pose. The best one blends with those near it."""
    if len(belief) > 1:
        _rank(belief, plane)
        near = _distances(belief)[0] < _NEAR
        if belief.mode.mirror is not None:
            heights = plane.height(belief.means[:, :3])
            near &= heights * heights[0] > -(_ASIDE**2)
        Hypothesis(belief).blended = near


def branch(belief: Belief, parent: int, penalty: float, time: float) -> int:
    """Copy a hypothesis, with so much less log-likelihood, to be tried from this time on.

    Return the copy's index. If the sum is full, it takes the place of the last.
    """
    belief.select([*range(min(len(belief), MAX_HYPOTHESES - 1)), parent])
    Hypothesis(belief).log_likelihood[-1] -= penalty
    Hypothesis(belief).merge_after[-1] = time + TRIAL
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
    if TranslationMemory(belief).constant_height[index]:
        set_constant_height(belief, index, True)


def set_constant_height(belief: Belief, index: int, steady: bool) -> None:
    """Have a hypothesis hold that the tag keeps its height, or that it does not."""
    scales = NoiseScales(belief)
    TranslationMemory(belief).constant_height[index] = steady
    scales.log_factor[index, Scale.VERTICAL] = 0.0
    scales.variance[index, Scale.VERTICAL] = prior_variances(belief.tuning)[Scale.VERTICAL]
    belief.restart(slice(5, 6), 0.0, 0.0 if steady else _CLIMB**2, index)


def reopen(belief: Belief, index: int, names: Iterable[str]) -> None:
    """Have a hypothesis start some blocks anew."""
    layout, variances = belief.state.layout, belief.state.layout.initial_variance
    for name in names:
        if name in layout:
            belief.restart(layout[name], 0.0, np.diag(variances[layout[name]]), index)
    if TranslationMemory(belief).constant_height[index]:
        set_constant_height(belief, index, True)


def forget_offsets(belief: Belief, index: int) -> None:
    """Have a hypothesis start the links' offsets anew, with no doubt left of their old sizes."""
    reopen(belief, index, ['link_offset'])
    LinkMemory(belief).slow_square[index] = LinkMemory(belief).floor_multipath[index] = 0.0


def inflate_calibration_prior(belief: Belief, index: int) -> None:
    """Have a hypothesis hold that the kit is unlike its model, however sure that model is."""
    layout, variances, usual = (
        belief.state.layout,
        belief.state.layout.initial_variance,
        builtin.RANGES,
    )
    for name, deviation in (
        ('range_common', _UNCALIBRATED_COMMON * usual.common_deviation),
        ('range_scale', _UNCALIBRATED_SCALE * usual.scale_deviation),
        ('link_offset', _UNCALIBRATED_OFFSET * usual.offset_deviation),
    ):
        if name in layout:
            spread = np.diag(np.maximum(variances[layout[name]], deviation**2))
            belief.restart(layout[name], 0.0, spread, index)


def inflate_shared_offset(belief: Belief, index: int) -> None:
    """Let the links' offsets move together, where the model's own shared state soon forgets."""
    if belief.tuning.ranges.common_time < _LASTING and 'link_offset' in belief.state.layout:
        block = belief.state.layout['link_offset']
        belief.covariances[index, block, block] += builtin.RANGES.common_deviation**2


def _rank(belief: Belief, plane: Plane) -> None:
    favours = [log_prior(belief, position, plane) for position in belief.means[:, :3]]
    Hypothesis(belief).log_prior = (
        favours + _STEADY_FAVOUR * TranslationMemory(belief).constant_height
    )


def _distances(belief: Belief) -> Array:
    """Return the Mahalanobis distance between each two positions, whose z may have no variance."""
    places, spreads = belief.means[:, :3], belief.covariances[:, :3, :3] + 1e-6 * np.eye(3)
    apart = (places[:, None] - places)[..., None]
    pull = np.linalg.solve(spreads[:, None] + spreads, apart)
    return np.sqrt(np.abs((pull * apart).sum(axis=(2, 3))))
