"""The unknowns that every problem shares, and what is believed of them before any range.

Positions are held in the ranges' own metres, ``1 + scale`` times the true ones. Ranges alone then
say nothing of the scale, and only what has a true length does: heights, measured anchors, a
reference track and odometry.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.inputs import Pairs
from empirical_kf.survey.solver.factors import Distances, Linear, linear
from empirical_kf.survey.solver.losses import Loss, Student
from empirical_kf.survey.solver.problem import Problem

#: What UWB kits do, as a mean and a deviation: the offset that all ranges share (m), and the scale.
OFFSET, SCALE = (0.05, 0.2), (0.005, 0.01)
#: The same for how much shorter they read at no distance than far away, m.
_SAG = (0.08, 0.1)
#: Standard deviation of the offset that each anchor and each tag adds, m.
_OWN_OFFSET = 0.055
#: With heavy tails, a weight claims this many times the information that its range has.
_PAIR_DISCOUNT = 1.5
#: The tails of beliefs that a recording may overrule, as Student's degrees of freedom.
FREEDOM = 4.0
#: Anchors of unknown height: their mean over the tag, its standard deviation, and their scatter, m.
ABOVE, _ABOVE_DEVIATION, HEIGHT_SCATTER = 1.3, 1.0, 0.8
#: Standard deviation of a rough guess's x, y and z, until the ranges show how good it is, m.
GUESS = (1.0, 1.0, 0.2)
#: Standard deviation of a place or a height that was measured with a tape, m.
TAPE = 0.02
#: Standard deviation of a quantity that is fixed by definition, m.
EXACT = 0.002


@dataclass(frozen=True, eq=False)
class Given:
    """The user's knowledge as arrays, about ``origin``. NaN is unknown.

    Attributes:
        origin: Shape (3,): a place near the site, in the user's frame.
        position: Shape (n, 3).
        deviation: Shape (n, 3). NaN for a rough guess, whose standard deviation is learned, and
            infinite where the position serves only as a start.
        levels: Shape (bodies,): the tags' heights.
        referenced: Whether a reference track or known points give the frame.
        levelled: Whether they give z too.
    """

    origin: Array
    position: Array
    deviation: Array
    levels: Array
    referenced: bool = False
    levelled: bool = False

    @property
    def has_heights(self) -> bool:
        """Whether any anchor's height is known."""
        return bool(np.isfinite(self.position[:, 2]).any())


@dataclass(frozen=True, eq=False)
class Layout:
    """A candidate solution.

    Attributes:
        anchors: Shape (n, 3).
        track: Shape (k, 3): the tag at some instants.
        offset: The offset that all ranges share.
    """

    anchors: Array
    track: Array
    offset: float = OFFSET[0]

    def levels(self, owner: Array, bodies: int) -> Array:
        """Return each body's median height, given the body of each point of the track."""
        heights = [self.track[owner == body, 2] for body in range(bodies)]
        return np.array([np.median(own if len(own) else self.track[:, 2]) for own in heights])


class Shared:
    """The columns of the shared unknowns, which this adds to a problem with their priors."""

    def __init__(self, problem: Problem, given: Given, start: Layout, owner: Array) -> None:
        """Start at ``start``, whose track's points belong to the bodies numbered in ``owner``."""
        self.problem, self.coarseness = problem, 1.0
        self.anchors = problem.unknowns(start.anchors)
        self.own_offsets = problem.unknowns(np.zeros(len(start.anchors)))
        kit = problem.unknowns([start.offset, SCALE[0], _SAG[0]])
        self.offset, self.scale, self.sag = kit.tolist()
        self.levels = problem.unknowns(start.levels(owner, len(given.levels)))
        self._kit = [
            linear(Student(OFFSET[1]), (self.offset, 1), target=OFFSET[0]),
            linear(Student(SCALE[1], FREEDOM), (self.scale, 1), target=SCALE[0]),
            linear(Student(_OWN_OFFSET, 2 * FREEDOM), (self.own_offsets, 1)),
        ]
        problem.add(linear(Student(_SAG[1]), (self.sag, 1), target=_SAG[0]))
        self._usual = [factor.loss for factor in self._kit]
        problem.add(*self._kit)
        known = np.isfinite(given.position)
        sure, rough = known & np.isfinite(given.deviation), known & np.isnan(given.deviation)
        for loss, least, chosen in (
            (Student(given.deviation[sure], FREEDOM), None, sure),
            (Student(GUESS[0], FREEDOM), GUESS[0] / 2, rough & [True, True, False]),
            (Student(GUESS[2], FREEDOM), GUESS[2] / 2, rough & [False, False, True]),
        ):
            rows = self.true_length(loss, self.anchors[chosen], given.position[chosen])
            problem.add(replace(rows, least=least))
        self._add_heights(given, start)

    def true_length(self, loss: Loss, columns: Array, values: Array) -> Linear:
        """Return the rows that say that unknowns are ``values`` in true metres."""
        return linear(loss, (columns, 1), (self.scale, -values), target=values)

    def tag_offsets(self, count: int) -> Array:
        """Add the offsets of ``count`` tags, and return their columns."""
        columns = self.problem.unknowns(np.zeros(count))
        self.problem.add(linear(Student(_OWN_OFFSET, 2 * FREEDOM), (columns, 1)))
        return columns

    def between_anchors(self, pairs: Pairs, loss: Loss) -> Distances:
        """Return the rows of the ranges between anchors."""
        count = len(pairs.distance)
        return Distances(
            loss=loss,
            repeats=_PAIR_DISCOUNT,
            distance=pairs.distance,
            points=self.anchors[pairs.ends, 0],
            shares=np.tile([1.0, -1.0], (count, 1)),
            offsets=np.column_stack([self.own_offsets[pairs.ends], np.full(count, self.offset)]),
            sag=self.sag,
        )

    def coarsen(self, factor: float) -> None:
        """Expect a radio that is ``factor`` times noisier than UWB to be that much less true."""
        self.coarseness = factor
        for rows, usual in zip(self._kit, self._usual):
            assert isinstance(usual, Student)
            rows.loss = Student(factor * usual.deviation, usual.freedom)

    def _add_heights(self, given: Given, start: Layout) -> None:
        problem, levels = self.problem, given.levels.copy()
        if len(levels) and not (given.has_heights or given.levelled or np.isfinite(levels).any()):
            levels[0] = 0.0
        fixed = np.isfinite(levels)
        typical = problem.unknowns(start.anchors[:, 2].mean())
        if not (len(levels) or given.has_heights):
            problem.add(linear(Student(EXACT), (typical, 1)))
        above = Student(_ABOVE_DEVIATION * (2 if given.has_heights else 1), FREEDOM)
        problem.add(
            self.true_length(Student(EXACT), self.levels[fixed], levels[fixed]),
            linear(Student(HEIGHT_SCATTER, FREEDOM), (self.anchors[:, 2], 1), (typical, -1)),
            linear(above, (typical, 1), (self.levels, -1), target=ABOVE),
        )
