"""The error in height with a barometer and without, on a real flight. See docs/height.md."""

from __future__ import annotations

import argparse
from dataclasses import replace

import numpy as np

from benchmark.common import DATA, print_table, require_data
from empirical_kf.estimation import Recording, replay
from empirical_kf.estimation.truth import position_at
from empirical_kf.files import read_recording
from empirical_kf.learning import fit
from empirical_kf.models import Model

#: Estimates are scored from this long after the first, s.
_SETTLING = 3.0
#: The sensors beside the ranges in each row.
_ROWS = {
    'IMU': ('gyro', 'accelerometer'),
    'IMU and barometer': ('gyro', 'accelerometer', 'barometer'),
    'Nothing': (),
    'Barometer': ('barometer',),
}


def _only(recording: Recording, sensors: tuple[str, ...]) -> Recording:
    return replace(recording, readings={name: recording.readings[name] for name in sensors})


def _cell(recording: Recording, model: Model | None) -> str:
    track = replay(recording, model=model)
    error = np.abs(track.position[:, 2] - position_at(recording.truth, track.time)[:, 2])
    scored = np.isfinite(error) & (track.time >= track.time[0] + _SETTLING)
    held = error < 1.96 * np.sqrt(track.position_covariance[:, 2, 2])
    return f'{error[scored].mean():.3f} / {held[scored].mean():.2f}'


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--develop', action='store_true', help='score the learning half')
    runs = ('learn', 'learn' if parser.parse_args().develop else 'verify')
    require_data()
    whole = [read_recording(DATA / 'uwb' / 'crazyflie_ranges' / run) for run in runs]
    rows = []
    for name, sensors in _ROWS.items():
        learning, scored = (_only(recording, sensors) for recording in whole)
        models = [None, *(fit([item]).model for item in (replace(learning, truth=None), learning))]
        rows.append([name, *(_cell(scored, model) for model in models)])
    print_table(['Ranges and', 'No model', 'No ground truth', 'With ground truth'], rows)


if __name__ == '__main__':
    main()
