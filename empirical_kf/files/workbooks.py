"""Give the sheets of an Excel workbook as CSV, so that one reader serves both."""

from __future__ import annotations

import csv
import datetime
import functools
import io
import warnings
import zipfile
from pathlib import Path

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.extras import install_hint

SUFFIXES = ('.xlsx', '.xlsm')
#: The most that a workbook may hold once it is unpacked, since its sheets are kept in memory.
MAX_BYTES = 1 << 29


def is_workbook(path: Path) -> bool:
    """Say whether a file is a workbook: a ZIP archive with the name of one."""
    return path.suffix.lower() in SUFFIXES and zipfile.is_zipfile(path)


def sheets(path: Path) -> dict[str, bytes]:
    """Return each visible sheet that has cells, by its name, as CSV in UTF-8."""
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise EmpiricalKfError(
            f'{path} is a workbook, which needs the openpyxl library; save it as CSV, or '
            + install_hint('openpyxl')
        ) from None
    status = path.stat()
    return _converted(path.absolute(), status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=1)
def _converted(path: Path, *version: int) -> dict[str, bytes]:
    """Convert a workbook once, though each reader that may suit it opens it anew."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f'it unpacks to over {MAX_BYTES >> 20} MiB')
        # openpyxl warns of styles that it lacks, and raises whatever damaged XML leads it to.
        with path.open('rb') as file, warnings.catch_warnings():
            warnings.simplefilter('ignore')
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            found = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state a wrong size.
                text = io.StringIO()
                rows = sheet.values if sheet.sheet_state == 'visible' else ()
                csv.writer(text).writerows(map(_cell, row) for row in rows)
                if text.getvalue().strip(',"\r\n '):
                    found[sheet.title] = text.getvalue().encode()
            return found
    except Exception as error:
        raise EmpiricalKfError(
            f'{path} cannot be read as a workbook ({error!s:.100}); save it as CSV'
        ) from None


def _cell(value: object) -> object:
    """Return a cell for `csv`, which writes dates and times of day as ISO 8601 does."""
    return value.total_seconds() if isinstance(value, datetime.timedelta) else value
