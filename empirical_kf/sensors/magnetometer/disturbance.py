"""How disturbed the magnetic field is.

The disturbance is taken to be alike in all directions. Its variance follows the errors that no
error of the heading can cause: those of the field's horizontal and vertical strength, and jumps. So
a field that has the right strength is believed, however far the heading is from it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.process.attitude import AttitudeMemory
from empirical_kf.models.state import Configuration, Kind, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.imu import rest


@dataclass(frozen=True)
class FieldParameters:
    """What no model file holds."""

    #: The first standard deviation of the strength of a field taken from the readings, and of a
    #: given one, T.
    assumed_strength: float = 8e-6
    given_strength: float = 1e-6
    #: The hard iron that may be left on the ground, if no calibration has checked it, T.
    unchecked_iron: float = 1e-6
    #: A sensor's delay hardly changes, s.
    delay_time: float = 1e5
    #: The time between measurements of a disturbed field, s. Its errors last far longer, so more
    #: would add nothing. It is no multiple of the mains' period.
    interval: float = 0.07
    #: The errors are averaged over this long, which takes out the white noise, s.
    error_time: float = 0.25
    #: The typical error before any is seen (T), and what that guess is worth (s).
    prior_error: float = 1.1e-6
    prior_time: float = 4.0
    #: The longest that the typical error is averaged over, s.
    typical_time: float = 100.0
    #: No error is taken to be less, so that a perfect field can still come to be disturbed, T.
    min_error: float = 0.3e-6
    #: A square counts toward the typical one up to this multiple of it.
    typical_limit: float = 3.0
    #: From this multiple on it is a magnet's.
    magnet_limit: float = 2.0
    #: The weights, in the disturbance's variance, of the typical square and of a jump's.
    typical_weight: float = 1.6
    jump_weight: float = 6.0
    #: On the ground, a model's disturbance lasts at most this long, s. The adaptive variance is
    #: that of a moving body's, and would be far too slow to change over a longer time.
    max_time: float = 2.0
    #: A magnet is forgotten over this long, s.
    magnet_time: float = 0.5
    #: The field gives a sound heading while a magnet's disturbance is less, T.
    sound_disturbance: float = 2e-6
    #: The share of the typical square by which the reference walks, 1/s.
    strength_walk: float = 1e-3
    #: The pace at which the disturbance changes at rest, since it belongs to the place.
    rest_pace: float = 5e-4
    #: What a second at rest counts for as evidence of the field.
    rest_worth: float = 0.3
    #: The share of the typical square by which a building turns north for good. Nothing shows it.
    north_share: float = 0.7
    #: The field's angle to the heading is averaged over this long, and its peak is remembered for
    #: this long, s. The peak is reported, since either may be the one that is wrong.
    angle_time: float = 5.0
    peak_time: float = 120.0
    #: At rest the heading gives way over this long to a field that is only turned, s.
    return_time: float = 30.0
    #: While bias and disturbance exceed this share of the field, they may hide a wrong attitude.
    suspect_share: float = 0.1


PARAMETERS = FieldParameters()


class FieldMemory(Memory):
    """The true field, and the adaptive statistics of the readings about it. In T, rad and s."""

    #: In the world frame.
    reference = Field(3)
    #: What the motion has shown, in the sensor's frame.
    hard_iron = Field(3)
    #: When the field was last measured, and for how long the body has moved through the reference.
    last_update = Field(initial=-math.inf)
    age = Field()
    #: The low-passed errors of its two strengths, and of its prediction.
    errors = Field(5)
    #: The disturbance's variance: a passing magnet's, and the place's.
    transient_variance = Field()
    typical_variance = Field()
    #: The angle from the reference to a field that is like it.
    angle = Field()
    #: The part of its square that no disturbance explains, and its largest square of late.
    unexplained_square = Field()
    peak_square = Field()


def is_adaptive(configuration: Configuration, tuning: Tuning) -> bool:
    """Say whether the disturbance's variance follows the readings. That needs a gyro."""
    model, running = tuning.magnetometer, Kind.MAGNETOMETER in configuration.running
    sizes = (model.disturbance_growth, model.disturbance_deviation, model.bias_deviation)
    return running and configuration.gyro and all(sizes) and not configuration.in_orbit


def is_frozen(state: State) -> bool:
    """Say whether the disturbance stays as it is: the body rests, and its heading is sound."""
    return rest.is_steady(state) and FieldMemory(state).unexplained_square == 0


def fold_strength(state: State) -> Array:
    """Move the reference by its error. Return shape (3, 2): the directions of that error."""
    reference, error = FieldMemory(state).reference, state['field_strength']
    level = math.hypot(*reference[:2])
    north = reference[:2] / level if level > 0 else np.array([0.0, 1.0])
    # A horizontal strength that passed through zero would turn north round.
    reference[:2] = max(level + error[0], PARAMETERS.min_error) * north
    reference[2] += error[1]
    error[:] = 0.0
    return np.array([[north[0], 0.0], [north[1], 0.0], [0.0, 1.0]])


def adapt_variances(state: State, tuning: Tuning, field: Array, span: float) -> None:
    """Take in a reading, less its bias and in the world frame, and widen the field's states."""
    memory, model, given = FieldMemory(state), tuning.magnetometer, PARAMETERS
    reference, disturbance, errors = memory.reference, state['field_disturbance'], memory.errors
    if state.layout.gravity:
        strengths = [math.hypot(*field[:2]) - math.hypot(*reference[:2]), field[2] - reference[2]]
    else:
        strengths = [np.linalg.norm(field) - np.linalg.norm(reference)] * 2
    newest = [*strengths, *(field - reference - disturbance)]
    errors += (newest - errors) * span / (span + given.error_time)
    square, moved = errors[:2] @ errors[:2] / 2, span * (given.rest_pace if is_frozen(state) else 1)

    # The further past the limit, the surer it is a magnet, which says nothing of what is typical.
    limit = given.typical_limit * (memory.typical_variance + given.min_error**2)
    counted = square if square < limit else max(limit**2 / square, memory.typical_variance)
    memory.age += max(moved, given.rest_worth * span)
    weight = moved / (span + min(memory.age + given.prior_time, given.typical_time))
    memory.typical_variance += (counted - memory.typical_variance) * weight
    typical = memory.typical_variance
    expected = model.noise[0].spread ** 2 + 2 * state.block_covariance('field_disturbance')[0, 0]
    magnet = max(square - given.magnet_limit * (typical + given.min_error**2), 0.0)
    if state.layout.gravity:  # with no gravity to hold the tilt, a jump may be the attitude's
        magnet += given.jump_weight * max(errors[2:] @ errors[2:] - expected, 0.0)
    faded = memory.transient_variance * given.magnet_time / (span + given.magnet_time)
    memory.transient_variance = max(model.disturbance_growth * magnet, faded)

    growth = memory.transient_variance * span + given.typical_weight * typical * moved
    walks = {
        'field_disturbance': 2 * growth / (span + model.disturbance_time),
        'field_strength': given.strength_walk * (typical + given.min_error**2) * moved,
    }
    for name in walks.keys() & state.layout.blocks:
        state.block_covariance(name)[:] += walks[name] * np.eye(len(state[name]))
    if state.layout.gravity:
        _adapt_north_variance(state, field, square, span)
    size = state['field_bias'] @ state['field_bias'] + disturbance @ disturbance
    if size > given.suspect_share**2 * reference @ reference:
        state.watch(Kind.MAGNETOMETER)


def _adapt_north_variance(state: State, field: Array, square: float, span: float) -> None:
    memory, given, least = FieldMemory(state), PARAMETERS, PARAMETERS.min_error**2
    x, y, _ = memory.reference
    level = max(x * x + y * y, least)
    likeness = level / (level + square / given.suspect_share**2)
    angle = likeness * math.atan2(field[0] * y - field[1] * x, field[0] * x + field[1] * y)
    memory.angle += (angle - memory.angle) * span / (span + given.angle_time)
    # A disturbance that turned the field so far would hardly leave its strengths alone.
    memory.unexplained_square = max(memory.angle**2 - 4 * (square + least) / level, 0.0)
    if rest.is_steady(state):
        returning = memory.unexplained_square * span / given.return_time
        state.block_covariance('attitude')[2, 2] += returning
    faded = memory.peak_square * given.peak_time / (span + given.peak_time)
    memory.peak_square = max(memory.angle**2, faded)
    turned = given.north_share * (memory.typical_variance + least) / level
    AttitudeMemory(state).north_variance = min(turned + memory.peak_square, 1.0)
