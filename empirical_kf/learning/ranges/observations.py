"""Turn recordings into the mixed model's observations: errors, and the terms that explain them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Series, Truth, kernel
from empirical_kf.estimation.known_points import Visit
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning.error_model import CELL, GAP
from empirical_kf.learning.mixed_model import Observations, Track
from empirical_kf.learning.ranges import errors as measuring
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.terms import terms
from empirical_kf.learning.ranges.track import Spline, joined
from empirical_kf.learning.ranges.validation import SETTLING
from empirical_kf.models import Model
from empirical_kf.sensors.uwb import nlos
from empirical_kf.sensors.uwb.links import is_difference, is_range

#: What bounds a fit's time: the most events that are filtered, and the most measurements and cells
#: of one link that are learned from. Past those, stretches of so many seconds are left out evenly.
_MAX_EVENTS = 600_000 if kernel.COMPILED else 6_000
_MAX_ROWS, _MAX_CELLS, _STRETCH = 100_000, 10_000, 30.0
#: The longest cell, for a kit that ranges seldom, s.
_MAX_CELL = 2.5
#: A tag that keeps within this distance shows nothing of single anchors, m.
_STANDING = 1.0


@dataclass(frozen=True, eq=False)
class Run:
    """A recording, with its ground truth or with its stays on known points, if it has any."""

    player: Player
    truth: Truth | None = None
    visits: Sequence[Visit] = ()


@dataclass(frozen=True, eq=False)
class Measured:
    """The errors of some runs.

    Attributes:
        errors: Against the ground truth, or else against the filter's track.
        observations: The same, for the learner. A source is a link.
        names: Of the links.
        moved: Whether the tag went anywhere.
        known_points: How many stays on known points there were.
    """

    errors: RangeErrors
    observations: Observations
    names: LinkNames
    moved: bool
    known_points: int

    @property
    def paired(self) -> bool:
        """Whether they are time differences."""
        return self.observations.source.shape[1] == 2

    @property
    def tags(self) -> int:
        """How many tags the robot has."""
        return int(self.names.numbers()[1].max()) + 1


def measure(runs: Sequence[Run], names: LinkNames, prior: Model, paired: bool) -> Measured | None:
    """Return the errors of the ranges or, if ``paired``, of the time differences, if any."""
    chosen = is_difference if paired else is_range
    events = [_unstuck(run.player.events[chosen(run.player.events)]) for run in runs]
    cell = float(np.clip(np.median([_period(rows) for rows in events]), CELL, _MAX_CELL))
    cells = sum(len(np.unique(rows[:, 0] // cell * 1e5 + rows[:, 2])) for rows in events)
    share = min(_MAX_CELLS / cells, _MAX_ROWS / sum(map(len, events)))
    pieces = []
    for index, (run, rows) in enumerate(zip(runs, events)):
        kept = (rows[:, 0] - rows[0, 0]) // _STRETCH * share % 1 < share
        for visit in run.visits:
            kept |= (rows[:, 0] >= visit.start) & (rows[:, 0] <= visit.end)
        track = None if run.truth else _filtered(run.player, prior, _MAX_EVENTS // len(runs))
        pieces.append(_piece(run, index, rows[kept], track, names, cell, paired))
    if not (found := [piece for piece in pieces if piece is not None]):
        return None

    ends = [RangeErrors.concatenate(end) for end in zip(*(piece.ends for piece in found))]
    errors = measuring.combined(*ends)
    firsts = [math.ceil(GAP / cell) * index for index in range(len(found))]
    tracks = [piece.track for piece in found if piece.track]
    observations = Observations(
        time=np.concatenate([piece.time + cell * first for piece, first in zip(found, firsts)]),
        error=errors.error,
        source=np.column_stack([end.link for end in ends]),
        travel=np.concatenate([piece.travel for piece in found]),
        cell=cell,
        terms=terms(ends, names, runs[0].player.site, bool(tracks)),
        track=joined(tracks, firsts) if tracks else None,
    )
    moved = max(piece.extent for piece in found) > _STANDING
    return Measured(errors, observations, names, moved, sum(len(run.visits) for run in runs))


@dataclass(frozen=True, eq=False)
class _Piece:
    """One run's part of `Measured`. Its times start from zero."""

    ends: tuple[RangeErrors, ...]
    time: Array
    travel: Array
    extent: float
    track: Track | None


def _unstuck(events: Array) -> Array:
    """Leave out the runs in which a link repeats itself, unless that is this kit's habit."""
    order = np.lexsort((events[:, 4], events[:, 2]))
    changed = np.append(True, np.diff(events[order, 2:5], axis=0).any(axis=1))
    run = np.cumsum(changed) - 1
    stuck = np.bincount(run)[run] * changed.mean() > nlos.PARAMETERS.stuck_repeats
    return events[np.sort(order[~stuck])] if stuck.mean() < 0.5 else events


def _period(events: Array) -> float:
    """Return the usual time between two measurements of one link, s."""
    steps = np.diff(events[np.argsort(events[:, 2], kind='stable'), 0])
    return float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0


def _filtered(player: Player, model: Model, count: int) -> Estimates:
    estimates = player.part(0, count).with_method('full').run(model)
    if estimates.position is None:
        return estimates
    return estimates.select(np.isfinite(estimates.position[:, 0]))


def _pinned(time: Array, places: Array, unknown: Array, visits: Sequence[Visit]) -> Array:
    """Return the places with each visit's moved onto its point, and clear ``unknown`` there."""
    places = places.copy()
    for visit in visits:
        during = (time >= visit.start) & (time <= visit.end)
        since = time[during] - (visit.start + visit.end) / 2
        centred = since - since.sum() / max(len(since), 1)
        for axis in np.flatnonzero(np.isfinite(visit.position)):
            # A tag that only passes the point keeps its speed.
            speed = centred @ places[during, axis] / max(centred @ centred, 1e-9)
            places[during, axis] = visit.position[axis] + speed * since
            unknown[during, axis] = 0.0
    return places


def _piece(
    run: Run,
    index: int,
    events: Array,
    filtered: Estimates | None,
    names: LinkNames,
    cell: float,
    paired: bool,
) -> _Piece | None:
    origin, truth, spline = events[0, 0], run.truth, None
    if filtered is not None:
        if not len(filtered.time):
            return None
        settled = filtered.time[0] + min(SETTLING, np.ptp(filtered.time) / 4)
        events = events[(events[:, 0] >= settled) & (events[:, 0] <= filtered.time[-1])]
        if not len(events):
            return None
        spline = Spline(filtered, events[:, 0], origin, cell)
        truth = spline.as_truth()
    assert truth is not None and truth.position is not None
    moving, unknown = truth, np.ones((len(truth.position.time), 4))
    if spline is not None:
        places = _pinned(events[:, 0], truth.position.values, unknown, run.visits)
        truth = replace(truth, position=Series(events[:, 0], places))

    player = run.player.part(0, 0)
    player.events = events
    ends = measuring.ends(player, truth, index, names, paired)
    if not len(time := ends[0].time):
        return None
    # Steps of a second, so that the reference's own jitter is not taken for travel.
    marks = np.append(time[np.unique((time - origin) // 1.0, return_index=True)[1]], time[-1])
    places = np.nan_to_num(position_at(moving, marks))
    way = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    track = None
    if spline is not None:
        rows = np.searchsorted(events[:, 0], time)
        jacobian = sum(s * np.column_stack([e.direction, e.swing]) for e, s in zip(ends, (1, -1)))
        unknown[:, 2] *= player.settings.tag_height is None
        track = spline.correction(rows, jacobian * unknown[rows])
    extent = float(np.ptp(places[:, :2], axis=0).max())
    return _Piece(ends, time - origin, np.interp(time, marks, way), extent, track)
