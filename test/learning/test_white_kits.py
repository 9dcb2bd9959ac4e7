"""On a kit whose noise is white, the saved model is that noise, and the covariance is sharp."""

from dataclasses import replace

import numpy as np
import pytest
from position_scenes import PLANAR, compiled
from scipy import stats

from empirical_kf.estimation import replay
from empirical_kf.estimation.truth import position_at
from empirical_kf.learning import fit
from empirical_kf.report import score
from empirical_kf.simulation import simulate_uwb

NOISES = {
    'normal': stats.norm(0, 0.02),
    'student': stats.t(3, 0, 0.05),
    'skewed': stats.gamma(2, -0.1, 0.06),
    'laplace': stats.laplace(0, 0.6),
}


def kit(noise, seed, duration):
    recording = simulate_uwb(seed, duration, tag_height=1.0)
    ranges = recording.ranges
    anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
    distance = np.linalg.norm(position_at(recording.truth, ranges.time) - anchors, axis=1)
    distance += noise.rvs(len(distance), random_state=np.random.default_rng(seed))
    return replace(recording, ranges=replace(ranges, distance=distance))


@pytest.mark.thorough
@compiled
@pytest.mark.parametrize('name', NOISES)
def test_the_saved_shape_is_the_true_one_and_the_region_is_sharp(name):
    noise, scores = NOISES[name], np.arange(-2, 3)
    model = fit([replace(kit(noise, 0, 180), truth=None)], PLANAR).model
    steps = np.diff(model.ranges.noise.evaluate(scores))
    ratios = steps / np.diff(noise.ppf(stats.norm.cdf(scores)))
    assert np.abs(np.log(ratios)).max() < np.log(1.3)

    other = kit(noise, 1, 60)
    estimates = replay(other, PLANAR, model)
    errors = score(estimates, other.truth, start=3).position
    longest = np.linalg.eigvalsh(estimates.position_covariance[:, :2, :2])[:, -1]
    assert errors.coverage >= 0.9
    assert np.median(np.sqrt(stats.chi2.ppf(0.95, 2) * longest)) <= 3.5 * errors.p95
