"""Learn a range model from a bare recording, from what its ranges disagree on.

An error that moves the track smoothly leaves no residual, so what predicts the next range best is
far too sure of the position. The built-in allowance for such errors is therefore never narrowed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import smoothing
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges import calibration, knobs, shape
from empirical_kf.learning.ranges.choosing import TUNING, Chooser, Learned, Part
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Folds
from empirical_kf.learning.result import Progress
from empirical_kf.learning.robust import deviation
from empirical_kf.models import Model, MotionModel, builtin
from empirical_kf.models.kalman_step import Detail
from empirical_kf.noise import fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS
from empirical_kf.sensors.uwb.links import is_difference, is_range

#: A calibration shows only in the first seconds, since the filter then has it anyway. A shape that
#: predicts ranges a little better may well follow the tag worse.
_PARTS = (
    Part('calibration', 'a shared offset and a range scale', 0, 0.0),
    Part('offsets', 'per-anchor offsets', 0, 0.0),
    Part('noise', "the noise's shape", 2, 0.03),
    Part(TUNING, "the odometry's delay", 1),
)
#: The pull of a search toward its first guess.
_STIFFNESS = 0.002
#: The least share of the built-in model's published variance that a learned one has.
_UNSURE = 0.9


def learn(
    players: Sequence[Player],
    names: LinkNames,
    folds: Folds,
    base: Model,
    misled: bool,
    progress: Progress,
) -> Learned:
    """Learn the kit's calibration and the noise's shape. If ``misled`` by a fault, only measure."""
    plain = builtin.for_tags(builtin.RANGES, max(player.site.tag_count for player in players))
    base = replace(base, ranges=plain, motion=MotionModel())
    # The paper's method has no states to learn from, so the full one measures for it.
    whole = [piece.player.with_method('full') for piece in folds.wholes]
    kit = calibration.of(whole, names, base)
    calibrated = replace(base, ranges=kit.applied(plain, names, own_offsets=True))
    progress(0.15)

    samples = [piece.player.with_method('full') for piece in folds.samples]
    errors, white = leave_one_out(samples, names, calibrated)
    inside, faulty = shape.spells(errors, white)
    white = white[~faulty] + kit.shared - np.median(white[~faulty & ~inside])
    measured = fit_noise(shape.dithered(white, 0.001, plain.noise)).model
    sample = shape.representative(white, inside[~faulty])
    unseen = shape.unseen_spread(measured, plain.noise)
    noise = fit_noise(shape.dithered(sample, unseen, plain.noise)).model
    choices = [
        'There is no ground truth, so the errors were measured against the smoothed track, each '
        'with its own range left out.'
    ]
    progress(0.4)

    by_piece = cache(lambda index: calibration.of([folds.pieces[index].player], names, base))

    def build(parts: Sequence[str], fold: int | None) -> Model:
        ranges, found = plain, kit
        if 'noise' in parts:
            ranges = replace(ranges, noise=noise.transformed(shift=-noise.median))
        if 'calibration' in parts or 'offsets' in parts:
            if fold is not None:
                others = [i for i, piece in enumerate(folds.pieces) if piece.fold != fold]
                found = calibration.pooled([by_piece(index) for index in others])
            ranges = found.applied(ranges, names, own_offsets='offsets' in parts)
        return replace(base, ranges=ranges)

    if players[0].settings.method == 'paper':
        ranges = replace(
            calibrated.ranges or plain,
            noise=fit_noise(shape.dithered(white, unseen, plain.noise)).model,
        )
        model = replace(base, ranges=builtin.complete(Model(ranges=ranges), 'paper').ranges)
        return Learned(model, errors, white, measured, choices, [])
    chooser = Chooser(folds, build)
    delay = {k: v for k, v in knobs.motion_knobs(samples).items() if k == 'odometry_delay'}
    if not misled:
        chooser.consider(_PARTS[:-1], lambda share: progress(0.4 + 0.4 * share))
    if delay and not misled:
        chooser.tune(delay, _STIFFNESS, (1.0, 0.5))
        chooser.consider(_PARTS[-1:], lambda _: None)
    chooser.confirm()
    warnings = [] if misled else kit.warnings(names)
    model = as_unsure(chooser.model(chooser.parts), base, samples)
    return Learned(model, errors, white, measured, choices + chooser.summary(), warnings)


def as_unsure(model: Model, plain: Model, players: Sequence[Player]) -> Model:
    """Return a model whose covariance is nearly as wide as a plain one's, for want of a truth."""
    if model == plain or model.ranges is None:
        return model
    ratios = [_variance(player, plain) / _variance(player, model) for player in players]
    factor = _UNSURE * float(np.median([ratio for ratio in ratios if ratio > 0] or [1.0]))
    return replace(model, ranges=replace(model.ranges, covariance_factor=max(1.0, factor)))


def _variance(player: Player, model: Model) -> float:
    """Return the typical horizontal variance that a replay publishes, or NaN."""
    covariance = player.part(0, len(player.events)).run(model).position_covariance
    sizes = np.zeros(0) if covariance is None else covariance[:, 0, 0] + covariance[:, 1, 1]
    return float(np.median(sizes[sizes > 0])) if np.any(sizes > 0) else math.nan


def leave_one_out(
    players: Sequence[Player], names: LinkNames, model: Model, paired: bool = False
) -> tuple[RangeErrors, Array]:
    """Return each range's error against what all the others say, and the white part of it.

    With ``paired``, it is the time differences that are measured.
    """
    numbers = [names.of(player) for player in players]

    def smooth(track: int) -> tuple[RangeErrors, Array, Array]:
        player = players[track]
        events, details = player.events, np.zeros((len(player.events), Detail.WIDTH))
        pull, variance = np.zeros((2, len(events)))
        spans = list(player.chunks(smoothing.CHUNK))
        for part in smoothing.smooth(player.tracker(model), events, spans, lambda _: None, details):
            at = slice(part.start, part.start + len(part.pull))
            pull[at], variance[at] = part.pull, part.variance
        rows = (is_difference if paired else is_range)(events) & (details[:, Detail.STATUS] > 0)
        events, white = events[rows], (details[:, Detail.RESIDUAL] - pull)[rows]
        offsets = player.site.tuning(model, player.settings).links.offset[events[:, 2].astype(int)]
        error = white + details[rows, Detail.BIAS] + offsets * (not paired)
        errors = RangeErrors(
            track=np.full(len(events), track),
            time=events[:, 0],
            link=numbers[track][events[:, 2].astype(int)],
            distance=events[:, 3] - error,
            error=error,
            rate=np.zeros(len(events)),
            direction=np.zeros((len(events), 3)),
            bearing=np.zeros((len(events), 3)),
        )
        return errors, white, variance[rows]

    errors, whites, variances = zip(*map(smooth, range(len(players))))
    white, variance = np.concatenate(whites), np.concatenate(variances)
    if len(white) < 5 * MIN_RESIDUALS:
        causes = [text for player in players for text in player.notices.problems.values()]
        raise EmpiricalKfError(
            f'{players[0].name}: with no ground truth, learning needs {5 * MIN_RESIDUALS} ranges '
            f'after start-up, and there are {len(white)}: '
            f'{causes[0] if causes else "record for longer"}'
        )
    # The others' prediction has an error of its own, which widens the core but not the outliers.
    centre = np.median(white)
    spread = deviation(white - centre)
    assert model.ranges is not None
    doubt = float(np.median(variance))
    noise = model.ranges.noise
    if paired:
        noise = model.ranges.difference_noise or builtin.DIFFERENCE_NOISE
    excess = min(doubt / (doubt + max(noise.spread, spread) ** 2), 0.75)
    core = np.clip(white - centre, -2 * spread, 2 * spread)
    return RangeErrors.concatenate(errors), white - (1 - np.sqrt(1 - excess)) * core
