"""The survey on real sets and on generated sites, beside its peers.

python -m benchmark.survey [real | generated] [--no-peers] [--sites 42] [--first-seed 1000]
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmark.common import DATA, print_table, require_data
from benchmark.generators.sites import generate_site
from benchmark.peers import surveys
from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings, replay
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Points, Series, Truth
from empirical_kf.files import read_anchors, read_recording
from empirical_kf.files.anchor_ranges import read_anchor_ranges
from empirical_kf.report import score
from empirical_kf.survey import Known, Survey, survey
from empirical_kf.survey.geometry import Overlay

#: Tracks, and the tag's height.
TRACKS = {
    'plaza/plaza2': 0.0,
    'husky/run1': 0.425,
    'husky/run2': 0.425,
    'labyrinth/verify': 0.0,
    'lias/fast': 0.97,
    'hanyang/los_a2': 1.05,
    'isas/walk2': None,
    'nooploop_imu/hw2': None,
    'crazyflie_ranges/verify': None,
    'snu/verify': None,
    'loco/verify': None,
}
PEERS = {'Least squares': surveys.least_squares, 'GTSAM': surveys.gtsam_survey}
GUESSES = 5

Peers = dict[str, Callable[[surveys.Graph], Array]]


def errors(found: Array, truth: Points) -> Array:
    """Return shape (n, 2): the errors after the best turn, shift and mirror, in the found frame."""
    true = np.array(list(truth.values()))
    return found[:, :2] - Overlay.between(true, found)(true)[:, :2]


def mean_error(found: Array, truth: Points) -> float:
    """Return the score of a survey."""
    return float(np.linalg.norm(errors(found, truth), axis=1).mean())


def judge(result: Survey, truth: Points) -> tuple[float, int, int, int]:
    """Return the mean error, and count the anchors: inside their 95% regions, all, in doubt."""
    found = np.array([result.anchors[name] for name in truth])
    deviations = np.array([result.anchors[name].deviation[:2] for name in truth])
    inside = np.sum((errors(found, truth) / deviations) ** 2, axis=1) < 5.991
    return mean_error(found, truth), int(inside.sum()), len(truth), len(result.doubts)


def heights(truth: Points) -> Known:
    """Return all that a survey is told of the anchors."""
    return Known(heights={name: point[2] for name, point in truth.items()})


def survey_tag(recording: Recording, height: float | None) -> Survey:
    """Survey from a recording with its ground truth and its anchors' x and y held back."""
    blind = replace(recording, truth=None, anchors={})
    return survey([blind], [], heights(recording.anchors), Settings(tag_height=height))


def real(peers: Peers) -> None:
    """Print the table of the real sets."""
    rows = []

    def add(name: str, truth: Points, runs: list[tuple[Survey, surveys.Graph]]) -> None:
        error, inside, count, doubts = np.mean([judge(ours, truth) for ours, _ in runs], axis=0)
        theirs = [np.mean([mean_error(run(g), truth) for _, g in runs]) for run in peers.values()]
        far = any('the tag stayed' in warning for warning in runs[0][0].warnings)
        figures = [f'{figure:.2f}' for figure in (*theirs, error)]
        rows.append([name, *figures, f'{inside:.0f} of {count:.0f}', f'{doubts:.0f}', 'yes' * far])

    for name, height in TRACKS.items():
        recording = read_recording(DATA / 'uwb' / name)
        runs = [(survey_tag(recording, height), surveys.of_a_tag(recording))]
        add(name, recording.anchors, runs)
    truth = read_anchors({'anchors_file': str(DATA / 'uwb/factory/anchors.csv')})
    between = read_anchor_ranges(DATA / 'uwb/factory/anchor_ranges.csv', {}, Labels(truth), [])
    graph = surveys.of_anchors(between, truth, None)
    add('factory', truth, [(survey([], [between], heights(truth)), graph)])
    runs = []
    for turns in np.random.default_rng(0).uniform(0, 2 * np.pi, (GUESSES, len(truth))):
        guess = list(truth.values()) + np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
        ours = survey([], [between], Known(dict(zip(truth, guess.tolist()))))
        runs.append((ours, surveys.of_anchors(between, truth, guess)))
    add('factory, from a guess', truth, runs)
    print_table(['Set', *peers, 'Survey', 'Inside', 'In doubt', 'Kept away'], rows)


def track(recording: Recording, anchors: Points, height: float | None) -> tuple[float, float]:
    """Return the filter's horizontal error and coverage, with the anchors laid over the true."""
    true = np.array(list(recording.anchors.values()))
    overlay = Overlay.between(true, np.array([anchors[name] for name in recording.anchors]))
    path = recording.truth.position
    truth = Truth(Series(path.time, overlay(path.values) * [1.0, 1.0, np.nan]))
    estimates = replay(replace(recording, anchors=anchors, truth=None), Settings(tag_height=height))
    result = score(estimates, truth, start=recording.ranges.time.min() + 3).position
    return result.mean, result.coverage


def generated(peers: Peers, seeds: range) -> None:
    """Print the tables of the generated sites: survey on one run, and track on the other."""
    judged, theirs, tracked, refused = [], [], [], 0
    for site in map(generate_site, seeds):
        truth, height = site.learning.anchors, site.tag_height
        try:
            result = survey_tag(site.learning, height)
        except EmpiricalKfError as error:
            print(f'{site.name}: {error}')
            refused += 1
            continue
        judged.append(judge(result, truth))
        graph = surveys.of_a_tag(site.learning)
        theirs.append([mean_error(run(graph), truth) for run in peers.values()])
        tracked.append(
            [track(site.verifying, anchors, height) for anchors in (result.anchors, truth)]
        )
    ours, (surveyed, true) = np.array(judged), np.transpose(tracked, (1, 2, 0))
    every = np.column_stack([np.reshape(theirs, (len(ours), -1)), ours[:, 0]])
    rows = [
        [name, *(f'{figure:.3f}' for figure in np.quantile(every, share, axis=0))]
        for name, share in (('Median site', 0.5), ('Worst site', 1.0))
    ]
    print_table(['Mean error of the anchors (m)', *peers, 'Survey'], rows)
    ratio = surveyed[0] / true[0]
    rows = [
        ['Sites refused', f'{refused} of {len(seeds)}'],
        ['Anchors inside their 95% regions', f'{ours[:, 1].sum() / ours[:, 2].sum():.2f}'],
        ['Tracking error to that with the true anchors: median', f'{np.median(ratio):.2f}'],
        ['The same: worst site', f'{ratio.max():.2f}'],
        [
            "The track's coverage, surveyed / true",
            f'{surveyed[1].mean():.2f} / {true[1].mean():.2f}',
        ],
    ]
    print_table(['Figure', 'Survey'], rows)


def main() -> None:
    """Run the parts that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('part', nargs='?', choices=('real', 'generated'))
    parser.add_argument('--no-peers', action='store_true')
    parser.add_argument('--sites', type=int, default=42)
    parser.add_argument('--first-seed', type=int, default=1000)
    arguments = parser.parse_args()
    peers = {} if arguments.no_peers else PEERS
    if arguments.part != 'real':
        generated(peers, range(arguments.first_seed, arguments.first_seed + arguments.sites))
    if arguments.part != 'generated':
        require_data()
        real(peers)


if __name__ == '__main__':
    main()
