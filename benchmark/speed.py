"""Speed and memory, with the peers timed in the same run.

    python -m benchmark.speed [--quick]

Run it on an idle machine. The ranges are simulated: 8 anchors in 3D at 200 a second, of which one
in five is NLOS. The filter has its default settings and no learned model.
"""

from __future__ import annotations

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.common import DATA, print_table
from empirical_kf.estimation import Estimator, Recording, kernel, replay
from empirical_kf.estimation.recording import Points
from empirical_kf.files import read_recording, write_track
from empirical_kf.learning import fit
from empirical_kf.simulation import simulate_uwb

RATE = 200
#: Anchors at one height, which keep several hypotheses alive.
LEVEL = {name: (x, y, 3.0) for name, (x, y, _) in simulate_uwb(0, 1, anchors=8).anchors.items()}
TAGS = {'1': (0.5, 0.0, 0.0), '2': (-0.5, 0.4, 0.0), '3': (-0.5, -0.4, 0.0)}


def ranges(count: int, anchors: int | Points = 8, **options: Any) -> Recording:
    """Return a simulated drive with about this many ranges."""
    return simulate_uwb(0, count / RATE, rate=RATE, anchors=anchors, **options)


def fastest(work: Callable[[], object], count: int, repeats: int = 3) -> float:
    """Return the least of several timings, in microseconds for each of ``count`` items."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return 1e6 * min(times) / count


def filterpy_ukf(recording: Recording) -> float:
    """Time FilterPy's UKF with 6 states: one prediction and one update for each range."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    span, anchors = 1 / RATE, {name: np.array(place) for name, place in recording.anchors.items()}
    transition = np.eye(6) + span * np.eye(6, k=3)
    measurements = list(recording.measurements())

    def run() -> None:
        ukf = UnscentedKalmanFilter(
            dim_x=6,
            dim_z=1,
            dt=span,
            hx=lambda state, anchor: np.array([np.linalg.norm(state[:3] - anchor)]),
            fx=lambda state, _: transition @ state,
            points=MerweScaledSigmaPoints(6, alpha=0.1, beta=2.0, kappa=0.0),
        )
        ukf.x[:3], ukf.R = recording.truth.position.values[0], np.array([[1.0]])
        ukf.Q = np.kron([[span**3 / 3, span**2 / 2], [span**2 / 2, span]], np.eye(3))
        for item in measurements:
            ukf.predict()
            ukf.update(item.distance, anchor=anchors[item.anchor])

    return fastest(run, len(measurements))


def one_by_one(recording: Recording) -> float:
    """Time `Estimator.add` and `Estimator.estimate` for each range."""
    measurements = list(recording.measurements())

    def run() -> None:
        estimator = Estimator(anchors=recording.anchors)
        for item in measurements:
            estimator.add(item)
            estimator.estimate()

    return fastest(run, len(measurements))


def batch(recording: Recording) -> float:
    """Time `replay`, arrays in and out."""
    return fastest(lambda: replay(recording), len(recording.ranges.time))


def whole_process(recording: Recording) -> tuple[float, float]:
    """Return the microseconds for each range of `empirical-kf replay`, and its peak megabytes."""
    # A child's peak starts at its parent's size, so a small process in between does the measuring.
    watch = (
        'import resource, subprocess, sys, time; began = time.perf_counter(); '
        'subprocess.run(sys.argv[1:], check=True, capture_output=True); '
        'print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)'
    )
    with tempfile.TemporaryDirectory() as folder:
        track, out = Path(folder, 'track'), Path(folder, 'estimate.csv')
        write_track(replace(recording, truth=None), track)
        command = [sys.executable, '-m', 'empirical_kf', 'replay', str(track), '--out', str(out)]
        output = subprocess.check_output([sys.executable, '-c', watch, *command], text=True)
    seconds, kibibytes = map(float, output.split())
    return 1e6 * seconds / len(recording.ranges.time), kibibytes * 1024 / 1e6


def attitude() -> tuple[float, float]:
    """Return the microseconds for each IMU sample of `replay` and of VQF's compiled batch."""
    from vqf import VQF

    recording = read_recording(DATA / 'attitude' / 'broad' / '02')
    series = [recording.readings[name] for name in ('gyro', 'accelerometer', 'magnetometer')]
    values, count = [np.ascontiguousarray(part.values) for part in series], len(series[0].time)
    span = float(np.median(np.diff(series[0].time)))
    peer = fastest(lambda: VQF(span).updateBatch(*values), count, 10)
    return fastest(lambda: replay(recording), count, 10), peer


def targets(scale: float) -> None:
    """Print the comparisons with the peers."""
    peer = filterpy_ukf(ranges(3000))
    process, memory = whole_process(ranges(int(1e6 * scale)))
    rows = [["FilterPy's UKF, per range", f'{peer:.0f}', '']]
    for name, cost, note in (
        ('`add` and `estimate`, per range', one_by_one(ranges(30_000)), ''),
        ('Batch, per range', batch(ranges(200_000)), ''),
        ('`add` and `estimate`, level anchors', one_by_one(ranges(30_000, LEVEL)), ''),
        ('Batch, level anchors', batch(ranges(200_000, LEVEL)), ''),
        (f'`replay` of {1e6 * scale:,.0f} ranges, whole process', process, f', {memory:.0f} MB'),
    ):
        rows.append([name, f'{cost:.1f}', f'{peer / cost:.0f} times faster{note}'])
    if DATA.is_dir():
        cost, vqf = attitude()
        rows.append(['VQF, per IMU sample', f'{vqf:.2f}', ''])
        rows.append(
            ['Attitude batch, per IMU sample', f'{cost:.2f}', f"{cost / vqf:.1f} times VQF's"]
        )
    else:
        print('attitude skipped: the real recordings are not in ../shared/data')
    print_table(['Path', 'µs', 'Beside the peer'], rows)


def scaling(scale: float) -> None:
    """Print time and memory against length and against the number of anchors."""
    cases = [(int(1e7 * scale), 8, np.inf)]
    cases += [(int(1e6 * scale), anchors, np.inf) for anchors in (4, 8)]
    cases += [(int(1e6 * scale), anchors, 10.0) for anchors in (32, 128)]
    cases += [(int(1e6 * scale), anchors, np.inf) for anchors in (32, 128)]
    rows = []
    for count, anchors, reach in cases:
        recording = ranges(count, anchors, reach=reach)
        seconds = np.array_split(recording.ranges.link[: 600 * RATE], min(600, count // RATE))
        in_range = np.mean([len(np.unique(links)) for links in seconds])
        process, memory = whole_process(recording)
        cost = batch(recording.between(0, 500))
        rows.append(
            [
                f'{count:,}',
                anchors,
                f'{in_range:.0f}',
                f'{cost:.1f}',
                f'{process:.1f}',
                f'{memory:.0f}',
            ]
        )
    header = ['Ranges', 'Anchors', 'In reach', 'Batch, µs', 'Whole process, µs', 'Peak, MB']
    print_table(header, rows)


def learning() -> None:
    """Print how long `fit` takes on ten minutes of data."""
    rows = []
    for name, recording in (
        ('Ranges', ranges(600 * RATE)),
        ('Ranges, IMU and magnetometer', ranges(600 * RATE, imu=True)),
        ('Those, three tags and odometry', ranges(600 * RATE, imu=True, odometry=True, tags=TAGS)),
    ):
        times = [
            fastest(lambda item=item: fit([item]), 10**6, 1)
            for item in (recording, replace(recording, truth=None))
        ]
        rows.append([name, *(f'{seconds:.1f}' for seconds in times)])
    print_table(['`fit` on ten minutes of', 'With ground truth, s', 'Without, s'], rows)


def live(scale: float) -> None:
    """Print the live node's table."""
    if importlib.util.find_spec('rclpy') is None:
        print('live node skipped: rclpy is not installed')
        return
    command = [sys.executable, '-m', 'benchmark.live', '--seconds', str(60 * scale)]
    subprocess.run(command, check=True)


def main() -> None:
    """Print every table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--quick', action='store_true', help='use a tenth of the long inputs')
    scale = 0.1 if parser.parse_args().quick else 1.0
    if not kernel.COMPILED:
        sys.exit('the Cython kernel is not built, so there is no fast path to time')
    print(f'{os.cpu_count()} cores, Python {sys.version.split()[0]}, NumPy {np.__version__}\n')
    targets(scale)
    live(scale)
    scaling(scale)
    learning()
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, '-m', 'empirical_kf', '--help'], check=True, capture_output=True
    )
    print(f'`--help` answers in {time.perf_counter() - began:.2f} s')


if __name__ == '__main__':
    main()
