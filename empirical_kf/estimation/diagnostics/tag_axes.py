"""Notice tags that are given in other axes than the odometry's.

The filter has one heading for both. Here each stretch of driving is fitted with a heading for the
odometry, and others for the tags' x and y. Points in the plane are complex numbers, so a heading is
a factor, and the tags' two factors over the odometry's are both one if the axes agree.
"""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position.recent_ranges import Lookback
from empirical_kf.models.state import Kind

SUBJECT = 'tag axes'
#: The length of a stretch (s), the most events in it, and the pause once the axes agree (s).
_STRETCH, _EVENTS, _PAUSE = 3.0, 2048, 60.0
#: The least drive (m) that shows a direction, and the error (m) that a link keeps over a stretch.
_LEAST_DRIVE, _LINK_ERROR = 0.25, 0.12
#: The share of the earlier evidence that each stretch keeps.
_KEPT = 0.9
#: The chi-square by which other axes must fit better, and the least turn worth naming (degrees).
_SURE, _LEAST_TURN = 30.0, 20.0
_TURNS = np.arange(-175, 185, 5)
#: For each turn: the parts of the two factors, and minus one. Then the same with y mirrored.
_TRIALS = np.array(
    [
        [cosine, sine, side * cosine, side * sine, -1.0]
        for side in (1, -1)
        for cosine, sine in zip(np.cos(np.radians(_TURNS)), np.sin(np.radians(_TURNS)))
    ]
)


class TagAxes:
    """Gathers the evidence of each stretch."""

    def __init__(self) -> None:
        self._due, self._evidence = -np.inf, np.zeros((5, 5))

    def watch(self, belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
        """Keep a problem while the robot plainly does not move along the tags' axes."""
        if not (
            time >= max(self._due, belief.mode.placed + _STRETCH)
            and 'odometry_errors' in belief.state.layout
            and belief.tuning.links.lever[:, :2].any()
        ):
            return
        events, self._due = lookback(_EVENTS), time + _STRETCH
        if (found := _evidence(belief, events[events[:, 0] > time - _STRETCH])) is None:
            return
        self._evidence = _KEPT * self._evidence + found
        plain, mirrored = np.einsum('ki,ij,kj->k', _TRIALS, self._evidence, _TRIALS).reshape(2, -1)
        is_mirrored = mirrored.min() < plain.min() - _SURE / 3
        costs, slight = mirrored if is_mirrored else plain, np.abs(_TURNS) < _LEAST_TURN
        gain = plain[slight].min() - costs.min()
        if plain[~slight].min() - plain.min() > _SURE and not is_mirrored:
            self._due = time + _PAUSE
        if gain > _SURE:
            notices.problem(SUBJECT, _describe(int(_TURNS[costs.argmin()]), is_mirrored))
        elif gain <= 0:
            notices.resolved(SUBJECT)


def _describe(turn: int, mirrored: bool) -> str:
    steps = ['change the sign of their y'] * int(mirrored)
    if abs(turn) >= _LEAST_TURN:
        steps.append(f'turn them by about {turn} degrees about z')
    what = 'axes: their y is mirrored' if mirrored else 'x axis: they are turned'
    return (
        f"the robot does not move along the tags' {what} from the odometry's axes. Give the tags "
        f'(tags.csv) with x forward and y to the left: {", then ".join(steps)}'
    )


def _evidence(belief: Belief, events: Array) -> Array | None:
    """Return the chi-square of a stretch as a quadratic form in a row of `_TRIALS`."""
    wheels, ranges = (events[events[:, 1] == kind] for kind in (Kind.ODOMETRY, Kind.RANGE))
    if len(wheels) < 3:
        return None
    ranges = ranges[(ranges[:, 0] >= wheels[0, 0]) & (ranges[:, 0] <= wheels[-1, 0])]
    yaw = _integral(wheels[:, 0], wheels[:, 5])
    path = _integral(wheels[:, 0], np.exp(1j * yaw) * (wheels[:, 3] + 1j * wheels[:, 4]))
    if len(ranges) < 20 or np.abs(path).max() < _LEAST_DRIVE:
        return None
    links, link = belief.tuning.links, ranges[:, 2].astype(int)
    lever, turn = links.lever[link], np.exp(1j * np.interp(ranges[:, 0], wheels[:, 0], yaw))
    driven = np.interp(ranges[:, 0], wheels[:, 0], path)
    terms = np.column_stack(
        [np.ones(len(link)), driven, turn * lever[:, 0], 1j * turn * lever[:, 1]]
    )
    start, measured = belief.state['position'] - links.anchor[link], ranges[:, 3]
    weights = 1 / np.bincount(link)[link] / _LINK_ERROR**2
    # The last place, the three factors, and an offset that all ranges share: each about 1 at most.
    unknown = np.zeros(9)
    for width in (10.0, 1.0, 0.5, 0.2, 0.2, 0.2):  # m: errors past this count for ever less
        away = start[:, 0] + 1j * start[:, 1] + terms @ unknown[:8].view(complex)
        length = np.hypot(np.abs(away), start[:, 2] + lever[:, 2]) + 1e-9
        slopes = ((away / length)[:, None] * terms.conj()).view(float)
        slopes = np.column_stack([slopes, np.ones(len(link))])
        errors = measured - links.offset[link] - length - unknown[8]
        weighted = slopes.T * (weights / (1 + (errors / width) ** 2))
        rows = np.column_stack([slopes, errors + slopes @ unknown])
        normal = weighted @ rows
        unknown = np.linalg.solve(normal[:, :9] + 0.1 * np.eye(9), normal[:, 9])
    heading = complex(*unknown[2:4])
    if not 0.7 < abs(heading) < 1.4 or np.median(np.abs(errors)) > 2 * _LINK_ERROR:
        return None  # the wheels slipped, or the ranges are wrong in some other way

    # Given the tags' factors, the rest is free. Their errors grow with the heading's.
    free, wanted = [0, 1, 2, 3, 8], [4, 5, 6, 7, 9]
    normal = np.vstack([normal, np.append(normal[:, 9], 0.0)])
    inverse = np.linalg.inv(normal[np.ix_(free, free)] + 0.1 * np.eye(5))
    cross = normal[np.ix_(free, wanted)]
    form = normal[np.ix_(wanted, wanted)] - cross.T @ inverse @ cross
    cosine, sine = unknown[2:4] / abs(heading)
    frame = np.eye(5)
    frame[:2, :2] = frame[2:4, 2:4] = [[cosine, -sine], [sine, cosine]]
    doubt = np.trace(inverse[2:4, 2:4]) * np.trace(form[:4, :4]) / 4
    return frame.T @ form @ frame / (1 + min(doubt, 10.0))


def _integral(time: Array, rate: Array) -> Array:
    """Return the integral by the trapezoid rule, which is zero at the last time."""
    total = np.append(0.0, np.cumsum(np.diff(time) * (rate[1:] + rate[:-1]) / 2))
    return total - total[-1]
