"""What a survey is given besides recordings, and its ranges gathered under one list of anchors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Points

#: A longer range (m) is a fault, or is in another unit.
MAX_RANGE = 2000.0

#: Ranges (m) between two anchors, by their ids.
AnchorRanges = Mapping[tuple[str, str], Sequence[float]]


@dataclass(frozen=True, eq=False)
class Known:
    """What the user knows of the anchors.

    Attributes:
        positions: A rough guess of every anchor, or the measured positions of some. A `Surveyed`
            point is as good as its standard deviations say.
        heights: The z of anchors whose x and y are unknown, m.
        flat: Whether the anchors and the tag are all at one height.
    """

    positions: Points = field(default_factory=dict)
    heights: Mapping[str, float] = field(default_factory=dict)
    flat: bool = False


class Names:
    """Numbers the anchors as they appear, spelt as the user's own table spells them."""

    def __init__(self, known: Known, limit: int) -> None:
        self._given, self._limit = Labels({**known.positions, **known.heights}), limit
        self._seen = Labels(())
        self.names: list[str] = []

    def number(self, label: str) -> int:
        """Return the anchor's number, giving it the next if it is new."""
        if (given := self._given.find(label)) is not None:
            label = self._given.names[given]
        if (index := self._seen.find(label)) is not None:
            return index
        if len(self.names) == self._limit:
            raise EmpiricalKfError(
                f'over {self._limit} anchors have ranges, which is the limit of one survey; check '
                'that the right column holds their ids, or survey the site in parts'
            )
        self.names.append(label)
        self._seen = Labels(self.names)
        return len(self.names) - 1


@dataclass(frozen=True, eq=False)
class Pairs:
    """One distance for each pair of anchors that ranged.

    Attributes:
        ends: Shape (m, 2): the anchors' numbers.
        distance: Shape (m,): the median of both directions, since the repeats share their error.
    """

    ends: Array
    distance: Array


def usable(distance: Array) -> Array:
    """Say which ranges are measurements, not the zeros and huge numbers that mark a failure."""
    with np.errstate(invalid='ignore'):
        return (distance > 0) & (distance < MAX_RANGE)


def gather_pairs(sources: Sequence[AnchorRanges], names: Names) -> Pairs:
    """Pool the ranges of each pair."""
    pooled: dict[tuple[int, ...], list[float]] = {}
    for source in sources:
        for ends, ranges in source.items():
            distance = np.asarray(ranges, dtype=float)
            if usable(distance).any() and len(pair := set(map(names.number, ends))) == 2:
                pooled.setdefault(tuple(sorted(pair)), []).extend(distance[usable(distance)])
    return Pairs(
        np.array(list(pooled), dtype=int).reshape(-1, 2),
        np.array([np.median(ranges) for ranges in pooled.values()]),
    )
