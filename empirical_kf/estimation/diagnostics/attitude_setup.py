"""Name the mistakes in a set-up of the attitude's sensors."""

from __future__ import annotations

import math

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY
from empirical_kf.sensors.imu import gyro
from empirical_kf.sensors.imu.gyro import GyroMemory

#: The least and the greatest strength (T) of the Earth's field, from low orbit to the poles, with a
#: margin for a building's steel.
EARTH = (15e-6, 75e-6)
#: Units of acceleration: their size in m/s^2, and how a table's heading names them.
_UNITS = {'g': GRAVITY, 'mg': GRAVITY / 1000}
#: Sizes that differ by less than this share are the same but for a sensor's errors.
_ALIKE = 0.15
#: Dips that differ by less than this (rad) are the same but for a building's steel.
_SAME_DIP = 0.2
#: The subjects of the faults that spoil only the heading, and of all.
OF_HEADING = ('field strength', 'other dip', 'magnetometer turning', 'sun turning')
SUBJECTS = (*OF_HEADING, 'gravity', 'dip', 'gyro turning', 'accelerometer turning')


class Findings:
    """The faults that hold, as checks find and clear them. Policy decides what they mean."""

    def __init__(self, notices: Notices, faults: frozenset[str]) -> None:
        self.faults, self.touched, self._notices = faults, False, notices

    def found(self, subject: str, text: str, cause: str = '') -> None:
        """Report a fault until it is `gone`. It is said again if it comes to have another cause."""
        self._notices.say(f'{subject}: {cause}', text)
        self._notices.problems[subject] = text
        self.faults, self.touched = self.faults | {subject}, True

    def gone(self, *subjects: str) -> None:
        """Note that faults no longer hold."""
        self._notices.resolved(*subjects)
        self.faults, self.touched = self.faults - set(subjects), True


def note_readings(belief: Belief, notices: Notices, kind: Kind, time: float) -> None:
    """Say if the gyro has clipped, or if this sensor repeats itself."""
    name = kind.name.lower()
    if clipped_at := GyroMemory(belief.state).clipped_at:
        notices.say(
            'gyro clipped',
            f'the gyro clipped at {math.degrees(clipped_at):.0f}°/s, which leaves the '
            'attitude uncertain for some seconds; set a wider range in its driver',
        )
    if time - belief.state.status.last_stuck[kind] < gyro.PARAMETERS.max_interval / 2:
        notices.problem(
            f'stuck {name}',
            f'the {name} readings repeat one value while the body turns, so the repeats are '
            'skipped as stuck; a driver with nothing new should publish nothing',
        )
    else:
        notices.resolved(f'stuck {name}')


def no_gravity(findings: Findings, scale: float, size: float, steady: bool) -> None:
    """Report an accelerometer whose mean has this size, which is not gravity's, at this scale."""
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
    findings.found('gravity', text, unit or '')


def check_strength(findings: Findings, strength: float, given: float | None) -> None:
    """Report a field that is to give the heading, and is not the given one or else the Earth's."""
    low, high = EARTH if given is None else (given / 1.5, given * 1.5)
    if low <= strength <= high:
        findings.gone('field strength')
        return
    expected = "the Earth's is 22 to 67" if given is None else f'its reference is {1e6 * given:.1f}'
    text = (
        f'the magnetic field reads {1e6 * strength:.1f} µT where {expected} µT, so the heading is '
        'unknown: the magnetometer is uncalibrated, or iron is near, or magnetometer_scale is '
        'wrong; to calibrate it, record it turning every way and run `empirical-kf fit`'
    )
    findings.found('field strength', text)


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


def dip_hint(elevation: float, scale: float) -> str:
    """Return a sentence on which way the field points: all that shows a reversed sign.

    ``scale`` is the accelerometer's.
    """
    if elevation <= 0:
        return f'. It dips {-math.degrees(elevation):.0f}°, as north of the magnetic equator'
    return (
        f'. It points {math.degrees(elevation):.0f}° upward, as south of the magnetic equator; '
        f'anywhere else, {_reversed_signs(scale)}'
    )


def _reversed_signs(scale: float) -> str:
    return (
        f"the accelerometer's sign is reversed (set accelerometer_scale:={-scale:.6g}), or the "
        "magnetometer's (change the sign of magnetometer_scale, which is 1 if unset)"
    )


def check_dip(findings: Findings, seen: float, given: float, slack: float, scale: float) -> None:
    """Report a field whose elevation is not the given one's, beyond the level's error. In rad."""
    if abs(seen - given) < _SAME_DIP:
        findings.gone('dip', 'other dip')
    elif abs(seen + given) < _SAME_DIP and abs(seen - given) > 3 * _SAME_DIP:
        text = (
            f'the field points {abs(math.degrees(seen)):.0f}° {"up" if seen > 0 else "down"}ward '
            'and its reference the other way, so the attitude is unknown: '
            f"{_reversed_signs(scale)}, or the reference's z does not point up"
        )
        findings.found('dip', text)
    elif abs(seen - given) > _SAME_DIP + slack:
        text = (
            f'the field dips {-math.degrees(seen):.0f}°, unlike its reference '
            f'({-math.degrees(given):.0f}°), so the heading is unknown until that passes or lasts: '
            'iron is near or, if this is another place, set field_reference or fit again'
        )
        findings.found('other dip', text)
