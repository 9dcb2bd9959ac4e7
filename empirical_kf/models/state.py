"""The filter's state: blocks of a Gaussian, and the few values held between measurements."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.habits import habits


class Kind(IntEnum):
    """The kinds of event, in the order in which those with equal stamps are applied.

    An event is a row of six numbers: time, kind, source (such as a link), three values.
    A time difference is a RANGE whose second value is one more than its reference's link.
    """

    FIELD_REFERENCE = 0
    SUN_REFERENCE = 1
    GYRO = 2
    ODOMETRY = 3
    ACCELEROMETER = 4
    MAGNETOMETER = 5
    SUN = 6
    PHOTODIODES = 7
    RANGE = 8
    # The sensors of the pose take these in the order of their declarations. They come last.
    POSE_0, POSE_1, POSE_2, POSE_3, POSE_4, POSE_5 = range(9, 15)


class Level(IntEnum):
    """The noises whose size the filter learns as it runs. The first two set gains on states."""

    MOTION = 0
    CLIMB = 1
    BIAS = 2
    WHITE = 3


#: The most links whose offset and bias are carried as states at one time.
MAX_SLOTS = 32
#: The most Gaussians in the sum.
MAX_HYPOTHESES = 16

#: The block of each sensor of the pose: its offset, then a bias for each of its components.
POSE_BLOCKS = {kind: kind.name.lower() for kind in Kind if kind >= Kind.POSE_0}
#: The most components of such a sensor, and the most states that a pose is made from.
MAX_COMPONENTS, MAX_REPORTED = 3, 15

#: The blocks, in order, with their sizes. The two link blocks have an entry for each slot.
BLOCKS = {
    'position': 3,  # in the world frame; z has no variance when planar
    'velocity': 3,
    'heading': 2,  # cosine and sine of the yaw from the attitude's frame to the world's
    'turn': 1,  # the heading's rate
    'attitude': 3,  # rotation vector about the world's axes, folded into the quaternion
    'rate': 3,  # in the body frame, when there is no gyro
    'gyro_bias': 3,
    'sway': 2,  # horizontal velocity integrated from the accelerometer
    'drift': 4,  # the accelerometer's bias in the body frame, and its scale's error
    'odometry': 3,  # errors of the speed's scale, the turn rate's scale, and the turn rate
    'field_bias': 3,
    'field_disturbance': 3,
    'field_strength': 2,  # errors of the reference's horizontal and upward parts, folded into it
    'field_delay': 1,  # added to the model's
    'sun_bias': 3,
    'range_common': 1,  # the bias that all links share
    'range_scale': 1,  # their error per metre
    **dict.fromkeys(POSE_BLOCKS.values(), 1 + MAX_COMPONENTS),  # at the most
    'link_offset': 0,
    'link_bias': 0,
}

#: The blocks that estimates are made from. They come first.
REPORTED = ('position', 'velocity', 'heading', 'turn', 'attitude', 'rate')

#: A reading, when it last changed and by how much, and the recent share of changes that jittered.
_LAST_READING = np.dtype([(name, float) for name in ('value', 'time', 'change', 'jitter')])
#: The values held beside the Gaussian. The compiled kernel declares the same struct.
HELD = np.dtype(
    [
        ('time', float),
        ('quaternion', float, 4),
        ('gyro', float, 3),  # the last reading, in the body frame
        ('gyro_interval', float),
        ('sway_time', float),  # when sway was last measured
        ('agitation', float),  # recent mean square of the horizontal acceleration
        ('habits', habits(len(Kind))),
        ('field_reference', float, 3),
        ('sun_reference', float, 3),
        ('heard', float, len(Kind)),  # when each kind was last heard
        ('surprise', float, len(Kind)),  # recent share of its updates that were unlikely
        ('mismatch', float, len(Kind)),  # the same over a longer past
        ('rejected', float, len(Kind)),  # how many fell outside the gate
        ('enabled', float, len(Kind)),  # whether it is applied
        ('watch_until', float, len(Kind)),  # until then, it is reviewed even with no surprise
        ('review_after', float, len(Kind)),  # before then, it is never reviewed
        ('pose_span', float, len(POSE_BLOCKS)),  # the time between a sensor's last two readings
        ('pose_doubts', float, len(POSE_BLOCKS)),  # how many in a row were far off; inf at first
        ('pose_raised', float, len(POSE_BLOCKS)),  # whether it sees another surface than the floor
        ('pose_last', _LAST_READING, (len(POSE_BLOCKS), 3)),  # of each component
        ('regression', float, 2 + MAX_REPORTED),  # of a user's function: mean, Omega and slopes
        ('slots_full_until', float),
        ('slot_link', float, MAX_SLOTS),
        ('slot_heard', float, MAX_SLOTS),
        ('slot_blocked', float, MAX_SLOTS),  # the chance that its last range was not a direct one
        ('slot_fault', float, MAX_SLOTS),  # the recent share of such ranges
        ('slot_last', float, (2, MAX_SLOTS)),  # its last range, and its last time difference
        ('slot_repeats', float, (2, MAX_SLOTS)),  # how many before each were the very same
        ('repeat_share', float),  # the recent share of all ranges that repeated their link's last
        ('slow_square', float, 2),  # recent mean square of the links' slow errors: found, expected
        ('murk', float),  # the recent share of all ranges that were not direct
        ('search_due', float),  # when the ranges are reviewed at the latest
        ('level', float, len(Level)),  # the log of the factor on each variance
        ('level_variance', float, len(Level)),
        ('weight', float),  # the log of this hypothesis's weight, plus any constant
        ('favour', float),  # added to that in choosing the one to publish
        ('blended', float),  # whether it is near enough the leader to be averaged with it
        ('steady', float),  # whether it holds that the tag keeps its height
        ('echoes', float),  # whether it holds that the low anchors are heard by way of echoes
        ('copy', float),  # the anchor that it holds to repeat another's ranges, or -1
        ('merge_after', float),  # before then, it is kept even if another is like it
    ]
)
HELD_SIZE = HELD.itemsize // 8


class Layout:
    """A selection of blocks, and where each lies in the state."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.blocks: dict[str, slice] = {}
        self.size = self.reported = 0
        for name in BLOCKS:
            if sizes.get(name):
                self.blocks[name] = slice(self.size, self.size + sizes[name])
                self.size += sizes[name]
                if name in REPORTED:
                    self.reported = self.size
        self.slots = max(sizes.get('link_offset', 0), sizes.get('link_bias', 0))
        self.gains = int(Level.BIAS) if 'position' in self.blocks else 0
        self.memory_size = HELD_SIZE + self.size * (1 + self.size + self.gains)
        #: Whether the attitude is level and steady enough to turn odometry and lever arms.
        self.inertial = 'gyro_bias' in self.blocks and 'sway' in self.blocks

    def __contains__(self, name: str) -> bool:
        return name in self.blocks

    def __getitem__(self, name: str) -> slice:
        return self.blocks[name]

    def start(self, name: str) -> int:
        """Return the index of a block's first state, or -1 if the block is absent."""
        return self.blocks[name].start if name in self.blocks else -1


class State:
    """Named views of one flat array, so that a snapshot of the filter is a single copy."""

    def __init__(self, layout: Layout, memory: Array | None = None) -> None:
        self.layout = layout
        self.memory = np.zeros(layout.memory_size) if memory is None else memory
        self.held: Any = self.memory[:HELD_SIZE].view(HELD)[0]
        self.mean = self.memory[HELD_SIZE : HELD_SIZE + layout.size]
        rest = self.memory[HELD_SIZE + layout.size :].reshape(
            layout.size + layout.gains, layout.size
        )
        self.covariance = rest[: layout.size]
        #: How the mean would differ, had the gains that each `Level` sets been higher.
        self.sensitivity = rest[layout.size :]
        if memory is None:
            self.held['quaternion'][3] = 1.0
            self.held['slot_link'] = self.held['copy'] = -1
            for name in (
                'time',
                'sway_time',
                'heard',
                'watch_until',
                'review_after',
                'merge_after',
            ):
                self.held[name] = -np.inf
            for name in ('field_time', 'rest_time', 'stuck_time'):
                self.held['habits'][name] = -np.inf
            self.held['slots_full_until'] = self.held['slot_heard'] = -np.inf
            self.held['search_due'] = np.inf

    def __getitem__(self, name: str) -> Array:
        """Return a view of a block's mean."""
        return self.mean[self.layout[name]]

    def block_covariance(self, name: str) -> Array:
        """Return a view of a block's covariance."""
        return self.covariance[self.layout[name], self.layout[name]]


class Transition:
    """The Jacobian and the process noise of one step. The mean is moved where it is worked out."""

    def __init__(self, layout: Layout) -> None:
        self.matrix = np.eye(layout.size)
        self.noise = np.zeros((layout.size, layout.size))

    def integrate(
        self, level: slice, rate: slice, gain: Array, density: Array, span: float
    ) -> None:
        """Let ``level`` integrate ``gain @ rate``, a rate that walks with this density."""
        walk = np.diag(density * span)
        self.matrix[level, rate] = gain * span
        self.noise[level, level] += gain @ walk @ gain.T * span**2 / 3
        self.noise[level, rate] += gain @ walk * span / 2
        self.noise[rate, level] += walk @ gain.T * span / 2
        self.noise[rate, rate] += walk
