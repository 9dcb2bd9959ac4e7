"""Accuracy on the real UWB sets: fit on the learning tracks, and replay the verifying ones.

python -m benchmark.uwb [--no-peers]
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmark.common import DATA, print_table, require_data
from empirical_kf.estimation import Estimates, Recording, Settings, replay
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.learning.ranges import fit_ranges
from empirical_kf.models import Model
from empirical_kf.report import Scores, score

#: Learning tracks, verifying tracks and the tag's height.
SETS = {
    'labyrinth': (['learn'], ['verify'], 0.0),
    'hanyang': (['los_a1', 'nlos_a2'], ['los_a2', 'los_b3'], 1.05),
    'lias': (['mid'], ['fast'], 0.97),
    'isas': (['walk1'], ['walk2'], None),
}
POSE_SETS = {
    'labyrinth_odometry': (['learn'], ['verify'], 0.0),
    'lias_three_tags': (['mid'], ['fast'], 0.97),
}
ABLATIONS = {
    'motion': 'process noise',
    'scale': 'range scale',
    'delay': 'range delay',
    'offsets': 'per-anchor offsets',
    'shapes': 'per-anchor shapes',
    'persistence': 'persistence',
}

Filter = Callable[[Recording], Estimates]
Learner = Callable[[Sequence[Recording], float | None], Filter]


@dataclass(frozen=True)
class Result:
    """Mean error and coverage over all estimates of a set's verifying tracks."""

    error: float
    coverage: float


def ours(method: str = 'full', *, truth: bool = True, smooth: bool = False) -> Learner:
    """Return the product, used as from the command line."""

    def learn(recordings: Sequence[Recording], height: float | None) -> Filter:
        settings = Settings(tag_height=height, method=method)
        given = [item if truth else replace(item, truth=None) for item in recordings]
        model = fit(given, settings).model
        return lambda item: replay(replace(item, truth=None), settings, model, smooth=smooth)

    return learn


def built_in(_: Sequence[Recording], height: float | None) -> Filter:
    """Return the product with no model."""
    return lambda item: replay(item, Settings(tag_height=height))


def without(part: str) -> Learner:
    """Return the full method less one learned part."""

    def learn(recordings: Sequence[Recording], height: float | None) -> Filter:
        settings = Settings(tag_height=height)
        model = fit_ranges(recordings, settings, Model(), lambda _: None, [part]).model
        return lambda item: replay(item, settings, model)

    return learn


def scores(learner: Learner, name: str) -> list[Scores]:
    """Learn on a set, and score each verifying track from 3 s after its first range."""
    learning, verifying, height = {**SETS, **POSE_SETS}[name]
    run = learner([read_recording(DATA / 'uwb' / name / track) for track in learning], height)
    found = []
    for track in verifying:
        recording = read_recording(DATA / 'uwb' / name / track)
        found.append(score(run(recording), recording.truth, start=recording.ranges.time.min() + 3))
    return found


def measure(learner: Learner) -> list[Result]:
    """Return the result on each of the four sets."""
    results = []
    for name in SETS:
        parts = [part.position for part in scores(learner, name)]
        figures = [(part.mean, part.coverage) for part in parts]
        results.append(Result(*np.average(figures, axis=0, weights=[part.count for part in parts])))
    return results


def ratio(results: list[Result], others: list[Result]) -> float:
    """Return the geometric mean of the ratios of the errors."""
    return math.exp(np.mean([math.log(a.error / b.error) for a, b in zip(results, others)]))


def table(results: dict[str, list[Result]], bases: dict[str, list[Result]]) -> None:
    """Print mean error in metres with coverage in brackets, and the ratios to some rows."""
    rows = (
        [name, *(f'{item.error:.3f} ({item.coverage:.2f})' for item in row)]
        + [f'{ratio(row, base):.2f}' for base in bases.values()]
        for name, row in results.items()
    )
    print_table(['Filter', *SETS, *(f'To {name}' for name in bases)], rows)


def main() -> None:
    """Print every table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--no-peers', action='store_true', help='skip the peers, which are slow')
    arguments = parser.parse_args()
    require_data()
    mine = {
        "Ours, paper's method": measure(ours('paper')),
        'Ours, no model': measure(built_in),
        'Ours, no truth': measure(ours(truth=False)),
        'Ours, with truth': measure(ours()),
        'Ours, with truth, smoothed': measure(ours(smooth=True)),
    }
    peers = {}
    if not arguments.no_peers:
        from benchmark.peers import PEERS

        peers = {name: measure(learner) for name, learner in PEERS.items()}
    table({**peers, **mine}, {name: peers[name] for name in peers if name.endswith('EKF')})
    for name in ('Ours, with truth', 'Ours, no truth'):
        for index, place in enumerate(SETS):
            wins = [
                peer for peer, row in peers.items() if row[index].error < mine[name][index].error
            ]
            if wins:
                print(f'{name}: beaten on {place} by {"; ".join(wins)}')
    print()
    ablated = {f'Without {words}': measure(without(part)) for part, words in ABLATIONS.items()}
    table(ablated, {'the full method': mine['Ours, with truth']})

    rows = []
    for name in POSE_SETS:
        began = time.perf_counter()
        (found,) = scores(ours(), name)
        position, heading = found.position, found.heading
        rows.append(
            [
                name,
                f'{position.mean:.3f} ({position.coverage:.2f})',
                f'{math.degrees(heading.mean):.1f} ({heading.coverage:.2f})'
                if heading
                else 'no truth',
                f'{time.perf_counter() - began:.0f}',
            ]
        )
    print_table(['Set', 'Position, m', 'Heading, degrees', 'Fit and replay, s'], rows)


if __name__ == '__main__':
    main()
