"""Learn the paper's white-noise models from plain lists of residuals."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.learning.result import Fit, Residuals
from empirical_kf.models import Model, RangeModel, VectorModel
from empirical_kf.noise import fit_noise

_UNITS = {'range': 'm', 'magnetometer': 'T', 'sun': ''}
_KEYS = ('range', *(f'{sensor}_{axis}' for sensor in ('magnetometer', 'sun') for axis in 'xyz'))


def fit_residuals(residuals: Mapping[str, ArrayLike]) -> Fit:
    """Fit measured-minus-true errors named ``range``, ``magnetometer_x``, ``sun_z`` and so on."""
    if not residuals or residuals.keys() - set(_KEYS):
        raise EmpiricalKfError(
            f'residuals must be named from {", ".join(_KEYS)}; got {", ".join(residuals) or "none"}'
        )
    models, choices, warnings, shown = {}, [], [], []
    for key, given in residuals.items():
        try:
            found = fit_noise(given)
        except EmpiricalKfError as error:
            raise EmpiricalKfError(f'{key}: {error}') from None
        noise, unit, name = found.model, _UNITS[key.partition('_')[0]], key.replace('_', ' ')
        models[key] = noise
        choices.append(
            f'From {found.used} {name} residuals: a median of {noise.median:+.3g} and a spread of '
            f'{noise.spread:.3g} {unit}'.strip()
            + ', taken as white.'
        )
        if found.dropped:
            warnings.append(f'{found.dropped} non-finite {name} residuals were dropped.')
        if noise.spread > {'m': 5.0, 'T': 1e-4, '': 1.0}[unit]:
            warnings.append(f'The {name} residuals are very large. Are they in SI units?')
        errors = np.ravel(np.asarray(given, dtype=float))
        errors = errors[np.isfinite(errors)]
        index = np.arange(len(errors))
        shown.append(Residuals(name, unit, noise, errors, index * 1.0, errors, index * 0, (name,)))

    vectors = {}
    for sensor in ('magnetometer', 'sun'):
        axes = [models[key] for key in _KEYS if key.startswith(sensor) and key in models]
        if len(axes) not in (0, 3):
            raise EmpiricalKfError(
                f'give residuals for all of {sensor}_x, {sensor}_y and {sensor}_z'
            )
        vectors[sensor] = VectorModel(noise=tuple(axes)) if axes else None
    ranges = RangeModel(noise=models['range']) if 'range' in models else None
    model = Model(ranges=ranges, magnetometer=vectors['magnetometer'], sun=vectors['sun'])
    return Fit(model, tuple(choices), tuple(warnings), tuple(shown))
