"""What links one node to the next: the gyro, Euler's equations, or a slow error's persistence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import expm, sqrtm

from empirical_kf.arrays import Array
from empirical_kf.estimation.settings import Settings
from empirical_kf.learning.attitude.batch.least_squares import LAST, Factor, Problem
from empirical_kf.learning.attitude.batch.nodes import Nodes, between, turned
from empirical_kf.learning.attitude.track import Track, floats
from empirical_kf.models import InertialModel, Model, builtin, rotation
from empirical_kf.models.parameters import RigidBodyModel
from empirical_kf.models.process import rigid_body
from empirical_kf.models.state import Kind

#: The priors of a gyro's scales and axes, of its delay (s) and of its bias (rad/s).
_GYRO_MATRIX, _GYRO_DELAY, _GYRO_BIAS = 0.005, 0.03, 0.1
#: The drift of its bias is counted in rad/s for each orbit of this long (s), and is about so much.
_ORBIT, _GYRO_DRIFT = 5700.0, 0.003
#: An error of the gyro's scale acts like a random walk once the spin has changed, in this long, s.
_SPIN_TIME = 10.0
#: The priors of the logarithm of an unknown inertia: of its two ratios, and its three products.
_INERTIA = np.array([1.0, 1.0, 0.2, 0.2, 0.2])
#: The share by which the dipole may differ on another day.
_DIPOLE_CHANGE = 0.1
#: Errors in Euler's equations persist, so the filter needs this many times the density of the fit.
_TORQUE_MARGIN = 3.0


class SlowErrors:
    """The Gauss-Markov states of a problem, whose correlation times are chosen by evidence.

    Attributes:
        times: Each one's, s.
    """

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        self._problem, self._span = problem, nodes.span[:, None]
        self.times: dict[str, float] = {}

    def add(self, name: str, size: int, deviation: float, time: float) -> None:
        """Add a state with its usual standard deviation and correlation time."""
        self._problem.add_state(name, np.zeros((len(self._span), size)))
        level, self.times[name] = deviation / time**0.5, time
        self._problem.factors[name] = self._factor(name, time, level, level)

    def deviation(self, name: str) -> float:
        """Return a state's standard deviation."""
        return self._problem.factors[name].std * self.times[name] ** 0.5

    def choose_times(self) -> None:
        """Try a longer and a shorter time for each, with the same change from node to node."""
        finite, choices = self._span[np.isfinite(self._span)], {}
        for name, time in self.times.items():
            old = self._problem.factors[name]
            times = np.clip([time / 3, time, 3 * time], 3 * np.median(finite), finite.sum() / 3)
            choices[name] = {one: self._factor(name, one, old.std, old.usual) for one in times}
        self.times = {name: float(one) for name, one in self._problem.likeliest(choices).items()}

    def _factor(self, name: str, time: float, std: float, usual: float | None) -> Factor:
        kept = np.exp(-self._span / time)
        return Factor(
            np.arange(len(kept)),
            (name, LAST + name),
            lambda now, last: now - kept * last,
            std,
            np.sqrt(time * (1 - kept**2)),
            usual,
            1e-4 * (usual or 0.0),
        )


class GyroMotion:
    """``(I - errors) rate = first_matrix reading - bias``, where the bias walks and drifts."""

    #: The state that `rate` takes.
    state = 'gyro_bias'

    def __init__(
        self, problem: Problem, nodes: Nodes, slow: SlowErrors, track: Track, first: InertialModel
    ) -> None:
        self._problem, self._first, self._mounting = problem, first, track.mounting(Kind.GYRO)
        self._to_body = self._mounting @ np.reshape(first.gyro_matrix, (3, 3))
        readings = nodes.gyro(first.gyro_delay) @ self._to_body.T
        self._at_nodes, linked = readings[:, -1], nodes.linked
        # The trapezoid rule shares the readings at a span's ends with the spans beside it.
        self._slow, self._own_share = slow, 1 - 0.5 / (readings.shape[1] - 1)
        readings, span = readings[linked], nodes.span[linked, None]
        step = span[:, None] / (readings.shape[1] - 1)

        def residual(now: Array, last: Array, bias: Array, errors: Array, delay: Array) -> Array:
            # The errors scale the turn and not the readings, whose noise they could shrink.
            rates = readings - (bias - between(last, now) @ errors.T / span)[:, None]
            before, after = rates[:, :-1], rates[:, 1:]
            turns = (before + after) * step / 2 + np.cross(before, after) * step**2 / 12
            last = turned(last, -delay * rates[:, 0])
            for turn in np.swapaxes(turns, 0, 1):
                last = turned(last, turn)
            return between(turned(last, delay * rates[:, -1]), now)

        def walked(bias: Array, last: Array, drift: Array) -> Array:
            return bias - last - drift * span / _ORBIT

        biases = ('gyro_bias', LAST + 'gyro_bias', 'gyro_drift')
        slow.add('gyro_drift', 3, _GYRO_DRIFT, first.gyro_drift_time)
        problem.add_state('gyro_bias', self._at_nodes - nodes.rate)
        problem.add_constant('gyro_matrix', np.full((3, 3), _GYRO_MATRIX))
        timed = track.truth is not None and track.given_delay(Kind.GYRO) is None
        problem.add_constant('gyro_delay', _GYRO_DELAY * timed)
        unknowns = ('attitude', LAST + 'attitude', 'gyro_bias', 'gyro_matrix', 'gyro_delay')
        white, walk = builtin.INERTIAL.gyro_noise**0.5, builtin.INERTIAL.gyro_bias_noise**0.5
        starts = np.flatnonzero(np.isinf(nodes.span))
        problem.factors |= {
            'gyro': Factor(linked, unknowns, residual, white, span**0.5, white, 1e-7),
            'gyro_bias': Factor(linked, biases, walked, walk / 10, span**0.5, walk / 10, 1e-9),
            'first_bias': Factor(starts, ('gyro_bias',), np.negative, _GYRO_BIAS),
        }

    def rate(self, nodes: Array, bias: Array) -> Array:
        """Return the angular rate at some nodes."""
        return self._at_nodes[nodes] - bias

    def learned(self, model: Model) -> tuple[Model, str]:
        """Return the model with the gyro's part, and a sentence on it."""
        problem, found = self._problem, self._problem.constants['gyro_matrix']
        errors = found * problem.is_needed('gyro_matrix')  # its maker may have calibrated it
        to_body = np.linalg.solve(np.eye(3) - errors, self._to_body)
        biases = problem.states['gyro_bias']
        biases = biases - (self._at_nodes - biases) @ (found - errors).T
        white, walk = (
            problem.factors['gyro'].std / self._own_share**0.5,
            problem.factors['gyro_bias'].std,
        )
        bias, doubt = biases.mean(axis=0), problem.posterior('gyro_matrix').diagonal().mean()
        # The bias changes from one start to the next, by as much as it is.
        change = max(np.abs(biases).max(), 10 * white)
        delay = self._first.gyro_delay + float(problem.constants['gyro_delay'])
        assert model.inertial is not None
        inertial = replace(
            model.inertial,
            gyro_matrix=floats(self._mounting.T @ to_body),
            gyro_offset=floats(np.linalg.solve(self._to_body, bias)),
            gyro_delay=delay,
            accelerometer_delay=delay,
            gyro_noise=white**2,
            gyro_bias_noise=walk**2,
            gyro_drift_deviation=self._slow.deviation('gyro_drift') / _ORBIT,
            gyro_drift_time=self._slow.times['gyro_drift'],
            gyro_bias_deviation=float(change),
            gyro_scale_noise=float(min(_SPIN_TIME * doubt, builtin.INERTIAL.gyro_scale_noise)),
        )
        return replace(model, inertial=inertial), (
            f'gyro: noise {np.degrees(white):.2g}°/√s; bias '
            f'{", ".join(f"{part:.2g}" for part in bias)} rad/s, which walks by {walk:.2g} in a '
            f'second; scale and axes corrected by up to {np.abs(errors).max():.2%}, give or take '
            f'{doubt**0.5:.2%}'
        )


class FreeMotion:
    """Euler's equations, with a white torque noise."""

    state = 'rate'

    def __init__(self, problem: Problem, nodes: Nodes, settings: Settings) -> None:
        self._problem, self._first = problem, settings.rigid_body() or RigidBodyModel()
        self._root = np.real(sqrtm(np.reshape(self._first.inertia, (3, 3))))
        linked, span = nodes.linked, nodes.span[nodes.linked, None]
        position, field, momentum = (
            nodes.held(lambda track, kind=kind: track.readings(kind))  # type: ignore[misc]
            for kind in (Kind.ORBIT_POSITION, Kind.FIELD_REFERENCE, Kind.WHEEL_MOMENTUM)
        )
        momentum = momentum / settings.mean_inertia()
        outside = np.stack([part[linked] + part[linked - 1] for part in (position, field)], 1) / 2
        wheels = np.cross(np.eye(3), (momentum[linked] + momentum[linked - 1])[:, None] / 2)
        turn = np.quantile(np.linalg.norm(nodes.rate[linked] * span, axis=1), 0.9)
        count = int(min(turn / rigid_body.PARAMETERS.step_angle + 1, 16))

        def residual(now: Array, last: Array, rate: Array, moved: Array, *body: Array) -> Array:
            model = self._body(*body)
            gains = rigid_body.coefficients(model)
            inverse = np.linalg.inv(np.reshape(model.inertia, (3, 3)))
            exchange = (momentum[linked - 1] - momentum[linked]) @ inverse / count
            for _ in range(count):
                moved = moved + exchange / 2
                seen = outside @ rotation.matrix(turned(last, moved * span / (2 * count)))
                terms = rigid_body.external_terms(seen[:, 0], seen[:, 1])
                turn, moved = rigid_body.runge_kutta(
                    moved, gains, terms, span / count, inverse @ wheels
                )
                last, moved = turned(last, turn), moved + exchange / 2
            # This part of the angle's error is independent of the rate's.
            return np.hstack([between(last, now) - (rate - moved) * span / 2, rate - moved])

        problem.add_state('rate', nodes.rate.copy())
        problem.add_constant('inertia', np.minimum(_INERTIA, self._first.inertia_deviation))
        problem.add_constant('dipole', np.full(3, self._first.dipole_deviation))
        unknowns = ('attitude', LAST + 'attitude', 'rate', LAST + 'rate', 'inertia', 'dipole')
        shape = np.sqrt(np.hstack([span**3 / 12, span])).repeat(3, axis=1)
        usual = self._first.torque_noise**0.5
        problem.factors['torque'] = Factor(linked, unknowns, residual, 0.0, shape, usual, usual / 3)

    def rate(self, nodes: Array, rate: Array) -> Array:
        """Return the angular rate at some nodes, which is their state."""
        return rate

    def learned(self, model: Model) -> tuple[Model, str]:
        """Return the model with the rigid body's part, and a sentence on it."""
        problem, density = self._problem, self._problem.factors['torque'].std ** 2
        body = self._body(problem.constants['inertia'], problem.constants['dipole'])
        ratios, dipole = (problem.posterior(name).trace() ** 0.5 for name in ('inertia', 'dipole'))
        moments = np.linalg.eigvalsh(np.reshape(body.inertia, (3, 3)))
        change = _DIPOLE_CHANGE * np.linalg.norm(body.dipole)
        body = replace(
            body,
            inertia_deviation=float(2 * ratios),
            dipole_deviation=float(np.hypot(dipole, change) / moments[0]),
            torque_noise=_TORQUE_MARGIN * density,
        )
        assert model.inertial is not None
        rate_noise = max(model.inertial.rate_noise, InertialModel().rate_noise, body.torque_noise)
        inertial = replace(model.inertial, rate_noise=rate_noise)
        return replace(model, rigid_body=body, inertial=inertial), (
            f'rigid body: principal moments as {" : ".join(f"{one:.3f}" for one in moments)}, give '
            f'or take {ratios:.1%}; other torques change the rate by {density**0.5:.2g} rad/s in a '
            'second'
        )

    def _body(self, logarithm: Array, dipole: Array) -> RigidBodyModel:
        xx, yy, xy, xz, yz = np.clip(logarithm, -3.0, 3.0)
        change = expm(np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]]))
        inertia = self._root @ change @ self._root
        return RigidBodyModel(inertia=floats(3 * inertia / inertia.trace()), dipole=floats(dipole))
