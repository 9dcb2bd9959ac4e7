"""Find the files that make up a bag, and bring each into a state in which it can be read."""

from __future__ import annotations

import re
import shutil
import sqlite3
from contextlib import closing, suppress
from os import PathLike
from pathlib import Path

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.bags.library import zstd
from empirical_kf.files.safe_yaml import read_yaml

_STORAGE = re.compile(r'.+\.(db3|mcap|bag)(\.zstd|\.active)?', re.I)
_TRACK_TABLE = re.compile(r'(ranges|imu)\.(csv|tsv|txt)', re.I)


def is_bag(path: str | PathLike[str]) -> bool:
    """Return whether a path names a bag's folder, its metadata.yaml, or one of its files."""
    path = Path(path)
    if not path.is_dir():
        return path.name == 'metadata.yaml' or bool(_STORAGE.fullmatch(path.name))
    try:
        inside = list(path.iterdir())
    except OSError:
        return False
    # A track folder stays one when a bag of estimates is saved into it.
    if any(_TRACK_TABLE.fullmatch(item.name) for item in inside):
        return False
    return any(item.name == 'metadata.yaml' or _STORAGE.fullmatch(item.name) for item in inside)


def storage_files(path: Path, notes: list[str]) -> list[Path]:
    """Return a bag's files in the order in which they were recorded."""
    if not path.exists():
        raise EmpiricalKfError(f'{path}: no such file or folder')
    folder = path.parent if path.name == 'metadata.yaml' else path
    if not folder.is_dir():
        return [path]
    # Playing a compressed bag leaves a plain copy beside each file, and only one may be read.
    found: dict[str, Path] = {}
    for item in sorted(folder.iterdir(), key=_natural_order):
        if _STORAGE.fullmatch(item.name) and not item.name.startswith('._') and item.is_file():
            found.setdefault(item.name.removesuffix('.zstd'), item)
    if not found:
        raise EmpiricalKfError(f'{folder} holds no .db3, .mcap or .bag file; copy the whole bag')
    listed = _listed_files(folder / 'metadata.yaml')
    if any(name in found for name in listed):
        if missing := [name for name in listed if name not in found]:
            notes.append(f'{folder} is incomplete: it lacks {", ".join(missing)}')
        return [found[name] for name in listed if name in found]
    if len(found) > 1 or not next(iter(found)).endswith('.bag'):
        notes.append(f'{folder} has no metadata.yaml that fits it; read {", ".join(found)}')
    return list(found.values())


def prepare(file: Path, scratch: Path) -> Path:
    """Return ``file``, or a stand-in in ``scratch`` if rosbags cannot read it as it is."""
    copy = scratch / re.sub('[?#%]', '_', file.name.removesuffix('.zstd'))
    log = file.with_name(f'{file.name}-wal')
    if file.suffix == '.zstd':
        # What a cut file yields is itself a cut bag, which is reported when it is read.
        cut = suppress(EOFError, zstd().ZstdError)
        with zstd().open(file) as source, copy.open('wb') as target, cut:
            while block := source.read1(2**20):
                target.write(block)
    elif log.is_file() and log.stat().st_size:
        # A recorder that was killed leaves its last messages in the log, which rosbags ignores.
        shutil.copyfile(file, copy)
        shutil.copyfile(log, f'{copy}-wal')
        with suppress(sqlite3.Error), closing(sqlite3.connect(copy)) as database:
            database.execute('PRAGMA wal_checkpoint(TRUNCATE)')
    elif re.search('[?#%]', str(file)):
        # rosbags gives SQLite the path as a URI, in which these signs mean something else.
        copy.symlink_to(file.resolve())
    else:
        return file
    return copy


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if part.isdecimal() else part for part in re.split(r'(\d+)', path.name)]


def _listed_files(metadata: Path) -> list[str]:
    """Return the files that metadata.yaml names. The files themselves hold all else it says."""
    try:
        names = read_yaml(metadata)['rosbag2_bagfile_information']['relative_file_paths']
        return list(dict.fromkeys(Path(name).name.removesuffix('.zstd') for name in names))
    except (EmpiricalKfError, LookupError, TypeError):
        return []
