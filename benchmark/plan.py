"""The figures of `plan` against replays of simulated drives. See docs/plan.md.

python -m benchmark.plan [--sites 42] [--first-seed 1000]
"""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from benchmark.common import print_table
from benchmark.generators.sites import generate_site
from empirical_kf.arrays import Array
from empirical_kf.estimation import Recording, Settings, replay
from empirical_kf.estimation.truth import position_at
from empirical_kf.models import Model, builtin
from empirical_kf.planning.accuracy import Geometry
from empirical_kf.planning.site_plan import describe_kit

#: The start-up is left out, s.
SETTLING = 10.0
#: How many kits are drawn for each site, since one kit's offsets are one draw.
KITS = 4


def with_built_in_errors(recording: Recording, generator: np.random.Generator) -> Recording:
    """Return the drive as a kit would range it whose errors are drawn from the built-in model."""
    model, ranges = builtin.RANGES, recording.ranges
    tag = position_at(recording.truth, ranges.time)
    anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])
    distance = np.linalg.norm(tag - anchors[ranges.link], axis=1)
    distance *= 1 + generator.normal(0, model.scale_deviation)
    distance += generator.normal(0, model.common_deviation)
    distance += generator.normal(0, model.offset_deviation, len(anchors))[ranges.link]
    distance += model.noise.sample(len(distance), generator)
    span, path = np.ptp(ranges.time), np.nansum(np.linalg.norm(np.diff(tag, axis=0), axis=1))
    for link in range(len(anchors)):
        rows = np.flatnonzero(ranges.link == link)
        kept = np.exp(-(span / model.bias_time + path * model.bias_per_metre) / len(rows))
        shocks = generator.normal(0, model.bias_deviation, len(rows))
        shocks[1:] *= (1 - kept**2) ** 0.5
        distance[rows] += lfilter([1.0], [1.0, -kept], shocks)
    return replace(recording, ranges=replace(ranges, distance=distance))


def ratios(drives: list[Recording], height: float | None) -> tuple[Array, bool]:
    """Return the replays' RMS horizontal and vertical error over the planned ones, or NaN.

    Also say whether the plan marks a mirror image on a tenth of the drive.
    """
    settings, squares = Settings(tag_height=height), []
    for drive in drives:
        estimates = replay(drive, settings)
        true = position_at(drive.truth, estimates.time)
        rows = np.isfinite(true[:, 0]) & (estimates.time > estimates.time[0] + SETTLING)
        x, y, z = np.mean((estimates.position - true)[rows] ** 2, axis=0)
        squares.append((x + y, z))
    rate = len(drive.ranges.time) / np.ptp(drive.ranges.time) / len(drive.anchors)
    places = true[rows][::20]
    geometry = Geometry(describe_kit(drive.anchors, settings, Model(), rate)[1], places)
    planned = np.mean(geometry.errors(geometry.in_reach, np.ones(len(places), bool)) ** 2, axis=0)
    mirrored = np.isfinite(geometry.mirror_images(geometry.in_reach)[:, 0]).mean() > 0.1
    return np.sqrt(np.mean(squares, axis=0) / np.where(planned > 0, planned, np.nan)), mirrored


def main() -> None:
    """Print the ratios' quantiles over generated sites."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--sites', type=int, default=42)
    parser.add_argument('--first-seed', type=int, default=1000)
    arguments = parser.parse_args()
    modelled, own = [], []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.sites):
        site, generator = generate_site(seed), np.random.default_rng(seed)
        drives = [with_built_in_errors(site.verifying, generator) for _ in range(KITS)]
        modelled.append(ratios(drives, site.tag_height))
        own.append(ratios([site.verifying], site.tag_height))
    rows = []
    for kit, found in (('As the model says', modelled), ("The site's own", own)):
        (horizontal, vertical), mirrored = (
            np.transpose([a for a, _ in found]),
            [b for _, b in found],
        )
        groups = {
            'Horizontal': horizontal,
            'Vertical': vertical[np.logical_not(mirrored)],
            'Vertical, with a mirror image': vertical[mirrored],
        }
        for axis, column in groups.items():
            if len(column := column[np.isfinite(column)]):
                figures = (f'{ratio:.2f}' for ratio in np.quantile(column, [0, 0.5, 1]))
                rows.append([kit, axis, len(column), *figures])
    print_table(["The kit's errors", 'Replay to plan', 'Sites', 'Least', 'Median', 'Most'], rows)


if __name__ == '__main__':
    main()
