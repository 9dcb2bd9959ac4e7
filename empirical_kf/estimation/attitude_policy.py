"""When to start the attitude, and when to align it again."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import field_policy
from empirical_kf.estimation.belief import COMPASSES, Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.sightings import Sighting, sight
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind

#: How long (s) to gather readings before the first alignment.
_GATHER = 0.25
#: The same, while the direction of gravity has more than this variance (rad^2).
_SHAKEN_GATHER, _SHAKEN = 2.0, 0.2**2
#: Variance (rad^2) of an angle that is wholly unknown.
UNKNOWN = np.pi**2 / 3
#: Above this variance (rad^2) an update's linearisation is too poor to find the attitude.
_LOST = 0.3**2
#: Within this angle (rad) it is enough to widen the covariance, and let the updates do the rest.
_NEAR = 0.3
#: An error that the updates missed is taken to have grown over this long (s).
_DRIFT_TIME = 10.0
_TAUGHT = ('rate', 'gyro_bias', 'field_bias', 'sun_bias')
_UP = np.array([0.0, 0.0, 1.0])


def review(belief: Belief, recent: Array, notices: Notices) -> None:
    """Review the attitude before the reading that ends ``recent`` is applied."""
    held, time, kind = belief.state.held, recent[-1, 0], Kind(int(recent[-1, 1]))
    if belief.mode.first_direction is None:
        belief.mode = replace(belief.mode, first_direction=time)
    assert belief.mode.first_direction is not None
    running = kind in belief.mode.running
    if not running:
        held['watch_until'][kind] = np.inf
    elif time - held['heard'][kind] > protocol.SILENCE:
        held['watch_until'][kind] = time + protocol.SILENCE
    if time < belief.mode.first_direction + _GATHER:
        held['review_after'][kind] = belief.mode.first_direction + _GATHER
        return
    held['review_after'][kind] = time + 1.0
    present = np.inf
    if 'attitude' in belief.state.layout:
        present = np.minimum(belief.state.block_covariance('attitude').diagonal(), UNKNOWN).sum()
    hidden = kind == Kind.MAGNETOMETER and field_policy.hides_a_turn(belief, time)
    if kind == Kind.MAGNETOMETER and (field := field_policy.new_field(belief, time)) is not None:
        _meet_field(belief, field, notices)
        return
    lasting = held['mismatch'][kind] >= 0.6
    troubled = lasting or held['surprise'][kind] >= 0.8
    if running and present < _LOST and not (troubled or hidden):
        return

    sightings = sight(belief, recent, notices)
    gravity = sightings.get(Kind.ACCELEROMETER)
    shaken = gravity.variance > _SHAKEN if gravity else held['heard'][Kind.ACCELEROMETER] > -np.inf
    if shaken and present == np.inf and time < belief.mode.first_direction + _SHAKEN_GATHER:
        return
    references = _references(belief, sightings, notices)
    if not references:
        return
    quaternion, covariance, misfit = _align(belief, sightings, references)
    new = references.keys() - belief.mode.running
    absolute = bool(references.keys() & {Kind.SUN, Kind.PHOTODIODES}) or (
        Kind.MAGNETOMETER in references and _given_field(belief)
    )
    # One sensor that disagrees with the attitude may itself be wrong, unless it is the only one.
    # In eclipse it is; but gravity is there even when shaking hides it.
    alone = kind == Kind.ACCELEROMETER or Kind.ACCELEROMETER not in belief.mode.running
    agreed = misfit < 4 and (len(references) > 1 or alone)
    gap, deviation = _disagreement(belief, sightings.get(kind), references.get(kind))
    realign = np.trace(covariance) < present / 2 and present > _LOST
    realign |= agreed and (hidden or (troubled and gap > 2 * deviation + _NEAR))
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
            place(belief, quaternion, covariance)
        else:
            belief.reshape()


def place(
    belief: Belief, quaternion: Array, covariance: Array, forget: Collection[str] = _TAUGHT
) -> None:
    """Start the attitude anew, and forget what a wrong one taught."""
    belief.reshape(afresh=('attitude', 'sway', 'field_disturbance', *forget))
    belief.mode = replace(belief.mode, field_turned=None, field_changed=None)
    held = belief.state.held
    held['quaternion'], held['agitation'] = quaternion, 0.0
    held['surprise'][: Kind.RANGE] = held['mismatch'][: Kind.RANGE] = 0.0
    belief.restart(belief.state.layout['attitude'], 0.0, covariance)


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
    if _given_field(belief):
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
    place(belief, quaternion, np.diag([0.05, 0.05, 0.2]) ** 2, forget=())
    notices.say('new north', 'the first readings were disturbed, so magnetic north was taken anew')


def _given_field(belief: Belief) -> bool:
    heard = belief.state.held['heard'][Kind.FIELD_REFERENCE] > -np.inf
    return bool(heard) or belief.tuning.magnetometer.reference is not None


def _references(
    belief: Belief, sightings: dict[Kind, Sighting], notices: Notices
) -> dict[Kind, Array]:
    """Return what each sighted vector is in the world frame, where that is known."""
    held, references = belief.state.held, {}
    if Kind.ACCELEROMETER in sightings:
        references[Kind.ACCELEROMETER] = _UP
    for kind in sightings.keys() & {Kind.SUN, Kind.PHOTODIODES}:
        if held['sun_reference'].any():
            references[kind] = held['sun_reference'].copy()
            notices.resolved('sun reference')
        elif held['heard'][Kind.SUN_REFERENCE] == -np.inf:
            notices.problem(
                'sun reference',
                'the sun sensor is not used, because the direction to the Sun is not known; '
                'set sun_reference or tle_file, or provide reference vectors',
            )
    if Kind.MAGNETOMETER in sightings:
        # Without gravity the dip was a guess, which the first sight of the Sun corrects.
        guessed = not _given_field(belief) and Kind.ACCELEROMETER not in belief.mode.running
        if held['field_reference'].any() and not (
            guessed and references.keys() - belief.mode.running
        ):
            references[Kind.MAGNETOMETER] = held['field_reference'].copy()
        else:
            references[Kind.MAGNETOMETER] = _north(sightings, references, held['field_reference'])
            level = '' if references.keys() - {Kind.MAGNETOMETER} else ', and the body as level'
            notices.say(
                'north',
                'no field reference is given, so the field of the first readings is taken as '
                f'magnetic north (the y axis){level}; set field_reference to choose the frame',
            )
    return references


def _north(sightings: dict[Kind, Sighting], references: dict[Kind, Array], guess: Array) -> Array:
    """Return the field in a world whose y is north, with the dip that the other directions show.

    Where they show none, it is that of an earlier ``guess`` or, if that is zero, of a level body.
    """
    field = sightings[Kind.MAGNETOMETER].body
    strength = np.linalg.norm(field)

    def cosine(vector: Array) -> float:
        return float(np.clip(field @ vector / (strength * np.linalg.norm(vector)), -1.0, 1.0))

    gravity = sightings.get(Kind.ACCELEROMETER)
    elevation = np.arcsin(cosine(gravity.body if gravity else _UP))
    if gravity is None and guess.any():
        elevation = np.arctan2(guess[2], guess[1])
    for kind in sorted(references) if gravity is None else ():
        _, y, z = references[kind] / np.linalg.norm(references[kind])
        # A Sun near the x axis makes the same angle with every dip.
        if not sightings[kind].cone and (reach := np.hypot(y, z)) > 0.2:
            apart = np.arccos(np.clip(cosine(sightings[kind].body) / reach, -1.0, 1.0))
            both = np.arctan2(z, y) + np.array([-apart, apart])
            # Two dips make that angle. Prefer a northward one, then the nearer to the guess.
            elevation = both[np.argmax(np.cos(both - elevation) + 2 * (np.cos(both) >= 0))]
    return strength * np.array([0.0, np.cos(elevation), np.sin(elevation)])


def _align(
    belief: Belief, sightings: dict[Kind, Sighting], references: dict[Kind, Array]
) -> tuple[Array, Array, float]:
    """Solve Wahba's problem by Davenport's method. Return attitude, covariance and misfit."""
    pairs = [
        (
            sightings[kind].body / np.linalg.norm(sightings[kind].body),
            reference / np.linalg.norm(reference),
            1 / (sightings[kind].variance + sightings[kind].cone ** 2 + 0.01**2),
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
