"""`empirical-kf replay`: recordings in, estimates out."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from empirical_kf import files
from empirical_kf.cli.arguments import FORMATS
from empirical_kf.cli.console import note, printable, say
from empirical_kf.cli.outputs import check_outputs
from empirical_kf.cli.parameters import gather, read_model
from empirical_kf.cli.workers import Progress, run_jobs
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimates, Recording, Settings, replay_blocks
from empirical_kf.estimation.fleets import split_fleet, tag_name
from empirical_kf.estimation.notices import Notices
from empirical_kf.files import bags
from empirical_kf.files.text import as_path
from empirical_kf.models import Model


@dataclass(frozen=True)
class _Plan:
    """What every recording is replayed with."""

    parameters: Mapping[str, Any]
    settings: Settings
    model: Model | None
    smooth: bool
    format: str
    several: bool
    into_folder: bool
    inputs: Sequence[Any]


def run(arguments: argparse.Namespace) -> int:
    """Replay each recording. One that fails does not stop the others."""
    parameters = gather(arguments, 'filter_node')
    paths, out = arguments.recordings, as_path(arguments.out)
    ending = out.suffix.lower().lstrip('.')
    inputs = [*paths, *arguments.params_file, arguments.model, parameters.get('model_file')]
    plan = _Plan(
        parameters,
        files.read_settings(parameters),
        read_model(arguments, parameters),
        arguments.smooth,
        arguments.format or (ending if ending in FORMATS else 'csv'),
        several=len(paths) > 1,
        into_folder=len(paths) > 1 or arguments.out.endswith(os.sep),
        inputs=inputs,
    )
    outputs = _outputs('--out', arguments.out, paths, plan.format)
    reports: Sequence[Path | None] = [None] * len(paths)
    if arguments.report is not None:
        reports = _outputs('--report', arguments.report, paths, 'html')
    check_outputs(outputs, inputs, parameters, mcap=plan.format == 'mcap')
    check_outputs(reports, inputs, parameters)
    check_outputs([*outputs, *reports], [], {}, mcap=plan.format == 'mcap')
    jobs = [partial(_attempt, *job, plan) for job in zip(paths, outputs, reports)]
    failures = run_jobs('replaying', jobs).count(False)
    if failures:
        raise EmpiricalKfError(f'{failures} of {len(paths)} recordings could not be replayed')
    return 0


def _outputs(option: str, given: str, paths: Sequence[str], ending: str) -> list[Path]:
    """Return the file that an option names or, in its folder, one for each recording."""
    path = as_path(given)
    if len(paths) == 1 and not given.endswith(os.sep):
        return [path]
    _make_folder(option, path)
    return [path / f'{name}.{ending}' for name in _distinct_names(paths)]


def _distinct_names(paths: Sequence[str]) -> list[str]:
    """Name each recording by its own name, after those of as few folders as tell them apart."""
    whole = [Path(os.path.abspath(as_path(path))) for path in paths]
    parts = [(*path.parts[1:-1], path.name if path.is_dir() else path.stem) for path in whole]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ['_'.join(part[-depth:]) for part in parts]
        if len(set(names)) == len(names):
            return names
    return [f'{part[-1]}_{index + 1}' for index, part in enumerate(parts)]


def _make_folder(option: str, path: Path) -> None:
    like_a_file = path.suffix.lower().lstrip('.') in (*FORMATS, 'html')
    if path.is_file() or (like_a_file and not path.is_dir()):
        raise EmpiricalKfError(f'{option} {path} names a file; several recordings need a folder')
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise EmpiricalKfError(
            f'cannot make the folder {path}: {error.strerror}; choose another place'
        ) from None


def _attempt(path: str, output: Path, report: Path | None, plan: _Plan, progress: Progress) -> bool:
    try:
        _replay(path, output, report, plan, progress)
    except EmpiricalKfError as error:
        if not plan.several:
            raise
        say(f'error: {_about(path, str(error))}')
        return False
    return True


def _about(path: str, text: str) -> str:
    return text if str(as_path(path)) in text else f'{path}: {text}'


def _replay(path: str, output: Path, report: Path | None, plan: _Plan, progress: Progress) -> None:
    notes: list[str] = []

    def notify(text: str) -> None:
        notes.append(text)
        note(_about(path, text) if plan.several else text)

    # Decoding takes most of a bag's time, and little of a table's.
    reading = 0.9 if bags.is_bag(as_path(path)) else 0.1
    recording = files.read_recording(
        path,
        plan.parameters,
        truth=False,
        fleet=plan.into_folder,
        progress=lambda share: progress(reading * share),
        notify=notify,
    )
    for remark in recording.notes:
        notify(remark)

    def filtering(share: float) -> None:
        progress(reading + (1 - reading) * share)

    tags = split_fleet(recording)
    if tags and plan.into_folder:
        _replay_fleet(tags, output, report, plan, filtering)
        return
    if tags:
        notify(f'it holds {len(tags)} tags; for a track of each, end --out with {os.sep}')
    _replay_body(recording, output, report, plan, notify, notes, filtering)


def _replay_fleet(
    tags: Mapping[str, Recording],
    output: Path,
    report: Path | None,
    plan: _Plan,
    progress: Progress,
) -> None:
    """Write a track of each tag, named after ``output``. A tag that never starts is passed over."""
    names: list[str] = []
    said, failures = Notices(), 0
    for number, (tag, recording) in enumerate(tags.items()):
        names.append(name := tag_name(tag, names))
        own = output.with_stem(f'{output.stem}_{name}')
        page = report and report.with_stem(f'{report.stem}_{name}')
        check_outputs([own], plan.inputs, plan.parameters, mcap=plan.format == 'mcap')
        check_outputs([page], plan.inputs, plan.parameters)
        notes: list[str] = []
        try:
            _replay_body(recording, own, page, replace(plan, several=True), notes.append, notes)
        except EmpiricalKfError as error:
            failures += 1
            if failures == len(tags):
                raise
            say(f'warning: {error}')
        # What holds for every tag, such as a missing model, is said of the first alone.
        for text in notes:
            said.say(text, f'{recording.name}: {text}')
        for text in said.take():
            note(text)
        progress((number + 1) / len(tags))


def _replay_body(
    recording: Recording,
    output: Path,
    report: Path | None,
    plan: _Plan,
    notify: Callable[[str], None],
    notes: Sequence[str],
    progress: Progress | None = None,
) -> None:
    blocks = replay_blocks(
        recording,
        plan.settings,
        plan.model,
        smooth=plan.smooth,
        output_rate=plan.parameters.get('output_rate'),
        notify=notify,
        progress=progress,
    )
    kept = list(blocks) if report else []
    say(f'wrote {_write(output, kept or blocks, recording, plan):,} estimates to {output}')
    if report:
        _report(report, recording, Estimates.concatenate(kept), plan, notes)


def _report(
    path: Path, recording: Recording, estimates: Estimates, plan: _Plan, notes: Sequence[str]
) -> None:
    from empirical_kf.report.replay_report import write_replay_report
    from empirical_kf.report.run_summary import summarise_run
    from empirical_kf.report.verdict import judge

    summary = summarise_run(recording, plan.settings, plan.model or Model())
    verdict = judge(summary, estimates)
    write_replay_report(path, summary, estimates, verdict, notes)
    print(printable(f'{recording.name}: ' * plan.several + ' '.join(verdict)), flush=True)
    say(f'wrote {path}')


def _write(output: Path, blocks: Iterable[Estimates], recording: Recording, plan: _Plan) -> int:
    if plan.format != 'mcap':
        return (files.write_tum if plan.format == 'tum' else files.write_estimates)(output, blocks)
    counts = []

    def counted() -> Iterator[Estimates]:
        for block in blocks:
            counts.append(len(block.time))
            yield block

    frames = plan.parameters.get('map_frame', 'map'), plan.parameters.get('base_frame', 'base_link')
    bags.write_bag(output, counted(), recording.anchors, frames)
    return sum(counts)
