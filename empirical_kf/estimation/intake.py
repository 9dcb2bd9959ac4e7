"""Turn measurements into events, one at a time or in arrays, and count those that are unusable."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.measurements import SENSORS, Range, Reading
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.recording import Ranges, Recording, Series
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.site import Site
from empirical_kf.models.state import Kind

#: Time, kind, source and three values. Events are applied in the order in which they sort.
Event = tuple[float, int, int, float, float, float]

MAX_TIME = 1e11
_RANGE = int(Kind.RANGE)
#: The smallest and largest plausible size of each sensor's reading, in SI units.
_SIZES = {
    'range': (0.0, 1e6),
    'field_reference': (1e-9, 0.01),
    'sun_reference': (0.0, 1e12),
    'gyro': (0.0, 100.0),
    'odometry': (0.0, 200.0),
    'accelerometer': (0.0, 2000.0),
    'magnetometer': (1e-9, 0.01),
    'sun': (1e-9, 1e12),
    'photodiodes': (0.0, 2.0),
}


@dataclass(slots=True)
class Counts:
    """What was heard from one sensor."""

    received: int = 0
    last_time: float = math.nan
    skipped: Counter[str] = field(default_factory=Counter)


class Intake:
    """Checks measurements, and adds the references that an orbit gives."""

    def __init__(self, notices: Notices, settings: Settings, site: Site) -> None:
        self.counts: dict[str, Counts] = {}
        self._notices, self._only_tag, self._tle = notices, None, ''
        self._orbit: Any = None
        self.configure(settings, site)

    def configure(self, settings: Settings, site: Site) -> None:
        """Take new settings and anchors, and keep the counts."""
        if settings.tle != self._tle:
            from empirical_kf.models.orbit import Orbit

            self._orbit, self._tle = Orbit(settings.tle) if settings.tle else None, settings.tle
        self._settings, self._site = settings, site
        self._links: dict[tuple[Any, Any], int | str] = {}
        self._notices.resolved(*(key for key in self._notices.problems if key.startswith('id ')))
        # The rules take a number or an array, so that live data and recordings share them.
        self._rules: dict[str, list[tuple[str, Callable[[Any], Any]]]] = {}
        for sensor, (low, high) in _SIZES.items():
            rules = self._rules[sensor] = [('not finite', _finite)]
            if sensor == 'range':
                rules.append(('zero or negative', lambda size: size > 0))
            if sensor in ('sun', 'photodiodes'):
                rules.append(('dark', _within(max(settings.sun_threshold, 1e-9), math.inf)))
            rules.append(('implausible', _within(low, high)))

    def events(self, measurement: Range | Reading) -> list[Event]:
        """Return the events of one measurement: none if it is unusable."""
        sensor = 'range' if isinstance(measurement, Range) else measurement.sensor
        counts = self.counts.get(sensor) or self._counts(sensor)
        counts.received += 1
        try:
            time = float(measurement.time)
            if not -MAX_TIME < time < MAX_TIME:
                return self._skip(sensor, 'bad time')
            counts.last_time = time
            if isinstance(measurement, Range):
                distance, link = (
                    float(measurement.distance),
                    self.link(measurement.anchor, measurement.tag),
                )
                if not self._passes(sensor, distance):
                    return []
                if isinstance(link, str):
                    return self._skip(sensor, link)
                return [(time, _RANGE, link, distance, 0.0, 0.0)]
            values = [float(value) for value in measurement.values]
        except (TypeError, ValueError, OverflowError):
            return self._skip(sensor, 'malformed')

        if sensor == 'photodiodes' or (self._orbit and sensor in ('magnetometer', 'sun')):
            if sensor == 'photodiodes' or len(values) == 3:
                rows = self._reading_rows(sensor, Series(np.array([time]), np.array([values])))
                return [
                    (t, int(kind), int(source), x, y, z)
                    for t, kind, source, x, y, z in rows.tolist()
                ]
        if len(values) != 3:
            return self._skip(sensor, 'malformed')
        x, y, z = values
        if not self._passes(sensor, math.sqrt(x * x + y * y + z * z)):
            return []
        return [(time, int(Kind[sensor.upper()]), 0, x, y, z)]

    def recording_events(self, recording: Recording) -> Array:
        """Return the usable events of a recording, shape (n, 6), in order, each once."""
        parts = [np.empty((0, 6))]
        for sensor, series in recording.readings.items():
            self._counts(sensor).received += len(series.time)
            parts.append(self._reading_rows(sensor, series))
        if recording.ranges is not None:
            self._counts('range').received += len(recording.ranges.time)
            parts.append(self._range_rows(recording.ranges))
        events = _sort(parts[1] if len(parts) == 2 else np.concatenate(parts))
        repeated = 1 + np.flatnonzero(events[1:, 0] == events[:-1, 0])
        for column in (2, 1, 3, 4, 5):
            repeated = repeated[events[repeated, column] == events[repeated - 1, column]]
        for kind, count in Counter(events[repeated, 1].tolist()).items():
            self.count_skipped(int(kind), 'repeated', count)
        return np.delete(events, repeated, axis=0) if len(repeated) else events

    def count_skipped(self, kind: int, reason: str, count: int = 1) -> None:
        """Count events that were dropped later on. An orbit's references are not measurements."""
        if (counts := self.counts.get(Kind(kind).name.lower())) is not None:
            counts.skipped[reason] += count

    def link(self, anchor: object, tag: object) -> int | str:
        """Return the link of two ids, or the reason why there is none."""
        link = self._links.get((anchor, tag))
        if link is None:
            link = self._find_link(anchor, tag)
            if len(self._links) < 65536:
                self._links[anchor, tag] = link
        return link

    def _find_link(self, anchor_id: object, tag_id: Any) -> int | str:
        site = self._site
        anchor, tag = site.anchors.find(anchor_id), site.tags.find(tag_id)
        if anchor is None:
            known = ', '.join(site.anchors.names[:12]) or 'none'
            self._notices.problem(
                f'id {anchor_id!s:.60}',
                f'ranges from the unknown anchor {str(anchor_id)[:60]!r} are skipped (known: '
                f'{known}); add its position to anchors_file',
            )
            return 'unknown anchor'
        if tag is None and site.tag_count == 1:
            if site.tags.names == ('',) and self._only_tag is None:
                self._only_tag = tag_id
            if tag_id == '' or str(tag_id) == str(self._only_tag):
                tag = 0
        if tag is None:
            self._notices.problem(
                f'id of tag {tag_id!s:.60}',
                f'ranges from the tag {str(tag_id)[:60]!r} are skipped, because its place on the '
                'robot is not known; if it is on this robot, list every tag in tags_file',
            )
            return 'unknown tag'
        return anchor * site.tag_count + tag

    def _counts(self, sensor: str) -> Counts:
        if sensor not in _SIZES:
            raise EmpiricalKfError(f'unknown sensor {sensor!r}; use one of {", ".join(SENSORS)}')
        return self.counts.setdefault(sensor, Counts())

    def _skip(self, sensor: str, reason: str, count: int = 1, size: float = 0.0) -> list[Event]:
        if count:
            self.counts[sensor].skipped[reason] += int(count)
            if reason == 'implausible' and size > 0:
                self._notices.say(f'size of {sensor}', _implausible(sensor, size))
        return []

    def _passes(self, sensor: str, size: float) -> bool:
        for reason, rule in self._rules[sensor]:
            if not rule(size):
                self._skip(sensor, reason, 1, size)
                return False
        return True

    def _passing(self, sensor: str, times: Array, sizes: Array) -> Array:
        usable = np.abs(times) < MAX_TIME
        self._skip(sensor, 'bad time', len(times) - np.count_nonzero(usable))
        for reason, rule in self._rules[sensor]:
            failed = usable & ~rule(sizes)
            if failed.any():
                self._skip(sensor, reason, failed.sum(), np.sort(sizes[failed])[failed.sum() // 2])
                usable &= ~failed
        return usable

    def _range_rows(self, ranges: Ranges) -> Array:
        usable = self._passing('range', ranges.time, ranges.distance)
        counts = np.bincount(ranges.link[usable], minlength=len(ranges.links))
        order = np.flatnonzero(counts)
        if len({tag for _, tag in ranges.links}) > 1:
            # As on the robot, the tag that is heard first is the one followed.
            first = np.full(len(ranges.links), np.inf)
            np.minimum.at(first, ranges.link[usable], ranges.time[usable])
            order = order[np.argsort(first[order], kind='stable')]
        links = np.full(len(ranges.links), -1)
        for index in order:
            link = self.link(*ranges.links[index])
            if isinstance(link, str):
                self._skip('range', link, counts[index])
            else:
                links[index] = link
        usable &= (links >= 0)[ranges.link]
        kept = ranges if usable.all() else ranges.select(usable)
        return _rows(kept.time, Kind.RANGE, links[kept.link], kept.distance[:, None])

    def _reading_rows(self, sensor: str, series: Series) -> Array:
        times, values, source = series.time, series.values, np.zeros(len(series.time))
        if sensor == 'photodiodes':
            count = len(self._settings.photodiode_normals or ()) // 3
            if not 0 < count <= values.shape[1]:
                self._notices.problem(
                    'photodiodes',
                    f'{values.shape[1]} photodiodes are read, but photodiode_normals gives '
                    f'{count} normals; give x, y and z for each',
                )
                self._skip(sensor, 'malformed', len(times))
                return np.empty((0, 6))
            times, source = np.repeat(times, count), np.tile(np.arange(count), len(times))
            values = values[:, :count].reshape(-1, 1) / self._settings.photodiode_full_scale
            sizes = values[:, 0]
        else:
            with np.errstate(over='ignore'):
                sizes = np.sqrt(np.sum(values * values, axis=1))
        usable = self._passing(sensor, times, sizes)
        rows = _rows(times[usable], Kind[sensor.upper()], source[usable], values[usable])
        if self._orbit and sensor in ('magnetometer', 'sun', 'photodiodes') and len(rows):
            return self._with_orbit(sensor, rows)
        return rows

    def _with_orbit(self, sensor: str, rows: Array) -> Array:
        field, sun = self._orbit.references(rows[:, 0])
        kind = Kind.FIELD_REFERENCE if sensor == 'magnetometer' else Kind.SUN_REFERENCE
        references = field if sensor == 'magnetometer' else sun
        covered, lit = np.isfinite(references).all(axis=1), references.any(axis=1)
        if covered.all():
            self._notices.resolved('orbit')
        else:
            days = (rows[~covered, 0][0] - self._orbit.epoch) / 86400
            self._notices.problem(
                'orbit',
                f"the {sensor} stamps lie {days:.0f} days from the TLE's epoch, where the orbit "
                'gives no reference; stamp in Unix time (UTC), and use a TLE from that week',
            )
        self._skip(sensor, 'outside the orbit', np.count_nonzero(~covered))
        self._skip(sensor, 'eclipse', np.count_nonzero(~lit))
        rows, references = rows[covered & lit], references[covered & lit]
        return np.concatenate([_rows(rows[:, 0], kind, 0, references), rows])


def _finite(size: Any) -> Any:
    return abs(size) < math.inf


def _within(low: float, high: float) -> Callable[[Any], Any]:
    return lambda size: (size >= low) & (size <= high)


def _rows(times: Array, kind: Kind, source: Array | int, values: Array) -> Array:
    rows = np.zeros((len(times), 6))
    rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3 : 3 + values.shape[1]] = (
        times,
        kind,
        source,
        values,
    )
    return rows


def _sort(events: Array) -> Array:
    """Sort rows as tuples sort. Recordings are mostly in order already, and that is made cheap."""
    if np.any(events[1:, 0] < events[:-1, 0]):
        events = events[np.argsort(events[:, 0], kind='stable')]
    group = np.cumsum(np.diff(events[:, 0], prepend=-np.inf) > 0)
    key = (group * len(Kind) + events[:, 1].astype(int)) * 65536 + events[:, 2].astype(int)
    if np.any(key[1:] < key[:-1]):
        order = np.argsort(key, kind='stable')
        events, key = events[order], key[order]
    tied = np.flatnonzero(key[1:] == key[:-1])
    tied = np.union1d(tied, tied + 1)
    events[tied] = events[tied[np.lexsort(events[tied].T[::-1])]]
    return events


def _implausible(sensor: str, size: float) -> str:
    text = f'{sensor} readings of size {size:.3g} are skipped as implausible'
    if sensor in ('magnetometer', 'field_reference'):
        for unit, scale, limit in (('gauss', 1e-4, 5), ('µT', 1e-6, 200), ('mG', 1e-3 * 1e-4, 2e3)):
            if 0.01 < size < limit:
                unit = 'gauss or a unit vector' if abs(size - 1) < 0.05 else unit
                break
        else:
            unit, scale = 'nT', 1e-9
        if size > 0.01:
            return f'{text}: they look like {unit}, not tesla; set magnetometer_scale:={scale:.0e}'
    if sensor == 'photodiodes':
        return f'{text}; set photodiode_full_scale to what a diode reads facing the Sun'
    if sensor == 'range':
        return f'{text}; if they are not in metres, set range_scale'
    return f'{text}; the values must be {SENSORS[sensor]}'
