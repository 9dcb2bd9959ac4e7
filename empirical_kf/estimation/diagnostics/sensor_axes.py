"""Find from the motion a gyro in the wrong unit, axes that disagree, and hard iron."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics.attitude_setup import Findings
from empirical_kf.estimation.diagnostics.turning import Reading, Turning
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind
from empirical_kf.sensors.directions import Observations
from empirical_kf.sensors.imu import gyro as gyros
from empirical_kf.sensors.imu.gyro import GyroMemory

#: The stretches that are tried, s. A short one follows a change soon, and a long one a slow turn.
SPANS = (4.0, 10.0)
#: A vector must swing by this much (rad, root mean square) to show anything. Gravity must swing
#: further, since an arm's accelerations also turn it.
_SWING = {Kind.ACCELEROMETER: 0.3, Kind.MAGNETOMETER: 0.12, Kind.SUN: 0.12}
#: The field must swing by this much to tell iron on the body from a magnet that it passes.
_IRON_SWING = 0.2
#: Fewer readings than this fit some offset by chance, so their strength must also be wrong.
_IRON_READINGS = 25
#: A turn leaves a vector's length alone: to within this share, but for a magnet or an arm's push.
_STEADY = 0.08
#: A field is measured in its own length, up to the Earth's (T): hard iron does not swing.
_FIELD = 50e-6
#: A reading explains a stretch if it leaves less than this share of the swing's mean square.
_EXPLAINED = 0.06
#: The set-up is wrong if it leaves this many times the best reading's misfit, and this much (rad).
_WORSE, _NEGLIGIBLE = 8.0, 0.07
#: Readings whose misfits are within this factor cannot be given_position apart.
_TIE = 2.5
#: A gyro's scale is wrong from this factor on, and an offset from this size (T). Less than that
#: is left to the filter's own bias, since a few seconds of motion can feign it.
_WRONG_SCALE, WRONG_OFFSET = 1.4, 10e-6
_DEGREE = math.radians(1)
_AS_GIVEN = np.eye(3)[None]


def check(
    belief: Belief, recent: Array, seen: dict[Kind, Observations], findings: Findings
) -> Array | None:
    """Report what the last events show. Return any further hard iron, in the body frame."""
    gyro = recent[recent[:, 1] == Kind.GYRO]
    tuning, now = belief.tuning, recent[-1, 0]
    gyro_memory = GyroMemory(belief.state)
    rates = (gyro[:, 3:] - tuning.inertial.gyro_offset) @ tuning.gyro_to_body.T
    last = np.linalg.norm(rates[gyro[:, 0] > now - SPANS[0]], axis=1)
    if len(last) > 5 and np.median(last) > gyros.PARAMETERS.max_rate:
        findings.found('gyro turning', _gyro_text(belief, _DEGREE))
        return None
    if (
        gyro_memory.clipped_at
        and np.abs(gyro[:, 3:]).max(initial=0.0) >= 0.99 * gyro_memory.clipped_at
    ):
        return None
    confirmed, iron, up = False, None, None
    for kind, (time, vectors, *_) in seen.items():
        if kind not in _SWING or now - belief.state.status.last_stuck[kind] < SPANS[1]:
            continue
        size = max(float(np.median(np.linalg.norm(vectors, axis=1))), 1e-12)
        size = min(size, _FIELD) if kind == Kind.MAGNETOMETER else size
        up = (time, vectors) if kind == Kind.ACCELEROMETER else up
        for span in SPANS:
            rows = time >= now - span
            turning = Turning.of(gyro[:, 0], rates, time[rows], vectors[rows] / size)
            if turning and (readings := _readings(turning, kind, size, confirmed)) is not None:
                break
        else:
            continue
        assert readings is not None
        subject = f'{kind.name.lower()} turning'
        if not readings:
            confirmed = True
            findings.gone('gyro turning', subject)
        elif _only_scale(readings):
            findings.found('gyro turning', _gyro_text(belief, readings[0].scale))
            return None
        elif len(readings) == 1 and readings[0].offset.any():
            if np.count_nonzero(rows) >= _IRON_READINGS or 'field strength' in belief.mode.faults:
                iron = size * readings[0].offset
                findings.gone('gyro turning', subject)
        else:
            dip = elevation(up, time, vectors @ readings[0].axes.T) if up else None
            causes = _causes(belief, kind, readings, dip)
            text = f"the {kind.name.lower()}'s axes do not turn with the gyro's: {causes}"
            findings.found(subject, text, str(min(len(readings), 2)))
    return iron


def _readings(turning: Turning, kind: Kind, size: float, sound: bool) -> list[Reading] | None:
    """Return the other readings that explain a stretch: none if the set-up does, None if unsure.

    Its vector is in units of ``size``. The gyro is ``sound`` if another sensor has confirmed it.
    """
    (given,) = turning.readings(_AS_GIVEN)
    uneven = turning.unevenness(np.zeros(3))
    steady = uneven < _STEADY
    swung = turning.seen > _SWING[kind] ** 2 and (steady or kind != Kind.ACCELEROMETER)
    if given.misfit < _NEGLIGIBLE**2:
        return [] if swung else None
    (scaled,) = turning.readings(_AS_GIVEN, scaled=True)
    # Degrees are so far out that a small and shaken swing shows them.
    explains = scaled.misfit < min(turning.seen / 2, given.misfit / _WORSE)
    if _near(abs(scaled.scale), _DEGREE) and explains and turning.seen / 2 > 0.03**2:
        return [scaled]
    if not swung:
        return None
    found = turning.readings(rotation.QUARTER_TURNS[1:]) if steady else []
    if steady and not sound:
        if not _near(scaled.scale, 1.0) and abs(scaled.scale) * turning.step < 1:
            found.append(scaled)
        mirrored = turning.readings(rotation.QUARTER_TURNS[1:], scaled=True)
        found += [one for one in mirrored if _near(one.scale, -1.0)]
    if kind == Kind.MAGNETOMETER and turning.seen > _IRON_SWING**2:
        # Two mistakes at once are believed only of a wide swing, and if one will not do.
        wide = turning.seen > (2 * _IRON_SWING) ** 2
        for one in turning.readings(rotation.QUARTER_TURNS[: 24 if wide else 1], shifted=True):
            simpler = min((other.misfit for other in found), default=np.inf)
            if (
                one.misfit < _EXPLAINED / 3 * turning.seen
                and (_is_given(one.axes) or one.misfit < simpler / _WORSE)
                and size * np.linalg.norm(one.offset) > WRONG_OFFSET
                and turning.unevenness(one.offset @ one.axes) < min(_STEADY, uneven / 3)
            ):
                found.append(one)
    best = min((one.misfit for one in found), default=np.inf)
    if best > _EXPLAINED * turning.seen or given.misfit < _WORSE * best:
        return [] if given.misfit < _EXPLAINED * turning.seen else None
    tied = [one for one in found if one.misfit < _TIE * best + 0.01**2]
    # The commonest mistakes first: a board upside down or a reversed axis, and then swapped axes.
    return sorted(tied, key=lambda one: (one.scale != 1, -np.abs(one.axes.diagonal()).sum()))


def _near(scale: float, wanted: float) -> bool:
    return 1 / _WRONG_SCALE < scale / wanted < _WRONG_SCALE


def _is_given(axes: Array) -> bool:
    return bool(np.trace(axes) == 3)


def _only_scale(readings: list[Reading]) -> bool:
    return all(one.scale != 1 for one in readings) and _is_given(readings[0].axes)


def _gyro_text(belief: Belief, scale: float) -> str:
    cause = f'turns {1 / scale:.2g} times as fast as the other sensors do'
    if _near(abs(scale), _DEGREE):
        cause, scale = 'reads degrees a second, not rad/s', math.copysign(_DEGREE, scale)
    elif _near(scale, -1.0):
        cause, scale = 'turns the opposite way to the other sensors', -1.0
    remedy = f'gyro_scale:={scale * belief.tuning.scales[0]:.6g}'
    return f'the gyro {cause}, so the attitude is unknown; set {remedy}'


def elevation(up: tuple[Array, Array], time: Array, vectors: Array) -> float:
    """Return the mean angle of vectors above the level that the specific force gives."""
    forces = np.column_stack([np.interp(time, up[0], axis) for axis in up[1].T])
    lengths = np.linalg.norm(forces, axis=1) * np.linalg.norm(vectors, axis=1)
    return math.asin(np.sum(forces * vectors) / max(lengths.sum() * (1 + 1e-9), 1e-30))


def _causes(belief: Belief, kind: Kind, readings: list[Reading], dip: float | None) -> str:
    """Return each possible cause with its remedy."""
    causes, tuning = [], belief.tuning
    turned = [one for one in readings if one.scale == 1 and not _is_given(one.axes)]
    if turned and kind == Kind.ACCELEROMETER:
        causes.append('the driver must give both in the same axes')
    elif turned:
        field = kind == Kind.MAGNETOMETER
        mounting = tuning.magnetometer_mounting if field else tuning.sun_mounting
        dip = dip if turned[0] is readings[0] else None
        causes.append(turned_or_mirrored(kind, turned[0].axes @ mounting, dip))
    if any(one.offset.any() for one in readings):
        causes.append('it is uncalibrated, which `empirical-kf fit` mends')
    if any(one.scale != 1 for one in readings):
        remedy = f'gyro_scale:={-tuning.scales[0]:.6g}'
        causes.append(f'an axis of the gyro is reversed (if all are, set {remedy})')
    more = '; turn it about another axis to tell which' if len(readings) > 1 else ''
    return '; or '.join(causes) + more


def turned_or_mirrored(kind: Kind, mounting: Array, above: float | None) -> str:
    """Name the mounting that makes a sensor turn with the gyro, and its mirror image.

    Args:
        kind: The magnetometer or the sun sensor.
        mounting: The matrix from its frame to the body's.
        above: The elevation of the field so mounted, rad.
    """
    angles = (np.round(rotation.angles(mounting), 2) + 0.0).tolist()
    turned = f'it is turned, so set {kind.name.lower()}_rotation:={angles}'
    if kind != Kind.MAGNETOMETER:
        return f'{turned}; or an axis is mirrored, which the driver must undo'
    mirrored = 'an axis is mirrored, so set that and also make magnetometer_scale negative'
    if above is None:
        return f'{turned}; or {mirrored}'
    ways = ('upward', 'downward') if above > 0 else ('downward', 'upward')
    return (
        f'{turned} (the field then points {abs(math.degrees(above)):.0f}° {ways[0]}); or '
        f'{mirrored} ({ways[1]}; it points downward north of the magnetic equator)'
    )
