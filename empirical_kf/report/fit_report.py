"""The report of `fit`: what was learned, and how it tracks the recordings it was learned from."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.attitude.orbit_frame import eclipses
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Recording, Truth
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.atomic import write_text
from empirical_kf.learning.result import Fit, Residuals
from empirical_kf.models import Model, RangeModel
from empirical_kf.noise import NoiseModel
from empirical_kf.report import noise_plots
from empirical_kf.report.correlation import autocorrelation
from empirical_kf.report.diagnosis import diagnose
from empirical_kf.report.drawing import Axes
from empirical_kf.report.evaluation_report import add_errors, add_plan, add_scores, add_uncertainty
from empirical_kf.report.fit_verdict import judge_fit
from empirical_kf.report.metrics import compare
from empirical_kf.report.page import Page
from empirical_kf.sensors.catalogue import find, pose_sensors

_SOURCES_IN_A_ROW = 43
_NO_UNIT = 'no unit'
_TITLES = {'tdoa': 'time differences', 'height': 'rangefinder'}
_SHOWN_UNITS = {'T': ('µT', 1e6), '': (_NO_UNIT, 1.0)}


def write_fit_report(
    path: str | os.PathLike[str],
    fit: Fit,
    tracks: Sequence[tuple[Recording, Estimates]] = (),
    settings: Settings | None = None,
) -> None:
    """Write an HTML page on a fit, and on ``tracks``: recordings replayed with its model.

    Given the ``settings`` that they were replayed with, it also says what limits their accuracy.

    Raises:
        EmpiricalKfError: The file cannot be written.
    """
    errors = [compare(estimates, recording.truth or Truth()) for recording, estimates in tracks]
    findings = list(fit.warnings)
    for (recording, estimates), parts in zip(tracks, errors):
        if recording.truth and parts:
            found = diagnose(estimates, recording.truth, parts, fitted=True)
            findings += [f'{recording.name}: {finding}' for finding in found]

    page = Page('What was learned')
    page.verdict(judge_fit(fit, tracks, errors, findings, settings))
    page.heading('What looks wrong')
    if findings:
        page.sentences(findings, warn=True)
    else:
        page.paragraph('Nothing was found.')
    page.heading('What was chosen')
    if fit.choices:
        page.sentences(fit.choices)
    page.table(['Name', 'Value'], _parameters(fit.model), fold="The model's numbers, in SI units")

    # Ranges and time differences share the anchors' offsets.
    radio = next((item for item in fit.residuals if item.sensor in ('range', 'tdoa')), None)
    for residuals in fit.residuals:
        _add_sensor(page, residuals, fit.model, fit.model.ranges if residuals is radio else None)
    for (recording, estimates), parts in zip(tracks, errors):
        page.heading(f'Track of {recording.name}')
        if parts:
            page.paragraph('The model was learned on this recording: expect more error on others.')
            add_scores(page, parts)
        add_plan(page, estimates, recording.truth, recording.anchors)
        if parts:
            add_errors(page, parts, eclipses(recording, estimates.time))
        else:
            add_uncertainty(page, estimates, eclipses(recording, estimates.time))
    write_text(path, page.html())


def _parameters(model: object, prefix: str = '') -> Iterator[tuple[str, str]]:
    """Yield the name and value of each number in a model, but for its splines and links."""
    for name, value in vars(model).items():
        numbers = value if isinstance(value, tuple) else (value,)
        if dataclasses.is_dataclass(value) and not isinstance(value, NoiseModel):
            yield from _parameters(value, f'{prefix}{name}.')
        elif name == 'sensors':
            for part in value:
                yield from _parameters(part, f'{part.name}.')
        elif numbers and all(isinstance(number, (int, float)) for number in numbers):
            yield prefix + name, ', '.join(f'{number:.4g}' for number in numbers)


def _add_sensor(page: Page, residuals: Residuals, model: Model, radio: RangeModel | None) -> None:
    unit, factor = _SHOWN_UNITS.get(residuals.unit, (residuals.unit, 1.0))
    page.heading(f'Errors of the {_TITLES.get(residuals.sensor, residuals.sensor)}')
    white = factor * np.sort(residuals.white[np.isfinite(residuals.white)])
    if len(white) and white[-1] > white[0]:
        _add_shape(page, residuals.sensor, white, residuals.noise.transformed(factor), unit)
    if _is_left_out(residuals.sensor, model):
        page.paragraph('This shape tracked no better than the built-in one, and was not saved.')

    usable = np.flatnonzero(np.isfinite(residuals.error) & np.isfinite(residuals.time))
    usable = usable[np.lexsort((residuals.time[usable], residuals.source[usable]))]
    groups = np.split(usable, np.cumsum(np.bincount(residuals.source[usable])))
    series = {
        name: (residuals.time[rows], factor * residuals.error[rows])
        for name, rows in zip(residuals.sources, groups)
        if len(rows)
    }
    if len(series) > 1:
        _add_sources(page, {name: error for name, (_, error) in series.items()}, unit)
    if radio and radio.links:
        _add_offsets(page, radio)
    _add_correlation(page, residuals, list(series.values()), _bias(residuals.sensor, model))


def _is_left_out(label: str, model: Model) -> bool:
    """Say whether a model lacks the shape of the time differences, or a sensor of the pose."""
    if label == 'tdoa':
        return not (model.ranges and model.ranges.difference_noise)
    name = label.partition(' ')[0]
    return name in pose_sensors() and all(part.name != name for part in model.sensors)


def _bias(label: str, model: Model) -> tuple[float, float] | None:
    """Return the share of the variance that a model takes to persist, and for how long in s."""
    name = label.partition(' ')[0]
    part = next((part for part in model.sensors if part.name == name), None)
    if name == 'range' and model.ranges:
        bias, noise, time = model.ranges.bias_deviation, model.ranges.noise, model.ranges.bias_time
    elif part and name in pose_sensors():
        at = find(name).labels.index(label)
        bias, noise, time = part.bias_deviation[at], part.noise[at], part.bias_time
    else:
        return None
    return (bias**2 / (bias**2 + noise.spread**2), time) if bias else None


def _add_shape(page: Page, sensor: str, white: Array, noise: NoiseModel, unit: str) -> None:
    decimals = max(2 - math.floor(math.log10(noise.spread)), 0)
    suffix = '' if unit == _NO_UNIT else f' {unit}'
    median, spread = (
        f'{round(size, decimals) + 0.0:.{decimals}f}{suffix}'
        for size in (noise.median, noise.spread)
    )
    far = np.mean(np.abs(white - noise.median) > 3 * noise.spread)
    page.paragraph(
        f'The noise model was fitted to {len(white):,} errors. Its median is {median} and its '
        f'spread, half the width of the central 68%, is {spread}. '
        f'{far:.1%} of the errors lie over three spreads from the median; of Gaussian errors, '
        '0.3% would.'
    )
    caption = (
        'The errors (grey), the model (blue), and a Gaussian of the same mean and variance '
        '(dashed). The map turns a standard normal score into an error: a straight line would be '
        'Gaussian, and steep ends are heavy tails. This is the model that the filter uses. It is '
        'wider than the grey where it also stands for slow errors.'
    )
    with page.figure(3, f'Density, map and tails of the {sensor}', caption) as figure:
        draws = (noise_plots.draw_histogram, noise_plots.draw_map, noise_plots.draw_tails)
        for axes, draw in zip(figure.subplots(1, 3), draws):
            draw(axes, white, noise, unit)


def _add_sources(page: Page, errors: dict[str, Array], unit: str) -> None:
    names = sorted(errors, key=_natural)
    table = np.array([np.percentile(errors[name], noise_plots.PERCENTILES) for name in names])
    _add_rows(
        page,
        'Errors by anchor',
        'The median, the central 68% and the central 95%, before any correction. An anchor far '
        'from the others may be misplaced or NLOS.',
        len(names),
        lambda axes, rows: noise_plots.draw_sources(axes, names[rows], table[rows], unit),
    )
    page.table(
        ['Anchor', 'Count', *(f'{share:g}% ({unit})' for share in noise_plots.PERCENTILES)],
        (
            [name, f'{len(errors[name]):,}', *(f'{value:.3f}' for value in row)]
            for name, row in zip(names, table)
        ),
        fold='These errors as a table',
    )


def _add_offsets(page: Page, model: RangeModel) -> None:
    links = sorted(model.links, key=lambda link: _natural(f'{link.anchor} {link.tag}'))
    names = [f'{link.anchor}/{link.tag}' if link.tag else link.anchor for link in links]
    offsets, deviations = np.array([(link.offset, link.offset_deviation) for link in links]).T
    _add_rows(
        page,
        'Learned offsets',
        "Each is added to the noise model's error. The bar is the 95% interval that the filter "
        'starts from.',
        len(names),
        lambda axes, at: noise_plots.draw_offsets(axes, names[at], offsets[at], deviations[at]),
    )
    page.table(
        ['Anchor', 'Offset (m)', 'Standard deviation (m)', 'Shape'],
        (
            [name, f'{offset:.3f}', f'{deviation:.3f}', 'its own' if link.noise else 'pooled']
            for name, offset, deviation, link in zip(names, offsets, deviations, links)
        ),
        fold='These offsets as a table',
    )


def _natural(name: str) -> str:
    """Return a key that sorts anchor 2 before anchor 10."""
    return re.sub(r'[0-9]+', lambda digits: digits[0].zfill(20), name)


def _add_rows(
    page: Page, title: str, caption: str, count: int, draw: Callable[[Axes, slice], None]
) -> None:
    """Add a figure of ``count`` named things, in as many rows as keep their names readable."""
    rows = -(-count // _SOURCES_IN_A_ROW)
    edges = np.linspace(0, count, rows + 1).round().astype(int)
    with page.figure(0.3 + 1.9 * rows, title, caption) as figure:
        panels = figure.subplots(rows, sharey=True, squeeze=False)[:, 0]
        for axes, first, end in zip(panels, edges, edges[1:]):
            draw(axes, slice(first, end))
        panels[0].set_title(title)


def _add_correlation(
    page: Page,
    residuals: Residuals,
    series: Sequence[tuple[Array, Array]],
    bias: tuple[float, float] | None,
) -> None:
    lags, values = autocorrelation(series)
    if len(lags) < 2:
        return
    modelled = bias[0] * np.exp(-lags / bias[1]) if bias else None
    caption = (
        'How alike two errors of one source are, by the time between them. White noise stays at '
        'zero. Errors that persist do not average out, so a filter must carry them.'
    )
    # A plain file of residuals has no times, so they are numbered.
    unit = 'rows' if np.array_equal(residuals.time, np.arange(len(residuals.time))) else 's'
    with page.figure(2.1, f'Correlation of the {residuals.sensor}', caption) as figure:
        noise_plots.draw_correlation(figure.subplots(), lags, values, modelled, unit)
