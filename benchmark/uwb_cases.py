"""What the UWB benchmark runs on, real sets and generated sites, and how a run is scored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmark.common import DATA
from benchmark.generators.sites import generate_site
from benchmark.peers.tracks import SETTLING
from empirical_kf.estimation import Estimates, Recording
from empirical_kf.files import read_recording
from empirical_kf.report import Statistics, score
from empirical_kf.report.metrics import compare

#: The sets over which the ratio to the best peer is taken: learning tracks, verifying tracks and
#: the tag's height.
COMPARED_SETS = {
    'labyrinth': (['learn'], ['verify'], 0.0),
    'hanyang': (['los_a1', 'nlos_a2'], ['los_a2', 'los_b3'], 1.05),
    'lias': (['mid'], ['fast'], 0.97),
    'isas': (['walk1'], ['walk2'], None),
    'isas_imu': (['walk1'], ['walk2'], None),
    'nooploop_imu': (['hw1'], ['hw2'], None),
    'crazyflie_ranges': (['learn'], ['verify'], None),
}
#: Sets with odometry or several tags, which no peer uses.
OTHER_SETS = {
    'husky': (['run0'], ['run1', 'run2', 'run3'], 0.425),
    'plaza': (['plaza1'], ['plaza2'], 0.0),
}
POSE_SETS = {
    'labyrinth_odometry': (['learn'], ['verify'], 0.0),
    'lias_three_tags': (['mid'], ['fast'], 0.97),
}
SETS = {**COMPARED_SETS, **OTHER_SETS, **POSE_SETS}
#: Seeds below this one serve development, and those from it on are reported.
FIRST_REPORTED_SEED = 1000


@dataclass(frozen=True)
class Result:
    """Figures over all estimates of a case's verifying runs.

    Attributes:
        error: Mean distance to the truth, m. Infinite if the run failed.
        coverage: Share of the estimates whose 95% region holds the truth.
        heading: Mean error in degrees and its coverage, where there is a heading and its truth.
        remark: Why the run failed, or that it started late and so skipped some of the scoring.
    """

    error: float
    coverage: float
    heading: tuple[float, float] | None = None
    remark: str = ''


@dataclass(frozen=True, eq=False)
class Case:
    """Runs to learn from and runs to be scored on. ``horizontal`` leaves z out of the error."""

    name: str
    learning: Sequence[Recording]
    verifying: Sequence[Recording]
    tag_height: float | None
    horizontal: bool = False

    def score(self, runs: Sequence[Estimates]) -> Result:
        """Pool the estimates of each verifying run, from `SETTLING` after its first range."""
        positions, headings, across, waits = [], [], [], []
        for recording, estimates in zip(self.verifying, runs, strict=True):
            first = recording.ranges.time.min()
            scores = score(estimates, recording.truth, start=first + SETTLING)
            positions.append(scores.position)
            headings += [scores.heading] if scores.heading else []
            errors = compare(estimates, recording.truth, first + SETTLING)['position']
            across.append(np.hypot(*errors.vector[:, :2].T))
            waits.append(estimates.time[np.isfinite(estimates.position[:, 0])][0] - first)
        error, coverage = _pooled(positions)
        heading = _pooled(headings) if headings else None
        return Result(
            float(np.concatenate(across).mean()) if self.horizontal else error,
            coverage,
            heading and (math.degrees(heading[0]), heading[1]),
            f'no position for the first {max(waits):.1f} s' if max(waits) > SETTLING else '',
        )


def _pooled(parts: Sequence[Statistics]) -> tuple[float, float]:
    figures = [(part.mean, part.coverage) for part in parts]
    mean, coverage = np.average(figures, axis=0, weights=[part.count for part in parts])
    return float(mean), float(coverage)


def track_folders(name: str, develop: bool = False) -> tuple[list[Path], list[Path]]:
    """Return a set's learning and verifying folders. To ``develop``, the first serve as both."""
    learning, verifying = ([DATA / 'uwb' / name / run for run in runs] for runs in SETS[name][:2])
    return learning, learning if develop else verifying


def real_case(name: str, develop: bool = False) -> Case:
    """Read one of `SETS`."""
    # The peers have no barometer.
    learning, verifying = (
        [read_recording(run, {'barometer_topic': 'none'}) for run in runs]
        for runs in track_folders(name, develop)
    )
    return Case(name, learning, verifying, SETS[name][2])


def site_case(seed: int, duration: float = 90.0) -> Case:
    """Generate a site."""
    site = generate_site(seed, duration)
    name = site.name + ('' if site.tag_height is None else ', height set')
    return Case(name, [site.learning], [site.verifying], site.tag_height, horizontal=True)
