"""With no truth: take the offsets from the filter's own states, as far as geometry shows them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import Detail
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges.errors import LinkNames
from empirical_kf.learning.ranges.folds import Folds
from empirical_kf.models import LinkModel, Model, RangeModel

#: An offset is not separated from the position while this share of its first deviation remains.
_UNSEPARATED = 0.75


def with_offsets(
    players: Sequence[Player], names: LinkNames, folds: Folds, model: Model
) -> tuple[RangeModel, list[str], list[str]]:
    """Return the range model with offsets, what was chosen, and what could not be learned."""
    assert model.ranges is not None
    prior = model.ranges
    by_piece = [_evidence(piece.player, names, model) for piece in folds.pieces]
    losses = []
    for per_anchor in (False, True):
        models = []
        for fold in range(folds.count):
            rest = [found for found, piece in zip(by_piece, folds.pieces) if piece.fold != fold]
            ranges = _posterior(prior, names, np.sum(rest, axis=0), per_anchor) if rest else prior
            models.append(replace(model, ranges=ranges))
        losses.append(folds.surprise(models, quick=False))
    adopted = losses[1] < losses[0]
    choice = (
        f'{"Adopted" if adopted else "Left out"} per-anchor offsets: they predict the ranges of '
        f'{folds.describe()} {"better" if adopted else "no better"}.'
    )

    evidence = np.sum([_evidence(player, names, model) for player in players], axis=0)
    remaining = 1 / np.sqrt(1 + evidence[0] * _deviations(prior, names) ** 2)
    labels = ['the offset common to all anchors']
    labels += [f"anchor {names.label(link)}'s offset" for link in range(len(names.pairs))]
    unknown = [labels[at] for at in np.flatnonzero((evidence[0] > 0) & (remaining > _UNSEPARATED))]
    warnings = []
    if unknown:
        more = f' and {len(unknown) - 6} more' if len(unknown) > 6 else ''
        warnings.append(
            f'This geometry cannot separate {", ".join(unknown[:6])}{more} from the position, so '
            'that uncertainty is carried in the covariance. Move among and around the anchors, or '
            'record a truth.'
        )
    return _posterior(prior, names, evidence, adopted), [choice], warnings


def _deviations(prior: RangeModel, names: LinkNames) -> Array:
    return np.array([prior.common_deviation] + [prior.offset_deviation] * len(names.pairs))


def _evidence(player: Player, names: LinkNames, model: Model) -> Array:
    """Return shape (2, 1 + links): the precision that a run adds, and that times the mean.

    The columns are the common offset, then each link's own.
    """
    assert model.ranges is not None
    events, details = player.events, np.zeros((len(player.events), Detail.WIDTH))
    state, numbers = player.advance(model, details).belief.state, names.of(player)
    prior = _deviations(model.ranges, names) ** 2
    mean, variance = np.zeros(len(prior)), prior.copy()
    if 'range_common' in state.layout:
        mean[:1], variance[:1] = state['range_common'], state.block_covariance('range_common')[0]
    rows = np.flatnonzero(details[:, Detail.OFFSET_VARIANCE] > 0)
    # A link that left and came back was started afresh, so its surest moment is taken.
    rows = rows[np.argsort(details[rows, Detail.OFFSET_VARIANCE], kind='stable')]
    links, surest = np.unique(events[rows, 2].astype(int), return_index=True)
    mean[1 + numbers[links]] = details[rows[surest], Detail.OFFSET]
    variance[1 + numbers[links]] = details[rows[surest], Detail.OFFSET_VARIANCE]
    return np.array([np.maximum(1 / variance - 1 / prior, 0.0), mean / variance])


def _posterior(
    prior: RangeModel, names: LinkNames, evidence: Array, per_anchor: bool
) -> RangeModel:
    first = _deviations(prior, names)
    variance = 1 / (evidence[0] + 1 / first**2)
    mean = (evidence[1] * variance).tolist()
    # Offsets change with place and pose, which one recording shows only in part.
    left = np.sqrt(variance + (first**2 - variance) / 4).tolist()
    links = tuple(
        LinkModel(anchor=anchor, tag=tag, offset=mean[at], offset_deviation=left[at])
        for at, (anchor, tag) in enumerate(names.pairs, start=1)
        if per_anchor and evidence[0, at] > 0
    )
    noise = prior.noise.transformed(shift=mean[0])
    return replace(prior, noise=noise, common_deviation=left[0], links=links)
