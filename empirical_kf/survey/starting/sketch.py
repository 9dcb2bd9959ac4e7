"""Solve the small network from one start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.priors import EXACT, FREEDOM, OFFSET, Given, Layout, Shared
from empirical_kf.survey.solver.factors import Distances, linear
from empirical_kf.survey.solver.losses import Student, built_in
from empirical_kf.survey.solver.problem import Problem
from empirical_kf.survey.starting.basins import Basin, raised
from empirical_kf.survey.starting.first_guesses import HEIGHT_VARIATION
from empirical_kf.survey.starting.network import Network
from empirical_kf.survey.tracks import SPACING

#: The network takes its ranges for independent, and would follow their errors to any offset. So
#: the offset is held by this standard deviation (m) until the whole problem is solved.
_OFFSET_DEVIATION = 0.05
#: Odometry is trusted for the length of a chord that takes up to this long, s.
_CHORD_TIME = 15.0
#: Chords join instants that are so many apart, which gives the track a shape as well as a length.
_LAGS = (1, 2, 4)


def sketch(
    network: Network,
    given: Given,
    start: Layout,
    widenings: Sequence[float] = (),
    rounds: int = 12,
) -> Basin:
    """Take a step under the built-in noise times each of ``widenings``, and then settle."""
    problem = Problem(start.track)
    shared = Shared(problem, given, start, network.owner)
    points = 3 * np.arange(len(network.keys))
    key, anchor, distance = network.views
    views = Distances(
        loss=built_in(1.0),
        distance=distance,
        points=np.column_stack([points[key], shared.anchors[anchor, 0]]),
        shares=np.tile([1.0, -1.0], (len(key), 1)),
        offsets=np.column_stack([shared.own_offsets[anchor], np.full(len(key), shared.offset)]),
    )
    pairs = shared.between_anchors(network.pairs, built_in(1.0))
    variation = np.where(np.isfinite(given.levels), EXACT, HEIGHT_VARIATION)[network.owner]
    reference = network.reference[network.keys]
    known = np.isfinite(reference) & [True, True, not given.has_heights]
    columns = (points[:, None] + np.arange(3))[known]
    problem.add(
        views,
        pairs,
        _chords(network, points),
        linear(Student(_OFFSET_DEVIATION), (shared.offset, 1), target=OFFSET[0]),
        linear(Student(variation, FREEDOM), (points + 2, 1), (shared.levels[network.owner], -1)),
        shared.true_length(Student(0.1, FREEDOM), columns, reference[known]),
    )
    for widening in widenings:
        views.loss = pairs.loss = built_in(widening)
        problem.settle(1, 0.0)
    views.loss = pairs.loss = built_in(1.0)
    problem.settle(rounds, 0.05)
    state = problem.state
    layout = Layout(
        state[shared.anchors], state[: problem.track].reshape(-1, 3), state[shared.offset]
    )
    shares = np.bincount(key, views.loss.cost(views.errors(state)), len(points))
    return Basin(raised(layout, given), problem.cost(), shares)


def _chords(network: Network, points: Array) -> Distances:
    """Return the odometry's distances between near instants, which no mirror changes."""
    keys = network.keys
    first, last = np.hstack(
        [[np.arange(len(keys))[:-lag], np.arange(lag, len(keys))] for lag in _LAGS]
    )
    length = np.abs(network.reckoned[keys[last]] - network.reckoned[keys[first]])
    spell = np.cumsum(np.isnan(network.reckoned))[keys] + network.stretch[keys]
    near = (spell[first] == spell[last]) & (SPACING * (keys[last] - keys[first]) < _CHORD_TIME)
    rows = np.flatnonzero(near & (length > 0.1))
    return Distances(
        loss=Student(0.05 + 0.05 * length[rows], FREEDOM),
        distance=length[rows],
        points=np.column_stack([points[first[rows]], points[last[rows]]]),
        shares=np.tile([1.0, -1.0], (len(rows), 1)),
        offsets=np.empty((len(rows), 0), dtype=int),
    )
