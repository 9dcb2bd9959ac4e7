"""Say what a step in the readings of a height means: a manoeuvre, a table, or a false position."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics import pose_sensors
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import restarts
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import Hypothesis, Kind
from empirical_kf.models.tuning import Offset, PoseSensor
from empirical_kf.sensors import pose
from empirical_kf.sensors.pose import POSE_BLOCKS, PoseMemory

#: A smaller step (m) is taken for the body's own motion, and a lower surface for the floor.
LEAST_STEP = 0.25
#: Past this height (m), a surface may well be the floor under a false position.
_TALLEST = 2.0
#: The time (s) in which such a motion is taken to have happened.
_MANOEUVRE = 0.2
#: The standard deviation (m) of an offset that only the next reading will tell.
_UNKNOWN = 10.0
#: The log odds against the less likely meaning of a reading, where both are tried.
_PENALTY = 3.0
#: The log odds past which heights have refuted the other side of the anchors.
_REFUTED = 8.0
#: A vertical speed of so many standard deviations is a climb or a descent.
_CLIMBING = 1.5
#: Anchors are level if their plane's normal has this much z.
_LEVEL = 0.7
_RANGE_ERRORS = ('range_common', 'range_scale', 'link_offset', 'link_bias')


def review(belief: Belief, event: Array, first: bool, notices: Notices) -> None:
    """Make every hypothesis ready for this event, which may be its sensor's first."""
    kind = Kind(int(event[1]))
    index = kind - Kind.POSE_0
    sensor = belief.tuning.pose_sensors[index]
    if first:
        PoseMemory(belief).gated[:, index] = np.inf
        if sensor.function is None and not np.any(belief.tuning.axes * sensor.jacobian):
            name = sensor.model.name
            notices.say(name, f'the {name} readings have no effect while tag_height is set')
    if POSE_BLOCKS[kind] not in belief.state.layout:
        return
    if sensor.function is not None:
        belief.status.review_after[:, kind] = -np.inf
        pose_sensors.watch_function(belief.state, sensor, notices)
    elif sensor.offset:
        due = np.flatnonzero(PoseMemory(belief).gated[:, index] >= pose.PARAMETERS.step_readings)
        # The best one comes last, since its branch may take the place of another.
        for hypothesis in due[::-1].tolist():
            _step(belief, hypothesis, sensor, kind, event[0], event[3])
    doubts = PoseMemory(belief).gated[:, index]
    doubts[doubts >= pose.PARAMETERS.step_readings] = 0.0


@contextmanager
def keeping_heights(belief: Belief, time: float) -> Iterator[None]:
    """Carry what heights have shown through a review of the position, which knows only ranges."""
    layout = belief.state.layout
    kinds = [
        kind
        for (kind, name), sensor in zip(POSE_BLOCKS.items(), belief.tuning.pose_sensors)
        if sensor.offset and name in layout
    ]
    if not kinds:
        yield
        return
    plane, behind = belief.mode.mirror, 0.0
    recent = [kind for kind in kinds if time - belief.status.last_stamp[0, kind] < protocol.SILENCE]
    telling = any(_tells_side(belief, kind) for kind in recent)
    if plane is not None and telling and abs(plane.normal[2]) > _LEVEL:
        side = plane.height(belief.means[:, :3])
        if (across := side * side[0] < 0).any():
            weights = Hypothesis(belief).log_likelihood
            behind = weights[0] - weights[across].max()
        if behind > _REFUTED:
            belief.mode = replace(belief.mode, side_known=True)
    # For each sensor, what its reading is made of, and each hypothesis's prediction of that.
    sums = [_reading(belief, kind) for kind in kinds]
    means = [belief.means @ row for row in sums]
    variances = [belief.covariances @ row @ row for row in sums]
    belief.mark()
    yield
    for moved in np.flatnonzero(belief.origins[:, 2] < 0).tolist():
        parent = belief.parents[moved]
        for kind, mean, variance in zip(kinds, means, variances):
            _rebase(belief, moved, kind, mean[parent], variance[parent])
        if plane is not None and behind > 0 and plane.height(belief.means[moved, :3]) * side[0] < 0:
            weights = Hypothesis(belief).log_likelihood
            weights[moved] = min(weights[moved], weights[0] - behind)
    for kind in kinds:
        # A surface that has turned out too low or too high for furniture is looked at again.
        index = kind - Kind.POSE_0
        pose_memory = PoseMemory(belief.state)
        offset = belief.state[POSE_BLOCKS[kind]][0]
        if pose_memory.raised[index] and _is_unlikely_surface(offset):
            pose_memory.gated[index] = max(pose_memory.gated[index], pose.PARAMETERS.step_readings)


def _tells_side(belief: Belief, kind: Kind) -> bool:
    """Say whether a mirror image would misread this sensor: with a free offset, only in a climb."""
    state, at = belief.state, belief.state.layout.start(POSE_BLOCKS[kind])
    return (
        not state.covariance[at, at] or state.mean[5] ** 2 > _CLIMBING**2 * state.covariance[5, 5]
    )


def _is_unlikely_surface(offset: float) -> bool:
    return not LEAST_STEP <= abs(offset) <= _TALLEST


def _reading(belief: Belief, kind: Kind) -> Array:
    """Return the Jacobian of a linear sensor's reading, leaving its delay aside."""
    row = np.zeros(belief.state.layout.size)
    row[:3] = belief.tuning.pose_sensors[kind - Kind.POSE_0].jacobian
    row[belief.state.layout[POSE_BLOCKS[kind]]] = 1.0
    return row


def _rebase(belief: Belief, hypothesis: int, kind: Kind, mean: float, variance: float) -> None:
    """Give a hypothesis that was moved the offset with which it predicts the reading as before."""
    at, rest = belief.state.layout.start(POSE_BLOCKS[kind]), _reading(belief, kind)
    covariance, rest[at] = belief.covariances[hypothesis], 0.0
    if covariance[at, at]:
        belief.restart(slice(at, at + 1), mean - rest @ belief.means[hypothesis], 0.0, hypothesis)
        covariance[at] = covariance[:, at] = -(rest @ covariance)
        covariance[at, at] = variance + rest @ covariance @ rest


def _step(
    belief: Belief, hypothesis: int, sensor: PoseSensor, kind: Kind, time: float, value: float
) -> None:
    """Explain a reading that is the first, or follows several that were far off."""
    at, index = belief.state.layout.start(POSE_BLOCKS[kind]), kind - Kind.POSE_0
    mean, covariance = belief.means[hypothesis], belief.covariances[hypothesis]
    jacobian, noise = np.array(sensor.jacobian), sensor.model.noise[0]
    # The offset that this reading would have, and how far that is from the one held.
    offset = (
        value - noise.median - mean[at + 1] - jacobian @ (mean[:3] - sensor.model.delay * mean[3:6])
    )
    first = PoseMemory(belief).gated[hypothesis, index] == np.inf
    step = math.inf if first else abs(offset - mean[at])

    def shift(which: int) -> None:
        belief.restart(slice(at, at + 1), offset, _UNKNOWN**2, which)
        PoseMemory(belief).raised[which, index] = sensor.offset == Offset.SURFACE

    def loosen(which: int, size: float) -> None:
        spread = np.outer(jacobian, jacobian) * size**2
        belief.covariances[which, :3, :3] += spread
        if size < LEAST_STEP and not TranslationMemory(belief).constant_height[which]:
            belief.covariances[which, 3:6, 3:6] += spread / _MANOEUVRE**2

    def ground(which: int) -> None:
        belief.restart(slice(at, at + 1), 0.0, 0.0, which)
        PoseMemory(belief).raised[which, index] = 0.0
        loosen(which, abs(offset))
        if abs(offset) > LEAST_STEP:
            # The ranges' errors, and that the body keeps its height, were learned at a false one.
            restarts.set_constant_height(belief, which, False)
            restarts.reopen(belief, which, _RANGE_ERRORS)

    if sensor.offset == Offset.DRIFTING:
        if step > pose.PARAMETERS.step_gate * noise.spread:
            shift(hypothesis)
        return
    on_floor = abs(offset) < LEAST_STEP + 2 * math.sqrt(jacobian @ covariance[:3, :3] @ jacobian)
    raised = PoseMemory(belief).raised[hypothesis, index]
    if raised and abs(offset) < LEAST_STEP:
        ground(hypothesis)
    elif step < LEAST_STEP:
        if hypothesis == 0 and abs(offset) > _TALLEST:
            ground(bank.branch(belief, 0, _PENALTY, time))
        loosen(hypothesis, step)
    elif hypothesis == 0 and first:
        shift(bank.branch(belief, 0, _PENALTY, time))
        ground(0)
    elif on_floor and (first or raised or offset > 0):
        ground(hypothesis)
    else:
        if hypothesis == 0 and offset > 0:
            # Little lies under the floor, so what was taken for it may have been a table.
            ground(bank.branch(belief, 0, _PENALTY, time))
        shift(hypothesis)
