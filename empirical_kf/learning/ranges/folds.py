"""Pieces of the recordings to hold out, and the losses of a model when it replays them."""

from __future__ import annotations

import math
import os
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
from empirical_kf.learning.scores import log_predictive_events, region_loss
from empirical_kf.models import Model, rotation
from empirical_kf.models.state import MAX_SLOTS, Kind

#: A single recording is cut into this many blocks of time.
_BLOCKS = 3
#: The events replayed to judge one model, where there are few links. It bounds the time to learn.
_BUDGET = 60_000 if kernel.COMPILED else 1_200
#: Estimates made sooner than this (s) after a piece's first range are not judged.
SETTLING = 3.0

_Item, _Result = TypeVar('_Item'), TypeVar('_Result')


@dataclass(frozen=True)
class Loss:
    """How well a model did on ``count`` estimates. Without truth, only ``total`` is known."""

    count: int = 0
    total: float = math.nan
    error: float = math.nan
    coverage: float = math.nan

    @classmethod
    def pooled(cls, losses: Sequence[Loss]) -> Loss:
        """Return the mean, weighted by count. A piece on which the filter never started is left out."""
        rows = np.array([[*vars(loss).values()] for loss in losses if loss.count]).reshape(-1, 4)
        if not len(rows):
            return cls(0, math.inf)
        return cls(int(rows[:, 0].sum()), *np.average(rows[:, 1:], axis=0, weights=rows[:, 0]))


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a fold that is replayed."""

    fold: int
    player: Player
    truth: Truth | None
    _looked_up: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def loss(self, model: Model) -> Loss:
        """Judge a model by the truth, or with none by how well it predicts each next range."""
        if self.truth is None:
            events = self.player.events
            details = np.zeros((len(events), Detail.WIDTH))
            tuning = self.player.advance(model, details).belief.tuning
            rows = (events[:, 1] == Kind.RANGE) & (events[:, 0] >= events[0, 0] + SETTLING)
            densities = log_predictive_events(tuning, events[rows], details[rows])
            densities = densities[np.isfinite(densities)]
            return Loss(len(densities), -float(densities.mean())) if len(densities) else Loss()
        estimates = self.player.run(model)
        if estimates.position is None or estimates.position_covariance is None:
            return Loss()
        place, turn = self._truth_at(estimates.time)
        axes = 3 if self.player.settings.tag_height is None else 2
        errors = (estimates.position - place)[:, :axes]
        rows = np.isfinite(errors.sum(axis=1)) & (
            estimates.time >= self.player.events[0, 0] + SETTLING
        )
        if not rows.any():
            return Loss()
        error = float(np.linalg.norm(errors[rows], axis=1).mean())
        total = math.log(error + 1e-9)
        region, coverage = region_loss(
            errors[rows], estimates.position_covariance[rows, :axes, :axes]
        )
        # The paper's method cannot make its covariance honest, and would only lose accuracy trying.
        if self.player.settings.method != 'paper':
            total += region / 2
        if estimates.quaternion is not None and estimates.attitude_covariance is not None:
            yaw = rotation.multiply(turn[rows], estimates.quaternion[rows] * [-1, -1, -1, 1])
            angle = (2 * np.arctan2(yaw[:, 2], yaw[:, 3]) + np.pi) % (2 * np.pi) - np.pi
            known = np.isfinite(angle)
            if known.any():
                spread = estimates.attitude_covariance[rows][known, 2:, 2:]
                total += math.log(np.abs(angle[known]).mean() + 1e-9) / 2
                total += region_loss(angle[known, None], spread)[0] / 4
        return Loss(int(rows.sum()), total, error, coverage)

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
    """Whole recordings when there are several, else blocks of time, each held out in turn."""

    def __init__(self, players: Sequence[Player], truths: Sequence[Truth | None]) -> None:
        self.whole = len(players) > 1
        self.count = min(len(players), 6) if self.whole else _BLOCKS
        times = players[0].events[players[0].events[:, 1] == Kind.RANGE, 0]
        self._edges = np.quantile(times, np.arange(1, _BLOCKS) / _BLOCKS)
        spans = []
        for track, player in enumerate(players[:24]):
            cuts = [] if self.whole else np.searchsorted(player.events[:, 0], self._edges).tolist()
            for block, span in enumerate(zip([0, *cuts], [*cuts, len(player.events)])):
                spans.append((track % self.count + block, track, *span))
        self.pieces = []
        for fold, track, start, stop in spans:
            events = players[track].events[start:stop]
            links = min(len(np.unique(events[:1000, 2])), MAX_SLOTS)
            room = int(_BUDGET / len(spans) / max(1, (links / 12) ** 1.5))
            start += max(stop - start - room, 0) // 2
            if stop > start:
                part = players[track].part(start, min(stop, start + room))
                self.pieces.append(Piece(fold, part, truths[track]))
        self.duration = sum(float(np.ptp(piece.player.events[:, 0])) for piece in self.pieces)

    def of(self, track: Array, time: Array) -> Array:
        """Return the fold of each measurement."""
        return (
            track % self.count if self.whole else np.searchsorted(self._edges, time, side='right')
        )

    def losses(self, models: Sequence[Model]) -> list[Loss]:
        """Return each piece's loss under the model of its fold."""
        return in_parallel(lambda piece: piece.loss(models[piece.fold]), self.pieces)

    def describe(self) -> str:
        """Return what was held out, for a sentence."""
        return 'held-out recordings' if self.whole else 'held-out blocks of time'


def in_parallel(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map over threads, which run at once because the kernel releases the interpreter's lock."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        return list(pool.map(work, items))
