"""Learn a range model against a reference track, adopting only what helps on held-out data."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import knobs as tuning
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Accuracy, Folds
from empirical_kf.learning.ranges.structure import Split, Structure, split
from empirical_kf.learning.result import Progress
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model, builtin
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: The share by which a further part must cut the held-out error.
_WORTHWHILE = 0.005
#: The held-out coverage wanted of the 95% region: another day differs more than held-out data.
_COVERAGE = 0.96
#: The pull toward the first guesses, times the seconds replayed: a short recording says less.
_STIFFNESS = 1.5
#: Held-out errors are compared in this many blocks, which are nearly independent.
_BLOCKS = 8
_PERSISTENT = ('bias_deviation', 'common_deviation')
#: The parts to try in turn: the standard errors by which each must help, and its name for people.
#: Offsets come first, because a scale fitted beside them is wrong without them. Half an offset
#: risks a quarter of the harm, and a shape for each anchor is many numbers.
_TRIALS = (
    ('offsets', 0.5, 0, 'per-anchor offsets shrunk by half'),
    ('antennas', True, 0, "a shift of each tag's antenna"),
    ('scale', True, 1, 'a range scale'),
    ('delay', True, 1, 'a range delay'),
    ('offsets', 1.0, 1, 'per-anchor offsets in full'),
    ('shapes', True, 2, 'per-anchor noise shapes'),
)


@dataclass(frozen=True, eq=False)
class Learned:
    """A model, the white errors behind it, and sentences on what was chosen and what looks wrong."""

    model: Model
    errors: RangeErrors
    white: Array
    choices: list[str]
    warnings: list[str]


class _Trials:
    """Fits and replays a structure with each fold held out."""

    def __init__(self, errors: RangeErrors, names: LinkNames, folds: Folds, base: Model) -> None:
        self._errors, self._names, self._folds, self._base = errors, names, folds, base
        self._fold = folds.of(errors.track, errors.time)
        self.largest_delay = math.inf
        self.fitted = cache(self._fit)

    def _fit(self, structure: Structure, held_out: int = -1) -> Split:
        rest = self._fold != held_out
        errors = self._errors.select(rest) if rest.sum() >= MIN_RESIDUALS else self._errors
        found = split(errors, structure, self._names)
        deviation = min(found.model.delay_deviation, self.largest_delay)
        return replace(found, model=replace(found.model, delay_deviation=deviation))

    def knobs(self, structure: Structure) -> dict[str, Knob]:
        """Return the deviations to tune, starting from the errors' own statistics."""
        return _error_knobs(self.fitted(structure), structure) if structure.persistence else {}

    def judge(
        self, structure: Structure, values: dict[str, float], quick: bool = False
    ) -> tuple[Accuracy | None, Accuracy | None]:
        """Return the accuracy of position and heading. Values not given take their first guess."""
        values = {**{name: knob.start for name, knob in self.knobs(structure).items()}, **values}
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

    def covering(self, structure: Structure, values: dict[str, float]) -> dict[str, float]:
        """Scale the persistent errors, which are what a covariance misses, to the wanted coverage."""
        for _ in range(4 * structure.persistence):
            position = self.judge(structure, values)[0]
            if position is None or abs(_shortfall(position)) < 0.02:
                break
            factor = math.exp(min(max(1.3 * _shortfall(position), -0.15), 0.5))
            values = {**values, **{name: values[name] * factor for name in _PERSISTENT}}
        return values

    def loss(self, structure: Structure, values: dict[str, float]) -> float:
        """Return `error`, plus what is wrong with the covariance if the model can mend that."""
        if not structure.persistence:
            return self.error(structure, values)
        position, heading = self.judge(structure, values, quick=True)
        return _honest_loss(position) + (_honest_loss(heading) / 2 if heading else 0.0)


def learn(
    errors: RangeErrors,
    names: LinkNames,
    folds: Folds,
    base: Model,
    without: Collection[str],
    progress: Progress,
) -> Learned:
    """Choose the parts, then tune the deviations. ``without`` names parts to leave out."""
    trials, structure = (
        _Trials(errors, names, folds, base),
        Structure(persistence='persistence' not in without),
    )
    motion = {} if 'motion' in without else tuning.motion_knobs([p.player for p in folds.pieces])
    stiffness = _STIFFNESS / min(max(folds.duration, 10.0), 300.0)
    moving = search(
        partial(trials.error, structure),
        motion,
        stiffness=stiffness,
        steps=(1.0,),
        progress=lambda share: progress(0.15 * share),
    )
    skipped = {*without, *(() if errors.bearing.any() else ['antennas'])}
    structure, choices = _choose(trials, structure, moving, skipped, folds.describe())
    progress(0.25)

    if (position := trials.judge(structure, moving)[0]) is not None and structure.persistence:
        # An unknown delay can be no larger than the error that a fast track shows.
        speed = math.sqrt(2 * np.mean(errors.rate**2)) + 1e-9
        trials.largest_delay = 0.6 * float(position.errors.mean()) / speed
        trials.fitted.cache_clear()

    knobs = trials.knobs(structure)
    starts = {name: knob.start for name, knob in knobs.items()}
    starts = trials.covering(structure, {**moving, **starts})
    knobs = {name: replace(knob, start=starts[name]) for name, knob in knobs.items()}
    values = search(
        partial(trials.loss, structure),
        {**motion, **knobs},
        stiffness=stiffness,
        progress=lambda share: progress(0.3 + 0.65 * share),
    )
    values = trials.covering(structure, values)
    position, warnings = trials.judge(structure, values)[0], []
    if position is not None:
        choices.append(
            f'On {folds.describe()}, the mean error is {position.errors.mean():.3f} m, and the 95% region '
            f'holds the truth {np.mean(position.reach <= 0):.0%} of the time.'
        )
    else:
        warnings.append(
            'The filter did not start on pieces of the recording, so the process noise and the '
            'deviations are first guesses. Record for at least 20 s, with enough anchors in reach.'
        )
    final = trials.fitted(structure)
    if structure.persistence:
        # An anchor never seen has an offset like those that were, and at least a typical one.
        typical = max(final.offset_spread, builtin.RANGES.offset_deviation)
        values['offset_deviation'] = math.hypot(values['link_deviation'], typical)
    return Learned(tuning.turned(base, final.model, values), errors, final.white, choices, warnings)


def _choose(
    trials: _Trials,
    structure: Structure,
    values: dict[str, float],
    skipped: set[str],
    held_out: str,
) -> tuple[Structure, list[str]]:
    """Add each part in turn, and keep it if the held-out error clearly falls."""
    best, choices = trials.block_errors(structure, values), {}
    for part, value, margin, words in _TRIALS:
        trial = replace(structure, **{part: value})  # type: ignore[arg-type]
        errors = best[:0] if part in skipped else trials.block_errors(trial, values)
        if len(errors) < 2 or len(errors) != len(best):
            continue
        change, doubt = np.mean(errors - best), np.std(errors - best, ddof=1) / np.sqrt(len(best))
        if change < -_WORTHWHILE and change + margin * doubt < 0:
            structure, best, verdict = trial, errors, 'Adopted'
        elif part in choices:
            continue
        else:
            verdict = 'Left out'
        choices[part] = (
            f'{verdict} {words}: the error on {held_out} changes by {math.expm1(change):+.1%}, '
            f'give or take {doubt:.1%}.'
        )
    return structure, list(choices.values())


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
