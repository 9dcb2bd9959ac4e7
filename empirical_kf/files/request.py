"""What every reader of measurements is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declared
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Differences, Points, Ranges, Series, Truth
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.settings import InputSettings, TableSettings
from empirical_kf.messages.settings import MessageSettings
from empirical_kf.sensors.user_sensors import load_sensors

Progress = Callable[[float], None]
RANGES = 'ranges'

_GROUPS: tuple[type[Declared], ...] = (Settings, InputSettings, TableSettings, MessageSettings)


class Request:
    """The user's parameters, with a record of those that had an effect.

    Attributes:
        parameters: As they were given.
        given: The checked values that differ from their defaults.
        used: The names of those that had an effect.
        anchors: The positions that are known before the measurements are read.
        labels: Their ids.
        tags: The lever arms, likewise.
        truth: Whether a reference pose among the measurements is wanted.
        need_anchors: Whether ranges with no anchors are refused.
        fleet: Whether the caller parts independent tags, so that a bag may hold several.
    """

    def __init__(
        self, parameters: Mapping[str, Any], truth: bool = False, need_anchors: bool = True
    ) -> None:
        self.parameters, self.truth, self.need_anchors = parameters, truth, need_anchors
        self.fleet = False
        self.given: dict[str, Any] = {}
        for group in _GROUPS:
            values = group.from_parameters(parameters)
            for name, declared in group.declarations().items():
                if getattr(values, name) not in (declared.default, ('',)):
                    self.given[name] = getattr(values, name)
        load_sensors(self.given.get('sensor_files', ()))
        self.used: set[str] = set()
        self.set_points({}, {})

    def set_points(self, anchors: Points, tags: Points) -> None:
        """Give the anchors and the tags."""
        self.anchors, self.tags, self.labels = anchors, tags, Labels(anchors)

    def get(self, name: str) -> Any:
        """Return a parameter, or None if it is unset."""
        return self.given.get(name)

    def take(self, name: str) -> Any:
        """Return a parameter as `get` does, and record that it has an effect."""
        self.used.add(name)
        return self.given.get(name)


@dataclass(frozen=True, eq=False)
class Part:
    """One sensor's measurements, or the `RANGES`, and the columns and unit they were read in."""

    name: str
    rows: Ranges | Differences | Series
    path: Path
    columns: str = ''
    unit: str = ''


@dataclass(eq=False)
class Contents:
    """What was read from a file.

    Attributes:
        parts: The measurements.
        places: For each anchor that the file locates, rows of time, x, y, z.
        adds_anchors: Whether those add to anchors that are given, or only stand in for them.
        received: The ranges' times on the clock of ``places``, where that is another.
        tags: The lever arms that the file gives.
        files: Other files that were read with it.
        kind: What to call it.
        parameters: Settings that the file implies, such as a mounting.
        truth: A reference pose among the measurements.
        notes: What the user should know.
    """

    parts: list[Part] = field(default_factory=list)
    places: dict[str, Array] = field(default_factory=dict)
    adds_anchors: bool = False
    received: Array | None = None
    tags: Points = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    kind: str = 'log'
    parameters: dict[str, Any] = field(default_factory=dict)
    truth: Truth | None = None
    notes: list[str] = field(default_factory=list)

    def merge(self, file: Path, found: Contents, spare: bool) -> None:
        """Add what a file holds. A sensor that is there already is left out if it is ``spare``."""
        added = False
        for part in found.parts:
            if earlier := next((old for old in self.parts if _overlap(old, part)), None):
                if not spare:
                    raise EmpiricalKfError(
                        f'{file}: {earlier.path.name} also holds the {part.name}; keep one, or '
                        'give one of the files alone'
                    )
                self.notes.append(
                    f'{file}: did not read its {part.name}, which {earlier.path.name} gives'
                )
            else:
                self.parts.append(part)
                added = True
        self.files += [file, *found.files]
        if added or not found.parts:
            self.notes += found.notes
            self.places |= found.places
            self.parameters |= found.parameters
            self.truth = self.truth or found.truth
            self.adds_anchors |= found.adds_anchors


def _overlap(first: Part, second: Part) -> bool:
    """Say whether two parts are of one sensor. Each anchor may have a file of its own."""
    if isinstance(first.rows, Ranges) and isinstance(second.rows, Ranges):
        return bool(set(first.rows.links) & set(second.rows.links))
    return first.name == second.name
