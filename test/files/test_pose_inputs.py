"""The tables and the bags of a visual odometry, a map pose and GNSS."""

import numpy as np
import pytest
from bag_writing import START, Types, header, read_bag, says, transform, write, xyz
from source_scenes import fixes, map_poses, scene, vio

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError

TYPES = Types()


def test_their_tables_are_written_and_read(tmp_path):
    recording = scene(2, None, vio=vio(2), map_pose=map_poses(2), navsat=fixes(2))
    files.write_track(recording, tmp_path / 'track')
    found = files.read_recording(tmp_path / 'track').readings
    for name, series in recording.readings.items():
        np.testing.assert_allclose(found[name].values, series.values, rtol=1e-12, atol=1e-12)
        if series.covariance is not None:
            np.testing.assert_allclose(found[name].covariance, series.covariance)


@pytest.mark.parametrize(
    'text, values, variance',
    [
        ('time,x,y\n1,2,3\n', [2, 3] + [np.nan] * 5, None),
        ('time,x,y,yaw [deg]\n1,2,3,180\n', [2, 3, np.nan, 0, 0, 1, 0], None),
        ('time,x,y,z,cov_xx,cov_yy\n1,2,3,4,25,9\n', [2, 3, 4] + [np.nan] * 4, [25, 9]),
        ('t;X (cm);Y (cm);cov_xx (cm2)\n1;200;300;100\n', [2, 3] + [np.nan] * 5, [0.01]),
        ('1 2 3 4 0 0 0 1\n', [2, 3, 4, 0, 0, 0, 1], None),
    ],
)
def test_a_map_pose_may_leave_columns_out(tmp_path, text, values, variance):
    (tmp_path / 'map_pose.csv').write_text(text)
    series = files.read_recording(tmp_path).readings['map_pose']
    np.testing.assert_allclose(series.values, [values], atol=1e-12)
    assert variance is None or series.covariance[0].diagonal() == pytest.approx(variance)


def test_an_odometry_with_no_orientation_is_refused(tmp_path):
    (tmp_path / 'vio.csv').write_text('time,x,y,z\n1,2,3,4\n')
    with pytest.raises(EmpiricalKfError, match='no column qx'):
        files.read_recording(tmp_path)


def odometries(topic, speed=0.0, child='base_link'):
    for step in range(20):
        time = START + step / 10
        yield (
            topic,
            time,
            TYPES(
                'nav_msgs/Odometry',
                header=header(time, 'odom'),
                child_frame_id=child,
                pose={'pose': {'position': xyz(step / 10, 1, 0), 'orientation': {'w': 1.0}}},
                twist={'twist': {'linear': xyz(speed, 0, 0)}},
            ),
        )


def navsat(topic='/navsat', status=0, kind=2):
    for step in range(20):
        time = START + step / 10
        place = {'latitude': 60.0, 'longitude': 22.0, 'altitude': 30.0}
        message = TYPES(
            'sensor_msgs/NavSatFix',
            header=header(time, 'antenna'),
            status={'status': status},
            position_covariance=np.diag([1.0, 2.0, 3.0]).ravel(),
            position_covariance_type=kind,
            **place,
        )
        yield topic, time, message


def read(tmp_path, *streams, **parameters):
    messages = sorted((item for stream in streams for item in stream), key=lambda item: item[1])
    return read_bag(write(tmp_path / 'bag', TYPES, messages), parameters)


@pytest.mark.parametrize(
    'status, kind, variance', [(0, 2, 1.0), (2, 0, 0.25), (0, 0, None), (-1, 2, np.nan)]
)
def test_a_fix_has_its_status_and_its_covariance(tmp_path, status, kind, variance):
    series = read(tmp_path, navsat(status=status, kind=kind)).readings['navsat']
    assert np.isnan(series.values).all() == (status == -1)
    if status != -1:
        assert variance == (None if series.covariance is None else series.covariance[0, 0, 0])


def test_mountings_come_from_the_static_transforms(tmp_path):
    joints = [transform('base_link', name, (0.1, 0, 1)) for name in ('antenna', 'camera')]
    static = [('/tf_static', START, TYPES('tf2_msgs/TFMessage', transforms=joints))]
    recording = read(tmp_path, static, navsat(), odometries('/vio', child='camera'))
    assert recording.parameters['navsat_position'] == recording.parameters['vio_position']
    assert recording.parameters['vio_position'] == pytest.approx((0.1, 0, 1))


@pytest.mark.parametrize('speed, sensor, count', [(0.0, 'vio', 17), (1.0, 'odometry', 20)])
def test_odom_with_no_twist_is_a_visual_odometry(tmp_path, speed, sensor, count):
    recording = read(tmp_path, navsat(), odometries('/odom', speed))
    assert set(recording.readings) == {'navsat', sensor}
    assert len(recording.readings[sensor].time) == count


def test_an_odometry_is_read_from_tf(tmp_path):
    def message(time):
        moving = [transform(name, 'base_link', (1, 2, 3), time=time) for name in ('lidar', 'odom')]
        return '/tf', time, TYPES('tf2_msgs/TFMessage', transforms=moving)

    stream = [message(START + step / 10) for step in range(5)]
    recording = read(tmp_path, navsat(), stream, vio_topic='/tf', vio_frame='lidar')
    assert recording.readings['vio'].values.tolist() == [[1, 2, 3, 0, 0, 0, 1]] * 5


@pytest.mark.parametrize(
    'topic, parameters',
    [
        ('/mocap/map_pose', {}),
        ('/vicon/vio', {}),
        ('/mocap/odom', {}),
        ('/body/state', {}),
        ('/map_pose', {'truth_topic': '/map_pose'}),
    ],
)
def test_motion_capture_is_not_fused_by_accident(tmp_path, topic, parameters):
    assert set(read(tmp_path, navsat(), odometries(topic), **parameters).readings) == {'navsat'}


def test_what_is_fused_is_no_ground_truth(tmp_path):
    recording = read(tmp_path, odometries('/slam/out'), map_pose_topic='/slam/out')
    assert set(recording.readings) == {'map_pose'} and recording.truth is None


def test_a_receiver_that_is_not_read_is_named(tmp_path):
    recording = read(tmp_path, odometries('/map_pose'), navsat('/gps/fix'))
    assert set(recording.readings) == {'map_pose'} and says(recording, 'set navsat_topic')
