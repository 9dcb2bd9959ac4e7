import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.messages import scene

ROOM = {'a': (0, 0, 2), 'b': (10, 0, 2), 'c': (10, 8, 3)}


def test_markers_grow_with_the_site():
    hall = {name: tuple(10 * np.array(place)) for name, place in ROOM.items()}
    for small, large in zip(scene.Scene(ROOM).anchors(), scene.Scene(hall).anchors()):
        assert large.scale == pytest.approx(10 * np.array(small.scale))


def test_a_range_is_green_when_trusted_and_red_when_not():
    links = [(ROOM['a'], np.array([3.0, 4.0, 2.0]), 10.0, trust) for trust in (1.0, 0.0)]
    (lines,) = scene.Scene(ROOM).ranges(links)
    assert lines.points[1] == pytest.approx([6, 8, 2])
    assert [int(np.argmax(colour[:3])) for colour in lines.colours] == [1, 1, 0, 0]


def test_each_cone_holds_its_axis_95_times_in_100():
    generator = np.random.default_rng(0)
    turn, root = Rotation.from_rotvec([0.3, -1, 2]), 0.03 * generator.normal(size=(3, 3))
    drawn = Rotation.from_rotvec(generator.normal(size=(4000, 3)) @ root.T) * turn
    cones = [s for s in scene.body(turn.as_quat(), root @ root.T) if s.space == 'attitude_region']
    assert len(cones) == 3
    for cone in cones:
        axis = np.eye(3)[cone.number]
        normals = np.cross(cone.points[:24], cone.points[1:25])
        normals *= np.sign(normals @ turn.apply(axis))[:, None]
        inside = (drawn.apply(axis) @ normals.T > 0).all(axis=1)
        assert inside.mean() == pytest.approx(0.95, abs=0.015)
