"""Solve an adjustment while learning its noise: that of the ranges, the aids and the motion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import builtin
from empirical_kf.survey.adjustment import Adjustment
from empirical_kf.survey.solver.factors import Factor
from empirical_kf.survey.solver.losses import Empirical, Student, built_in
from empirical_kf.survey.solver.problem import Problem
from empirical_kf.survey.tracks import SPACING

#: The most rounds of learning, and the step (in standard deviations) below which they have ended.
_ROUNDS, _CONVERGED = 20, 0.25
#: Widenings of the noise that close the loops of a dead-reckoned track.
_AFAR = (64.0, 64.0, 32.0, 32.0, 16.0, 16.0, 8.0, 8.0)
#: How many tracks are drawn from the posterior to find how much of each factor they use up.
_DRAWS = 8
#: The fewest ranges from which a whole distribution is learned. Fewer give only a width.
_FEWEST_FOR_A_SHAPE = 300
#: No range is taken to be better than this, m.
_FINEST = 0.01
#: The widest core (m) of a UWB kit's noise. A radio beyond it is expected to be coarse throughout.
_UWB_CORE = 0.1
#: Errors are taken to be independent after this long, s.
_MEMORY = 8.0
#: The tag is let climb this many times more than it is seen to. Held to what is seen, the layout
#: bends so that it seems to climb less still, and the standard deviations come out too small.
_SLACK = 3.0
#: In learning from few rows, what was believed before is worth this many of them.
_PRIOR_ROWS = 6.0


def draw_in(adjustment: Adjustment, from_afar: bool = False) -> None:
    """Bring a fresh adjustment near its minimum, under the built-in noise."""
    for widening in (*(_AFAR if from_afar else ()), 4.0, 2.0, 1.0, 1.0):
        adjustment.ranges.loss = built_in(widening)
        adjustment.problem.settle(1, 0.0)


def refine(adjustment: Adjustment, progress: Callable[[float], None]) -> None:
    """Alternate between descending and learning the noise, until the anchors stay."""
    problem, small_steps = adjustment.problem, 0
    for turn in range(_ROUNDS):
        problem.linearise()
        before = problem.state
        problem.descend()
        _learn(adjustment)
        progress(1 - 0.85 ** (turn + 1))
        moved = np.linalg.norm(problem.root.shared @ (problem.state - before)[problem.track :])
        small_steps = small_steps + 1 if moved < _CONVERGED else 0
        if small_steps == 2:
            break
    for factor in adjustment.climbs:
        assert isinstance(factor.loss, Student)
        factor.loss = Student(_SLACK * factor.loss.deviation, factor.loss.freedom)
    problem.settle(10, 0.03)


def refine_like(adjustment: Adjustment, model: Adjustment) -> None:
    """Solve under the noise that another start learned, so that their costs compare."""
    for factor, learned in zip(adjustment.problem.factors, model.problem.factors):
        factor.loss, factor.repeats = learned.loss, learned.repeats
    adjustment.problem.settle(15, 0.03)


def _learn(adjustment: Adjustment) -> None:
    problem = adjustment.problem
    draws = np.zeros((len(problem.state), _DRAWS))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (problem.track, _DRAWS))
    draws[: problem.track] = problem.root.solve_track(signs)
    leverages = np.mean((problem.jacobian @ draws) ** 2, axis=1)
    for factor in problem.factors:
        leverage = min(float(leverages[problem.rows(factor)].mean()), 0.98)
        if factor is adjustment.ranges:
            _learn_ranges(adjustment, leverage)
        elif factor is adjustment.pairs:
            leverage_of = _exact_leverages(problem, factor)
            checked = leverage_of < 0.8
            errors = factor.errors(problem.state)[checked] / (1 - leverage_of[checked]) ** 0.5
            factor.loss = _rescaled(errors)
        elif factor.least is not None:
            if not problem.on_track(factor):
                leverage = float(_exact_leverages(problem, factor).mean())
            _learn_deviation(factor, problem.state, leverage)
    loss = (adjustment.ranges if problem.track else adjustment.pairs).loss
    assert isinstance(loss, Empirical)
    adjustment.shared.coarsen(max(loss.core / _UWB_CORE, 1.0))


def _exact_leverages(problem: Problem, factor: Factor) -> Array:
    """Return the share of each row that goes into the solution, for a factor off the track."""
    rows = problem.jacobian[problem.rows(factor), problem.track :]
    return np.asarray(rows.multiply(rows @ problem.root.covariance()).sum(axis=1)).ravel()


def _learn_deviation(factor: Factor, state: Array, leverage: float) -> None:
    """Move the standard deviation to what the errors show, over the rows that are not used up."""
    assert isinstance(factor.loss, Student) and factor.least is not None
    errors = factor.errors(state)
    ratio = (np.sum(factor.loss.weight(errors) * errors**2) + 1) / (
        len(errors) * (1 - leverage) + 1
    )
    deviation = max(factor.loss.deviation * np.clip(ratio, 0.2, 5) ** 0.5, factor.least)
    factor.loss = Student(float(deviation), factor.loss.freedom)


def _learn_ranges(adjustment: Adjustment, leverage: float) -> None:
    """Refit the ranges' distribution, and find how many of them are worth one independent range."""
    problem, ranges, tracks = adjustment.problem, adjustment.ranges, adjustment.tracks
    errors = ranges.errors(problem.state)
    weights = ranges.loss.weight(errors)
    if len(errors) < _FEWEST_FOR_A_SHAPE:
        ranges.loss = _rescaled(errors / (1 - leverage) ** 0.5)
    else:
        # The track has taken up a part of the small errors, which is given back as noise.
        assert isinstance(ranges.loss, Empirical)
        lost = np.hypot(ranges.loss.core * min(leverage, 0.7) ** 0.5, _FINEST)
        ranges.loss = Empirical(errors + np.random.default_rng(0).normal(0, lost, len(errors)))

    # The sandwich estimate: the variance of the gradients' sums over time, to their information.
    gradients = weights * errors
    counts = np.maximum(np.bincount(tracks.anchor), 1)
    gradients -= (np.bincount(tracks.anchor, gradients) / counts)[tracks.anchor]
    groups = (tracks.at * SPACING / _MEMORY).astype(int) * len(counts) + tracks.anchor
    slow = np.sum(np.bincount(groups, gradients) ** 2) / adjustment.redundancy
    information = np.sum(gradients**2) / (1 - leverage) + 1e-9
    needed = np.sum(weights) * max(slow, information) / information**2
    # Ranges that are better than `_FINEST` pull on nothing, and need no discount.
    needed *= min(information / np.sum(weights) * 4, 1.0)
    repeats = float(np.clip(needed, 1.0, 4 * ranges.repeats) * ranges.repeats) ** 0.5
    # All that the track touches is discounted alike, so that the track itself stays the same.
    for factor in filter(problem.on_track, problem.factors):
        factor.repeats = repeats


def _rescaled(errors: Array) -> Empirical:
    """Return the built-in noise at the errors' width."""
    seen = np.quantile(np.abs(errors), 0.68) / builtin.RANGES.noise.spread if len(errors) else 1.0
    return built_in(((len(errors) * seen**2 + _PRIOR_ROWS) / (len(errors) + _PRIOR_ROWS)) ** 0.5)
