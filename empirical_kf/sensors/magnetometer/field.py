"""How disturbed the magnetic field is.

The disturbance is taken to be alike in all directions. Its variance follows the errors that no
error of the heading can cause: those of the field's horizontal and vertical strength, and jumps. So
a field that has the right strength is believed, however far the heading is from it.
"""

from __future__ import annotations

import math

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.state import Kind, Layout, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.imu import gyro

#: Time between measurements of a disturbed field (s). Its errors last far longer, so more would
#: add nothing. It is no multiple of the mains' period.
INTERVAL = 0.07
#: The errors are averaged over this long (s), which takes out the white noise.
ERROR_TIME = 0.25
#: The usual error before any is seen (T), what that guess is worth (s), and the longest that the
#: errors are averaged over (s).
FIRST_ERROR, FIRST_TIME, USUAL_TIME = 1.1e-6, 4.0, 100.0
#: No error is taken to be less (T), so that a perfect field can still come to be disturbed.
LEAST_ERROR = 0.3e-6
#: A square counts toward the usual one up to this multiple of it, and is a magnet's from that one.
USUAL_LIMIT, MAGNET_LIMIT = 3.0, 2.0
#: The weights, in the disturbance's variance, of the usual square and of a jump's.
USUAL_WEIGHT, JUMP_WEIGHT = 1.6, 6.0
#: On the ground, a model's disturbance lasts at most this long (s). The variance that follows the
#: errors is that of a moving body's, and would be far too slow to change over a longer time.
LONGEST_TIME = 2.0
#: A magnet is forgotten over this long (s).
MAGNET_TIME = 0.5
#: The share of the usual square by which the reference walks, each second.
STRENGTH_WALK = 1e-3
#: The pace at which a still body's disturbance changes, since it belongs to the place, and what a
#: second then counts for as evidence of the field.
STILL_PACE, STILL_WORTH = 5e-4, 0.3
#: The share of the usual square by which a building turns north for good. No sensor shows it.
NORTH_SHARE = 0.7
#: The field's angle to the heading is averaged over this long, and remembered for this long (s).
#: This share of its square is reported, since either may be the one that is wrong.
EAST_TIME, DOUBT_TIME, DOUBT_SHARE = 5.0, 120.0, 1.0
#: The hard iron (T) that may be left on the ground, if no calibration has checked it.
UNCHECKED_IRON = 1e-6
#: A still body's heading gives way over this long (s) to a field that is only turned.
RETURN_TIME = 30.0
#: While bias and disturbance exceed this share of the field, they may be hiding a wrong attitude.
SUSPECT_SHARE = 0.1


def adapts(layout: Layout, tuning: Tuning) -> bool:
    """Say whether the disturbance's variance follows the readings. That needs a gyro."""
    blocks = ('gyro_bias', 'field_bias', 'field_disturbance')
    return tuning.magnetometer.disturbance_growth > 0 and all(name in layout for name in blocks)


def is_held(state: State) -> bool:
    """Say whether the disturbance stays as it is: the body is still, and its heading sound."""
    return gyro.is_still(state) and state.held['habits']['field_turn'] == 0


def fold_strength(state: State) -> Array:
    """Move the reference by its error. Return shape (3, 2): the directions of that error."""
    reference, error = state.held['field_reference'], state['field_strength']
    level = math.hypot(*reference[:2])
    north = reference[:2] / level if level > 0 else np.array([0.0, 1.0])
    # A horizontal strength that passed through zero would turn north round.
    reference[:2] = max(level + error[0], LEAST_ERROR) * north
    reference[2] += error[1]
    error[:] = 0.0
    return np.array([[north[0], 0.0], [north[1], 0.0], [0.0, 1.0]])


def follow(state: State, tuning: Tuning, seen: Array, span: float) -> None:
    """Take in a reading, less its bias and in the world frame, and widen the field's states."""
    habits, reference, model = (
        state.held['habits'],
        state.held['field_reference'],
        tuning.magnetometer,
    )
    disturbance, errors = state['field_disturbance'], habits['field_errors']
    level = math.hypot(*reference[:2])
    if 'sway' in state.layout:
        strengths = [math.hypot(*seen[:2]) - level, seen[2] - reference[2]]
    else:
        strengths = [np.linalg.norm(seen) - np.linalg.norm(reference)] * 2
    errors += (
        ([*strengths, *(seen - reference - disturbance)] - errors) * span / (span + ERROR_TIME)
    )
    square, moved = errors[:2] @ errors[:2] / 2, span * (STILL_PACE if is_held(state) else 1)

    # The further past the limit, the surer it is a magnet, which says nothing of what is usual.
    limit = USUAL_LIMIT * (habits['field_usual'] + LEAST_ERROR**2)
    counted = square if square < limit else max(limit**2 / square, habits['field_usual'])
    habits['field_age'] += max(moved, STILL_WORTH * span)
    weight = moved / (span + min(habits['field_age'] + FIRST_TIME, USUAL_TIME))
    usual = habits['field_usual'] = (
        habits['field_usual'] + (counted - habits['field_usual']) * weight
    )
    expected = model.noise[0].spread ** 2 + 2 * state.block_covariance('field_disturbance')[0, 0]
    magnet = max(square - MAGNET_LIMIT * (usual + LEAST_ERROR**2), 0.0)
    if 'sway' in state.layout:  # with no gravity to hold the tilt, a jump may be the attitude's
        magnet += JUMP_WEIGHT * max(errors[2:] @ errors[2:] - expected, 0.0)
    faded = habits['field_now'] * MAGNET_TIME / (span + MAGNET_TIME)
    habits['field_now'] = max(model.disturbance_growth * magnet, faded)

    growth = habits['field_now'] * span + USUAL_WEIGHT * usual * moved
    walks = {
        'field_disturbance': 2 * growth / (span + model.disturbance_time),
        'field_strength': STRENGTH_WALK * (usual + LEAST_ERROR**2) * moved,
    }
    for name in walks.keys() & state.layout.blocks:
        state.block_covariance(name)[:] += walks[name] * np.eye(len(state[name]))
    if 'sway' in state.layout:
        _doubt_north(state, seen, square, span)
    size = state['field_bias'] @ state['field_bias'] + disturbance @ disturbance
    if size > SUSPECT_SHARE**2 * reference @ reference:
        gyro.watch(state, Kind.MAGNETOMETER)


def _doubt_north(state: State, seen: Array, square: float, span: float) -> None:
    habits, (x, y, _) = state.held['habits'], state.held['field_reference']
    level = max(x * x + y * y, LEAST_ERROR**2)
    likeness = level / (level + square / SUSPECT_SHARE**2)
    east = likeness * math.atan2(seen[0] * y - seen[1] * x, seen[0] * x + seen[1] * y)
    habits['field_east'] += (east - habits['field_east']) * span / (span + EAST_TIME)
    # A disturbance that turned the field so far would hardly leave its strengths alone.
    turn = max(habits['field_east'] ** 2 - 4 * (square + LEAST_ERROR**2) / level, 0.0)
    habits['field_turn'] = turn
    if gyro.is_still(state):
        state.block_covariance('attitude')[2, 2] += turn * span / RETURN_TIME
    faded = habits['north_doubt'] * DOUBT_TIME / (span + DOUBT_TIME)
    habits['north_doubt'] = max(habits['field_east'] ** 2, faded)
    turned = NORTH_SHARE * (habits['field_usual'] + LEAST_ERROR**2) / level
    habits['north_variance'] = min(turned + DOUBT_SHARE * habits['north_doubt'], 1.0)
