"""A recording as attitude learning reads it, and the sentences that learning gathers."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Recording, Series, Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.settings import Settings
from empirical_kf.estimation.truth import attitude_at
from empirical_kf.learning.result import Residuals
from empirical_kf.models import VectorModel, rotation
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import GRAVITY
from empirical_kf.sensors.catalogue import REFERENCES, VECTORS, find

#: Fewer readings than this teach nothing.
MIN_READINGS = 50


@dataclass
class Findings:
    """What becomes the `Fit`, beside the model."""

    choices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    residuals: dict[str, Residuals] = field(default_factory=dict)


class Track:
    """The usable attitude readings of a recording, as the filter would take them.

    Times count from the first reading, since a Unix time cannot hold a small change of delay.

    Attributes:
        effort: The share of the usual replays to spend on it. Its position needs the rest.
        truth: The reference attitude, if there is one.
        current_fields: Shape (columns, 3): if set, `readings` takes them off the magnetometer's.
        held: A sensor's offset and reference as they were in this recording alone.
    """

    def __init__(self, recording: Recording, settings: Settings) -> None:
        readings = {key: part for key, part in recording.readings.items() if not find(key).drives}
        self.name = recording.name
        self.effort = 0.4 if recording.ranges or recording.differences else 1.0
        turning = replace(recording, ranges=None, differences=None, readings=readings)
        self.player = Player(turning, settings)
        self.settings, events = self.player.settings, self.player.events
        self.origin = float(events[0, 0]) if len(events) else 0.0
        self._events = {kind: events[events[:, 1] == kind] for kind in Kind}
        self.held: dict[Kind, VectorModel] = {}
        self.current_fields: Array | None = None
        self.truth: Truth | None = None
        if recording.truth is not None and (attitude := recording.truth.attitude) is not None:
            self.truth = Truth(attitude=Series(attitude.time - self.origin, attitude.values))

    def excerpt(self, most: int) -> Player:
        """Return a player of about ``most`` events from the middle, and the references before."""
        player, events = self.player.part(0, 0), self.player.events
        start = max(len(events) - most, 0) // 2
        kept = [np.flatnonzero(events[:start, 1] == kind)[-1:] for kind in REFERENCES]
        earlier = events[np.sort(np.concatenate(kept))]
        earlier[:, 0] = events[start, 0]
        player.events = np.concatenate([earlier, events[start : start + most]])
        return player

    def has(self, kind: Kind) -> bool:
        """Say whether a sensor has enough readings to learn from."""
        return len(self._events[kind]) >= MIN_READINGS and not self.is_stuck(kind)

    @property
    def on_ground(self) -> bool:
        """Whether it has a gyro and gravity, from which the filter sets most noises itself."""
        return self.has(Kind.GYRO) and self.has(Kind.ACCELEROMETER)

    @property
    def referenced(self) -> bool:
        """Whether stars or readings of the true field hold its attitude, as `batch` needs."""
        field = self.has(Kind.MAGNETOMETER) and len(self._events[Kind.FIELD_REFERENCE]) > 0
        return self.settings.method == 'full' and (field or self.has(Kind.STAR_TRACKER))

    @property
    def feels_gravity(self) -> bool:
        """Whether it has an accelerometer that is not in free fall."""
        forces = np.linalg.norm(self.readings(Kind.ACCELEROMETER).values, axis=1)
        return self.has(Kind.ACCELEROMETER) and bool(np.median(forces) > GRAVITY / 2)

    def is_stuck(self, kind: Kind) -> bool:
        """Say whether a vector sensor gives many readings, and nearly all the same."""
        values = self._events[kind][:, 3:6]
        if kind not in VECTORS or len(values) < MIN_READINGS:
            return False
        return np.diff(values, axis=0).any(axis=1).sum() < MIN_READINGS / 2

    def readings(self, kind: Kind) -> Series:
        """Return a sensor's readings in its own frame. A sun vector is of unit length."""
        events = self._events[kind]
        values = events[:, 3:6]
        if kind == Kind.SUN:
            values = values / np.linalg.norm(values, axis=1, keepdims=True)
        times = events[:, 0] - self.origin
        if kind == Kind.MAGNETOMETER and self.current_fields is not None:
            currents = self.currents()
            fields = np.vstack([np.zeros(3), currents.values @ self.current_fields])
            values = values - fields[np.searchsorted(currents.time, times, side='right')]
        return Series(times, values)

    def currents(self) -> Series:
        """Return the currents, in as many columns as the last reading has."""
        events = self._events[Kind.CURRENTS]
        count = int(events[-1, 4]) if len(events) else 0
        events = events[events[:, 4] == count]
        times, rows = np.unique(events[:, 0], return_inverse=True)
        values = np.zeros((len(times), count))
        values[rows, events[:, 2].astype(int)] = events[:, 3]
        return Series(times - self.origin, values)

    def stars(self) -> Series:
        """Return a star tracker's quaternions."""
        events = self._events[Kind.STAR_TRACKER]
        return Series(events[:, 0] - self.origin, events[:, 3:7].reshape(-1, 4))

    def sources(self, kind: Kind) -> Array:
        """Return the cell that each reading came from."""
        return self._events[kind][:, 2].astype(int)

    def mounting(self, kind: Kind) -> Array:
        """Return the matrix from a sensor's frame to the body's."""
        return rotation.mounting(getattr(self.settings, f'{prefix(kind)}_rotation'))

    def given_delay(self, kind: Kind) -> float | None:
        """Return the delay that the settings fix, if they do."""
        return getattr(self.settings, f'{prefix(kind)}_delay')

    def references(self, kind: Kind, times: Array) -> Array | None:
        """Return shape (n, 3): what a sensor should see in the world frame. None if not given.

        Rows are NaN in eclipse, and before the first reference.
        """
        source = Kind.FIELD_REFERENCE if kind == Kind.MAGNETOMETER else Kind.SUN_REFERENCE
        given, constant = self.readings(source), getattr(self.settings, source.name.lower())
        if constant is None and not len(given.time):
            return None
        table = np.vstack([constant or np.zeros(3), given.values])
        vectors = table[np.searchsorted(given.time, times, side='right')]
        length = np.linalg.norm(vectors, axis=1, keepdims=True)
        unit = 1.0 if kind == Kind.MAGNETOMETER else length
        return vectors / np.where(length > 0, unit, np.nan)

    def attitude(self, times: Array) -> Array:
        """Return shape (n, 4): the true attitude, NaN where there is none."""
        return attitude_at(self.truth or Truth(), times)

    def to_world(self, kind: Kind, times: Array) -> Array:
        """Return shape (n, 3, 3): the true matrices from a sensor's frame to the world's."""
        return rotation.matrix(self.attitude(times)) @ self.mounting(kind)


def prefix(kind: Kind) -> str:
    """Return how the names of a sensor's settings begin."""
    if kind in (Kind.GYRO, Kind.ACCELEROMETER):
        return 'imu'
    return 'magnetometer' if kind == Kind.MAGNETOMETER else 'sun'


def spread_evenly(rows: Array, most: int) -> Array:
    """Return at most ``most`` of the rows, from first to last."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply matrices of shape (n, 3, 3) by vectors of shape (n, 3)."""
    return np.einsum('nij,nj->ni', matrices, vectors)


def floats(values: Array) -> tuple[float, ...]:
    """Return an array as a model holds it."""
    return tuple(values.ravel().tolist())
