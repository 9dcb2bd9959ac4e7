"""What RViz shows of a fleet. This module needs no ROS."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from empirical_kf.estimation import Estimate
from empirical_kf.estimation.live.status import Tracking
from empirical_kf.messages import scene

_COLOURS = {
    Tracking.TRACKING: (0.25, 0.85, 0.4),
    Tracking.DEAD_RECKONING: (1.0, 0.9, 0.2),
    Tracking.LOST: (1.0, 0.2, 0.2),
}


def tag_shapes(
    site: scene.Scene, tags: Iterable[tuple[int, str, Tracking, Estimate]]
) -> Iterator[scene.Shape]:
    """Yield a ball, a label and a 95% region for each tag: its number, name, state and estimate."""
    for number, name, state, estimate in tags:
        if estimate.position is not None and state in _COLOURS:
            covariance = estimate.pose_covariance[:3, :3]
            for shape in site.tag(name, estimate.position, covariance, _COLOURS[state]):
                yield replace(shape, number=number)
