"""Check, before any work, that outputs can be written and that no input would be lost."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.atomic import check_writable
from empirical_kf.files.bags import is_bag
from empirical_kf.files.logs.formats import holds_measurements
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.files.tracks.file_names import is_track_file

_FILE_PARAMETERS = ('anchors_file', 'tags_file', 'tle_file', 'truth_file', 'known_points_file')


def check_outputs(
    outputs: Iterable[PathLike | None],
    inputs: Iterable[PathLike | None],
    parameters: Mapping[str, Any],
    *,
    mcap: bool = False,
) -> None:
    """Raise if an output is unwritable, is named twice, or is an input or a part of one.

    ``mcap`` says that the outputs are MCAP files. No other may have the name of a bag.
    """
    named = [parameters.get(name) for name in _FILE_PARAMETERS]
    named += [*inputs, *parameters.get('message_files', ()), *parameters.get('sensor_files', ())]
    sources = [as_path(path) for path in named if path]
    sources += [path.parent for path in sources if path.name == 'metadata.yaml']
    taken = set()
    for output in (as_path(path) for path in outputs if path is not None):
        target = Path(os.path.realpath(output))
        if target in taken:
            raise EmpiricalKfError(f'{output} is named for two outputs; give each its own file')
        taken.add(target)
        for source in sources:
            # Either end of a symbolic link may be what the recording reads.
            if _would_change(output, source) or _would_change(target, source):
                raise EmpiricalKfError(
                    f'writing {output} would overwrite or change the input {source}; '
                    'choose another name'
                )
        check_writable(output)
        _check_not_a_bag(output, mcap)
        _check_not_a_bag(target, mcap)


def _check_not_a_bag(output: Path, mcap: bool) -> None:
    """Spare the recording that `--out *.bag`, with its own name forgotten, would replace."""
    if not is_bag(output):
        return
    if not (mcap and output.suffix.lower() == '.mcap'):
        raise EmpiricalKfError(
            f'{output} is the name of a bag, and only replay writes one, as .mcap; '
            'choose another name'
        )
    if output.exists() and output.with_name('metadata.yaml').exists():
        raise EmpiricalKfError(
            f'writing {output} would overwrite a part of the bag {output.parent}; '
            'choose another name'
        )


def _would_change(output: Path, source: Path) -> bool:
    if _same(output, source):
        return True
    if source.is_dir():
        # Even a new file of such a name could be read as a part, or change what the folder is.
        return _same(output.parent, source) and (
            is_track_file(output) or is_bag(output) or _is_measured(output)
        )
    # A table is read with the anchors beside it.
    return _same(output.parent, source.parent) and output.is_file() and is_track_file(output)


def _is_measured(path: Path) -> bool:
    """Say whether a file of any name holds measurements, which its folder may be read for."""
    try:
        return path.is_file() and holds_measurements(path)
    except EmpiricalKfError:
        return False


def _same(first: Path, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False
