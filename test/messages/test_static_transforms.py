"""Static transforms, and the mountings and lever arms that they give."""

import math

import numpy as np
import pytest
from bag_writing import ANCHORS, Types, header, transform
from scipy.spatial.transform import Rotation

from empirical_kf.messages import MessageMapper, StaticTransforms

STANDARD = Types()


def tree(*transforms):
    static = StaticTransforms()
    static.add(STANDARD('tf2_msgs/TFMessage', transforms=transforms))
    return static


def test_lookup_agrees_with_matrices_between_any_two_frames_of_a_random_tree():
    random = np.random.default_rng(1)
    in_root, transforms = [np.eye(4)], []
    for child in range(1, 8):
        parent, step = random.integers(child), np.eye(4)
        turn = Rotation.from_rotvec(random.normal(size=3))
        step[:3, :3], step[:3, 3] = turn.as_matrix(), random.normal(size=3)
        in_root.append(in_root[parent] @ step)
        transforms.append(transform(f'/f{parent}', f'f{child}', step[:3, 3], turn.as_quat()))
    static = tree(*transforms)
    for parent, child in np.ndindex(8, 8):
        expected = np.linalg.inv(in_root[parent]) @ in_root[child]
        position, quaternion = static.lookup(f'f{parent}', f'f{child}')
        assert position == pytest.approx(expected[:3, 3])
        assert Rotation.from_quat(quaternion).as_matrix() == pytest.approx(expected[:3, :3])


def test_loops_and_broken_transforms_do_no_harm():
    static = tree(
        transform('a', 'b'),
        transform('b', 'a'),
        transform('a', 'zero', quaternion=(0, 0, 0, 0)),
        transform('a', 'nan', position=(math.nan, 0, 0)),
    )
    assert [static.lookup('a', frame) for frame in ('zero', 'nan', 'absent')] == [None] * 3


@pytest.mark.filterwarnings('error')
@pytest.mark.parametrize('angles', [(math.pi, 0, math.pi / 2), (0.3, math.pi / 2, -1.0)])
def test_a_sensors_frame_gives_its_mounting(angles):
    turn = Rotation.from_euler('xyz', angles)
    mapper = MessageMapper({})
    message = STANDARD('sensor_msgs/Imu', header=header(1, 'imu_ned'))
    mapper.converter('imu', '/imu', 'Imu')(message, 1.0)
    found = mapper.mountings(tree(transform('base_link', 'imu_ned', quaternion=turn.as_quat())))
    assert mapper.revision == 1
    assert (Rotation.from_euler('xyz', found['imu_rotation']) * turn.inv()).magnitude() < 1e-6


def test_lever_arms_come_from_frames():
    static = tree(
        transform('base_link', 'mast', (0, 0, 1)),
        transform('mast', 'uwb_tag_7', (0.5, 0, 0)),
        transform('mast', 'rear', (-0.5, 0, 0)),
        transform('mast', 'uwb_link', (0, 0.25, 0)),
        transform('map', 'tag_9'),
    )
    types = Types(RangeStamped='std_msgs/Header header; int32 from_id; int32 to_id; float32 range')
    mapper = MessageMapper({}, ANCHORS)
    read = mapper.converter('range', '/kit', 'RangeStamped')
    for tag, frame in [(7, ''), (8, 'rear'), (9, '')]:
        read(types('RangeStamped', header=header(1, frame), from_id=tag, to_id=1), 1.0)
    assert mapper.lever_arms(static) == {'7': (0.5, 0, 1), '8': (-0.5, 0, 1)}
    lone = MessageMapper({}, ANCHORS)
    message = STANDARD('sensor_msgs/Range', header=header(1, '1'), range=2.5)
    lone.converter('range', '/uwb/range', 'Range')(message, 1.0)
    assert lone.lever_arms(static) == {'': (0, 0.25, 1)}
