"""Review a sensor of the pose: regress a user's function, and say what a step in readings means."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import hypotheses
from empirical_kf.filtering.sigma_points import linearise
from empirical_kf.models import rotation
from empirical_kf.models.state import POSE_BLOCKS, Kind, Layout
from empirical_kf.models.tuning import Offset, PoseSensor
from empirical_kf.sensors import pose

#: A smaller step (m) is taken for the body's own motion, and a lower surface for the floor.
LEAST_STEP = 0.25
#: Past this height (m), a surface may well be the floor under a false position.
_TALLEST = 2.0
#: The time (s) in which such a motion is taken to have happened.
_MANOEUVRE = 0.2
#: The deviation (m) of an offset that only the next reading will tell.
_UNKNOWN = 10.0
#: The log odds against the less likely meaning of a reading, where both are tried.
_HANDICAP = 3.0
#: The log odds past which heights have refuted the other side of the anchors.
_REFUTED = 8.0
#: A vertical speed of so many deviations is a climb or a descent.
_CLIMBING = 1.5
#: Anchors are level if their plane's normal has this much z.
_LEVEL = 0.7
_RANGE_ERRORS = ('range_common', 'range_scale', 'link_offset', 'link_bias')


def review(belief: Belief, event: Array, notices: Notices) -> None:
    """Make every hypothesis ready for this event."""
    kind = Kind(int(event[1]))
    index = kind - Kind.POSE_0
    sensor = belief.tuning.pose_sensors[index]
    if kind not in belief.mode.running:
        belief.held['review_after'][:, kind] = belief.held['pose_doubts'][:, index] = np.inf
        belief.run(kind)
        belief.reshape()
        if sensor.function is None and not np.any(belief.tuning.axes * sensor.slopes):
            name = sensor.model.name
            notices.say(name, f'the {name} readings have no effect while tag_height is set')
    if POSE_BLOCKS[kind] not in belief.state.layout:
        return
    if sensor.function is not None:
        _regress(belief, sensor, int(event[2]), notices)
    elif sensor.offset:
        due = np.flatnonzero(belief.held['pose_doubts'][:, index] >= pose.STEP_READINGS)
        # The leader comes last, since its branch may take the place of another.
        for hypothesis in due[::-1].tolist():
            _step(belief, hypothesis, sensor, kind, event[0], event[3])
    doubts = belief.held['pose_doubts'][:, index]
    doubts[doubts >= pose.STEP_READINGS] = 0.0


@contextmanager
def keeping_heights(belief: Belief, time: float) -> Iterator[None]:
    """Carry what heights have shown through a review of the position, which knows only ranges."""
    layout, held = belief.state.layout, belief.held
    kinds = [
        kind
        for (kind, name), sensor in zip(POSE_BLOCKS.items(), belief.tuning.pose_sensors)
        if sensor.offset and name in layout
    ]
    if not kinds:
        yield
        return
    plane, behind = belief.mode.mirror, 0.0
    heard = [kind for kind in kinds if time - held['heard'][0, kind] < protocol.SILENCE]
    telling = any(_tells_side(belief, kind) for kind in heard)
    if plane is not None and telling and abs(plane.normal[2]) > _LEVEL:
        side = plane.height(belief.means[:, :3])
        if (across := side * side[0] < 0).any():
            behind = held['weight'][0] - held['weight'][across].max()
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
            weights = belief.held['weight']
            weights[moved] = min(weights[moved], weights[0] - behind)
    for kind in kinds:
        # A surface that has turned out too low or too high for furniture is looked at again.
        held, index = belief.held[0], kind - Kind.POSE_0
        offset = belief.state[POSE_BLOCKS[kind]][0]
        if held['pose_raised'][index] and _is_unlikely_surface(offset):
            held['pose_doubts'][index] = max(held['pose_doubts'][index], pose.STEP_READINGS)


def _tells_side(belief: Belief, kind: Kind) -> bool:
    """Say whether a mirror image would misread this sensor: with a free offset, only in a climb."""
    state, at = belief.state, belief.state.layout.start(POSE_BLOCKS[kind])
    return (
        not state.covariance[at, at] or state.mean[5] ** 2 > _CLIMBING**2 * state.covariance[5, 5]
    )


def _is_unlikely_surface(offset: float) -> bool:
    return not LEAST_STEP <= abs(offset) <= _TALLEST


def _reading(belief: Belief, kind: Kind) -> Array:
    """Return the slopes of a linear sensor's reading, leaving its delay aside."""
    row = np.zeros(belief.state.layout.size)
    row[:3] = belief.tuning.pose_sensors[kind - Kind.POSE_0].slopes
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
    slopes, noise = np.array(sensor.slopes), sensor.model.noise[0]
    # The offset that this reading would have, and how far that is from the one held.
    offset = (
        value - noise.median - mean[at + 1] - slopes @ (mean[:3] - sensor.model.delay * mean[3:6])
    )
    first = belief.held['pose_doubts'][hypothesis, index] == np.inf
    step = math.inf if first else abs(offset - mean[at])

    def shift(which: int) -> None:
        belief.restart(slice(at, at + 1), offset, _UNKNOWN**2, which)
        belief.held['pose_raised'][which, index] = sensor.offset == Offset.SURFACE

    def loosen(which: int, size: float) -> None:
        spread = np.outer(slopes, slopes) * size**2
        belief.covariances[which, :3, :3] += spread
        if size < LEAST_STEP and not belief.held['steady'][which]:
            belief.covariances[which, 3:6, 3:6] += spread / _MANOEUVRE**2

    def ground(which: int) -> None:
        belief.restart(slice(at, at + 1), 0.0, 0.0, which)
        belief.held['pose_raised'][which, index] = 0.0
        loosen(which, abs(offset))
        if abs(offset) > LEAST_STEP:
            # The ranges' errors, and that the body keeps its height, were learned at a false one.
            hypotheses.set_steady(belief, which, False)
            hypotheses.reopen(belief, which, _RANGE_ERRORS)

    if sensor.offset == Offset.DRIFTING:
        if step > pose.DOUBTED * noise.spread:
            shift(hypothesis)
        return
    on_floor = abs(offset) < LEAST_STEP + 2 * math.sqrt(slopes @ covariance[:3, :3] @ slopes)
    raised = belief.held['pose_raised'][hypothesis, index]
    if raised and abs(offset) < LEAST_STEP:
        ground(hypothesis)
    elif step < LEAST_STEP:
        if hypothesis == 0 and abs(offset) > _TALLEST:
            ground(hypotheses.branch(belief, 0, _HANDICAP, time))
        loosen(hypothesis, step)
    elif hypothesis == 0 and first:
        shift(hypotheses.branch(belief, 0, _HANDICAP, time))
        ground(0)
    elif on_floor and (first or raised or offset > 0):
        ground(hypothesis)
    else:
        if hypothesis == 0 and offset > 0:
            # Little lies under the floor, so what was taken for it may have been a table.
            ground(hypotheses.branch(belief, 0, _HANDICAP, time))
        shift(hypothesis)


def _regress(belief: Belief, sensor: PoseSensor, component: int, notices: Notices) -> None:
    """Leave in each hypothesis the regression of one component on the reported states."""
    layout, name = belief.state.layout, sensor.model.name
    count, cause = layout.reported, ''
    for held, mean, covariance in zip(belief.held, belief.means, belief.covariances):

        def function(points: Array, quaternion: Array = held['quaternion']) -> Array:
            poses = _poses(layout, quaternion, points, sensor.model.delay)
            return sensor.measure(*poses)[:, component : component + 1]

        try:
            with np.errstate(all='ignore'):
                predicted, slopes, omega = linearise(
                    function, mean[:count], covariance[:count, :count], protocol.OPTIONS.spread
                )
            found = np.concatenate([predicted, omega[0], slopes[0]])
        except Exception as error:  # A user's code may raise anything, and must not end a node.
            found, cause = np.full(2 + count, np.nan), f'{type(error).__name__}: {error}'
        if not (np.abs(found) < 1e12).all():
            found[:] = np.nan
            cause = cause or 'its value is not finite' * ('position' in layout)
        held['regression'][: 2 + count] = found
    if cause:
        notices.problem(
            f'function of {name}',
            f'{name} readings are skipped, since its function failed ({cause:.200}); correct it',
        )
    else:
        notices.resolved(f'function of {name}')


def _poses(layout: Layout, quaternion: Array, points: Array, delay: float) -> tuple[Array, Array]:
    """Return the position and the rotation matrix of each point in the reported states."""
    position, turn = np.full((len(points), 3), np.nan), np.tile(np.eye(3), (len(points), 1, 1))
    if 'position' in layout:
        position = points[:, :3] - delay * points[:, 3:6]
    tilts = 'attitude' in layout and (layout.inertial or 'position' not in layout)
    if tilts:
        error = rotation.exponential(points[:, layout['attitude']])
        turn = rotation.matrix(error) @ rotation.matrix(quaternion)
    if 'heading' in layout or not tilts:
        # An unknown heading is the pair (0, 0), which is the mean over all headings.
        cosine, sine = points[:, layout['heading']].T[..., None] if 'heading' in layout else (0, 0)
        x, y = turn[:, 0].copy(), turn[:, 1].copy()
        turn[:, 0], turn[:, 1] = cosine * x - sine * y, sine * x + cosine * y
    return position, turn
