"""The rate at which a gyro's bias changes, as it does smoothly with the warmth of each orbit."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.state import Block, Configuration, Layout, State, Transition
from empirical_kf.models.tuning import Tuning


class GyroDrift(ProcessModel):
    """The bias integrates a Gauss-Markov drift, where `fit` has found one."""

    compiled = True

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        model = tuning.inertial
        if configuration.gyro and configuration.in_orbit and model.gyro_drift_deviation:
            yield Block('gyro_drift', 3, model.gyro_drift_deviation, model.gyro_drift_time)

    def is_active(self, layout: Layout) -> bool:
        return 'gyro_drift' in layout

    def predict(self, state: State, tuning: Tuning, span: float, step: Transition) -> None:
        state['gyro_bias'][:] += state['gyro_drift'] * span
        step.matrix[state.layout['gyro_bias'], state.layout['gyro_drift']] = span * np.eye(3)
