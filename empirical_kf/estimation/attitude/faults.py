"""Name the mistakes in a set-up, and let the covariance admit what they leave unknown."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY
from empirical_kf.sensors.imu import inertial

#: Variance (rad^2) of an angle that is wholly unknown.
UNKNOWN = np.pi**2 / 3
#: The least and the greatest strength (T) of the Earth's field, from low orbit to the poles, with a
#: margin for a building's steel.
EARTH = (15e-6, 75e-6)
#: Variance (rad^2) of the tilt that a false field leaves beside gravity.
_FALSE_FIELD_TILT = 0.1**2
#: Units of acceleration: their size in m/s^2, and how a table's heading names them.
_UNITS = {'g': GRAVITY, 'mg': GRAVITY / 1000}
#: Sizes that differ by less than this share are the same but for a sensor's errors.
_ALIKE = 0.15
#: Dips that differ by less than this (rad) are the same but for a building's steel.
_SAME_DIP = 0.2
#: The subjects of the faults that spoil only the heading, and of all.
_OF_HEADING = ('field strength', 'other dip', 'magnetometer turning', 'sun turning')
SUBJECTS = (*_OF_HEADING, 'gravity', 'dip', 'gyro turning', 'accelerometer turning')


def found(belief: Belief, notices: Notices, subject: str, text: str, cause: str = '') -> None:
    """Report a fault until it is `gone`. It is said again if it comes to have another cause."""
    notices.say(f'{subject}: {cause}', text)
    notices.problems[subject] = text
    _admit(belief, belief.mode.faults | {subject})


def gone(belief: Belief, notices: Notices, *subjects: str) -> None:
    """Note that faults no longer hold."""
    notices.resolved(*subjects)
    _admit(belief, belief.mode.faults - set(subjects))


def _admit(belief: Belief, faults: frozenset[str]) -> None:
    belief.mode = replace(belief.mode, faults=faults)
    if belief.mode.absolute:
        faults -= {'gravity'}  # a satellite feels none, and needs none
    tilt = UNKNOWN
    if Kind.ACCELEROMETER in belief.mode.running and faults.issubset(_OF_HEADING):
        tilt = _FALSE_FIELD_TILT
    belief.state.held['habits']['doubt'] = [tilt, tilt, UNKNOWN] if faults else 0.0


def note_readings(belief: Belief, notices: Notices, kind: Kind, time: float) -> None:
    """Say if the gyro has clipped, or if this sensor repeats itself."""
    habits, name = belief.state.held['habits'], kind.name.lower()
    if habits['clipped']:
        notices.say(
            'gyro clipped',
            f'the gyro clipped at {math.degrees(habits["clipped"]):.0f}°/s, which leaves the '
            'attitude uncertain for some seconds; set a wider range in its driver',
        )
    if time - habits['stuck_time'][kind] < inertial.MAX_INTERVAL / 2:
        notices.problem(
            f'stuck {name}',
            f'the {name} readings repeat one value while the body turns, so the repeats are '
            'skipped as stuck; a driver with nothing new should publish nothing',
        )
    else:
        notices.resolved(f'stuck {name}')


def no_gravity(belief: Belief, notices: Notices, size: float, steady: bool) -> None:
    """Report an accelerometer whose mean has this size, which is not gravity's."""
    scale = belief.tuning.scales[1]
    read = size / abs(scale) / GRAVITY
    unit = next((name for name, one in _UNITS.items() if abs(read * one - 1) < _ALIKE), None)
    text = f'the accelerometer reads {size:.3g} and is not used, so the tilt is unknown'
    removed = 'give the raw readings, which hold 9.8 m/s² upward at rest'
    if unit is not None:
        remedy = f'accelerometer_scale:={math.copysign(_UNITS[unit], scale):.6g}'
        text += f': it looks like {unit}, not m/s²; set {remedy}, or head the columns `ax [{unit}]`'
        text += '' if steady or unit != 'g' else f'; or, if gravity was taken out, {removed}'
    elif size < GRAVITY and not (steady and size > 0.05 * GRAVITY):
        unit = 'none'
        text += f': it holds no gravity; unless the body is in free fall or in orbit, {removed}'
    else:
        text += f': it must be in m/s²; set accelerometer_scale:={scale * GRAVITY / size:.3g}'
    found(belief, notices, 'gravity', text, unit or '')


def check_strength(belief: Belief, notices: Notices, strength: float, given: float | None) -> None:
    """Report a field that is to give the heading, and is not the given one or else the Earth's."""
    low, high = EARTH if given is None else (given / 1.5, given * 1.5)
    if low <= strength <= high:
        gone(belief, notices, 'field strength')
        return
    expected = "the Earth's is 22 to 67" if given is None else f'its reference is {1e6 * given:.1f}'
    text = (
        f'the magnetic field reads {1e6 * strength:.1f} µT where {expected} µT, so the heading is '
        'unknown: the magnetometer is uncalibrated, or iron is near, or magnetometer_scale is '
        'wrong; to calibrate it, record it turning every way and run `empirical-kf fit`'
    )
    found(belief, notices, 'field strength', text)


def note_iron(notices: Notices, offset: float, wrong: bool) -> None:
    """Report the hard iron (T) that the motion has shown, while there is any."""
    if wrong:
        notices.problem(
            'hard iron',
            f"the field's strength changes with the attitude, so the magnetometer is uncalibrated "
            f'or a magnet moves with it: an offset of about {1e6 * offset:.0f} µT is taken off; to '
            'calibrate it, record it turning every way and run `empirical-kf fit`',
        )
    else:
        notices.resolved('hard iron')


def dip_hint(elevation: float) -> str:
    """Return a sentence on which way the field points: all that shows a reversed sign."""
    if elevation <= 0:
        return f'. It dips {-math.degrees(elevation):.0f}°, as north of the magnetic equator'
    return (
        f'. It points {math.degrees(elevation):.0f}° upward, as south of the magnetic equator; '
        "anywhere else, the accelerometer's sign is reversed (set accelerometer_scale:=-1) or the "
        "magnetometer's is (make magnetometer_scale negative)"
    )


def check_dip(belief: Belief, notices: Notices, seen: float, given: float, slack: float) -> None:
    """Report a field whose elevation is not the given one's, beyond the level's error. In rad."""
    if abs(seen - given) < _SAME_DIP:
        gone(belief, notices, 'dip', 'other dip')
    elif abs(seen + given) < _SAME_DIP and abs(seen - given) > 3 * _SAME_DIP:
        text = (
            f'the field points {abs(math.degrees(seen)):.0f}° {"up" if seen > 0 else "down"}ward '
            "and its reference the other way, so the attitude is unknown: the accelerometer's "
            "sign is reversed (set accelerometer_scale:=-1), or the magnetometer's (make "
            "magnetometer_scale negative), or the reference's z does not point up"
        )
        found(belief, notices, 'dip', text)
    elif abs(seen - given) > _SAME_DIP + slack:
        text = (
            f'the field dips {-math.degrees(seen):.0f}°, unlike its reference '
            f'({-math.degrees(given):.0f}°), so the heading is unknown until that passes or lasts: '
            'iron is near or, if this is another place, set field_reference or fit again'
        )
        found(belief, notices, 'other dip', text)
