"""How a sensor is read from files and topics. Its mathematics is its `MeasurementModel`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

from empirical_kf.arrays import Array
from empirical_kf.columns import AREA, Quantity, Units
from empirical_kf.models.interface import MeasurementModel
from empirical_kf.models.parameters import Model
from empirical_kf.models.tuning import Cells, PoseSensor
from empirical_kf.sensors.directions import DirectionModel
from empirical_kf.sensors.measurements import Reading

#: From a message and its time to what it holds.
Reader = Callable[[Any, float], list[Reading]]
#: A pose with such a name is a ground truth or another filter's output, and is fused only if named.
NOT_A_SENSOR = re.compile(
    r'truth|mocap|vicon|vrpn|optitrack|qualisys|filtered|[/_]gt([/_]|$)', re.IGNORECASE
)


class Candidate(NamedTuple):
    """A topic of a bag that no parameter names.

    Attributes:
        name: Absolute.
        kind: The name of its type, without the package.
        first: Returns its first message, or None if that cannot be decoded.
        parameters: The settings of messages, by name.
    """

    name: str
    kind: str
    first: Callable[[], Any]
    parameters: Mapping[str, Any]

    def says(self, words: str) -> bool:
        """Say whether a part of its name matches a pattern."""
        return bool(re.search(rf'[/_]({words})\d*([/_]|$)', self.name, re.I))

    @property
    def is_reference(self) -> bool:
        """Whether it is named as a true vector is."""
        return self.says('ref(erence)?')


@dataclass(frozen=True, eq=False)
class Source:
    """A topic that carries one or more sensors.

    Attributes:
        name: The parameter of this name and ``_topic`` selects it.
        topic: Its default name.
        type: Its standard message type.
        remedy: What to tell the user of a message that cannot be read.
        hint: A pattern for what the names or types of such topics tend to hold.
        fields: Paths to the components in a standard message.
        read: From a message to the components, where paths will not do.
        write: Puts the components into a standard message, likewise.
        read_covariance: From a message to the components' covariance, in row order.
        write_covariance: Puts that into a standard message.
        reader: For messages of many layouts: from the first and all settings to their reader.
        writer: For messages that build on those before: from the body's frame to a function that
            puts a time's components into one.
        recognise: Says whether a bag's topic is one. Unset: only that of its name and type is.
        mounted: Whether its frame gives the parameter of its name and ``_rotation`` or
            ``_position``.
        starts: Whether the filter can start on it. A node that gets nothing awaits these.
    """

    name: str
    topic: str
    type: str
    remedy: str
    hint: str = ''
    fields: tuple[str, ...] = ()
    read: Callable[[Any], Sequence[float]] | None = None
    write: Callable[[Any, Sequence[float]], None] | None = None
    read_covariance: Callable[[Any], Sequence[float]] | None = None
    write_covariance: Callable[[Any, Array], None] | None = None
    reader: Callable[[Any, Mapping[str, Any]], Reader] | None = None
    writer: Callable[[str], Callable[[Any, float, Sequence[float]], None]] | None = None
    recognise: Callable[[Candidate], object] | None = None
    mounted: bool = False
    starts: bool = False

    @property
    def kind(self) -> str:
        """The name of its standard type, without the package."""
        return self.type.rpartition('/')[2]

    def hints_at(self, topic: str, type_name: str) -> bool:
        """Say whether a topic's name or type suggests this source."""
        return bool(re.search(self.hint or self.name, f'{topic} {type_name}', re.I))


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """One sensor.

    Attributes:
        name: As in `Reading.sensor`, `Recording.readings` and `Estimator.health`.
        meaning: What its values are, for messages.
        source: Its topic.
        measurement: Its model. A sensor of the pose needs none.
        quantities: Its components, as a table's columns. With none, it has any number of cells.
        unit: Of its values, and of a column that names none.
        sizes: The least and the greatest plausible length of a reading.
        advice: What to tell the user of readings of an implausible size.
        dark: Whether a reading under ``sun_threshold`` means that it sees nothing.
        reference: Whether it is no measurement but a true vector, which holds until it is changed.
        drives: Whether it gives the body's own velocity, which moves the position along a heading.
        alone: Whether it is read only from the table of its name, as its headings say too little.
        cells: If it has any: their tuning, from a model and the settings.
        pose: Its errors and, if it has no ``measurement``, how it follows from the pose. It is
            read only from the table of its name, and from a topic that is named or the default.
        covariance: What the rows of a reading's covariance are called, if it may have one.
        model: The field of `Model` that holds its learned noise, if it has one to itself.
        files: The names of its own table in a folder, in which it may be plain x, y, z.
        other_files: A pattern for what apps call its table.
        field: The parameter that names its columns.
        scale: The parameter that gives its unit.
        valid: The parameter that names a column which is false where it sees nothing.
        optional: The components that may have no column. They are then zero or, for a sensor of
            the pose, NaN.
        pattern: The squashed headings of its cells. The first group, if any, gives their order.
        count: The parameter that has three numbers for each of its cells.
        full_scale: The parameter that gives the most that a cell reads.
        angles: From the two angles of a direction and the settings to its components, if two
            named columns may be those.
        settings: The other parameters that have no effect without it.
    """

    name: str
    meaning: str
    source: Source
    measurement: MeasurementModel | None = None
    quantities: tuple[Quantity, ...] = ()
    unit: str = ''
    sizes: tuple[float, float] = (0.0, math.inf)
    advice: Callable[[float], str] | str = ''
    dark: bool = False
    reference: bool = False
    drives: bool = False
    alone: bool = False
    cells: Callable[[Model, Mapping[str, Any]], Cells] | None = None
    pose: PoseSensor | None = None
    covariance: tuple[str, ...] = ()
    model: str = ''
    files: str = ''
    other_files: str = ''
    field: str = ''
    scale: str = ''
    valid: str = ''
    optional: tuple[int, ...] = ()
    pattern: str = ''
    count: str = ''
    full_scale: str = ''
    angles: Callable[[Sequence[float], Mapping[str, Any]], Sequence[float]] | None = None
    settings: str = ''

    @property
    def sees(self) -> str:
        """The known direction that it observes, if any: 'gravity', 'field' or 'sun'."""
        return self.measurement.direction if isinstance(self.measurement, DirectionModel) else ''

    @property
    def labels(self) -> list[str]:
        """What the components of its learned errors are called, for a sensor of the pose."""
        names = self.pose.components if self.pose else ()
        names = names or tuple(quantity.name for quantity in self.quantities)
        return [f'{self.name} {name}' for name in names] if len(names) > 1 else [self.name]

    def units(self, component: int = 0) -> Units | None:
        """Return the units in which one of its columns may be given."""
        return self.quantities[component].units if self.quantities else None

    def covariance_columns(self) -> dict[tuple[int, int], Quantity]:
        """Return the column of each entry in its covariance's upper triangle, such as cov_xy."""
        names = self.covariance
        units = [
            AREA if name in tuple('xyz') and self.unit.split()[-1:] == ['m'] else None
            for name in names
        ]
        return {
            (row, column): Quantity(f'cov_{names[row]}{names[column]}', '', units[column])
            for row, column in combinations_with_replacement(range(len(names)), 2)
        }

    def advice_on(self, size: float) -> str:
        """Return the remedy for readings of this implausible size."""
        advice = self.advice if isinstance(self.advice, str) else self.advice(size)
        return advice or f'the values must be {self.meaning}'


def xyz(path: str) -> tuple[str, ...]:
    """Return the paths to the components of a vector in a message."""
    return tuple(f'{path}.{axis}' for axis in 'xyz')
