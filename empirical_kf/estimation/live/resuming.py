"""Save the state as physical quantities, and take it up again as a prior.

The filter starts from its measurements, as always, so a robot that was moved is never put back
where it was. The hypotheses that agree with the saved position then gain its weight, and the yaw.
Only motion shows whether it was turned on the spot, so that hypothesis is tried once it moves.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank
from empirical_kf.estimation.attitude import policy as attitude_policy
from empirical_kf.estimation.belief import COMPASSES, Belief
from empirical_kf.estimation.estimates import Estimate
from empirical_kf.estimation.live import status
from empirical_kf.estimation.live.saved_state import CALIBRATION, Pending, SavedState, Uncertain
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position.recent_ranges import LOOKBACK_EVENTS, Lookback
from empirical_kf.models import rotation
from empirical_kf.models.process.heading import on_circle
from empirical_kf.models.state import Hypothesis, Kind
from empirical_kf.sensors.uwb.links import LinkMemory

#: That of ``initial_yaw``, rad: a robot that is lined up by eye, or by its dock.
_INITIAL_YAW_STD = 0.1
#: Sensors that join within this long of the start (s) may begin the heading anew, and get it too.
_SETTLING = 3.0
#: A sensor that needs the heading is awaited for this long after the start, s.
_PATIENCE = 60.0
#: A robot within three standard deviations and this distance (m) has not been moved.
_SAME_PLACE = 0.3
#: The log odds that it has not, nor been turned.
_UNMOVED = 4.0
#: From this speed (m/s) the ranges can show a turn, which is then tried at so many reviews.
_MOVING, _TRIALS = 0.15, 3
#: The share of its prior standard deviation by which a calibration may change while it is off.
_TURN_ON_SHARE = 0.5
#: One that is so many prior standard deviations from zero is for the filter to find again.
_PLAUSIBLE = 6.0
#: The error of a turn rate that no filter has corrected, rad/s.
_RATE_STD = 0.01
#: A robot may turn on for this long after its state was saved, s.
_UNSEEN = 2.0
_NOTHING = SavedState()


def initial(yaw: float | None, saved: SavedState | None = None) -> Pending | None:
    """Return what a new filter waits to take up. A saved yaw is newer than ``initial_yaw``."""
    if yaw is not None and not (saved and saved.yaw):
        given = Uncertain((yaw,), (_INITIAL_YAW_STD,))
        saved = replace(saved or SavedState(), position=None, yaw=given)
    return None if saved is None else Pending(saved)


def is_starting(belief: Belief) -> bool:
    """Say whether what held before the run may still be taken to hold."""
    pending = belief.mode.pending
    return pending is not None and belief.state.time < pending.started + _SETTLING


def save(belief: Belief, estimate: Estimate) -> SavedState:
    """Return the best hypothesis's state, and whatever still waits to be taken up."""
    state, stds = belief.state, np.sqrt(np.abs(estimate.pose_covariance.diagonal()))
    waiting = belief.mode.pending.saved if belief.mode.pending else SavedState()
    position, yaw = waiting.position, waiting.yaw
    if estimate.position is not None:
        yaw = yaw if position is None or _is_near(position, estimate.position, stds[:3]) else None
        position = _uncertain(estimate.position, stds[:3])
    if estimate.quaternion is not None and stds[5] < status.PARAMETERS.lost_heading:
        rate = 0.0 if estimate.angular_rate is None else estimate.angular_rate[2]
        yaw = Uncertain((_yaw(estimate.quaternion),), (math.hypot(stds[5], rate * _UNSEEN),))

    spreads, calibration = np.sqrt(np.abs(state.covariance.diagonal())), dict(waiting.calibration)
    for name, (block, part) in CALIBRATION.items():
        if block in state.layout:
            calibration[name] = _uncertain(state[block][part], spreads[state.layout[block]][part])
    offsets: dict[str, Array] = {}
    for anchor, tag, at in _link_states(belief):
        offsets.setdefault(anchor, np.zeros((2, belief.tuning.tags)))[:, tag] = (
            state.mean[at],
            spreads[at],
        )
    found = {anchor: _uncertain(*rows) for anchor, rows in offsets.items()}
    return SavedState(position, yaw, calibration, {**waiting.anchor_offsets, **found})


def review(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Give what is pending to the states that have begun and have learned nothing yet."""
    if (pending := belief.mode.pending) is None:
        return
    if pending.trials and math.hypot(*belief.state['velocity'][:2]) > _MOVING:
        _try_any_heading(belief, time)
        pending = replace(pending, trials=pending.trials - 1)
    if pending.saved != _NOTHING:
        pending = _take_up(belief, pending, time, lookback, notices)
    is_done = pending.saved == _NOTHING and not pending.trials
    belief.mode = replace(belief.mode, pending=None if is_done else pending)


def _take_up(
    belief: Belief, pending: Pending, time: float, lookback: Lookback, notices: Notices
) -> Pending:
    layout, saved = belief.state.layout, _carried(belief, pending, lookback(LOOKBACK_EVENTS))
    pending = replace(pending, saved=saved, time=time)
    _calibrate(belief, saved)
    if belief.mode.positioned:
        pending = replace(_locate(belief, pending), started=min(pending.started, time))
    elif layout.configuration.attitude and saved.position is None:
        _turn_attitude(belief, saved, notices)
        if not belief.tuning.anchor_count:
            pending = replace(pending, started=min(pending.started, time))
    waits = belief.mode.positioned and saved.yaw and 'heading' not in layout
    if time < pending.started + (_PATIENCE if waits else _SETTLING):
        return pending
    if saved.position and not pending.confirmed:
        notices.say(
            'moved',
            'the robot is not where its state was saved, so that pose and heading are not used',
        )
    return replace(pending, saved=_NOTHING)


def _try_any_heading(belief: Belief, time: float) -> None:
    """Branch a hypothesis with no heading, and with room for where a wrong one has led it."""
    index = bank.branch(belief, 0, _UNMOVED, time)
    belief.restart_blocks(('heading', 'velocity'), index)
    belief.covariances[index, :2, :2] += _SAME_PLACE**2 * np.eye(2)
    bank.schedule(belief, time)


def _carried(belief: Belief, pending: Pending, events: Array) -> SavedState:
    """Turn the yaw by what the odometry, or else the gyro, has read since the last review."""
    saved = pending.saved
    wheels, gyro = (events[events[:, 1] == kind] for kind in (Kind.ODOMETRY, Kind.GYRO))
    readings = wheels if len(wheels) else gyro
    if saved.yaw is None or len(readings) < 2:
        return saved
    rates = wheels[:, 5] if len(wheels) else gyro[:, 3:6] @ belief.tuning.gyro_to_body[2]
    spans = np.diff(readings[:, 0]) * (readings[1:, 0] > pending.time)
    turn = float(rates[1:] @ spans)
    (yaw,), (std,) = saved.yaw
    if len(events) == LOOKBACK_EVENTS and events[0, 0] > pending.time:
        # Some readings are out of sight. Only a robot that stands still can be taken to have stood.
        if abs(turn) > 3 * _RATE_STD * spans.sum() or wheels[:, 3:5].any():
            return replace(saved, yaw=None)
        return saved
    drift = _RATE_STD * float(spans @ (rates[1:] != 0))
    return replace(saved, yaw=Uncertain((yaw + turn,), (math.hypot(std, drift),)))


def _locate(belief: Belief, pending: Pending) -> Pending:
    """Raise the prior of the hypotheses at the saved position, and give them the yaw."""
    saved, near = pending.saved, np.ones(len(belief), bool)
    if saved.position and not pending.confirmed:
        stds = np.sqrt(np.abs(np.diagonal(belief.covariances[:, :3, :3], axis1=1, axis2=2)))
        near = _is_near(saved.position, belief.means[:, :3], stds)
        if not near.any():
            return pending
        Hypothesis(belief).log_likelihood -= _UNMOVED * ~near
        pending = replace(pending, confirmed=True)
        if max(saved.position.std) < _SAME_PLACE:
            place = np.array(saved.position.value)
            belief.mode = replace(belief.mode, given_position=place, side_known=True)
    layout = belief.state.layout
    if saved.yaw and 'heading' in layout and not _has_heading(belief):
        for index in np.flatnonzero(near).tolist():
            _set_heading(belief, index, saved.yaw)
        pending = replace(pending, trials=_TRIALS)
    return pending


def _set_heading(belief: Belief, index: int, given: Uncertain) -> None:
    """Give a hypothesis the body's yaw. With an IMU, the heading is what the attitude's lacks."""
    state, (yaw,), (std,) = belief[index], *given
    at = state.layout['heading']
    own = _yaw(state.quaternion) if state.layout.inertial else 0.0
    belief.restart(at, *on_circle(yaw - own, std**2), index)
    if state.layout.inertial:
        # Only their sum is known, so the heading makes up for the attitude's error.
        cosine, sine = state['heading']
        change = np.eye(state.layout.size)
        change[at, state.layout.start('attitude') + 2] = sine, -cosine
        state.covariance[:] = change @ state.covariance @ change.T


def _has_heading(belief: Belief) -> bool:
    """Say whether any hypothesis knows which way the body faces."""
    at = belief.state.layout['heading']
    variances = np.trace(belief.covariances[:, at, at], axis1=1, axis2=2)
    return bool((np.square(belief.means[:, at]).sum(axis=1) > variances).any())


def _turn_attitude(belief: Belief, saved: SavedState, notices: Notices) -> None:
    """Give the yaw to an attitude that has none of its own."""
    if saved.yaw is None:
        return
    variances = belief.state.block_covariance('attitude').diagonal()
    if not (belief.state.layout.gravity and belief.mode.running.isdisjoint(COMPASSES)):
        if not belief.tuning.anchor_count and belief.tuning.initial_yaw is not None:
            notices.say(
                'initial yaw',
                'initial_yaw has no effect, since a sensor measures the yaw; turn the frame with '
                'declination or field_reference',
            )
    elif variances[2] > status.PARAMETERS.lost_heading**2:
        (yaw,), (std,), present = *saved.yaw, belief.state.quaternion
        turned = rotation.multiply(rotation.exponential([0.0, 0.0, yaw - _yaw(present)]), present)
        tilt = variances[:2].max()
        with belief.following_best():
            attitude_policy.place(belief, turned, np.diag([tilt, tilt, std**2]), forget=())


def _calibrate(belief: Belief, saved: SavedState) -> None:
    layout = belief.state.layout
    for name, quantity in saved.calibration.items():
        block, part = CALIBRATION[name]
        for at, value, std in zip(
            range(layout.size)[layout.blocks.get(block, slice(0))][part], *quantity
        ):
            _start_state(belief, at, value, std, layout.initial_variance[at])
    for anchor, tag, at in _link_states(belief):
        offsets = saved.anchor_offsets.get(anchor)
        if offsets and len(offsets.value) == belief.tuning.tags and offsets.std[tag]:
            link = int(LinkMemory(belief.state).link[at - layout.start('link_offset')])
            prior = belief.tuning.links.offset_deviation[link] ** 2
            _start_state(belief, at, offsets.value[tag], offsets.std[tag], prior)


def _start_state(belief: Belief, at: int, value: float, std: float, prior: float) -> None:
    """Move a state that is still at its prior. A hypothesis with a wider one doubts the kit."""
    if value**2 > _PLAUSIBLE**2 * prior:
        return
    variance = min(std**2 + _TURN_ON_SHARE**2 * prior, prior)
    fresh = (belief.means[:, at] == 0) & (belief.covariances[:, at, at] <= 1.01 * prior)
    for index in np.flatnonzero(fresh).tolist():
        belief.restart(slice(at, at + 1), value, variance, index)


def _link_states(belief: Belief) -> list[tuple[str, int, int]]:
    """Return the anchor's id, the tag's number and the offset's index, for each link in reach."""
    layout, tuning = belief.state.layout, belief.tuning
    if 'link_offset' not in layout:
        return []
    links = LinkMemory(belief.state).link[: layout.slots].astype(int).tolist()
    return [
        (tuning.anchor_names[link // tuning.tags], link % tuning.tags, at)
        for at, link in enumerate(links, layout.start('link_offset'))
        if link >= 0
    ]


def _is_near(saved: Uncertain, positions: Array, stds: Array) -> Array:
    reach = _SAME_PLACE + 3 * np.hypot(saved.std, stds)
    return np.sum(np.square((positions - saved.value) / reach), axis=-1) < 1


def _yaw(quaternion: Array) -> float:
    return float(rotation.angles(rotation.matrix(quaternion))[2])


def _uncertain(values: Array, stds: Array) -> Uncertain:
    return Uncertain(tuple(values.tolist()), tuple(stds.tolist()))
