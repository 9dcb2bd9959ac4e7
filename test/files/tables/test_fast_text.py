"""The compiled reader and writer against Python's own float and repr."""

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.tables import fast_text
from empirical_kf.files.tables.table import Column, Table

pytestmark = pytest.mark.skipif(
    fast_text.compiled is None, reason='files/tables/_text is not compiled'
)


def hard_numbers(generator, count):
    digits = generator.integers(0, 10 ** generator.integers(1, 18, count))
    short = [float(f'{m}e{e}') for m, e in zip(digits, generator.integers(-30, 6, count))]
    edges = np.concatenate([10.0 ** np.arange(-25, 25), 2.0 ** np.arange(-80, 60)])
    special = [0.0, np.nan, np.inf, 5e-324, 2.2250738585072014e-308, 1.7976931348623157e308]
    any_bits = generator.integers(0, 0x7FF0 << 48, count).view(float)
    near = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf)]
    numbers = np.concatenate([short, special, any_bits, *near])
    return np.column_stack([numbers, -numbers])


def test_writing_equals_repr():
    rows = hard_numbers(np.random.default_rng(0), 20_000)
    expected = [f'{first!r},{second!r}' for first, second in rows.tolist()]
    assert fast_text.format_rows(rows, ',').decode().splitlines() == expected


@pytest.mark.parametrize('power', [0, -9])
def test_reading_rounds_as_float_does(power):
    numbers = hard_numbers(np.random.default_rng(1), 5000).ravel()
    cells = [
        f'{number:.{index % 25}e}' for index, number in enumerate(numbers[np.isfinite(numbers)])
    ]
    cells += ['1664959676989312345e0', '18446744073709551617e0', '+.5E+1', '5.e0']
    values, _, _ = fast_text.parse_plain('\n'.join(cells) + '\n', ',', '.', 1, {0: power}, [])
    parts = [cell.lower().split('e') for cell in cells]
    assert values[0].tolist() == [float(f'{m}e{int(e) + power}') for m, e in parts]


@pytest.mark.parametrize('delimiter', [',', ';', '\t', ' '])
def test_both_readers_agree_on_damaged_tables(tmp_path, monkeypatch, delimiter):
    generator = np.random.default_rng(2)
    damage = [*'0123456789.,;\t \n-+eE_x"#', 'nan', 'inf', '\n\n', '1' * 50, '', 'e99999']
    path = tmp_path / 'table.csv'

    def outcome():
        try:
            values, (ids,) = Table(path).read([Column(0), Column(2, 1e-3)], [Column(1)])
        except EmpiricalKfError as error:
            return str(error)
        return repr([array.tolist() for array in values]), [ids.names[code] for code in ids.codes]

    for _ in range(150):
        rows = [[f'{row / 8}', f'A{row % 3}', f'{1000 + row}.5'] for row in range(8)]
        text = ''.join(delimiter.join(row) + '\n' for row in rows)
        for at in generator.integers(40, len(text), generator.integers(3)):
            text = text[:at] + generator.choice(damage) + text[at + generator.integers(3) :]
        path.write_text(delimiter.join(['time', 'anchor', 'range\n']) + text)
        fast = outcome()
        with monkeypatch.context() as patch:
            patch.setattr(fast_text, 'compiled', None)
            assert outcome() == fast, text


@pytest.mark.parametrize(
    'change',
    [
        {'text': b'1,a'},
        {'text': b'1,a\n2,b\n'},
        {'text': None},
        {'slots': np.array([0, 2], np.intc)},
        {'slots': np.array([0, -2], np.intc)},
        {'slots': np.array([0.0, 1.0])},
        {'powers': np.zeros(0, np.intc)},
        {'codes': np.empty((1, 0), np.intc)},
        {'values': np.empty(1)},
    ],
)
def test_arrays_that_do_not_fit_raise(change):
    arguments = {
        'text': b'1,a\n',
        'delimiter': ord(','),
        'mark': ord('.'),
        'slots': np.array([0, 1], np.intc),
        'powers': np.zeros(1, np.intc),
        'values': np.empty((1, 1)),
        'codes': np.empty((1, 1), np.intc),
    }
    assert fast_text.compiled.parse_rows(**arguments) == (1, ['a'])
    with pytest.raises((TypeError, ValueError)):
        fast_text.compiled.parse_rows(**arguments | change)
