"""A whole recording in arrays. Seconds, metres, radians, tesla."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.sensors.catalogue import find, kind_of
from empirical_kf.sensors.measurements import Difference, Range, Reading

Points = Mapping[str, Sequence[float]]


class Surveyed(tuple[float, ...]):
    """The x, y, z of an anchor, as in `Points`, with the ``deviation`` of each, m."""

    deviation: tuple[float, ...]

    def __new__(cls, point: Iterable[float], deviation: Iterable[float] = (0, 0, 0)) -> Surveyed:
        """Return the point, with its standard deviations attached."""
        self = super().__new__(cls, point)
        self.deviation = tuple(map(float, deviation))
        return self


def _store(owner: object, name: str, shape: tuple[int | None, ...], kinds: str = 'fiu') -> Array:
    """Replace a field by an array of ``shape``, in which None is any length, or raise."""
    try:
        array = np.asarray(getattr(owner, name))
    except ValueError:
        array = np.asarray(None)
    fits = array.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, array.shape))
    if not fits or (array.dtype.kind not in kinds and array.size):
        raise EmpiricalKfError(
            f'{type(owner).__name__}.{name} must hold {"numbers" if "f" in kinds else "integers"} '
            f'in shape {str(shape).replace("None", "n")}; got {array.dtype} in shape {array.shape}'
        )
    array = array.astype(float if 'f' in kinds else np.intp, copy=False)
    object.__setattr__(owner, name, array)
    return array


@dataclass(frozen=True, eq=False)
class Series:
    """Values of shape (n, k) at times of shape (n,), in any order.

    A sensor whose model takes one may have a covariance for each row, of shape (n, m, m), as in
    `Reading`. A row's is zero or NaN where it has none.
    """

    time: Array
    values: Array
    covariance: Array | None = None

    def __post_init__(self) -> None:
        count = len(_store(self, 'values', (len(_store(self, 'time', (None,))), None)))
        if self.covariance is not None:
            size = _store(self, 'covariance', (count, None, None)).shape[1]
            _store(self, 'covariance', (count, size, size))

    def select(self, rows: Array | slice) -> Series:
        """Return the given rows."""
        covariance = None if self.covariance is None else self.covariance[rows]
        return Series(self.time[rows], self.values[rows], covariance)


def flattened(reading: Reading) -> tuple[float, ...]:
    """Return a reading's values and, if its sensor may have one, its whole covariance."""
    if not (size := len(find(reading.sensor).covariance)):
        return tuple(reading.values)
    given = np.zeros((0, 0)) if reading.covariance is None else np.asarray(reading.covariance)
    return *reading.values, *np.pad(given, (0, size - len(given))).ravel().tolist()


def unflattened(sensor: str, time: Array, rows: Array) -> Series:
    """Return the readings whose rows `flattened` gave."""
    size = len(find(sensor).covariance)
    values, covariance = np.split(rows, [rows.shape[1] - size**2], axis=1)
    return Series(time, values, covariance.reshape(-1, size, size) if covariance.any() else None)


@dataclass(frozen=True, eq=False)
class Ranges:
    """Ranges in any order.

    Attributes:
        time: Shape (n,).
        distance: Shape (n,).
        link: Shape (n,): each range's index into ``links``.
        links: The (anchor, tag) id pairs. The tag is empty where the source names none.
    """

    time: Array
    distance: Array
    link: Array
    links: tuple[tuple[str, str], ...]

    def __post_init__(self) -> None:
        _check_links(self, 'distance')

    def select(self, rows: Array | slice) -> Ranges:
        """Return the given rows."""
        return Ranges(self.time[rows], self.distance[rows], self.link[rows], self.links)


@dataclass(frozen=True, eq=False)
class Differences:
    """Time differences of arrival, as in `Difference`, in any order.

    Attributes:
        time: Shape (n,).
        difference: Shape (n,).
        link: Shape (n,): each one's index into ``links``.
        links: The (anchor, reference, tag) ids. The tag is empty where the source names none.
    """

    time: Array
    difference: Array
    link: Array
    links: tuple[tuple[str, str, str], ...]

    def __post_init__(self) -> None:
        _check_links(self, 'difference')

    def select(self, rows: Array | slice) -> Differences:
        """Return the given rows."""
        return Differences(self.time[rows], self.difference[rows], self.link[rows], self.links)


def _check_links(owner: Ranges | Differences, values: str) -> None:
    count = len(_store(owner, 'time', (None,)))
    _store(owner, values, (count,))
    link, known = _store(owner, 'link', (count,), 'iu'), len(owner.links)
    if count and not 0 <= link.min() <= link.max() < known:
        raise EmpiricalKfError(f'{type(owner).__name__}.link must index the {known} links')


@dataclass(frozen=True, eq=False)
class Truth:
    """A reference track, in order of time.

    Attributes:
        position: Rows of x, y, z in the world frame. z is NaN where only x and y are known.
        attitude: Rows of qx, qy, qz, qw, body to world.
        intervals: Shape (k, 2): start and end of the spans to score. None scores everything.
    """

    position: Series | None = None
    attitude: Series | None = None
    intervals: Array | None = None


@dataclass(frozen=True, eq=False)
class KnownPoints:
    """Measured places on which the tag stood. `match_known_points` finds when it did.

    Attributes:
        position: Shape (k, 3), in the world frame. z is NaN where only x and y are known.
        intervals: Shape (k, 2): the start and end of each stay, or one time in it twice. None if
            the points are in the order of the tag's stops.
        name: The file. Recordings whose points have the same name share them.
    """

    position: Array
    intervals: Array | None = None
    name: str = ''

    def __post_init__(self) -> None:
        count = len(_store(self, 'position', (None, 3)))
        if self.intervals is not None:
            _store(self, 'intervals', (count, 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """Everything in a track folder or a bag.

    Attributes:
        name: Where it came from, for messages.
        anchors: Position of each anchor in the world frame.
        tags: Position of each tag in the body frame.
        ranges: The UWB ranges.
        differences: The UWB time differences.
        readings: The other sensors, by their declared names.
        truth: The reference track, which only learning and scoring may read.
        known_points: Measured places on which the tag stood, for learning and the survey.
        parameters: Settings that the recording itself gives, such as a mounting from a static
            transform. They fill those that the user left unset.
        notes: What the user should know about how it was read.
    """

    name: str = 'recording'
    anchors: Points = field(default_factory=dict)
    tags: Points = field(default_factory=dict)
    ranges: Ranges | None = None
    differences: Differences | None = None
    readings: Mapping[str, Series] = field(default_factory=dict)
    truth: Truth | None = None
    known_points: KnownPoints | None = None
    parameters: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for sensor, series in self.readings.items():
            try:
                declared = find(sensor)
            except EmpiricalKfError as error:
                raise EmpiricalKfError(f'{self.name}: {error}') from None
            if len(declared.quantities) not in (0, series.values.shape[1]):
                raise EmpiricalKfError(f'{self.name}: {sensor} must hold {declared.meaning}')

    def between(self, start: float, end: float) -> Recording:
        """Return the recording with only the measurements from ``start`` up to ``end``."""
        ranges, differences = (
            part and part.select((part.time >= start) & (part.time < end))
            for part in (self.ranges, self.differences)
        )
        radios: dict[str, Any] = {'ranges': ranges, 'differences': differences}
        readings = {
            sensor: series.select((series.time >= start) & (series.time < end))
            for sensor, series in self.readings.items()
        }
        return replace(self, **radios, readings=readings)

    def measurements(self) -> Iterator[Range | Difference | Reading]:
        """Yield every measurement in order of time, as a live system would last_round them."""
        sensors = sorted(self.readings, key=lambda name: kind_of(find(name)))
        times = [self.readings[sensor].time for sensor in sensors]
        times += [part.time if part else np.empty(0) for part in (self.ranges, self.differences)]
        source = np.repeat(np.arange(len(times)), [len(time) for time in times])
        row = np.concatenate([np.arange(len(time)) for time in times])
        for index in np.argsort(np.concatenate(times), kind='stable'):
            which, at = source[index], row[index]
            time = float(times[which][at])
            if which < len(sensors):
                series = self.readings[sensors[which]]
                covariance = None if series.covariance is None else series.covariance[at].tolist()
                yield Reading(time, sensors[which], tuple(series.values[at].tolist()), covariance)
            elif which > len(sensors) and (pairs := self.differences):
                anchor, reference, tag = pairs.links[pairs.link[at]]
                yield Difference(time, anchor, reference, float(pairs.difference[at]), tag)
            elif self.ranges is not None:
                anchor, tag = self.ranges.links[self.ranges.link[at]]
                yield Range(time, anchor, float(self.ranges.distance[at]), tag)
