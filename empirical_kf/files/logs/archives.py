"""Unpack the ZIP archive that a phone's app exports, or a workbook's sheets, into a folder."""

from __future__ import annotations

import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.points import YAML_SUFFIXES
from empirical_kf.files.tracks.file_names import TABLE_SUFFIXES
from empirical_kf.files.workbooks import is_workbook, sheets

MAX_BYTES = 1 << 31
MAX_FILES = 4096


def is_archive(path: Path) -> bool:
    """Say whether a path names a ZIP archive, or a workbook of several sheets."""
    if is_workbook(path):
        return len(sheets(path)) > 1
    return path.suffix.lower() == '.zip' and path.is_file()


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, Callable[[str], str]]]:
    """Yield a folder of an archive's uppermost tables, and what puts its name back in a message."""
    with TemporaryDirectory(prefix='empirical_kf_') as folder:

        def restore(text: str) -> str:
            return text.replace(folder, str(path))

        try:
            _unpack(path, Path(folder))
        except EmpiricalKfError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            ValueError,
        ) as error:
            raise EmpiricalKfError(f'cannot unpack {path}: {error}; export it again') from None
        try:
            yield Path(folder), restore
        except EmpiricalKfError as error:
            raise EmpiricalKfError(restore(str(error))) from None


def _unpack(path: Path, folder: Path) -> None:
    if is_workbook(path):
        for name, table in sheets(path).items():
            (folder / (re.sub(r'[^\w -]', '_', name.strip()) + '.csv')).write_bytes(table)
        return
    with zipfile.ZipFile(path) as archive:
        for name, member in _tables(path, archive).items():
            with archive.open(member) as source, (folder / name).open('wb') as target:
                shutil.copyfileobj(source, target)


def _tables(path: Path, archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the members to unpack by their bare names, so that none can leave the folder."""
    members = {PurePosixPath(item.filename.replace('\\', '/')): item for item in archive.infolist()}
    suffixes = (*TABLE_SUFFIXES, *YAML_SUFFIXES, '.tle', '.omm', '.kvn', '.xml')
    names = [k for k in members if k.suffix.lower() in suffixes and not k.name.startswith('.')]
    depth = min((len(name.parts) for name in names), default=0)
    names = [name for name in names if len(name.parts) == depth]
    if len({name.parent for name in names}) != 1:
        raise EmpiricalKfError(f'{path} is not one folder of tables; unpack it, and give a folder')
    if len(names) > MAX_FILES or sum(members[name].file_size for name in names) > MAX_BYTES:
        raise EmpiricalKfError(
            f'{path} holds over {MAX_FILES:,} tables or {MAX_BYTES >> 30} GiB; unpack it first'
        )
    return {name.name: members[name] for name in names}
