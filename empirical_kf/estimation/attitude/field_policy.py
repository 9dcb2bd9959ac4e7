"""Tell a magnetic disturbance that will pass from a wrong attitude or a wrong reference.

The disturbance state takes up any lasting residual, so the updates alone never show either fault.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief, Rival, Spell
from empirical_kf.models import rotation
from empirical_kf.sensors.imu import gyro
from empirical_kf.sensors.magnetometer import field as fields

#: How long (s) the field must look merely turned before the attitude, not it, is doubted.
TURN_PATIENCE = 20.0
#: Another field must last twice as long as the reference has, within these limits (s).
FIELD_PATIENCE = (5.0, 45.0)
#: Strengths that differ by less than this share of the field are the same.
_SAME = 0.04
#: Those that differ by more are of another field. Less may be the sensor's own iron.
_OTHER = 0.15
#: A spell ends when it is not seen for this long (s).
_BREAK = 3.0


def meet(belief: Belief) -> None:
    """Expect of a field that was just taken as the reference what is usual indoors."""
    state, habits = belief.state, belief.state.held['habits']
    habits['field_usual'] = fields.FIRST_ERROR**2 * ('sway' in state.layout)
    habits['field_age'] = habits['field_now'] = habits['field_errors'] = habits['north_doubt'] = 0.0
    if 'field_strength' in state.layout:
        state.block_covariance('field_disturbance')[:] += fields.FIRST_ERROR**2 / 4 * np.eye(3)
        if 'field_bias' in state.layout and not any(belief.tuning.magnetometer.offset):
            state.block_covariance('field_bias')[:] += fields.UNCHECKED_IRON**2 * np.eye(3)


def hides_a_turn(belief: Belief, time: float) -> bool:
    """Say whether the field has long been the reference, only turned. Magnets seldom do that."""
    state = belief.state
    if not fields.adapts(state.layout, belief.tuning):
        return False
    to_world = rotation.matrix(state.held['quaternion']) @ belief.tuning.magnetometer_mounting
    error = state['field_disturbance'] + to_world @ state['field_bias']
    reference = state.held['field_reference']
    expected, size = _strength(belief, reference), math.hypot(*error)
    length, misfit = (
        math.hypot(*expected),
        math.dist(_strength(belief, reference + error), expected),
    )
    if size <= fields.SUSPECT_SHARE * length or misfit > min(0.2 * size, _SAME * length):
        return False
    spell = belief.mode.field_turned
    spell = Spell(spell.first if spell and time - spell.last < _BREAK else time, time)
    belief.mode = replace(belief.mode, field_turned=spell)
    return time - spell.first >= TURN_PATIENCE


def new_field(belief: Belief, time: float) -> Array | None:
    """Return the field in the world frame, if on the ground it has outvoted the reference.

    Each second in which a rival field is seen is a vote for it, and any other second one against.
    """
    state = belief.state
    if 'field_strength' not in state.layout:
        return None
    habits, reference = state.held['habits'], state.held['field_reference']
    field = reference + state['field_disturbance']
    strength, expected = _strength(belief, field), _strength(belief, reference)
    tolerance, change = _OTHER * math.hypot(*expected), math.dist(strength, expected)
    rival = belief.mode.field_changed
    if rival is None or time - rival.last - rival.votes > _BREAK:
        # The reference's time is counted up to the trouble, and not through it.
        age = np.inf if belief.mode.absolute else habits['field_age']
        rival = Rival(time, strength, 0.0, float(np.clip(2 * age, *FIELD_PATIENCE)))
    span, usual = time - rival.last, np.array(rival.strength)
    if (
        span < _BREAK
        and change > tolerance
        and math.dist(strength, usual) < max(tolerance / 2, change / 4)
    ):
        votes = rival.votes + span * (fields.STILL_WORTH if gyro.is_still(state) else 1.0)
        usual += (strength - usual) * span / (votes + span + 1e-9)
        # Until the vote is over, either field may be the one that points north.
        angle = math.remainder(math.atan2(*field[:2]) - math.atan2(*reference[:2]), math.tau)
        habits['north_doubt'] = max(habits['north_doubt'], angle**2 * votes / rival.needed)
    elif (votes := rival.votes - span) <= 0:
        votes, usual = 0.0, np.array(strength)
    won, needed = votes >= rival.needed, rival.needed + 2 * span * (change <= tolerance)
    rival = Rival(time, tuple(usual.tolist()), votes, min(needed, FIELD_PATIENCE[1]))
    belief.mode = replace(belief.mode, field_changed=None if won else rival)
    return field if won else None


def _strength(belief: Belief, field: Array) -> tuple[float, float]:
    """Return what no error of the attitude changes. With gravity, only the heading errs."""
    x, y, z = field.tolist()
    return (math.hypot(x, y), z) if 'sway' in belief.state.layout else (math.hypot(x, y, z), 0.0)
