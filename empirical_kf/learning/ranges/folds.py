"""Pieces of the recordings to hold out, and the losses of a model when it replays them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import kernel
from empirical_kf.estimation.kernel.protocol import Detail
from empirical_kf.estimation.recording import Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning.scores import log_predictive_events, region_reach
from empirical_kf.models import Model, rotation
from empirical_kf.models.state import MAX_SLOTS, Kind

#: A single recording is cut into this many blocks of time.
_BLOCKS = 3
#: Several recordings are dealt into at most this many folds.
_MAX_FOLDS = 6
#: The events replayed to judge one model, where there are few links: for a decision, and for one
#: step of a search. They bound the time to learn.
_THOROUGH, _QUICK = (140_000, 24_000) if kernel.COMPILED else (1_500, 600)
#: Estimates made sooner than this (s) after a piece's first range are not judged.
SETTLING = 3.0

_Item = TypeVar('_Item')
_Result = TypeVar('_Result')


@dataclass(frozen=True, eq=False)
class Accuracy:
    """How estimates of one quantity compare with the truth.

    Attributes:
        errors: The size of each error.
        size: The mean log deviation.
        reach: The log of each error over the radius of its 95% region.
    """

    errors: Array
    size: float
    reach: Array

    @classmethod
    def of(cls, errors: Array, covariances: Array) -> Accuracy:
        """Compare errors of shape (n, d) with their covariances."""
        return cls(np.linalg.norm(errors, axis=1), *region_reach(errors, covariances))

    @classmethod
    def pooled(cls, parts: Sequence[Accuracy | None]) -> Accuracy | None:
        """Join those that exist."""
        found = [part for part in parts if part is not None]
        if not found:
            return None
        errors, sizes, reaches = zip(*((part.errors, part.size, part.reach) for part in found))
        size = float(np.average(sizes, weights=[len(part) for part in errors]))
        return cls(np.concatenate(errors), size, np.concatenate(reaches))


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a fold that is replayed."""

    fold: int
    player: Player
    truth: Truth | None
    _looked_up: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def densities(self, model: Model) -> Array:
        """Return the log density that the filter gave each range before it came."""
        events = self.player.events
        details = np.zeros((len(events), Detail.WIDTH))
        tuning = self.player.advance(model, details).belief.tuning
        rows = (events[:, 1] == Kind.RANGE) & (events[:, 0] >= events[0, 0] + SETTLING)
        densities = log_predictive_events(tuning, events[rows], details[rows])
        return densities[np.isfinite(densities)]

    def accuracy(self, model: Model) -> tuple[Accuracy | None, Accuracy | None]:
        """Return that of the position and that of the heading, each where the truth has it."""
        estimates, position, heading = self.player.run(model), None, None
        if estimates.position is None or estimates.position_covariance is None:
            return None, None
        place, turn = self._truth_at(estimates.time)
        settled = estimates.time >= self.player.events[0, 0] + SETTLING
        axes = 3 if self.player.settings.tag_height is None else 2
        errors = (estimates.position - place)[:, :axes]
        if (rows := settled & np.isfinite(errors.sum(axis=1))).any():
            position = Accuracy.of(errors[rows], estimates.position_covariance[rows, :axes, :axes])
        if estimates.quaternion is not None and estimates.attitude_covariance is not None:
            yaw = rotation.multiply(turn, estimates.quaternion * [-1, -1, -1, 1])
            angle = (2 * np.arctan2(yaw[:, 2], yaw[:, 3]) + np.pi) % (2 * np.pi) - np.pi
            if (rows := settled & np.isfinite(angle)).any():
                heading = Accuracy.of(
                    angle[rows, None], estimates.attitude_covariance[rows, 2:, 2:]
                )
        # A truth that is turned from the body's frame says nothing of how good the heading is.
        return position, heading if heading and heading.errors.mean() < 0.5 else None

    def _truth_at(self, times: Array) -> tuple[Array, Array]:
        assert self.truth is not None
        if len(times) not in self._looked_up:
            self._looked_up.clear()
            self._looked_up[len(times)] = (
                position_at(self.truth, times),
                attitude_at(self.truth, times),
            )
        return self._looked_up[len(times)]


class Folds:
    """Whole recordings when there are several, else blocks of time, each held out in turn.

    Attributes:
        pieces: What is replayed for a decision.
        samples: The shorter pieces that are replayed in a search.
        duration: Of the samples together, s.
    """

    def __init__(self, players: Sequence[Player], truths: Sequence[Truth | None]) -> None:
        self.whole = len(players) > 1
        self.count = min(len(players), _MAX_FOLDS) if self.whole else _BLOCKS
        times = players[0].events[players[0].events[:, 1] == Kind.RANGE, 0]
        self._edges = np.quantile(times, np.arange(1, _BLOCKS) / _BLOCKS)
        spans = []
        for track, player in enumerate(players[:24]):
            cuts = [] if self.whole else np.searchsorted(player.events[:, 0], self._edges).tolist()
            for block, span in enumerate(zip([0, *cuts], [*cuts, len(player.events)])):
                spans.append((track % self.count + block, track, *span))
        self.pieces = _pieces(players, truths, spans, _THOROUGH)
        self.samples = _pieces(players, truths, spans, _QUICK)
        self.duration = sum(float(np.ptp(piece.player.events[:, 0])) for piece in self.samples)

    def of(self, track: Array, time: Array) -> Array:
        """Return the fold of each measurement."""
        return (
            track % self.count if self.whole else np.searchsorted(self._edges, time, side='right')
        )

    def accuracy(
        self, models: Sequence[Model], quick: bool
    ) -> tuple[Accuracy | None, Accuracy | None]:
        """Judge position and heading by the truth, each piece under the model of its fold."""
        found = in_parallel(
            lambda piece: piece.accuracy(models[piece.fold]), self.samples if quick else self.pieces
        )
        positions, headings = zip(*found)
        return Accuracy.pooled(positions), Accuracy.pooled(headings)

    def surprise(self, models: Sequence[Model], quick: bool) -> float:
        """Return the mean negative log density of each next range, which needs no truth."""
        found = in_parallel(
            lambda piece: piece.densities(models[piece.fold]),
            self.samples if quick else self.pieces,
        )
        densities = np.concatenate(found)
        return -float(densities.mean()) if len(densities) else math.inf

    def describe(self) -> str:
        """Return what was held out, for a sentence."""
        return 'held-out recordings' if self.whole else 'held-out blocks of time'


def _pieces(
    players: Sequence[Player],
    truths: Sequence[Truth | None],
    spans: Sequence[tuple[int, int, int, int]],
    budget: int,
) -> list[Piece]:
    """Take the middle of each span of (fold, track, start, stop), as much as the budget allows."""
    pieces = []
    for fold, track, start, stop in spans:
        events = players[track].events[start:stop][:2000]
        ranges = events[:, 1] == Kind.RANGE
        links = min(len(np.unique(events[ranges, 2])), MAX_SLOTS)
        # An event costs more as the state grows: by two for each link, and by other sensors.
        states = 7 + 2 * links + 5 * len(np.unique(events[~ranges, 1]))
        room = int(budget / len(spans) / max(1, states / 25))
        start += max(stop - start - room, 0) // 2
        if stop > start:
            part = players[track].part(start, min(stop, start + room))
            pieces.append(Piece(fold, part, truths[track]))
    return pieces


def in_parallel(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map over threads, which run at once because the kernel releases the interpreter's lock."""
    # Not one for each core: two would take three pieces in the time of four.
    with ThreadPoolExecutor(_MAX_FOLDS) as pool:
        return list(pool.map(work, items))
