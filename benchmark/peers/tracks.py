"""What the UWB peers share: the track they read, the motion model, and the settings they tune."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from empirical_kf.arrays import Array
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Recording, Truth
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.report import score

PROCESS_NOISES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # m^2/s^3
SETTLING = 3.0  # s after the first range, which are not scored


@dataclass(frozen=True)
class Tuning:
    """A peer's settings. Ranges are taken to have the error ``offset + deviation * noise``.

    Attributes:
        process_noise: Random walk of each velocity, m^2/s^3.
        deviation: In metres.
        offset: Of an anchor that is not in ``offsets``, m.
        offsets: By anchor id, m.
        gate: Innovations past this many standard deviations are dropped.
    """

    process_noise: float
    deviation: float
    offset: float
    offsets: Mapping[str, float]
    gate: float = math.inf


class Track:
    """One tag's ranges in order of time, from the first that has ground truth to start at.

    The state is the position and then the velocity, in 2D if ``tag_height`` is given.
    """

    def __init__(self, recording: Recording, tag_height: float | None) -> None:
        if recording.ranges is None or recording.truth is None or len(recording.tags) > 1:
            raise ValueError(
                f'{recording.name}: the peers need ranges from one tag, and ground truth'
            )
        ranges = recording.ranges.select(np.argsort(recording.ranges.time, kind='stable'))
        actual = position_at(recording.truth, ranges.time)
        if tag_height is not None:
            actual[:, 2] = np.where(np.isnan(actual[:, 2]), tag_height, actual[:, 2])
        first = int(np.argmax(np.isfinite(actual).all(axis=1)))
        self.scored_from = ranges.time[0] + SETTLING
        ranges, actual = ranges.select(slice(first, None)), actual[first:]

        self.truth: Truth = recording.truth
        self.readings = recording.readings
        self.tag_height = tag_height
        self.size = 3 if tag_height is None else 2
        self.time, self.distance = ranges.time, ranges.distance
        self.anchor = np.array([anchor for anchor, _ in ranges.links])[ranges.link]
        places = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
        self.place = places[:, : self.size]
        #: The squared height between tag and anchor that a planar state leaves out.
        self.lift = (
            np.zeros(len(places)) if tag_height is None else (places[:, 2] - tag_height) ** 2
        )
        #: The tag's place in the body frame, which only a peer with an attitude can allow for.
        self.lever = np.array(next(iter(recording.tags.values()), (0.0, 0.0, 0.0)))
        antenna = actual.copy()
        if self.lever.any():
            attitude = attitude_at(recording.truth, ranges.time)
            known = np.isfinite(attitude[:, 0])
            antenna[known] += Rotation.from_quat(attitude[known]).apply(self.lever)
        self.error = ranges.distance - np.linalg.norm(antenna - places, axis=1)
        self.start = np.concatenate([actual[0, : self.size], np.zeros(self.size)])
        self.start_covariance = np.diag(np.repeat([0.1**2, 1.0], self.size))

    def corrected(self, tuning: Tuning) -> Array:
        """Return the ranges less their offsets."""
        return self.distance - [tuning.offsets.get(name, tuning.offset) for name in self.anchor]

    def epochs(self) -> Iterator[tuple[float, range]]:
        """Yield, for each distinct time, the time since the last and the rows that share it."""
        times, first = np.unique(self.time, return_index=True)
        steps = np.diff(times, prepend=times[0]).tolist()
        return zip(steps, map(range, first, [*first[1:], len(self.time)]))

    def estimates(self, means: Sequence[Array], covariances: Sequence[Array]) -> Estimates:
        """Return the estimates, given the state and its covariance after each epoch."""
        size = self.size
        position = np.full((len(means), 3), self.tag_height or 0.0)
        position[:, :size] = np.asarray(means)[:, :size]
        covariance = np.zeros((len(means), 3, 3))
        covariance[:, :size, :size] = np.asarray(covariances)[:, :size, :size]
        return Estimates(np.unique(self.time), position, covariance)

    def mean_error(self, estimates: Estimates) -> float:
        """Return the figure that tuning lowers."""
        position = score(estimates, self.truth, start=self.scored_from).position
        return position.mean if position else math.inf


@lru_cache(maxsize=4096)
def motion(step: float, size: int) -> tuple[Array, Array]:
    """Return the constant-velocity transition, and its noise for a unit random walk."""
    noise = [[step**3 / 3, step**2 / 2], [step**2 / 2, step]]
    return np.kron([[1, step], [0, 1]], np.eye(size)), np.kron(noise, np.eye(size))


def gaussian_tunings(tracks: Sequence[Track]) -> list[Tuning]:
    """Return the residuals' mean and standard deviation, with each process noise."""
    errors = np.concatenate([track.error for track in tracks])
    return [Tuning(noise, np.nanstd(errors), np.nanmean(errors), {}) for noise in PROCESS_NOISES]


def robust_tunings(tracks: Sequence[Track]) -> list[Tuning]:
    """Return median and scaled MAD, pooled and by anchor, with a 3-sigma gate and each noise."""
    errors = np.concatenate([track.error for track in tracks])
    anchors = np.concatenate([track.anchor for track in tracks])[np.isfinite(errors)]
    errors = errors[np.isfinite(errors)]
    median = float(np.median(errors))
    medians = {name: float(np.median(errors[anchors == name])) for name in np.unique(anchors)}
    tunings = []
    for offsets in ({}, medians):
        centred = errors - [offsets.get(name, median) for name in anchors]
        deviation = 1.4826 * float(np.median(np.abs(centred)))
        tunings += [Tuning(noise, deviation, median, offsets, 3.0) for noise in PROCESS_NOISES]
    return tunings
