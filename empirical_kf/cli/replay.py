"""`empirical-kf replay`: recordings in, estimates out."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from empirical_kf import files
from empirical_kf.cli.arguments import FORMATS
from empirical_kf.cli.console import note, say
from empirical_kf.cli.outputs import check_outputs
from empirical_kf.cli.parameters import gather, note_ignored
from empirical_kf.cli.workers import Progress, run_jobs
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimates, Recording, Settings, replay_blocks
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


def run(arguments: argparse.Namespace) -> int:
    """Replay each recording. One that fails does not stop the others."""
    parameters = gather(arguments, 'filter_node')
    paths, out = arguments.recordings, as_path(arguments.out)
    file = parameters.get('model_file') if arguments.model is None else arguments.model
    if arguments.model == '':
        raise EmpiricalKfError('--model is empty; give a model file, or leave the option out')
    ignored = ['model_file'] if parameters.get('model_file', file) != file else []
    ignored += ['model.…'] if file and any(name.startswith('model.') for name in parameters) else []
    note_ignored(ignored, f'beside the model {file}')
    ending = out.suffix.lower().lstrip('.')
    plan = _Plan(
        parameters,
        files.read_settings(parameters),
        files.load_model(file) if file else files.model_from_parameters(parameters),
        arguments.smooth,
        arguments.format or (ending if ending in FORMATS else 'csv'),
        several=len(paths) > 1,
    )
    outputs = [out]
    if plan.several or arguments.out.endswith(os.sep):
        outputs = [out / f'{name}.{plan.format}' for name in _distinct_names(paths)]
        _make_folder(out)
    models = [file or '', parameters.get('model_file', '')]
    check_outputs(
        outputs, [*paths, *arguments.params_file, *models], parameters, mcap=plan.format == 'mcap'
    )
    jobs = [partial(_attempt, path, output, plan) for path, output in zip(paths, outputs)]
    failures = run_jobs('replaying', jobs).count(False)
    if failures:
        raise EmpiricalKfError(f'{failures} of {len(paths)} recordings could not be replayed')
    return 0


def _distinct_names(paths: Sequence[str]) -> list[str]:
    """Name each recording by its own name, after those of as few folders as tell them apart."""
    whole = [Path(os.path.abspath(as_path(path))) for path in paths]
    parts = [(*path.parts[1:-1], path.name if path.is_dir() else path.stem) for path in whole]
    for depth in range(1, max(map(len, parts)) + 1):
        names = ['_'.join(part[-depth:]) for part in parts]
        if len(set(names)) == len(names):
            return names
    return [f'{part[-1]}_{index + 1}' for index, part in enumerate(parts)]


def _make_folder(path: Path) -> None:
    if path.is_file() or (path.suffix.lower().lstrip('.') in FORMATS and not path.is_dir()):
        raise EmpiricalKfError(f'--out {path} names a file; several recordings need a folder')
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise EmpiricalKfError(
            f'cannot make the folder {path}: {error.strerror}; choose another place'
        ) from None


def _attempt(path: str, output: Path, plan: _Plan, progress: Progress) -> bool:
    try:
        _replay(path, output, plan, progress)
    except EmpiricalKfError as error:
        if not plan.several:
            raise
        say(f'error: {_about(path, str(error))}')
        return False
    return True


def _about(path: str, text: str) -> str:
    return text if str(as_path(path)) in text else f'{path}: {text}'


def _replay(path: str, output: Path, plan: _Plan, progress: Progress) -> None:
    def notify(text: str) -> None:
        note(_about(path, text) if plan.several else text)

    # Decoding takes most of a bag's time, and little of a table's.
    reading = 0.9 if bags.is_bag(as_path(path)) else 0.1
    recording = files.read_recording(
        path,
        plan.parameters,
        truth=False,
        progress=lambda share: progress(reading * share),
        notify=notify,
    )
    for remark in recording.notes:
        notify(remark)
    blocks = replay_blocks(
        recording,
        plan.settings,
        plan.model,
        smooth=plan.smooth,
        notify=notify,
        progress=lambda share: progress(reading + (1 - reading) * share),
    )
    say(f'wrote {_write(output, blocks, recording, plan):,} estimates to {output}')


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
