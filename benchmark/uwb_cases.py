"""What the UWB benchmark runs on, real sets and generated sites, and how a run is scored."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import stats

from benchmark.common import DATA
from benchmark.generators.sites import generate_site
from benchmark.peers.tracks import SETTLING
from empirical_kf.estimation import Estimates, Recording
from empirical_kf.estimation.truth import position_at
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
#: Sets on which no peer is run.
OTHER_SETS = {
    'husky': (['run0'], ['run1', 'run2', 'run3'], 0.425),
    'plaza': (['plaza1'], ['plaza2'], 0.0),
    'snu': (['learn'], ['verify'], None),
    'viral': (['learn'], ['verify'], None),
    'wifi': (['learn'], ['verify'], 1.4),
    'loco': (['learn'], ['verify'], None),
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
        error: Mean distance to the ground truth, m. Infinite if the run failed.
        coverage: Share of the estimates whose 95% region holds the ground truth.
        heading: Mean error in degrees and its coverage, where both sides have a heading.
        remark: Why the run failed, or that it started late and so skipped some of the scoring.
        attitude: As ``heading``, for the whole rotation.
        warnings: What `replay` told the user, where that was recorded.
        width: The median of the 95% region's longest radius, over the error's 95th percentile.
        log_score: The mean negative log density of the ground truth, for each axis.
    """

    error: float
    coverage: float
    heading: tuple[float, float] | None = None
    remark: str = ''
    attitude: tuple[float, float] | None = None
    warnings: tuple[str, ...] = ()
    width: float = field(default=math.nan, compare=False)
    log_score: float = field(default=math.nan, compare=False)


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
        positions, headings, attitudes, across, waits, sharpness = [], [], [], [], [], []
        for recording, estimates in zip(self.verifying, runs, strict=True):
            first = recording.ranges.time.min()
            scores = score(estimates, recording.truth, start=first + SETTLING)
            positions.append(scores.position)
            sharpness.append(self._sharpness(estimates, recording, first + SETTLING))
            headings += [scores.heading] if scores.heading else []
            attitudes += [scores.attitude] if scores.attitude else []
            if self.horizontal:
                ground_truth = replace(recording.truth, attitude=None)
                errors = compare(estimates, ground_truth, first + SETTLING)['position']
                across.append(np.hypot(*errors.vector[:, :2].T))
            waits.append(estimates.time[np.isfinite(estimates.position[:, 0])][0] - first)
        error, coverage = _pooled(positions)
        width, log_score = np.average(sharpness, 0, [part.count for part in positions]).tolist()
        return Result(
            float(np.concatenate(across).mean()) if self.horizontal else error,
            coverage,
            _pooled_degrees(headings),
            f'no position for the first {max(waits):.1f} s' if max(waits) > SETTLING else '',
            _pooled_degrees(attitudes),
            width=width,
            log_score=log_score,
        )

    def _sharpness(self, estimates: Estimates, run: Recording, start: float) -> tuple[float, float]:
        axes = 3 if self.tag_height is None else 2
        errors = (estimates.position - position_at(run.truth, estimates.time))[:, :axes]
        rows = (estimates.time >= start) & np.isfinite(errors).all(axis=1)
        variances, directions = np.linalg.eigh(estimates.position_covariance[rows, :axes, :axes])
        variances = np.maximum(variances, 1e-12)
        squares = np.einsum('nij,ni->nj', directions, errors[rows]) ** 2
        radius = np.median(np.sqrt(stats.chi2.ppf(0.95, axes) * variances[:, -1]))
        score = np.mean(squares / variances + np.log(math.tau * variances)) / 2
        return radius / np.quantile(np.sqrt(squares.sum(axis=1)), 0.95), score


def _pooled(parts: Sequence[Statistics]) -> tuple[float, float]:
    figures = [(part.mean, part.coverage) for part in parts]
    mean, coverage = np.average(figures, axis=0, weights=[part.count for part in parts])
    return float(mean), float(coverage)


def _pooled_degrees(parts: Sequence[Statistics]) -> tuple[float, float] | None:
    if not parts:
        return None
    mean, coverage = _pooled(parts)
    return math.degrees(mean), coverage


def track_folders(name: str, develop: bool = False) -> tuple[list[Path], list[Path]]:
    """Return a set's learning and verifying folders. To ``develop``, the first serve as both."""
    learning, verifying = ([DATA / 'uwb' / name / run for run in runs] for runs in SETS[name][:2])
    return learning, learning if develop else verifying


def real_case(name: str, develop: bool = False) -> Case:
    """Read one of `SETS`."""
    learning, verifying = (list(map(_read_run, runs)) for runs in track_folders(name, develop))
    return Case(name, learning, verifying, SETS[name][2])


def _read_run(folder: Path) -> Recording:
    """Leave out a barometer and a visual odometry, which the peers do not have."""
    run = read_recording(folder, {'barometer_topic': 'none'})
    return replace(run, readings={key: item for key, item in run.readings.items() if key != 'vio'})


def site_case(seed: int, duration: float = 90.0) -> Case:
    """Generate a site."""
    site = generate_site(seed, duration)
    name = site.name + ('' if site.tag_height is None else ', height set')
    return Case(name, [site.learning], [site.verifying], site.tag_height, horizontal=True)
