"""Tell a magnetic disturbance that will pass from a wrong attitude or a wrong reference.

The disturbance state takes up any lasting residual, so the updates alone never show either fault.
"""

from __future__ import annotations

import math
from dataclasses import replace

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief, Spell
from empirical_kf.models import rotation, vectors

#: How long (s) the field must look merely turned before the attitude, not it, is doubted.
TURN_PATIENCE = 20.0
#: How long (s) another field must last before the reference is doubted.
FIELD_PATIENCE = 30.0
#: Strengths that differ by less than this share of the field are the same.
_SAME = 0.04
#: A spell ends when it is not seen for this long (s).
_BREAK = 3.0


def hides_a_turn(belief: Belief, time: float) -> bool:
    """Say whether the field has long been the reference, only turned. Magnets seldom do that."""
    state = belief.state
    if not vectors.adapts(state.layout, belief.tuning):
        return False
    to_world = rotation.matrix(state.held['quaternion']) @ belief.tuning.magnetometer_mounting
    error = state['field_disturbance'] + to_world @ state['field_bias']
    reference = state.held['field_reference']
    expected, size = _strength(belief, reference), math.hypot(*error)
    length, misfit = (
        math.hypot(*expected),
        math.dist(_strength(belief, reference + error), expected),
    )
    if size <= vectors.SUSPECT_SHARE * length or misfit > min(0.2 * size, _SAME * length):
        return False
    spell = _extend(belief.mode.field_turned, time, expected, math.inf)
    belief.mode = replace(belief.mode, field_turned=spell)
    return time - spell.first >= TURN_PATIENCE


def new_field(belief: Belief, time: float) -> Array | None:
    """Return the field in the world frame, if on the ground it has long and steadily differed."""
    state = belief.state
    if not (vectors.adapts(state.layout, belief.tuning) and 'sway' in state.layout):
        return None
    field = state.held['field_reference'] + state['field_disturbance']
    strength, expected = _strength(belief, field), _strength(belief, state.held['field_reference'])
    tolerance = 2 * _SAME * math.hypot(*expected)
    if (change := math.dist(strength, expected)) < tolerance:
        return None
    spell = _extend(belief.mode.field_changed, time, strength, max(tolerance, change / 4))
    lasted = time - spell.first >= FIELD_PATIENCE
    belief.mode = replace(belief.mode, field_changed=None if lasted else spell)
    return field if lasted else None


def _strength(belief: Belief, field: Array) -> tuple[float, float]:
    """Return what no error of the attitude changes. With gravity, only the heading errs."""
    x, y, z = field.tolist()
    return (math.hypot(x, y), z) if 'sway' in belief.state.layout else (math.hypot(x, y, z), 0.0)


def _extend(
    spell: Spell | None, time: float, strength: tuple[float, float], tolerance: float
) -> Spell:
    if spell and time - spell.last < _BREAK and math.dist(strength, spell.strength) < tolerance:
        return spell._replace(last=time)
    return Spell(time, time, strength)
