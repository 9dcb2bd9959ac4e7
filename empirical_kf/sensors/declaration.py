"""What the rest of the package needs to know of a sensor. `catalogue` lists the declarations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from empirical_kf.arrays import Array
from empirical_kf.columns import Quantity, Units
from empirical_kf.filtering.local import LocalMeasurement
from empirical_kf.models.parameters import Model
from empirical_kf.models.state import State, Transition
from empirical_kf.models.tuning import Cells, PoseSensor, Tuning

#: What an event does to the state, in turn. The kernel takes each step before it asks for the next.
Steps = Iterable[Transition | LocalMeasurement | None]


class Seen(NamedTuple):
    """What some events show of a direction, without the filter's attitude.

    Attributes:
        time: Shape (n,): when each vector was measured.
        body: Shape (n, 3): the calibrated vectors, in the body frame.
        variance: Of the last one's direction, rad^2.
        cone: How far the true direction lies from it, rad, where it is not known to which side.
    """

    time: Array
    body: Array
    variance: float = 0.0
    cone: float = 0.0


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
        mounted: Whether the parameter of its name and ``_rotation`` turns it into the body's frame.
        starts: Whether the filter can start on it. A node that hears nothing awaits these.
    """

    name: str
    topic: str
    type: str
    remedy: str
    hint: str = ''
    fields: tuple[str, ...] = ()
    read: Callable[[Any], Sequence[float]] | None = None
    write: Callable[[Any, Sequence[float]], None] | None = None
    mounted: bool = False
    starts: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """One sensor.

    Attributes:
        name: As in `Reading.sensor`, `Recording.readings` and `Estimator.health`.
        meaning: What its values are, for messages.
        source: Its topic.
        quantities: Its components, as a table's columns. With none, it has any number of cells.
        unit: Of its values, and of a column that names none.
        sizes: The least and the greatest plausible length of a reading.
        advice: What to tell the user of readings of an implausible size.
        dark: Whether a reading under ``sun_threshold`` means that it sees nothing.
        reference: Whether it is no measurement but a true vector, which holds until it is changed.
        sees: The known direction that it sees, if any: 'gravity', 'field' or 'sun'.
        drives: Whether it gives the body's own velocity, which moves the position along a heading.
        blocks: The blocks that it always adds to the state.
        needs: The block without which its events are not applied.
        apply: Its part of the NumPy kernel, from the state, the tuning, and an event's source,
            values and time since the last of its kind. Its ``.pxi`` file registers the twin.
        sight: If it sees a direction: from the state, the tuning and its last events, shape (n, 6).
        cells: If it has any: their tuning, from a model and the value of the parameter ``count``.
        pose: How it follows from the pose, for a sensor that needs no code in the kernels. It is
            read only from the table of its name, and from a topic that is named or the default.
        model: The field of `Model` that holds its learned noise, if it has one to itself.
        files: The names of its own table in a folder, in which it may be plain x, y, z.
        other_files: A pattern for what apps call its table.
        field: The parameter that names its columns.
        scale: The parameter that gives its unit.
        valid: The parameter that names a column which is false where it sees nothing.
        optional: The components that are zero if they have no column.
        pattern: The squashed headings of its cells. The first group, if any, gives their order.
        count: The parameter that has three numbers for each of its cells.
        full_scale: The parameter that gives the most that a cell reads.
        angles: Whether two named columns are the angles of a direction.
        settings: The other parameters that have no effect without it.
    """

    name: str
    meaning: str
    source: Source
    quantities: tuple[Quantity, ...] = ()
    unit: str = ''
    sizes: tuple[float, float] = (0.0, math.inf)
    advice: Callable[[float], str] | str = ''
    dark: bool = False
    reference: bool = False
    sees: str = ''
    drives: bool = False
    blocks: tuple[str, ...] = ()
    needs: str = ''
    apply: Callable[[State, Tuning, int, Array, float], Steps] | None = None
    sight: Callable[[State, Tuning, Array], Seen] | None = None
    cells: Callable[[Model, Sequence[float]], Cells] | None = None
    pose: PoseSensor | None = None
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
    angles: bool = False
    settings: str = ''

    def units(self, component: int = 0) -> Units | None:
        """Return the units in which one of its columns may be given."""
        return self.quantities[component].units if self.quantities else None

    def advice_on(self, size: float) -> str:
        """Return the remedy for readings of this implausible size."""
        advice = self.advice if isinstance(self.advice, str) else self.advice(size)
        return advice or f'the values must be {self.meaning}'


def xyz(path: str) -> tuple[str, ...]:
    """Return the paths to the components of a vector in a message."""
    return tuple(f'{path}.{axis}' for axis in 'xyz')
