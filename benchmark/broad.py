"""Attitude on the BROAD trials, beside VQF and the ahrs package's Madgwick filter and EKF.

python -m benchmark.broad
"""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from benchmark.common import DATA, print_table, require_data
from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording, Settings, replay
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.report import score

LEARN = ('02', '28')
VERIFY = {
    '07': 'fast rotation',
    '11': 'translation',
    '30': 'magnet nearby',
    '33': 'magnet attached',
}
FOLDER = DATA / 'attitude' / 'broad'


def run_peers(recording: Recording, field: Array) -> dict[str, Estimates]:
    """Run each peer with its default gains. The EKF needs the local field, in ENU."""
    from ahrs.filters import EKF, Madgwick
    from vqf import VQF

    time = recording.readings['gyro'].time
    step = float(np.median(np.diff(time)))
    gyro, force, reading = (
        np.ascontiguousarray(recording.readings[sensor].values)
        for sensor in ('gyro', 'accelerometer', 'magnetometer')
    )
    reading = 1e6 * reading
    # Both ahrs filters take the accelerometer's reading at rest as z, and the field as along x.
    to_enu = Rotation.from_euler('z', 90, degrees=True)
    madgwick = Madgwick(gyro, force, reading, frequency=1 / step).Q
    ekf = EKF(gyro, force, reading, 1 / step, magnetic_ref=to_enu.inv().apply(field)).Q
    outputs = {
        'VQF': (Rotation.identity(), VQF(step).updateBatch(gyro, force, reading)['quat9D']),
        'ahrs Madgwick': (to_enu, madgwick),
        'ahrs EKF': (to_enu, ekf),
    }
    return {
        name: Estimates(
            time, quaternion=(frame * Rotation.from_quat(wxyz[:, [1, 2, 3, 0]])).as_quat()
        )
        for name, (frame, wxyz) in outputs.items()
    }


def main() -> None:
    """Print the root-mean-square error in degrees and, in brackets, the coverage."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--trials', nargs='+', default=list(VERIFY), choices=[*VERIFY, *LEARN])
    trials = parser.parse_args().trials
    require_data()
    learning, paper = [read_recording(FOLDER / name) for name in LEARN], Settings(method='paper')
    model = fit(learning).model
    variants = {
        'Ours': (None, model),
        'Ours, learned with no ground truth': (
            None,
            fit([replace(r, truth=None) for r in learning]).model,
        ),
        'Ours, no model': (None, None),
        "Ours, the paper's method": (paper, fit(learning, paper).model),
    }
    field = np.array(model.magnetometer.reference)

    results: dict[str, list[tuple[float, float | None]]] = {}
    for trial in trials:
        recording = read_recording(FOLDER / trial)
        runs = {name: replay(recording, *variant) for name, variant in variants.items()}
        for name, estimates in {**runs, **run_peers(recording, field)}.items():
            scores = score(estimates, recording.truth).attitude
            results.setdefault(name, []).append((np.degrees(scores.rms), scores.coverage))

    def cell(error: float, coverage: float | None) -> str:
        return f'{error:.2f}' + ('' if coverage is None else f' ({coverage:.2f})')

    rows = []
    for name, found in results.items():
        errors, coverages = zip(*found)
        mean = cell(np.mean(errors), None if None in coverages else np.mean(coverages))
        rows.append([name, *(cell(*one) for one in found), mean])
    print_table(['Filter', *(f'{trial} {VERIFY.get(trial, "")}' for trial in trials), 'Mean'], rows)


if __name__ == '__main__':
    main()
