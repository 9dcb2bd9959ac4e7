"""The bank of hypotheses with its kernel, and the changes of shape that policy makes to it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import kernel
from empirical_kf.estimation.handover import Handover
from empirical_kf.estimation.live.saved_state import Pending
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.models.process import PROCESS_MODELS
from empirical_kf.models.state import Configuration, Kind, Layout, State, Status
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.catalogue import (
    ATTITUDE_SENSORS,
    measurement_models,
    memories,
)

#: The sensors that show a yaw.
COMPASSES = ATTITUDE_SENSORS - {Kind.ACCELEROMETER}
#: A kernel predicts only on its way to an event. One of a disabled kind does nothing more.
_IDLE = Kind.SUN_REFERENCE


class Interval(NamedTuple):
    """When something was first and last seen."""

    first: float
    last: float


class Duplicates(NamedTuple):
    """Two links with the same ranges, whether to the last digit, and when that was found."""

    links: tuple[int, int]
    exact: bool
    since: float


class CandidateField(NamedTuple):
    """Another field than the reference: when it was last weighed, its strengths, and seconds."""

    last: float
    strength: tuple[float, ...]
    votes: float
    needed: float


@dataclass(frozen=True)
class Mode:
    """What policy remembers.

    Attributes:
        running: The sensors in use. Ranges are among them once they have agreed on a place.
        positioned: Whether the position has been started.
        pending: What is known from before the run, until it has been taken up.
        relative: Whether the position was started on time differences alone.
        slots: How many links' offsets and biases are carried.
        absolute: Whether a reference given in the world frame fixes the attitude's yaw.
        mirror: The anchors' plane, while it is not known on which side the tag is.
        given_position: A place that the user gave, whose side of that plane is favoured.
        side_known: Whether the tag has kept to the side of that place ever since.
        first_range: When the wait for a position began.
        lost: Whether the position is a mere guess, which counts for nothing against a fix.
        resumed: When ranges came again after the last silence that left it so.
        handover: What of the position's corrections is not yet published, as GNSS hands over.
        started: When any sensor, or the user, started the position.
        placed: When the ranges last placed it.
        faded: When the hypotheses' evidence last faded.
        search_after: When another place may next be looked for.
        branch_after: When hypotheses that have lost may next be tried again.
        duplicates: Two links, of which each hypothesis holds one to be a copy of the other.
        first_direction: When the wait for an attitude began.
        field_turned: The present interval in which the field is the reference, only turned.
        field_changed: Another field, which may take the reference's place.
        failing: The present interval in which a satellite's sensor fails its NIS test.
        adrift: When a satellite last lost its turn about one vector, until it sees a second.
        faults: The mistakes in the set-up of the attitude's sensors that still hold.
        checked: When the motion was last checked for them, and how long to wait after it.
    """

    running: frozenset[Kind] = frozenset()
    positioned: bool = False
    pending: Pending | None = None
    relative: bool = False
    slots: int = 0
    absolute: bool = False
    mirror: Plane | None = None
    given_position: Array | None = None
    side_known: bool = False
    first_range: float | None = None
    lost: bool = False
    resumed: float = -np.inf
    handover: Handover | None = None
    started: float = -np.inf
    placed: float = np.inf
    faded: float = -np.inf
    search_after: float = -np.inf
    branch_after: float = -np.inf
    duplicates: Duplicates | None = None
    first_direction: float | None = None
    field_turned: Interval | None = None
    field_changed: CandidateField | None = None
    failing: Interval | None = None
    adrift: float = -np.inf
    faults: frozenset[str] = frozenset()
    checked: tuple[float, float] = (-np.inf, 0.0)


class Snapshot(NamedTuple):
    """Everything needed to return to a moment."""

    layout: Layout
    kernel: kernel.Kernel
    mode: Mode
    bank: Array


class Belief:
    """A weighted sum of `State`s, whose blocks follow from the sensors that are running.

    Attributes:
        state: The best hypothesis, which is the one published.
        data: Shape (h, size): that of all hypotheses, the best first. A `Memory` can view it.
        flat: The same in one dimension, as the kernels take it.
        models: Every sensor's measurement model, by its kind.
        means: Shape (h, n).
        covariances: Shape (h, n, n).
        parents: Shape (h,): the hypothesis that each was when `mark` was last called.
        origins: Shape (h, n): each state's index then, or -1 if it has been started afresh since.
            The smoother steps back through both.
    """

    def __init__(self, tuning: Tuning) -> None:
        self.models, self._memories = measurement_models(), memories()
        self.tuning, self.mode, empty = tuning, Mode(), State(Layout((), self._memories))
        self._adopt(empty.layout, empty.data[None])
        self.kernel = kernel.Kernel(empty.layout, tuning)
        self.mark()
        self.reshape()

    @property
    def tuning(self) -> Tuning:
        """The tuning in force."""
        return (self.mode.relative and self._tuning.for_differences) or self._tuning

    @tuning.setter
    def tuning(self, tuning: Tuning) -> None:
        self._tuning = tuning

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: int) -> State:
        """Return a view of one hypothesis."""
        return State(self.state.layout, self.data[index]) if index else self.state

    def snapshot(self) -> Snapshot:
        """Return a copy."""
        return Snapshot(self.state.layout, self.kernel, self.mode, self.data.copy())

    def restore(self, snapshot: Snapshot) -> None:
        """Return to a copy that was taken with the present tuning."""
        self.kernel, self.mode = snapshot.kernel, snapshot.mode
        if snapshot.layout is self.state.layout and len(snapshot.bank) == len(self):
            self.data[:] = snapshot.bank
        else:
            self._adopt(snapshot.layout, snapshot.bank.copy())
            self.mark()

    def row_at(self, time: float) -> Array:
        """Return the kernel's row of output for a later time, and leave the filter as it is."""
        before = self.data.copy()
        try:
            self.status.enabled[:, _IDLE] = False
            self.kernel.step(self.flat, (time, int(_IDLE), 0, 0.0, 0.0, 0.0), True)
            return self.kernel.row(self.flat)
        finally:
            self.data[:] = before

    def mark(self) -> None:
        """Begin to follow where hypotheses and states came from."""
        self.parents = np.arange(len(self))
        self.origins = np.arange(self.state.layout.size)[None].repeat(len(self), axis=0)

    def select(self, hypotheses: list[int]) -> None:
        """Keep these hypotheses, in this order. One that is named twice is copied."""
        self._adopt(self.state.layout, self.data[hypotheses])
        self.parents, self.origins = self.parents[hypotheses], self.origins[hypotheses]

    @contextmanager
    def following_best(self) -> Iterator[None]:
        """Give every hypothesis the memory that is changed in the best one meanwhile."""
        before = self.flat[: self.state.layout.memory_size].copy()
        yield
        changed = np.flatnonzero(before != self.flat[: len(before)])
        self.data[1:, changed] = self.flat[changed]

    def run(self, *kinds: Kind) -> None:
        """Note that more sensors are in use. `reshape` then adds their blocks."""
        self.mode = replace(self.mode, running=self.mode.running | set(kinds))

    def reshape(self, afresh: Collection[str] = ()) -> None:
        """Give the state the blocks that the mode needs. Those named, and new ones, start anew."""
        old, configuration, tuning = self.state, self._configuration(), self.tuning
        running = [model for kind, model in self.models.items() if kind in configuration.running]
        used = [*PROCESS_MODELS, *running]
        blocks = [block for model in used for block in model.blocks(configuration, tuning)]
        layout = Layout(blocks, self._memories, configuration)
        if old.layout.inertial != layout.inertial or (layout.inertial and 'attitude' in afresh):
            afresh = {*afresh, 'heading'}  # it is measured from the attitude's frame
        source = np.full(layout.size, -1)
        for name, block in layout.blocks.items():
            if name in old.layout and name not in afresh:
                kept = np.arange(old.layout.size)[old.layout[name]][: block.stop - block.start]
                source[block.start : block.start + len(kept)] = kept
        carried = np.flatnonzero(source >= 0)

        bank, means, covariances = self.data, self.means, self.covariances
        self._adopt(layout, np.zeros((len(bank), layout.data_size)))
        self.data[:, : layout.memory_size] = bank[:, : layout.memory_size]
        self.covariances[:] = np.diag(layout.initial_variance * (source < 0))
        taken = source[carried]
        self.covariances[:, carried[:, None], carried] = covariances[:, taken[:, None], taken]
        self.means[:, carried] = means[:, taken]
        self.origins = np.column_stack([self.origins, np.full(len(bank), -1)])[:, source]
        for model in used:
            tuning = model.adapt(configuration, tuning)
        self.kernel = kernel.Kernel(layout, tuning)
        for kind, model in self.models.items():
            usable = kind in configuration.running and model.is_usable(layout)
            self.status.enabled[:, kind] = usable or model.always_applied
        self._leave_yaw_to_heading()

    def restart(
        self,
        states: slice,
        mean: Array | float,
        covariance: Array | float,
        hypothesis: int | slice = slice(None),
    ) -> None:
        """Give some states a new distribution, independent of the rest."""
        self.covariances[hypothesis, states, :] = self.covariances[hypothesis, :, states] = 0.0
        self.means[hypothesis, states] = mean
        self.covariances[hypothesis, states, states] = covariance
        self.origins[hypothesis, states] = -1
        if states == self.state.layout.blocks.get('attitude'):
            self._leave_yaw_to_heading()

    def restart_blocks(self, names: Iterable[str], hypothesis: int) -> None:
        """Have a hypothesis start some blocks anew, of those that there are."""
        layout = self.state.layout
        for at in (layout[name] for name in names if name in layout):
            self.restart(at, 0.0, np.diag(layout.initial_variance[at]), hypothesis)

    def _adopt(self, layout: Layout, bank: Array) -> None:
        self.data, self.flat, self.state = bank, bank.reshape(-1), State(layout, bank[0])
        self.offsets = layout.offsets
        self.status = Status(self)
        size, rest = layout.size, bank[:, layout.memory_size :]
        self.means = rest[:, :size]
        self.covariances = rest[:, size : size * (size + 1)].reshape(len(bank), size, size)

    def _leave_yaw_to_heading(self) -> None:
        """With no compass, only the sum of the two yaws matters. A new heading takes it all."""
        state = self.state
        if (
            state.layout.inertial
            and 'heading' in state.layout
            and self.mode.running.isdisjoint(COMPASSES)
            and not state['heading'].any()
        ):
            yaw = state.layout.start('attitude') + 2
            self.covariances[:, yaw, :] = self.covariances[:, :, yaw] = 0.0
            self.origins[:, yaw] = -1

    def _configuration(self) -> Configuration:
        mode = self.mode
        return Configuration(
            running=mode.running,
            position=mode.positioned,
            heading=any(self.models[kind].needs_heading for kind in mode.running),
            attitude=bool(mode.running & ATTITUDE_SENSORS),
            absolute=mode.absolute,
            field_received=bool(self.state.status.last_stamp[Kind.FIELD_REFERENCE] > -np.inf),
            slots=mode.slots,
        )
