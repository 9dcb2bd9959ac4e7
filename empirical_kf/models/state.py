"""One hypothesis: a Gaussian made of named blocks, and the memory of the models beside it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.memory import Field, Memory

#: The most Gaussians in the bank.
MAX_HYPOTHESES = 16
#: A sensor that gives cause for it is reviewed for this long, s.
WATCH_TIME = 2.0
#: The first two fault modes of any sensor. The readings of a faulty one are left out.
SOUND, FAULTY = 0, 1


class Kind(IntEnum):
    """The kinds of event, in the order in which those with equal stamps are applied.

    An event is a row of numbers: time, kind, source (such as a link), and three or more values.
    """

    FIELD_REFERENCE = 0
    SUN_REFERENCE = 1
    ORBIT_POSITION = 2
    CURRENTS = 3
    WHEEL_MOMENTUM = 4
    GYRO = 5
    ODOMETRY = 6
    ACCELEROMETER = 7
    MAGNETOMETER = 8
    SUN = 9
    PHOTODIODES = 10
    STAR_TRACKER = 11
    RANGE = 12
    VIO = 13
    MAP_POSE = 14
    NAVSAT = 15
    # The sensors of the pose take these in the order of their declarations. They come last.
    POSE_0, POSE_1, POSE_2, POSE_3, POSE_4, POSE_5 = range(16, 22)


class Nominal(Memory):
    """What the Gaussian's states are relative to."""

    #: The time of the estimate, s.
    time = Field(initial=-math.inf)
    #: Body to attitude frame. The block ``attitude`` is its error, and is folded into it.
    quaternion = Field(4, initial=(0.0, 0.0, 0.0, 1.0))


class Hypothesis(Memory):
    """A Gaussian's standing in the bank."""

    #: Of the recent measurements, plus any constant.
    log_likelihood = Field()
    #: Added to that in choosing the hypothesis to publish.
    log_prior = Field()
    #: The mode that it holds each sensor to be in, by `Kind`.
    fault_mode = Field(len(Kind), mode=True)
    #: Whether it is near enough the best hypothesis to be averaged with it.
    blended = Field()
    #: Before then (s), it is kept even if another is like it.
    merge_after = Field(initial=-math.inf)
    #: When the bank is reviewed at the latest, s.
    next_review = Field(initial=math.inf)


class Status(Memory):
    """The same record for every sensor, indexed by `Kind`."""

    #: When it was last received, s.
    last_stamp = Field(len(Kind), initial=-math.inf)
    #: The time between its last two readings, s.
    interval = Field(len(Kind), initial=math.inf)
    #: Whether its events are applied.
    enabled = Field(len(Kind))
    #: The share of its updates that failed the 95% NIS test: of the last few, and of many.
    nis_failures = Field(len(Kind))
    lasting_nis_failures = Field(len(Kind))
    #: How many updates fell outside the gate.
    rejected = Field(len(Kind))
    #: How many readings were skipped as stuck, and when the last was, s.
    stuck = Field(len(Kind))
    last_stuck = Field(len(Kind), initial=-math.inf)
    #: Until then (s) it is reviewed even if its NIS is sound, and before then never.
    watch_until = Field(len(Kind), initial=-math.inf)
    review_after = Field(len(Kind), initial=-math.inf)


@dataclass(frozen=True, eq=False)
class Block:
    """Some states. Unless a model moves them, they are a first-order Gauss-Markov process.

    Attributes:
        name: By which models find it.
        size: The number of states.
        std: The standard deviation that they settle to.
        correlation_time: Over which they decay, s. Infinite for states that a model ages itself.
        initial_std: Their standard deviation before any measurement. Unset: ``std``.
        reported: Whether estimates are made from them.
        per_link: Whether there is one for each radio link in reach. Such blocks grow.
    """

    name: str
    size: int
    std: Any = 0.0
    correlation_time: float = math.inf
    initial_std: Any = None
    reported: bool = False
    per_link: bool = False


@dataclass(frozen=True)
class Configuration:
    """What is being estimated, and from which sensors. The models' blocks follow from it.

    Attributes:
        running: The sensors in use.
        position: Whether the position has been started.
        attitude: Whether the attitude has.
        heading: Whether a sensor in use reads in the body's horizontal axes.
        absolute: Whether a reference given in the world frame fixes the attitude's yaw.
        field_received: Whether readings of the true magnetic field have come.
        slots: How many radio links have states.
    """

    running: frozenset[Kind] = frozenset()
    position: bool = False
    attitude: bool = False
    heading: bool = False
    absolute: bool = False
    field_received: bool = False
    slots: int = 0

    @property
    def gravity(self) -> bool:
        """Whether an accelerometer feels gravity, as it does not in orbit."""
        return Kind.ACCELEROMETER in self.running

    @property
    def gyro(self) -> bool:
        """Whether a gyro turns the attitude."""
        return self.attitude and Kind.GYRO in self.running

    @property
    def inertial(self) -> bool:
        """Whether the attitude is level and steady enough to turn odometry and lever arms."""
        return self.gravity and self.gyro

    @property
    def tilted(self) -> bool:
        """Whether the quaternion levels the body. With no attitude, an odometry pose gives it."""
        return self.inertial or (Kind.VIO in self.running and not self.attitude)

    @property
    def in_orbit(self) -> bool:
        """Whether the attitude is a satellite's: it has a given field or stars, and no weight."""
        referenced = self.field_received or Kind.STAR_TRACKER in self.running
        return self.attitude and referenced and not (self.gravity or self.position)

    @property
    def rigid_body(self) -> bool:
        """Whether Euler's equations turn the attitude."""
        return self.in_orbit and not self.gyro


class Layout:
    """Where each block lies in the state, and each memory in a hypothesis's array.

    Attributes:
        size: The number of states.
        reported: How many of the first states estimates are made from.
        decay: Shape (size,): the reciprocal of each state's correlation time, 1/s.
        variance: Shape (size,): what each settles to.
        initial_variance: Shape (size,).
        modes: Where the discrete assumptions lie in a hypothesis's array.
        gains: The number of rows of `State.sensitivity`.
    """

    def __init__(
        self,
        blocks: Iterable[Block] = (),
        memories: Sequence[type[Memory]] = (),
        configuration: Configuration | None = None,
    ) -> None:
        self.configuration = configuration = configuration or Configuration()
        self.gravity, self.gyro = configuration.gravity, configuration.gyro
        self.inertial, self.in_orbit = configuration.inertial, configuration.in_orbit
        self.tilted = configuration.tilted
        self.offsets, self.memory_size = memory_offsets(memories)
        self.modes = [
            start + item.offset + index
            for memory, start in self.offsets.items()
            for item in memory.fields.values()
            if item.mode
            for index in range(item.size)
        ]
        ordered = sorted(blocks, key=lambda block: (not block.reported, block.per_link))
        self.blocks: dict[str, slice] = {}
        self.size = self.reported = self.slots = 0
        self.decay, self.variance, self.initial_variance = np.zeros(
            (3, sum(block.size for block in ordered))
        )
        for block in ordered:
            at = self.blocks[block.name] = slice(self.size, self.size + block.size)
            self.size = at.stop
            self.reported = at.stop if block.reported else self.reported
            self.slots = block.size if block.per_link else self.slots
            self.decay[at], self.variance[at] = 1 / block.correlation_time, np.square(block.std)
            initial = block.std if block.initial_std is None else block.initial_std
            self.initial_variance[at] = np.square(initial)
        self.gains = 2 * configuration.position
        self.data_size = self.memory_size + self.size * (1 + self.size + self.gains)

    def __contains__(self, name: str) -> bool:
        return name in self.blocks

    def __getitem__(self, name: str) -> slice:
        return self.blocks[name]

    def start(self, name: str) -> int:
        """Return the index of a block's first state, or -1 if the block is absent."""
        return self.blocks[name].start if name in self.blocks else -1


def memory_offsets(memories: Iterable[type[Memory]]) -> tuple[dict[type[Memory], int], int]:
    """Return where each memory starts, after those that every hypothesis has, and their size."""
    ordered: list[type[Memory]] = [Nominal, Hypothesis, Status, *memories]
    offsets, size = {}, 0
    for memory in dict.fromkeys(ordered):
        offsets[memory], size = size, size + memory.dtype.itemsize // 8
    return offsets, size


class State:
    """Named views of one hypothesis's flat array.

    Attributes:
        mean: Shape (n,).
        covariance: Shape (n, n).
        sensitivity: Shape (gains, n): see `models.noise_scales`.
    """

    def __init__(self, layout: Layout, data: Array | None = None) -> None:
        self.layout, self.offsets = layout, layout.offsets
        self.data = np.zeros(layout.data_size) if data is None else data
        size, start = layout.size, layout.memory_size
        self.mean = self.data[start : start + size]
        rest = self.data[start + size :].reshape(size + layout.gains, size)
        self.covariance, self.sensitivity = rest[:size], rest[size:]
        self.nominal, self.status = Nominal(self), Status(self)
        if data is None:
            for memory in layout.offsets:
                memory(self).reset()

    @property
    def time(self) -> float:
        """The time of the estimate, s."""
        return self.nominal.time

    @property
    def quaternion(self) -> Array:
        """A view of the quaternion from the body's frame to the attitude's."""
        return self.nominal.quaternion

    def __getitem__(self, name: str) -> Array:
        """Return a view of a block's mean."""
        return self.mean[self.layout[name]]

    def block_covariance(self, name: str) -> Array:
        """Return a view of a block's covariance."""
        return self.covariance[self.layout[name], self.layout[name]]

    def watch(self, kind: int) -> None:
        """Have policy review a sensor's next readings."""
        until = self.status.watch_until
        until[kind] = max(until[kind], self.time + WATCH_TIME)


class Transition:
    """The Jacobian and the process noise of one step. The mean is moved where it is worked out."""

    def __init__(self, layout: Layout) -> None:
        self.matrix = np.eye(layout.size)
        self.noise = np.zeros((layout.size, layout.size))

    def integrate(
        self, value: slice, rate: slice, gain: Array, density: Array, span: float
    ) -> None:
        """Let ``value`` integrate ``gain @ rate``, a rate that walks with this density."""
        walk = np.diag(density * span)
        self.matrix[value, rate] = gain * span
        self.noise[value, value] += gain @ walk @ gain.T * span**2 / 3
        self.noise[value, rate] += gain @ walk * span / 2
        self.noise[rate, value] += walk @ gain.T * span / 2
        self.noise[rate, rate] += walk
