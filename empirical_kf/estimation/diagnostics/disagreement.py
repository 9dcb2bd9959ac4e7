"""Name a sensor that the others have refuted, and a gyro whose scale is off."""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel.protocol import SILENCE
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position.recent_ranges import Lookback
from empirical_kf.models.interface import RECOVERY
from empirical_kf.models.state import FAULTY, SOUND, Hypothesis, Kind
from empirical_kf.sensors.catalogue import by_kind
from empirical_kf.sensors.odometry.measurement import OdometryMemory

#: A sensor is named once it has been held faulty for the first of these times, within about the
#: second, s. A burst of NLOS may turn the bank against a sound one for less.
_LASTING, _MEMORY = 3.0, 30.0
#: The wheels' speed is averaged over this long (s), and counts as zero below this (m/s).
_SPEED_TIME, _STILL = 1.0, 0.02
#: A gyro's scale is named from this error on, which is past any data sheet's, once it is known to
#: so many standard deviations.
_WRONG_SCALE, _SIGMAS = 0.06, 8.0


def subject(sensor: str) -> str:
    """Return the subject of the problem that names this sensor."""
    return f'disagreeing {sensor}'


class Disagreement:
    """Counts for how long each sensor has been left out, or used with another sign."""

    def __init__(self, notices: Notices) -> None:
        notices.resolved(*(subject(sensor.name) for sensor in by_kind().values()))
        self._seconds, self._time = np.zeros((len(Kind), 2)), -math.inf

    def watch(self, belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
        """Keep a problem for each sensor that the best hypothesis has long held to be faulty."""
        if time <= self._time:  # a late measurement makes the filter live through a moment twice
            return
        span, self._time = min(time - self._time, SILENCE), time
        # Wheels that turn the other way pull the scale, until they are left out.
        if 'gyro_scale' in belief.state.layout and OdometryMemory(belief.state).confirmed_turn >= 0:
            _watch_gyro_scale(belief, notices)
        modes = Hypothesis(belief.state).fault_mode
        if not (modes.any() or self._seconds.any()):
            return
        self._seconds *= math.exp(-span / _MEMORY)
        for kind in map(Kind, np.flatnonzero(modes + self._seconds.sum(axis=1)).tolist()):
            mode, about = int(modes[kind]), subject(by_kind()[kind].name)
            silent = time - belief.state.status.last_stamp[kind] > SILENCE
            if mode == SOUND or silent:
                if self._seconds[kind].max() < _LASTING:
                    notices.resolved(about)
                continue
            if _is_contested(belief, kind):
                continue
            at = (kind, int(mode != FAULTY))
            self._seconds[at] = min(self._seconds[at] + span, 1.5 * _LASTING)
            if self._seconds[at] > _LASTING:
                text = _describe(belief, kind, mode, time, lookback)
                notices.say(f'{about} {at[1]}', text)
                notices.problems[about] = text


def _is_contested(belief: Belief, kind: Kind) -> bool:
    """Say whether a hypothesis that trusts a sensor has kept up with the best, which does not."""
    bank = Hypothesis(belief)
    trusting = bank.log_likelihood[bank.fault_mode[:, kind] == SOUND]
    return bool((trusting > bank.log_likelihood[0] - RECOVERY).any())


def _describe(belief: Belief, kind: Kind, mode: int, time: float, lookback: Lookback) -> str:
    name, cause = by_kind()[kind].name, belief.models[kind].fault_modes[mode - 1]
    judges = 'ranges' if Kind.RANGE in belief.mode.running else 'other sensors'
    if mode != FAULTY:
        return f'the {name} disagrees with the {judges}, and is used with the other sign: {cause}'
    if kind == Kind.ODOMETRY:
        cause = _wheels(float(np.hypot(*belief.state['velocity'][:2])), time, lookback) or cause
    return (
        f'at {time:.1f} s the {name} disagreed with the {judges}, and is left out while it does: '
        f'{cause}'
    )


def _wheels(speed: float, time: float, lookback: Lookback) -> str:
    """Return what the wheels' speed beside the body's suggests, if anything."""
    events = lookback(1024)
    own = events[(events[:, 1] == Kind.ODOMETRY) & (events[:, 0] > time - _SPEED_TIME)]
    if not len(own):
        return ''
    read = float(np.hypot(own[:, 3], own[:, 4]).mean())
    compared = f'it read {read:.2f} m/s while the body moved at {speed:.2f}'
    if read < _STILL:
        return f'{compared}, so the robot is carried, or the driver leaves the twist zero'
    if not 0.7 < speed / read < 1.4:
        return f'{compared}, so the wheels slip or, if this lasts, their scale or unit is wrong'
    return 'the wheels slip, or its turn rate has the wrong sign or scale, or anchors are mirrored'


def _watch_gyro_scale(belief: Belief, notices: Notices) -> None:
    (error,), ((variance,),) = (
        belief.state['gyro_scale'],
        belief.state.block_covariance('gyro_scale'),
    )
    if abs(error) < _WRONG_SCALE / 2:
        notices.resolved(subject('gyro'))
    elif abs(error) > _WRONG_SCALE and error**2 > _SIGMAS**2 * variance:
        excess, remedy = 1 / (1 + error) - 1, (1 + error) * belief.tuning.scales[0]
        notices.problem(
            subject('gyro'),
            f'the gyro reads about {abs(excess):.0%} {"high" if excess > 0 else "low"}, which the '
            f'filter is correcting; to start from that, set gyro_scale:={remedy:.3g}',
        )
