"""Check, before any work, that outputs can be written and that no input would be lost."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.atomic import check_writable
from empirical_kf.files.bags import is_bag
from empirical_kf.files.text import PathLike, as_path
from empirical_kf.files.tracks import is_track_file

_FILE_PARAMETERS = ('anchors_file', 'tags_file', 'tle_file', 'truth_file')


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike], parameters: Mapping[str, Any]
) -> None:
    """Raise if an output is unwritable, is named twice, or is an input or a part of one."""
    named = [parameters.get(name) for name in _FILE_PARAMETERS]
    named += [*inputs, *parameters.get('message_files', ())]
    sources = [as_path(path) for path in named if path]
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


def _would_change(output: Path, source: Path) -> bool:
    if _same(output, source):
        return True
    if not source.is_dir():
        # A table is read with the anchors beside it, and a bag's file has its metadata there.
        beside = _same(output.parent, source.parent) and output.is_file()
        return beside and (is_track_file(output) or output.name == 'metadata.yaml')
    if not _same(output.parent, source):
        return False
    # A bag's file in a track folder would make the folder a bag.
    in_bag = output.suffix.lower() in ('.mcap', '.db3', '.zstd') or output.name == 'metadata.yaml'
    return in_bag or (not is_bag(source) and is_track_file(output))


def _same(first: Path, second: Path) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False
