"""The tracks that a sensor's readings are compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimates, Recording, Series, Settings, Truth, replay
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.result import Residuals
from empirical_kf.models import Model, SensorModel
from empirical_kf.models.tuning import Mounted
from empirical_kf.sensors.catalogue import kind_of
from empirical_kf.sensors.declaration import Sensor

#: A recording with fewer errors of a sensor teaches nothing of it.
LEAST_ERRORS = 40
TOO_FEW = f'under {LEAST_ERRORS} of its readings fall on the track'
#: An estimated track is no reference where its horizontal standard deviation is larger, m.
_VAGUE = 1.5


class Run(NamedTuple):
    """A sensor's readings in order, and the track that they are compared with."""

    readings: Series
    track: Truth


class Estimated(Truth):
    """A track that stands in for a ground truth."""


class Learned(NamedTuple):
    """A sensor's model, whether a ground truth taught it, and what to tell the user."""

    model: SensorModel
    true: bool
    summary: str
    residuals: Sequence[Residuals]
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Session:
    """The recordings that hold one sensor, and what has been learned of the others."""

    sensor: Sensor
    recordings: Sequence[Recording]
    settings: Settings
    model: Model

    @cached_property
    def mounted(self) -> Mounted:
        """Its prior and its mounting, if it has a measurement model of its own."""
        player = Player(self.recordings[0].between(0.0, 0.0), self.settings)
        return player.site.tuning(Model(), player.settings).mounted[kind_of(self.sensor)]

    def against_truth(self) -> list[Run]:
        """Return the readings of each recording that has a ground truth."""
        return [Run(self._readings(item), item.truth) for item in self.recordings if item.truth]

    def against_others(self) -> list[Run]:
        """Return the readings of each that the other sensors alone give a smoothed track of."""
        runs = []
        for recording in self.recordings:
            try:
                runs.append(self._held_out(recording, self.model, np.s_[:0], np.s_[:]))
            except EmpiricalKfError:
                continue  # Only this sensor starts the filter.
        return runs

    def against_itself(self, own: SensorModel) -> list[Run]:
        """Return every second reading, and the track smoothed with the rest."""
        model = replace(self.model, sensors=(*self.model.sensors, own))
        return [self._held_out(item, model, np.s_[::2], np.s_[1::2]) for item in self.recordings]

    def _readings(self, recording: Recording) -> Series:
        return in_order(recording.readings[self.sensor.name])

    def _held_out(self, recording: Recording, model: Model, used: slice, held: slice) -> Run:
        readings = self._readings(recording)
        rest = {**recording.readings, self.sensor.name: readings.select(used)}
        track = replay(replace(recording, readings=rest), self.settings, model, smooth=True)
        if track.position_covariance is not None and not len(readings.select(used).time):
            track = track.select(~(track.position_covariance[:, [0, 1], [0, 1]].max(1) > _VAGUE**2))
        return Run(readings.select(held), as_track(track))


def in_order(readings: Series) -> Series:
    """Return the rows that have a time and a value, one for each time."""
    usable = np.isfinite(readings.time) & np.isfinite(readings.values).any(axis=1)
    readings = readings.select(usable)
    return readings.select(np.unique(readings.time, return_index=True)[1])


def as_track(estimates: Estimates) -> Estimated:
    """Return estimates in the form of a ground truth."""
    parts = [
        None if part is None else Series(estimates.time, part)
        for part in (estimates.position, estimates.quaternion)
    ]
    return Estimated(parts[0], parts[1])
