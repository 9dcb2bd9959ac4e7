"""Lines that are read by a template: a kit's, or the user's own."""

import json
import time

import pytest
from log_writing import (
    DISTANCES,
    IDS,
    START,
    expected,
    links,
    mauwb,
    pozyx,
    read,
    rounds,
    rows_read,
    save,
    says,
    site,
    trek,
    uci,
)

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording
from empirical_kf.files.logs.uwb_kits import KITS

SLOTS = range(4)


@pytest.fixture
def log(tmp_path):
    return tmp_path / 'serial.log'


@pytest.mark.parametrize(
    ('lines', 'ids', 'given'),
    [
        (trek(), SLOTS, {}),
        (trek(clock=0), SLOTS, {'sample_rate': 10}),
        (mauwb(), SLOTS, {'sample_rate': 10}),
        (links(), IDS, {'sample_rate': 10}),
        (map(str, map(json.loads, links())), IDS, {'sample_rate': 10}),
        (pozyx(), IDS, {}),
        (uci(), IDS, {}),
    ],
)
def test_each_kit_is_read_whole(log, lines, ids, given):
    recording = read(log, lines, **site(ids), **given)
    assert rows_read(recording) == expected(ids) and not recording.notes


@pytest.mark.parametrize(
    'form',
    ['AT+RANGE=tid:1,mask:0F,seq:{0},range:({1}),rssi:(-77.93,0.00)', '{{"id":1,"range":[{1}]}}'],
)
def test_a_mauwb_with_no_ids_numbers_its_slots(log, form):
    cells = (','.join(f'{100 * size:.0f}' for size in [*row, 0, 0]) for row in DISTANCES)
    lines = (form.format(*item) for item in enumerate(cells))
    assert rows_read(read(log, lines, **site(SLOTS), sample_rate=10)) == expected(SLOTS)


def test_each_tag_has_a_counter_of_its_own_which_wraps(log):
    lines = [line for pair in zip(mauwb(240, 1), mauwb(7, 2)) for line in pair]
    for tag in '12':
        recording = read(log, lines, **site(SLOTS), sample_rate=10, tag=tag)
        assert rows_read(recording) == expected(SLOTS, 24)


def test_the_treks_mask_counts_and_its_raw_lines_do_not(log):
    lines = list(trek())
    lines[3] = lines[3].replace('mc 0f', 'mc 0d')
    found = rows_read(read(log, [*lines, lines[0].replace('mc', 'mr')], **site(SLOTS)))
    assert found == [item for item in expected(SLOTS) if item[:2] != (0.3, '1')]


def test_a_uci_console_with_stamps_a_failed_range_and_a_cut_block(log):
    blocks = '\n'.join(uci()).replace('Ok (0x0)', 'RangingRxTimeout (0x21)', 1).split('\n\n')
    lines = [
        f'[{START + k / 10:.3f}] {line}'
        for k, text in enumerate(blocks)
        for line in text.splitlines()
    ]
    recording = read(log, ['Initializing session 42...', *lines[:-4]], **site())
    assert rows_read(recording) == expected(start=START)[1:-4]
    assert says(recording, 'left out 1 ranges') and says(recording, 'skipped 2 lines')


def test_pypozyx_names_no_anchor_so_its_file_must(tmp_path):
    for name in IDS:
        own = (line[7:] for line in pozyx() if name.lower() in line[:6])
        save(tmp_path / f'0x{name}.txt', ['START Ranging: ', *own])
    assert rows_read(read_recording(tmp_path, site())) == expected()
    with pytest.raises(EmpiricalKfError, match='name no anchor'):
        read(tmp_path / 'log.txt', (line[7:] for line in pozyx()), **site())


@pytest.mark.parametrize(
    ('template', 'write'),
    [
        ('{time:ms} A{anchor}={range:cm}', lambda k, a, r: f'{100 * k} A{a}={100 * r:.0f}'),
        ('{time},{anchor},{range},{}', lambda k, a, r: f'{k / 10},{a},{r},-80'),
        ('{time},{anchor},{range}', lambda k, a, r: f'{k / 10};{a};{r}'.replace('.', ',')),
        ('{time} {anchor} {range}', lambda k, a, r: f'{k / 10}  {a}\t{r}'),
        (r'\<{anchor}> (.*) {range}{*}', lambda k, a, r: f'[{k / 10:.1f}] <{a}> (.*) {r} and more'),
        (r'T={time}\nid={anchor} d={range}', lambda k, a, r: f'T={k / 10}\nid={a} d={r}'),
    ],
)
def test_a_format_of_the_users_own(log, template, write):
    lines = (write(k, name, size) for k, items in rounds() for name, _, size in items)
    recording = read(log, lines, **site(), line_format=template)
    assert rows_read(recording) == expected() and not recording.notes


def test_a_scale_gives_the_unit_that_a_template_does_not(log):
    lines = (f'R {" ".join(f"{1000 * size:.0f}" for size in row)}' for row in DISTANCES)
    given = {'line_format': 'R< {range}>*', 'range_scale': 0.001, 'sample_rate': 10}
    assert rows_read(read(log, lines, **site(SLOTS), **given)) == expected(SLOTS)


@pytest.mark.parametrize(
    ('template', 'words'),
    [
        ('{anchor}', 'has no {range}'),
        ('{distance}', 'use range'),
        ('{range:furlong}', 'give a unit'),
        ('{range} {status}', 'good value'),
        ('<{range}', 'with no >'),
        ('<<{range}>*>*', 'inside another'),
        ('{range}' + '<a>?' * 40, 'groups'),
        ('B{anchor} {range}', "no line fits line_format.*'A1 is 2.5'"),
    ],
)
def test_a_faulty_template_is_named(log, template, words):
    with pytest.raises(EmpiricalKfError, match=words):
        read(log, ['A1 is 2.5'] * 3, **site(), line_format=template)


def test_a_long_damaged_line_is_refused_quickly():
    item = '{"Addr":"0x0001","Status":"Ok","D_cm":5,"LFoM":0},'
    lines = ['"Block":1,"results":[' + item * 80, '0CA8[0,0,0]=1.00  ' * 200 + '?']
    start = time.process_time()
    assert not any(kit.format.parse(line) for kit in KITS for line in lines)
    assert time.process_time() - start < 1
