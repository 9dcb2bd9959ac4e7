"""Decode text files, whatever encoding and line ends they were saved with."""

from __future__ import annotations

import codecs
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from empirical_kf.errors import EmpiricalKfError

PathLike: TypeAlias = 'str | os.PathLike[str]'

MAX_LINE = 1 << 20
_BLOCK = 1 << 18

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, 'utf-32'),
    (codecs.BOM_UTF32_BE, 'utf-32'),
    (codecs.BOM_UTF16_LE, 'utf-16'),
    (codecs.BOM_UTF16_BE, 'utf-16'),
)
_NOT_TEXT = (
    ((b'PK\x03\x04', b'\xd0\xcf\x11\xe0'), 'a workbook or an archive; save it as CSV'),
    ((b'\x1f\x8b', b'\x28\xb5\x2f\xfd', b'\xfd7zXZ'), 'compressed; unpack it first'),
)
# The 'surrogateescape' handler keeps each byte that is not UTF-8 as one of these characters.
_STRAY_BYTES = re.compile('[\udc80-\udcff]+')


def as_path(path: PathLike) -> Path:
    """Return ``path`` with ``~`` expanded, which no shell does inside a parameter."""
    if '\0' in os.fspath(path):
        raise EmpiricalKfError(f'{os.fspath(path)!r:.80} is not a file name')
    return Path(os.path.expanduser(path))


class Remarks:
    """Errors and notes that name a file."""

    path: Path
    notes: list[str]

    def error(self, cause: str) -> EmpiricalKfError:
        """Return an error that names the file."""
        return EmpiricalKfError(f'{self.path}: {cause}')

    def note(self, remark: str) -> None:
        """Keep a remark for the user."""
        self.notes.append(f'{self.path}: {remark}')


class TextFile:
    """A file that is read in pieces of bounded size.

    Attributes:
        path: Where it is.
        size: Its length in bytes.
        share: How much of it has been read, from 0 to 1.
        unended: Whether the last line, once it has been read, had no line end.
        legacy: Whether bytes that are not UTF-8 were met, and read as Windows-1252.
    """

    def __init__(self, path: PathLike, noisy: bool = False) -> None:
        """Find the file. One that is ``noisy`` may hold stray bytes, as a serial line gives."""
        self._noisy = noisy
        self.unended = False
        self.path = as_path(path)
        self.share = 0.0
        self.legacy = False
        try:
            self.size = self.path.stat().st_size
        except OSError as error:
            raise self._unreadable(error) from None
        if not self.path.is_file():
            kind = 'a folder' if self.path.is_dir() else 'a pipe or a device'
            raise EmpiricalKfError(f'{self.path} is {kind}; give a file')

    def pieces(self) -> Iterator[str]:
        """Yield the text in whole lines, each ended by a line feed."""
        rest, self.unended = '', False
        for block in self._blocks():
            text = rest + block
            end = text.rfind('\n') + 1
            # An odd count of quotes may be a cell with a line break, which must stay in one piece.
            quoted = not self._noisy and len(text) < MAX_LINE and '"' in text
            if quoted and text.count('"', 0, end) % 2:
                end = 0
            rest = text[end:]
            if len(rest) > MAX_LINE:
                raise EmpiricalKfError(
                    f'{self.path} has a line of over {MAX_LINE:,} characters; '
                    'check that it is the right file'
                )
            if end:
                yield text[:end]
        if rest:
            self.unended = not rest.endswith('\n')
            yield rest + '\n' * self.unended

    def _blocks(self) -> Iterator[str]:
        try:
            with self.path.open('rb') as file:
                data = file.read(_BLOCK)
                encoding = self._encoding(data)
                errors = 'surrogateescape' if encoding == 'utf-8-sig' else 'replace'
                decoder = codecs.getincrementaldecoder(encoding)(errors)
                lines = io.IncrementalNewlineDecoder(decoder, translate=True)
                while data:
                    self.share = min(file.tell() / max(self.size, 1), 1.0)
                    yield self._cleaned(lines.decode(data))
                    data = file.read(_BLOCK)
                yield self._cleaned(lines.decode(b'', final=True))
        except OSError as error:
            raise self._unreadable(error) from None

    def _cleaned(self, text: str) -> str:
        if not text.isascii():
            text, count = _STRAY_BYTES.subn(_as_windows_1252, text.replace('\ufeff', ''))
            self.legacy |= count > 0
        # Loggers that lose power leave runs of NUL, and DOS programs end with Ctrl-Z.
        return text.replace('\0', '').replace('\x1a', '')

    def _encoding(self, start: bytes) -> str:
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        for signatures, cause in _NOT_TEXT:
            if start.startswith(signatures):
                raise EmpiricalKfError(f'{self.path} is {cause}')
        start = start[:2048]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.05 * len(start):
            return 'utf-16-le' if odd > even else 'utf-16-be'
        strays = 0 if self._noisy else len(re.findall(rb'[\x01-\x08\x0e-\x19]', start))
        if strays > 0.02 * len(start) + 1:
            raise EmpiricalKfError(f'{self.path} is not text; check that it is the right file')
        return 'utf-8-sig'

    def _unreadable(self, error: OSError) -> EmpiricalKfError:
        return EmpiricalKfError(f'cannot read {self.path}: {error.strerror}; check the path')


def read_text(path: PathLike, limit: int) -> str:
    """Return the whole of a file, which may be at most ``limit`` bytes long."""
    file = TextFile(path)
    if file.size > limit:
        raise EmpiricalKfError(
            f'{file.path} is too large: {file.size:,} bytes, where the limit is {limit:,}; '
            'check that it is the right file'
        )
    return ''.join(file.pieces())


def _as_windows_1252(match: re.Match[str]) -> str:
    return match[0].encode('utf-8', 'surrogateescape').decode('cp1252', 'replace')
