"""Learn the model of the ranges or the time differences, and the motion model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings
from empirical_kf.estimation.diagnostics import misread_differences, shared_errors
from empirical_kf.estimation.known_points import match_known_points
from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.odometry import odometry_residuals
from empirical_kf.learning.ranges import checks, learner, summary, swaps, tuning
from empirical_kf.learning.ranges.errors import LinkNames, rough_noise
from empirical_kf.learning.ranges.learner import CALIBRATION, NOISE, Learned
from empirical_kf.learning.ranges.observations import Measured, Run, measure
from empirical_kf.learning.ranges.validation import Folds
from empirical_kf.learning.result import Fit, Progress
from empirical_kf.models import Model, MotionModel, RangeModel, builtin
from empirical_kf.noise import fit_noise
from empirical_kf.noise.fitting import MIN_RESIDUALS
from empirical_kf.sensors.uwb.link_errors import LARGE
from empirical_kf.sensors.uwb.links import is_difference, is_range

#: With no ground truth, the track takes up much of what a few measurements say.
_MIN_BLIND = 5 * MIN_RESIDUALS


def fit_ranges(
    recordings: Sequence[Recording],
    settings: Settings,
    base: Model,
    progress: Progress,
    paired: bool = False,
) -> Fit:
    """Return ``base`` with what the ranges teach or, if ``paired``, the time differences.

    A calibration that ``base`` already has, from ranges, is kept.
    """
    players, names = [_player(item, settings, paired) for item in recordings], LinkNames()
    warnings = [f'{player.name}: {text}.' for player in players for text in player.notices.take()]
    for player in players:
        names.of(player)
    calibrated, problems, swapped = base.ranges is not None, {}, []
    if not paired:
        swapped = [f'{x.name}: {text}' for x in players[: checks.MOST] if (text := swaps.find(x))]
    if not (swapped or calibrated):
        problems = checks.replayed(players, Model())
    runs = _runs(players, recordings, warnings)
    remarks: list[str] = []
    for index, run in enumerate(runs):
        if run.truth is not None:
            truth, found = checks.against_truth(run.player, run.truth, names, paired, problems)
            runs[index] = replace(run, truth=truth)
            remarks += found
        elif misread := problems.get(misread_differences.IMPOSSIBLE):
            raise EmpiricalKfError(f'{run.player.name}: {misread}')

    usual = builtin.DIFFERENCES if paired else builtin.RANGES
    given = base.ranges or builtin.for_tags(usual, max(one.site.tag_count for one in players))
    base = replace(base, ranges=given, motion=base.motion or MotionModel())
    prior = given if paired else builtin.for_noise(given, rough_noise([x.events for x in players]))
    measured = measure(runs, names, replace(base, ranges=prior), paired)
    if measured is None or (runs[0].truth is None and len(measured.errors.time) < _MIN_BLIND):
        causes = [text.rstrip('.') for text in problems.values()] or ['record for longer']
        raise EmpiricalKfError(
            f'{players[0].name}: with no ground truth, learning needs {_MIN_BLIND} measurements '
            f'after start-up, and there are {len(measured.errors.time) if measured else 0}: '
            f'{causes[0][0].lower()}{causes[0][1:]}'
        )
    progress(0.1)
    posterior = learner.posterior(measured, prior, lambda share: progress(0.1 + 0.5 * share))
    # Between slow rounds of ranging, the rough noise took the tag's motion for noise too.
    prior = given if paired else builtin.for_noise(given, posterior.model.noise.spread)
    parts = [NOISE] if calibrated else [NOISE, CALIBRATION]
    if settings.method == 'paper':
        learned = _paper(runs, measured, base)
    elif swapped:
        learned = Learned(base, ())
    else:
        reached = 0.6

        def onward(share: float) -> None:
            nonlocal reached
            progress(reached := max(reached, 0.6 + 0.35 * share))

        learned = learner.validated(runs, measured, posterior, base, prior, parts, onward)

    ranges = learned.model.ranges
    assert ranges is not None
    if problems and prior.excess_path > 2 * usual.excess_path:
        # To the built-in model, every anchor of a far coarser radio looks faulty.
        problems = checks.replayed(players, learned.model)
    if CALIBRATION in learned.parts:
        problems.pop(shared_errors.SCALE, None)
        if abs(ranges.noise.median) < LARGE / 2:  # It passed, as a poor start does.
            problems.pop(shared_errors.OFFSET, None)
    if not (swapped or calibrated):
        remarks += checks.of_model(ranges, measured, problems)
    warnings += swapped or [*problems.values(), *remarks]
    sentences = summary.sentences(measured, posterior, learned)
    residuals = [summary.residuals(measured, posterior, ranges)]
    if (motion := learned.model.motion) and motion.odometry_shapes and not calibrated:
        residuals += odometry_residuals([run.player.events for run in runs], motion.odometry_shapes)
    return Fit(learned.model, tuple(sentences), tuple(warnings), tuple(residuals))


def _player(recording: Recording, settings: Settings, paired: bool) -> Player:
    player = Player(recording, settings)
    count = np.count_nonzero((is_difference if paired else is_range)(player.events))
    if count < (needed := _MIN_BLIND if paired else MIN_RESIDUALS):
        causes = '; '.join(player.notices.take()[:3]) or 'record for longer'
        raise EmpiricalKfError(
            f'{recording.name}: too few usable {"time differences" if paired else "ranges"}: '
            f'{count}, where a fit needs at least {needed}; {causes}'
        )
    return player


def _runs(
    players: Sequence[Player], recordings: Sequence[Recording], warnings: list[str]
) -> list[Run]:
    """Return the recordings that have a ground truth or, if none has, all with their visits."""
    if known := checks.with_truth(players, recordings, warnings):
        return [Run(player, truth) for player, truth in known]
    visits, missed = match_known_points(recordings, players[0].settings.tag_height)
    warnings += [f'{text}.' for text in missed]
    return [
        Run(player, visits=[visit for visit in visits if visit.recording == index])
        for index, player in enumerate(players)
    ]


def _paper(runs: Sequence[Run], measured: Measured, base: Model) -> Learned:
    """Return the paper's model: one PCHIP of the raw errors, and the process noise."""
    assert base.ranges is not None
    noise = fit_noise(measured.errors.error).model
    ranges = RangeModel(noise=noise)
    if measured.paired:
        ranges = replace(base.ranges, difference_noise=noise)
    model = replace(base, ranges=ranges)
    folds = Folds([run.player for run in runs], [run.truth for run in runs])
    values = tuning.search_values(folds, [model] * folds.count, None, lambda _: None)
    return Learned(tuning.applied(model, values), ['the raw errors'])
