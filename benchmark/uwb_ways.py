"""The ways to run the product on a case, through `fit` and `replay` as a user calls them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

from benchmark.uwb_cases import Case, Result
from empirical_kf.estimation import Settings, replay
from empirical_kf.learning import fit
from empirical_kf.models import Model


@dataclass(frozen=True)
class Way:
    """Whether to fit, whether the fit sees ground truth, the method, and whether to smooth."""

    name: str
    fitted: bool = True
    truth: bool = True
    method: str = 'full'
    smooth: bool = False


NO_MODEL = Way('No model', fitted=False)
NO_TRUTH = Way('No ground truth', truth=False)
WITH_TRUTH = Way('With ground truth')
PAPER = Way("Paper's method", method='paper')
SMOOTHED = Way('Smoothed', smooth=True)


def measure(case: Case, ways: Sequence[Way]) -> dict[Way, Result]:
    """Return the result of each way. The verifying runs are replayed without their ground truth."""
    blind = [replace(recording, truth=None) for recording in case.verifying]

    @cache
    def learned(settings: Settings, truth: bool) -> Model:
        given = [item if truth else replace(item, truth=None) for item in case.learning]
        return fit(given, settings).model

    results = {}
    for way in ways:
        settings = Settings(tag_height=case.tag_height, method=way.method)
        try:
            model = learned(settings, way.truth) if way.fitted else None
            runs = [replay(item, settings, model, smooth=way.smooth) for item in blind]
            results[way] = case.score(runs)
        except Exception as error:  # A refusal or a crash is the worst result, not the run's end.
            results[way] = Result(math.inf, 0.0, remark=f'{type(error).__name__}: {error}')
    return results
