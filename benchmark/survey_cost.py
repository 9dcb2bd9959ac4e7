"""Processor time and peak memory of `empirical-kf survey`, from start to exit.

python -m benchmark.survey_cost
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmark.common import print_table
from benchmark.survey import mean_error
from empirical_kf.estimation.recording import Ranges, Recording
from empirical_kf.files import read_anchors, write_track

#: Anchors along x and y, minutes, rounds a second, and how far a range reaches (m).
SCENES = (
    (4, 2, 10, 10, np.inf),
    (4, 2, 100, 10, np.inf),
    (16, 8, 10, 10, 18),
    (16, 8, 10, 1, np.inf),
)
#: Distance between anchors (m), and the time (s) in which the tag sweeps the hall once.
PITCH, SWEEP = 8.0, 600.0


def hall(columns: int, rows: int, minutes: float, rate: float, reach: float) -> Recording:
    """Return a walk up and down under a grid of anchors, with a tenth of the ranges NLOS."""
    generator = np.random.default_rng(0)
    grid = np.mgrid[:columns, :rows, :1].reshape(3, -1).T * PITCH + [0.0, 0.0, 3.0]
    anchors = grid + generator.normal(0, [1.0, 1.0, 0.15], grid.shape)
    time = np.arange(round(60 * minutes * rate * len(anchors))) / (rate * len(anchors))
    link = np.arange(len(time)) % len(anchors)
    phase = np.pi * time / SWEEP
    x = (1 - np.cos(128 / columns * phase)) * (columns - 1) * PITCH / 2
    y = (1 - np.cos(phase)) * (rows - 1) * PITCH / 2 + 1.5 * np.sin(0.6 * time)
    z = 1.2 + 0.1 * np.sin(0.23 * time)
    distance = np.linalg.norm(np.column_stack([x, y, z]) - anchors[link], axis=1)
    periods = (round(30 * minutes) + 1, len(anchors))
    excess_paths = (generator.random(periods) < 0.1) * generator.exponential(0.6, periods)
    error = 0.15 + 0.01 * distance + 0.05 * generator.standard_t(4, len(time))
    measured = (distance + error + excess_paths[(time / 2).astype(int), link]).round(3)
    links = tuple((str(index), '') for index in range(len(anchors)))
    return Recording(
        anchors={name: tuple(place) for (name, _), place in zip(links, anchors.tolist())},
        ranges=Ranges(time.round(4), measured, link, links).select(distance < reach),
    )


def measure(recording: Recording, folder: Path) -> tuple[float, float, float]:
    """Return the seconds, the megabytes and the mean error of the command, given the heights."""
    write_track(replace(recording, anchors={}), folder / 'walk')
    rows = [f'{name},{point[2]}' for name, point in recording.anchors.items()]
    (folder / 'walk/anchors.csv').write_text('\n'.join(['anchor,z', *rows]) + '\n')
    out = str(folder / 'found.csv')
    command = [sys.executable, '-m', 'empirical_kf', 'survey', str(folder / 'walk'), '--out', out]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    found = read_anchors({'anchors_file': out})
    error = mean_error(np.array([found[name] for name in recording.anchors]), recording.anchors)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, error


def main() -> None:
    """Print the table."""
    rows = []
    for scene in SCENES:
        recording = hall(*scene)
        with tempfile.TemporaryDirectory() as folder:
            seconds, megabytes, error = measure(recording, Path(folder))
        anchors = f'{len(recording.anchors)}' + (
            f', ranged within {scene[4]} m' * (scene[4] < np.inf)
        )
        counts = [anchors, scene[2], f'{len(recording.ranges.time):,}']
        rows.append([*counts, f'{seconds:.0f}', f'{megabytes:.0f}', f'{error:.2f}'])
    print_table(['Anchors', 'Minutes', 'Ranges', 'Time (s)', 'Memory (MB)', 'Error (m)'], rows)


if __name__ == '__main__':
    main()
