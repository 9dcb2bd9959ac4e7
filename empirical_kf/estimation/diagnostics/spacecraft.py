"""Name the currents and wheels that are received, but that the model or the settings cannot use."""

from __future__ import annotations

import numpy as np

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.models.state import Kind
from empirical_kf.sensors.magnetometer.currents import CurrentsMemory


def check_inputs(belief: Belief, notices: Notices) -> None:
    """Say what is missing, or take that back once it is there."""
    state, tuning = belief.state, belief.tuning
    count, known = int(CurrentsMemory(state).count), len(tuning.magnetometer.current_fields) // 3
    if count == known:
        notices.resolved('currents')
    elif not known:
        notices.say('no fields', 'the currents are not used until `fit` has learned their fields')
    else:
        notices.problem(
            'currents',
            f'the model has the fields of {known} currents, but {count} are received, so none is '
            'taken off the magnetometer; give the columns that it was fitted with, or fit again',
        )
    if state.status.last_stamp[Kind.WHEEL_MOMENTUM] > -np.inf and tuning.mean_inertia == np.inf:
        notices.say('wheels', "the wheels' momentum is not used; set inertia")
