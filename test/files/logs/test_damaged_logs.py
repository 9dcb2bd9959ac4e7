"""Seeded damage to each format gives a clear error or right measurements."""

import re

import numpy as np
import pytest
from log_writing import (
    IDS,
    START,
    arduino,
    crazyflie,
    dwm3001_json,
    dwm3001_notices,
    expected,
    lec,
    les,
    links,
    lists,
    mauwb,
    plain,
    plotjuggler,
    pozyx,
    read,
    ros2_echo,
    rostopic_list,
    rows_read,
    site,
    stamped,
    trek,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording

CHATTER = [
    'ets Jun  8 2016 00:22:57',
    'rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)',
    'configsip: 0, SPIWP:0xee',
    'DW1000 init ok',
    'A message was lost!!!',
]
#: The lines, their anchors, and the time of the first.
FORMATS = {
    'les': (stamped(les()), IDS, START),
    'lec': (stamped(lec()), IDS, START),
    'json': (list(dwm3001_json()), IDS, 0),
    'notices': (list(dwm3001_notices()), IDS, 0),
    'arduino': (list(arduino()), IDS, 0),
    'trek': (list(trek()), range(4), 0),
    'mauwb': (list(mauwb()), range(4), 0),
    'links': (stamped(links()), IDS, START),
    'pozyx': (list(pozyx()), IDS, 0),
    'crazyflie': (list(crazyflie()), range(4), 0),
    'rostopic': (list(rostopic_list()), IDS, START),
    'echo': (list(ros2_echo()), IDS, START),
    'plotjuggler': (list(plotjuggler()), IDS, START),
    'plain': (list(plain()), IDS, 0),
    'lists': (list(lists()), IDS, 0),
}
SEEDS = [range(4), pytest.param(range(4, 40), marks=pytest.mark.thorough)]


@pytest.mark.parametrize('seeds', SEEDS, ids=['few', 'many'])
@pytest.mark.parametrize('name', FORMATS)
def test_chatter_and_a_cut_end_leave_the_whole_lines(tmp_path, name, seeds):
    lines, ids, start = FORMATS[name]
    right, path = expected(ids, start), tmp_path / 'log.txt'
    for seed in seeds:
        random = np.random.default_rng(seed)
        mixed = lines[:-1]
        places = sorted(random.integers(len(mixed), size=3), reverse=True)
        for place in places:
            mixed.insert(place - (place % 5 if name == 'notices' else 0), random.choice(CHATTER))
        path.write_text('\n'.join([*mixed, lines[-1][: random.integers(1, len(lines[-1]))]]))
        recording = read_recording(path, site(ids) | {'sample_rate': 10})
        found = rows_read(recording)
        assert set(found) <= set(right) and found[:156] == right[:156], seed
        skipped = int(re.search(r'skipped (\d+) lines', ''.join(recording.notes))[1])
        # A last line that lost nothing that is read may pass for whole.
        assert 3 + (len(found) == 156) <= skipped <= 4 + (name == 'notices'), seed


@pytest.mark.parametrize('seeds', SEEDS, ids=['few', 'many'])
@pytest.mark.parametrize(
    'name', ['les', 'lec', 'json', 'notices', 'arduino', 'trek', 'mauwb', 'links']
)
def test_a_kits_lines_that_run_together_give_no_wrong_range(tmp_path, name, seeds):
    lines, ids, start = FORMATS[name]
    for seed in seeds:
        random = np.random.default_rng(seed)
        at = random.integers(10, len(lines) - 2)
        glued = lines[at][: random.integers(1, len(lines[at]))] + lines[at + 1]
        first = lines[0][random.integers(len(lines[0])) :]
        mixed = [first, *lines[1:at], glued, *lines[at + 2 :]]
        found = rows_read(read(tmp_path / 'log.txt', mixed, **site(ids), sample_rate=10))
        assert set(found) <= set(expected(ids, start)) and len(found) >= 148, seed


@pytest.mark.parametrize('seeds', SEEDS, ids=['few', 'many'])
@pytest.mark.parametrize('name', FORMATS)
def test_any_damage_gives_a_recording_or_an_error_that_names_the_file(tmp_path, name, seeds):
    lines, ids, _ = FORMATS[name]
    path = tmp_path / 'log.txt'
    pieces = [
        b'',
        b',',
        b'\n',
        b'"',
        b'[',
        b']',
        b'nan',
        b'1e999',
        b'9' * 30,
        b'\xff\x00',
        b'-',
        b'.',
    ]
    for seed in seeds:
        random = np.random.default_rng(seed)
        data = bytearray('\n'.join(lines[: random.integers(1, 14)]).encode())
        for at in random.integers(len(data), size=random.integers(1, 6)):
            data[at : at + random.integers(6)] = pieces[random.integers(len(pieces))]
        path.write_bytes(data)
        given = (site(ids) if seed % 3 else {}) | {'sample_rate': 10}
        try:
            assert any(True for _ in read_recording(path, given, notify=len).measurements()), seed
        except EmpiricalKfError as error:
            assert 'log.txt' in str(error), seed
