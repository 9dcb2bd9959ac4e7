"""`empirical-kf survey`: recordings in, anchors out."""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from empirical_kf import files
from empirical_kf.cli.console import note, printable, progress_bar, say
from empirical_kf.cli.outputs import check_outputs
from empirical_kf.cli.parameters import direct_names, gather, note_ignored
from empirical_kf.cli.workers import run_jobs
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import surveys
from empirical_kf.files.points import YAML_SUFFIXES, is_flat
from empirical_kf.files.text import as_path
from empirical_kf.survey import Known, Survey, survey


def run(arguments: argparse.Namespace) -> int:
    """Find the anchors, write them, and say how sure they are."""
    parameters = gather(arguments, 'noise_model_node')
    paths = list(dict.fromkeys(arguments.recordings))
    if not (parameters.get('anchors_file') or parameters.get('anchor_ids')):
        beside = next(filter(None, map(surveys.find_anchors_file, paths)), None)
        parameters |= {'anchors_file': str(beside)} if beside else {}
    _check_outputs(arguments, paths, parameters)
    settings = files.read_settings(parameters)
    unused = ('model.', 'model_file', 'process_noise', 'method')
    note_ignored([name for name in direct_names(arguments) if name.startswith(unused)], 'on survey')
    remarks: list[str] = []
    known = surveys.read_known(parameters, remarks)
    if parameters.get('anchors_file'):
        remarks.append(f'starting from the anchors in {parameters["anchors_file"]}')
    truth = not arguments.no_truth
    jobs = [partial(surveys.read_source, path, parameters, known, truth) for path in paths]
    sources = run_jobs('reading', jobs)
    for remark in dict.fromkeys([*remarks, *(text for item in sources for text in item.notes)]):
        note(remark)
    recordings = [source.recording for source in sources if source.recording is not None]
    # What a kit reports of its anchors is a guess like any other.
    reported = next((item.anchors for item in recordings if item.anchors), {})
    if len(set(map(tuple, reported.values()))) > 1 and not (known.positions or known.heights):
        known = Known(reported, flat=is_flat(reported))
    between = [source.between for source in sources]
    with progress_bar('surveying') as progress:
        try:
            result = survey(
                recordings, between, known, settings, mirror=arguments.mirror, progress=progress
            )
        except EmpiricalKfError as error:
            where = '' if str(error).startswith(tuple(paths)) else f'{", ".join(paths):.300}: '
            raise EmpiricalKfError(f'{where}{error}') from None
    surveys.write_anchors(arguments.out, result.anchors)
    if arguments.report:
        from empirical_kf.report.survey_report import write_survey_report

        write_survey_report(arguments.report, result, ', '.join(paths))
    _tell(result)
    say(f'wrote {" and ".join(filter(None, [arguments.out, arguments.report]))}')
    return 0


def _check_outputs(
    arguments: argparse.Namespace, paths: Sequence[str], parameters: Mapping[str, Any]
) -> None:
    out = as_path(arguments.out)
    if out.suffix.lower() in YAML_SUFFIXES:
        raise EmpiricalKfError(f'{out}: the anchors are written as a table; end its name in .csv')
    # Giving a track folder the anchors that it lacks changes no input.
    new = out.stem.lower() == 'anchors' and not out.exists()
    fills = new and not any(map(surveys.find_anchors_file, paths))
    inputs = [*paths, *arguments.params_file]
    check_outputs([out, arguments.report], [] if fills else inputs, parameters)
    check_outputs([arguments.report], inputs, parameters)
    if out.is_file() and out.stat().st_size and not (arguments.force or surveys.is_a_survey(out)):
        raise EmpiricalKfError(
            f'{out} exists and was not written by survey, so it may hold measurements; choose '
            'another name, or replace it with --force'
        )
    report = as_path(arguments.report or '.')
    if report.is_file() and not (arguments.force or report.suffix.lower() in ('.html', '.htm')):
        raise EmpiricalKfError(
            f'{report} exists and is no report; choose a name that ends in .html'
        )


def _tell(result: Survey) -> None:
    for remark in result.notes:
        note(remark)
    width = max(len(printable(name)) for name in ['anchor', *result.anchors])
    print(f'{"anchor":{width}}', *(f'{axis + " (m)":>17}' for axis in 'xyz'))
    for name, point in result.anchors.items():
        cells = (f'{round(at, 2) + 0.0:.2f} ± {by:.2f}' for at, by in zip(point, point.deviation))
        print(f'{printable(name):{width}}', *(f'{cell:>17}' for cell in cells))
    for finding in result.findings:
        print(printable(finding), flush=True)
    for warning in result.warnings:
        say(f'warning: {warning}')
