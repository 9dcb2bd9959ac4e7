"""The paper's Student-t test: its table, and its plot of error against iterations and samples."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

from benchmark.common import print_table
from empirical_kf.arrays import Array
from empirical_kf.filtering import Gaussian, IplfOptions, predict, update
from empirical_kf.noise import NoiseModel, fit_noise
from empirical_kf.report import drawing

TRANSITION = np.array([[1.0, 1.0], [0.0, 1.0]])
PROCESS_NOISE = np.diag([0.0, 1.0])
START = np.diag([40.0, 4.0])
FREEDOM, SCALE = 3, math.sqrt(100 / 3)
NOISE = stats.t(FREEDOM, scale=SCALE)
STEPS, FITS = 50, 10
ITERATIONS = (1, 2, 3, 5, 10)
SAMPLES = (30, 100, 300, 1000, 10_000, 100_000)

#: Updates k beliefs at once: means (k, 2), covariances (k, 2, 2) and measurements (k,).
Updater = Callable[[Array, Array, Array], tuple[Array, Array]]


def simulate(sequences: int) -> tuple[Array, Array]:
    """Return states of shape (sequences, steps, 2) and measurements of their first element."""
    generator = np.random.default_rng(0)
    state = generator.standard_normal((sequences, 2)) @ np.sqrt(START)
    states = np.empty((sequences, STEPS, 2))
    for step in range(STEPS):
        shock = generator.standard_normal((sequences, 2)) @ np.sqrt(PROCESS_NOISE)
        states[:, step] = state = state @ TRANSITION.T + shock
    return states, states[..., 0] + SCALE * generator.standard_t(FREEDOM, (sequences, STEPS))


def kalman(
    mean: Array, covariance: Array, measured: Array, variance: Array | float = 100.0
) -> tuple[Array, Array]:
    """The Kalman filter, by default with the noise's true variance."""
    gain = covariance[:, 0] / (covariance[:, 0, 0] + variance)[:, None]
    innovation = (measured - mean[:, 0])[:, None]
    return mean + gain * innovation, covariance - gain[:, :, None] * covariance[:, :1]


def rorf(mean: Array, covariance: Array, measured: Array) -> tuple[Array, Array]:
    """The recursive outlier-robust filter: variational Bayes, given the true Student-t."""
    weight = np.ones(len(mean))
    for _ in range(10):
        new_mean, new_covariance = kalman(mean, covariance, measured, SCALE**2 / weight)
        squared = (measured - new_mean[:, 0]) ** 2 + new_covariance[:, 0, 0]
        weight = (FREEDOM + 1) / (FREEDOM + squared / SCALE**2)
    return new_mean, new_covariance


def exact_map(score: Array) -> Array:
    """Return ``F^-1(Phi(score))``, through the lower tail, where probabilities keep precision."""
    return -np.sign(score) * NOISE.ppf(stats.norm.cdf(-np.minimum(np.abs(score), 30)))


def gruf(mean: Array, covariance: Array, measured: Array, steps: int = 2) -> tuple[Array, Array]:
    """The recursive update filter on the state and the score, with the exact map.

    Each step applies a share of the gain. The moments come from three Gauss-Hermite points.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    weights = weights / weights.sum()
    joint = np.pad(mean, ((0, 0), (0, 1)))
    augmented = np.pad(covariance, ((0, 0), (0, 1), (0, 1)))
    augmented[:, 2, 2] = 1
    for left in range(steps, 0, -1):
        deviation = np.sqrt(augmented[:, 2, 2])
        errors = exact_map(joint[:, 2:] + deviation[:, None] * nodes)
        error, slope = errors @ weights, errors @ (weights * nodes) / deviation
        omega = errors**2 @ weights - error**2 - (slope * deviation) ** 2
        cross = augmented[:, 0] + slope[:, None] * augmented[:, 2]
        gain = cross / (cross[:, 0] + slope * cross[:, 2] + omega)[:, None]
        joint = joint + gain * (measured - joint[:, 0] - error)[:, None] / left
        augmented = augmented - (2 / left - 1 / left**2) * gain[:, :, None] * cross[:, None]
    return joint[:, :2], augmented[:, :2, :2]


def run_peer(updater: Updater, measurements: Array) -> Array:
    """Return a peer's estimates, of shape (sequences, steps, 2)."""
    mean, covariance = np.zeros((len(measurements), 2)), np.tile(START, (len(measurements), 1, 1))
    means = []
    for measured in measurements.T:
        covariance = TRANSITION @ covariance @ TRANSITION.T + PROCESS_NOISE
        mean, covariance = updater(mean @ TRANSITION.T, covariance, measured)
        means.append(mean)
    return np.stack(means, axis=1)


def run_empirical(measurements: Array, samples: int, iterations: int = 5) -> Array:
    """Return the product's estimates. Ten models, each from fresh samples, share the sequences."""
    generator = np.random.default_rng([1, samples])
    models = [fit_noise(SCALE * generator.standard_t(FREEDOM, samples)).model for _ in range(FITS)]
    options = IplfOptions(iterations=iterations)
    return np.array(
        [_filter(row, models[index % FITS], options) for index, row in enumerate(measurements)]
    )


def _filter(measurements: Array, noise: NoiseModel, options: IplfOptions) -> list[Array]:
    belief, means = Gaussian(np.zeros(2), START), []
    for measured in measurements:
        belief = predict(belief, TRANSITION, PROCESS_NOISE)
        belief = update(belief, measured, lambda state: state[0], noise, options).posterior
        means.append(belief.mean)
    return means


def rms(estimates: Array, states: Array) -> Array:
    """Return the root-mean-square error of the position and of the velocity."""
    return np.sqrt(np.mean((estimates - states) ** 2, axis=(0, 1)))


def plot_sweeps(path: Path, sequences: int) -> None:
    """Plot, and print, the position error against the iterations and against the samples."""
    states, measurements = simulate(sequences)
    sweeps = {
        'iterations (1,000 samples)': {count: (1000, count) for count in ITERATIONS},
        'samples (5 iterations)': {count: (count, 5) for count in SAMPLES},
    }
    peers = (('Kalman', kalman, drawing.ORANGE), ('GRUF', gruf, drawing.PURPLE))
    with drawing.canvas(8, 2.9) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (name, cases) in zip(panels, sweeps.items()):
            errors = [rms(run_empirical(measurements, *case), states)[0] for case in cases.values()]
            print_table([name, *map(str, cases)], [['position', *(f'{e:.2f}' for e in errors)]])
            axes.plot(list(cases), errors, 'o-', color=drawing.BLUE, label='empirical')
            for peer, updater, colour in (*peers, ('RORF', rorf, drawing.GREEN)):
                error = rms(run_peer(updater, measurements), states)[0]
                axes.axhline(error, color=colour, linestyle='--', label=peer)
            axes.set_xlabel(name)
        panels[0].set(ylabel='RMS position error', xticks=ITERATIONS)
        panels[1].set_xscale('log')
        drawing.legend_above(panels[1])
        figure.savefig(path, dpi=100)


def plot_fits(path: Path) -> None:
    """Plot models fitted to 100 and to 1,000 Cauchy samples, beside the exact map."""
    generator = np.random.default_rng(0)
    grid = np.linspace(-3.3, 3.3, 400)
    with drawing.canvas(8, 2.9) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, count in zip(panels, (100, 1000)):
            errors = np.sort(generator.standard_cauchy(count))
            model = fit_noise(errors).model
            scores = stats.norm.ppf(np.arange(1, count + 1) / (count + 1))
            exact = stats.cauchy.ppf(stats.norm.cdf(grid))
            axes.plot(scores, errors, '.', color=drawing.GREY, label='samples')
            axes.plot(grid, exact, '--', color=drawing.ORANGE, label='exact map')
            axes.plot(grid, model.evaluate(grid), color=drawing.BLUE, label='fitted map')
            axes.plot(model.knots, model.values, 'D', color=drawing.INK, ms=4, label='knots')
            axes.set(title=f'{count:,} Cauchy samples', xlabel='score')
        panels[0].set_yscale('symlog', linthresh=2)
        panels[0].set_ylabel('error (logarithmic past ±2)')
        panels[0].legend()
        figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--sequences', type=int, default=2000, help='for the table')
    parser.add_argument('--plots', type=Path, help='a folder for the plots, of 1,000 sequences')
    arguments = parser.parse_args()
    if arguments.sequences < FITS:
        parser.error(f'--sequences must be at least {FITS}')

    states, measurements = simulate(arguments.sequences)
    results = {
        'Kalman': (run_peer(kalman, measurements), '6.50 / 2.74'),
        'GRUF, 2 steps': (run_peer(gruf, measurements), '5.33 / 2.08'),
        'RORF': (run_peer(rorf, measurements), '5.02 / 2.03'),
        'Empirical, 1,000 samples': (run_empirical(measurements, 1000), '5.16 / 2.05'),
        'Empirical, 100,000 samples': (run_empirical(measurements, 100_000), '5.12 / 2.04'),
    }
    print_table(
        ['Filter', 'RMS error of position / velocity', 'In the paper'],
        [
            [name, '{:.2f} / {:.2f}'.format(*rms(estimates, states)), paper]
            for name, (estimates, paper) in results.items()
        ],
    )
    if arguments.plots:
        arguments.plots.mkdir(parents=True, exist_ok=True)
        plot_fits(arguments.plots / 'cauchy_fit.png')
        plot_sweeps(arguments.plots / 'student_t.png', 1000)


if __name__ == '__main__':
    main()
