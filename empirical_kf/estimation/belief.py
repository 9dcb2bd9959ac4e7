"""The state with its kernel, and the changes of shape that policy makes to it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import kernel
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.models import builtin
from empirical_kf.models.state import BLOCKS, HELD, HELD_SIZE, POSE_BLOCKS, Kind, Layout, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.noise.model import about_median
from empirical_kf.sensors.catalogue import DIRECTIONS, DRIVING, NEEDS, REFERENCES, by_kind
from empirical_kf.sensors.magnetometer import field

#: The directions that show a yaw.
COMPASSES = DIRECTIONS - {Kind.ACCELEROMETER}
#: First deviations of a velocity (m/s), of the sway (m/s), and of a rate (rad/s).
_START_DEVIATIONS = {'velocity': 1.5, 'sway': 1.0, 'turn': 0.5, 'rate': 0.5, 'heading': 0.5**0.5}
#: The first deviation (T) of the strength of a field taken from the readings, and of a given one.
_STRENGTH_DEVIATIONS = (8e-6, 1e-6)
#: The first deviation of the vertical velocity, as a share of the horizontal one's.
_CLIMB_SHARE = 0.3
#: A vehicle accelerates for seconds on end. Read as tilt, that would teach a false gyro bias, and
#: hide the accelerations that show the heading. So the sway is this much wider beside ranges,
#: up to this spread (m/s), past which the tilt would be held too loosely.
_TRAVELLING_SWAY, _TRAVELLING_SPREAD = 20.0, 3.6
#: With gravity and no gyro: the rate's walk (rad^2/s^3) in place of the built-in one, which suits
#: an orbit, and the sway's greatest spread (m/s), since a wide one needs a gyro to hold the tilt.
_GYROLESS_RATE_NOISE, _GYROLESS_SPREAD = 3.0, 0.035


class Spell(NamedTuple):
    """When something was first and last seen."""

    first: float
    last: float


class Twins(NamedTuple):
    """Two links with the same ranges, whether to the last digit, and when that was found."""

    links: tuple[int, int]
    exact: bool
    since: float


class Rival(NamedTuple):
    """Another field than the reference: when it was last weighed, its strengths, and seconds."""

    last: float
    strength: tuple[float, ...]
    votes: float
    needed: float


@dataclass(frozen=True)
class Mode:
    """What policy remembers.

    Attributes:
        running: The sensors in use. Ranges are among them once there is a position.
        relative: Whether the position was started on time differences alone.
        slots: How many links' offsets and biases are carried.
        absolute: Whether a reference given in the world frame fixes the attitude's yaw.
        mirror: The anchors' plane, while it is not known on which side the tag is.
        told: A place that the user gave, whose side of that plane is favoured.
        side_known: Whether the tag has kept to the side of that place ever since.
        first_range: When the wait for a position began.
        adrift: Whether the position is a mere guess, which counts for nothing against a fix.
        resumed: When ranges came again after the last silence that left it so.
        placed: When the position was started.
        weighed: When the hypotheses were last weighed.
        search_after: When another place may next be looked for.
        branch_after: When hypotheses that have lost may next be tried again.
        twins: Two links, of which each hypothesis holds one to be a copy of the other.
        axes_after: When the tags' axes are next compared with the odometry's.
        axes_evidence: What those comparisons have shown.
        first_direction: When the wait for an attitude began.
        field_turned: The present spell in which the field is the reference, only turned.
        field_changed: Another field, which may take the reference's place.
        faults: The mistakes in the set-up of the attitude's sensors that still hold.
        checked: When the motion was last checked for them, and how long to wait after it.
    """

    running: frozenset[Kind] = frozenset()
    relative: bool = False
    slots: int = 0
    absolute: bool = False
    mirror: Plane | None = None
    told: Array | None = None
    side_known: bool = False
    first_range: float | None = None
    adrift: bool = False
    resumed: float = -np.inf
    placed: float = np.inf
    weighed: float = -np.inf
    search_after: float = -np.inf
    branch_after: float = -np.inf
    twins: Twins | None = None
    axes_after: float = -np.inf
    axes_evidence: Array | None = None
    first_direction: float | None = None
    field_turned: Spell | None = None
    field_changed: Rival | None = None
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
        state: The leading hypothesis, which is the one published.
        memory: That of all hypotheses, the leader's first.
        held: Shape (h,): the values that each holds.
        means: Shape (h, n).
        covariances: Shape (h, n, n).
        parents: Shape (h,): the hypothesis that each was when `mark` was last called.
        origins: Shape (h, n): each state's index then, or -1 if it has been started afresh since.
            The smoother steps back through both.
    """

    def __init__(self, tuning: Tuning) -> None:
        self.tuning, self.mode, empty = tuning, Mode(), State(Layout({}))
        self._adopt(empty.layout, empty.memory[None])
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
        return len(self._bank)

    def snapshot(self) -> Snapshot:
        """Return a copy."""
        return Snapshot(self.state.layout, self.kernel, self.mode, self._bank.copy())

    def restore(self, snapshot: Snapshot) -> None:
        """Return to a copy that was taken with the present tuning."""
        self.kernel, self.mode = snapshot.kernel, snapshot.mode
        if snapshot.layout is self.state.layout and len(snapshot.bank) == len(self):
            self._bank[:] = snapshot.bank
        else:
            self._adopt(snapshot.layout, snapshot.bank.copy())
            self.mark()

    def mark(self) -> None:
        """Begin to follow where hypotheses and states came from."""
        self.parents = np.arange(len(self))
        self.origins = np.arange(self.state.layout.size)[None].repeat(len(self), axis=0)

    def select(self, hypotheses: list[int]) -> None:
        """Keep these hypotheses, in this order. One that is named twice is copied."""
        self._adopt(self.state.layout, self._bank[hypotheses])
        self.parents, self.origins = self.parents[hypotheses], self.origins[hypotheses]

    @contextmanager
    def following_leader(self) -> Iterator[None]:
        """Give every hypothesis the held values that are changed in the leader meanwhile."""
        before = self.memory[:HELD_SIZE].copy()
        yield
        changed = np.flatnonzero(before != self.memory[:HELD_SIZE])
        self._bank[1:, changed] = self.memory[changed]

    def run(self, *kinds: Kind) -> None:
        """Note that more sensors are in use. `reshape` then adds their blocks."""
        self.mode = replace(self.mode, running=self.mode.running | set(kinds))

    def reshape(self, afresh: Collection[str] = ()) -> None:
        """Give the state the blocks that the mode needs. Those named, and new ones, start anew."""
        old, layout = self.state, self._layout()
        if old.layout.inertial != layout.inertial or (layout.inertial and 'attitude' in afresh):
            afresh = {*afresh, 'heading'}  # it is measured from the attitude's frame
        source = np.full(layout.size, -1)
        for name, block in layout.blocks.items():
            if name in old.layout and name not in afresh:
                kept = np.arange(old.layout.size)[old.layout[name]][: block.stop - block.start]
                source[block.start : block.start + len(kept)] = kept
        carried = np.flatnonzero(source >= 0)

        bank, means, covariances = self._bank, self.means, self.covariances
        self._adopt(layout, np.zeros((len(bank), layout.memory_size)))
        self._bank[:, :HELD_SIZE] = bank[:, :HELD_SIZE]
        self.covariances[:] = np.diag(self.start_variances() * (source < 0))
        taken = source[carried]
        self.covariances[:, carried[:, None], carried] = covariances[:, taken[:, None], taken]
        self.means[:, carried] = means[:, taken]
        self.origins = np.column_stack([self.origins, np.full(len(bank), -1)])[:, source]
        self.kernel = kernel.Kernel(layout, _for_layout(self.tuning, layout))
        enabled = self.mode.running | REFERENCES
        enabled -= {kind for kind, block in NEEDS.items() if block not in layout}
        self.held['enabled'] = [kind in enabled for kind in Kind]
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

    def _adopt(self, layout: Layout, bank: Array) -> None:
        self._bank, self.memory, self.state = bank, bank.reshape(-1), State(layout, bank[0])
        self.held: Any = np.ndarray(len(bank), HELD, bank, strides=bank.strides[:1])
        size, rest = layout.size, bank[:, HELD_SIZE:]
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

    def _layout(self) -> Layout:
        running, tuning = self.mode.running, self.tuning
        sensors = by_kind()
        names = [name for kind in running for name in sensors[kind].blocks]
        if running & DIRECTIONS:
            names += ['attitude', 'gyro_bias' if Kind.GYRO in running else 'rate']
        if Kind.MAGNETOMETER in running:
            names += ['field_delay'] * (Kind.GYRO in running)
            if (
                {Kind.GYRO, Kind.ACCELEROMETER} <= running
                and tuning.magnetometer.disturbance_growth
                * tuning.magnetometer.disturbance_deviation
                and self.state.held['heard'][Kind.FIELD_REFERENCE] == -np.inf
            ):
                names.append('field_strength')
        if Kind.RANGE in running:
            inertial = {Kind.GYRO, Kind.ACCELEROMETER} <= running
            driving = [NEEDS[kind] for kind in running & DRIVING]
            names += driving or ['drift'] * inertial
            if inertial and not self.mode.absolute:
                names.append('heading')
            elif not inertial and (driving or tuning.links.lever[:, :2].any()):
                names += ['heading', 'turn']
        absent = {name for name, (size, _) in tuning.slow_blocks().items() if not np.any(size)}
        if tuning.links.offset_deviation.any():
            absent.discard('link_offset')
        sizes = {name: BLOCKS[name] or self.mode.slots for name in set(names) - absent}
        for (kind, name), sensor in zip(POSE_BLOCKS.items(), tuning.pose_sensors):
            moves = 'position' in sizes and np.any(tuning.axes * sensor.slopes)
            posed = sensor.function and sizes.keys() & {'position', 'attitude'}
            if kind in running and (moves or posed):
                sizes[name] = 1 + len(sensor.model.noise)
        return Layout(sizes)

    def start_variances(self) -> Array:
        """Return the variance that each state has before any measurement of it."""
        layout = self.state.layout
        variances = self.tuning.slow_states(layout)[1]
        deviations = {**_START_DEVIATIONS, 'gyro_bias': self.tuning.inertial.gyro_bias_deviation}
        if not ('sway' in layout or self.tuning.inertial_learned):
            deviations['gyro_bias'] = builtin.WEIGHTLESS_BIAS
        given = self.tuning.magnetometer.reference is not None
        deviations['field_strength'] = _STRENGTH_DEVIATIONS[given]
        for name, deviation in deviations.items():
            if name in layout:
                variances[layout[name]] = deviation**2
        if 'velocity' in layout:
            variances[layout['velocity']] *= self.tuning.axes * [1.0, 1.0, _CLIMB_SHARE**2]
        return variances


def _for_layout(tuning: Tuning, layout: Layout) -> Tuning:
    """Return the tuning, adapted to the sensors of a body on the ground."""
    if 'rate' in layout and not tuning.field_learned and tuning.magnetometer.disturbance_deviation:
        tuning = replace(tuning, magnetometer=replace(tuning.magnetometer, **builtin.STEADY_FIELD))
    if 'sway' not in layout:
        return tuning
    if field.adapts(layout, tuning) and tuning.magnetometer.disturbance_time > field.LONGEST_TIME:
        brief = replace(tuning.magnetometer, disturbance_time=field.LONGEST_TIME)
        tuning = replace(tuning, magnetometer=brief)
    inertial, factor = tuning.inertial, 1.0
    spread = inertial.sway[0].spread
    if not tuning.inertial_learned:
        inertial = replace(inertial, alignment_deviation=builtin.GRAVITY_ALIGNMENT)
    if 'rate' in layout:
        factor = min(_GYROLESS_SPREAD / spread, 1.0)
        if not tuning.inertial_learned:
            inertial = replace(inertial, rate_noise=_GYROLESS_RATE_NOISE)
    if 'position' in layout:
        factor *= min(max(_TRAVELLING_SPREAD / (factor * spread), 1.0), _TRAVELLING_SWAY)
    if factor != 1:
        sway = tuple(about_median(axis, factor) for axis in inertial.sway)
        inertial = replace(inertial, sway=sway)
    return tuning if inertial is tuning.inertial else replace(tuning, inertial=inertial)
