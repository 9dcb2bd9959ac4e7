"""Decode text files, whatever encoding and line ends they were saved with."""

from __future__ import annotations

import codecs
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.workbooks import is_workbook, sheets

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
#: How the files that are not read begin, and what each is, with the way to export it.
_NOT_TEXT = (
    (rb'PK\x03\x04.{26}mimetype', 'an OpenDocument file; save it as CSV or .xlsx'),
    (rb'PK\x03\x04', 'a workbook or an archive; save it as CSV, or name it .xlsx or .zip'),
    (rb'\xd0\xcf\x11\xe0', 'an old or a locked workbook; save it as CSV or .xlsx'),
    (
        rb'\x1f\x8b|\x28\xb5\x2f\xfd|\xfd7zXZ|BZh\d1AY|7z\xbc\xaf|Rar!\x1a',
        'compressed; unpack it first',
    ),
    (rb'MATLAB \d\.\d MAT-file', "a MAT-file; save its table with MATLAB's writetable"),
    (rb'\x89HDF', 'an HDF5 file; save its table as CSV, as h5py and numpy.savetxt can'),
    (rb'\x93NUMPY', 'a NumPy array; save it with numpy.savetxt, with a header'),
    (
        rb'PAR1\x15|ARROW1\0|\x80[\x04\x05]\x95',
        "Parquet, Arrow or a pickle; save it with pandas' to_csv",
    ),
    (rb'%PDF-|\x89PNG|\xff\xd8\xff', 'a document or a picture; give the table that it shows'),
    (
        rb'\xfa\xff[\x00-\x1f\x30-\x3f]',
        'an Xsens .mtb log; export it as text from MT Manager, with Acc and Gyr',
    ),
    (
        rb'\x00[\x04-\x07].{6}[\xfd\xfe]',
        "a MAVLink telemetry log; give the vehicle's own log, ArduPilot's .BIN or PX4's .ulg",
    ),
    # A capture of a serial line may begin within a packet.
    (
        rb'.{0,40}?(?:(?:U[\x50-\x5a].{9}){8}|(?:Ua.{18}){4}|(?:Ua.{26}){4})',
        "a WitMotion sensor's binary log; play it in WitMotion's program, and record that as text",
    ),
    (
        rb'.{0,127}?(?:U\x01.{126}){3}',
        'a Nooploop LinkTrack binary log; export it from NAssistant, or record a bag',
    ),
)
#: Bytes that no text has. A run of NUL counts once, since a logger that loses power leaves one.
_CONTROLS = re.compile(rb'[\x01-\x08\x0e-\x19]|\0+')
#: What cannot be shown, as it stands or as `repr` spells it.
_UNPRINTABLE = re.compile(r'(?:\\x[0-9a-f]{2}|[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffd])+')
# The 'surrogateescape' handler keeps each byte that is not UTF-8 as one of these characters.
_STRAY_BYTES = re.compile('[\udc80-\udcff]+')


def as_path(path: PathLike) -> Path:
    """Return ``path`` with ``~`` expanded, which no shell does inside a parameter."""
    if '\0' in os.fspath(path):
        raise EmpiricalKfError(f'{os.fspath(path)!r:.80} is not a file name')
    return Path(os.path.expanduser(path))


def printable(text: str) -> str:
    """Return a message that quotes a file, with a question mark for each run of raw bytes."""
    return _UNPRINTABLE.sub('?', text)


class Remarks:
    """Errors and notes that name a file."""

    path: Path
    notes: list[str]

    def error(self, cause: str) -> EmpiricalKfError:
        """Return an error that names the file."""
        return EmpiricalKfError(f'{self.path}: {printable(cause)}')

    def note(self, remark: str) -> None:
        """Keep a remark for the user."""
        self.notes.append(f'{self.path}: {printable(remark)}')


class TextFile:
    """A file that is read in pieces of bounded size. Of a workbook, it is the first sheet.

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

    def _open(self) -> BinaryIO:
        if not is_workbook(self.path):
            return self.path.open('rb')
        data = next(iter(sheets(self.path).values()), b'')
        self.size = len(data)
        return io.BytesIO(data)

    def _blocks(self) -> Iterator[str]:
        try:
            with self._open() as file:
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
        for signature, cause in _NOT_TEXT:
            if re.match(signature, start, re.DOTALL):
                raise EmpiricalKfError(f'{self.path} is {cause}')
        start = start[:2048]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.05 * len(start):
            return 'utf-16-le' if odd > even else 'utf-16-be'
        strays = 0 if self._noisy else len(_CONTROLS.findall(start))
        if strays > 0.02 * len(start) + 1:
            raise EmpiricalKfError(
                f'{self.path} is not text, nor a binary log that is read; export it as CSV from '
                'the program that recorded it'
            )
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
