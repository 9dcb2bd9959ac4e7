"""Turn measurements into events, one at a time or in arrays, and count those that are unusable."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, SupportsInt

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs import sorting
from empirical_kf.estimation.inputs.clocks import MAX_TIME, compare_clocks, name_jumps
from empirical_kf.estimation.inputs.links import LinkFinder
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.recording import Differences, Ranges, Recording, Series
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.site import Site
from empirical_kf.models.interface import MeasurementModel
from empirical_kf.models.parameters import MAX_CURRENTS
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import SENSORS, declared, find, kind_of, model_of
from empirical_kf.sensors.declaration import Sensor
from empirical_kf.sensors.magnetometer import CURRENTS, currents
from empirical_kf.sensors.measurements import Difference, Range, Reading
from empirical_kf.sensors.pose import PoseModel

#: Time, kind, source and three or more values. Events are applied in the order in which they sort.
Event = tuple[Any, ...]

_RANGE = int(Kind.RANGE)
#: A shorter vector is taken as zero, since its length would underflow when it is normalised.
_NEGLIGIBLE = 1e-30
#: The reference that an orbit gives for each direction that a sensor may see.
_ORBIT_KINDS = {'field': Kind.FIELD_REFERENCE, 'sun': Kind.SUN_REFERENCE}


@dataclass(slots=True)
class Counts:
    """What was received from one sensor."""

    received: int = 0
    last_time: float = math.nan
    skipped: Counter[str] = field(default_factory=Counter)


class Intake:
    """Checks measurements, and adds the references that an orbit gives."""

    def __init__(self, notices: Notices, settings: Settings, site: Site) -> None:
        self.counts: dict[str, Counts] = {}
        self._notices, self._finder, self._tle = notices, LinkFinder(notices), ''
        self._orbit: Any = None
        self.configure(settings, site)

    def configure(self, settings: Settings, site: Site) -> None:
        """Take new settings and anchors, and keep the counts."""
        if settings.tle != self._tle:
            from empirical_kf.models.orbit import Orbit

            self._orbit, self._tle = Orbit(settings.tle) if settings.tle else None, settings.tle
        self._settings, self._site = settings, site
        self._sensors = declared()
        self._kinds = {name: int(kind_of(sensor)) for name, sensor in self._sensors.items()}
        self._models = {name: model_of(sensor) for name, sensor in self._sensors.items()}
        # Any other scale is applied as a file or a message is read.
        self._scales = {
            name: getattr(settings, item.scale, None) for name, item in self._sensors.items()
        }
        # The others need more than a check of their size, and go the way of a recording's.
        self._plain = {
            sensor.name
            for sensor in SENSORS
            if len(sensor.quantities) == 3
            and _is_plain(self._models[sensor.name])
            and not (self._orbit and sensor.sees in _ORBIT_KINDS)
        }
        self._finder.configure(site)
        self._notices.resolved('cells')
        # The rules take a number or an array, so that live data and recordings share them.
        self._rules: dict[str, list[tuple[str, Callable[[Any], Any]]]] = {}
        for sensor, declaration in self._sensors.items():
            rules = self._rules[sensor] = [('not finite', _finite)]
            if sensor == 'range':
                rules.append(('zero or negative', lambda size: size > 0))
            if declaration.dark:
                rules.append(('dark', _within(max(settings.sun_threshold, 1e-9), math.inf)))
            rules.append(('implausible', _within(*declaration.sizes)))

    def events(self, measurement: Range | Difference | Reading) -> list[Event]:
        """Return the events of one measurement: none if it is unusable."""
        if isinstance(measurement, Range):
            sensor = 'range'
        elif isinstance(measurement, Difference):
            sensor = 'tdoa'
        elif (sensor := measurement.sensor) not in self._plain:
            self._declaration(sensor)
        counts = self.counts.get(sensor) or self._counts(sensor)
        counts.received += 1
        try:
            time = float(measurement.time)
            if not -MAX_TIME < time < MAX_TIME:
                return self._skip(sensor, 'bad time')
            counts.last_time = time
            if isinstance(measurement, Range):
                distance = float(measurement.distance)
                if not self._passes(sensor, distance):
                    return []
                link = self._finder.link(measurement.anchor, measurement.tag)
                if isinstance(link, str):
                    return self._skip(sensor, link)
                return [(time, _RANGE, link, distance, 0.0, 0.0)]
            if isinstance(measurement, Difference):
                difference = float(measurement.difference)
                if not self._passes(sensor, abs(difference)):
                    return []
                pair = self._finder.pair(measurement.anchor, measurement.reference, measurement.tag)
                if isinstance(pair, str):
                    return self._skip(sensor, pair)
                return [(time, _RANGE, pair[0], difference, pair[1] + 1.0, 0.0)]
            values = [float(value) for value in measurement.values]
        except (TypeError, ValueError, OverflowError):
            return self._skip(sensor, 'malformed')

        if len(self._sensors[sensor].quantities) not in (0, len(values)):
            return self._skip(sensor, 'malformed')
        model = self._models[sensor]
        if isinstance(model, PoseModel) and not model.takes_covariance:
            if not self._passes(sensor, math.hypot(*values)):
                return []
            padded = [*values, 0.0, 0.0][: max(model.size, 3)]
            return [(time, self._kinds[sensor], part, *padded) for part in range(model.parts)]
        if sensor not in self._plain:
            try:
                given = measurement.covariance if model.takes_covariance else None
                covariance = None if given is None else np.array([given], dtype=float)
                series = Series(np.array([time]), np.array([values]), covariance)
            except (TypeError, ValueError, OverflowError):
                return self._skip(sensor, 'malformed')
            rows = self._reading_rows(sensor, series).tolist()
            return [(t, int(kind), int(source), *rest) for t, kind, source, *rest in rows]
        x, y, z = values
        if scale := self._scales.get(sensor):
            x, y, z = scale * x, scale * y, scale * z
        size = math.sqrt(x * x + y * y + z * z)
        if not self._passes(sensor, size):
            return []
        if size < _NEGLIGIBLE:
            x = y = z = 0.0
        return [(time, self._kinds[sensor], 0, x, y, z)]

    def recording_events(self, recording: Recording) -> Array:
        """Return the usable events of a recording, one to a row, in order, each once."""
        parts = [np.empty((0, 6))]
        for sensor, series in recording.readings.items():
            self._counts(sensor).received += len(series.time)
            parts.append(self._reading_rows(sensor, series))
        if recording.ranges is not None:
            self._counts('range').received += len(recording.ranges.time)
            parts.append(self._range_rows(recording.ranges))
        if recording.differences is not None:
            self._counts('tdoa').received += len(recording.differences.time)
            parts.append(self._difference_rows(recording.differences))
        compare_clocks(recording, self._notices)
        if (width := max(part.shape[1] for part in parts)) > 6:
            parts = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
        events, repeats = sorting.sort_events(
            parts[1] if len(parts) == 2 else np.concatenate(parts)
        )
        for kind, count in enumerate(repeats.tolist()):
            self.count_skipped(kind, 'repeated', count)
        end = sorting.first_outlier(events[:, 0])
        for kind in events[end:, 1].tolist():
            self.count_skipped(int(kind), 'bad time')
        name_jumps(self._notices, events[:end, 0])
        return events[:end]

    def name(self, kind: int, source: int | None = None) -> str:
        """Return what a sensor, or one of its sources, is called in a notice."""
        if kind == _RANGE and source is not None:
            return f'anchor {self._site.names(source)[0]:.60}'
        if kind == _RANGE and 'range' not in self.counts:
            return 'tdoa'
        return next((name for name, own in self._kinds.items() if own == kind), '')

    def count_skipped(self, kind: int, reason: str, count: int = 1) -> None:
        """Count events that were dropped later on. An orbit's references are not measurements."""
        if count and (counts := self.counts.get(self.name(kind))) is not None:
            counts.skipped[reason] += count

    def _declaration(self, sensor: str) -> Sensor:
        """Return the sensor of a reading, or raise."""
        declaration = find(sensor)
        if sensor not in self._sensors:
            raise EmpiricalKfError(f'add the sensor {sensor!r} before making the Estimator')
        return declaration

    def _counts(self, sensor: str) -> Counts:
        return self.counts.setdefault(sensor, Counts())

    def _skip(
        self, sensor: str, reason: str, count: SupportsInt = 1, size: float = 0.0
    ) -> list[Event]:
        if count:
            self.counts[sensor].skipped[reason] += int(count)
            if reason == 'implausible' and size > 0:
                self._notices.say(
                    f'size of {sensor}',
                    f'{sensor} readings of size {size:.3g} are skipped as implausible; '
                    f'{self._sensors[sensor].advice_on(size)}',
                )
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
            # As on the robot, the tag that is received first is the one followed.
            first = np.full(len(ranges.links), np.inf)
            np.minimum.at(first, ranges.link[usable], ranges.time[usable])
            order = order[np.argsort(first[order], kind='stable')]
        links = np.full(len(ranges.links), -1)
        for index in order:
            link = self._finder.link(*ranges.links[index])
            if isinstance(link, str):
                self._skip('range', link, counts[index])
            else:
                links[index] = link
        usable &= (links >= 0)[ranges.link]
        kept = ranges if usable.all() else ranges.select(usable)
        return _rows(kept.time, Kind.RANGE, links[kept.link], kept.distance[:, None])

    def _difference_rows(self, differences: Differences) -> Array:
        usable = self._passing('tdoa', differences.time, np.abs(differences.difference))
        kept, pairs = differences.select(usable), np.full((len(differences.links), 2), -1)
        order = np.argsort(kept.time, kind='stable')
        used, first, counts = np.unique(kept.link[order], return_index=True, return_counts=True)
        for at in np.argsort(first):
            pair = self._finder.pair(*differences.links[used[at]])
            if isinstance(pair, str):
                self._skip('tdoa', pair, counts[at])
            else:
                pairs[used[at]] = pair
        kept = kept.select(pairs[kept.link, 0] >= 0)
        values = np.column_stack([kept.difference, pairs[kept.link, 1] + 1])
        return _rows(kept.time, Kind.RANGE, pairs[kept.link, 0], values)

    def _reading_rows(self, sensor: str, series: Series) -> Array:
        times, values, source = series.time, series.values, np.zeros(len(series.time))
        declaration = self._declaration(sensor)
        if declaration is CURRENTS:
            return self._current_rows(series)
        if declaration.pose or not (declaration.count or _is_plain(self._models[sensor])):
            return self._vector_rows(declaration, series)
        if declaration.count:
            count = len(getattr(self._settings, declaration.count) or ()) // 3
            if not 0 < count <= values.shape[1]:
                self._notices.problem(
                    'cells',
                    f'{values.shape[1]} {sensor} are read, but {declaration.count} gives '
                    f'{count} normals; give x, y and z for each',
                )
                self._skip(sensor, 'malformed', len(times))
                return np.empty((0, 6))
            times, source = np.repeat(times, count), np.tile(np.arange(count), len(times))
            full_scale = getattr(self._settings, declaration.full_scale)
            values = values[:, :count].reshape(-1, 1) / full_scale
            sizes = values[:, 0]
        else:
            with np.errstate(over='ignore'):
                if scale := self._scales.get(sensor):
                    values = scale * values
                sizes = np.sqrt(np.sum(values * values, axis=1))
        usable = self._passing(sensor, times, sizes)
        rows = _rows(times[usable], self._kinds[sensor], source[usable], values[usable])
        rows[sizes[usable] < _NEGLIGIBLE, 3:] = 0.0
        if self._orbit and declaration.sees in _ORBIT_KINDS and len(rows):
            return self._with_orbit(sensor, rows)
        return rows

    def _vector_rows(self, sensor: Sensor, series: Series) -> Array:
        """Return an event for each part of each reading: its values, then its covariance's."""
        model = self._models[sensor.name]
        size = (len(sensor.covariance) or model.size) * model.takes_covariance
        with np.errstate(over='ignore', invalid='ignore'):
            values, covariance = model.pack(series.values, checked_covariances(series, size))
            sizes = np.sqrt(np.sum(values * values, axis=1))
        usable = self._passing(sensor.name, series.time, sizes)
        row, column = np.triu_indices(covariance.shape[1])
        values = np.column_stack([values, covariance[:, row, column]])[usable]
        time, source = series.time[usable], np.tile(np.arange(model.parts), len(values))
        return _rows(time.repeat(model.parts), model.kind, source, values.repeat(model.parts, 0))

    def _current_rows(self, series: Series) -> Array:
        if not 0 < (count := series.values.shape[1]) <= MAX_CURRENTS:
            self._notices.say(
                'currents', f'{count} currents are read, and are not used; give 1 to {MAX_CURRENTS}'
            )
            self._skip('currents', 'malformed', len(series.time))
            return np.empty((0, 6))
        usable = self._passing('currents', series.time, np.abs(series.values).max(axis=1))
        return currents.events(series.time[usable], series.values[usable])

    def _with_orbit(self, sensor: str, rows: Array) -> Array:
        field, sun, position = self._orbit.surroundings(rows[:, 0])
        kind = _ORBIT_KINDS[self._sensors[sensor].sees]
        references = field if kind == Kind.FIELD_REFERENCE else sun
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
        rows, references, position = (part[covered & lit] for part in (rows, references, position))
        times, first = np.unique(rows[:, 0], return_index=True)
        given = ((kind, references), (Kind.ORBIT_POSITION, position))
        return np.concatenate([*(_rows(times, one, 0, at[first]) for one, at in given), rows])


def _finite(size: Any) -> Any:
    return abs(size) < math.inf


def _within(low: float, high: float) -> Callable[[Any], Any]:
    return lambda size: (size >= low) & (size <= high)


def _rows(times: Array, kind: int, source: Array | int, values: Array) -> Array:
    rows = np.zeros((len(times), 3 + max(values.shape[1], 3)))
    rows[:, 0], rows[:, 1], rows[:, 2] = times, kind, source
    rows[:, 3 : 3 + values.shape[1]] = values
    return rows


def _is_plain(model: MeasurementModel) -> bool:
    """Say whether a reading is one event of three values."""
    return (model.size, model.parts, model.takes_covariance) == (3, 1, False)


def checked_covariances(series: Series, size: int) -> Array:
    """Return shape (n, size, size). One that is absent or not positive semidefinite is zero."""
    covariance = np.zeros((len(series.time), size, size))
    if series.covariance is not None and size:
        given = series.covariance[:, :size, :size]
        finite = (np.abs(given) < 1e100).all(axis=(1, 2))
        covariance[finite, : given.shape[1], : given.shape[1]] = given[finite] / 2
        covariance = covariance + np.swapaxes(covariance, 1, 2)
        # ROS marks what is unknown by a variance of -1.
        known = np.einsum('nii->ni', covariance) > 0
        covariance *= known[:, None] * known[..., None]
        eigenvalues = np.linalg.eigvalsh(covariance)
        covariance[eigenvalues[:, 0] < -1e-9 * eigenvalues[:, -1]] = 0.0
    return covariance
