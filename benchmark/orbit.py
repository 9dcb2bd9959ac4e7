"""Attitude through whole orbits beside a tuned MEKF, sunlight and eclipse apart. The worst first.

python -m benchmark.orbit [generated] [basilisk] [--seeds FIRST END] [--only WORD]
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmark.common import DATA, print_table, require_data
from benchmark.generators.orbits import MISSIONS, simulate_mission
from benchmark.peers.mekf import tuned_mekf
from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording, replay
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.models.orbit import Orbit
from empirical_kf.report.metrics import compare

WAYS = ('No model', 'No ground truth', 'With ground truth')
#: So many rows of the ground truth are left for start-up.
SETTLING = 600

#: A name, a run to learn from, and one to verify on.
Case = tuple[str, Recording, Recording]


def generated(seeds: range, word: str) -> Iterator[Case]:
    """Yield every mission with each seed's hardware."""
    for seed in seeds:
        for index, (name, mission) in enumerate(MISSIONS.items()):
            if word in name:
                runs = (simulate_mission(mission, 100 * seed + index, run) for run in (0, 1))
                yield (f'{name}, {seed}', *runs)


def basilisk(_: range, word: str) -> Iterator[Case]:
    """Yield the orbits of an independent simulator, and an air bearing in a cage."""
    require_data()
    for folder in sorted((DATA / 'attitude' / 'simulated').iterdir()):
        if word in folder.name:
            yield folder.name, read_recording(folder / 'learn'), read_recording(folder / 'verify')


def measure(estimates: Estimates, run: Recording) -> Array:
    """Return root-mean-square degrees: of all, in sunlight and in eclipse. Then the coverage."""
    errors = compare(estimates, run.truth)['attitude']
    scored = errors.time >= run.truth.attitude.time[SETTLING]
    lit = np.ones(len(scored), dtype=bool)
    if 'tle' in run.parameters:
        lit = Orbit(run.parameters['tle']).references(errors.time)[1].any(axis=1)
    parts = (errors.size[scored & part] for part in (scored, lit, ~lit))
    sizes = [np.degrees(np.mean(part**2) ** 0.5) if len(part) else np.nan for part in parts]
    return np.array([*sizes, np.mean(errors.excess[scored] <= 1)])


def judge(lesson: Recording, run: Recording) -> Array:
    """Return the `measure` of the peer, which needs an orbit, then of each way to run."""
    peer = np.full(4, np.nan)
    if 'tle' in run.parameters:
        peer = measure(tuned_mekf(lesson).run(run), run)
    models = (None, fit([replace(lesson, truth=None)]).model, fit([lesson]).model)
    return np.array([peer, *(measure(replay(run, None, model), run) for model in models)])


def _cell(error: float, sunlit: float, eclipse: float, coverage: float) -> str:
    parts = f' ({sunlit:.2g}, {eclipse:.2g})' if np.isfinite(eclipse) else ''
    return f'{error:.2f}{parts} / {coverage:.2f}' if np.isfinite(error) else ''


def main() -> None:
    """Print degrees (in sunlight, in eclipse) / coverage for each case, and a summary."""
    families = {'generated': generated, 'basilisk': basilisk}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('families', nargs='*', metavar='|'.join(families))
    parser.add_argument('--seeds', nargs=2, type=int, default=(1000, 1001), help='first and end')
    parser.add_argument('--only', default='', help='run only the cases whose names hold this')
    options = parser.parse_args()
    if unknown := set(options.families) - families.keys():
        parser.error(f'no such family: {", ".join(sorted(unknown))}')
    for family in options.families or families:
        cases = families[family](range(*options.seeds), options.only)
        results = {name: judge(lesson, run) for name, lesson, run in cases}
        if not results:
            parser.error(f'no case of {family} is named with {options.only!r}')
        table, names = np.array(list(results.values())), list(results)
        errors, ratios = table[:, 1:, 0], table[:, 1:, 0] / table[:, :1, 0]
        order = np.argsort(-ratios[:, 1:].max(axis=1))
        rows = [[names[index], *(_cell(*way) for way in table[index])] for index in order]
        mean = np.exp(np.ma.masked_invalid(np.log(ratios)).mean(axis=0)).filled(np.nan)
        rows.append(['To the peer, geometric mean', '', *(f'{ratio:.2f}' for ratio in mean)])
        for label, failed in (
            ('Over 1.3 times the peer', ratios > 1.3),
            ('Over 1.1 times no model', errors > 1.1 * errors[:, :1]),
            ('Coverage under 0.8', table[:, 1:, 3] < 0.8),
        ):
            rows.append([f'{label}, of {len(names)}', '', *failed.sum(axis=0)])
        print_table([family, 'MEKF', *WAYS], rows)


if __name__ == '__main__':
    main()
