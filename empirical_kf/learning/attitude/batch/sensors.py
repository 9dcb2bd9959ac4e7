"""Each sensor's readings as a factor, and its part of the model once the problem is solved.

Errors of calibration are applied to the prediction. Applied to the reading, they could shrink its
noise, and would do so wherever the motion leaves them free.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude.batch.least_squares import Factor, Problem
from empirical_kf.learning.attitude.batch.motion import FreeMotion, GyroMotion, SlowErrors
from empirical_kf.learning.attitude.batch.nodes import Nodes, between, turned
from empirical_kf.learning.attitude.track import MIN_READINGS, Findings, Track, apply, floats
from empirical_kf.learning.result import Residuals
from empirical_kf.learning.shape import fit_shape
from empirical_kf.models import Model, VectorModel, builtin, rotation
from empirical_kf.models.parameters import AlbedoModel
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.directions import corrected
from empirical_kf.sensors.sun import albedo, photodiodes

#: The unit of the field within the problem, T: about the Earth's in low orbit.
FIELD = 3e-5


@dataclass(frozen=True)
class Priors:
    """The standard deviations of what is calibrated, as shares of the vector that is read.

    With no ground truth they also say whose axes are the body's: mostly the best-aligned sensor's.
    """

    hard_iron: float = 0.2
    soft_iron: float = 0.02
    #: Of a column of currents at its peak.
    current: float = 0.05
    #: A sun sensor is an optical instrument, and is mounted as one.
    sun: float = 0.005
    diode_gain: float = 0.03
    diode_tilt: float = 0.01
    #: Of the diodes' common gain, since their full scale is often a guess.
    full_scale: float = 0.3
    albedo: float = 0.1
    accelerometer_bias: float = 0.01
    #: Of any sensor, s.
    delay: float = 0.03
    #: The share by which the hard iron, and the soft, may differ on another day.
    iron_change: float = 0.03


PRIORS = Priors()
#: Puts a sensor's part into a model.
Learned = Callable[[Model], Model]


@dataclass(frozen=True, eq=False)
class Sensors:
    """Adds the sensors to a problem. Each method returns how to read its result, if it has one."""

    problem: Problem
    nodes: Nodes
    motion: GyroMotion | FreeMotion
    slow: SlowErrors
    track: Track  # whose settings hold
    findings: Findings

    def magnetometer(self, first: VectorModel) -> Learned | None:
        """Add iron, currents, a disturbance of the field, and a bias of the sensor."""
        kind, problem, usual = Kind.MAGNETOMETER, self.problem, builtin.ORBIT_MAGNETOMETER
        at, lead, readings, reference = self._seen(kind, lambda track: track.readings(kind))
        if len(at) < MIN_READINGS:
            return None
        readings, reference = corrected(first, readings) / FIELD, reference / FIELD
        currents, view = (
            self.nodes.held(Track.currents)[at],
            self._view(kind, at, lead - first.delay),
        )
        peaks = np.where(currents.any(axis=0), np.abs(currents).max(axis=0), np.inf)
        currents = currents / peaks

        def residual(attitude: Array, rate: Array, delay: Array, *errors: Array) -> Array:
            disturbance, bias, offset, matrix, fields = errors
            seen = apply(view(attitude, rate, delay), reference + disturbance) + bias
            return readings - seen - seen @ matrix.T - offset - currents @ fields

        self.slow.add('disturbance', 3, usual.disturbance_deviation / FIELD, usual.disturbance_time)
        self.slow.add('field_bias', 3, usual.disturbance_deviation / FIELD, usual.bias_time)
        problem.add_constant('hard_iron', np.full(3, PRIORS.hard_iron))
        problem.add_constant('soft_iron', np.full((3, 3), PRIORS.soft_iron))
        problem.add_constant('currents', np.outer(np.isfinite(peaks), [PRIORS.current] * 3))
        errors = ('disturbance', 'field_bias', 'hard_iron', 'soft_iron', 'currents')
        self._add('magnetometer', kind, at, errors, residual, usual.noise[0].spread / FIELD)

        def learned(model: Model) -> Model:
            offset, matrix = problem.constants['hard_iron'], problem.constants['soft_iron']
            fields = FIELD * problem.constants['currents'] / peaks[:, None]
            units = np.repeat([FIELD, 1.0], [3, 9])
            whole = _calibrated(first, FIELD * offset, matrix)
            soft = np.abs(np.linalg.svd(np.reshape(whole.matrix, (3, 3)))[1] - 1).max()
            sizes = np.repeat([np.linalg.norm(whole.offset) / FIELD, soft], [3, 9])
            covariance = problem.posterior('hard_iron', 'soft_iron', conditional=True)
            covariance += np.diag(PRIORS.iron_change * sizes) ** 2
            part = replace(
                whole,
                noise=self._shapes('magnetometer', 'T', FIELD, usual.noise),
                delay=first.delay + float(problem.constants['magnetometer_delay']),
                delay_deviation=float(problem.posterior('magnetometer_delay')[0, 0] ** 0.5),
                bias_deviation=FIELD * self.slow.deviation('field_bias'),
                bias_time=self.slow.times['field_bias'],
                disturbance_deviation=FIELD * self.slow.deviation('disturbance'),
                disturbance_time=self.slow.times['disturbance'],
                current_fields=floats(fields @ np.linalg.inv(np.reshape(first.matrix, (3, 3))).T),
                calibration_covariance=floats(covariance * np.outer(units, units)),
            )
            doubts = FIELD * problem.posterior('hard_iron').diagonal() ** 0.5
            self.findings.choices.append(
                f'magnetometer: the motion shows the hard iron to within {1e6 * doubts.max():.2g} '
                f'µT, and the soft to {problem.posterior("soft_iron").diagonal().max() ** 0.5:.1%}'
            )
            return replace(model, magnetometer=part)

        return learned

    def sun(self, first: VectorModel) -> Learned | None:
        """Add the axes and the distortion of a sun vector, and a bias."""
        kind, problem = Kind.SUN, self.problem
        at, lead, readings, reference = self._seen(kind, lambda track: track.readings(kind))
        if len(at) < MIN_READINGS:
            return None
        readings, view = corrected(first, readings), self._view(kind, at, lead - first.delay)

        def residual(attitude: Array, rate: Array, delay: Array, *errors: Array) -> Array:
            bias, offset, matrix = errors
            seen = apply(view(attitude, rate, delay), reference) + bias
            return readings - seen - seen @ matrix.T - offset

        self.slow.add('sun_bias', 3, PRIORS.sun / 2, 30.0)
        problem.add_constant('sun_offset', np.full(3, PRIORS.sun))
        problem.add_constant('sun_matrix', np.full((3, 3), PRIORS.sun))
        errors = ('sun_bias', 'sun_offset', 'sun_matrix')
        self._add('sun', kind, at, errors, residual, builtin.SUN.noise[0].spread)

        def learned(model: Model) -> Model:
            across = 1.5**0.5  # a unit vector errs along two of its three axes
            needed = problem.is_needed(*errors[1:])  # its maker may have calibrated it
            part = replace(
                _calibrated(first, *(needed * problem.constants[name] for name in errors[1:])),
                noise=self._shapes('sun', '', across, builtin.SUN.noise),
                delay=first.delay + float(problem.constants['sun_delay']),
                bias_deviation=across * self.slow.deviation('sun_bias'),
                bias_time=self.slow.times['sun_bias'],
            )
            # On another day the Sun may lie where this recording never had it.
            unseen = problem.posterior(*errors[1:], conditional=True).diagonal()
            unseen = (needed * np.repeat([1, 1 / 3], [3, 9]) @ unseen / 3) ** 0.5
            assert model.inertial is not None
            shared = float(np.hypot(model.inertial.alignment_deviation, unseen))
            return replace(
                model, sun=part, inertial=replace(model.inertial, alignment_deviation=shared)
            )

        return learned

    def diodes(self, first: VectorModel) -> Learned | None:
        """Add each diode's gain and tilt, the Earth's albedo, and the light that it misses."""
        problem, usual = self.problem, AlbedoModel()
        normals = photodiodes.cells(Model(), vars(self.track.settings)).normals
        lit = [self._diode(index, normal, first.delay) for index, normal in enumerate(normals)]
        if not any(lit):
            return None
        self.slow.add('albedo', 1, usual.deviation, usual.time)
        self.slow.add('stray_light', 3, usual.stray_deviation, usual.stray_time)
        problem.add_constant('mean_albedo', PRIORS.albedo)
        problem.add_constant('full_scale', PRIORS.full_scale)

        def learned(model: Model) -> Model:
            noise, errors = [photodiodes.NOISE] * len(normals), np.zeros(normals.shape)
            for index in np.flatnonzero(lit):
                (noise[index],) = self._shapes(
                    f'photodiode {index + 1}', '', 1.0, noise[index:][:1]
                )
                errors[index] = problem.constants[f'normal {index}'] @ _axes(normals[index])
            gain = 1 + float(problem.constants['full_scale'])
            earth = AlbedoModel(
                mean=usual.mean + float(problem.constants['mean_albedo']),
                deviation=self.slow.deviation('albedo'),
                time=self.slow.times['albedo'],
                stray_deviation=self.slow.deviation('stray_light'),
                stray_time=self.slow.times['stray_light'],
            )
            delay = first.delay + float(problem.constants['sun_delay'])
            return replace(
                model,
                sun=model.sun or replace(first, delay=delay),
                photodiodes=tuple(noise),
                photodiode_gain=float(np.clip(gain, 0.1, 10.0)),
                photodiode_errors=floats(errors),
                albedo=earth,
            )

        return learned

    def star_tracker(self) -> Learned | None:
        """Add a star tracker. Its axes are the body's."""
        at, lead, measured = self.nodes.nearest(Track.stars)
        if len(at) < MIN_READINGS:
            return None

        def axis(index: int) -> Callable[..., Array]:
            def residual(attitude: Array, rate: Array, delay: Array) -> Array:
                then = turned(attitude, self.motion.rate(at, rate) * (lead[:, None] - delay))
                return between(then, measured)[:, index, None]

            return residual

        # The turn about its boresight is several times noisier, so each axis has its own level.
        names, usual = [f'star tracker {name}' for name in 'xyz'], builtin.STAR_TRACKER.noise
        for index, name in enumerate(names):
            self._add(name, Kind.STAR_TRACKER, at, (), axis(index), usual[index].spread)

        def learned(model: Model) -> Model:
            noise = tuple(self._shapes(name, 'rad', 1.0, usual[:1])[0] for name in names)
            if gyro := self.problem.factors.get('gyro'):
                # Noise far under the gyro's between two readings cannot be told from none.
                least = gyro.std * float(np.median(gyro.shape)) / 3
                noise = tuple(one.transformed(max(1.0, least / one.spread)) for one in noise)
            delay = float(self.problem.constants['star_tracker_delay'])
            self.findings.choices.append(
                f'star tracker: noise {", ".join(f"{206265 * one.spread:.3g}" for one in noise)} '
                f'arcseconds about x, y and z; delay {1e3 * delay:.1f} ms'
            )
            return replace(model, star_tracker=VectorModel(noise=noise, delay=delay))

        return learned

    def gravity(self) -> None:
        """Add the direction of an accelerometer's readings, on a testbed."""
        kind = Kind.ACCELEROMETER
        at, lead, forces = self.nodes.nearest(lambda track: track.readings(kind))
        up = forces / np.linalg.norm(forces, axis=1, keepdims=True) @ self.track.mounting(kind).T

        def residual(attitude: Array, rate: Array, bias: Array) -> Array:
            then = turned(attitude, self.motion.rate(at, rate) * lead[:, None])
            return np.cross(up - bias, rotation.matrix(then)[:, 2])

        self.problem.add_constant('accelerometer', np.full(3, PRIORS.accelerometer_bias))
        unknowns = ('attitude', self.motion.state, 'accelerometer')
        self.problem.factors['gravity'] = Factor(at, unknowns, residual, usual=0.01, least=1e-4)

    def ground_truth(self) -> None:
        """Add the ground truth, which has errors of its own."""
        true = self.nodes.gather(Track.attitude)
        if len(at := np.flatnonzero(np.isfinite(true[:, 0]))):
            self.problem.factors['truth'] = Factor(
                at,
                ('attitude',),
                lambda attitude: between(attitude, true[at]),
                1e-3,
                1.0,
                1e-4,
                1e-6,
            )

    def _diode(self, index: int, normal: Array, delay: float) -> bool:
        kind = Kind.PHOTODIODES
        at, lead, readings, sun = self._seen(
            kind, lambda track: track.readings(kind).select(track.sources(kind) == index)
        )
        if len(at) < MIN_READINGS / 2:
            return False
        view, axes = self._view(kind, at, lead - delay), _axes(normal)
        facing = rotation.matrix(self.nodes.attitude[at]) @ (self.track.mounting(kind) @ normal)
        position = self.nodes.held(lambda track: track.readings(Kind.ORBIT_POSITION))[at]
        earth = albedo.earthlight(position, sun, facing)

        def residual(attitude: Array, rate: Array, delay: Array, *errors: Array) -> Array:
            change, stray, mean, gain, tilt = errors
            own = (1 + gain) * (normal + tilt @ axes)
            facing = own @ view(attitude, rate, delay)
            direct = np.maximum(np.sum(facing * sun, axis=1), 0.0)
            reflected = np.sum(facing * earth, axis=1) * (AlbedoModel().mean + mean + change[:, 0])
            return (readings[:, 0] - direct - reflected - stray @ own)[:, None]

        priors = [PRIORS.diode_gain, PRIORS.diode_tilt, PRIORS.diode_tilt]
        self.problem.add_constant(f'normal {index}', priors)
        errors = ('albedo', 'stray_light', 'mean_albedo', 'full_scale', f'normal {index}')
        self._add(f'photodiode {index + 1}', kind, at, errors, residual, photodiodes.NOISE.spread)
        return True

    def _seen(self, kind: Kind, read: Callable[[Track], Series]) -> tuple[Array, ...]:
        """Return a sensor's nodes, and its leads, readings and references there."""

        def with_references(track: Track) -> Series:
            series = read(track)
            references = track.references(kind, series.time)
            if references is None or not track.has(kind):
                references = np.full(series.values.shape, np.nan)
            return Series(series.time, np.hstack([series.values, references]))

        at, lead, values = self.nodes.nearest(with_references)
        return at, lead, values[:, :3], values[:, 3:]

    def _view(self, kind: Kind, at: Array, lead: Array) -> Callable[..., Array]:
        """Return the function that gives the matrices from the world into a sensor as it read."""
        mounting = self.track.mounting(kind)

        def view(attitude: Array, rate: Array, delay: Array) -> Array:
            then = turned(attitude, self.motion.rate(at, rate) * (lead[:, None] - delay))
            return np.swapaxes(rotation.matrix(then) @ mounting, 1, 2)

        return view

    def _add(
        self,
        name: str,
        kind: Kind,
        at: Array,
        errors: tuple[str, ...],
        residual: Callable[..., Array],
        usual: float,
    ) -> None:
        delay = f'{"sun" if kind == Kind.PHOTODIODES else kind.name.lower()}_delay'
        if delay not in self.problem.constants:
            given = getattr(self.track.settings, delay, None) is not None
            self.problem.add_constant(delay, 0.0 if given else PRIORS.delay)
        unknowns = ('attitude', self.motion.state, delay, *errors)
        self.problem.factors[name] = Factor(at, unknowns, residual, usual=usual, least=1e-4 * usual)

    def _shapes(
        self, name: str, unit: str, scale: float, priors: tuple[NoiseModel, ...] | list[NoiseModel]
    ) -> tuple[NoiseModel, ...]:
        """Fit each component's PCHIP to its errors, each less what all the others predict of it."""
        factor, shapes = self.problem.factors[name], []
        kept, std = min(max(factor.redundancy, 0.2), 1.0), scale * factor.std
        time = np.cumsum(np.where(np.isfinite(self.nodes.span), self.nodes.span, 1.0))[factor.nodes]
        variances, source = np.full(len(time), std**2 * (1 / kept - 1)), np.zeros(len(time), int)
        for axis, prior, errors in zip('xyz', priors, scale * factor.errors.T):
            label = f'{name} {axis}' if len(priors) > 1 else name
            shape = fit_shape(errors / kept, variances, prior.transformed(std / prior.spread))
            shapes.append(_unbiased(shape.transformed(max(1.0, std / (2 * shape.spread)))))
            self.findings.residuals[label] = Residuals(
                label, unit, shapes[-1], errors / kept**0.5, time, errors, source, (label,)
            )
        return tuple(shapes)


def _unbiased(noise: NoiseModel) -> NoiseModel:
    """Shift a shape so that the IPLF's pull averages to zero over it.

    The IPLF finds the likeliest score, which leans toward the short tail of a skewed shape. With a
    calibration this tight, no bias state is left to take that up.
    """
    scores = np.linspace(-3.5, 3.5, 71)
    shifts = noise.spread * np.linspace(-1, 1, 101)
    found = noise.invert(noise.evaluate(scores) - shifts[:, None])
    pulls = found / noise.derivative(found) @ np.exp(-(scores**2) / 2)
    return noise.transformed(shift=float(shifts[np.abs(pulls).argmin()]))


def _calibrated(first: VectorModel, offset: Array, errors: Array) -> VectorModel:
    """Return the model that also undoes ``(I + errors) vector + offset``."""
    matrix = np.reshape(first.matrix, (3, 3))
    return replace(
        first,
        offset=floats(first.offset + np.linalg.solve(matrix, offset)),
        matrix=floats(np.linalg.solve(np.eye(3) + errors, matrix)),
    )


def _axes(normal: Array) -> Array:
    """Return orthonormal rows, the first of which lies along a unit vector."""
    return np.linalg.svd(normal[None])[2]
