"""Ways in which a new hypothesis about the position differs from the one it was branched from."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.models import builtin
from empirical_kf.models.noise_scales import NoiseScales, Scale, prior_variances
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.sensors.uwb.links import LinkMemory
from empirical_kf.sensors.vio.measurement import RECKONED

#: The standard deviation of the climb (m/s) with which a tag that kept its height may leave it.
_CLIMB = 0.2
#: How many times the built-in standard deviations those of an uncalibrated kit are.
_UNCALIBRATED_COMMON, _UNCALIBRATED_SCALE, _UNCALIBRATED_OFFSET = 2.0, 4.0, 3.0
#: A state that is remembered for this long (s) can hold a kit's offset.
_LASTING = 600.0


def reflect(belief: Belief, index: int, plane: Plane) -> None:
    """Turn a hypothesis into its mirror image."""
    mean, covariance, turn = belief.means[index], belief.covariances[index], plane.turn
    mean[:3], mean[3:6] = plane.reflect(mean[:3]), turn @ mean[3:6]
    for block in (slice(0, 3), slice(3, 6)):
        covariance[block] = turn @ covariance[block]
        covariance[:, block] = covariance[:, block] @ turn
    covariance[:] = (covariance + covariance.T) / 2
    belief.origins[index, :6] = -1
    belief.restart_blocks([RECKONED], index)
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
    belief.restart_blocks(names, index)
    if TranslationMemory(belief).constant_height[index]:
        set_constant_height(belief, index, True)


def forget_offsets(belief: Belief, index: int) -> None:
    """Have a hypothesis start the links' offsets anew, with no doubt left of their old sizes."""
    reopen(belief, index, ['link_offset'])
    LinkMemory(belief).slow_square[index] = LinkMemory(belief).floor_multipath[index] = 0.0


def inflate_calibration_prior(belief: Belief, index: int) -> None:
    """Have a hypothesis hold that the kit is unlike its model, however sure that model is."""
    layout, usual = belief.state.layout, builtin.RANGES
    for name, deviation in (
        ('range_common', _UNCALIBRATED_COMMON * usual.common_deviation),
        ('range_scale', _UNCALIBRATED_SCALE * usual.scale_deviation),
        ('link_offset', _UNCALIBRATED_OFFSET * usual.offset_deviation),
    ):
        if name in layout:
            spread = np.diag(np.maximum(layout.initial_variance[layout[name]], deviation**2))
            belief.restart(layout[name], 0.0, spread, index)


def is_recalibrating(belief: Belief) -> bool:
    """Say whether the best hypothesis is still learning a kit that is unlike its model."""
    state = belief.state
    if 'range_scale' not in state.layout:
        return False
    usual = max(belief.tuning.ranges.scale_deviation, builtin.RANGES.scale_deviation)
    return bool(state.block_covariance('range_scale')[0, 0] > (1.1 * usual) ** 2)


def inflate_shared_offset(belief: Belief, index: int) -> None:
    """Let the links' offsets move together, where the model's own shared state soon forgets."""
    if belief.tuning.ranges.common_time < _LASTING and 'link_offset' in belief.state.layout:
        block = belief.state.layout['link_offset']
        belief.covariances[index, block, block] += builtin.RANGES.common_deviation**2
