"""An OMM gives the orbit of the TLE with the same elements."""

import json

import numpy as np
import pytest

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.models.orbit import Orbit
from empirical_kf.models.orbit_elements import propagator, read_elements

pytest.importorskip('sgp4', reason='the orbit extra is not installed')

TLE = [
    '1 99999U 26001A   26200.50000000  .00001000  00000+0  12345-3 0  999',
    '2 99999  97.4000 123.4567 0012345  45.6789 314.5678 15.21234567    1',
]
# An invented satellite, whose catalogue number no TLE can hold.
FIELDS = {
    'OBJECT_NAME': 'TRIAL 1',
    'EPOCH': '2026-07-19T12:00:00.000000',
    'MEAN_MOTION': 15.21234567,
    'ECCENTRICITY': 0.0012345,
    'INCLINATION': 97.4,
    'RA_OF_ASC_NODE': 123.4567,
    'ARG_OF_PERICENTER': 45.6789,
    'MEAN_ANOMALY': 314.5678,
    'EPHEMERIS_TYPE': 0,
    'NORAD_CAT_ID': 799_500_123,
    'BSTAR': 0.00012345,
}
CSV = f'{",".join(FIELDS)}\r\n{",".join(map(str, FIELDS.values()))}\r\n'
TAGS = ''.join(f'<{name}>{value}</{name}>' for name, value in FIELDS.items())
XML = f'<ndm><omm><body><segment><data>{TAGS}</data></segment></body></omm></ndm>'
FORMS = {
    'csv': CSV,
    'csv from a spreadsheet': '\ufeff' + CSV.replace(',', ';').replace('.', ','),
    'json': json.dumps([FIELDS], indent=1),
    'json of texts': json.dumps({name: str(value) for name, value in FIELDS.items()}),
    'xml': f'<?xml version="1.0" encoding="UTF-8"?>\n{XML}',
    'xml with a namespace': XML.replace('<ndm>', '<ndm xmlns="urn:ccsds:schema:ndmxml">'),
    'json from a page': f'```json\n// today\n{json.dumps(FIELDS)}\n```',
    'kvn': '\n'.join(f'{name} = {value}' for name, value in FIELDS.items()),
    'day of the year': json.dumps({**FIELDS, 'EPOCH': '2026-200T12:00:00Z'}),
}


@pytest.mark.parametrize('form', FORMS)
def test_each_form_follows_the_tle(form, tmp_path):
    from sgp4.api import Satrec

    (tmp_path / 'orbit').write_text(FORMS[form], 'utf-8')
    expected = Satrec.twoline2rv(*(line + '0' for line in TLE)).sgp4(2461243.5, 0.25)[1]
    for text in (FORMS[form], files.read_settings({'tle_file': str(tmp_path / 'orbit')}).tle):
        found = propagator(read_elements(text)).sgp4(2461243.5, 0.25)[1]
        assert found == pytest.approx(expected, abs=1e-3)


def test_it_gives_references():
    pytest.importorskip('ppigrf')
    orbit = Orbit(CSV)
    assert orbit.epoch == pytest.approx(np.datetime64('2026-07-19T12:00:00').astype(float))
    assert 1.5e-5 < np.linalg.norm(orbit.references([orbit.epoch])[0]) < 6e-5


@pytest.mark.parametrize(
    ('text', 'cause'),
    [
        (json.dumps([FIELDS] * 2), 'holds 2 orbits'),
        (CSV.splitlines()[0], 'holds 0 orbits'),
        (CSV[:-30], 'cut short'),
        (XML[:-30], 'cut short'),
        (FORMS['json'][:-30], 'cut short'),
        (f'<!DOCTYPE a [<!ENTITY b "c">]>{XML}', 'entities'),
        (CSV.replace('BSTAR', 'B'), 'lacks BSTAR'),
        (CSV.replace('97.4', 'nan'), 'INCLINATION'),
        (CSV.replace(FIELDS['EPOCH'], '7/19/2026 12:00'), 'spreadsheet'),
        (json.dumps({**FIELDS, 'MEAN_ELEMENT_THEORY': 'SGP4-XP'}), 'needs SGP4'),
    ],
)
def test_a_bad_one_is_refused_with_its_file_and_the_cause(text, cause, tmp_path):
    (tmp_path / 'orbit').write_text(text)
    with pytest.raises(EmpiricalKfError, match=f'orbit: .*{cause}'):
        files.read_settings({'tle_file': str(tmp_path / 'orbit')})
