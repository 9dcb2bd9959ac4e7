"""Say in plain words what was learned of the radios, and how sure that is."""

from __future__ import annotations

import numpy as np

from empirical_kf.estimation.inputs.labels import natural_order
from empirical_kf.learning.error_model import Posterior
from empirical_kf.learning.ranges.learner import CALIBRATION, NOISE, Learned
from empirical_kf.learning.ranges.observations import Measured
from empirical_kf.learning.result import Residuals
from empirical_kf.models import MotionModel, RangeModel, builtin
from empirical_kf.noise import NoiseModel

#: The most offsets that one sentence lists.
_LISTED = 32


def sentences(measured: Measured, found: Posterior, learned: Learned) -> list[str]:
    """Return what was measured, what the model makes of it, and how that did."""
    model, errors = learned.model.ranges, found.model
    assert model is not None
    what = 'time differences' if measured.paired else 'ranges'
    spread, in_force = errors.noise.spread / found.widening, _noise(measured, model).spread
    against = 'the ground truth'
    if measured.observations.track:
        points = f' and {measured.known_points} known points' * bool(measured.known_points)
        against = f'each other{points}'
    way = f', or {1 / errors.bias_per_metre:.2g} m of travel' if measured.moved else ''
    nlos = np.abs(found.white[~found.sound])
    excess = f', by {np.median(nlos):.2f} m' if len(nlos) > 0.005 * len(found.white) else ''
    lines = [
        f'From {len(found.white)} {what}, against {against}: the white noise has a spread of '
        f'{spread:.3f} m, and {1 - found.sound.mean():.0%} were NLOS{excess}. Each link has a slow '
        f'error of {errors.bias_deviation:.3f} m, which lasts {errors.bias_time:.1f} s{way}.'
    ]
    if NOISE in learned.parts and abs(in_force / spread - 1) > 0.1:
        lines.append(
            f"The model's noise has a spread of {in_force:.3f} m, since it also stands for the "
            'slow errors that the filter cannot follow.'
        )
    if CALIBRATION in learned.parts:
        lines += _calibration(measured, found, model)
    lines += _odometry(learned.model.motion) + list(learned.sentences)
    if not learned.parts:
        lines.append(f'So the built-in model of the {what} is saved.')
    return lines


def residuals(measured: Measured, found: Posterior, model: RangeModel) -> Residuals:
    """Return the errors for the report, with the noise model that the filter will use."""
    errors, noise = measured.errors, _noise(measured, model)
    links, source = np.unique(errors.link, return_inverse=True)
    return Residuals(
        sensor='tdoa' if measured.paired else 'range',
        unit='m',
        noise=noise,
        white=found.white[found.sound] - found.model.noise.median + noise.median,
        time=errors.end_to_end(),
        error=errors.error,
        source=source,
        sources=tuple(measured.names.label(link) for link in links),
    )


def _odometry(model: MotionModel | None) -> list[str]:
    if model is None or not model.odometry_shapes:
        return []
    speed, turn = (shape.evaluate(3.0) / 3 for shape in model.odometry_shapes)
    return [
        f'The wheels drift by {model.odometry_noise**0.5:.3f} m in the first metre. The noise of '
        f"their speed has {speed:.1f} times a Gaussian's tail, and their turn rate's {turn:.1f}."
    ]


def _noise(measured: Measured, model: RangeModel) -> NoiseModel:
    return (model.difference_noise or builtin.DIFFERENCE_NOISE) if measured.paired else model.noise


def _calibration(measured: Measured, found: Posterior, model: RangeModel) -> list[str]:
    terms, lines = found.terms, []
    scale, doubt = model.scale, terms['scale'].std[0]
    if abs(scale) >= 0.0005:
        side = 'long' if scale > 0 else 'short'
        lines.append(f'Ranges read {abs(scale):.1%} {side}, give or take {doubt:.1%}.')
    else:
        lines.append(f'No error of scale stands out, to within {doubt:.1%}.')
    names = [f'{link.anchor} (tag {link.tag})' if link.tag else link.anchor for link in model.links]
    totals = [
        f'{names[at]}: {model.noise.median + model.links[at].offset:+.3f}'
        for at in natural_order(names)
    ]
    if totals:
        more = f', and {len(totals) - _LISTED} more in the model' * (len(totals) > _LISTED)
        own = np.median([link.offset_deviation for link in model.links])
        shared = min(model.common_deviation, terms['shared'].std[0])
        doubt = np.hypot(own, 0.0 if measured.paired else shared)
        listed = ', '.join(totals[:_LISTED]) + more
        if not any(link.offset for link in model.links):
            listed = f'{model.noise.median:+.3f}, since none stands out from the others'
        lines.append(
            f"Each anchor's total offset in m, give or take {doubt:.3f}, is {listed}. The filter "
            'takes it off the ranges.'
        )
    if pattern := max((np.linalg.norm(tag.pattern) for tag in model.tags), default=0.0):
        lines.append(f"A tag's antenna pattern moves a range by about {pattern:.3f} m.")
    if abs(model.delay) >= 0.005:
        side = 'late' if model.delay > 0 else 'early'
        lines.append(f'Ranges are stamped {abs(model.delay):.2f} s {side}.')
    return lines
