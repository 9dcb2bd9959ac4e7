"""Accuracy on the Crazyflie's time differences, beside a textbook inertial EKF.

python -m benchmark.tdoa [--develop]

The peer is tuned on the learning flights with their truth, and starts at the truth.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.common import DATA, print_table, require_data
from benchmark.peers_inertial import POSITION, TURN, InertialFilters, InertialTuning
from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording, replay
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.report import Statistics, score

#: Learning flights, and the verifying one.
SETS = {
    'crazyflie_tdoa': (['test1'], 'test2'),
    'crazyflie_tdoa3': (['clear1', 'metal1'], 'clear2'),
}
#: The drone counts as airborne above this height, m.
AIRBORNE = 0.5
#: Gated at 3 deviations, or with Cauchy weights.
TUNINGS = [
    InertialTuning(force, deviation, 0.0, {}, gate, turn, width)
    for force, turn, deviation, (gate, width) in product(
        (1e-3, 1e-2, 1e-1), (1e-5, 1e-3), (0.1, 0.2, 0.4), ((3.0, math.inf), (math.inf, 1.0))
    )
]


class DifferenceFilters(InertialFilters):
    """The inertial EKFs, corrected by differences of distance."""

    def correct(self, anchor: Array, reference: Array, measured: float) -> None:
        """Apply one difference."""
        arm = self.attitude @ self.lever
        apart = (self.state[:, POSITION] + arm)[:, None] - [anchor, reference]
        lengths, jacobian = np.linalg.norm(apart, axis=2), np.zeros(self.state.shape)
        jacobian[:, POSITION] = -np.diff(apart / lengths[..., None], axis=1)[:, 0]
        jacobian[:, TURN] = np.cross(arm, jacobian[:, POSITION])
        cross = (self.covariance @ jacobian[:, :, None])[:, :, 0]
        spread, innovation = (cross * jacobian).sum(axis=1), measured + np.diff(lengths)[:, 0]
        surprise = innovation**2 / (spread + self.deviation**2)
        variance = spread + self.deviation**2 * (1 + surprise / self.width**2)
        gain = cross * ((surprise <= self.gate**2) / variance)[:, None]
        self.covariance -= gain[:, :, None] * cross[:, None]
        correction = gain * innovation[:, None]
        self.attitude = Rotation.from_rotvec(correction[:, TURN]).as_matrix() @ self.attitude
        correction[:, TURN] = 0.0
        self.state += correction


def run_peer(recording: Recording, tunings: Sequence[InertialTuning]) -> list[Estimates]:
    """Run a filter for each tuning, side by side, with an estimate at each reading of the IMU."""
    differences, truth = recording.differences, recording.truth
    gyro, force = recording.readings['gyro'], recording.readings['accelerometer']
    known = np.isfinite(position_at(truth, gyro.time)[:, 0] + attitude_at(truth, gyro.time)[:, 0])
    first = int(np.argmax(known))
    lever = np.array(next(iter(recording.tags.values()), (0.0, 0.0, 0.0)))
    start = SimpleNamespace(time=gyro.time[first:], lever=lever, truth=truth)
    filters, positions, covariances = DifferenceFilters(start, tunings), [], []
    places = np.array([[recording.anchors[name] for name in ids[:2]] for ids in differences.links])
    ends = np.searchsorted(differences.time, gyro.time, side='right')
    for at in range(first + 1, len(gyro.time)):
        filters.predict(
            gyro.time[at] - gyro.time[at - 1], gyro.values[at - 1], force.values[at - 1]
        )
        for row in range(ends[at - 1], ends[at]):
            filters.correct(*places[differences.link[row]], differences.difference[row])
        positions.append(filters.state[:, POSITION].copy())
        covariances.append(filters.covariance[:, POSITION, POSITION].copy())
    pairs = zip(np.stack(positions, axis=1), np.stack(covariances, axis=1))
    return [Estimates(gyro.time[first + 1 :], *pair) for pair in pairs]


def scored(estimates: Estimates, recording: Recording, airborne: bool = False) -> Statistics:
    """Score from 3 s after the first difference."""
    if airborne:
        estimates = estimates.select(position_at(recording.truth, estimates.time)[:, 2] > AIRBORNE)
    return score(estimates, recording.truth, start=recording.differences.time.min() + 3).position


def tracks(learning: list[Recording], verifying: Recording) -> dict[str, Estimates]:
    """Return the peers' estimates, and ours in all three ways."""
    errors = [[scored(each, item).mean for each in run_peer(item, TUNINGS)] for item in learning]
    ranked = [TUNINGS[index] for index in np.argsort(np.mean(errors, axis=0))]
    best = [next(x for x in ranked if math.isinf(x.gate) == cauchy) for cauchy in (False, True)]
    gated, weighted = run_peer(verifying, best)
    bare = [replace(item, truth=None) for item in learning]
    return {
        'Inertial EKF, gated': gated,
        'With Cauchy weights': weighted,
        'No model': replay(verifying),
        'No truth': replay(verifying, model=fit(bare).model),
        'With a truth': replay(verifying, model=fit(learning).model),
    }


def read(name: str, flight: str) -> Recording:
    """Read a flight without its barometer, which the peer lacks."""
    return read_recording(DATA / 'uwb' / name / flight, {'barometer_topic': 'none'})


def main() -> None:
    """Print mean error in metres / coverage."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--develop', action='store_true', help='score a learning flight')
    develop = parser.parse_args().develop
    require_data()
    rows = []
    for name, (flights, held_back) in SETS.items():
        learning = [read(name, flight) for flight in flights]
        verifying = learning[0] if develop else read(name, held_back)
        found = tracks(learning, verifying)
        for words, airborne in (('whole flight', False), ('airborne', True)):
            figures = [scored(each, verifying, airborne) for each in found.values()]
            rows.append(
                [f'{name}, {words}', *(f'{x.mean:.3f} / {x.coverage:.2f}' for x in figures)]
            )
    print_table(['Set', *found], rows)


if __name__ == '__main__':
    main()
