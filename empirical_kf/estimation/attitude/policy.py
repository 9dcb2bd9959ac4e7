"""When to start the attitude, and when to align it again."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.attitude import faults, field_policy, motion_check
from empirical_kf.estimation.attitude.faults import UNKNOWN
from empirical_kf.estimation.attitude.recent_directions import Sighting, narrowed, sight
from empirical_kf.estimation.attitude.references import check_field, given_field, in_world
from empirical_kf.estimation.belief import COMPASSES, Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY
from empirical_kf.sensors.catalogue import SUN_SENSORS
from empirical_kf.sensors.imu import inertial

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
_FIELD_FAULTS = frozenset({'field strength', 'dip', 'other dip'})
_TAUGHT = ('rate', 'gyro_bias', 'field_bias', 'sun_bias')


def review(belief: Belief, recent: Array, notices: Notices) -> None:
    """Review the attitude before the reading that ends ``recent`` is applied."""
    held, time, kind = belief.state.held, recent[-1, 0], Kind(int(recent[-1, 1]))
    if belief.mode.first_direction is None:
        belief.mode = replace(belief.mode, first_direction=time)
        faults.gone(belief, notices, *faults.SUBJECTS)
    assert belief.mode.first_direction is not None
    running = kind in belief.mode.running
    if not running:
        held['watch_until'][kind] = np.inf
    elif time - held['heard'][kind] > protocol.SILENCE or belief.mode.faults - {'gravity'}:
        held['watch_until'][kind] = time + protocol.SILENCE
    if time < belief.mode.first_direction + _GATHER:
        held['review_after'][kind] = belief.mode.first_direction + _GATHER
        return
    held['review_after'][kind] = time + 1.0
    faults.note_readings(belief, notices, kind, time)
    if running and motion_check.due(belief, time):
        iron = motion_check.check(belief, recent, notices)
        if iron is not None and Kind.MAGNETOMETER in belief.mode.running:
            _take_off_iron(belief, iron, recent, notices)
            return
    if kind == Kind.MAGNETOMETER and (field := field_policy.new_field(belief, time)) is not None:
        _meet_field(belief, field, notices)
    else:
        _review_alignment(belief, recent, notices)


def _review_alignment(belief: Belief, recent: Array, notices: Notices) -> None:
    held, time, kind = belief.state.held, recent[-1, 0], Kind(int(recent[-1, 1]))
    running, present = kind in belief.mode.running, np.inf
    if 'attitude' in belief.state.layout:
        variances = np.minimum(belief.state.block_covariance('attitude').diagonal(), UNKNOWN)
        # With no compass the heading is always unknown, and no alignment can find it.
        present = variances[: 2 if belief.mode.running.isdisjoint(COMPASSES) else 3].sum()
    hidden = kind == Kind.MAGNETOMETER and field_policy.hides_a_turn(belief, time)
    lasting = held['mismatch'][kind] >= 0.6
    troubled = lasting or held['surprise'][kind] >= 0.8
    leaning = kind == Kind.ACCELEROMETER and inertial.leans(belief.state)
    faulty = kind == Kind.MAGNETOMETER and bool(belief.mode.faults & _FIELD_FAULTS)
    if running and present < _LOST and not (troubled or hidden or leaning or faulty):
        return

    sightings = sight(belief, recent, notices)
    gravity = sightings.get(Kind.ACCELEROMETER)
    shaken = gravity.variance > _SHAKEN if gravity else held['heard'][Kind.ACCELEROMETER] > -np.inf
    assert belief.mode.first_direction is not None
    if shaken and present == np.inf and time < belief.mode.first_direction + _SHAKEN_GATHER:
        return
    mended = False
    if Kind.MAGNETOMETER in sightings and (faulty or Kind.MAGNETOMETER not in belief.mode.running):
        check_field(belief, sightings, notices)
        if mended := faulty and not belief.mode.faults & _FIELD_FAULTS:
            held['field_reference'] *= given_field(belief)
    references = in_world(belief, sightings, notices)
    if not references:
        return
    # An assumed field has no known angle to anything else.
    known = [one for one in references if one != Kind.MAGNETOMETER or given_field(belief)]
    for one in known:
        others = [(sightings[other], references[other]) for other in known if other != one]
        sightings[one] = narrowed(sightings[one], references[one], others)
    quaternion, covariance, misfit = _align(belief, sightings, references)
    new = references.keys() - belief.mode.running
    absolute = bool(references.keys() & SUN_SENSORS) or (
        Kind.MAGNETOMETER in references and given_field(belief)
    )
    # One sensor that disagrees with the attitude may itself be wrong, unless it is the only one.
    # In eclipse it is; but gravity is there even when shaking hides it.
    alone = kind == Kind.ACCELEROMETER or Kind.ACCELEROMETER not in belief.mode.running
    agreed = misfit < 4 and (len(references) > 1 or alone)
    gap, deviation = _disagreement(belief, sightings.get(kind), references.get(kind))
    wrong = agreed and troubled and gap > 2 * deviation + _NEAR
    if leaning and gravity and not shaken and gap > _TOPPLED:
        # An acceleration that turned the force so far would also lengthen it.
        longer = np.linalg.norm(gravity.body) / GRAVITY - 1
        wrong |= abs(longer) < (1 / np.cos(min(gap, 1.0)) - 1) / 2
    spread = np.trace(covariance[:2, :2] if references.keys().isdisjoint(COMPASSES) else covariance)
    if gravity:
        spread *= 3  # the body may be accelerating, which the filter has had longer to average
    realign = wrong or mended or (agreed and hidden) or (present > _LOST and spread < present / 2)
    # A vehicle's own acceleration can surprise the accelerometer for several seconds.
    doubted = lasting if kind == Kind.ACCELEROMETER else troubled
    if running and agreed and doubted and gap > deviation and not realign:
        _widen(belief, kind, gap)
    realign |= absolute and not belief.mode.absolute
    realign |= bool(new & COMPASSES) and belief.mode.running.isdisjoint(COMPASSES)
    if new or realign:
        belief.run(*new)
        belief.mode = replace(belief.mode, absolute=belief.mode.absolute or absolute)
        if Kind.MAGNETOMETER in references:
            held['field_reference'] = references[Kind.MAGNETOMETER]
        for added in new:
            held['watch_until'][added] = -np.inf
        if realign:
            # Beside gravity, an attitude that is merely vague has taught nothing false.
            forget = ('rate',) if gravity and not (wrong or hidden) else _TAUGHT
            place(belief, quaternion, covariance, (*forget, *['field_strength'] * mended))
        else:
            belief.reshape()
        if Kind.MAGNETOMETER in new or mended:
            field_policy.meet(belief)


def place(
    belief: Belief, quaternion: Array, covariance: Array, forget: Collection[str] = _TAUGHT
) -> None:
    """Start the attitude anew, and forget what a wrong one taught."""
    belief.reshape(afresh=('attitude', 'sway', 'field_disturbance', *forget))
    belief.mode = replace(belief.mode, field_turned=None, field_changed=None)
    held = belief.state.held
    held['quaternion'], held['agitation'] = quaternion, 0.0
    held['surprise'][: Kind.RANGE] = held['mismatch'][: Kind.RANGE] = 0.0
    inertial.forget_sway(belief.state)
    held['habits']['field_east'] = 0.0
    belief.restart(belief.state.layout['attitude'], 0.0, covariance)


def _take_off_iron(belief: Belief, iron: Array, recent: Array, notices: Notices) -> None:
    """Correct the readings by an offset in the body frame, and mend what it made wrong."""
    held = belief.state.held
    held['habits']['iron'] += iron @ belief.tuning.magnetometer_mounting
    sightings, before = sight(belief, recent, notices), held['field_reference'].copy()
    if Kind.MAGNETOMETER not in sightings:
        return
    offset, strength = (
        float(np.linalg.norm(part))
        for part in (held['habits']['iron'], sightings[Kind.MAGNETOMETER].body)
    )
    faults.note_iron(notices, offset, offset > motion_check.WRONG_OFFSET)
    check_field(belief, sightings, notices)
    gap, _ = _disagreement(belief, sightings[Kind.MAGNETOMETER], before)
    # A magnet that came later has left the reference and the heading as they were.
    if gap < _NEAR / 2 and abs(np.linalg.norm(before) / strength - 1) < _NEAR / 2:
        belief.reshape(afresh=('field_bias', 'field_disturbance'))
    else:
        held['field_reference'] *= given_field(belief)
        references = in_world(belief, sightings, notices)
        held['field_reference'] = references[Kind.MAGNETOMETER]
        forget = (*_TAUGHT, 'field_strength', 'field_delay')
        place(belief, *_align(belief, sightings, references)[:2], forget)
    field_policy.meet(belief)
    if 'field_bias' in belief.state.layout:
        belief.state.block_covariance('field_bias')[:] += (0.1 * strength) ** 2 * np.eye(3)


def _disagreement(
    belief: Belief, seen: Sighting | None, reference: Array | None
) -> tuple[float, float]:
    """Return the angle between a sighting and what the attitude predicts, and its deviation."""
    if seen is None or reference is None:
        return 0.0, np.inf
    world = rotation.matrix(belief.state.held['quaternion']) @ seen.body
    gap = np.arctan2(np.linalg.norm(np.cross(world, reference)), world @ reference)
    return abs(float(gap) - seen.cone), seen.variance**0.5


def _widen(belief: Belief, kind: Kind, gap: float) -> None:
    """Open the attitude to an error of this angle, and the rate to a drift that would cause it."""
    state = belief.state
    state.block_covariance('attitude')[:] += gap**2 * np.eye(3)
    if kind != Kind.ACCELEROMETER:
        rate = 'rate' if 'rate' in state.layout else 'gyro_bias'
        state.block_covariance(rate)[:] += (gap / _DRIFT_TIME) ** 2 * np.eye(3)
    for share in ('surprise', 'mismatch'):
        state.held[share][kind] = min(state.held[share][kind], 0.5)


def _meet_field(belief: Belief, field: Array, notices: Notices) -> None:
    """Adopt a lasting field in place of one that was only assumed. Else tell the user."""
    held, horizontal = belief.state.held, np.hypot(field[0], field[1])
    if given_field(belief) and 'other dip' in belief.mode.faults:
        # The reference has never held here. It still says where north is.
        north = held['field_reference'][:2] / max(np.hypot(*held['field_reference'][:2]), 1e-12)
        held['field_reference'] = [*(horizontal * north), field[2]]
        return
    if given_field(belief):
        notices.say(
            'other field',
            f'the magnetic field has long been {1e6 * horizontal:.1f} µT horizontally and '
            f'{1e6 * field[2]:.1f} µT upward, unlike its reference, so it hardly corrects the '
            'heading; if this is another place, set field_reference or fit again',
        )
        return
    held['field_reference'] = [0.0, horizontal, field[2]]
    to_north = rotation.exponential([0.0, 0.0, np.arctan2(field[0], field[1])])
    quaternion = rotation.multiply(to_north, held['quaternion'])
    place(
        belief, quaternion, np.diag([0.03, 0.03, 0.3]) ** 2, forget=('field_strength', 'field_bias')
    )
    field_policy.meet(belief)
    faults.check_strength(belief, notices, float(np.linalg.norm(field)), None)
    notices.say('new north', 'the first readings were disturbed, so magnetic north was taken anew')


def _align(
    belief: Belief, sightings: dict[Kind, Sighting], references: dict[Kind, Array]
) -> tuple[Array, Array, float]:
    """Solve Wahba's problem by Davenport's method. Return attitude, covariance and misfit."""
    # A false field must not pull the tilt away from gravity.
    false = float(bool(belief.mode.faults & _FIELD_FAULTS))
    doubts = {kind: 0.01**2 + false * (kind == Kind.MAGNETOMETER) for kind in references}
    pairs = [
        (
            sightings[kind].body / np.linalg.norm(sightings[kind].body),
            reference / np.linalg.norm(reference),
            1 / (sightings[kind].variance + sightings[kind].cone ** 2 + doubts[kind]),
        )
        for kind, reference in sorted(references.items())
    ]
    # A faint pull toward the present attitude settles the axis that one vector leaves free.
    profile = 1e-4 * rotation.matrix(belief.state.held['quaternion'])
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
