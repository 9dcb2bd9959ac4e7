"""What only a replay can set: the motion's noises and, by a ground truth, the filter's balance."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.ranges.validation import Folds, Outcome
from empirical_kf.learning.result import Progress
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model, MotionModel, RangeModel
from empirical_kf.models.state import Kind
from empirical_kf.noise.model import about_median

#: One calm recording must not leave a filter that cannot follow a brisker one.
_LEAST = {'acceleration_noise': 0.02, 'vertical_noise': 0.01, 'inertial_noise': 0.001}
#: The weight of the prior on each step of the search, times the seconds replayed.
_STIFFNESS = 0.5
#: The held-out coverage wanted of the 95% region: another day differs more than held-out data.
_COVERAGE = 0.965
#: The least and the greatest factor on the published covariance.
_FACTORS = (0.25, 25.0)


def search_values(
    folds: Folds, models: Sequence[Model], slow: float | None, progress: Progress
) -> dict[str, float]:
    """Return the values that give the least held-out loss, with those of ``models`` as a prior.

    With no ground truth only the odometry's are sought, since the ranges show its errors. With
    one, all the motion's are. So is the balance of the range errors, if ``slow`` gives the
    measured size of their biases, m.
    """
    free = _of_motion([piece.player for piece in folds.samples])
    if not folds.has_truth:
        free = {name: each for name, each in free.items() if name.startswith('odometry')}
    elif slow is not None and models[0].ranges:
        free = {**_of_errors(models[0].ranges, slow), **free}
    if not free:
        return {}

    def loss(values: dict[str, float]) -> float:
        return folds.replay([applied(model, values) for model in models], quick=True).loss

    stiffness = _STIFFNESS / min(max(folds.duration, 10.0), 300.0)
    return search(loss, free, stiffness=stiffness, steps=(1.0, 1.0), progress=progress)


def applied(base: Model, values: Mapping[str, Any]) -> Model:
    """Return a model with these values.

    Besides the models' own fields there are ``white``, a factor on the white noise, and
    ``offsets``, one on the standard deviation of every learned offset.
    """
    if not values or (ranges := base.ranges) is None:
        return base

    def own(kind: type) -> dict[str, Any]:
        return {item.name: values[item.name] for item in fields(kind) if item.name in values}

    white, factor = values.get('white', 1.0), values.get('offsets', 1.0)
    if white != 1 and ranges.difference_noise:
        ranges = replace(ranges, difference_noise=about_median(ranges.difference_noise, white))
    elif white != 1:
        ranges = replace(ranges, noise=about_median(ranges.noise, white))
    links = [replace(x, offset_deviation=factor * x.offset_deviation) for x in ranges.links]
    ranges = replace(ranges, links=tuple(links), **own(RangeModel))
    motion = replace(base.motion or MotionModel(), **own(MotionModel))
    return replace(base, ranges=ranges, motion=motion)


def with_coverage(model: Model, held_out: Outcome, whole: Outcome) -> tuple[Model, Outcome]:
    """Scale the published covariance to the wanted coverage in both outcomes. Return the first."""
    assert model.ranges is not None
    reaches = [np.quantile(each.reach, _COVERAGE) for each in (held_out, whole) if len(each.reach)]
    factor = min(max(math.exp(2 * max(reaches, default=0.0)), _FACTORS[0]), _FACTORS[1])
    ranges = replace(model.ranges, covariance_factor=factor * model.ranges.covariance_factor)
    reach = held_out.reach - math.log(factor) / 2
    return replace(model, ranges=ranges), replace(held_out, reach=reach)


def _of_motion(players: Sequence[Player]) -> dict[str, Knob]:
    """Return the motion's parameters that these recordings exercise."""
    kinds = {kind for player in players for kind in np.unique(player.events[:, 1]).tolist()}
    settings, default, names = players[0].settings, MotionModel(), []
    inertial, wheels = {Kind.GYRO, Kind.ACCELEROMETER} <= kinds, Kind.ODOMETRY in kinds
    if inertial and not wheels:
        names.append('inertial_noise')
    elif settings.process_noise is None:
        names += ['acceleration_noise'] + ['vertical_noise'] * (settings.tag_height is None)
    if wheels:
        names += ['odometry_noise'] + ['odometry_turn_noise'] * (not inertial)
    elif not inertial and any(player.site.tag_positions[:, :2].any() for player in players):
        names.append('turn_noise')
    free = {}
    for name in names:
        start = getattr(default, name)
        free[name] = Knob(start, _LEAST.get(name, start / 100), start * 30, power=2)
    if wheels:
        free['odometry_delay'] = Knob(0.0, -0.5, 0.5, step=0.04)
    return free


def _of_errors(model: RangeModel, slow: float) -> dict[str, Knob]:
    """Return what is uncertain because of the slow errors. A white kit's noise stays its own."""
    leeway = 1 + slow / (model.difference_noise or model.noise).spread
    bias, common, scale = model.bias_deviation, model.common_deviation, model.scale_deviation
    return {
        'white': Knob(1.0, leeway**-2, leeway**2),
        'bias_deviation': Knob(bias, bias / 8, max(bias, 1.5 * slow)),
        'bias_per_metre': Knob(model.bias_per_metre, 0.03, 20.0, power=2),
        'common_deviation': Knob(common, common / 8, common * 4),
        'offsets': Knob(1.0, 0.25, 4.0),
        'scale_deviation': Knob(scale, scale / 8, scale * 4, power=2),
        'level_deviation': Knob(1.0, 0.06, 1.0, power=2),
    }
