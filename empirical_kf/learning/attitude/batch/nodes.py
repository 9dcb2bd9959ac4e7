"""The times at which the attitude is solved for, with the readings at each and a first guess."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude.track import Track
from empirical_kf.models import Model, rotation
from empirical_kf.models.state import Kind

#: So many nodes bound the time that a fit takes, however long the recordings are.
_MAX_NODES = 3000
#: Readings are thinned to no more than this time (s) or this turn (rad) apart. Of a recording that
#: is still too long, the middle is used.
_MAX_SPACING, _MAX_TURN = 4.0, 0.4
#: Many readings are thinned by this at least, so that nodes share little of a gyro's noise.
_STRIDE = 3
#: Nodes that are more than so many of the usual spacings apart are not linked.
_GAP = 4.5
#: Where the filter's standard deviation is more (rad), its attitude is no first guess.
_VAGUE = 0.6
#: Events replayed for the first guess, and the most readings of a gyro between two nodes.
_EVENTS, _MAX_STEPS = 200_000, 16


class Nodes:
    """Those of several recordings, end to end.

    Attributes:
        time: Shape (n,): on each one's own track's clock, s.
        span: Shape (n,): since the node before, s. Infinite where the two are not linked.
        linked: The nodes whose span is finite.
        attitude: Shape (n, 4): the ground truth or, where there is none, the filter's.
        rate: Shape (n, 3): the filter's, rad/s.
    """

    def __init__(self, tracks: Sequence[Track], model: Model) -> None:
        parts = [_first_guess(track, model, 1 / len(tracks)) for track in tracks]
        self._parts = [(track, part.time) for track, part in zip(tracks, parts) if len(part.time)]
        self.time = np.concatenate([part.time for part in parts])
        self.attitude, self.rate = np.hsplit(np.concatenate([part.values for part in parts]), [4])
        spans = [np.diff(part.time, prepend=-np.inf) for part in parts]
        self.span = np.concatenate(
            [np.where(span > _GAP * np.median(span), np.inf, span) for span in spans if len(span)]
            or [np.empty(0)]
        )
        self.linked = np.flatnonzero(np.isfinite(self.span))

    def gather(self, values: Callable[[Track, Array], Array]) -> Array:
        """Join what a function gives for each track and its nodes' times."""
        return np.concatenate([values(track, times) for track, times in self._parts])

    def nearest(self, read: Callable[[Track], Series]) -> tuple[Array, Array, Array]:
        """Return the nodes that have a reading nearer than any other node, its lead (s), and it."""

        def pick(track: Track, times: Array) -> Array:
            series = read(track)
            found = np.full((len(times), 1 + series.values.shape[1]), np.nan)
            if len(series.time):
                rows = _nearest(series.time, times)
                lead = series.time[rows] - times
                own = _nearest(times, series.time[rows]) == np.arange(len(times))
                own &= np.abs(lead) <= np.median(self.span[self.linked]) / 2
                found[own] = np.column_stack([lead, series.values[rows]])[own]
            return found

        found = self.gather(pick)
        nodes = np.flatnonzero(np.isfinite(found).all(axis=1))
        return nodes, found[nodes, 0], found[nodes, 1:]

    def held(self, read: Callable[[Track], Series]) -> Array:
        """Return an input's last reading at each node, or zeros before the first."""

        def hold(track: Track, times: Array) -> Array:
            series = read(track)
            values = np.vstack([np.zeros(series.values.shape[1]), series.values])
            return values[np.searchsorted(series.time, times, side='right')]

        return self.gather(hold)

    def gyro(self, delay: float) -> Array:
        """Return shape (n, k, 3): the gyro at even steps from the node before to each node."""
        track = self._parts[0][0]
        steps = np.median(self.span[self.linked]) / np.median(
            np.diff(track.readings(Kind.GYRO).time)
        )
        shares = np.linspace(0, 1, int(np.clip(round(steps), 1, _MAX_STEPS)) + 1)

        def sample(track: Track, times: Array) -> Array:
            gyro = track.readings(Kind.GYRO)
            at = times[:, None] - np.diff(times, prepend=times[0])[:, None] * (1 - shares) + delay
            return np.dstack([np.interp(at, gyro.time, axis) for axis in gyro.values.T])

        return self.gather(sample)


def _first_guess(track: Track, model: Model, share: float) -> Series:
    """Return the attitude and the rate at the times of some of the main sensor's readings."""
    estimates = track.excerpt(round(share * _EVENTS)).run(model)
    if estimates.quaternion is None or estimates.attitude_covariance is None:
        return Series(np.empty(0), np.empty((0, 7)))
    assert estimates.angular_rate is not None
    main = Kind.MAGNETOMETER if track.has(Kind.MAGNETOMETER) else Kind.STAR_TRACKER
    time, attitude = estimates.time - track.origin, estimates.quaternion
    true = track.attitude(time)
    known = np.isfinite(true[:, 0])
    usable = known | (np.trace(estimates.attitude_covariance, axis1=1, axis2=2) < _VAGUE**2)
    usable &= np.isin(time, track.readings(main).time)
    if track.has(Kind.GYRO):
        gyro = track.readings(Kind.GYRO).time
        usable &= np.abs(gyro[_nearest(gyro, time)] - time) <= 2 * np.median(np.diff(gyro))
    rows, most = np.flatnonzero(usable), round(share * _MAX_NODES)
    if len(rows) > most / 2:
        speed = np.quantile(np.linalg.norm(estimates.angular_rate[rows], axis=1), 0.9)
        longest = min(_MAX_SPACING, _MAX_TURN / (speed + 1e-9)) / np.median(np.diff(time[rows]))
        rows = rows[:: max(min(max(-(-len(rows) // most), _STRIDE), int(longest)), 1)]
        rows = rows[max(len(rows) - most, 0) // 2 :][:most]
    attitude = np.where(known[:, None], true, attitude)
    return Series(time, np.hstack([attitude, estimates.angular_rate])).select(rows)


def _nearest(times: Array, wanted: Array) -> Array:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)


def turned(attitude: Array, turn: Array) -> Array:
    """Return quaternions turned on by rotation vectors in the body frame."""
    return rotation.multiply(attitude, rotation.exponential(turn))


def between(start: Array, end: Array) -> Array:
    """Return the rotation vectors, in the body frame, from some quaternions to others."""
    return rotation.logarithm(rotation.multiply(rotation.inverse(start), end))
