"""The whole problem: every range, a smooth track, and the aids, started from a basin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from empirical_kf.arrays import Array
from empirical_kf.estimation.known_points import Visit
from empirical_kf.survey.aids import Aids, moments
from empirical_kf.survey.geometry import principal_axes
from empirical_kf.survey.priors import EXACT, FREEDOM, TAPE, Given, Layout, Shared
from empirical_kf.survey.solver.factors import Distances, Linear, Moves, linear
from empirical_kf.survey.solver.losses import Student, built_in
from empirical_kf.survey.solver.problem import Problem
from empirical_kf.survey.starting.basins import Basin, raised
from empirical_kf.survey.starting.first_guesses import tag_spheres
from empirical_kf.survey.starting.network import Network
from empirical_kf.survey.tracks import SPACING, Body, Tracks, basis

#: Standard deviation of the horizontal acceleration, m/s². It is wide: a tight one would shrink the
#: layout.
_SWERVE = 0.5
#: The control points' shares in the spline's value at one of them, and in its differences.
_VALUE = np.array([1, 4, 1]) / 6
_STEP, _BEND = np.convolve(_VALUE, [-1, 1]), np.convolve(_VALUE, [1, -2, 1])
#: Standard deviation of the odometry's scale. Its tails are heavy, since a wheel's radius may be
#: mistyped.
ODOMETRY_SCALE = 0.012
#: The time (s) over which the evidence for a first yaw is gathered, with a sensor of turns.
_YAW_TIME = 6.0
#: Solutions are compared over spans of this time (s), which is longer than most NLOS periods.
_SPAN = 4.0
#: How still a tag is held on a known point, m.
_STEADY = 0.01


class Adjustment:
    """The problem, and where its parts are.

    Attributes:
        mirrored: Whether the body's sensors see the layout as its mirror image.
        handed: Whether any of them could tell.
        climbs: The factors that hold the height of the track.
        redundancy: The share of a slow error that the track cannot take up.
        references: The factors that hold its x and y to a reference track.
        points: Each known point, with the columns of its error in x and y.
        gains: The columns of the odometry's errors of scale.
    """

    def __init__(
        self,
        tracks: Tracks,
        aids: Sequence[Aids],
        network: Network,
        given: Given,
        start: Layout,
        mirrored: bool = False,
        reckoned: bool = False,
    ) -> None:
        self.tracks, self.mirrored, self._given = tracks, mirrored, given
        self.climbs: list[Linear] = []
        self.references: list[Linear] = []
        self.points: list[tuple[Array, Array]] = []
        self.gains: list[int] = []
        lever = _levers(tracks, aids, given, mirrored)
        free = np.array([not aid.aligned for aid in aids], dtype=bool)
        self._armed = np.bincount(self._owners(), lever[:, :2].any(axis=1), len(aids)) > 0
        moving = any(aid.reckoned is not None or aid.inertial is not None for aid in aids)
        turning = moving or bool((self._armed & free).any())
        arms = [tracks.lever[self._owners() == index] for index in np.flatnonzero(free)]
        self.handed = moving or any(principal_axes(arm)[0][0] > 0.02 for arm in arms)
        self.width = 4 if turning else 3
        track = np.zeros((len(tracks.stretch), self.width))
        track[:, :3] = _first_track(tracks, network, given, start, reckoned)
        self.problem = problem = Problem(track)
        self.shared = shared = Shared(problem, given, replace(start, track=track), tracks.owner)
        knots, shares = basis(tracks.at)
        offsets = shared.own_offsets[tracks.anchor], shared.tag_offsets(len(set(tracks.tag)))
        noise = built_in(1.0)
        self.ranges = Distances(
            loss=noise,
            distance=tracks.distance,
            points=np.column_stack([self.width * knots, shared.anchors[tracks.anchor, 0]]),
            shares=np.column_stack([shares, -np.ones(len(shares))]),
            offsets=np.column_stack(
                [offsets[0], offsets[1][tracks.tag], np.full(len(shares), shared.offset)]
            ),
            sag=shared.sag,
            lever=lever if lever.any() else None,
            turning=turning and bool(self._armed.any()),
        )
        self.pairs = shared.between_anchors(network.pairs, noise)
        problem.add(self.ranges, self.pairs)
        used = np.where(np.isfinite(given.levels), 2.0, 2.7)[tracks.owner]
        used[np.isfinite(network.reference[:, 0])] = 0.0
        self.redundancy = max(1 - used.sum() / max(np.isfinite(network.table).sum(), 1), 0.2)
        for index, (body, aid) in enumerate(zip(tracks.bodies, aids)):
            self._add_motion(index, body, aid, given)
            if aid.reference is not None:
                self._add_reference(index, body, aid, network.reference, given)
            for visit in aid.visits:
                self._add_visit(body, visit, lever[self._owners() == index], given)
            if turning:
                self._add_turning(index, body, aid)

    @property
    def layout(self) -> Layout:
        """The anchors, and the track at its control points."""
        state = self.problem.state
        track = state[: self.problem.track].reshape(-1, self.width)[:, :3]
        layout = Layout(state[self.shared.anchors], track, state[self.shared.offset])
        return raised(layout, self._given)

    def basin(self) -> Basin:
        """Return the present solution, with the ranges' cost shared among spans of time."""
        ranges = self.ranges
        costs = ranges.loss.cost(ranges.errors(self.problem.state)) / ranges.repeats
        shares = np.bincount((self.tracks.at * SPACING / _SPAN).astype(int), costs)
        return Basin(self.layout, self.problem.cost(), shares)

    def _owners(self) -> Array:
        return self.tracks.owner[self.tracks.at.astype(int)]

    def _runs(self, index: int, length: int) -> Array:
        runs = self.tracks.runs(length)
        return runs[self.tracks.owner[runs[:, 0]] == index]

    def _difference(self, runs: Array, axis: int, shares: Sequence[float] | Array) -> list:
        return [(self.width * knots + axis, share) for knots, share in zip(runs.T, shares)]

    def _add_motion(self, index: int, body: Body, aid: Aids, given: Given) -> None:
        """Add that the track is smooth, and climbs only as much as it is seen to."""
        runs, bend = self._runs(index, 3), (1, -2, 1)
        swerve = Student(_SWERVE * SPACING**2)
        heights = (self.width * body.knots + 2, 1), (self.shared.levels[index], -1)
        self.problem.add(*(linear(swerve, *self._difference(runs, axis, bend)) for axis in (0, 1)))
        if np.isfinite(given.levels[index]):
            self.problem.add(linear(Student(EXACT), *heights))
            return
        steps = self._difference(self._runs(index, 2), 2, (-1, 1))
        climbs = [
            linear(Student(0.1, FREEDOM), *steps, least=0.004),
            linear(Student(0.05), *self._difference(runs, 2, bend), least=0.002),
        ]
        self.climbs += climbs
        self.problem.add(linear(Student(3.0), *heights), *climbs)
        if aid.inertial is not None:
            runs = self._runs(index, len(_BEND))
            felt = np.diff(aid.inertial[runs[:, 1:-1] - body.knots[0], 2], 2)[:, 0]
            runs, felt = runs[np.isfinite(felt)], felt[np.isfinite(felt)]
            gain = self.problem.unknowns(0.0)
            terms = [*self._difference(runs, 2, _BEND), (gain, -felt)]
            self.problem.add(
                linear(Student(0.03, FREEDOM), *terms, target=felt, least=0.005),
                linear(Student(0.05, FREEDOM), (gain, 1)),
            )

    def _add_reference(
        self, index: int, body: Body, aid: Aids, reference: Array, given: Given
    ) -> None:
        """Add that the track is the reference, which may be stamped a little early or late."""
        problem, runs = self.problem, self._runs(index, 3)
        # With known heights, the tag may be anywhere above the point that the reference follows.
        delay, half_square, lift = problem.unknowns([0.0, 0.0, 0.0]).tolist()
        problem.add(
            linear(Student(0.1, FREEDOM), (delay, 1)),
            linear(Student(0.02, FREEDOM), (half_square, 1)),
            linear(Student(0.5 if given.has_heights else EXACT, FREEDOM), (lift, 1)),
        )
        # A robot's pose is seldom that of its tag, which an attitude lets be found.
        arm = problem.unknowns([0.0, 0.0])
        unknown = aid.aligned and not body.recording.tags
        problem.add(linear(Student(0.2 if unknown else EXACT, FREEDOM), (arm, 1)))
        ways = [aid.turned(body.time, np.tile(way, (len(body.time), 1))) for way in np.eye(3)[:2]]
        for axis in range(2 if np.isfinite(given.levels[index]) else 3):
            rows = runs[np.isfinite(reference[runs, axis]).all(axis=1)]
            before, place, after = reference[rows, axis].T
            terms = [(self.shared.scale, -place), (delay, (after - before) / (2 * SPACING))]
            terms += [(half_square, (2 * place - before - after) / SPACING**2)]
            terms += [*self._difference(rows, axis, _VALUE), (lift, -float(axis == 2))]
            terms += [(at, -way[rows[:, 1] - body.knots[0], axis]) for at, way in zip(arm, ways)]
            follows = linear(Student(0.03, FREEDOM), *terms, target=place, least=0.01)
            problem.add(follows)
            self.references += [follows] * (axis < 2)

    def _add_visit(self, body: Body, visit: Visit, levers: Array, given: Given) -> None:
        """Add that the tag stood on a point, which was measured with a tape."""
        knots, shares = basis(np.interp(moments(visit), body.time, body.knots))
        place, errors = visit.position - given.origin, self.problem.unknowns(np.zeros(3))
        # The track is that of the body's origin, which a lever arm parts from the tag.
        deviation = np.hypot(TAPE, np.linalg.norm(levers, axis=1).mean())
        self.problem.add(linear(Student(deviation, FREEDOM), (errors, 1)))
        for axis in np.flatnonzero(np.isfinite(place)):
            terms = [(self.width * at + axis, share) for at, share in zip(knots.T, shares.T)]
            terms += [(self.shared.scale, -place[axis]), (errors[axis], -1)]
            self.problem.add(linear(Student(_STEADY, FREEDOM), *terms, target=place[axis]))
        self.points.append((visit.position, errors[:2]))

    def _add_turning(self, index: int, body: Body, aid: Aids) -> None:
        """Add the odometry or the IMU, and how the yaw may change. Then find a first yaw."""
        problem, yaws = self.problem, self.width * body.knots + 3
        if aid.aligned or (aid.attitude is None and not self._armed[index]):
            problem.add(linear(Student(EXACT), (yaws, 1)))
            return
        evidence = np.zeros(len(self.tracks.stretch), dtype=complex)
        if aid.reckoned is not None:
            moves = self._add_moves(index, body, aid.reckoned, _STEP, ODOMETRY_SCALE, 0.02)
            self.gains.append(moves.gain)
        elif aid.inertial is not None:
            level = aid.inertial[:, 0] + 1j * aid.inertial[:, 1]
            moves = self._add_moves(index, body, level, _BEND, 0.2, 0.03)
        if aid.attitude is None:
            bends = self._difference(self._runs(index, 3), 3, (1, -2, 1))
            problem.add(linear(Student(0.1, FREEDOM), *bends))
            evidence, time = self._lever_evidence(), SPACING
        else:
            problem.add(self._drift(index, body, aid))
            track = problem.state[moves.points] + 1j * problem.state[moves.points + 1]
            evidence[moves.points[:, 1] // self.width] = (track @ moves.shares) * moves.move.conj()
            time = _YAW_TIME
        evidence = evidence[body.knots]
        # The wider windows carry the yaw through a stop.
        near, far = (gaussian_filter1d(evidence, wide * time / SPACING) for wide in (1, 8))
        problem.state[yaws] = np.unwrap(np.angle(near + 0.1 * far + 1e-6 * evidence.mean()))

    def _add_moves(
        self, index: int, body: Body, sensed: Array, shares: Array, scale: float, deviation: float
    ) -> Moves:
        runs = self._runs(index, len(shares))
        move = np.diff(sensed[runs[:, 1:-1] - body.knots[0]], len(shares) - 3)[:, 0]
        known = np.isfinite(move)
        blend = np.convolve(_VALUE, [0.5, 0.5] if len(shares) == 4 else [0, 1, 0])
        moves = Moves(
            loss=Student(deviation, FREEDOM),
            least=0.003,
            move=move[known].conj() if self.mirrored else move[known],
            points=self.width * runs[known],
            shares=shares,
            blend=blend,
            gain=int(self.problem.unknowns(0.0)),
        )
        prior = linear(Student(scale, FREEDOM), (moves.gain, 1), (self.shared.scale, -1))
        self.problem.add(moves, prior)
        return moves

    def _drift(self, index: int, body: Body, aid: Aids) -> Linear:
        """Return that the yaw drifts with time and with each turn, and a little at random."""
        runs = self._runs(index, 2)
        ahead = aid.turned(body.time, np.tile([1.0, 0.0, 0.0], (len(body.time), 1)))
        ahead = (ahead[:, 0] + 1j * ahead[:, 1])[runs - body.knots[0]]
        turn = np.angle(ahead[:, 1] * ahead[:, 0].conj())
        errors = self.problem.unknowns([0.0, 0.0])
        self.problem.add(linear(Student(np.array([0.01, 0.05]), FREEDOM), (errors, 1)))
        terms = [*self._difference(runs, 3, (-1, 1)), (errors[0], -SPACING), (errors[1], -turn)]
        return linear(Student(0.02, FREEDOM), *terms, least=0.002)

    def _lever_evidence(self) -> Array:
        """Return, at each control point, a number whose angle is the yaw that the tags suggest."""
        ranges, state = self.ranges, self.problem.state
        assert ranges.lever is not None
        plain = replace(ranges, lever=None, turning=False)
        (x, y, _), length = plain.baselines(state)
        arm = ranges.lever[:, 0] + 1j * ranges.lever[:, 1]
        reach = np.abs(arm).max()
        votes = np.clip(plain.errors(state), -reach, reach) * (x + 1j * y) / length * arm.conj()
        evidence = np.zeros(len(self.tracks.stretch), dtype=complex)
        np.add.at(evidence, np.round(self.tracks.at).astype(int), votes)
        return evidence


def _levers(tracks: Tracks, aids: Sequence[Aids], given: Given, mirrored: bool) -> Array:
    """Return each range's lever arm, before the turn by the unknown yaw."""
    lever, owner = tracks.lever.copy(), tracks.owner[tracks.at.astype(int)]
    for index, (body, aid) in enumerate(zip(tracks.bodies, aids)):
        rows = np.flatnonzero(owner == index)
        rows = rows[np.argsort(tracks.at[rows])]
        if np.isfinite(given.levels[index]):
            # As in the filter, tag_height is the tags' height and not the body's.
            lever[rows, 2] -= np.unique(lever[rows], axis=0)[:, 2].mean()
        if aid.attitude is None and aid.reference is None:
            # Nothing tells where the body's origin is, so the track is that of the tags' middle.
            lever[rows] -= np.unique(lever[rows], axis=0).mean(axis=0)
        lever[rows] = aid.turned(np.interp(tracks.at[rows], body.knots, body.time), lever[rows])
        if mirrored and not aid.aligned:
            lever[rows, 1] *= -1
    return lever


def _first_track(
    tracks: Tracks, network: Network, given: Given, start: Layout, reckoned: bool
) -> Array:
    """Return every control point: between the basin's instants, or where its ranges meet."""
    knots = np.arange(len(tracks.stretch))
    if not len(knots):
        return start.track
    between = np.column_stack([np.interp(knots, network.keys, axis) for axis in start.track.T])
    if reckoned:
        return between
    every = replace(network, keys=knots, owner=tracks.owner)
    spheres = tag_spheres(every, given, start.anchors, np.zeros(len(given.levels)))
    spheres = replace(spheres, radius=spheres.radius - start.offset, height=between[:, 2])
    (near, cost), anew = spheres.refine(between), spheres.locate()
    track = np.where((spheres.cost(anew) < cost - 1)[:, None], anew, near)
    track = np.where(np.isfinite(network.table).sum(axis=1, keepdims=True) < 3, between, track)
    return median_filter(track, (5, 1), mode='nearest')
