"""Learn a range model from a bare recording, by smoothing and refitting in turn.

Only what the ranges contradict can be learned. An error that moves the whole track leaves no
residual, so the deviations that stand for such errors never fall far below the built-in ones.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import smoothing
from empirical_kf.estimation.kernel.protocol import Detail
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges import knobs as tuning
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Folds, Loss, in_parallel
from empirical_kf.learning.ranges.supervised import Learned
from empirical_kf.learning.result import Progress
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import LinkModel, Model, RangeModel, builtin
from empirical_kf.models.state import Kind
from empirical_kf.noise import fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS

_ROUNDS = 2
_STIFFNESS = 0.002
#: An offset is not separated from the position while this share of its first deviation remains.
_UNSEPARATED = 0.75


def learn(
    players: Sequence[Player],
    names: LinkNames,
    folds: Folds,
    base: Model,
    without: Collection[str],
    progress: Progress,
) -> Learned:
    """Alternate between the noise's shape and the deviations, then estimate the offsets."""
    pieces = [piece.player for piece in folds.pieces]
    knobs = {} if 'motion' in without else tuning.motion_knobs(pieces)
    ranges, values = builtin.RANGES, {name: knob.start for name, knob in knobs.items()}
    if 'persistence' not in without:
        knobs.update(_error_knobs())
    for round_ in range(_ROUNDS):
        model = tuning.turned(base, ranges, {**values, 'white': 1.0})
        errors, white = _leave_one_out(pieces, names, model)
        noise = fit_noise(white).model
        ranges = replace(ranges, noise=noise.transformed(shift=-noise.median))
        values = search(
            lambda trial, ranges=ranges: (
                Loss.pooled(  # type: ignore[misc]
                    folds.losses([tuning.turned(base, ranges, trial)] * folds.count)
                ).total
            ),
            {
                name: replace(knob, start=values.get(name, knob.start))
                for name, knob in knobs.items()
            },
            stiffness=_STIFFNESS,
            steps=(1.0, 0.5) if round_ == 0 else (0.5, 0.25),
            progress=lambda share, done=round_: progress(0.9 * (done + share) / _ROUNDS),  # type: ignore[misc]
        )
        ranges = tuning.turned(base, ranges, values).ranges or ranges
        values['white'] = 1.0

    model = tuning.turned(base, ranges, values)
    choices = [
        'There is no truth, so the errors were measured against the smoothed track, each with its '
        'own range left out.'
    ]
    warnings: list[str] = []
    if 'offsets' not in without:
        ranges, chosen, warnings = _with_offsets(players, names, folds, model)
        model, choices = replace(model, ranges=ranges), choices + chosen
    elif players[0].settings.method == 'paper':
        model = replace(model, ranges=builtin.complete(model, 'paper').ranges)
    progress(1.0)
    assert model.ranges is not None
    white = white - noise.median + model.ranges.noise.median
    return Learned(model, errors, white, choices, warnings)


def _error_knobs() -> dict[str, Knob]:
    model = builtin.RANGES
    return {
        'white': Knob(1.0, 0.4, 2.5, power=1),
        'bias_deviation': Knob(model.bias_deviation, model.bias_deviation / 2, 1.0, power=1),
        'bias_time': Knob(model.bias_time, 1.0, 60.0),
        'offset_deviation': Knob(model.offset_deviation, model.offset_deviation / 2, 1.0, power=1),
    }


def _leave_one_out(
    players: Sequence[Player], names: LinkNames, model: Model
) -> tuple[RangeErrors, Array]:
    """Return each range's error against what all the others say, and the white part of it."""
    numbers = [names.of(player) for player in players]

    def smooth(track: int) -> tuple[RangeErrors, Array, Array]:
        player = players[track]
        events, details = player.events, np.zeros((len(player.events), Detail.WIDTH))
        pull, variance = np.zeros((2, len(events)))
        spans = list(player.chunks(smoothing.CHUNK))
        for part in smoothing.smooth(player.tracker(model), events, spans, lambda _: None, details):
            at = slice(part.start, part.start + len(part.pull))
            pull[at], variance[at] = part.pull, part.variance
        rows = (events[:, 1] == Kind.RANGE) & (details[:, Detail.STATUS] > 0)
        events, white = events[rows], (details[:, Detail.RESIDUAL] - pull)[rows]
        error = white + details[rows, Detail.BIAS]
        link, nowhere = numbers[track][events[:, 2].astype(int)], np.zeros((len(events), 3))
        errors = RangeErrors(
            np.full(len(link), track), events[:, 0], link, events[:, 3] - error, error, nowhere
        )
        return errors, white, variance[rows]

    errors, whites, variances = zip(*in_parallel(smooth, range(len(players))))
    white, variance = np.concatenate(whites), np.concatenate(variances)
    if len(white) < 5 * MIN_RESIDUALS:
        causes = [text for player in players for text in player.notices.problems.values()]
        raise EmpiricalKfError(
            f'{players[0].name}: with no truth, learning needs {5 * MIN_RESIDUALS} ranges after '
            f'start-up, and there are {len(white)}: {causes[0] if causes else "record for longer"}'
        )
    # The others' prediction has an error of its own, which widens the core but not the outliers.
    centre = np.median(white)
    spread = deviation(white - centre)
    excess = min(float(np.median(variance)) / spread**2, 0.75)
    core = np.clip(white - centre, -2 * spread, 2 * spread)
    return RangeErrors.concatenate(errors), white - (1 - np.sqrt(1 - excess)) * core


def _with_offsets(
    players: Sequence[Player], names: LinkNames, folds: Folds, model: Model
) -> tuple[RangeModel, list[str], list[str]]:
    """Adopt the filter's own estimates of the offsets, if they predict held-out ranges better."""
    assert model.ranges is not None
    prior = model.ranges

    def learned(evidence: Sequence[Array], per_anchor: bool) -> RangeModel:
        return _posterior(prior, names, np.sum(evidence, axis=0), per_anchor)

    by_piece = [_evidence(piece.player, names, model) for piece in folds.pieces]
    losses = []
    for per_anchor in (False, True):
        models = []
        for fold in range(folds.count):
            rest = [found for found, piece in zip(by_piece, folds.pieces) if piece.fold != fold]
            models.append(replace(model, ranges=learned(rest, per_anchor) if rest else prior))
        losses.append(Loss.pooled(folds.losses(models)).total)
    adopted = losses[1] < losses[0]
    evidence = [_evidence(player, names, model) for player in players]
    choices = [
        f'{"Adopted" if adopted else "Left out"} per-anchor offsets: they predict the ranges of '
        f'{folds.describe()} {"better" if adopted else "no better"}.'
    ]

    precision = np.sum(evidence, axis=0)[0]
    remaining = 1 / np.sqrt(1 + precision * _deviations(prior, names) ** 2)
    labels = ['the offset common to all anchors', 'the range scale']
    labels += [f"anchor {names.label(link)}'s offset" for link in range(len(names.pairs))]
    open_ = [
        label
        for label, left, heard in zip(labels, remaining, precision)
        if heard and left > _UNSEPARATED
    ]
    warnings = []
    if open_:
        listed = ', '.join(open_[:6]) + (f' and {len(open_) - 6} more' if len(open_) > 6 else '')
        warnings.append(
            f'This geometry cannot separate {listed} from the position, so that uncertainty is '
            'carried in the covariance. Move among and around the anchors, or record a truth.'
        )
    return learned(evidence, adopted), choices, warnings


def _deviations(prior: RangeModel, names: LinkNames) -> Array:
    shared = [prior.common_deviation, prior.scale_deviation]
    return np.array(shared + [prior.offset_deviation] * len(names.pairs))


def _evidence(player: Player, names: LinkNames, model: Model) -> Array:
    """Return shape (2, 2 + links): the precision that a run adds to each offset, and to its mean.

    The columns are the common offset, the scale and each link's offset.
    """
    assert model.ranges is not None
    events, details = player.events, np.zeros((len(player.events), Detail.WIDTH))
    state, numbers = player.advance(model, details).belief.state, names.of(player)
    prior = _deviations(model.ranges, names) ** 2
    mean, variance = np.zeros(len(prior)), prior.copy()
    if 'range_common' in state.layout:
        mean[:2], variance[:2] = (
            state['range_common'],
            np.diag(state.block_covariance('range_common')),
        )
    rows = np.flatnonzero(details[:, Detail.OFFSET_VARIANCE] > 0)
    # A link that left and came back was started afresh, so its surest moment is taken.
    rows = rows[np.argsort(details[rows, Detail.OFFSET_VARIANCE], kind='stable')]
    links, surest = np.unique(events[rows, 2].astype(int), return_index=True)
    mean[2 + numbers[links]] = details[rows[surest], Detail.OFFSET]
    variance[2 + numbers[links]] = details[rows[surest], Detail.OFFSET_VARIANCE]
    return np.array([np.maximum(1 / variance - 1 / prior, 0.0), mean / variance])


def _posterior(
    prior: RangeModel, names: LinkNames, evidence: Array, per_anchor: bool
) -> RangeModel:
    first = _deviations(prior, names)
    variance = 1 / (evidence[0] + 1 / first**2)
    mean = evidence[1] * variance
    # Offsets change with place and pose, which one recording shows only in part.
    left = np.sqrt(variance + (first**2 - variance) / 4).tolist()
    links = tuple(
        LinkModel(anchor=anchor, tag=tag, offset=float(mean[at]), offset_deviation=left[at])
        for at, (anchor, tag) in enumerate(names.pairs, start=2)
        if per_anchor and evidence[0, at] > 0
    )
    return replace(
        prior,
        noise=prior.noise.transformed(shift=float(mean[0])),
        scale=float(np.clip(mean[1], -0.3, 0.3)),
        common_deviation=left[0],
        scale_deviation=left[1],
        links=links,
    )
