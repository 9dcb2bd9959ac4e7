"""Range errors in arrays, with links named so that they match from one recording to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning.robust import deviation
from empirical_kf.models import Model, rotation
from empirical_kf.sensors.uwb.links import is_difference, is_range

#: The largest scale error, and the largest delay (s). More is a fault to warn of, not to learn.
LARGEST = 0.3


class LinkNames:
    """Numbers the (anchor, tag) pairs of several recordings, however each spells its ids."""

    def __init__(self) -> None:
        self.pairs: list[tuple[str, str]] = []
        self._numbers: dict[object, Array] = {}
        self._known: tuple[list[str], list[str]] = ([], [])

    def of(self, player: Player) -> Array:
        """Return the number of each of a player's links."""
        site, spellings = player.site, []
        ids = site.anchors.names, site.tags.names
        if ids in self._numbers:
            return self._numbers[ids]
        for known, names in zip(self._known, ids):
            labels = Labels(known)
            found = {name: labels.find(name) for name in names}
            spellings.append(
                {name: name if at is None else known[at] for name, at in found.items()}
            )
            known.extend(name for name, at in found.items() if at is None)
        numbers = {pair: index for index, pair in enumerate(self.pairs)}
        result = []
        for link in range(len(site.anchors.names) * site.tag_count):
            anchor, tag = site.names(link)
            pair = spellings[0][anchor], spellings[1].get(tag, '')
            result.append(numbers.setdefault(pair, len(numbers)))
        self.pairs = list(numbers)
        return self._numbers.setdefault(ids, np.array(result, dtype=int))

    def numbers(self) -> tuple[Array, Array]:
        """Return the number of each link's anchor, and that of its tag."""
        anchor, tag = (np.unique(ids, return_inverse=True)[1] for ids in zip(*self.pairs))
        return anchor, tag

    def label(self, link: int) -> str:
        """Return a link's name for people."""
        anchor, tag = self.pairs[link]
        return f'{anchor} (tag {tag})' if tag else anchor


@dataclass(frozen=True, eq=False)
class RangeErrors:
    """Rows in order of recording, then of time.

    Attributes:
        track: The recording's number.
        time: Its own stamps.
        link: Numbered by `LinkNames`.
        distance: The true or estimated distance.
        error: The range less that distance.
        rate: How fast that distance grows; zero if not known.
        direction: Shape (n, 3): the unit vector from the anchor to the tag; zero if not known.
        bearing: Shape (n, 3): the same in the body frame; zero if the attitude is not known.
        swing: How fast the distance grows with the heading, m/rad.
    """

    track: Array
    time: Array
    link: Array
    distance: Array
    error: Array
    rate: Array
    direction: Array
    bearing: Array
    swing: Array

    def select(self, rows: Array) -> RangeErrors:
        """Return the given rows."""
        return RangeErrors(*(getattr(self, item.name)[rows] for item in fields(self)))

    @classmethod
    def concatenate(cls, parts: Sequence[RangeErrors]) -> RangeErrors:
        """Join recordings."""
        names = (item.name for item in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def series(self) -> list[Array]:
        """Return the rows of each link in each recording."""
        key = self.track * (self.link.max() + 1) + self.link
        order = np.argsort(key, kind='stable')
        return np.split(order, 1 + np.flatnonzero(np.diff(key[order])))

    def end_to_end(self) -> Array:
        """Return times from zero, with the recordings laid one after the other."""
        steps = np.where(np.diff(self.track) == 0, np.diff(self.time), 1.0)
        return np.concatenate([[0.0], np.cumsum(steps)])


def against_truth(
    player: Player, truth: Truth, track: int, names: LinkNames, delay: float = 0.0
) -> RangeErrors:
    """Return the errors of the ranges that the truth covers, each moved ``delay`` earlier."""
    events = player.events[is_range(player.events)]
    time, link = events[:, 0], events[:, 2].astype(int)
    links, tag = (
        player.site.tuning(Model(), player.settings).links,
        position_at(truth, time - delay),
    )
    if player.settings.tag_height is not None:
        tag[:, 2] = player.settings.tag_height
    turn = np.zeros((1, 3, 3))
    if truth.attitude is not None:
        turn = rotation.matrix(attitude_at(truth, time - delay))
    arm = (turn @ links.lever[link, :, None])[..., 0] if links.lever.any() else np.zeros((1, 3))
    tag += arm
    away = tag - links.anchor[link]
    distance = np.linalg.norm(away, axis=1)
    direction = away / np.maximum(distance, 1e-9)[:, None]
    earlier, later = (position_at(truth, time - delay + step) for step in (-0.1, 0.1))
    errors = RangeErrors(
        track=np.full(len(time), track),
        time=time,
        link=names.of(player)[link],
        distance=distance,
        error=events[:, 3] - distance,
        rate=np.nansum(direction * (later - earlier) / 0.2, axis=1),
        direction=direction,
        bearing=np.nansum(turn * direction[..., None], axis=1),
        swing=np.cross(arm, direction)[:, 2],
    )
    return errors.select(np.isfinite(distance))


def ends(
    player: Player, truth: Truth, track: int, names: LinkNames, paired: bool, delay: float = 0.0
) -> tuple[RangeErrors, ...]:
    """Return the errors of the ranges or, if ``paired``, of both ends of the time differences.

    Each end is measured as if it were a range, the reference's as one of zero.
    """
    if not paired:
        return (against_truth(player, truth, track, names, delay),)
    events, found = player.events[is_difference(player.events)], []
    for link, value in ((events[:, 2], events[:, 3]), (events[:, 4] - 1, 0.0)):
        end = player.part(0, 0)
        end.events = events * [1, 1, 0, 0, 0, 0]
        end.events[:, 2], end.events[:, 3] = link, value
        found.append(against_truth(end, truth, track, names, delay))
    return tuple(found)


def combined(first: RangeErrors, second: RangeErrors | None = None) -> RangeErrors:
    """Return the errors of the measurements themselves, from those of their `ends`."""
    if second is None:
        return first
    error, distance = first.error - second.error, first.distance - second.distance
    return replace(first, error=error, distance=distance)


def rough_scale(errors: RangeErrors, level: float = 0.5) -> float:
    """Return the error per metre that most links show, from a quantile of near and far errors."""
    slopes = []
    for rows in errors.series():
        order = rows[np.argsort(errors.distance[rows])]
        near, far = order[: len(order) // 3 + 1], order[-(len(order) // 3 + 1) :]
        apart = np.median(errors.distance[far]) - np.median(errors.distance[near])
        rise = np.quantile(errors.error[far], level) - np.quantile(errors.error[near], level)
        # Distances that differ by under half a metre say little.
        slopes.append(rise * apart / (apart**2 + 0.5**2))
    return float(np.clip(np.median(slopes), -LARGEST, LARGEST))


def rough_noise(recordings: Sequence[Array]) -> float:
    """Return the white noise's spread, from how far each range is off its neighbours' line, m."""
    misses = []
    for events in recordings:
        events = events[is_range(events)]
        time, link, value = events[np.argsort(events[:, 2], kind='stable')][:, [0, 2, 3]].T
        later = np.diff(time)[:-1] / np.maximum(time[2:] - time[:-2], 1e-9)
        miss = value[1:-1] - (1 - later) * value[:-2] - later * value[2:]
        misses.append((miss / np.sqrt(1 + later**2 + (1 - later) ** 2))[link[2:] == link[:-2]])
    return deviation(np.concatenate([*misses, [0.0]]))
