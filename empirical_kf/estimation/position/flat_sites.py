"""What anchors near one plane cannot tell: the tag's side, and whether it keeps its height."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import mirror, restarts
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import Hypothesis
from empirical_kf.sensors.uwb.links import LinkMemory
from empirical_kf.sensors.vio.measurement import is_followed

#: A difference between ranges (m) that a link's slow errors can hide.
_CONTRAST = 0.1
#: Of that unit: the sides look the same, are too alike to vouch for, and are plainly different.
_SAME, _ALIKE, _PLAIN = 0.3, 2.0, 3.5
#: The log odds against a tag leaving its height, and against one that had left it keeping it again.
_LEAVING, _SETTLING = 2.0, 6.0
#: A tag may leave its height at any moment, so one hypothesis that it does stays this close behind.
_TAKE_OFF = 3.0
#: The most log odds against a mirror image before it has been tried.
_MAX_PENALTY = 4.0
#: Time between new trials of what has lost, and for which a given side holds in any case, s.
_RETRY = 4.0


def height_is_weak(belief: Belief, plane: Plane) -> bool:
    """Say whether ranges give the height so poorly that it matters whether the tag keeps it.

    Where they give it well, errors that persist would only lend false support to a steady one.
    """
    position = belief.state['position']
    beside = position + (1.0 - plane.height(position)) * plane.normal
    return belief.tuning.height is None and plane.contrast(beside, 3) < _PLAIN * _CONTRAST


def allow_take_off(belief: Belief, order: list[int]) -> None:
    """Keep a hypothesis that the tag leaves its height close behind a best one that keeps it."""
    steady, best = TranslationMemory(belief).constant_height.tolist(), order[0]
    log_likelihood = Hypothesis(belief).log_likelihood
    # One that trusts other sensors or anchors must stand or fall by its own likelihood.
    trust = np.column_stack([LinkMemory(belief).duplicate_anchor, Hypothesis(belief).fault_mode])
    free = [index for index in order if not steady[index] and (trust[index] == trust[best]).all()]
    if free and steady[best]:
        log_likelihood[free] += max(log_likelihood[best] - _TAKE_OFF - log_likelihood[free[0]], 0.0)


def diversify(belief: Belief, time: float, plane: Plane, notices: Notices) -> None:
    """See that the other way to climb, and the other side, each have a hypothesis."""
    mode, dimensions = belief.mode, belief.tuning.dimensions
    retry, steady = time >= mode.branch_after, TranslationMemory(belief).constant_height.tolist()
    if all(steady) or (retry and not any(steady) and height_is_weak(belief, plane)):
        index = bank.branch(belief, 0, _LEAVING if steady[0] else _SETTLING, time)
        restarts.set_constant_height(belief, index, not steady[0])
    if not retry and mode.mirror is None:
        return

    position, spread = belief.state['position'], belief.state.block_covariance('position')
    height = float(plane.height(position))
    # A tag that comes to the plane may cross it unseen.
    clear = height**2 > 4 * plane.normal @ spread @ plane.normal or time < mode.placed + _RETRY
    known, followed = mode.side_known and clear, is_followed(belief.state)
    if followed:
        # Its climbs and turns are not mirrored, so an image that they have refuted stays so.
        alone = (plane.height(belief.means[:, :3]) * height > 0).all()
        known = mode.side_known or (mode.mirror is not None and clear and alone)
    # Near the plane the height itself is poorly known, so the sides are compared further out.
    far = position + (max(abs(height), 1.0) - height) * plane.normal
    contrast = plane.contrast(far, dimensions) / _CONTRAST
    hidden = contrast < _ALIKE and not known
    if not hidden:
        notices.resolved('mirror')
    elif 'mirror' not in notices.problems and mode.given_position is None:
        notices.problem('mirror', mirror.describe(plane, position, dimensions))
    belief.mode = replace(
        mode,
        mirror=plane if hidden else None,
        side_known=known,
        branch_after=time + _RETRY if retry else mode.branch_after,
    )
    if contrast < _PLAIN and not known:
        _add_mirror_images(belief, time, plane, contrast < _SAME and not followed)


def _add_mirror_images(belief: Belief, time: float, plane: Plane, same: bool) -> None:
    """Mirror the best hypothesis of each way to climb, unless one is on the other side."""
    layout, tuning = belief.state.layout, belief.tuning
    steady = TranslationMemory(belief).constant_height.tolist()
    heights = plane.height(belief.means[:, :3]).tolist()
    weights = Hypothesis(belief).log_likelihood.tolist()
    for parent in sorted({steady.index(value) for value in steady}):
        images = [
            index
            for index, height in enumerate(heights)
            if steady[index] == steady[parent] and height * heights[parent] < 0
        ]
        # Where nothing can tell the sides, an image falls behind only by accident.
        least = weights[parent] - 1 if same and 'accelerometer_errors' not in layout else -np.inf
        variance = plane.normal @ belief.covariances[parent, :3, :3] @ plane.normal
        if any(weights[index] > least for index in images) or 2 * heights[parent] ** 2 < variance:
            continue
        contrast = plane.contrast(belief.means[parent, :3], tuning.dimensions)
        penalty = min((contrast / _CONTRAST) ** 2 / 2, _MAX_PENALTY)
        index = bank.branch(belief, parent, penalty, time)
        restarts.reflect(belief, index, plane)
        if 'link_offset' in layout:
            # The offsets have been learned on the one side, and may hide its misfit.
            block, extra = layout['link_offset'], min(contrast, tuning.ranges.offset_deviation) ** 2
            belief.covariances[index, block, block] += extra * np.eye(layout.slots)


def note_refuted(belief: Belief, refuted: list[int]) -> None:
    """Take the side as known if another sensor has refuted a place on the other one."""
    if refuted and (plane := belief.mode.mirror) is not None:
        heights = plane.height(belief.means[:, :3])
        if (heights[refuted] * heights[0] < 0).any():
            belief.mode = replace(belief.mode, side_known=True)
