"""When to start the attitude, and when to align it again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.models import rotation, vectors
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY

#: How long (s) to gather readings before the first alignment.
_GATHER = 0.25
#: Variance (rad^2) of an angle that is wholly unknown.
UNKNOWN = np.pi**2 / 3
#: Above this variance (rad^2) an update's linearisation is too poor to find the attitude.
_LOST = 0.3**2
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class _Sighting:
    """A vector in the body's present frame, and the variance of its direction (rad^2)."""

    body: Array
    variance: float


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
    started = 'attitude' in belief.state.layout
    present = np.trace(belief.state.block_covariance('attitude')) if started else np.inf
    if running and present < _LOST and held['mismatch'][kind] < 0.6:
        return

    sightings = _sightings(belief, recent, notices)
    references = _references(belief, sightings, notices)
    if not references:
        return
    quaternion, covariance, misfit = _align(belief, sightings, references)
    new = references.keys() - belief.mode.running
    absolute = bool(references.keys() & {Kind.SUN, Kind.PHOTODIODES}) or (
        Kind.MAGNETOMETER in references and _given_field(belief)
    )
    astray = len(references) > 1 and misfit < 4 and held['mismatch'][kind] >= 0.6
    turned = 2 * np.arccos(min(abs(quaternion @ held['quaternion']), 1.0))
    realign = np.trace(covariance) < present / 2 and present > _LOST
    realign |= astray and turned**2 > 9 * np.trace(covariance)
    realign |= absolute and not belief.mode.absolute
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


def place(belief: Belief, quaternion: Array, covariance: Array) -> None:
    """Start the attitude anew, and forget what a wrong one taught."""
    belief.reshape(afresh=('attitude', 'rate', 'sway', 'field_disturbance'))
    held = belief.state.held
    held['quaternion'] = quaternion
    held['surprise'][: Kind.RANGE] = held['mismatch'][: Kind.RANGE] = 0.0
    belief.restart(belief.state.layout['attitude'], 0.0, covariance)


def _given_field(belief: Belief) -> bool:
    heard = belief.state.held['heard'][Kind.FIELD_REFERENCE] > -np.inf
    return bool(heard) or belief.tuning.magnetometer.reference is not None


def _sightings(belief: Belief, recent: Array, notices: Notices) -> dict[Kind, _Sighting]:
    """Average each sensor's last readings, carried to the present by the gyro if there is one."""
    tuning, now = belief.tuning, recent[-1, 0]
    recent = recent[recent[:, 0] >= now - 1.5]
    gyro = recent[recent[:, 1] == Kind.GYRO][-200:]
    rates = gyro[:, 3:] @ tuning.imu_mounting.T
    # carried[i] turns the body's frame at gyro reading i into its present one.
    spans = np.diff(gyro[:, 0], append=now)
    carried = rotation.exponential(-rates * spans[:, None])
    for index in range(len(gyro) - 2, -1, -1):
        carried[index] = rotation.multiply(carried[index + 1], carried[index])

    def sight(times: Array, body: Array, variance: float) -> _Sighting:
        keep = times >= times[-1] - (2 * _GATHER if len(gyro) else 0.0)
        times, body = times[keep], body[keep]
        if len(gyro):
            index = np.maximum(np.searchsorted(gyro[:, 0], times, side='right') - 1, 0)
            lead = rotation.exponential(rates[index] * (times - gyro[index, 0])[:, None])
            body = (rotation.matrix(rotation.multiply(carried[index], lead)) @ body[..., None])[
                ..., 0
            ]
        unsure = (0.05 if len(gyro) else 0.5) * (now - times[-1])
        return _Sighting(np.median(body, axis=0), variance + unsure**2)

    found = {}
    rows = {kind: recent[recent[:, 1] == kind] for kind in Kind}
    if len(force := rows[Kind.ACCELEROMETER]):
        gravity = sight(force[:, 0], force[:, 3:] @ tuning.imu_mounting.T, 0.15**2)
        size = np.linalg.norm(gravity.body)
        if abs(size / GRAVITY - 1) < 0.5:
            found[Kind.ACCELEROMETER] = gravity
            notices.resolved('gravity')
        elif Kind.ACCELEROMETER not in belief.mode.running and size > 0.05 * GRAVITY:
            notices.problem(
                'gravity',
                f'the accelerometer reads {size:.3g} and is not used; it must be in m/s², and '
                'read 9.8 upward at rest',
            )
    if len(field := rows[Kind.MAGNETOMETER]):
        model = tuning.magnetometer
        body = vectors.corrected(model, field[:, 3:]) @ tuning.magnetometer_mounting.T
        errors = (model.noise[0].spread, model.bias_deviation, model.disturbance_deviation)
        variance = np.sum(np.square(errors)) / max(body[-1] @ body[-1], 1e-24)
        found[Kind.MAGNETOMETER] = sight(field[:, 0] - model.delay, body, variance)
    if len(sun := rows[Kind.SUN]):
        units = sun[:, 3:] / np.linalg.norm(sun[:, 3:], axis=1, keepdims=True)
        body = vectors.corrected(tuning.sun, units) @ tuning.sun_mounting.T
        variance = tuning.sun.noise[0].spread ** 2 + tuning.sun.bias_deviation**2
        found[Kind.SUN] = sight(sun[:, 0] - tuning.sun.delay, body, variance)
    if len(diodes := rows[Kind.PHOTODIODES]):
        lit = diodes[diodes[:, 0] == diodes[-1, 0]]
        normals = tuning.normals[lit[:, 2].astype(int)]
        vector, _, rank, _ = np.linalg.lstsq(normals, lit[:, 3], rcond=0.1)
        # With too few diodes lit, the part of the direction that they cannot see is unknown.
        variance = tuning.photodiodes[0].spread ** 2 + (rank < 3) * max(1 - vector @ vector, 0.1)
        body = (tuning.sun_mounting @ vector)[None]
        found[Kind.PHOTODIODES] = sight(lit[-1:, 0] - tuning.sun.delay, body, variance)
    return {kind: seen for kind, seen in found.items() if np.linalg.norm(seen.body) > 1e-12}


def _references(
    belief: Belief, sightings: dict[Kind, _Sighting], notices: Notices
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
        if held['field_reference'].any():
            references[Kind.MAGNETOMETER] = held['field_reference'].copy()
        else:
            field = sightings[Kind.MAGNETOMETER].body
            up = sightings[Kind.ACCELEROMETER].body if Kind.ACCELEROMETER in sightings else _UP
            vertical = field @ up / np.linalg.norm(up)
            north = np.sqrt(max(field @ field - vertical**2, 0.0))
            references[Kind.MAGNETOMETER] = np.array([0.0, north, vertical])
            notices.say(
                'north',
                'no field reference is given, so the field of the first readings is taken as '
                'magnetic north (the y axis); set field_reference to choose the frame',
            )
    return references


def _align(
    belief: Belief, sightings: dict[Kind, _Sighting], references: dict[Kind, Array]
) -> tuple[Array, Array, float]:
    """Solve Wahba's problem by Davenport's method. Return attitude, covariance and misfit."""
    pairs = [
        (
            sightings[kind].body / np.linalg.norm(sightings[kind].body),
            reference / np.linalg.norm(reference),
            1 / (sightings[kind].variance + 0.01**2),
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
