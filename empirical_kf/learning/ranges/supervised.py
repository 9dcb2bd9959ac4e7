"""Learn a range model against a reference track."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import knobs, persistence, regression, shape
from empirical_kf.learning.ranges.choosing import TUNING, Chooser, Learned, Part
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Folds, Outcome
from empirical_kf.learning.result import Progress
from empirical_kf.learning.search import Knob
from empirical_kf.models import LinkModel, Model, MotionModel, RangeModel, TagModel, builtin
from empirical_kf.noise import fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: In the order tried. Offsets come first, since a scale fitted beside them is wrong without them.
#: Half an offset risks a quarter of the harm, and parts of many numbers must help more clearly.
_CALIBRATION = (
    Part('half', 'per-anchor offsets shrunk by half', 0),
    Part('antennas', "a shift of each tag's antenna", 0),
    Part('scale', 'a shared offset and a range scale', 0),
    Part('offsets', 'per-anchor offsets in full', 0.5),
)
_SHARED = Part('shared', 'a shared offset alone', 0)
_REFINEMENTS = (
    Part('delay', 'a range delay', 1),
    Part('shifts', 'a map of the error over the direction from each anchor', 1),
    Part('noise', "the noise's shape and persistence", 0),
    Part('shapes', 'per-anchor noise shapes', 2),
)
_TUNING = Part(TUNING, 'tuned process noises and standard deviations', 0, 0.02)
#: The doubt that is left of a measured shared offset (m), scale, and link's offset (m).
_SHARED_DOUBT, _SCALE_DOUBT, _LINK_DOUBT = 0.02, 0.001, 0.02
#: The shared doubt is that of a passing error (s). A lasting one would chase the errors of places.
_SHARED_TIME = 5.0
#: The pull toward the first guesses, times the seconds replayed: a short recording says less.
_STIFFNESS = 0.5
#: The held-out coverage wanted of the 95% region: another day differs more than held-out data.
_COVERAGE = 0.965
#: The least and the greatest factor on the published covariance.
_FACTORS = (0.25, 25.0)
#: The most errors that a model is fitted on.
_ERRORS = 48_000
#: Anchors whose heights span less (m) keep them, since a shift would feign a side to their plane.
_LEVEL = 1.0


class _Split(NamedTuple):
    """A model, and the white errors of the links that work."""

    model: RangeModel
    white: Array


def learn(
    errors: RangeErrors,
    names: LinkNames,
    folds: Folds,
    base: Model,
    misled: bool,
    progress: Progress,
) -> Learned:
    """Choose the parts, tune them, and size the covariance. If ``misled``, only measure."""
    players = [piece.player for piece in folds.pieces]
    plain = builtin.for_tags(builtin.RANGES, max(player.site.tag_count for player in players))
    base = replace(base, ranges=plain, motion=MotionModel())
    # Stretches, not single errors, are left out, so that their persistence stays.
    stretch = np.arange(len(errors.time)) // 2000
    sample = errors.select(stretch % math.ceil(len(stretch) / _ERRORS) == 0)
    fold_of = folds.of(sample.track, sample.time)
    spatial = [] if np.ptp(players[0].site.anchor_positions[:, 2]) < _LEVEL else ['heights']
    paper = players[0].settings.method == 'paper'

    unknown = tuple(
        LinkModel(anchor=anchor, tag=tag, offset_deviation=plain.offset_deviation)
        for anchor, tag in (names.pairs[link] for link in np.unique(errors.link))
    )

    @cache
    def fitted(parts: frozenset[str], fold: int | None) -> RangeModel:
        rest = fold_of != fold
        own = sample.select(rest) if rest.sum() >= MIN_RESIDUALS else sample
        if paper:
            return RangeModel(noise=fit_noise(own.error).model)
        if not parts:
            return replace(plain, links=unknown)
        return _split(own, names, plain, {*parts, *spatial}).model

    def build(parts: Sequence[str], fold: int | None) -> Model:
        return replace(base, ranges=fitted(frozenset(parts), fold))

    def tune(dials: dict[str, Knob], steps: tuple[float, ...]) -> None:
        stiffness = _STIFFNESS / min(max(folds.duration, 10.0), 300.0)
        chooser.tune(dials, stiffness, steps, lambda share: progress(0.4 + 0.5 * share))

    chooser, motion = Chooser(folds, build), knobs.motion_knobs(players)
    if paper:
        tune(motion, (1.0, 1.0, 0.5))
        model, outcome = chooser.model([TUNING]), chooser.judge([TUNING])
        assert model.ranges is not None
        built_in = folds.replay([base] * folds.count, quick=False)
        figures = (
            f"On {folds.describe()}, the paper's method has {outcome.describe()} with this model, "
            f'and {built_in.describe()} with the built-in one.'
        )
        return Learned(model, errors, errors.error, model.ranges.noise, [figures], [])

    if not misled:
        parts = [part for part in _CALIBRATION if part.name != 'antennas' or errors.bearing.any()]
        chooser.consider(parts, lambda share: progress(0.2 * share))
        if 'scale' not in chooser.parts:
            chooser.consider([_SHARED], lambda _: None)
        chooser.consider(_REFINEMENTS, lambda share: progress(0.2 + 0.2 * share))
        chosen = chooser.model(chooser.parts).ranges or plain
        tune({**_error_knobs(chosen), **motion}, (1.0, 1.0))
        chooser.consider([_TUNING], lambda _: None)
    whole = chooser.confirm()
    factor = covariance_factor(chooser.best, whole) if chooser.parts else 1.0

    def sized(fold: int | None) -> Model:
        model = chooser.model(chooser.parts, fold)
        return replace(model, ranges=replace(model.ranges or plain, covariance_factor=factor))

    final = folds.replay([sized(fold) for fold in range(folds.count)], quick=False)
    warnings = []
    if not len(final.errors):
        warnings.append(
            'The filter did not start on pieces of the recording, so nothing could be judged. '
            'Record for at least 20 s, with enough anchors in reach.'
        )
    white = _split(errors, names, plain, {*chooser.parts, *spatial, 'noise'}).white
    return Learned(
        sized(None), errors, white, fit_noise(white).model, chooser.summary(final), warnings
    )


def _split(errors: RangeErrors, names: LinkNames, plain: RangeModel, parts: set[str]) -> _Split:
    """Return the plain model with these parts measured."""
    terms = regression.regress(errors, names, parts)
    # Whatever part of an offset is not trusted is left to the filter's states, and is no noise.
    level, trusted = terms.left, 1.0 if 'offsets' in parts else 0.5 * ('half' in parts)
    inside, faulty = shape.spells(errors, level)
    direct = ~inside & ~faulty if np.count_nonzero(~inside & ~faulty) >= MIN_RESIDUALS else ~faulty
    shared = float(np.median(level[direct]))
    model, white = replace(plain, scale=terms.scale, delay=terms.delay), level.copy()
    if 'noise' in parts:
        white[direct], slow = persistence.separate(errors.select(direct), level[direct])
        noise = fit_noise(shape.representative(white[~faulty], inside[~faulty])).model
        bias = max(slow.get('bias_deviation', 0.0), 0.2 * noise.spread)
        # One Gauss-Markov state misses the bias's quicker parts, so some of it counts as white.
        noise = noise.transformed((1 + (bias / noise.spread) ** 2) ** 0.5)
        time = min(slow.get('bias_time', plain.bias_time), 30.0)
        model = replace(model, noise=noise, bias_deviation=bias, bias_time=time, bias_per_metre=0.0)
    model = replace(model, noise=model.noise.transformed(shift=shared - model.noise.median))
    if parts & {'shared', 'scale'}:
        model = replace(model, common_deviation=_SHARED_DOUBT, scale_deviation=_SCALE_DOUBT)
        model = replace(model, common_time=_SHARED_TIME)

    links = []
    for link in np.unique(errors.link).tolist():
        rows = errors.link == link
        own = None
        if {'shapes', 'noise'} <= parts and not faulty[rows].any():
            own = shape.own_shape(white[direct], white[rows & direct])
        doubt = plain.offset_deviation
        doubt += trusted * direct[rows].any() * (_LINK_DOUBT - doubt)
        links.append(
            LinkModel(
                anchor=names.pairs[link][0],
                tag=names.pairs[link][1],
                offset=trusted * float(terms.offsets[link]),
                offset_deviation=doubt,
                noise=own,
                shift=tuple(terms.shifts[link].tolist()),
            )
        )
    shifts = {tag: tuple(shift.tolist()) for (_, tag), shift in zip(names.pairs, terms.antennas)}
    tags = [TagModel(tag=tag, shift=shift) for tag, shift in shifts.items() if any(shift)]
    return _Split(replace(model, links=tuple(links), tags=tuple(tags)), white[~faulty])


def _error_knobs(model: RangeModel) -> dict[str, Knob]:
    bias, common = model.bias_deviation, model.common_deviation
    link = min((each.offset_deviation for each in model.links), default=model.offset_deviation)
    return {
        'white': Knob(1.0, 0.5, 4.0),
        'bias_deviation': Knob(bias, bias / 4, bias * 4),
        'bias_time': Knob(model.bias_time, 0.1, 100.0, power=2),
        'common_deviation': Knob(common, common / 8, common * 4),
        'link_deviation': Knob(link, link / 4, link * 4),
        'scale_deviation': Knob(model.scale_deviation, _SCALE_DOUBT / 4, 0.02, power=2),
        'level_deviation': Knob(1.0, 0.06, 1.0, power=2),
    }


def covariance_factor(*outcomes: Outcome) -> float:
    """Return the factor on the covariance that would give the wanted coverage in each outcome."""
    reaches = [np.quantile(each.reach, _COVERAGE) for each in outcomes if len(each.reach)]
    return min(max(math.exp(2 * max(reaches, default=0.0)), _FACTORS[0]), _FACTORS[1])
