"""The numbers of a range model and a motion model that are tuned by replaying."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from empirical_kf.estimation.replaying import Player
from empirical_kf.learning.search import Knob
from empirical_kf.models import Model, MotionModel, RangeModel, builtin
from empirical_kf.models.state import Kind
from empirical_kf.noise import NoiseModel
from empirical_kf.noise.model import about_median

#: One calm recording must not leave a filter that cannot follow a brisker one.
_LEAST = {'acceleration_noise': 0.02, 'vertical_noise': 0.01, 'inertial_noise': 0.001}


def motion_knobs(players: list[Player]) -> dict[str, Knob]:
    """Return the knobs of the motion that these recordings exercise."""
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
    knobs = {}
    for name in names:
        start = getattr(default, name)
        knobs[name] = Knob(start, _LEAST.get(name, start / 100), start * 30, power=2)
    if wheels:
        knobs['odometry_delay'] = Knob(0.0, -0.5, 0.5, step=0.04)
    return knobs


def turned(base: Model, values: Mapping[str, float]) -> Model:
    """Return a model with these values.

    Besides the models' own fields there are ``white``, a factor on the noise,
    ``difference_white``, one on that of time differences, and ``link_deviation``,
    the uncertainty of every learned offset.
    """

    assert base.ranges is not None
    ranges = base.ranges

    def scaled(noise: NoiseModel) -> NoiseModel:
        return about_median(noise, values['white']) if 'white' in values else noise

    def own(kind: type) -> dict[str, Any]:
        return {item.name: values[item.name] for item in fields(kind) if item.name in values}

    links = tuple(
        replace(
            link,
            offset_deviation=values.get('link_deviation', link.offset_deviation),
            noise=link.noise and scaled(link.noise),
        )
        for link in ranges.links
    )
    ranges = replace(ranges, noise=scaled(ranges.noise), links=links, **own(RangeModel))
    if 'difference_white' in values:
        paired = ranges.difference_noise or builtin.DIFFERENCE_NOISE
        ranges = replace(ranges, difference_noise=about_median(paired, values['difference_white']))
    return replace(
        base, ranges=ranges, motion=replace(base.motion or MotionModel(), **own(MotionModel))
    )
