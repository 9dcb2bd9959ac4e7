"""Learn a range model from a bare recording, by smoothing and refitting in turn.

Only what the ranges contradict can be learned. An error that moves the track smoothly leaves no
residual, so what predicts the next range best is far too sure of the position. The last step
therefore gives back the built-in allowance for such errors.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import smoothing
from empirical_kf.estimation.kernel.protocol import Detail
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges import knobs as tuning
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.ranges.folds import Folds, in_parallel
from empirical_kf.learning.ranges.offsets import checked_offsets, first_offsets
from empirical_kf.learning.ranges.supervised import Learned
from empirical_kf.learning.result import Progress
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model, MotionModel, RangeModel, builtin
from empirical_kf.models.state import Kind
from empirical_kf.noise import fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS

_STIFFNESS = 0.002
#: The sizes of the search's steps in each round.
_ROUNDS = ((1.0,), (0.5, 0.25))


def learn(
    players: Sequence[Player],
    names: LinkNames,
    folds: Folds,
    base: Model,
    without: Collection[str],
    progress: Progress,
) -> Learned:
    """Estimate the offsets, the noise's shape and the deviations in turn."""
    pieces = [piece.player for piece in folds.samples]
    motion = {} if 'motion' in without else tuning.motion_knobs(pieces)
    knobs = {**motion, **({} if 'persistence' in without else _bias_knobs())}
    ranges, values = builtin.RANGES, {name: knob.start for name, knob in knobs.items()}

    def loss(ranges: RangeModel, trial: dict[str, float]) -> float:
        return folds.surprise([tuning.turned(base, ranges, trial)] * folds.count, quick=True)

    def report(done: int, share: float) -> None:
        progress(0.8 * (done + share) / len(_ROUNDS))

    for done, steps in enumerate(_ROUNDS):
        if 'offsets' not in without:
            ranges = first_offsets(pieces, names, tuning.turned(base, ranges, values))
        errors, white = _leave_one_out(pieces, names, tuning.turned(base, ranges, values))
        white += ranges.noise.median - np.median(white)
        ranges = replace(ranges, noise=fit_noise(_dithered(white, 0.002)).model)
        knobs = {name: replace(knob, start=values[name]) for name, knob in knobs.items()}
        values = search(
            partial(loss, ranges),
            knobs,
            stiffness=_STIFFNESS,
            steps=steps,
            progress=partial(report, done),
        )

    unseen = math.sqrt(max(builtin.RANGES.noise.spread**2 - ranges.noise.spread**2, 0.002**2))
    white = _dithered(white, unseen)
    # Too little process noise costs far more than too much, and from afar the ranges hardly see a
    # move across them.
    extent = max(np.linalg.norm(np.ptp(piece.site.anchor_positions, axis=0)) for piece in pieces)
    kept = 0.0 if np.median(errors.distance) > extent else 0.5
    for name in motion.keys() - {'odometry_delay'}:
        usual = getattr(MotionModel(), name)
        values[name] = max(values[name], usual * (values[name] / usual) ** kept)
    model = tuning.turned(base, replace(ranges, noise=fit_noise(white).model), values)
    choices = [
        'There is no truth, so the errors were measured against the smoothed track, each with its '
        'own range left out.'
    ]
    warnings: list[str] = []
    if 'offsets' not in without:
        ranges, chosen, warnings = checked_offsets(players, names, folds, model)
        ranges = builtin.for_tags(ranges, max(player.site.tag_count for player in players))
        model, choices = replace(model, ranges=ranges), choices + chosen
    elif players[0].settings.method == 'paper':
        model = replace(model, ranges=builtin.complete(model, 'paper').ranges)
    assert model.ranges is not None
    white += model.ranges.noise.median - np.median(white)
    return Learned(model, errors, white, choices, warnings)


def _bias_knobs() -> dict[str, Knob]:
    model = builtin.RANGES
    return {
        'bias_deviation': Knob(model.bias_deviation, model.bias_deviation, 1.0, power=1),
        'bias_time': Knob(model.bias_time, model.bias_time / 2, 60.0),
    }


def _dithered(errors: Array, size: float) -> Array:
    """Add errors of the built-in shape and this spread. The seed is fixed, so a fit repeats."""
    shape = builtin.RANGES.noise
    return errors + size / shape.spread * shape.sample(len(errors), np.random.default_rng(0))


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
        offsets = player.site.tuning(model, player.settings).links.offset[events[:, 2].astype(int)]
        error = white + details[rows, Detail.BIAS] + offsets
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
