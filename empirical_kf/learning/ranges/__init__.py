"""Learn the range model and the motion model."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings, Truth
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges import checks, supervised, unsupervised
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors, against_truth
from empirical_kf.learning.ranges.folds import Folds
from empirical_kf.learning.result import Fit, Progress, Residuals
from empirical_kf.models import Model
from empirical_kf.models.state import Kind
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: What the full method learns besides the noise's shape and the motion.
PARTS = ('scale', 'delay', 'offsets', 'antennas', 'shapes', 'persistence')


def fit_ranges(
    recordings: Sequence[Recording],
    settings: Settings,
    base: Model,
    progress: Progress,
    without: Collection[str] = (),
) -> Fit:
    """Return ``base`` with learned ranges and motion, less any of `PARTS` or ``'motion'``."""
    without = {*without, *PARTS} if settings.method == 'paper' else set(without)
    players, names = [_player(recording, settings) for recording in recordings], LinkNames()
    warnings = [f'{player.name}: {text}.' for player in players for text in player.notices.take()]
    known = [
        (player, recording.truth)
        for player, recording in zip(players, recordings)
        if recording.truth is not None and _gives_distances(player, recording.truth, warnings)
    ]
    if known:
        parts = []
        for track, (player, truth) in enumerate(known):
            parts.append(_errors(player, truth, track, names))
            warnings += checks.check_against_truth(player, truth, parts[-1], names)
        if len(known) < len(players):
            warnings.append(
                f'The ranges of {len(players) - len(known)} of the {len(players)} recordings were '
                'not used, for want of a truth.'
            )
        folds = Folds([player for player, _ in known], [truth for _, truth in known])
        errors = RangeErrors.concatenate(parts)
        try:
            learned = supervised.learn(errors, names, folds, base, without, progress)
        except EmpiricalKfError as error:
            raise EmpiricalKfError(f'{known[0][0].name}: {error}') from None
    else:
        for player in players:
            names.of(player)
        folds = Folds(players, [None] * len(players))
        learned = unsupervised.learn(players, names, folds, base, without, progress)

    ranges, errors = learned.model.ranges, learned.errors
    assert ranges is not None
    heard, source = np.unique(errors.link, return_inverse=True)
    residuals = Residuals(
        sensor='range',
        unit='m',
        noise=ranges.noise,
        white=learned.white,
        time=errors.end_to_end(),
        error=errors.error,
        source=source,
        sources=tuple(names.label(link) for link in heard),
    )
    warnings += learned.warnings + ([] if known else checks.check_offsets(ranges))
    warnings += dict.fromkeys(
        f'{text[0].upper()}{text[1:]}.'
        for piece in folds.pieces[:1]
        for text in piece.player.notices.problems.values()
    )
    choices = _describe(learned.model, len(errors.time), settings) + learned.choices
    return Fit(learned.model, tuple(choices), tuple(warnings), (residuals,))


def _player(recording: Recording, settings: Settings) -> Player:
    player = Player(recording, settings)
    count = np.count_nonzero(player.events[:, 1] == Kind.RANGE)
    if count < MIN_RESIDUALS:
        causes = '; '.join(player.notices.take()[:3]) or 'record for longer'
        raise EmpiricalKfError(
            f'{recording.name}: too few usable ranges: {count}, where a fit needs at least '
            f'{MIN_RESIDUALS}; {causes}'
        )
    return player


def _gives_distances(player: Player, truth: Truth, warnings: list[str]) -> bool:
    if truth.position is None:
        return False
    if player.settings.tag_height is None and not np.isfinite(truth.position.values[:, 2]).any():
        warnings.append(
            f'{player.name}: the truth has no z, so it was not used for the ranges; add z, or set '
            'tag_height.'
        )
        return False
    return True


def _errors(player: Player, truth: Truth, track: int, names: LinkNames) -> RangeErrors:
    assert truth.position is not None
    errors = against_truth(player, truth, track, names)
    if len(errors.time) < MIN_RESIDUALS:
        stamps, times = truth.position.time, player.events[:, 0]
        span = f'{stamps.min():.1f} to {stamps.max():.1f} s' if len(stamps) else 'no time'
        raise EmpiricalKfError(
            f'{player.name}: the truth covers only {len(errors.time)} ranges, and a fit needs '
            f'{MIN_RESIDUALS}. The ranges span {times[0]:.1f} to {times[-1]:.1f} s and the truth '
            f'{span}; put both on one clock, or fit with --no-truth'
        )
    return errors


def _describe(model: Model, count: int, settings: Settings) -> list[str]:
    assert model.ranges is not None and model.motion is not None
    ranges, noise = model.ranges, model.ranges.noise
    low, high = noise.evaluate([-2.576, 2.576])
    lines = [
        f'From {count} ranges: the white noise has a median of {noise.median:+.3f} m and a spread '
        f'of {noise.spread:.3f} m, and 99% of it lies between {low:+.2f} and {high:+.2f} m.'
    ]
    if ranges.scale:
        lines.append(
            f'Ranges read {abs(ranges.scale):.1%} {"long" if ranges.scale > 0 else "short"}.'
        )
    if ranges.delay:
        side = 'late' if ranges.delay > 0 else 'early'
        lines.append(f'Ranges are stamped {abs(ranges.delay):.2f} s {side}.')
    if ranges.bias_deviation:
        lines.append(
            f"Each anchor's bias of {ranges.bias_deviation:.3f} m persists for "
            f'{ranges.bias_time:.2g} s, and is carried as a state.'
        )
    if settings.process_noise is None:
        lines.append(f'The process noise is {model.motion.acceleration_noise:.2g} m²/s³.')
    return lines
