"""Learn a model from the errors of ranges or time differences, and hold it to the built-in one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning import error_model
from empirical_kf.learning.error_model import ErrorModel, Posterior
from empirical_kf.learning.odometry import fit_odometry_shapes
from empirical_kf.learning.ranges import calibration, nlos, tuning
from empirical_kf.learning.ranges.errors import rough_scale
from empirical_kf.learning.ranges.observations import Measured, Run
from empirical_kf.learning.ranges.terms import PATTERNS
from empirical_kf.learning.ranges.validation import Folds, Outcome
from empirical_kf.learning.result import Progress
from empirical_kf.learning.robust import deviation
from empirical_kf.models import Model, RangeModel, builtin

NOISE, CALIBRATION = 'the noise', 'the calibration'
#: Losses that differ by less say nothing of the tracking: with no ground truth, where following a
#: slow error predicts the next range better and tracks worse, and with one.
_TIES = 0.1, 0.05
#: A refinement may add this much to the loss.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Learned:
    """A model, the names of the parts in it, and sentences on how it did on held-out data."""

    model: Model
    parts: Sequence[str]
    sentences: Sequence[str] = ()


def posterior(measured: Measured, prior: RangeModel, progress: Progress) -> Posterior:
    """Return the most probable errors and terms, with a range model as their prior."""
    errors, observations = measured.errors, measured.observations
    # Far ranges are NLOS more often, so their median would pass for a scale.
    residuals = errors.error - rough_scale(errors, 0.25) * errors.distance
    for rows in errors.series():
        own = residuals[rows]
        residuals[rows] -= np.median(own) if measured.paired else _shortest_mode(own)
    noise = prior.noise
    bias = builtin.RANGES.bias_deviation * noise.spread / builtin.RANGES.noise.spread
    if measured.paired:
        noise, bias = builtin.DIFFERENCE_NOISE, builtin.DIFFERENCES.bias_deviation
    usual = ErrorModel(noise, bias, prior.bias_time, prior.bias_per_metre)
    classify = partial(nlos.line_of_sight, observations, prior)
    return error_model.learn(observations, usual, residuals, classify, progress)


def validated(
    runs: Sequence[Run],
    measured: Measured,
    found: Posterior,
    base: Model,
    prior: RangeModel,
    parts: Sequence[str],
    progress: Progress,
) -> Learned:
    """Return ``base`` with as many ``parts`` as do no worse than it on held-out data.

    Each fold is replayed with the calibration that the other folds give. What ``parts`` leave
    unsaid is as in ``prior``.
    """
    folds = Folds([run.player for run in runs], [run.truth for run in runs])
    fold_of = folds.of(measured.errors.track, measured.errors.time)
    others = (fold_of != fold for fold in range(folds.count))
    posteriors = [
        *(error_model.on_rows(measured.observations, found, rows) for rows in others),
        found,
    ]

    def candidates(trial: Sequence[str]) -> list[Model]:
        """Return each fold's model, and then that of all the data."""
        return [applied(replace(base, ranges=prior), trial, measured, each) for each in posteriors]

    slow = found.slow if CALIBRATION in parts else None
    searched = tuning.search_values(folds, candidates(parts), slow, progress)
    plain, outcomes = folds.replay([base] * folds.count), []
    tie = _TIES[folds.has_truth]
    plain_whole = folds.replay_whole(base) if folds.has_truth else None
    for trial in [parts, *([part] for part in parts if len(parts) > 1)]:
        outcome = folds.replay(models := candidates(trial))
        for refine in _refinements(runs, measured, searched, trial):
            refined = list(map(refine, models, posteriors))
            if (tried := folds.replay(refined)).loss < outcome.loss + _NEGLIGIBLE:
                outcome, models = tried, refined
        model = models[-1]
        outcomes.append(outcome)
        if outcome.loss > plain.loss + tie:
            continue
        if plain_whole is not None:
            # A fault can take longer to grow than a held-out piece lasts.
            if (whole := folds.replay_whole(model)).loss > plain_whole.loss + tie:
                continue
            if CALIBRATION in parts:
                model, outcome = tuning.with_coverage(model, outcome, whole)
        dropped = [
            f'Left out {part}: with it, the model did worse than the built-in one.'
            for part in parts
            if part not in trial
        ]
        return Learned(model, trial, [*dropped, _comparison(folds, 'this model', outcome, plain)])
    return Learned(base, (), [_comparison(folds, 'what was learned', outcomes[0], plain)])


def applied(base: Model, parts: Sequence[str], measured: Measured, found: Posterior) -> Model:
    """Return ``base`` with these parts of a posterior."""
    ranges = base.ranges
    assert ranges is not None
    if NOISE in parts:
        ranges = calibration.with_noise(ranges, measured, found)
    if CALIBRATION in parts:
        ranges = calibration.with_calibration(ranges, measured, found)
    return replace(base, ranges=ranges)


def _refinements(
    runs: Sequence[Run], measured: Measured, searched: Mapping[str, float], parts: Sequence[str]
) -> Iterator[Callable[[Model, Posterior], Model]]:
    """Yield the further changes to a model, each of which held-out data may refuse."""

    def with_patterns(model: Model, found: Posterior) -> Model:
        assert model.ranges is not None
        return replace(model, ranges=calibration.with_patterns(model.ranges, measured, found))

    if searched:  # on shorter pieces than are held out
        yield lambda model, _: tuning.applied(model, searched)
    if shapes := fit_odometry_shapes([run.player.events for run in runs]):
        yield lambda model, _: tuning.applied(model, {'odometry_shapes': shapes})
    if CALIBRATION in parts and runs[0].truth and PATTERNS in measured.observations.terms:
        yield with_patterns


def _comparison(folds: Folds, subject: str, outcome: Outcome, plain: Outcome) -> str:
    if not np.isfinite(outcome.loss + plain.loss):
        return 'The recording is too short to hold any of it out, so the model is unchecked.'
    tie = 0 < outcome.loss - plain.loss <= _TIES[folds.has_truth]
    return (
        f'On {folds.describe()}, each replayed from a cold start, {subject} has '
        f'{outcome.describe()}, and the built-in model {plain.describe()}.'
    ) + ' So small a difference says nothing of the tracking.' * tie


def _shortest_mode(errors: Array) -> float:
    """Return where errors crowd. NLOS only lengthens a range, so of two crowds, the shorter."""
    width = max(1.5 * builtin.RANGES.noise.spread, 2 * deviation(np.diff(errors, prepend=0.0)))
    errors = np.sort(errors)
    crowds = np.searchsorted(errors, errors + width) - np.arange(len(errors))
    first = int(np.argmax(crowds >= 0.7 * crowds.max()))
    return float(np.median(errors[first : np.searchsorted(errors, errors[first] + 2 * width)]))
