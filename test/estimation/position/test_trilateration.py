"""A position from one round of ranges, and whether it has a mirror image."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from empirical_kf.estimation.position import mirror
from empirical_kf.estimation.position.trilateration import trilaterate

BOX = np.array([(x, y, z) for x in (0.0, 10.0) for y in (0.0, 8.0) for z in (0.0, 4.0)])


def distances(anchors, place):
    return np.linalg.norm(anchors - place, axis=1)


@pytest.mark.parametrize('planar', [False, True])
@pytest.mark.parametrize('wild', [0, 1, 3])
def test_the_fix_is_the_least_squares_point_of_the_good_ranges(planar, wild):
    generator, free = np.random.default_rng(wild), 2 if planar else 3
    for _ in range(10):
        anchors, place = generator.uniform(0, 10, (9, 3)), generator.uniform(-2, 12, 3)
        measured = distances(anchors, place) + generator.normal(0, 0.02, 9)
        measured[:wild] += generator.uniform(20, 270, wild)

        def errors(point, good=anchors[wild:], ranges=measured[wild:], height=place[free:]):
            return distances(good, np.append(point, height)) - ranges

        best = least_squares(errors, place[:free])
        fix = trilaterate(anchors, measured, 0.6, place[2] if planar else None)
        assert fix.position[:free] == pytest.approx(best.x, abs=0.005)
        expected = 0.2**2 * np.linalg.inv(best.jac.T @ best.jac)
        assert np.trace(fix.covariance) == pytest.approx(np.trace(expected), rel=0.1)
        assert (np.abs(fix.errors) > 0.6).tolist() == [True] * wild + [False] * (9 - wild)


@pytest.mark.parametrize(
    ('anchors', 'height'),
    [(BOX[:1], 1.0), (BOX[:2], 1.0), (BOX[:2], None), (np.outer(range(5), (1.0, 2, 3)), None)],
)
def test_anchors_that_fix_no_point_give_none(anchors, height):
    assert trilaterate(anchors, distances(anchors, (3, 3, 1)), 0.5, height) is None


def test_a_tag_at_an_anchor_has_a_finite_fix():
    fix = trilaterate(BOX, distances(BOX, BOX[0]), 0.5, None)
    assert fix.position == pytest.approx(BOX[0], abs=1e-6) and np.isfinite(fix.covariance).all()


def test_the_mirror_image_in_a_tilted_plane_has_the_same_ranges():
    anchors, place = BOX[[0, 2, 5, 7]], np.array([2.0, 3.0, 3.0])
    plane = mirror.nearest_plane(anchors, 3)
    image = plane.reflect(place)
    assert np.linalg.norm(image - place) > 3 and plane.contrast(place, 3) < 1e-6
    assert distances(anchors, image) == pytest.approx(distances(anchors, place))
    assert mirror.nearest_plane(anchors, 2).contrast(place, 2) > 0.35
    assert mirror.nearest_plane(BOX, 3).contrast(place, 3) > 0.35


def test_nearly_flat_anchors_tell_the_side_only_to_precise_ranges():
    anchors = np.array([(0, 0, 2.7), (10, 0, 3.3), (10, 8, 2.7), (0, 8, 3.3)])
    place = np.array([5.0, 4.0, 1.0])
    measured = distances(anchors, place)
    beyond = least_squares(lambda point: distances(anchors, point) - measured, [5.0, 4.0, 5.0])
    contrast = mirror.nearest_plane(anchors, 3).contrast(place, 3)
    assert contrast == pytest.approx(np.linalg.norm(beyond.fun), rel=0.05) and contrast < 0.5
