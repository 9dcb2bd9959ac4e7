"""Pieces of the recordings to hold out, and the losses of a model when it replays them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import kernel
from empirical_kf.estimation.recording import Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.learning.scores import region_reach
from empirical_kf.models import Model, rotation
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Kind
from empirical_kf.sensors.uwb.links import MAX_SLOTS

#: A single recording is cut into this many blocks of time.
_BLOCKS = 3
#: Several recordings are dealt into at most this many folds.
_MAX_FOLDS = 6
#: The events replayed to judge one model, where there are few links: for a decision, and for one
#: step of a search. With the most seconds for each, they bound the time to learn.
_THOROUGH, _QUICK = (80_000, 20_000) if kernel.COMPILED else (1_500, 600)
_SECONDS_PER_EVENT = 0.008 if kernel.COMPILED else 0.1
#: Estimates made sooner than this (s) after a piece's first range are not judged.
SETTLING = 3.0
#: Each piece is judged in this many stretches of time, which are nearly independent.
_STRETCHES = 3
#: A larger error of height (m) is mostly one of side, which no model decides.
_MOST_HEIGHT_ERROR = 1.0
#: No range counts as less likely than this log density, so that wild ones decide nothing.
_LEAST_LIKELIHOOD = -6.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a model did on some pieces.

    Attributes:
        blocks: The loss in each stretch, NaN where nothing was estimated. With a truth it is the
            log of the mean error, plus half that of the heading. With none it is the negative log
            density of a range.
        errors: The size of each error of position; empty with no truth.
        reach: The log of each over the radius of its 95% region.
    """

    blocks: Array
    errors: Array = field(default_factory=lambda: np.zeros(0))
    reach: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def loss(self) -> float:
        """The mean over the stretches."""
        known = self.blocks[np.isfinite(self.blocks)]
        return float(known.mean()) if len(known) else math.inf

    def describe(self) -> str:
        """Return the figures, for a sentence."""
        if not len(self.errors):
            return f'a mean log density of {-self.loss:+.3f} for each next range'
        covered = np.mean(self.reach <= 0)
        return f'a mean error of {self.errors.mean():.3f} m ({covered:.0%} within the 95% region)'


@dataclass(frozen=True, eq=False)
class Piece:
    """The part of a fold that is replayed."""

    fold: int
    player: Player
    truth: Truth | None
    _looked_up: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def replay(self, model: Model) -> Outcome:
        """Judge a model from a cold start: by the truth, else by how it predicts each range."""
        events, player = self.player.events, self.player.part(0, len(self.player.events))
        if self.truth is None:
            details = np.zeros((len(events), Detail.WIDTH))
            player.advance(model, details)
            rows = (events[:, 1] == Kind.RANGE) & (details[:, Detail.STATUS] > 0)
            losses = -np.maximum(details[rows, Detail.LIKELIHOOD], _LEAST_LIKELIHOOD)
            return Outcome(self._stretches(events[rows, 0], losses, 0.0))
        estimates = player.run(model)
        if estimates.position is None or estimates.position_covariance is None:
            return Outcome(np.full(_STRETCHES, np.nan))
        place, turn = self._truth_at(estimates.time)
        axes = 3 if player.settings.tag_height is None else 2
        errors = (estimates.position - place)[:, :axes]
        rows = (estimates.time >= events[0, 0] + SETTLING) & np.isfinite(errors.sum(axis=1))
        if not rows.any():
            return Outcome(np.full(_STRETCHES, np.nan))
        errors, limits = errors[rows], np.array([np.inf, np.inf, _MOST_HEIGHT_ERROR])[:axes]
        sizes = np.linalg.norm(np.clip(errors, -limits, limits), axis=1)
        blocks = np.log(self._stretches(estimates.time[rows], sizes) + 1e-9)
        if estimates.quaternion is not None:
            yaw = rotation.multiply(turn, estimates.quaternion * [-1, -1, -1, 1])[rows]
            angles = np.abs((2 * np.arctan2(yaw[:, 2], yaw[:, 3]) + np.pi) % (2 * np.pi) - np.pi)
            if np.isfinite(angles).any():
                # A truth that is turned from the body's frame gives the same large angle always.
                means = self._stretches(estimates.time[rows], np.nan_to_num(angles))
                blocks += np.log(np.clip(means, 0.01, 0.5)) / 2 * (not self._imu_drives)
        reach = region_reach(errors, estimates.position_covariance[rows, :axes, :axes])[1]
        return Outcome(blocks, np.linalg.norm(errors, axis=1), reach)

    @property
    def _imu_drives(self) -> bool:
        """Whether the heading is an IMU's, which a cold start takes much of a piece to find."""
        return bool(np.any(self.player.events[:200, 1] == Kind.GYRO))

    def _stretches(self, times: Array, values: Array, settling: float = SETTLING) -> Array:
        """Return the mean of the values in each stretch."""
        first, last = self.player.events[0, 0] + settling, self.player.events[-1, 0]
        index = np.searchsorted(np.linspace(first, max(last, first), _STRETCHES + 1)[:-1], times)
        counts, sums = (np.bincount(index, each, _STRETCHES + 1)[1:] for each in (None, values))
        return sums / np.where(counts > 0, counts, np.nan)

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
        wholes: The recordings from their starts, as far as the budget allows.
        duration: Of the samples together, s.
        has_truth: Whether the loss is against a ground truth.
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
        whole = [(0, track, 0, len(player.events)) for track, player in enumerate(players[:24])]
        self.wholes = _pieces(players, truths, whole, _THOROUGH, middle=False)
        self.has_truth = truths[0] is not None
        self.duration = sum(float(np.ptp(piece.player.events[:, 0])) for piece in self.samples)

    def of(self, track: Array, time: Array) -> Array:
        """Return the fold of each measurement."""
        return (
            track % self.count if self.whole else np.searchsorted(self._edges, time, side='right')
        )

    def replay(self, models: Sequence[Model], quick: bool = False) -> Outcome:
        """Judge each piece under the model of its fold."""
        pieces = self.samples if quick else self.pieces
        return _pooled([piece.replay(models[piece.fold]) for piece in pieces])

    def replay_whole(self, model: Model) -> Outcome:
        """Judge one model on the recordings as `replay` would meet them."""
        return _pooled([piece.replay(model) for piece in self.wholes])

    def describe(self) -> str:
        """Return what was held out, for a sentence."""
        return 'held-out recordings' if self.whole else 'held-out blocks of time'


def _pieces(
    players: Sequence[Player],
    truths: Sequence[Truth | None],
    spans: Sequence[tuple[int, int, int, int]],
    budget: int,
    middle: bool = True,
) -> list[Piece]:
    """Take what the budget allows of each (fold, track, start, stop): its middle, or its start."""
    pieces = []
    for fold, track, start, stop in spans:
        events = players[track].events[start:stop][:2000]
        ranges = events[:, 1] == Kind.RANGE
        links = min(len(np.unique(events[ranges, 2])), MAX_SLOTS)
        # An event costs more as the state grows: by two for each link, and by other sensors.
        states = 7 + 2 * links + 5 * len(np.unique(events[~ranges, 1]))
        room = int(budget / len(spans) / max(1, states / 25))
        times = players[track].events[start:stop, 0]
        seconds = max(budget * _SECONDS_PER_EVENT / len(spans), 4 * SETTLING)
        room = min(room, int(np.searchsorted(times, times[:1] + seconds).sum()))
        start += middle * max(stop - start - room, 0) // 2
        if stop > start:
            part = players[track].part(start, min(stop, start + room))
            pieces.append(Piece(fold, part, truths[track]))
    return pieces


def _pooled(outcomes: Sequence[Outcome]) -> Outcome:
    parts = zip(*((outcome.blocks, outcome.errors, outcome.reach) for outcome in outcomes))
    return Outcome(*map(np.concatenate, parts))
