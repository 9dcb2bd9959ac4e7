"""The peers of the survey: plain robust least squares, and GTSAM.

Both are given more than the survey is. They start at the true track and, unless told otherwise, at
the true layout, and their ranges are made horizontal with the tag's true height. Neither has an
offset or a scale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.csgraph import shortest_path

from empirical_kf.arrays import Array
from empirical_kf.estimation import Recording
from empirical_kf.estimation.recording import Points
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.survey import AnchorRanges
from empirical_kf.survey.geometry import scaling

#: Time between the peers' positions (s), and the width of their Cauchy loss (m).
PERIOD, WIDTH = 0.5, 0.2


@dataclass(frozen=True, eq=False)
class Graph:
    """Horizontal distances from poses of the body, or from other anchors, to anchors.

    Attributes:
        anchors: Shape (n, 2): where they start.
        poses: Shape (k, 3): x, y and heading, likewise.
        steps: Shape (k - 1, 3): the odometry between them, if there is any.
        levers: Shape (tags, 2).
        views: Rows of pose, tag, anchor, distance.
        pairs: Rows of anchor, anchor, distance.
    """

    anchors: Array
    poses: Array
    steps: Array | None
    levers: Array
    views: Array
    pairs: Array


def of_a_tag(recording: Recording) -> Graph:
    """Return the graph of a recording that has its anchors and ground truth."""
    ranges, truth, names = recording.ranges, recording.truth, list(recording.anchors)
    anchors, tags = np.array(list(recording.anchors.values())), list(recording.tags) or ['']
    time = np.arange(ranges.time.min() + 1, ranges.time.max() - 1, PERIOD)
    time = time[np.isfinite(position_at(truth, time)).all(axis=1)]
    place, turn = position_at(truth, time), np.nan_to_num(attitude_at(truth, time))
    views = []
    for link, (anchor, tag) in enumerate(ranges.links):
        own, index = ranges.select(ranges.link == link), names.index(anchor)
        level = (
            np.interp(time, own.time, own.distance) ** 2 - (anchors[index, 2] - place[:, 2]) ** 2
        )
        rows = np.arange(len(time)), tags.index(tag), index, np.sqrt(np.maximum(level, 0.01))
        views.append(np.column_stack(np.broadcast_arrays(*rows)))
    steps = None
    if (odometry := recording.readings.get('odometry')) is not None:
        forward, left, rate = odometry.values.T
        heading = cumulative_trapezoid(rate, odometry.time, initial=0)
        velocity = (forward + 1j * left) * np.exp(1j * heading)
        path = np.interp(
            time, odometry.time, cumulative_trapezoid(velocity, odometry.time, initial=0)
        )
        heading = np.interp(time, odometry.time, heading)
        moves = np.diff(path) * np.exp(-1j * heading[:-1])
        steps = np.column_stack([moves.real, moves.imag, np.diff(heading)])
    poses = np.column_stack([place[:, :2], 2 * np.arctan2(turn[:, 2], turn[:, 3])])
    levers = np.array(list(recording.tags.values()) or [(0.0, 0.0)])[:, :2]
    return Graph(anchors[:, :2], poses, steps, levers, np.vstack(views), np.empty((0, 3)))


def of_anchors(between: AnchorRanges, truth: Points, start: Array | None) -> Graph:
    """Return the graph of ranges between anchors. With no start, it is that of shortest paths."""
    names, rows = list(truth), []
    for (one, other), ranges in between.items():
        level = np.median(ranges) ** 2 - (truth[one][2] - truth[other][2]) ** 2
        rows.append((names.index(one), names.index(other), np.sqrt(level)))
    pairs = np.array(rows)
    if start is None:
        matrix = sparse.coo_matrix((pairs[:, 2], pairs[:, :2].T.astype(int)), (len(names),) * 2)
        start = scaling(shortest_path(matrix.toarray(), directed=False))
    return Graph(start[:, :2], np.empty((0, 3)), None, np.zeros((1, 2)), np.empty((0, 4)), pairs)


def least_squares(graph: Graph) -> Array:
    """Return the anchors by SciPy with a Cauchy loss. Each tag at each time is a free point."""
    count = len(graph.anchors)
    pose, tag, anchor = graph.views[:, :3].T.astype(int)
    levers = graph.levers @ [1, 1j]
    tags = (graph.poses[:, :2] @ [1, 1j])[:, None] + np.exp(1j * graph.poses[:, 2:]) * levers
    start = np.append(graph.anchors @ [1, 1j], tags)
    one = np.append(count + pose * len(levers) + tag, graph.pairs[:, 0]).astype(int)
    other = np.append(anchor, graph.pairs[:, 1]).astype(int)
    distance = np.append(graph.views[:, 3], graph.pairs[:, 2])

    def errors(state: Array) -> Array:
        points = state.view(complex)
        return np.abs(points[one] - points[other]) - distance

    def jacobian(state: Array) -> sparse.csr_matrix:
        unit = np.exp(1j * np.angle(state.view(complex)[one] - state.view(complex)[other]))
        values = np.column_stack([unit.real, unit.imag, -unit.real, -unit.imag]).ravel()
        columns = np.column_stack([2 * one, 2 * one + 1, 2 * other, 2 * other + 1]).ravel()
        return sparse.csr_matrix(
            (values, columns, 4 * np.arange(len(one) + 1)), (len(one), state.size)
        )

    found = optimize.least_squares(
        errors, start.view(float), jacobian, loss='cauchy', f_scale=WIDTH, max_nfev=60
    )
    return found.x.reshape(-1, 2)[:count]


def gtsam_survey(graph: Graph) -> Array:
    """Return the anchors by GTSAM's Levenberg-Marquardt, with the odometry and the lever arms."""
    import gtsam
    from gtsam.symbol_shorthand import L, X

    models = gtsam.noiseModel
    noise = models.Robust.Create(models.mEstimator.Cauchy(1.0), models.Isotropic.Sigma(1, WIDTH))
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for index, place in enumerate(graph.anchors):
        values.insert(L(index), gtsam.Point2(*place))
        # This only fixes the frame.
        factors.add(gtsam.PriorFactorPoint2(L(index), place, models.Isotropic.Sigma(2, 100.0)))
    for index, pose in enumerate(graph.poses):
        values.insert(X(index), gtsam.Pose2(*pose))
    known = graph.steps is not None
    moving = models.Diagonal.Sigmas(np.array([0.02, 0.02, 0.01] if known else [2.0, 2.0, 1.0]))
    for index, step in enumerate(graph.steps if known else np.zeros_like(graph.poses[1:])):
        factors.add(gtsam.BetweenFactorPose2(X(index), X(index + 1), gtsam.Pose2(*step), moving))
    for pose, tag, anchor, distance in graph.views:
        lever = gtsam.Pose2(*graph.levers[int(tag)], 0.0)
        keys = X(int(pose)), L(int(anchor))
        factors.add(gtsam.RangeFactorWithTransform2D(*keys, distance, noise, lever))
    for one, other, distance in graph.pairs:
        factors.add(gtsam.RangeFactor2(L(int(one)), L(int(other)), distance, noise))
    found = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    return np.array([found.atPoint2(L(index)) for index in range(len(graph.anchors))])
