"""Learn again on the robot, and keep the result only if it is better."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges.validation import SETTLING
from empirical_kf.learning.recordings import fit
from empirical_kf.learning.scores import log_predictive_events
from empirical_kf.models import Model
from empirical_kf.models.kalman_step import Detail

#: The share of the recording that is learned from. The rest is held out.
_LEARNING_SHARE = 0.7
#: The held-out part is cut into blocks, which are nearly independent where single readings are not.
_BLOCKS = 8


def refit(
    recording: Recording, settings: Settings, current: Model | None
) -> tuple[Model | None, str]:
    """Fit the first 70% of a recording, and compare with ``current`` on the rest.

    Returns:
        The new model if it predicts the held-out measurements clearly better, else None; and a
        sentence that says why.
    """
    player, current = Player(recording, settings), current or Model()
    times = player.events[:, 0]
    if not len(times) or (1 - _LEARNING_SHARE) * np.ptp(times) < 2 * SETTLING:
        return None, 'too little has been received to hold some out; at least 20 s are needed'
    cut = int(np.searchsorted(times, times[int(_LEARNING_SHARE * len(times))]))
    try:
        learned = fit([recording.between(-np.inf, times[cut])], settings).model
    except EmpiricalKfError as error:
        return None, str(error)
    candidate = merged(learned, current)

    held_out = player.part(cut, len(times))
    gains = _densities(held_out, candidate) - _densities(held_out, current)
    gains = gains[np.isfinite(gains) & (times[cut:] >= times[cut] + SETTLING)]
    if len(gains) < 5 * _BLOCKS:
        return None, f'only {len(gains)} held-out measurements could be predicted, which is too few'
    blocks = np.array([block.mean() for block in np.array_split(gains, _BLOCKS)])
    better = blocks.mean() > max(2 * blocks.std(ddof=1) / np.sqrt(_BLOCKS), 0.005)
    return candidate if better else None, (
        f'the new model predicts {len(gains)} held-out measurements '
        f'{"better than" if better else "no better than"} the one in force '
        f'({blocks.mean():+.3f} in log density for each)'
    )


def merged(learned: Model, current: Model | None) -> Model:
    """Keep the current model of each sensor that was not learned anew."""
    parts = {item.name: getattr(learned, item.name) for item in fields(learned)}
    sensors = {part.name: part for part in (*(current or Model()).sensors, *learned.sensors)}
    parts['sensors'] = tuple(sensors.values())
    return replace(current or Model(), **{name: part for name, part in parts.items() if part})


def _densities(player: Player, model: Model) -> Array:
    details = np.zeros((len(player.events), Detail.WIDTH))
    tuning = player.advance(model, details).belief.tuning
    return log_predictive_events(tuning, player.events, details)
