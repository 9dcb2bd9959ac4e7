"""What a body's odometry, IMU and reference track say of its motion, at the control points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import median_filter

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings, replay
from empirical_kf.estimation.known_points import MIN_STOP, Visit
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.models import Model, rotation
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import find
from empirical_kf.sensors.frames import yaw_of
from empirical_kf.sensors.odometry.measurement import PARAMETERS as ODOMETRY
from empirical_kf.sensors.vio import VIO
from empirical_kf.sensors.vio.measurement import body_pose
from empirical_kf.survey.tracks import SPACING, Body

#: No wheel, gyro or accelerometer reads more than this, in SI units.
_LARGEST_READING = 200.0
#: An aid that has data at fewer control points is no aid.
_FEWEST_POINTS = 10
#: A visual odometry's step that differs from its neighbours' by more is a jump, in m or rad.
_JUMP = 0.2
#: A long stop is held to its point at this many times.
_MOST_MOMENTS = 200


@dataclass(frozen=True, eq=False)
class Aids:
    """One body's aids. Each has a row for each control point, which is NaN where it is silent.

    The body's attitude is ``attitude`` turned by a yaw, which is unknown unless ``aligned``.

    Attributes:
        reference: Shape (k, 3): the reference track, whose z may be NaN alone.
        attitude: Quaternions in time, from the body to the dead-reckoned frame.
        aligned: Whether that is the reference track's frame.
        reckoned: Shape (k,): the place by odometry, x + iy. NaN marks where it starts anew.
        inertial: Shape (k, 3): the specific force in that frame, integrated twice.
        visits: When the body was on known points.
    """

    reference: Array | None = None
    attitude: Series | None = None
    aligned: bool = False
    reckoned: Array | None = None
    inertial: Array | None = None
    visits: tuple[Visit, ...] = ()

    def places(self, time: Array) -> Array:
        """Return shape (k, 3): the reference track with the known points put in, or NaN."""
        places = (
            np.full((len(time), 3), np.nan) if self.reference is None else self.reference.copy()
        )
        for visit in self.visits:
            places[np.abs(time[:, None] - moments(visit)).argmin(axis=0)] = visit.position
        return places

    def turned(self, time: Array, lever: Array) -> Array:
        """Return lever arms, shape (m, 3), in the dead-reckoned frame."""
        if self.attitude is None or not lever.any():
            return lever
        quaternion = attitude_at(Truth(attitude=self.attitude), time)
        known = np.isfinite(quaternion[:, 0])
        # Through a gap the last attitude holds.
        last = np.maximum.accumulate(np.where(known, np.arange(len(time)), known.argmax()))
        matrices = rotation.matrix(np.nan_to_num(quaternion[last]))
        return np.einsum('mab,mb->ma', matrices, lever)


def moments(visit: Visit) -> Array:
    """Return the times at which the tag is held to a point: one alone if it only passed."""
    if visit.end - visit.start < MIN_STOP / 2:
        return np.array([(visit.start + visit.end) / 2])
    return np.arange(
        visit.start, visit.end, max(SPACING, (visit.end - visit.start) / _MOST_MOMENTS)
    )


def gather_aids(body: Body, settings: Settings, notes: list[str]) -> Aids:
    """Return the aids, and note the sensors that are not used."""
    recording = body.recording
    aids = _of_the_reference(body)
    used: dict[str, Array | None] = {}
    twists = {
        'vio': _vio_twist(recording, settings),
        'odometry': recording.readings.get('odometry'),
    }
    for name, twist in twists.items():
        if aids.attitude is None and (odometry := _clean(twist)) is not None:
            aids = _if_it_overlaps(_with_odometry(aids, odometry, body.time), aids)
            used[name] = aids.reckoned
    if aids.attitude is None and {'gyro', 'accelerometer'} <= set(recording.readings):
        aids = _if_it_overlaps(_with_imu(aids, recording, settings, body.time, notes), aids)
    used |= {'gyro': aids.inertial, 'accelerometer': aids.inertial}
    if idle := [sensor for sensor in recording.readings if used.get(sensor) is None]:
        notes.append(
            f'{recording.name}: the {", ".join(idle)} did not help. The survey takes the first '
            'that is recorded beside the ranges of a reference pose, a visual odometry, wheel '
            'odometry, and a whole IMU'
        )
    return aids


def _of_the_reference(body: Body) -> Aids:
    truth = body.recording.truth
    if truth is None or truth.position is None:
        return Aids()
    reference = position_at(truth, body.time)
    if np.isfinite(reference[:, 0]).sum() < _FEWEST_POINTS:
        raise EmpiricalKfError(
            f'{body.recording.name}: its reference track and its ranges share too little time; put '
            'them on one clock, or survey with --no-truth'
        )
    if np.isfinite(attitude_at(truth, body.time)).any():
        return Aids(reference=reference, attitude=truth.attitude, aligned=True)
    return Aids(reference=reference)


def _if_it_overlaps(aided: Aids, otherwise: Aids) -> Aids:
    values = aided.inertial if aided.reckoned is None else aided.reckoned
    covered = values is not None and np.isfinite(np.diff(values, 2, axis=0)).sum() >= _FEWEST_POINTS
    return aided if covered else otherwise


def _clean(series: Series | None) -> Series | None:
    """Return the sane rows in order of time, or None if they are too few to integrate."""
    if series is None:
        return None
    sane = np.isfinite(series.time) & (np.abs(series.values) < _LARGEST_READING).all(axis=1)
    series = series.select(sane)
    series = series.select(np.unique(series.time, return_index=True)[1])
    return series if len(series.time) > 2 else None


def _integral(values: Array, time: Array) -> Array:
    return cumulative_trapezoid(values, time, axis=0, initial=0)


def _sampled(values: Array, stamps: Array, time: Array) -> Array:
    """Interpolate, with NaN outside the stamps and in their gaps."""
    after = np.clip(np.searchsorted(stamps, time), 1, len(stamps) - 1)
    covered = (stamps[after] - stamps[after - 1] <= ODOMETRY.max_interval) & (time >= stamps[0])
    return np.where(covered & (time <= stamps[-1]), np.interp(time, stamps, values), np.nan)


def _vio_twist(recording: Recording, settings: Settings) -> Series | None:
    """Return vx, vy and wz between the poses of a visual odometry, with its jumps taken out."""
    readings = recording.readings.get('vio')
    if readings is None or find('vio') is not VIO:
        return None
    player = Player(replace(recording, ranges=None, readings={'vio': readings}), settings)
    events = player.events[player.events[:, 1] == Kind.VIO]
    events = events[np.unique(events[:, 0], return_index=True)[1]]
    if len(events) < _FEWEST_POINTS:
        return None
    sensor = player.site.tuning(Model(), player.settings).mounted[Kind.VIO]
    place, attitude = body_pose(sensor, events[:, 3:10])
    yaw, spans = yaw_of(attitude), np.diff(events[:, 0])
    turn = np.diff(np.unwrap(yaw))
    step = np.diff(place[:, :2] @ [1, 1j]) * np.exp(-1j * (yaw[:-1] + turn / 2))
    twist = np.column_stack([step.real, step.imag, turn]) / spans[:, None]
    usual = median_filter(twist, (5, 1))
    jumped = (np.abs(twist - usual) * spans[:, None] > _JUMP).any(axis=1, keepdims=True)
    return Series(events[1:, 0] - spans / 2, np.where(jumped, usual, twist))


def _with_odometry(aids: Aids, odometry: Series, time: Array) -> Aids:
    forward, left, turn = odometry.values.T
    heading = _integral(turn, odometry.time)
    place = _integral((forward + 1j * left) * np.exp(1j * heading), odometry.time)
    quaternions = rotation.exponential(heading[:, None] * [0.0, 0.0, 1.0])
    reckoned = _sampled(place, odometry.time, time)
    return replace(aids, attitude=Series(odometry.time, quaternions), reckoned=reckoned)


def _with_imu(
    aids: Aids, recording: Recording, settings: Settings, time: Array, notes: list[str]
) -> Aids:
    readings = {name: recording.readings[name] for name in ('gyro', 'accelerometer')}
    alone = Recording(name=recording.name, readings=readings, parameters=recording.parameters)
    try:
        found = replay(alone, settings, smooth=True)
    except EmpiricalKfError as error:
        notes.append(f'the IMU is not used: {error}')
        return aids
    force = _clean(readings['accelerometer'])
    if found.quaternion is None or force is None:
        return aids
    attitude = Series(found.time, found.quaternion)
    angles = settings.imu_rotation or recording.parameters.get('imu_rotation')
    quaternions = attitude_at(Truth(attitude=attitude), force.time)
    known = np.isfinite(quaternions[:, 0])
    if known.sum() < 3:
        return aids
    stamps = force.time[known]
    in_body = force.values[known] @ rotation.mounting(angles).T  # type: ignore[arg-type]
    level = np.einsum('mab,mb->ma', rotation.matrix(quaternions[known]), in_body)
    # Less its mean, which is gravity, the double integral stays small enough to interpolate.
    level -= level.mean(axis=0)
    twice = _integral(_integral(level, stamps), stamps)
    inertial = np.column_stack([_sampled(axis, stamps, time) for axis in twice.T])
    return replace(aids, attitude=attitude, inertial=inertial)
