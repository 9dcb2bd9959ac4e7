"""Turn recent time differences into a distance from each anchor, so that they start like ranges."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.position import trilateration
from empirical_kf.models.tuning import Tuning

#: The shared part of the distances is sought among this many of the nearest anchors.
_SEED_ANCHORS = 8
#: The error (m) past which a difference counts for less, and past which a distance is an outlier.
_SOFT, TOLERANCE = 0.2, 0.6


def distances(tuning: Tuning, events: Array) -> tuple[Array, Array, Array]:
    """Return anchors by number, a distance from each, and how many events each had a part in.

    Differences give the distances but for one number, which is chosen so that most of them meet in
    a point. Ranges among the events give that number outright.
    """
    links, tags = tuning.links, tuning.tags
    link, other = events[:, 2].astype(int), events[:, 4].astype(int) - 1
    paired, ground = other >= 0, len(links.anchor) // tags
    known = links.offset[link] - np.where(paired, links.offset[other], -tuning.ranges.noise.median)
    values = (events[:, 3] - known) / (1 + tuning.ranges.scale)
    # A range is a difference from a node that is at distance zero.
    nodes, ends = np.unique(
        [link // tags, np.where(paired, other // tags, ground)], return_inverse=True
    )
    ends = ends.reshape(2, -1)
    group = _largest_group(ends, len(nodes))
    rows = group[ends[0]]
    design = (np.eye(len(nodes))[ends[0, rows]] - np.eye(len(nodes))[ends[1, rows]])[:, group]
    nodes, values, weights = nodes[group], values[rows], np.ones(np.count_nonzero(rows))
    for _ in range(8):
        weighted = design.T * weights
        found = np.linalg.solve(weighted @ design + 1e-9 * np.eye(len(nodes)), weighted @ values)
        weights = 1 / np.hypot(_SOFT, values - design @ found)
    counts = np.abs(design).sum(axis=0)
    if nodes[-1] == ground:
        return nodes[:-1], found[:-1] - found[-1], counts[:-1]
    if len(nodes) <= tuning.dimensions:
        return nodes[:0], found[:0], counts[:0]
    shared = shared_part(tuning, links.anchor[nodes * tags], found, tuning.height)
    return nodes, found + shared, counts


def _largest_group(ends: Array, count: int) -> Array:
    """Return which nodes the pairs join into the largest whole."""
    label = np.arange(count)
    while (label[ends[0]] != label[ends[1]]).any():
        least = label[ends].min(axis=0)
        for side in ends:
            np.minimum.at(label, side, least)
    return label == np.bincount(label).argmax()


def shared_part(tuning: Tuning, anchors: Array, relative: Array, height: float | None) -> float:
    """Solve each least set of anchors for a point. Return what the best adds to each distance."""
    dimensions, centre = 3 if height is None else 2, anchors.mean(axis=0)
    subsets = np.array(list(combinations(np.argsort(relative)[:_SEED_ANCHORS], dimensions + 1)))
    # Off the middle, where level anchors would give no slope in height.
    start = (tuning.floor + centre[2]) / 2 + 0.01 if height is None else height
    points = np.tile([*centre[:2], start], (len(subsets), 1))
    extent = float(np.linalg.norm(np.ptp(anchors, axis=0))) + 1e-9
    for _ in range(12):
        away = points[:, None] - anchors[subsets]
        lengths = np.linalg.norm(away, axis=2) + 1e-9
        slopes, errors = (away / lengths[..., None])[..., :dimensions], relative[subsets] - lengths
        slopes = slopes - slopes.mean(axis=1, keepdims=True)
        normal = np.swapaxes(slopes, 1, 2) @ slopes + 1e-3 * np.eye(dimensions)
        step = np.linalg.solve(normal, np.swapaxes(slopes, 1, 2) @ errors[..., None])[..., 0]
        points[:, :dimensions] += np.clip(step, -extent / 2, extent / 2)
    lengths = np.linalg.norm(points[:, None] - anchors, axis=2)
    shared = np.take_along_axis(lengths - relative, subsets, axis=1).mean(axis=1)
    costs = trilateration.cost(relative + shared[:, None] - lengths, TOLERANCE)
    # Any few differences fit some point far away, and tags are seldom there, or under the floor.
    outside = np.maximum(anchors.min(axis=0) - points, points - anchors.max(axis=0))[:, :2]
    costs += np.maximum(outside, 0).sum(axis=1) / extent
    costs += (height is None) * np.clip(tuning.floor - points[:, 2], 0, 2)
    return float(shared[costs.argmin()])
