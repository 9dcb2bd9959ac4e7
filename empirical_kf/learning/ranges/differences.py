"""Learn from time differences: the noise's shape, and the offsets that they share with ranges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings
from empirical_kf.estimation.diagnostics import misread_differences
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges import calibration, checks, knobs, shape
from empirical_kf.learning.ranges.choosing import TUNING, Chooser, Part
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors, differences_against_truth
from empirical_kf.learning.ranges.folds import Folds
from empirical_kf.learning.ranges.supervised import covariance_factor
from empirical_kf.learning.ranges.unsupervised import leave_one_out
from empirical_kf.learning.result import Fit, Progress, Residuals
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.search import Knob
from empirical_kf.models import LinkModel, Model, MotionModel, RangeModel, builtin
from empirical_kf.noise import fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS
from empirical_kf.sensors.uwb.links import is_difference

_OFFSETS = Part('offsets', 'the calibration from the time differences', 0, 0.002)
_NOISE = Part('noise', "the time differences' noise shape", 1)
_TUNING = Part(TUNING, 'tuned process noises and biases', 1)
#: The doubt (m) that is left of an offset that was measured against a truth.
_LINK_DOUBT = 0.025
#: The distance (m) over which a usual error of scale equals a usual offset.
_SCALE_REACH = 4.0
#: The pull of the search toward its first guesses.
_STIFFNESS = 0.015


def fit_differences(
    recordings: Sequence[Recording], settings: Settings, base: Model, progress: Progress
) -> Fit:
    """Return ``base`` with the parts that beat it. Offsets that ranges have taught are kept."""
    players, names = [Player(recording, settings) for recording in recordings], LinkNames()
    warnings = [f'{player.name}: {text}.' for player in players for text in player.notices.take()]
    for player in players:
        names.of(player)
        if (count := np.count_nonzero(is_difference(player.events))) < 5 * MIN_RESIDUALS:
            raise EmpiricalKfError(
                f'{player.name}: too few usable time differences: {count}, where a fit needs at '
                f'least {5 * MIN_RESIDUALS}; {"; ".join(warnings[:3]) or "record for longer"}'
            )
    ranged = base.ranges is not None
    plain = base.ranges or builtin.for_tags(builtin.DIFFERENCES, players[0].site.tag_count)
    base = replace(base, ranges=plain, motion=base.motion or MotionModel())
    problems = {} if ranged else checks.replayed(players)
    known = checks.with_truth(players, recordings, warnings)
    warnings += problems.values()
    if supervised := bool(known):
        players = [player for player, _ in known]
        folds = Folds(players, [truth for _, truth in known])
        pairs = [differences_against_truth(*each, at, names) for at, each in enumerate(known)]
        errors = RangeErrors.concatenate([part for part, _ in pairs])
        others = np.concatenate([part for _, part in pairs])
        if len(others) < MIN_RESIDUALS:
            raise EmpiricalKfError(
                f'{players[0].name}: the ground truth covers only {len(others)} time differences; '
                'put both on one clock, or fit with --no-truth'
            )
        for each, (part, _) in zip(known, pairs):
            warnings += checks.check_differences(*each, part) if len(part.time) else []
        fold_of = folds.of(errors.track, errors.time)
        white = _solve(errors, others, len(names.pairs))[1]
    elif text := problems.get(misread_differences.IMPOSSIBLE):
        raise EmpiricalKfError(f'{players[0].name}: {text}')
    else:
        folds = Folds(players, [None] * len(players))
        errors, white = leave_one_out([piece.player for piece in folds.samples], names, base, True)
    # Exchanging the two anchors turns an error round.
    both, usual = np.concatenate([white, -white]), builtin.DIFFERENCE_NOISE
    measured = fit_noise(both).model
    # Errors that are too quick for the biases are far from independent, so the model's are wider.
    noise = fit_noise(shape.dithered(both, shape.unseen_spread(measured, usual), usual)).model
    progress(0.2)

    @cache
    def with_offsets(fold: int | None) -> RangeModel:
        if not supervised:
            pieces = folds.wholes if fold is None else [p for p in folds.pieces if p.fold != fold]
            kit = calibration.of([piece.player for piece in pieces], names, base)
            return kit.applied(plain, names, own_offsets=True)
        rest = np.flatnonzero(fold_of != fold)
        *offsets, scale = _solve(errors.select(rest), others[rest], len(names.pairs))[0].tolist()
        links = [
            LinkModel(anchor=anchor, tag=tag, offset=offset, offset_deviation=_LINK_DOUBT)
            for (anchor, tag), offset in zip(names.pairs, offsets)
            if offset
        ]
        return replace(plain, links=tuple(links), scale=min(max(scale, -0.3), 0.3))

    def build(parts: Sequence[str], fold: int | None) -> Model:
        ranges = with_offsets(fold) if 'offsets' in parts else plain
        ranges = replace(ranges, difference_noise=noise) if 'noise' in parts else ranges
        return replace(base, ranges=ranges)

    chooser = Chooser(folds, build)
    chooser.consider([_NOISE] if ranged else [_OFFSETS, _NOISE], lambda x: progress(0.2 + 0.3 * x))
    if supervised and not ranged:
        bias = plain.bias_deviation
        dials = {
            'difference_white': Knob(1.0, 0.125, 2.0),
            'bias_deviation': Knob(bias, bias / 8, bias * 4),
            'bias_per_metre': Knob(plain.bias_per_metre, 0.3, 20.0, power=2),
            **knobs.motion_knobs(players),
        }
        chooser.tune(dials, _STIFFNESS, (1.0,))
        chooser.consider([_TUNING], lambda _: progress(0.9))
    whole = chooser.confirm()
    model = chooser.model(chooser.parts)
    if supervised and chooser.parts and not ranged:
        factor = covariance_factor(chooser.best, whole)
        model = replace(model, ranges=replace(model.ranges or plain, covariance_factor=factor))

    heard, source = np.unique(errors.link, return_inverse=True)
    labels = tuple(names.label(link) for link in heard)
    residuals = Residuals(
        'tdoa', 'm', measured, white, errors.end_to_end(), errors.error, source, labels
    )
    found = (
        f'From {len(white)} time differences: the noise has a spread of {measured.spread:.3f} m.'
    )
    return Fit(model, (found, *chooser.summary()), tuple(warnings), (residuals,))


def _solve(errors: RangeErrors, others: Array, links: int) -> tuple[Array, Array]:
    """Return the links' offsets about their mean and then the scale, and the errors less those."""
    from scipy.sparse import coo_matrix, diags, hstack
    from scipy.sparse.linalg import spsolve

    rows, left = np.arange(len(others)), errors.error
    entries = np.repeat([1.0, -1.0], len(rows)), (np.tile(rows, 2), np.append(errors.link, others))
    design = hstack([coo_matrix(entries, (len(rows), links)), errors.distance[:, None]]).tocsr()
    prior = diags(MIN_RESIDUALS * np.append(np.ones(links), _SCALE_REACH**2))
    found = np.zeros(links + 1)
    for _ in range(6 if len(rows) else 0):
        weighted = design.T @ diags(1 / (1 + (left / (3 * deviation(left))) ** 2) ** 2)
        found = spsolve((weighted @ design + prior).tocsc(), weighted @ errors.error)
        left = errors.error - design @ found
    return found, left
