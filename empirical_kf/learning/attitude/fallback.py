"""Compare what was learned with the built-in model on held-out time, and fall back part by part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from empirical_kf.learning.attitude.track import Findings
from empirical_kf.learning.attitude.tuning import Trial
from empirical_kf.models import Model, builtin

_CALIBRATION = ('offset', 'matrix', 'delay', 'delay_deviation', 'reference')
_PERSISTENCE = ('bias_deviation', 'bias_time', 'disturbance_deviation', 'disturbance_time')
_PROCESS = ('gyro_noise', 'gyro_scale_noise', 'gyro_bias_noise', 'accelerometer_noise', 'sway')
#: The fields of each part.
_PARTS = {
    "the gyro's noises": ('inertial', _PROCESS),
    "the gyro's scale and axes": ('inertial', ('gyro_matrix',)),
    "the magnetometer's persistence": ('magnetometer', _PERSISTENCE),
    "the magnetometer's noise": ('magnetometer', ('noise',)),
    "the magnetometer's calibration": ('magnetometer', _CALIBRATION),
    "the sun sensor's noise": ('sun', ('noise',)),
    "the sun sensor's calibration": ('sun', _CALIBRATION),
}
_BUILT_IN = {'inertial': builtin.INERTIAL, 'magnetometer': builtin.MAGNETOMETER, 'sun': builtin.SUN}
#: A built-in part must lower the loss by this much, since chance alone moves it as far.
_MARGIN = 0.05


def choose(trials: Sequence[Trial], model: Model, against_truth: bool, findings: Findings) -> Model:
    """Return the model, with the built-in part wherever that does better on held-out time."""

    def loss(candidate: Model) -> float:
        return float(np.mean([trial.losses(candidate, against_truth)[1] for trial in trials]))

    least, dropped = loss(model) if trials else np.inf, []
    paper = any(trial.player.settings.method == 'paper' for trial in trials)
    for name, (part, items) in _PARTS.items() if np.isfinite(least) else ():
        learned: Any = getattr(model, part)
        values = {item: getattr(_BUILT_IN[part], item) for item in items}
        if learned is None or replace(learned, **values) == learned:
            continue
        # A noise that was measured against a truth is right, whichever filters better by chance.
        if (items == ('noise',) and against_truth) or (items == _PERSISTENCE and paper):
            continue
        candidate = replace(model, **{part: replace(learned, **values)})
        if (found := loss(candidate)) < least - _MARGIN:
            model, least = candidate, found
            dropped.append(name)
    if dropped:
        findings.choices.append(
            f'attitude: the built-in model did better on held-out time for {", ".join(dropped)}, '
            'and is kept there'
        )
    return model


def guard(trials: Sequence[Trial], model: Model, against_truth: bool, findings: Findings) -> Model:
    """Return the model, unless the built-in one does better on held-out time. Say how both do."""
    scores = [[trial.held_out(one, against_truth) for one in (model, Model())] for trial in trials]
    learned, built_in = np.mean(scores, axis=0)
    if not np.isfinite(learned + built_in):
        return model
    if against_truth:
        excess = np.log(learned / built_in)
        found = f'the mean error is {np.degrees(learned):.3g}° with this model, and '
        found += f'{np.degrees(built_in):.3g}° with the built-in one'
    else:
        excess = built_in - learned
        found = f'the log-likelihood of a reading is {learned:.2f} with this model, and '
        found += f'{built_in:.2f} with the built-in one'
    # The paper's method is there to be compared, and may lose.
    refused = excess > _MARGIN and trials[0].player.settings.method != 'paper'
    verdict = ', which is saved in its place' * bool(refused)
    verdict += ', which is no clear difference' * bool(0 < excess <= _MARGIN)
    findings.choices.append(f'attitude: on held-out time, {found}{verdict}')
    return Model() if refused else model
