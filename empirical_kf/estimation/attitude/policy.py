"""When to start the attitude, and when to align it again."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.attitude import faults, field_policy, hypotheses
from empirical_kf.estimation.attitude.recent_directions import (
    Direction,
    in_body,
    narrowed,
    observe_directions,
)
from empirical_kf.estimation.attitude.references import check_field, given_field, in_world
from empirical_kf.estimation.belief import COMPASSES, Belief
from empirical_kf.estimation.diagnostics import attitude_setup, sensor_axes, spacecraft
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.models import rotation
from empirical_kf.models.process.attitude import UNKNOWN
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY
from empirical_kf.sensors.catalogue import SUN_SENSORS
from empirical_kf.sensors.imu import pseudo_velocity
from empirical_kf.sensors.imu.rest import RestMemory
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory
from empirical_kf.sensors.spacecraft.star_tracker import StarTracker

#: How long (s) to gather readings before the first alignment.
_GATHER = 0.25
#: The same, while the direction of gravity has more than this variance (rad^2).
_SHAKEN_GATHER, _SHAKEN = 2.0, 0.2**2
#: Above this variance (rad^2) an update's linearisation is too poor to find the attitude.
_LOST = 0.3**2
#: Within this angle (rad) it is enough to widen the covariance, and let the updates do the rest.
_NEAR = 0.3
#: An error that the updates missed is taken to have grown over this long (s).
_DRIFT_TIME = 10.0
#: Gravity that is this far (rad) from where it is expected is no vehicle's acceleration.
_TOPPLED = 0.6
#: The wait (s) between checks of the axes: at first, and when trouble has lasted.
_WAITS = (1.0, 10.0)
#: A sensor is in trouble when this share of its last updates failed the NIS test.
_TROUBLED = 0.8
_FIELD_FAULTS = frozenset({'field strength', 'dip', 'other dip'})
_TAUGHT = ('rate', 'gyro_bias', 'field_bias', 'sun_bias')


def review(belief: Belief, recent: Array, notices: Notices) -> None:
    """Review the attitude before the reading that ends ``recent`` is applied."""
    status = belief.state.status
    time, kind = recent[-1, 0], Kind(int(recent[-1, 1]))
    if belief.mode.first_direction is None:
        belief.mode = replace(belief.mode, first_direction=time)
        with faults.admitting(belief, notices) as findings:
            findings.gone(*attitude_setup.SUBJECTS)
    assert belief.mode.first_direction is not None
    running = kind in belief.mode.running
    if not running:
        status.watch_until[kind] = np.inf
    elif time - status.last_stamp[kind] > protocol.SILENCE or belief.mode.faults - {'gravity'}:
        status.watch_until[kind] = time + protocol.SILENCE
    if time < belief.mode.first_direction + _GATHER:
        status.review_after[kind] = belief.mode.first_direction + _GATHER
        return
    status.review_after[kind] = time + 1.0
    spacecraft.check_inputs(belief, notices)
    attitude_setup.note_readings(belief, notices, kind, time)
    if running and _axes_due(belief, time):
        with faults.admitting(belief, notices) as findings:
            iron = sensor_axes.check(belief, recent, in_body(belief, recent), findings)
        if iron is not None and Kind.MAGNETOMETER in belief.mode.running:
            _take_off_iron(belief, iron, recent, notices)
            return
    if kind == Kind.MAGNETOMETER and (field := field_policy.new_field(belief, time)) is not None:
        _adopt_field(belief, field, notices)
    else:
        _review_alignment(belief, recent, notices)


def review_stars(belief: Belief, event: Array) -> None:
    """Start the attitude from a star tracker, or try its reading where the filter is far off."""
    time, kind, state = event[0], Kind.STAR_TRACKER, belief.state
    quaternion = StarTracker.attitude(state, belief.tuning, event[3:7])
    covariance = np.eye(3) * _NEAR**2
    if not belief.mode.absolute or not state.layout.configuration.attitude:
        belief.run(kind)
        belief.mode = replace(belief.mode, absolute=True)
        place(belief, quaternion, covariance)
    elif kind not in belief.mode.running:
        belief.run(kind)
        belief.reshape()
    elif state.status.nis_failures[kind] >= _TROUBLED and state.layout.in_orbit:
        hypotheses.propose(belief, time, quaternion, covariance, True)
    elif state.status.nis_failures[kind] >= _TROUBLED:
        place(belief, quaternion, covariance)
    belief.state.status.review_after[kind] = time + 1.0


def _axes_due(belief: Belief, time: float) -> bool:
    """Say whether to check the axes: soon after trouble begins in motion, then more seldom."""
    last, wait = belief.mode.checked
    if Kind.GYRO not in belief.mode.running or time < last + wait:
        return False
    rest_memory = RestMemory(belief.state)
    if (
        time - rest_memory.last_motion > sensor_axes.SPANS[0]
        and np.linalg.norm(rest_memory.slow_rate) < 0.05
    ):
        return False
    if not belief.state.layout.inertial:
        wait = max(1.3 * wait, _WAITS[0])  # in orbit no magnet comes later
    else:
        wait = min(1.3 * wait, _WAITS[1]) if time < last + wait + _WAITS[1] else _WAITS[0]
    belief.mode = replace(belief.mode, checked=(time, wait))
    return True


def _review_alignment(belief: Belief, recent: Array, notices: Notices) -> None:
    status, field_memory = belief.state.status, FieldMemory(belief.state)
    time, kind = recent[-1, 0], Kind(int(recent[-1, 1]))
    running, present = kind in belief.mode.running, np.inf
    if 'attitude' in belief.state.layout:
        variances = np.minimum(belief.state.block_covariance('attitude').diagonal(), UNKNOWN)
        # With no compass the heading is always unknown, and no alignment can find it.
        present = variances[: 2 if belief.mode.running.isdisjoint(COMPASSES) else 3].sum()
    hidden = kind == Kind.MAGNETOMETER and field_policy.hides_a_turn(belief, time)
    lasting = status.lasting_nis_failures[kind] >= 0.6
    troubled = lasting or status.nis_failures[kind] >= _TROUBLED
    toppled = kind == Kind.ACCELEROMETER and pseudo_velocity.is_toppled(belief.state)
    faulty = kind == Kind.MAGNETOMETER and bool(belief.mode.faults & _FIELD_FAULTS)
    if running and present < _LOST and not (troubled or hidden or toppled or faulty):
        return

    observed = observe_directions(belief, recent, notices)
    gravity = observed.get(Kind.ACCELEROMETER)
    shaken = (
        gravity.variance > _SHAKEN if gravity else status.last_stamp[Kind.ACCELEROMETER] > -np.inf
    )
    assert belief.mode.first_direction is not None
    if shaken and present == np.inf and time < belief.mode.first_direction + _SHAKEN_GATHER:
        return
    mended = False
    if Kind.MAGNETOMETER in observed and (faulty or Kind.MAGNETOMETER not in belief.mode.running):
        check_field(belief, observed, notices)
        if mended := faulty and not belief.mode.faults & _FIELD_FAULTS:
            field_memory.reference *= given_field(belief)
    references = in_world(belief, observed, notices)
    if not references:
        return
    # An assumed field has no known angle to anything else.
    known = [one for one in references if one != Kind.MAGNETOMETER or given_field(belief)]
    for one in known:
        others = [(observed[other], references[other]) for other in known if other != one]
        observed[one] = narrowed(observed[one], references[one], others)
    quaternion, covariance, misfit = _align(belief, observed, references)
    new = references.keys() - belief.mode.running
    absolute = bool(references.keys() & SUN_SENSORS) or (
        Kind.MAGNETOMETER in references and given_field(belief)
    )
    # One sensor that disagrees with the attitude may itself be wrong, unless it is the only one.
    # In eclipse it is; but gravity is there even when shaking hides it.
    alone = kind == Kind.ACCELEROMETER or Kind.ACCELEROMETER not in belief.mode.running
    agreed = misfit < 4 and (len(references) > 1 or alone)
    gap, deviation = _disagreement(belief, observed.get(kind), references.get(kind))
    wrong = agreed and troubled and gap > 2 * deviation + _NEAR
    if toppled and gravity and not shaken and gap > _TOPPLED:
        # An acceleration that turned the force so far would also lengthen it.
        longer = np.linalg.norm(gravity.body) / GRAVITY - 1
        wrong |= abs(longer) < (1 / np.cos(min(gap, 1.0)) - 1) / 2
    spread = np.trace(covariance[:2, :2] if references.keys().isdisjoint(COMPASSES) else covariance)
    if gravity:
        spread *= 3  # the body may be accelerating, which the filter has had longer to average
    realign = wrong or mended or (agreed and hidden) or (present > _LOST and spread < present / 2)
    # A vehicle's own acceleration can fail the accelerometer's NIS test for several seconds.
    doubted = lasting if kind == Kind.ACCELEROMETER else troubled
    if belief.state.layout.in_orbit and belief.mode.absolute and not mended:
        # The others may be the ones that are wrong, so a lasting failure needs no agreement.
        lasted = troubled and hypotheses.has_failed_long(belief, time)
        wrong = lasted or (wrong and len(references) > 1)
        if wrong or (present > _LOST and spread < present / 2):
            hypotheses.propose(belief, time, quaternion, covariance, wrong)
        realign = False
    elif running and agreed and doubted and gap > deviation and not realign:
        _widen(belief, kind, gap)
    realign |= absolute and not belief.mode.absolute
    realign |= bool(new & COMPASSES) and belief.mode.running.isdisjoint(COMPASSES)
    if new or realign:
        belief.run(*new)
        belief.mode = replace(belief.mode, absolute=belief.mode.absolute or absolute)
        if Kind.MAGNETOMETER in references:
            field_memory.reference = references[Kind.MAGNETOMETER]
        for added in new:
            status.watch_until[added] = -np.inf
        if realign:
            # Beside gravity, an attitude that is merely vague has taught nothing false.
            forget = ('rate',) if gravity and not (wrong or hidden) else _TAUGHT
            place(belief, quaternion, covariance, (*forget, *['field_strength'] * mended))
        else:
            belief.reshape()
        if Kind.MAGNETOMETER in new or mended:
            field_policy.expect_typical_errors(belief)


def place(
    belief: Belief, quaternion: Array, covariance: Array, forget: Collection[str] = _TAUGHT
) -> None:
    """Start the attitude anew, and forget what a wrong one taught."""
    belief.reshape(afresh=('attitude', 'pseudo_velocity', 'field_disturbance', *forget))
    belief.mode = replace(belief.mode, field_turned=None, field_changed=None)
    status = belief.state.status
    belief.state.quaternion[:] = quaternion
    status.nis_failures[: Kind.RANGE] = status.lasting_nis_failures[: Kind.RANGE] = 0.0
    pseudo_velocity.expect_any_motion(belief.state)
    FieldMemory(belief.state).angle = 0.0
    belief.restart(belief.state.layout['attitude'], 0.0, covariance)


def _take_off_iron(belief: Belief, iron: Array, recent: Array, notices: Notices) -> None:
    """Correct the readings by an offset in the body frame, and mend what it made wrong."""
    field_memory = FieldMemory(belief.state)
    field_memory.hard_iron += iron @ belief.tuning.magnetometer_mounting
    observed, before = observe_directions(belief, recent, notices), field_memory.reference.copy()
    if Kind.MAGNETOMETER not in observed:
        return
    offset, strength = (
        float(np.linalg.norm(part))
        for part in (field_memory.hard_iron, observed[Kind.MAGNETOMETER].body)
    )
    attitude_setup.note_iron(notices, offset, offset > sensor_axes.WRONG_OFFSET)
    check_field(belief, observed, notices)
    gap, _ = _disagreement(belief, observed[Kind.MAGNETOMETER], before)
    # A magnet that came later has left the reference and the heading as they were.
    if gap < _NEAR / 2 and abs(np.linalg.norm(before) / strength - 1) < _NEAR / 2:
        belief.reshape(afresh=('field_bias', 'field_disturbance'))
    else:
        field_memory.reference *= given_field(belief)
        references = in_world(belief, observed, notices)
        field_memory.reference = references[Kind.MAGNETOMETER]
        forget = (*_TAUGHT, 'field_strength', 'field_delay')
        place(belief, *_align(belief, observed, references)[:2], forget)
    field_policy.expect_typical_errors(belief)
    if 'field_bias' in belief.state.layout:
        belief.state.block_covariance('field_bias')[:] += (0.1 * strength) ** 2 * np.eye(3)


def _disagreement(
    belief: Belief, seen: Direction | None, reference: Array | None
) -> tuple[float, float]:
    """Return the angle from a direction to its prediction, and its standard deviation."""
    if seen is None or reference is None:
        return 0.0, np.inf
    world = rotation.matrix(belief.state.quaternion) @ seen.body
    gap = np.arctan2(np.linalg.norm(np.cross(world, reference)), world @ reference)
    return abs(float(gap) - seen.cone), seen.variance**0.5


def _widen(belief: Belief, kind: Kind, gap: float) -> None:
    """Open the attitude to an error of this angle, and the rate to a drift that would cause it."""
    state = belief.state
    state.block_covariance('attitude')[:] += gap**2 * np.eye(3)
    if kind != Kind.ACCELEROMETER:
        rate = 'rate' if 'rate' in state.layout else 'gyro_bias'
        state.block_covariance(rate)[:] += (gap / _DRIFT_TIME) ** 2 * np.eye(3)
    for share in (state.status.nis_failures, state.status.lasting_nis_failures):
        share[kind] = min(share[kind], 0.5)


def _adopt_field(belief: Belief, field: Array, notices: Notices) -> None:
    """Adopt a lasting field in place of one that was only assumed. Else tell the user."""
    field_memory = FieldMemory(belief.state)
    horizontal = np.hypot(field[0], field[1])
    if given_field(belief) and 'other dip' in belief.mode.faults:
        # The reference has never held here. It still says where north is.
        north = field_memory.reference[:2] / max(np.hypot(*field_memory.reference[:2]), 1e-12)
        field_memory.reference = [*(horizontal * north), field[2]]
        return
    if given_field(belief):
        notices.say(
            'other field',
            f'the magnetic field has long been {1e6 * horizontal:.1f} µT horizontally and '
            f'{1e6 * field[2]:.1f} µT upward, unlike its reference, so it hardly corrects the '
            'heading; if this is another place, set field_reference or fit again',
        )
        return
    east = belief.tuning.declination
    field_memory.reference = [horizontal * np.sin(east), horizontal * np.cos(east), field[2]]
    to_north = rotation.exponential([0.0, 0.0, np.arctan2(field[0], field[1]) - east])
    quaternion = rotation.multiply(to_north, belief.state.quaternion)
    place(
        belief, quaternion, np.diag([0.03, 0.03, 0.3]) ** 2, forget=('field_strength', 'field_bias')
    )
    field_policy.expect_typical_errors(belief)
    with faults.admitting(belief, notices) as findings:
        attitude_setup.check_strength(findings, float(np.linalg.norm(field)), None)
    notices.say('new north', 'the first readings were disturbed, so magnetic north was taken anew')


def _align(
    belief: Belief, observed: dict[Kind, Direction], references: dict[Kind, Array]
) -> tuple[Array, Array, float]:
    """Solve Wahba's problem by Davenport's method. Return attitude, covariance and misfit."""
    # A false field must not pull the tilt away from gravity.
    false = float(bool(belief.mode.faults & _FIELD_FAULTS))
    doubts = {kind: 0.01**2 + false * (kind == Kind.MAGNETOMETER) for kind in references}
    pairs = [
        (
            observed[kind].body / np.linalg.norm(observed[kind].body),
            reference / np.linalg.norm(reference),
            1 / (observed[kind].variance + observed[kind].cone ** 2 + doubts[kind]),
        )
        for kind, reference in sorted(references.items())
    ]
    # A faint pull toward the present attitude settles the axis that one vector leaves free.
    profile = 1e-4 * rotation.matrix(belief.state.quaternion)
    information = np.eye(3) / UNKNOWN
    for body, world, weight in pairs:
        profile += weight * np.outer(world, body)
        information += weight * (np.eye(3) - np.outer(world, world))
    twist = (profile - profile.T)[[2, 0, 1], [1, 2, 0]]
    upper = np.column_stack([profile + profile.T - np.trace(profile) * np.eye(3), twist])
    quaternion = np.linalg.eigh(np.vstack([upper, [*twist, np.trace(profile)]]))[1][:, -1]
    turn = rotation.matrix(quaternion)
    misfit = sum(weight * np.sum((turn @ body - world) ** 2) for body, world, weight in pairs)
    covariance = np.linalg.inv(information)
    return quaternion * np.copysign(1.0, quaternion[3]), (covariance + covariance.T) / 2, misfit
