"""The report of `replay`: a verdict, the track, and each sensor and anchor."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from empirical_kf.estimation.attitude.orbit_frame import eclipses
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.files.atomic import write_text
from empirical_kf.models.kalman_step import Detail
from empirical_kf.report import drawing
from empirical_kf.report.evaluation_report import add_plan, add_uncertainty
from empirical_kf.report.page import Page
from empirical_kf.report.run_summary import Run, Source

#: The most rows of the time line, and the most marks in each.
_ROWS, _MARKS = 40, 1500
_COLUMNS = ['Readings', 'Rate (Hz)', 'Gaps', 'Longest (s)']


def write_replay_report(
    path: str | os.PathLike[str],
    run: Run,
    estimates: Estimates,
    verdict: Sequence[str],
    notes: Sequence[str],
) -> None:
    """Write an HTML page on a run. ``notes`` are all that was said while it was replayed."""
    page = Page(f'Replay of {run.recording.name}')
    page.verdict(verdict)
    if problems := list(run.problems.values()):
        page.heading('What to check')
        page.sentences(problems, warn=True)
    page.heading('Track')
    add_plan(page, estimates, None, run.recording.anchors)
    add_uncertainty(page, estimates, eclipses(run.recording, estimates.time, run.settings.tle))

    page.heading('Sensors')
    page.table(
        ['Sensor', *_COLUMNS, 'Residual (σ)', 'Outside the gate'],
        ([sensor.name, *_timing(sensor), *_fit(sensor)] for sensor in run.sensors),
    )
    page.paragraph(
        'The residual is the median distance of a reading from its prediction, in the standard '
        'deviations that the model expects: 0.7 for one number, and 1.5 for three. Less means that '
        'the sensor is better than its model. A sensor that only drives the prediction has none.'
    )
    _add_time_line(page, run)
    if run.anchors:
        page.heading('Anchors')
        page.table(
            ['Anchor', *_COLUMNS, 'Offset (m)', 'Residual (m)', 'NLOS'],
            ([anchor.name, *_timing(anchor), *_errors(anchor)] for anchor in run.anchors),
            'Each anchor' * (len(run.anchors) > _ROWS),
        )
        page.paragraph(
            "The offset is how much longer an anchor's ranges are than the model expects. The "
            'residual is half the width of the central 68% of what is left. A range counts as '
            'NLOS if it is long by three times the noise.'
        )
    if others := [note for note in notes if note not in problems]:
        page.heading('Notes')
        page.sentences(others)
    write_text(path, page.html())


def _timing(source: Source) -> list[str]:
    if not len(source.time):
        return ['0', '', '', '']
    longest = f'{np.diff(source.gaps).max():.1f}' if len(source.gaps) else ''
    return [f'{len(source.time):,}', f'{source.rate:.1f}', str(len(source.gaps)), longest]


def _fit(source: Source) -> list[str]:
    if not len(source.details):
        return ['', '']
    gated = np.mean(source.details[:, Detail.STATUS] == 2)
    return [f'{np.median(source.details[:, Detail.DISTANCE]):.2f}', f'{gated:.1%}']


def _errors(source: Source) -> list[str]:
    if not len(source.details):
        return ['', '', '']
    residuals = source.details[:, Detail.RESIDUAL]
    spread = f'{np.ptp(np.quantile(residuals, [0.16, 0.84])) / 2:.3f}'
    if source.nlos is None:
        return ['', spread, '']
    offset = np.median(residuals + source.details[:, Detail.BIAS])
    return [f'{offset:+.3f}', spread, f'{source.nlos_share:.1%}']


def _add_time_line(page: Page, run: Run) -> None:
    rows = {sensor.name: sensor for sensor in run.sensors}
    rows |= {f'anchor {anchor.name}': anchor for anchor in run.anchors[:_ROWS]}
    start, end = run.span
    caption = f'When each was heard (grey) and silent (white). Time counts from {start:.3f} s.'
    caption += ' NLOS ranges are orange.' * any(row.nlos is not None for row in rows.values())
    with page.figure(0.7 + 0.24 * len(rows), 'When each sensor was heard', caption) as figure:
        axes = figure.subplots()
        for at, source in enumerate(rows.values()):
            edges = np.concatenate([[start], source.gaps.ravel(), [end]]).reshape(-1, 2) - start
            bars = np.column_stack([edges[:, 0], np.diff(edges)])[: len(source.time)]
            axes.broken_barh(bars, (at - 0.35, 0.7), color=drawing.GREY, rasterized=True)
            if source in run.anchors and source.nlos is not None:
                marks = drawing.thin(source.nlos, _MARKS) - start
                axes.vlines(marks, at - 0.35, at + 0.35, drawing.ORANGE, lw=0.6, rasterized=True)
        axes.set_yticks(range(len(rows)))
        axes.set_yticklabels([drawing.label(name, 24) for name in rows])
        axes.set(xlabel='time (s)', xlim=(0, end - start or 1), ylim=(len(rows) - 0.5, -0.5))
        axes.grid(False)
