"""Set the problem up from a first model, solve it, and keep the result unless it predicts worse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.learning.attitude import mounting
from empirical_kf.learning.attitude.batch.least_squares import Problem
from empirical_kf.learning.attitude.batch.motion import FreeMotion, GyroMotion, SlowErrors
from empirical_kf.learning.attitude.batch.nodes import Nodes
from empirical_kf.learning.attitude.batch.sensors import Sensors
from empirical_kf.learning.attitude.magnitudes import magnitudes
from empirical_kf.learning.attitude.track import MIN_READINGS, Findings, Track, floats
from empirical_kf.learning.result import Progress
from empirical_kf.models import Model, VectorModel, builtin
from empirical_kf.models.state import Kind

#: Steps of Gauss-Newton, and those before which the correlation times are chosen.
_STEPS, _CHOICES = 14, (5, 8, 11)
#: A first calibration is needed where it turns by more than this (degrees), where the delay is
#: longer (s), or where the readings' size is off by this share. Within them, the batch finds it.
_GROSS_TURN, _GROSS_DELAY, _GROSS_SIZE = 15.0, 0.2, 0.15


def fit_batch(
    tracks: Sequence[Track], rough: Model, findings: Findings, progress: Progress
) -> Model | None:
    """Return the most probable model, or None if the filter could give no first guess.

    Args:
        tracks: Each is `Track.referenced`.
        rough: What the sensors' own learners found. Only its gross corrections are used.
        findings: Gains what was learned.
        progress: Called with the share of the work that is done.
    """
    first, track = _first_model(tracks, rough), tracks[0]
    assert first.inertial and first.magnetometer and first.sun
    nodes = Nodes(tracks, first)
    if len(nodes.linked) < MIN_READINGS:
        return None
    problem = Problem(nodes.attitude)
    slow = SlowErrors(problem, nodes)
    motion: GyroMotion | FreeMotion
    if all(one.has(Kind.GYRO) for one in tracks):
        motion = GyroMotion(problem, nodes, slow, track, first.inertial)
    else:
        motion = FreeMotion(problem, nodes, track.settings)
    sensors = Sensors(problem, nodes, motion, slow, track, findings)
    parts = [sensors.magnetometer(first.magnetometer), sensors.sun(first.sun)]
    parts += [sensors.diodes(first.sun), sensors.star_tracker()]
    sensors.ground_truth()
    if all(one.feels_gravity for one in tracks):
        sensors.gravity()
    try:
        for step in range(_STEPS):
            if step in _CHOICES:
                slow.choose_times()
            problem.step()
            progress((step + 1) / _STEPS)
        # What the calibration leaves unknown shifts the whole track, so no filter can remove it.
        # It may all lie about one axis.
        shared = problem.shared_error(without='truth')
        inertial = replace(first.inertial, alignment_deviation=shared, timing_deviation=0.0)
        model, sentence = motion.learned(Model(inertial=inertial))
        for learned in filter(None, parts):
            model = learned(model)
    except (np.linalg.LinAlgError, ValueError, EmpiricalKfError):
        return None  # it diverged
    assert model.inertial is not None
    shared = model.inertial.alignment_deviation
    findings.choices += [
        sentence,
        f'attitude: what the recording cannot show leaves {np.degrees(shared):.2g}°, '
        'which the covariance includes',
    ]
    return model


def _first_model(tracks: Sequence[Track], rough: Model) -> Model:
    """Return the built-in model, with those corrections without which the filter would be lost."""
    assert rough.inertial is not None
    inertial = replace(
        builtin.INERTIAL,
        common_delay=0.0,
        gyro_delay=rough.inertial.gyro_delay,
        gyro_bias_deviation=max(builtin.WEIGHTLESS_BIAS, rough.inertial.gyro_bias_deviation),
        rate_noise=max(rough.inertial.rate_noise, builtin.INERTIAL.rate_noise),
    )
    if np.abs(np.subtract(rough.inertial.gyro_matrix, floats(np.eye(3)))).max() > _GROSS_SIZE:
        inertial = replace(inertial, gyro_matrix=rough.inertial.gyro_matrix)
    misfits = [
        np.median(np.abs(np.linalg.norm(read.values, axis=1) / true - 1))
        for read, true in map(magnitudes, tracks)
        if true is not None
    ]

    def start(kind: Kind, usual: VectorModel, found: VectorModel | None, far: bool) -> VectorModel:
        found, given = found or usual, tracks[0].given_delay(kind)
        if far or mounting.turn_angle(np.reshape(found.matrix, (3, 3))) > _GROSS_TURN:
            usual = replace(usual, offset=found.offset, matrix=found.matrix)
        delay = found.delay * (abs(found.delay) > _GROSS_DELAY) if given is None else given
        return replace(usual, delay=delay, reference=found.reference)

    far = bool(max(misfits, default=0.0) > _GROSS_SIZE)
    return Model(
        inertial=inertial,
        magnetometer=start(Kind.MAGNETOMETER, builtin.ORBIT_MAGNETOMETER, rough.magnetometer, far),
        sun=start(Kind.SUN, builtin.SUN, rough.sun, False),
    )
