"""The ways to run the product on a case, through `fit` and `replay` as a user calls them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from benchmark.uwb_cases import Case, Result
from empirical_kf.estimation import Recording, Settings, replay
from empirical_kf.estimation.recording import KnownPoints
from empirical_kf.estimation.truth import tracked
from empirical_kf.learning import fit
from empirical_kf.models import Model, builtin
from empirical_kf.noise import NoiseModel


@dataclass(frozen=True)
class Way:
    """Whether to fit, whether the fit sees ground truth, the method, and whether to smooth.

    ``points`` of the ground truth may be given as known points. A ``shape`` replaces the learned
    one, at the same median and spread.
    """

    name: str
    fitted: bool = True
    truth: bool = True
    method: str = 'full'
    smooth: bool = False
    points: int = 0
    shape: NoiseModel | None = None


NO_MODEL = Way('No model', fitted=False)
NO_TRUTH = Way('No ground truth', truth=False)
WITH_TRUTH = Way('With ground truth')
PAPER = Way("Paper's method", method='paper')
SMOOTHED = Way('Smoothed', smooth=True)
KNOWN_POINTS = Way('Five known points', truth=False, points=5)
SHAPES = (
    Way('No ground truth, built-in shape', truth=False, shape=builtin.RANGES.noise),
    Way('No ground truth, Gaussian', truth=False, shape=NoiseModel.gaussian(1.0)),
)


def measure(case: Case, ways: Sequence[Way]) -> dict[Way, Result]:
    """Return the result of each way. The verifying runs are replayed without their ground truth."""
    blind = [replace(recording, truth=None) for recording in case.verifying]

    @cache
    def learned(settings: Settings, truth: bool, points: int) -> Model:
        given = [item if truth else _without_truth(item, points) for item in case.learning]
        return fit(given, settings).model

    results = {}
    for way in ways:
        settings = Settings(tag_height=case.tag_height, method=way.method)
        try:
            model = learned(settings, way.truth, way.points) if way.fitted else None
            model = _reshaped(model, way.shape) if way.shape else model
            runs = [replay(item, settings, model, smooth=way.smooth) for item in blind]
            results[way] = case.score(runs)
        except Exception as error:  # A refusal or a crash is the worst result, not the run's end.
            results[way] = Result(math.inf, 0.0, remark=f'{type(error).__name__}: {error}')
    return results


def _without_truth(recording: Recording, count: int) -> Recording:
    """Keep of the ground truth only so many places that the tag passed, at even times."""
    if not count:
        return replace(recording, truth=None)
    track, ranged = tracked(recording.truth.position), recording.ranges.time
    rows = np.flatnonzero((track.time > ranged.min()) & (track.time < ranged.max()))
    rows = rows[((np.arange(count) + 0.5) / count * len(rows)).astype(int)]
    points = KnownPoints(track.values[rows], np.column_stack([track.time[rows]] * 2))
    return replace(recording, truth=None, known_points=points)


def _reshaped(model: Model, shape: NoiseModel) -> Model:
    own = model.ranges.noise
    noise = shape.transformed(own.spread / shape.spread, own.median)
    return replace(model, ranges=replace(model.ranges, noise=noise))
