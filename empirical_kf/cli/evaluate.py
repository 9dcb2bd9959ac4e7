"""`empirical-kf evaluate`: score estimates against ground truth."""

from __future__ import annotations

import argparse
import json
import math
from dataclasses import asdict

from empirical_kf import files, report
from empirical_kf.cli.console import note, progress_bar, say
from empirical_kf.cli.outputs import check_outputs
from empirical_kf.cli.parameters import direct_names, gather, note_ignored
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.bags import is_bag
from empirical_kf.files.text import as_path


def run(arguments: argparse.Namespace) -> int:
    """Print the error of each part that both the estimates and the ground truth hold."""
    parameters = gather(arguments, 'noise_model_node')
    inputs = [arguments.estimate, arguments.truth, *arguments.params_file]
    check_outputs([arguments.report], inputs, parameters)
    if is_bag(as_path(arguments.estimate)):
        raise EmpiricalKfError(
            f'{arguments.estimate} is a bag; give the estimates first, as CSV or TUM from replay, '
            'and then the ground truth'
        )
    of_truth = (
        'truth_topic',
        'truth_frame',
        'odometry_topic',
        'message_files',
        'time_unit',
        'column_names',
    )
    note_ignored([name for name in direct_names(arguments) if name not in of_truth], 'on evaluate')
    estimates = files.read_estimates(arguments.estimate)
    with progress_bar('reading') as progress:
        truth = files.read_truth(arguments.truth, parameters, notify=note, progress=progress)
    start = float(estimates.time[0]) + arguments.skip
    try:
        scores = report.score(estimates, truth, start=start)
    except EmpiricalKfError as error:
        raise EmpiricalKfError(f'{arguments.estimate} against {arguments.truth}: {error}') from None
    if arguments.report:
        scored = estimates.select(estimates.time >= start)
        report.write_evaluation_report(arguments.report, scored, truth, arguments.estimate)
        say(f'wrote {arguments.report}')
    print(json.dumps(asdict(scores), indent=2) if arguments.json else _text(scores))
    return 0


def _text(scores: report.Scores) -> str:
    lines = []
    for name, part, factor, unit in (
        ('position', scores.position, 1.0, 'm'),
        ('attitude', scores.attitude, math.degrees(1), 'deg'),
        ('heading', scores.heading, math.degrees(1), 'deg'),
    ):
        if part is None:
            continue
        lines.append(f'{name} error, over {part.count} estimates')
        sizes = {'mean': part.mean, 'RMS': part.rms, '95th percentile': part.p95}
        lines += [f'  {label:16}{factor * size:9.4f} {unit}' for label, size in sizes.items()]
        if part.coverage is not None:
            lines.append(
                f'  {"coverage":16}{part.coverage:9.4f} of the 95% regions hold the ground truth'
            )
    return '\n'.join(lines)
