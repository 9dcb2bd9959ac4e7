"""Any sensor whose reading is a function of the pose. Each component is an update of its own.

    reading = measure(position - delay velocity, rotation) + offset + bias + f(e)

A reading's covariance scales its bias and noise, as in `sensors.fixes`.
A linear ``measure``, as of a height, has a compiled twin. Any other is regressed over sigma points.
`estimation.position.heights` decides what a step in the readings of a height means.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.filtering.local import LocalMeasurement, linear_measurement
from empirical_kf.filtering.sigma_points import linearise
from empirical_kf.models import noise_scales, rotation
from empirical_kf.models.interface import RECENT, Measurement, MeasurementModel, Place
from empirical_kf.models.kalman_step import EVIDENCE, NIS_TEST, OPTIONS, Detail, KalmanStep
from empirical_kf.models.memory import Field, Memory
from empirical_kf.models.state import (
    Block,
    Configuration,
    Hypothesis,
    Kind,
    Layout,
    State,
    Transition,
)
from empirical_kf.models.tuning import PoseSensor, Tuning
from empirical_kf.sensors import fixes

#: The block of each such sensor: its offset, then a bias for each of its components.
POSE_BLOCKS = {kind: kind.name.lower() for kind in Kind if kind >= Kind.POSE_0}
MAX_COMPONENTS = 6


@dataclass(frozen=True)
class PoseParameters:
    """What no model file holds."""

    #: A sensor with an offset may step. A reading this many standard deviations off is not applied.
    step_gate: float = 4.0
    #: So many such readings in a row are a step.
    step_readings: float = 3.0
    #: The density of an outlier, times the noise's spread.
    outlier_density: float = 1e-3
    #: The log odds against each reading being of another surface than the floor.
    raised_cost: float = 1.0
    #: A longer silence ages the errors as if it were this long, s.
    max_span: float = 3600.0
    #: A sensor is noisy once this share of its changes jitter. White noise gives about a half.
    noisy_share: float = 0.2
    #: It is stuck once it has repeated itself for this long, s.
    stuck_time: float = 1.0
    #: No covariance counts as less than this share of the declared standard deviation.
    least_share: float = 0.01
    #: How far from the origin a first reading may put x, y, z (m) and the yaw (rad).
    first_deviations: tuple[float, ...] = (1e7, 1e7, 1e3, 3.0)


PARAMETERS = PoseParameters()


class PoseMemory(Memory):
    """Indexed by the sensor's kind less `Kind.POSE_0`, and then by component."""

    #: The time between its last two readings, s.
    span = Field(len(POSE_BLOCKS))
    #: How many in a row were outside the step gate. Infinite before the first.
    gated = Field(len(POSE_BLOCKS))
    #: Whether it sees another surface than the floor.
    raised = Field(len(POSE_BLOCKS))
    #: The last value, when it changed and by how much, and the share of changes that jittered.
    last_value = Field(len(POSE_BLOCKS), MAX_COMPONENTS)
    last_time = Field(len(POSE_BLOCKS), MAX_COMPONENTS)
    last_change = Field(len(POSE_BLOCKS), MAX_COMPONENTS)
    jitter = Field(len(POSE_BLOCKS), MAX_COMPONENTS)
    #: The last reading's own variances, or zero.
    last_variance = Field(len(POSE_BLOCKS), MAX_COMPONENTS)


class PoseModel(MeasurementModel):
    """The model of one declared `PoseSensor`. Its learned errors come with the tuning."""

    memory = (PoseMemory,)

    def __init__(self, kind: Kind, declared: PoseSensor) -> None:
        self.kind, self._index, self._block = kind, kind - Kind.POSE_0, POSE_BLOCKS[kind]
        self.size = self.parts = len(declared.model.noise)
        self.compiled = declared.function is None
        self.scores_proposals = not declared.offset
        self.takes_covariance = declared.function is not None
        self.starts_position = declared.places_body

    def blocks(self, configuration: Configuration, tuning: Tuning) -> Iterable[Block]:
        sensor = tuning.pose_sensors[self._index]
        moves = configuration.position and np.any(tuning.axes * sensor.jacobian)
        if moves or (sensor.function and (configuration.position or configuration.attitude)):
            # Like a link's states, these are aged only when it is received.
            yield Block(self._block, 1 + self.size, [0.0, *sensor.model.bias_deviation])

    def adapt(self, configuration: Configuration, tuning: Tuning) -> Tuning:
        return tuning.unshrunk() if self.starts_position else tuning

    def is_usable(self, layout: Layout) -> bool:
        return self._block in layout

    def needs_review(self, states: Sequence[State], tuning: Tuning, event: Array) -> bool:
        """Say whether the readings have stepped in any hypothesis."""
        gated = max(PoseMemory(state).gated[self._index] for state in states)
        return bool(states[0].status.enabled[self.kind] and gated >= PARAMETERS.step_readings)

    def initialise(self, state: State, tuning: Tuning, measurement: Measurement) -> Place | None:
        """Solve a reading for the position. Among anchors, that is left to the ranges."""
        sensor = tuning.pose_sensors[self._index]
        return None if tuning.anchor_count else solve_place(sensor, tuning, measurement)

    def residual(
        self, state: State, tuning: Tuning, measurement: Measurement
    ) -> LocalMeasurement | None:
        sensor, component = tuning.pose_sensors[self._index], measurement.source
        layout, jacobian = state.layout, np.zeros(state.layout.size)
        row = in_usual_units(sensor, measurement.covariance)[component]
        if sensor.function is None:
            jacobian[:6] = np.outer([1.0, -sensor.model.delay], sensor.jacobian).ravel()
            predicted, omega = float(jacobian @ state.mean), 0.0
        elif (regression := _regress(state, sensor, row)) is None:
            state.watch(self.kind)  # so that the cause is reported
            return None
        else:
            predicted, omega, jacobian[: layout.reported] = *regression[:2], regression[2:]
        errors = layout.start(self._block) + np.array([0, 1 + component])
        jacobian[errors] = 1.0
        residual = row @ measurement.values - predicted - state.mean[errors].sum()
        noise = [sensor.model.noise[component]]
        return linear_measurement([residual], jacobian[None], noise, omega)

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, tuning, index = step.state, step.tuning, self._index
        sensor, memory = tuning.pose_sensors[index], PoseMemory(state)
        if measurement.interval > 0:
            step.transform(self._age(state, sensor, measurement.interval))
        given = measurement.covariance
        memory.last_variance[index, : self.size] = 0.0 if given is None else given.diagonal()
        if self._is_stale(state, measurement):
            return
        if (residual := self.residual(state, tuning, measurement)) is None:
            return
        update, noise = step.solve(residual), residual.noise[0]
        if sensor.offset:
            total = update.variance[0] + noise.spread**2
            gated = (update.residual[0] - noise.median) ** 2 > PARAMETERS.step_gate**2 * total
            memory.gated[index] = memory.gated[index] + 1 if gated else 0
            if gated:
                update = update._replace(distance=2 * OPTIONS.gate)
        density, nis = PARAMETERS.outlier_density / noise.spread, update.distance**2
        if update.distance <= OPTIONS.gate:
            density += math.sqrt(update.information[0, 0] / math.tau) * math.exp(-nis / 2)
            if state.layout.gains:  # The scales fade by the ranges' clock, so no time counts here.
                noise_scales.learn_process_noise(state, tuning, update, 1.0, 0.0)
        step.detail[Detail.LIKELIHOOD] = log_density = math.log(density)
        evidence = log_density - PARAMETERS.raised_cost * memory.raised[index]
        Hypothesis(state).log_likelihood += EVIDENCE.share(memory.span[index]) * evidence
        step.count_nis_failure(not nis <= NIS_TEST.bounds[0])
        step.commit(update)

    def recent_log_likelihood(self, state: State, tuning: Tuning) -> float:
        memory, total = PoseMemory(state), 0.0
        span, values = memory.span[self._index], memory.last_value[self._index, : self.size]
        if not 0 <= state.time - state.status.last_stamp[self.kind] < RECENT:
            return 0.0
        variances = memory.last_variance[self._index, : self.size]
        covariance = np.diag(variances) if variances.any() else None
        for component in range(self.size):
            last = Measurement(state.time, component, values, span, covariance)
            if (residual := self.residual(state, tuning, last)) is not None:
                (noise,), (row,) = residual.noise, residual.linear
                variance = row @ state.covariance @ row + noise.spread**2
                nis = (residual.measured[0] - noise.median) ** 2 / variance
                total -= min(nis, OPTIONS.gate**2) / 2
        return total * EVIDENCE.share(span) * RECENT / max(span, 1e-3)

    def _age(self, state: State, sensor: PoseSensor, interval: float) -> Transition:
        """Move the offset and the biases through the time since the last reading."""
        step, at = Transition(state.layout), state.layout.start(self._block)
        span = PoseMemory(state).span[self._index] = min(interval, PARAMETERS.max_span)
        kept = math.exp(-span / sensor.model.bias_time)
        step.noise[at, at] = sensor.model.offset_noise * span * bool(sensor.offset)
        for index, std in enumerate(sensor.model.bias_deviation, at + 1):
            state.mean[index] *= kept
            step.matrix[index, index], step.noise[index, index] = kept, std**2 * (1 - kept**2)
        return step

    def _is_stale(self, state: State, measurement: Measurement) -> bool:
        """Note a reading, and say whether it merely repeats the last, though the sensor is noisy.

        A change jitters if it turns back the one before, and by another amount. Those of a sensor
        that is exact, or coarser than its noise, seldom do, and its repeats are true readings.
        """
        memory, component = PoseMemory(state), measurement.source
        at, value = (self._index, component), measurement.values[component]
        change, before = value - memory.last_value[at], memory.last_change[at]
        noisy = bool(memory.jitter[at] > PARAMETERS.noisy_share)
        if change == 0:
            lasted = state.time > memory.last_time[at] + PARAMETERS.stuck_time
            state.status.stuck[self.kind] += noisy and not component and lasted
            return noisy
        jitters = change * before < 0 and abs(change + before) > 0.1 * abs(before)
        memory.jitter[at] += (float(jitters) - memory.jitter[at]) / 32
        memory.last_value[at], memory.last_time[at] = value, state.time
        memory.last_change[at] = change
        return False


def failure(state: State, sensor: PoseSensor) -> str:
    """Return why a user's function has no value about a hypothesis, if it has none."""
    try:
        finite = np.abs(_linearise(state, sensor, np.eye(len(sensor.model.noise)))) < 1e12
    except Exception as error:
        return f'{type(error).__name__}: {error}'
    return 'its value is not finite' * (state.layout.configuration.position and not finite.all())


def in_usual_units(sensor: PoseSensor, covariance: Array | None) -> Array:
    """Return the matrices that make errors of these covariances as large as the declared ones."""
    size = len(sensor.model.noise)
    if covariance is None:
        return np.eye(size)
    usual = np.array(sensor.deviations)
    relative = covariance / np.outer(usual, usual)
    relative = relative + np.eye(size) * (relative == 0)
    return usual[:, None] * fixes.whitening(relative, PARAMETERS.least_share) / usual


def solve_place(sensor: PoseSensor, tuning: Tuning, measurement: Measurement) -> Place | None:
    """Return where a reading puts a level body of any heading, if it fits some place."""
    from scipy.optimize import least_squares

    model, unit = sensor.model, in_usual_units(sensor, measurement.covariance)
    sizes = np.hypot([noise.spread for noise in model.noise], model.bias_deviation)
    guess = np.zeros(3) if tuning.initial_position is None else tuning.initial_position
    guess = guess * tuning.axes + [0.0, 0.0, tuning.height or 0.0]

    def misses(unknowns: Array) -> Array:
        """Take x, y, z and the yaw. The last terms hold what the reading does not show."""
        position = guess + unknowns[:3] * tuning.axes
        turn = rotation.mounting([0.0, 0.0, unknowns[3]])
        miss = unit @ (measurement.values - sensor.measure(position[None], turn[None])[0])
        return np.append(miss / sizes, unknowns / PARAMETERS.first_deviations)

    try:
        with np.errstate(all='ignore'):
            found = least_squares(misses, np.full(4, 0.1), max_nfev=50)
        covariance = np.linalg.inv(found.jac.T @ found.jac)[:3, :3]
    except Exception:  # A user's code may raise anything. The filter's next attempt reports it.
        return None
    if np.linalg.norm(found.fun[: len(sizes)]) > OPTIONS.gate:
        return None
    has_height = bool(covariance[2, 2] < PARAMETERS.first_deviations[2] ** 2 / 2)
    if not has_height:
        covariance[2] = covariance[:, 2] = 0.0, 0.0, fixes.PARAMETERS.height_deviation**2 / 4
    return Place(guess + found.x[:3] * [1, 1, has_height], 4 * covariance, has_height)


def _regress(state: State, sensor: PoseSensor, row: Array) -> Array | None:
    """Return the regression of one combination of the components."""
    try:
        (regression,) = _linearise(state, sensor, row[None])
    except Exception:  # A user's code may raise anything, and must not end a node.
        return None
    return regression if (np.abs(regression) < 1e12).all() else None


def _linearise(state: State, sensor: PoseSensor, rows: Array) -> Array:
    """Return for each combination its mean, Omega, and Jacobian in the reported states."""
    # A component that needs the position is NaN without one, and must not spoil the others.
    count, used = state.layout.reported, rows.any(axis=0)
    with np.errstate(all='ignore'):
        predicted, jacobian, omega = linearise(
            lambda points: (
                sensor.measure(*_poses(state, points, sensor.model.delay))[:, used]
                @ rows[:, used].T
            ),
            state.mean[:count],
            state.covariance[:count, :count],
            OPTIONS.spread,
        )
    return np.column_stack([predicted, omega.diagonal(), jacobian])


def _poses(state: State, points: Array, delay: float) -> tuple[Array, Array]:
    """Return the position and the rotation matrix of each point in the reported states."""
    layout, estimated = state.layout, state.layout.configuration
    position, turn = np.full((len(points), 3), np.nan), np.tile(np.eye(3), (len(points), 1, 1))
    if estimated.position:
        position = points[:, :3] - delay * points[:, 3:6]
    tilts = estimated.attitude and (layout.inertial or not estimated.position)
    if tilts:
        error = rotation.exponential(points[:, layout['attitude']])
        turn = rotation.matrix(error) @ rotation.matrix(state.quaternion)
    elif layout.tilted:
        turn[:] = rotation.matrix(state.quaternion)
    if 'heading' in layout or not tilts:
        # An unknown heading is the pair (0, 0), which is the mean over all headings.
        cosine, sine = points[:, layout['heading']].T[..., None] if 'heading' in layout else (0, 0)
        x, y = turn[:, 0].copy(), turn[:, 1].copy()
        turn[:, 0], turn[:, 1] = cosine * x - sine * y, sine * x + cosine * y
    return position, turn
