"""The paper's satellite test: a tumbling body, with magnetometer errors from Swarm.

python -m benchmark.satellite
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmark.common import DATA, print_table, require_data
from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording, Series, Settings, Truth, replay
from empirical_kf.filtering import Gaussian, update
from empirical_kf.learning import fit
from empirical_kf.models import rotation
from empirical_kf.noise import NoiseModel, fit_noise
from empirical_kf.report.metrics import compare
from empirical_kf.simulation.satellite import tumble

STEPS = 100  # of one second each
SPIN = 0.1  # rad/s
GYRO_DEVIATION = 2e-5  # rad/s; a gyro good enough to tell the magnetometer's outliers
SUN_DEVIATION = 1e-3
PRIOR_DEVIATION = 0.5  # rad about each axis
CONVERGED = np.radians(0.1)

#: From a belief about the attitude's error, a measurement and its function, to the next belief.
Updater = Callable[[Gaussian, Array, Callable[[Array], Array]], Gaussian]
Filter = Callable[[Recording], Estimates]


def read_swarm(satellite: str) -> Array:
    """Return shape (n, 2, 3): IGRF, and the residual against CHAOS, in tesla."""
    path = DATA / 'attitude' / 'swarm' / f'swarm_{satellite}_20140908_30s.csv'
    table = np.genfromtxt(path, delimiter=',', names=True)
    rows = [[table[f'{name}_{axis}'] for axis in 'NEC'] for name in ('IGRF', 'res_chaos')]
    rows = 1e-9 * np.moveaxis(rows, -1, 0)
    return rows[np.isfinite(rows).all(axis=(1, 2))]


def simulate(swarm: Array, shuffled: bool, steps: int, seed: int) -> Recording:
    """Return a run whose field and errors are a stretch of ``swarm``, or rows drawn from it."""
    generator = np.random.default_rng(seed)
    rows = generator.integers(len(swarm) - steps + 1) + np.arange(steps)
    field = swarm[rows, 0]
    errors = swarm[generator.permutation(len(swarm))[:steps] if shuffled else rows, 1]
    time = np.arange(float(steps))
    quaternion, rate = tumble(time, SPIN, generator)
    to_world, sun = rotation.matrix(quaternion), generator.normal(size=3)
    sun /= np.linalg.norm(sun)
    readings = {
        'field_reference': field,
        'sun_reference': np.tile(sun, (steps, 1)),
        'gyro': rate + generator.normal(0, GYRO_DEVIATION, rate.shape),
        'magnetometer': np.einsum('nji,nj->ni', to_world, field) + errors,
        'sun': sun @ to_world + generator.normal(0, SUN_DEVIATION, rate.shape),
    }
    return Recording(
        name=str(seed),
        readings={sensor: Series(time, values) for sensor, values in readings.items()},
        truth=Truth(attitude=Series(time, quaternion)),
    )


def run(updater: Updater, inflation: float, poor: bool, recording: Recording) -> Estimates:
    """Run a three-state filter, from a poor prior or from the first two vectors."""
    from scipy.spatial.transform import Rotation

    read = {sensor: series.values for sensor, series in recording.readings.items()}
    measured = np.hstack([read['magnetometer'], read['sun']])
    references = np.stack([read['field_reference'], read['sun_reference']], axis=1)
    if poor:
        error = np.random.default_rng([1, int(recording.name)]).normal(0, PRIOR_DEVIATION, 3)
        start = rotation.multiply(rotation.exponential(error), recording.truth.attitude.values[0])
    else:
        pairs = (references[0], measured[0].reshape(2, 3))
        units = (pair / np.linalg.norm(pair, axis=1, keepdims=True) for pair in pairs)
        start = Rotation.align_vectors(*units, [100.0, 1.0])[0].as_quat()
    quaternion, covariance = start, np.eye(3) * (PRIOR_DEVIATION if poor else 0.01) ** 2
    quaternions, covariances = [], []
    for step, rate in enumerate(read['gyro']):
        if step:
            before = read['gyro'][step - 1]
            turn = (before + rate) / 2 + np.cross(before, rate) / 12
            quaternion = rotation.multiply(quaternion, rotation.exponential(turn))
            covariance = covariance + inflation * GYRO_DEVIATION**2 * np.eye(3)
        predict = partial(_predict, references[step], rotation.matrix(quaternion))
        belief = updater(Gaussian(np.zeros(3), covariance), measured[step], predict)
        quaternion = rotation.multiply(rotation.exponential(belief.mean), quaternion)
        covariance = belief.covariance
        quaternions.append(quaternion)
        covariances.append(covariance)
    time = recording.readings['gyro'].time
    return Estimates(
        time, quaternion=np.array(quaternions), attitude_covariance=np.array(covariances)
    )


def _predict(references: Array, to_world: Array, error: Array) -> Array:
    angle, cross = float(np.sqrt(error @ error)) + 1e-12, rotation.skew(error)
    once = references @ cross * (np.sin(angle) / angle)
    return ((references + once + once @ cross * (np.tan(angle / 2) / angle)) @ to_world).ravel()


def unscented(residuals: Array) -> Updater:
    """Return FilterPy's UKF update, with the mean and the covariance of the residuals."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    # The magnetometer is scaled to about 1, so that the innovation covariance inverts well.
    scale, mean = np.repeat([2e4, 1.0], 3), np.append(residuals.mean(axis=0), np.zeros(3))
    points = MerweScaledSigmaPoints(3, alpha=0.5, beta=2.0, kappa=0.0)
    ukf = UnscentedKalmanFilter(3, 6, 1.0, None, None, points)
    ukf.R = np.eye(6) * SUN_DEVIATION**2
    ukf.R[:3, :3] = np.cov(scale[0] * residuals.T)

    def updater(prior: Gaussian, measured: Array, predict: Callable[[Array], Array]) -> Gaussian:
        ukf.x, ukf.P = prior.mean, prior.covariance
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)
        ukf.update(scale * (measured - mean), hx=lambda error: scale * predict(error))
        return Gaussian(ukf.x, (ukf.P + ukf.P.T) / 2)

    return updater


def empirical(residuals: Array) -> Updater:
    """Return the paper's update, with a spline for each axis of the magnetometer."""
    noise = [fit_noise(axis).model for axis in residuals.T]
    noise += [NoiseModel.gaussian(SUN_DEVIATION)] * 3
    return lambda prior, measured, predict: update(prior, measured, predict, noise).posterior


def measure(filter_: Filter, runs: list[Recording]) -> tuple[float, float, float, float]:
    """Return the median steps to converge and the share of runs that do; error and coverage."""
    steps, errors, inside = [], [], []
    for recording in runs:
        found = compare(filter_(recording), recording.truth)['attitude']
        wide = found.time[found.size > CONVERGED]
        steps.append(1 + (wide[-1] + 1 if len(wide) else found.time[0]))
        errors.append(found.size[found.time >= STEPS / 2])
        inside.append(found.excess[found.time >= STEPS / 2] <= 1)
    converged = np.mean(np.array(steps) <= STEPS)
    return np.median(steps), converged, np.mean(errors), np.mean(inside)


def filters(learning: Array, shuffled: bool) -> dict[str, Filter]:
    """Return every filter, set up on the learning satellite alone."""
    trials = [simulate(learning, shuffled, STEPS, 10_000 + seed) for seed in range(10)]
    lesson = [simulate(learning, shuffled, len(learning), 20_000)]

    def tuned(updater: Updater, poor: bool) -> Filter:
        candidates = [partial(run, updater, inflation, poor) for inflation in (1, 4, 16, 100, 1e3)]
        return min(candidates, key=lambda candidate: measure(candidate, trials)[2])

    residuals = learning[:, 1]
    return {
        'UKF, poor prior': tuned(unscented(residuals), True),
        "The paper's filter, the same prior": partial(run, empirical(residuals), 1, True),
        'UKF, started from the first two vectors': tuned(unscented(residuals), False),
        'Estimator, no prior': partial(replay, settings=Settings(), model=fit(lesson).model),
    }


def main() -> None:
    """Learn on Swarm A, and draw the runs from Swarm B."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--runs', type=int, default=100)
    count = parser.parse_args().runs
    require_data()
    learning, verifying = read_swarm('a'), read_swarm('b')
    for shuffled in (True, False):
        print(f'Residuals {"shuffled" if shuffled else "in their true order"}, {count} runs\n')
        runs = [simulate(verifying, shuffled, STEPS, seed) for seed in range(count)]
        rows = []
        for name, filter_ in filters(learning, shuffled).items():
            steps, converged, error, coverage = measure(filter_, runs)
            arcseconds = f'{3600 * np.degrees(error):.1f}'
            rows.append([name, f'{steps:.0f}', f'{converged:.2f}', arcseconds, f'{coverage:.2f}'])
        header = ['Filter', 'Steps to 0.1°', 'Converged', 'Mean error, arcseconds', 'Coverage']
        print_table(header, rows)


if __name__ == '__main__':
    main()
