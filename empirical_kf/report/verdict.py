"""Judge a run with no ground truth: how accurate it is, what limits it, and what to do next."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.diagnostics import shared_errors
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.known_points import match_known_points
from empirical_kf.models import Model, builtin
from empirical_kf.models.kalman_step import Detail
from empirical_kf.report.run_summary import Run, Source
from empirical_kf.sensors.uwb.link_errors import LARGE

#: Shares that limit a run: of its time with no radio, and of its ranges that are NLOS.
_SILENT, _OFTEN_NLOS = 0.05, 0.12
#: Errors that are this many times those that the model or the covariance expects refute it.
_REFUTED = 3.0
#: An axis is weak if its error is this many times the other's, or a range's.
_WEAK = 2.5
#: A heading with a larger standard deviation (rad) is not known at all.
_UNKNOWN_HEADING = 0.5
#: The problems that the filter allows for. Under any other, its covariance may not hold.
_ALLOWED_FOR = ('mirror', 'faulty anchor', 'disagreeing', 'id of ', shared_errors.OFFSET)
_NO_RADIO = 'check the link to the tag, its power, and that the anchors reach everywhere'


class Limit(NamedTuple):
    """What holds a run back, and what to do about it. Both are clauses."""

    cause: str
    remedy: str


class Spread(NamedTuple):
    """The filter's own median RMS error, in and across the horizontal plane, and the 95th of both.

    Of an attitude, they are of the tilt and of the heading.
    """

    level: float
    upright: float
    worst: float


def judge(run: Run, estimates: Estimates) -> list[str]:
    """Return three or four sentences on a run."""
    position = _spread(estimates.position_covariance)
    attitude = _spread(estimates.attitude_covariance)
    misses = _misses(run, estimates)
    faults = list(_faults(run))
    if position and len(misses) and np.mean(misses) > _REFUTED * position.level + 0.05:
        remedy = "check the points and the anchors' positions, then run fit with these points"
        faults.append(Limit('the track misses the known points', remedy))
    limit = next(iter([*faults, *_limits(run, position, attitude)]))

    claims = _claims(position, attitude)
    sentences = [f"By the filter's own covariance, this run is typically within {claims}."]
    if faults:
        sentences = [f'Do not rely on this run yet, though the filter claims {claims}.']
    elif position and position.worst > _WEAK * np.hypot(position.level, position.upright):
        sentences[0] += f' At its worst it may be off by {_metres(position.worst)} or more.'
    if len(misses):
        sentences.append(
            f'On the {len(misses)} known point{"s" * (len(misses) > 1)}, it was off by '
            f'{_metres(misses.mean())} horizontally on average.'
        )
    return [*sentences, f'What limits it: {limit.cause}.', f'Next, {limit.remedy}.']


def _claims(position: Spread | None, attitude: Spread | None) -> str:
    claims = []
    if position:
        claims.append(f'{_metres(position.level)} horizontally')
    if position and position.upright:
        claims.append(f'{_metres(position.upright)} vertically')
    if attitude and attitude.level:
        claims.append(f'{_rounded(np.degrees(attitude.level))}° in tilt')
    if attitude and attitude.upright < _UNKNOWN_HEADING:
        claims.append(f'{_rounded(np.degrees(attitude.upright))}° in heading')
    *others, last = claims or ['an unknown amount']
    return f'{", ".join(others)} and {last}' if others else last


def _rounded(number: float) -> str:
    text = np.format_float_positional(number, 2, unique=False, fractional=False, trim='-')
    return text.rstrip('.')  # Old NumPy leaves the point after rounding up.


def _metres(length: float) -> str:
    return f'{_rounded(length)} m'


def _spread(covariance: Array | None) -> Spread | None:
    if covariance is None:
        return None
    variances = np.abs(np.einsum('naa->na', covariance))
    variances = variances[np.isfinite(variances).all(axis=1)]
    if not len(variances):
        return None
    level, upright = np.median([variances[:, :2].sum(axis=1), variances[:, 2]], axis=1) ** 0.5
    return Spread(level, upright, np.quantile(variances.sum(axis=1), 0.95) ** 0.5)


def _misses(run: Run, estimates: Estimates) -> Array:
    """Return the horizontal distance of the track from each known point that it has a place for."""
    misses = []
    for visit in match_known_points([run.recording], run.settings.tag_height)[0]:
        rows = (estimates.time >= visit.start) & (estimates.time <= visit.end)
        if estimates.position is not None and np.isfinite(estimates.position[rows, 0]).any():
            place = np.nanmedian(estimates.position[rows, :2], axis=0)
            misses.append(np.linalg.norm(place - visit.position[:2]))
    return np.array(misses)


def _as_limit(problem: str) -> Limit:
    """Split a notice, whose remedy follows its last semicolon or full stop."""
    at = max(problem.rfind('; '), problem.rfind('. Set '))
    if at < 0:
        return Limit(problem, 'mend that, and replay again')
    return Limit(problem[:at], problem[at + 2].lower() + problem[at + 3 :])


def _faults(run: Run) -> Iterator[Limit]:
    """Yield what makes the covariance worthless, the most telling first."""
    for subject in sorted(run.problems, key=lambda subject: subject != shared_errors.SHIFTED_IDS):
        if not subject.startswith(_ALLOWED_FOR):
            yield _as_limit(run.problems[subject])
    remedy = "check the anchors' ids and positions, the units and tag_height, and then run fit"
    if ranges := _sensor(run, 'range'):
        residuals, noise = ranges.details[:, Detail.RESIDUAL], (run.model.ranges or builtin.RANGES)
        usual = float(np.median(np.abs(residuals - noise.noise.median))) if len(residuals) else 0.0
        if usual > _REFUTED * np.hypot(noise.noise.spread, noise.bias_deviation):
            yield Limit(f'the ranges typically miss the track by {usual:.2f} m', remedy)
        offsets, most = ranges.details[:, Detail.BIAS], LARGE
        if shared_errors.OFFSET in run.problems and len(offsets):  # Then they should be alike.
            offsets = offsets - np.median(offsets)
            most = _REFUTED * np.hypot(builtin.RANGES.offset_deviation, noise.bias_deviation)
        taken_up = np.median(np.abs(offsets)) if len(offsets) else 0.0
        if taken_up > most:
            yield Limit(f'the ranges fit only with offsets of about {taken_up:.1f} m', remedy)
    for name in run.mismatched:
        other = f"check the {name}'s unit, axes and clock, and then run fit"
        yield Limit(
            f'the {name} residuals do not match the model',
            remedy if name in ('range', 'tdoa') else other,
        )


def _limits(run: Run, position: Spread | None, attitude: Spread | None) -> Iterator[Limit]:
    """Yield what holds a sound run back, the gravest first. There is always something."""
    yield from (_as_limit(text) for subject, text in run.problems.items() if subject != 'mirror')
    duration = run.span[1] - run.span[0]
    for sensor in run.sensors:
        dark = sensor.name in ('sun', 'photodiodes')  # as it is in every eclipse
        if sensor.silence > _SILENT * duration and not dark:
            longest = np.diff(sensor.gaps).max()
            yield Limit(
                f'there were no {sensor.name} readings for {sensor.silence / duration:.0%} of the '
                f'time, and for {longest:.1f} s at the longest',
                _NO_RADIO if sensor.name in ('range', 'tdoa') else 'check its driver and its clock',
            )
    if position and run.anchors:
        yield from _radio_limits(run, position)
    if attitude and not position and attitude.upright > _UNKNOWN_HEADING:
        yield Limit('no sensor shows the heading', 'add a magnetometer, if the heading matters')
    if run.model == Model():
        yield Limit(
            "it ran on the built-in model, which does not know this kit's noise or calibration",
            'run fit on this recording, and replay with --model',
        )
    if run.anchors and run.recording.known_points is None:
        yield Limit(
            "the sensors' noise, and any shift of the whole track, which ranges cannot show",
            'stand the tag on a few measured spots, and give them to fit as known_points.csv',
        )
    yield Limit("the sensors' own noise", 'use it as it is, or add a sensor')


def _radio_limits(run: Run, position: Spread) -> Iterator[Limit]:
    ranges, model = _sensor(run, 'range'), run.model.ranges or builtin.RANGES
    silent = [anchor.name for anchor in run.anchors if not len(anchor.time)]
    heard = len(run.anchors) - len(silent)
    # With more anchors than a fix needs, the tag may simply not have come near the others.
    if silent and heard <= (4 if position.upright else 3):
        yield Limit(
            f'anchor {", ".join(silent):.100} was never heard', 'check its power and its id'
        )
    if 'mirror' in run.problems:
        yield Limit(
            'the anchors lie so nearly in one plane, or on one line, that a mirror image of the '
            'track fits as well',
            'set tag_height if it is constant, or move an anchor to where empirical-kf plan says',
        )
    if ranges and ranges.nlos_share > _OFTEN_NLOS:
        worst = max(run.anchors, key=lambda anchor: anchor.nlos_share)
        yield Limit(
            f'{ranges.nlos_share:.0%} of the ranges were NLOS, and {worst.nlos_share:.0%} of those '
            f'to anchor {worst.name}',
            f'clear the line of sight to anchor {worst.name}, or mount it or the tag higher',
        )
    if position.upright > _WEAK * position.level:
        yield Limit(
            "the anchors' heights are too alike to give the tag's well",
            'set tag_height if it is constant, or move an anchor to where empirical-kf plan says',
        )
    if ranges and position.level > _WEAK * np.hypot(model.noise.spread, model.bias_deviation):
        yield Limit(
            'the geometry, since the anchors in reach are few or on one side of the tag',
            'see where to move or add an anchor, with empirical-kf plan',
        )


def _sensor(run: Run, name: str) -> Source | None:
    return next((sensor for sensor in run.sensors if sensor.name == name), None)
