"""Attitude on generated and real IMUs beside VQF, and in orbit beside no gyro. The worst first.

python -m benchmark.attitude [ground] [orbit] [real] [--smooth] [--fit]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmark.common import DATA, print_table, require_data
from benchmark.generators.imu import draw_kit, simulate_imu, simulate_orbit
from empirical_kf.estimation import Estimates, Recording, replay
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.report import score

WAYS = ('No model', 'No ground truth', 'With ground truth')
BROAD = (('02', '28'), ('07', '11', '15', '21', '30', '33'))


class Case(NamedTuple):
    """Runs to learn from, runs to verify on, and the filter to compare with."""

    name: str
    learn: Sequence[Recording]
    verify: Sequence[Recording]
    peer: Callable[[Recording, bool], Estimates]


def run_vqf(recording: Recording, smooth: bool = False, lead: float = 0.5) -> Estimates:
    """Run VQF with its defaults, holding slower sensors, and stamp it ``lead`` samples later.

    Its attitude belongs to the end of the interval that a gyro's reading stands for.
    """
    from vqf import VQF, offlineVQF

    time = recording.readings['gyro'].time
    step, values = float(np.median(np.diff(time))), []
    for sensor in ('gyro', 'accelerometer', 'magnetometer'):
        series = recording.readings[sensor]
        rows = np.maximum(np.searchsorted(series.time, time, side='right') - 1, 0)
        values.append(np.ascontiguousarray(series.values[rows]))
    found = offlineVQF(*values, step) if smooth else VQF(step).updateBatch(*values)
    return Estimates(time + lead * step, quaternion=found['quat9D'][:, [1, 2, 3, 0]])


def without_gyro(recording: Recording, smooth: bool) -> Estimates:
    """Return our own estimates from the other sensors, which a gyro must not make worse."""
    readings = {name: part for name, part in recording.readings.items() if name != 'gyro'}
    return replay(replace(recording, readings=readings), smooth=smooth)


def ground(seeds: range) -> Iterator[Case]:
    """Yield generated IMUs."""
    for seed in seeds:
        kit = draw_kit(seed)
        learn, verify = (simulate_imu(kit, 2 * seed + run) for run in (1, 0))
        yield Case(f'{seed}: {kit}', [learn], [verify], run_vqf)


def orbit(seeds: range) -> Iterator[Case]:
    """Yield generated satellites."""
    for seed in seeds[: max(len(seeds) // 4, 1)]:
        learn, verify = (simulate_orbit(seed, 2 * seed + run) for run in (1, 0))
        yield Case(f'satellite {seed}', [learn], [verify], without_gyro)


def real(_: range) -> Iterator[Case]:
    """Yield the recorded sets. BROAD's readings are means over the interval before their stamp."""
    require_data()
    folder = DATA / 'attitude'
    learn, verify = ([read_recording(folder / 'broad' / name) for name in part] for part in BROAD)
    yield Case('broad', learn, verify, lambda run, smooth: run_vqf(run, smooth, 0.0))
    for phone in ('nexus5', 'iphone5'):
        learn, verify = (
            [read_recording(path) for path in sorted((folder / phone / part).iterdir())]
            for part in ('learn', 'test')
        )
        yield Case(phone, learn, verify, run_vqf)


def judge(case: Case, ways: int, smooth: bool) -> np.ndarray:
    """Return the mean error in degrees and the coverage: of the peer, then of each way to run."""
    models = [None]
    if ways > 1:
        models += [fit([replace(run, truth=None) for run in case.learn]).model]
        models += [fit(case.learn).model]
    found = []
    for run in case.verify:
        estimates = [case.peer(run, smooth), *(replay(run, None, m, smooth=smooth) for m in models)]
        scores = [score(one, run.truth).attitude for one in estimates]
        found.append([(np.degrees(one.rms), one.coverage or 0.0) for one in scores])
    return np.mean(found, axis=0)


def main() -> None:
    """Print root-mean-square degrees / coverage for the worst cases, and a summary of all."""
    families = {'ground': ground, 'orbit': orbit, 'real': real}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('families', nargs='*', metavar='|'.join(families))
    parser.add_argument('--smooth', action='store_true', help='smooth, beside offline VQF')
    parser.add_argument('--fit', action='store_true', help='fit too, without and with ground truth')
    parser.add_argument('--seeds', nargs=2, type=int, default=(1000, 1048), help='first and end')
    parser.add_argument('--worst', type=int, default=8, help='how many cases to print')
    options = parser.parse_args()
    if unknown := set(options.families) - families.keys():
        parser.error(f'no such family: {", ".join(sorted(unknown))}')
    ways = WAYS if options.fit else WAYS[:1]
    for family in options.families or families:
        cases = families[family](range(*options.seeds))
        results = {case.name: judge(case, len(ways), options.smooth) for case in cases}
        errors, coverages = np.moveaxis(np.array(list(results.values())), 2, 0)
        ratios, names = errors[:, 1:] / errors[:, :1], list(results)
        rows = [
            [names[index], f'{errors[index, 0]:.2f}']
            + [f'{error:.2f} / {coverage:.2f}' for error, coverage in results[names[index]][1:]]
            for index in np.argsort(-ratios.max(axis=1))[: options.worst]
        ]
        mean = np.exp(np.log(ratios).mean(axis=0))
        rows.append(['To the peer, geometric mean', '', *(f'{ratio:.2f}' for ratio in mean)])
        for label, failed in (
            ('Over 1.15 times the peer', ratios > 1.15),
            ('Over 1.1 times no model', errors[:, 1:] > 1.1 * errors[:, 1:2]),
            ('Coverage under 0.8', coverages[:, 1:] < 0.8),
        ):
            rows.append([f'{label}, of {len(names)}', '', *failed.sum(axis=0)])
        print_table([family, 'No gyro' if family == 'orbit' else 'VQF', *ways], rows)


if __name__ == '__main__':
    main()
