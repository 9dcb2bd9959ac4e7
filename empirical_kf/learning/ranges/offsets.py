"""With no truth: find the offsets from what the ranges disagree on, wherever the tag may be.

In each short block of time, the part of the errors that a move of the tag could explain is
projected away. What is left depends on the offsets alone, and not on the filter's own track.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Series, Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges.errors import LinkNames, against_truth
from empirical_kf.learning.ranges.folds import Folds, in_parallel
from empirical_kf.models import LinkModel, Model, RangeModel, builtin

#: The length of a block (s), and the error of a link's median in one (m).
_BLOCK, _BLOCK_ERROR = 2.0, 0.07
#: Errors belong to places, so more blocks than this for a link teach nothing new.
_INDEPENDENT_BLOCKS = 30
#: An offset is not separated from the position while this share of its first deviation remains.
_UNSEPARATED = 0.6


@dataclass(frozen=True, eq=False)
class _Block:
    """The links heard, their median errors, and the projection that removes a move of the tag."""

    links: Array
    errors: Array
    projection: Array


@dataclass(frozen=True, eq=False)
class _Offsets:
    """The common offset, then that of each link in ``links``."""

    links: Array
    mean: Array
    deviation: Array
    prior: Array


def first_offsets(players: Sequence[Player], names: LinkNames, model: Model) -> RangeModel:
    """Return the range model with the offsets that these recordings show."""
    blocks = in_parallel(lambda player: _blocks(player, names, model), players)
    return _applied(model, names, _solve(sum(blocks, [])), per_anchor=True)


def checked_offsets(
    players: Sequence[Player], names: LinkNames, folds: Folds, model: Model
) -> tuple[RangeModel, list[str], list[str]]:
    """Keep each anchor's offset if it predicts held-out ranges better. Also return sentences."""
    by_piece = in_parallel(lambda piece: _blocks(piece.player, names, model), folds.pieces)
    held_out = [
        _solve(
            sum((found for found, piece in zip(by_piece, folds.pieces) if piece.fold != fold), [])
        )
        for fold in range(folds.count)
    ]
    pooled, own = (
        folds.surprise(
            [replace(model, ranges=_applied(model, names, part, per_anchor)) for part in held_out],
            quick=False,
        )
        for per_anchor in (False, True)
    )
    choice = (
        f'{"Adopted" if own < pooled else "Left out"} per-anchor offsets: they predict the ranges '
        f'of {folds.describe()} {"better" if own < pooled else "no better"}.'
    )
    offsets = _solve(sum(in_parallel(lambda player: _blocks(player, names, model), players), []))
    labels = ['the offset common to all anchors']
    labels += [f"anchor {names.label(link)}'s offset" for link in offsets.links]
    unknown = [
        labels[at] for at in np.flatnonzero(offsets.deviation > _UNSEPARATED * offsets.prior)
    ]
    warnings = []
    if unknown:
        more = f' and {len(unknown) - 6} more' if len(unknown) > 6 else ''
        warnings.append(
            f'This geometry cannot separate {", ".join(unknown[:6])}{more} from the position, so '
            'that uncertainty is carried in the covariance. Move among and around the anchors, or '
            'record a truth.'
        )
    return _applied(model, names, offsets, own < pooled), [choice], warnings


def _blocks(player: Player, names: LinkNames, model: Model) -> list[_Block]:
    track = player.run(model)
    if track.position is None:
        return []
    attitude = None if track.quaternion is None else Series(track.time, track.quaternion)
    errors = against_truth(player, Truth(Series(track.time, track.position), attitude), 0, names)
    axes = 3 if player.settings.tag_height is None else 2
    spans = np.split(
        np.arange(len(errors.time)), 1 + np.flatnonzero(np.diff(errors.time // _BLOCK))
    )
    blocks = []
    for rows in spans[:: 1 + len(spans) // 600]:
        rows = rows[np.lexsort([errors.error[rows], errors.link[rows]])]
        links, first, counts = np.unique(errors.link[rows], return_index=True, return_counts=True)
        if len(links) > axes:
            directions = np.add.reduceat(errors.direction[rows, :axes], first) / counts[:, None]
            basis = np.linalg.qr(directions)[0]
            medians = errors.error[rows[first + (counts - 1) // 2]]
            blocks.append(_Block(links, medians, np.eye(len(links)) - basis @ basis.T))
    return blocks


def _solve(blocks: Sequence[_Block]) -> _Offsets:
    """Solve robustly, under the spread of offsets that makes the errors likeliest."""
    links, counts = np.unique(np.concatenate([[], *(b.links for b in blocks)]), return_counts=True)
    share = min(1.0, _INDEPENDENT_BLOCKS / np.median(counts)) if len(links) else 0.0
    # Each link's whole offset is the common one plus its own.
    spread = np.column_stack([np.ones(len(links)), np.eye(len(links))])
    best = (np.inf, np.zeros(1 + len(links)), np.eye(1), np.ones(1))
    for round_ in range(4):
        matrix, vector, whole = np.zeros((len(links),) * 2), np.zeros(len(links)), spread @ best[1]
        for block in blocks:
            at = np.searchsorted(links, block.links)
            left = block.projection @ (block.errors - whole[at])
            # A blocked anchor spoils its whole block. At first, so would an offset not yet known.
            misfit = left @ left / np.trace(block.projection) / 4.0 ** (2 - min(round_, 2))
            weight = share / (_BLOCK_ERROR**2 + misfit**2 / (2 * _BLOCK_ERROR) ** 2)
            matrix[np.ix_(at, at)] += weight * block.projection
            vector[at] += weight * block.projection @ block.errors
        matrix, vector, trials = spread.T @ matrix @ spread, vector @ spread, []
        for factor in (1, 2, 4, 8):
            prior = np.full(len(vector), factor * builtin.RANGES.offset_deviation)
            prior[0] = builtin.RANGES.common_deviation
            covariance = np.linalg.inv(matrix + np.diag(prior**-2))
            mean = covariance @ vector
            cost = 2 * np.log(prior).sum() - np.linalg.slogdet(covariance)[1] - mean @ vector
            trials.append((cost + 2 * np.log2(factor), mean, covariance, prior))
        best = min(trials, key=lambda trial: trial[0])
    return _Offsets(links.astype(int), best[1], np.sqrt(np.diag(best[2])), best[3])


def _applied(model: Model, names: LinkNames, offsets: _Offsets, per_anchor: bool) -> RangeModel:
    assert model.ranges is not None
    # Offsets change with place and pose, which one recording shows only in part.
    floor = (
        np.minimum(offsets.prior, [builtin.RANGES.common_deviation] + [0.07] * len(offsets.links))
        / 2
    )
    mean, left = (
        offsets.mean.tolist(),
        np.minimum(np.hypot(offsets.deviation, floor), offsets.prior).tolist(),
    )
    links = tuple(
        LinkModel(
            anchor=names.pairs[link][0],
            tag=names.pairs[link][1],
            offset=mean[at],
            offset_deviation=left[at],
        )
        for at, link in enumerate(offsets.links if per_anchor else (), start=1)
    )
    noise = model.ranges.noise
    return replace(
        model.ranges,
        noise=noise.transformed(shift=mean[0] - noise.median),
        common_deviation=left[0],
        offset_deviation=float(max(offsets.prior[1:], default=builtin.RANGES.offset_deviation)),
        links=links,
    )
