"""Excel workbooks give what their tables do."""

import datetime
import sys
import zipfile

import pytest
from log_writing import IDS, PLACES, START, expected, plain, rows_read, save, says, site

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording

RANGES = [['time', 'anchor', 'range'], *expected()]
ANCHORS = [['anchor', *'xyz'], *([name, *place] for name, place in zip(IDS, PLACES))]


def workbook(path, **sheets):
    book = pytest.importorskip('openpyxl').Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_with_a_title_and_dates(tmp_path):
    first = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=START)
    rows = [[first + datetime.timedelta(seconds=time), *rest] for time, *rest in expected()]
    path = workbook(tmp_path / 'log.xlsx', Run=[['First drive'], [], RANGES[0], *rows])
    assert rows_read(read_recording(path, site())) == expected(start=START)


def test_sheets_are_read_as_a_folders_tables(tmp_path):
    path = workbook(tmp_path / 'log.xlsx', Notes=[['It rained']], Anchors=ANCHORS, Run=RANGES)
    recording = read_recording(path)
    assert rows_read(recording) == expected() and recording.anchors == dict(zip(IDS, PLACES))
    assert says(recording, 'log.xlsx: did not read Notes')


def test_a_folder_may_hold_workbooks_and_prefers_their_exports(tmp_path):
    workbook(tmp_path / 'anchors.xlsx', Site=ANCHORS, Old=ANCHORS[:2])
    workbook(tmp_path / 'ranges.xlsx', Run=RANGES[:9])
    recording = read_recording(tmp_path)
    assert rows_read(recording) == expected()[:8] and says(recording, 'first sheet, but not Old')
    save(tmp_path / 'ranges.csv', plain())
    assert rows_read(read_recording(tmp_path)) == expected()


def test_a_damaged_workbook_and_a_missing_library_are_named(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / 'log.xlsx', 'w') as archive:
        archive.writestr('xl/workbook.xml', '<')
    with pytest.raises(EmpiricalKfError, match='log.xlsx.*save it as CSV'):
        read_recording(tmp_path / 'log.xlsx')
    monkeypatch.setitem(sys.modules, 'openpyxl', None)
    with pytest.raises(EmpiricalKfError, match='pip install openpyxl numpy=='):
        read_recording(tmp_path / 'log.xlsx')
