"""Accuracy on the Crazyflie's time differences, beside a textbook inertial EKF. See docs/tdoa.md.

The peer is tuned on the learning flights with their ground truth, and starts at the ground truth.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmark.common import DATA, print_table, require_data
from benchmark.peers.differences import CAUCHY, GATES, run_differences, tunings
from benchmark.peers.tracks import SETTLING
from empirical_kf.estimation import Estimates, Recording, replay
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.report import Statistics, score

#: Learning flights, and the verifying one.
SETS = {
    'crazyflie_tdoa': (['test1'], 'test2'),
    'crazyflie_tdoa3': (['clear1', 'metal1'], 'clear2'),
}
PEERS = {'Inertial EKF, gated': GATES, 'With Cauchy weights': CAUCHY}
#: The drone counts as airborne above this height, m.
AIRBORNE = 0.5


def read(name: str, flight: str) -> Recording:
    """Read a flight without its barometer, which the peer lacks."""
    return read_recording(DATA / 'uwb' / name / flight, {'barometer_topic': 'none'})


def airborne(recording: Recording) -> Recording:
    """Cut a flight to the time from take-off to landing."""
    truth = recording.truth.position
    return recording.between(*truth.time[truth.values[:, 2] > AIRBORNE][[0, -1]])


def scored(estimates: Estimates, recording: Recording) -> Statistics:
    """Score from `SETTLING` after the first difference."""
    start = recording.differences.time.min() + SETTLING
    return score(estimates, recording.truth, start=start).position


def peer(name: str, learning: Sequence[Recording], verifying: Recording) -> Estimates:
    """Run the tuning that does best on the learning flights."""
    grid = tunings(PEERS[name])
    errors = [[scored(run, item).mean for run in run_differences(item, grid)] for item in learning]
    return run_differences(verifying, [grid[np.argmin(np.mean(errors, axis=0))]])[0]


def main() -> None:
    """Print mean error in metres / coverage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--develop', action='store_true', help='score a learning flight')
    parser.add_argument('--no-peers', action='store_true', help='leave out the peers')
    arguments = parser.parse_args()
    require_data()
    peers, rows = [] if arguments.no_peers else list(PEERS), []
    for name, (flights, held_back) in SETS.items():
        learning = [read(name, flight) for flight in flights]
        whole = learning[0] if arguments.develop else read(name, held_back)
        bare = [replace(item, truth=None) for item in learning]
        models = [None, fit(bare).model, fit(learning).model]
        for words, cut in (('whole flight', replace), ('airborne', airborne)):
            verifying = cut(whole)
            runs = [peer(each, list(map(cut, learning)), verifying) for each in peers]
            runs += [replay(verifying, model=model) for model in models]
            figures = [scored(run, verifying) for run in runs]
            cells = [f'{figure.mean:.3f} / {figure.coverage:.2f}' for figure in figures]
            rows.append([f'{name}, {words}', *cells])
    print_table(['Set', *peers, 'No model', 'No ground truth', 'With ground truth'], rows)


if __name__ == '__main__':
    main()
