"""Learn a range model against a reference track, adopting only what helps on held-out data."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import knobs as tuning
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Folds
from empirical_kf.learning.ranges.structure import Structure, split
from empirical_kf.learning.ranges.trials import Trials
from empirical_kf.learning.result import Progress
from empirical_kf.learning.search import search
from empirical_kf.models import Model, builtin

#: The share by which a further part must cut the held-out error.
_WORTHWHILE = 0.005
#: The pull toward the first guesses, times the seconds replayed: a short recording says less.
_STIFFNESS = 1.5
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
    """A model, the errors behind it, and sentences on what was chosen and what looks wrong."""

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
    trials = Trials(errors, names, folds, base)
    structure = Structure(persistence='persistence' not in without)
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

    position = trials.judge(structure, moving, quick=True)[0]
    if position is not None and structure.persistence:
        # An unknown delay can be no larger than the error that a fast track shows.
        largest = 0.4 * position.errors.mean() / (math.sqrt(2 * np.mean(errors.rate**2)) + 1e-9)
        guess = trials.fitted(structure).model.delay_deviation
        trials.fixed['delay_deviation'] = min(guess, float(largest))

    knobs = trials.knobs(structure)
    starts = {name: knob.start for name, knob in knobs.items()}
    starts = trials.covering(structure, {**moving, **starts}, quick=True)
    knobs = {name: replace(knob, start=starts[name]) for name, knob in knobs.items()}
    values = search(
        partial(trials.loss, structure),
        {**motion, **knobs},
        stiffness=stiffness,
        progress=lambda share: progress(0.3 + 0.65 * share),
    )
    values = {**trials.covering(structure, values, quick=False), **trials.fixed}
    position, warnings = trials.judge(structure, values)[0], []
    if position is not None:
        choices.append(
            f'On {folds.describe()}, the mean error is {position.errors.mean():.3f} m, and the '
            f'95% region holds the truth {np.mean(position.reach <= 0):.0%} of the time.'
        )
    else:
        warnings.append(
            'The filter did not start on pieces of the recording, so the process noise and the '
            'deviations are first guesses. Record for at least 20 s, with enough anchors in reach.'
        )
    final = split(errors, structure, names)
    if structure.persistence:
        # An anchor never seen has an offset like those that were, and at least a typical one.
        typical = max(final.offset_spread, builtin.RANGES.offset_deviation)
        values['offset_deviation'] = math.hypot(values['link_deviation'], typical)
    return Learned(tuning.turned(base, final.model, values), errors, final.white, choices, warnings)


def _choose(
    trials: Trials,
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
