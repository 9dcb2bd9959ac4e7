"""Learn the range model and the motion model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings, Truth
from empirical_kf.estimation.diagnostics import tag_axes
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges import checks, supervised, swaps, unsupervised
from empirical_kf.learning.ranges.choosing import Learned
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors, against_truth
from empirical_kf.learning.ranges.folds import Folds
from empirical_kf.learning.result import Fit, Progress, Residuals
from empirical_kf.models import Model
from empirical_kf.noise.fitting import MIN_RESIDUALS
from empirical_kf.sensors.uwb.links import is_range

#: Radios err by less than this share of the distance.
_ODD_SCALE = 0.06


def fit_ranges(
    recordings: Sequence[Recording],
    settings: Settings,
    base: Model,
    progress: Progress,
) -> Fit:
    """Return ``base`` with the ranges and the motion that beat the built-in ones."""
    players, names = [_player(recording, settings) for recording in recordings], LinkNames()
    warnings = [f'{player.name}: {text}.' for player in players for text in player.notices.take()]
    known = checks.with_truth(players, recordings, warnings)
    swapped = [f'{one.name}: {text}' for one in players[: checks.MOST] if (text := swaps.find(one))]
    problems, misled = {} if swapped else checks.replayed(players), bool(swapped)
    warnings += swapped + list(problems.values())
    if known:
        parts = []
        for track, (player, truth) in enumerate(known):
            parts.append(_errors(player, truth, track, names))
            found = checks.check_against_truth(player, truth, parts[-1], names, problems)
            warnings += [] if misled else found
        folds = Folds([player for player, _ in known], [truth for _, truth in known])
        errors = RangeErrors.concatenate(parts)
        try:
            learned = supervised.learn(errors, names, folds, base, misled, progress)
        except EmpiricalKfError as error:
            raise EmpiricalKfError(f'{known[0][0].name}: {error}') from None
    else:
        for player in players:
            names.of(player)
        folds = Folds(players, [None] * len(players))
        learned = unsupervised.learn(players, names, folds, base, misled, progress)

    ranges, errors = learned.model.ranges, learned.errors
    assert ranges is not None
    heard, source = np.unique(errors.link, return_inverse=True)
    residuals = Residuals(
        sensor='range',
        unit='m',
        noise=learned.noise,
        white=learned.white,
        time=errors.end_to_end(),
        error=errors.error,
        source=source,
        sources=tuple(names.label(link) for link in heard),
    )
    warnings += learned.warnings + ([] if known or misled else checks.check_offsets(ranges))
    # Turned tags also pass for a scale, and have been named.
    if abs(ranges.scale) > _ODD_SCALE and tag_axes.SUBJECT not in problems:
        warnings.append(
            f'The scale is wrong: ranges are {1 + ranges.scale:.3f} times the distances. The model '
            "corrects that. Check range_scale, and the anchors' positions."
        )
    choices = _describe(learned, settings) + learned.choices
    return Fit(learned.model, tuple(choices), tuple(warnings), (residuals,))


def _player(recording: Recording, settings: Settings) -> Player:
    player = Player(recording, settings)
    count = np.count_nonzero(is_range(player.events))
    if count < MIN_RESIDUALS:
        causes = '; '.join(player.notices.take()[:3]) or 'record for longer'
        raise EmpiricalKfError(
            f'{recording.name}: too few usable ranges: {count}, where a fit needs at least '
            f'{MIN_RESIDUALS}; {causes}'
        )
    return player


def _errors(player: Player, truth: Truth, track: int, names: LinkNames) -> RangeErrors:
    assert truth.position is not None
    errors = against_truth(player, truth, track, names)
    if len(errors.time) < MIN_RESIDUALS:
        stamps, times = truth.position.time, player.events[:, 0]
        span = f'{stamps.min():.1f} to {stamps.max():.1f} s' if len(stamps) else 'no time'
        raise EmpiricalKfError(
            f'{player.name}: the ground truth covers only {len(errors.time)} ranges, and a fit '
            f'needs {MIN_RESIDUALS}. The ranges span {times[0]:.1f} to {times[-1]:.1f} s and the '
            f'ground truth {span}; put both on one clock, or fit with --no-truth'
        )
    return errors


def _describe(learned: Learned, settings: Settings) -> list[str]:
    model, noise, count = learned.model, learned.noise, len(learned.errors.time)
    assert model.ranges is not None and model.motion is not None
    ranges = model.ranges
    low, high = noise.evaluate([-2.576, 2.576])
    lines = [
        f'From {count} ranges: the white noise has a median of {noise.median:+.3f} m and a spread '
        f'of {noise.spread:.3f} m, and 99% of it lies between {low:+.2f} and {high:+.2f} m.'
    ]
    if abs(ranges.noise.spread / noise.spread - 1) > 0.05:
        lines.append(
            f'The model allows a spread of {ranges.noise.spread:.3f} m, which is chosen, not '
            'measured.'
        )
    if abs(ranges.scale) >= 0.0005:
        lines.append(
            f'Ranges read {abs(ranges.scale):.1%} {"long" if ranges.scale > 0 else "short"}, which '
            'the scale corrects.'
        )
    if ranges.delay:
        side = 'late' if ranges.delay > 0 else 'early'
        lines.append(f'Ranges are stamped {abs(ranges.delay):.2f} s {side}.')
    if settings.process_noise is None:
        lines.append(f'The process noise starts at {model.motion.acceleration_noise:.2g} m²/s³.')
    return lines
