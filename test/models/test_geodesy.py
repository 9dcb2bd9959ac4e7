"""The local tangent plane, against PROJ."""

import numpy as np
import pytest

from empirical_kf.models.geodesy import Datum

PLACES = [(60.45, 22.28, 31.0), (-33.9, -179.9999, 3000.0), (89.999, 10.0, -20.0), (0.0, 0.0, 0.0)]


@pytest.mark.parametrize('place', PLACES)
def test_it_agrees_with_proj(place):
    pyproj = pytest.importorskip('pyproj')
    latitude, longitude, altitude = place
    to_enu = pyproj.Transformer.from_pipeline(
        '+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 '
        f'+lat_0={latitude} +lon_0={longitude} +h_0={altitude}'
    )
    points = np.random.default_rng(0).normal(0, [2e4, 2e4, 500], (20, 3))
    datum = Datum(*place, yaw=np.pi / 2)
    geodetic = datum.to_geodetic(points)
    east, north, up = to_enu.transform(*geodetic[:, [1, 0, 2]].T)
    np.testing.assert_allclose(np.column_stack([north, -east, up]), points, atol=1e-4)
    np.testing.assert_allclose(datum.to_map(geodetic), points, atol=1e-4)


def test_a_moved_datum_gives_the_same_places():
    old, origin, yaw = Datum(*PLACES[0], yaw=0.3), np.array([900.0, -400.0, 5.0]), 1.0
    ahead = origin + 50 * np.array([np.cos(yaw), np.sin(yaw), 0.0])
    x, y, _ = old.moved(origin, yaw).to_map(old.to_geodetic(ahead))
    assert (x, y) == pytest.approx((50, 0), abs=1e-4)
