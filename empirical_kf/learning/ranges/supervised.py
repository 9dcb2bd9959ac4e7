"""Learn a range model against a reference track, adopting only what helps on held-out data."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import knobs as tuning
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Folds, Loss
from empirical_kf.learning.ranges.structure import Split, Structure, split
from empirical_kf.learning.result import Progress
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model, builtin
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: The share by which a further part must cut the held-out error.
_WORTHWHILE = 0.005
#: The pull toward the first guesses, times the seconds replayed: a short recording says less.
_STIFFNESS = 0.6
#: The parts to try in turn, with their names for people.
_TRIALS = (
    ('scale', True, 'a range scale'),
    ('offsets', 1.0, 'per-anchor offsets'),
    ('offsets', 0.5, 'per-anchor offsets shrunk by half'),
    ('shapes', True, 'per-anchor noise shapes'),
)


@dataclass(frozen=True, eq=False)
class Learned:
    """A model, the white errors behind it, and sentences on what was chosen and what looks wrong."""

    model: Model
    errors: RangeErrors
    white: Array
    choices: list[str]
    warnings: list[str]


def learn(
    errors: RangeErrors,
    names: LinkNames,
    folds: Folds,
    base: Model,
    without: Collection[str],
    progress: Progress,
) -> Learned:
    """Choose the parts, then tune the deviations. ``without`` names parts to leave out."""
    fold = folds.of(errors.track, errors.time)
    motion = {} if 'motion' in without else tuning.motion_knobs([p.player for p in folds.pieces])

    @cache
    def fitted(structure: Structure, held_out: int = -1) -> Split:
        rest = fold != held_out
        return split(
            errors.select(rest) if rest.sum() >= MIN_RESIDUALS else errors, structure, names
        )

    def judge(structure: Structure, values: dict[str, float]) -> Loss:
        models = [
            tuning.turned(base, fitted(structure, index).model, values)
            for index in range(folds.count)
        ]
        return Loss.pooled(folds.losses(models))

    def knobs_for(structure: Structure) -> dict[str, Knob]:
        return {
            **motion,
            **(_error_knobs(fitted(structure), structure) if structure.persistence else {}),
        }

    def starts(structure: Structure) -> dict[str, float]:
        return {name: knob.value(0) for name, knob in knobs_for(structure).items()}

    structure = Structure(persistence='persistence' not in without)
    moving = search(
        lambda values: judge(structure, {**starts(structure), **values}).total,
        motion,
        steps=(1.0,),
        progress=lambda share: progress(0.15 * share),
    )
    best, choices = judge(structure, {**starts(structure), **moving}), []
    for part, value, words in _TRIALS:
        if part in without:
            continue
        trial = replace(structure, **{part: value})  # type: ignore[arg-type]
        loss = judge(trial, {**starts(trial), **moving})
        adopted = loss.error < best.error * (1 - _WORTHWHILE)
        if (adopted or value != 0.5) and loss.count and best.count:
            choices.append(
                f'{"Adopted" if adopted else "Left out"} {words}: the mean error on '
                f'{folds.describe()} is {loss.error:.3f} m with, and {best.error:.3f} m without.'
            )
        if adopted:
            structure, best = trial, loss
    progress(0.25)

    knobs = knobs_for(structure)
    knobs.update({name: replace(motion[name], start=value) for name, value in moving.items()})
    values = search(
        lambda values: judge(structure, values).total,
        knobs,
        stiffness=_STIFFNESS / min(max(folds.duration, 10.0), 300.0) * structure.persistence,
        progress=lambda share: progress(0.25 + 0.75 * share),
    )
    best, warnings = judge(structure, values), []
    if best.count:
        choices.append(
            f'On {folds.describe()}, the mean error is {best.error:.3f} m, and the 95% region '
            f'holds the truth {best.coverage:.0%} of the time.'
        )
    else:
        warnings.append(
            'The filter did not start on pieces of the recording, so the process noise and the '
            'deviations are first guesses. Record for at least 20 s, with enough anchors in reach.'
        )
    final = fitted(structure)
    if structure.persistence:
        # An anchor never seen has an offset like those that were, and at least a typical one.
        typical = max(final.offset_spread, builtin.RANGES.offset_deviation)
        values['offset_deviation'] = float(np.hypot(values['link_deviation'], typical))
    return Learned(tuning.turned(base, final.model, values), errors, final.white, choices, warnings)


def _error_knobs(fit: Split, structure: Structure) -> dict[str, Knob]:
    white = fit.model.noise.spread
    bias = max(fit.model.bias_deviation, 0.2 * white)
    offset = max((1 - 0.7 * structure.offsets) * fit.offset_spread, 0.1 * bias)
    return {
        'white': Knob(1.0, 0.3, 3.0, power=1),
        'bias_deviation': Knob(bias, bias / 20, bias * 8, power=1),
        'bias_time': Knob(min(fit.model.bias_time, 30.0), 0.05, 300.0),
        'common_deviation': Knob(bias / 2, bias / 40, bias * 8, power=1),
        'common_time': Knob(min(2 * fit.model.bias_time, 60.0), 0.05, 7200.0),
        'link_deviation': Knob(offset, offset / 8, offset * 8, power=1),
    }
