"""Learn a gyro's noise and its usual bias with no truth, where gravity holds the tilt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.learning.attitude.track import Findings, Track, floats
from empirical_kf.learning.attitude.tuning import Trial
from empirical_kf.models import InertialModel, Model, builtin
from empirical_kf.models.state import Kind

#: The noise is taken from the calmest tenth of stretches of this many readings.
_STRETCH = 40
#: The bias is taken to change between starts by at least this much (rad/s), and by this share.
_LEAST_CHANGE, _CHANGE_SHARE = 0.008, 0.5


def fit_noise(tracks: Sequence[Track], model: InertialModel) -> InertialModel:
    """Learn the angle random walk from second differences, out of which smooth motion drops."""
    walks = []
    for track in tracks:
        gyro = track.readings(Kind.GYRO)
        squares = np.mean(np.diff(gyro.values, 2, axis=0) ** 2, axis=1)
        stretches = squares[: len(squares) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
        walks.append(np.quantile(stretches.mean(axis=1), 0.1) / 6 * np.median(np.diff(gyro.time)))
    return replace(model, gyro_noise=max(float(min(walks)), 1e-10))


def fit_offset(trials: Sequence[Trial], model: Model, findings: Findings) -> Model:
    """Take the bias that the filter ends on as the one to expect, and leave room for another."""
    assert model.inertial is not None
    biases, unknown = [], 0.0
    wide = max(model.inertial.gyro_bias_deviation, builtin.INERTIAL.gyro_bias_deviation)
    for trial in trials:
        belief = trial.end(
            replace(model, inertial=replace(model.inertial, gyro_bias_deviation=wide))
        )
        if 'gyro_bias' in belief.state.layout and not belief.mode.faults:
            biases.append(np.linalg.solve(belief.tuning.gyro_to_body, belief.state['gyro_bias']))
            unknown = max(unknown, belief.state.block_covariance('gyro_bias').diagonal().max())
    if not biases:
        return model
    offset, unit = np.mean(biases, axis=0), np.cbrt(np.linalg.det(belief.tuning.gyro_to_body))
    change = max(_CHANGE_SHARE * np.abs(offset).max(), np.ptp(biases, axis=0).max())
    deviation = float(max(_LEAST_CHANGE, unit * change, unknown**0.5))
    findings.choices.append(
        f'gyro: noise {np.degrees(model.inertial.gyro_noise**0.5):.2g}°/√s; bias '
        f'{", ".join(f"{part:.2g}" for part in unit * offset)} rad/s, to within {deviation:.2g} '
        'at the next start'
    )
    inertial = replace(model.inertial, gyro_offset=floats(offset), gyro_bias_deviation=deviation)
    return replace(model, inertial=inertial)
