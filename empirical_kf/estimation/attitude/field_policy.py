"""Tell a magnetic disturbance that will pass from a wrong attitude or a wrong reference.

The disturbance state takes up any lasting residual, so the updates alone never show either fault.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief, CandidateField, Interval
from empirical_kf.models import rotation
from empirical_kf.sensors.imu import rest
from empirical_kf.sensors.magnetometer import disturbance
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory

#: How long (s) the field must look merely turned before the attitude, not it, is doubted.
TURN_PATIENCE = 20.0
#: Another field must last twice as long as the reference has, within these limits (s).
FIELD_PATIENCE = (5.0, 45.0)
#: Strengths that differ by less than this share of the field are the same.
_SAME = 0.04
#: Those that differ by more are of another field. Less may be the sensor's own iron.
_OTHER = 0.15
#: A interval ends when it is not seen for this long (s).
_BREAK = 3.0


def expect_typical_errors(belief: Belief) -> None:
    """Expect of a field that was just taken as the reference what is usual indoors."""
    state = belief.state
    field_memory = FieldMemory(belief.state)
    field_memory.typical_variance = disturbance.PARAMETERS.prior_error**2 * state.layout.gravity
    field_memory.age = field_memory.transient_variance = field_memory.errors = (
        field_memory.peak_square
    ) = 0.0
    if 'field_strength' in state.layout:
        state.block_covariance('field_disturbance')[:] += (
            disturbance.PARAMETERS.prior_error**2 / 4 * np.eye(3)
        )
        if 'field_bias' in state.layout and not any(belief.tuning.magnetometer.offset):
            state.block_covariance('field_bias')[:] += (
                disturbance.PARAMETERS.unchecked_iron** 2 * np.eye(3)
            )


def hides_a_turn(belief: Belief, time: float) -> bool:
    """Say whether the field has long been the reference, only turned. Magnets seldom do that."""
    state = belief.state
    if not disturbance.is_adaptive(state.layout.configuration, belief.tuning):
        return False
    to_world = rotation.matrix(state.quaternion) @ belief.tuning.magnetometer_mounting
    error = state['field_disturbance'] + to_world @ state['field_bias']
    reference = FieldMemory(state).reference
    expected, size = _strength(belief, reference), math.hypot(*error)
    length, misfit = (
        math.hypot(*expected),
        math.dist(_strength(belief, reference + error), expected),
    )
    if size <= disturbance.PARAMETERS.suspect_share * length or misfit > min(
        0.2 * size, _SAME * length
    ):
        return False
    interval = belief.mode.field_turned
    interval = Interval(
        interval.first if interval and time - interval.last < _BREAK else time, time
    )
    belief.mode = replace(belief.mode, field_turned=interval)
    return time - interval.first >= TURN_PATIENCE


def new_field(belief: Belief, time: float) -> Array | None:
    """Return the field in the world frame, if on the ground it has outvoted the reference.

    Each second in which another field is seen is a vote for it, and any other second one against.
    """
    state = belief.state
    if 'field_strength' not in state.layout:
        return None
    reference = FieldMemory(state).reference
    field_memory = FieldMemory(state)
    field = reference + state['field_disturbance']
    strength, expected = _strength(belief, field), _strength(belief, reference)
    tolerance, change = _OTHER * math.hypot(*expected), math.dist(strength, expected)
    candidate = belief.mode.field_changed
    if candidate is None or time - candidate.last - candidate.votes > _BREAK:
        # The reference's time is counted up to the trouble, and not through it.
        age = np.inf if belief.mode.absolute else field_memory.age
        candidate = CandidateField(time, strength, 0.0, float(np.clip(2 * age, *FIELD_PATIENCE)))
    span, usual = time - candidate.last, np.array(candidate.strength)
    if (
        span < _BREAK
        and change > tolerance
        and math.dist(strength, usual) < max(tolerance / 2, change / 4)
    ):
        votes = candidate.votes + span * (
            disturbance.PARAMETERS.rest_worth if rest.is_steady(state) else 1.0
        )
        usual += (strength - usual) * span / (votes + span + 1e-9)
        # Until the vote is over, either field may be the one that points north.
        angle = math.remainder(math.atan2(*field[:2]) - math.atan2(*reference[:2]), math.tau)
        field_memory.peak_square = max(
            field_memory.peak_square, angle**2 * votes / candidate.needed
        )
    elif (votes := candidate.votes - span) <= 0:
        votes, usual = 0.0, np.array(strength)
    won, needed = votes >= candidate.needed, candidate.needed + 2 * span * (change <= tolerance)
    candidate = CandidateField(time, tuple(usual.tolist()), votes, min(needed, FIELD_PATIENCE[1]))
    belief.mode = replace(belief.mode, field_changed=None if won else candidate)
    return field if won else None


def _strength(belief: Belief, field: Array) -> tuple[float, float]:
    """Return what no error of the attitude changes. With gravity, only the heading errs."""
    x, y, z = field.tolist()
    return (math.hypot(x, y), z) if belief.state.layout.gravity else (math.hypot(x, y, z), 0.0)
