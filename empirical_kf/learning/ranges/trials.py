"""Judge a choice of parts and deviations by replaying held-out data against its truth."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import knobs as tuning
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Accuracy, Folds
from empirical_kf.learning.ranges.structure import Split, Structure, split
from empirical_kf.learning.search import Knob
from empirical_kf.models import Model
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: The held-out coverage wanted of the 95% region: another day differs more than held-out data.
_COVERAGE = 0.96
#: The most errors that a trial is fitted on.
_ERRORS = 64_000
#: Held-out errors are compared in this many blocks, which are nearly independent.
_BLOCKS = 8


class Trials:
    """Fits and replays a structure with each fold held out.

    Attributes:
        fitted: Returns the `Split` of a structure, with a fold held out or with none.
        fixed: Values that every model takes.
    """

    def __init__(self, errors: RangeErrors, names: LinkNames, folds: Folds, base: Model) -> None:
        # Stretches, not single errors, are left out, so that their persistence stays.
        stretch = np.arange(len(errors.time)) // 2000
        self._errors = errors.select(stretch % math.ceil(len(stretch) / _ERRORS) == 0)
        self._names, self._folds, self._base = names, folds, base
        self._fold = folds.of(self._errors.track, self._errors.time)
        self.fitted = cache(self._fit)
        self.fixed: dict[str, float] = {}

    def _fit(self, structure: Structure, held_out: int = -1) -> Split:
        rest = self._fold != held_out
        errors = self._errors.select(rest) if rest.sum() >= MIN_RESIDUALS else self._errors
        return split(errors, structure, self._names)

    def knobs(self, structure: Structure) -> dict[str, Knob]:
        """Return the deviations to tune, starting from the errors' own statistics."""
        return _error_knobs(self.fitted(structure), structure) if structure.persistence else {}

    def judge(
        self, structure: Structure, values: dict[str, float], quick: bool = False
    ) -> tuple[Accuracy | None, Accuracy | None]:
        """Return the accuracy of position and heading. Values not given take their first guess."""
        starts = {name: knob.start for name, knob in self.knobs(structure).items()}
        values = {**starts, **values, **self.fixed}
        ranges = (self.fitted(structure, fold).model for fold in range(self._folds.count))
        return self._folds.accuracy(
            [tuning.turned(self._base, part, values) for part in ranges], quick
        )

    def error(self, structure: Structure, values: dict[str, float]) -> float:
        """Return the log of the position's mean error, plus half that of the heading's."""
        position, heading = self.judge(structure, values, quick=True)
        return _log_error(position) + (_log_error(heading) / 2 if heading else 0.0)

    def block_errors(self, structure: Structure, values: dict[str, float]) -> Array:
        """Return `error` for each of a few blocks of the held-out estimates."""
        position, heading = self.judge(structure, values)
        total = np.zeros(_BLOCKS if position is not None and len(position.errors) >= _BLOCKS else 0)
        for accuracy, weight in ((position, 1.0), (heading, 0.5)):
            if accuracy is not None and len(total) and len(accuracy.errors) >= _BLOCKS:
                means = [block.mean() + 1e-9 for block in np.array_split(accuracy.errors, _BLOCKS)]
                total += weight * np.log(means)
        return total

    def covering(
        self, structure: Structure, values: dict[str, float], quick: bool
    ) -> dict[str, float]:
        """Scale the deviations to the wanted coverage.

        Only the biases grow. Wider white noise would let outliers pass for good ranges, and the
        filter learns a constant offset as it runs, so more doubt of one does not last.
        """
        for _ in range(4 * structure.persistence):
            position = self.judge(structure, values, quick)[0]
            if position is None or abs(_shortfall(position)) < 0.02:
                break
            factor = math.exp(min(max(1.3 * _shortfall(position), -0.15), 0.5))
            names = ['bias_deviation', 'common_deviation']
            if factor < 1:
                names += ['link_deviation'] + ['white'] * (values['white'] > 0.8)
            values = {**values, **{name: values[name] * factor for name in names}}
        return values

    def loss(self, structure: Structure, values: dict[str, float]) -> float:
        """Return `error`, plus what is wrong with the covariance if the model can mend that."""
        if not structure.persistence:
            return self.error(structure, values)
        position, heading = self.judge(structure, values, quick=True)
        return _honest_loss(position) + (_honest_loss(heading) / 2 if heading else 0.0)


def _log_error(accuracy: Accuracy | None) -> float:
    return math.inf if accuracy is None else math.log(accuracy.errors.mean() + 1e-9)


def _shortfall(accuracy: Accuracy) -> float:
    """Return the log of the factor on all deviations that would give the wanted coverage."""
    return float(np.clip(np.quantile(accuracy.reach, _COVERAGE), -1.0, 1.0))


def _honest_loss(accuracy: Accuracy | None) -> float:
    """Add the size that the region needs in order to cover, and how far it falls short of that."""
    if accuracy is None:
        return math.inf
    shortfall = _shortfall(accuracy)
    needed = accuracy.size + shortfall
    return _log_error(accuracy) + 0.2 * needed + 0.5 * max(shortfall, -shortfall / 3)


def _error_knobs(fit: Split, structure: Structure) -> dict[str, Knob]:
    model, white = fit.model, fit.model.noise.spread
    bias = max(model.bias_deviation, 0.2 * white)
    common = max(model.common_deviation, 0.3 * bias)
    offset = max((1 - 0.7 * structure.offsets) * fit.offset_spread, 0.1 * bias)
    return {
        # One Gauss-Markov state misses the bias's quicker parts, so some of it counts as white.
        'white': Knob((1 + (bias / white) ** 2) ** 0.25, 0.7, 5.0),
        'tails': Knob(1.5, 1.0, 4.0),
        'bias_deviation': Knob(bias, bias / 20, bias * 12, power=1),
        'bias_time': Knob(min(model.bias_time, 30.0), 0.05, 300.0),
        'common_deviation': Knob(common, common / 20, common * 12, power=1),
        'common_time': Knob(min(model.common_time, 60.0), 0.05, 7200.0),
        'link_deviation': Knob(offset, offset / 4, offset * 4, power=1),
    }
