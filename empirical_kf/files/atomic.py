"""Write a file so that a reader, or a crash, finds the old contents or the new, never a part."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.text import PathLike, as_path


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path of the same name, and move what is written there to ``path``.

    A file or a folder may be made at the temporary path. If the block raises, ``path`` stays as it
    was. A pipe or a device cannot be replaced, so it is yielded itself.
    """
    path = as_path(path)
    with _explained(path):
        if _is_stream(path):
            yield path
            return
        target = Path(os.path.realpath(path))
        with tempfile.TemporaryDirectory(prefix='.partial-', dir=target.parent) as folder:
            temporary = Path(folder) / target.name
            yield temporary
            if temporary.is_file():
                with temporary.open('rb+') as file:
                    os.fsync(file.fileno())
                if target.is_file():
                    shutil.copymode(target, temporary)
            os.replace(temporary, target)


def write_text(path: PathLike, text: str) -> None:
    """Write ``text`` atomically, as UTF-8."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode('utf-8', 'backslashreplace'))


def check_writable(path: PathLike) -> None:
    """Raise now if writing a file at ``path`` would fail after long work."""
    path = as_path(path)
    with _explained(path):
        if path.is_dir():
            raise EmpiricalKfError(f'cannot write {path}: it is a folder; give the name of a file')
        if path.exists() and not os.access(path, os.W_OK):
            raise EmpiricalKfError(f'cannot write {path}: it is read-only; choose another name')
        if not _is_stream(path):
            os.rmdir(tempfile.mkdtemp(prefix='.partial-', dir=Path(os.path.realpath(path)).parent))


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        if not os.path.isdir(path.parent):
            cause = f'there is no folder {path.parent}; create it, or choose another place'
        else:
            cause = f'{error.strerror or error}; choose another place'
        raise EmpiricalKfError(f'cannot write {path}: {cause}') from None
