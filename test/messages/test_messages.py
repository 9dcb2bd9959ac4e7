import math

import numpy as np
import pytest
from bag_writing import ANCHORS, START, Stores, Types, header, read_bag, transform, write, xyz

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.messages import MessageMapper, MessageSettings, read_pose
from empirical_kf.sensors.measurements import Range, Reading

STANDARD = Types()
HEADER = 'std_msgs/Header header; '

# Name: definitions, of which the last is the message; its values; (anchor, metres, tag) expected.
DRIVERS = {
    'nlink nodes 2': (
        {'Node': 'uint8 id; float32 dis', 'LinktrackNodeframe2': 'uint8 id; Node[] nodes'},
        {'id': 9, 'nodes': [{'id': 2, 'dis': 1.5}, {'id': 4, 'dis': 2.5}]},
        [('2', 1.5, '9'), ('4', 2.5, '9')],
    ),
    'nlink nodes 3 with a header': (
        {'Node': 'uint8 id; float32 dis', 'LinktrackNodeframe3': HEADER + 'Node[] nodes'},
        {'nodes': [{'id': 2, 'dis': 1.5}]},
        [('2', 1.5, '')],
    ),
    'nlink tag': (
        {'LinktrackTagframe0': 'uint8 id; uint32 system_time; float32[8] dis_arr'},
        {'system_time': 5000, 'dis_arr': [0, 1.5, 2.5, 3.5, 4.5, 0, 0, 0]},
        [('1', 1.5, '0'), ('2', 2.5, '0'), ('3', 3.5, '0'), ('4', 4.5, '0')],
    ),
    'gtec in ROS 2': (
        {'Ranging': 'int16 anchor_id; int16 tag_id; int32 range'},
        {'anchor_id': 3, 'tag_id': 1, 'range': 2500},
        [('3', 2.5, '1')],
    ),
    'gtec in ROS 1': (
        {'Ranging': 'int16 anchorId; int16 tagId; int32 range'},
        {'anchorId': 3, 'tagId': 1, 'range': 2500},
        [('3', 2.5, '1')],
    ),
    'dwm1001': (
        {'Anchor': 'string id; float64 dist', 'UWBMeas': 'Anchor[] measurements'},
        {'measurements': [{'id': '0003', 'dist': 2.5}]},
        [('3', 2.5, '')],
    ),
    'uwb_driver': (
        {'UwbRange': 'uint8 requester_id; uint8 responder_id; uint8 antenna; float32 distance'},
        {'requester_id': 200, 'responder_id': 1, 'antenna': 1, 'distance': 2.5},
        [('1', 2.5, '200.1')],
    ),
    'uwb_msgs': (
        {'RangeStamped': HEADER + 'int32 from_id; int32 to_id; float32 range'},
        {'from_id': 7, 'to_id': 2, 'range': 2.5},
        [('2', 2.5, '7')],
    ),
    'mrs': (
        {
            'Item': 'uint64 id; sensor_msgs/Range range',
            'RangeWithCovarianceArrayStamped': HEADER + 'Item[] ranges',
        },
        {'ranges': [{'id': 4, 'range': {'range': 2.5}}]},
        [('4', 2.5, '')],
    ),
    'mrpt': (
        {'Item': 'float64 range; int32 id', 'ObservationRangeBeacon': 'Item[] sensed_data'},
        {'sensed_data': [{'id': -1, 'range': 9.0}, {'id': 1, 'range': 2.5}]},
        [('1', 2.5, '')],
    ),
    'marvelmind': (
        {'BeaconDistance': 'uint8 address_hedge; uint8 address_beacon; float64 distance_m'},
        {'address_hedge': 6, 'address_beacon': 2, 'distance_m': 2.5},
        [('2', 2.5, '6')],
    ),
    'px4': (
        {'SensorUwb': 'uint64 timestamp; uint16 mac; uint16 mac_dest; float32 distance'},
        {'timestamp': 12_000_000, 'mac': 8, 'mac_dest': 1, 'distance': 2.5},
        [('1', 2.5, '8')],
    ),
    'bitcraze': (
        {'RangeArray': 'float32[] ranges; bool[] valid'},
        {'ranges': [0, 1.5, 2.5], 'valid': [False, False, True]},
        [('2', 2.5, '')],
    ),
    'fraunhofer': (
        {'Item': 'uint16 id; float32 range; uint8 ra', 'RTLSStick': 'uint16 id; Item[] ranges'},
        {'id': 5, 'ranges': [{'id': 1, 'range': 1.5, 'ra': 0}, {'id': 2, 'range': 2.5, 'ra': 1}]},
        [('2', 2.5, '5')],
    ),
}


def convert(message, source='range', topic='/topic', anchors=ANCHORS, **parameters):
    mapper = MessageMapper(parameters, anchors)
    return mapper.converter(source, topic, message.__msgtype__)(message, 5.0)


def custom(definition, item='', **values):
    return Types(**({'Item': item} if item else {}), Custom=definition)('Custom', **values)


def standard_range(frame='', time=1.0, **values):
    return STANDARD('sensor_msgs/Range', header=header(time, frame), **{'range': 2.5, **values})


@pytest.mark.parametrize('driver', DRIVERS)
def test_each_driver_is_recognised_alone_and_in_a_bag(driver, tmp_path):
    definitions, values, expected = DRIVERS[driver]
    types = Types(**definitions)
    message = types(list(definitions)[-1], **values)
    assert convert(message) == [Range(5.0, *row) for row in expected]
    bag = write(tmp_path / 'bag', types, [('/kit', START, message)], 'mcap')
    heard = read_bag(bag, anchors=ANCHORS).measurements()
    assert list(heard) == [Range(START, *row) for row in expected]


def test_a_driver_whose_first_list_is_empty_is_recognised():
    definitions, values, _ = DRIVERS['nlink nodes 2']
    types = Types(**definitions)
    read = MessageMapper({}, ANCHORS).converter('range', '/kit', 'kit/msg/LinktrackNodeframe2')
    assert read(types('LinktrackNodeframe2'), 1.0) == []
    assert len(read(types('LinktrackNodeframe2', **values), 2.0)) == 2


def test_range_scale_replaces_the_drivers_unit():
    definitions, values, _ = DRIVERS['gtec in ROS 2']
    message = Types(**definitions)('Ranging', **values)
    assert convert(message, range_scale=0.001)[0].distance == 2.5
    assert convert(message, range_scale=1)[0].distance == 2500


def test_any_list_is_described_by_parameters():
    items = [
        {'peer': 1, 'me': 7, 'cm': 150, 'status': 0},
        {'peer': 2, 'me': 7, 'cm': 9, 'status': 3},
    ]
    message = custom('Item[] seen', 'uint8 peer; uint8 me; int32 cm; uint8 status', seen=items)
    found = convert(
        message,
        range_list_field='seen',
        range_field='cm',
        range_anchor_field='peer',
        range_tag_field='me',
        range_valid_field='status=0',
        range_scale=0.01,
    )
    assert found == [Range(5.0, '1', 1.5, '7')]


def test_arrays_run_parallel_or_are_indexed():
    message = custom('uint8[] ids; float64[] data', ids=[4, 2], data=[1.5, 2.5])
    paired = convert(message, range_field='data', range_anchor_field='ids')
    assert [(item.anchor, item.distance) for item in paired] == [('4', 1.5), ('2', 2.5)]
    assert [item.anchor for item in convert(message, range_list_field='data')] == ['0', '1']
    one = convert(message, range_field='data[1]', range_anchor_field='ids[0]')
    assert one == [Range(5.0, '4', 2.5)]
    uneven = custom('uint8[] ids; float64[] data', ids=[4], data=[1.5, 2.5])
    with pytest.raises(EmpiricalKfError, match='2 ranges, but 1 ids'):
        convert(uneven, range_field='data', range_anchor_field='ids')


@pytest.mark.parametrize('parameters', [{}, {'range_list_field': 'seen', 'range_field': 'mm'}])
def test_an_unknown_layout_gets_its_fields_listed(parameters):
    message = custom('Item[] seen', 'uint8 peer; int32 cm', seen=[{}])
    with pytest.raises(EmpiricalKfError, match=r'/topic: .*range_list_field.*seen\[peer, cm\]'):
        convert(message, **parameters)


@pytest.mark.parametrize(
    ('parameters', 'cause'),
    [
        ({'range_field': 'a..b'}, 'write a path'),
        ({'range_field': '__class__'}, 'write a path'),
        ({'magnetometer_field': ['x', 'y']}, 'one path, or three'),
        ({'range_topics': '/uwb/{id}'}, 'at most once'),
        ({'range_topics': '/{tag}/{tag}'}, 'at most once'),
        ({'anchor_topics': '/anchors'}, 'where the id is'),
    ],
)
def test_bad_settings_are_refused(parameters, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        MessageSettings.from_parameters(parameters)


@pytest.mark.parametrize('spelling', ['0x1A2B', '1a2b', '6699'])
@pytest.mark.parametrize('frame', ['1A2B', '0x1a2b', '6699', 'anchor_1a2b'])
def test_ids_match_as_users_write_them(spelling, frame):
    assert convert(standard_range(frame), anchors=[spelling])[0].anchor == spelling


@pytest.mark.parametrize(
    ('frame', 'topic', 'anchor', 'tag'),
    [
        ('2', '/uwb/range', '2', ''),
        ('/robot/anchor_2', '/uwb/range', '2', ''),
        ('A2', '/uwb/range', '2', ''),
        ('9', '/robot1/uwb/range', '9', ''),
        ('anchor_9', '/uwb_1/range', '9', ''),
        ('tag_1', '/uwb/range', 'tag_1', ''),
        ('sonar_1', '/uwb/range', 'sonar_1', ''),
        ('', '/robot1/uwb/range', '/robot1/uwb/range', ''),
        ('2', '/tag_1/range', '2', '1'),
        ('uwb_2', '/uwb_0/range', '2', ''),
        ('uwb_link', '/uwb/range_3', '3', ''),
        ('uwb_1', '/uwb/anchor_3/range', '3', ''),
        ('', '/uwb/tof/n_5/n_1/distance', '1', '5'),
        ('', '/uwb/tof/n_1/n_5/distance', '1', '5'),
        ('', '/dwm1001/tag/2/to/anchor/AN3/distance', '3', '2'),
    ],
)
def test_ids_come_from_the_frame_or_the_topic(frame, topic, anchor, tag):
    assert convert(standard_range(frame), topic=topic) == [Range(1.0, anchor, 2.5, tag)]


@pytest.mark.parametrize('namespace', ['robot_a1', 'station_77'])
def test_a_namespace_that_looks_like_an_anchor_does_not_override_the_frame(namespace):
    assert convert(standard_range('2'), topic=f'/{namespace}/uwb/range')[0].anchor == '2'


def test_a_pattern_says_where_unusual_ids_are():
    message = STANDARD('std_msgs/Float64', data=2.5)
    found = convert(message, topic='/r/left-to-b3', range_topics='{tag}-to-b{anchor}')
    assert found == [Range(5.0, '3', 2.5, 'left')]


@pytest.mark.parametrize('pattern', ['/uwb/*', 'n_{tag}/n_{anchor}'])
def test_repeats_and_foreign_topics_are_left_out(pattern):
    pairs = ['5/n_1', '1/n_5', '5/n_2', '6/n_1', '1/n_2', '5/n_6']
    topics = [f'/uwb/n_{pair}' for pair in pairs] + ['/other']
    mapper = MessageMapper({'range_topics': pattern, 'tag': 5}, ANCHORS)
    assert mapper.match_range_topics(topics, '/uwb') == ['/uwb/n_5/n_1', '/uwb/n_5/n_2']


def test_a_topic_that_appears_after_its_reverse_is_not_used_as_well():
    mapper = MessageMapper({'range_topics': '/*'}, ANCHORS)
    assert mapper.match_range_topics(['/n_1/n_5']) == ['/n_1/n_5']
    assert mapper.match_range_topics(['/n_5/n_1', '/n_1/n_5']) == ['/n_1/n_5']


def test_other_tags_and_ranges_past_their_limits_are_counted():
    mapper = MessageMapper({'tag': '0x07'}, ANCHORS)
    types = Types(**DRIVERS['uwb_msgs'][0])
    read = mapper.converter('range', '/kit', 'kit/msg/RangeStamped')
    assert [len(read(types('RangeStamped', from_id=tag, to_id=1), 1.0)) for tag in (7, 8)] == [1, 0]
    read = mapper.converter('range', '/uwb/range', 'sensor_msgs/msg/Range')
    assert read(standard_range('1', max_range=2.0), 1.0) == []
    assert math.isnan(read(standard_range('1', max_range=2.0, range=math.nan), 1.0)[0].distance)
    assert mapper.skipped['range'] == {'another tag': 1, 'marked invalid': 1}


def test_a_zero_stamp_becomes_the_time_of_receipt_with_one_warning():
    said = []
    read = MessageMapper({}, ANCHORS, notify=said.append).converter('range', '/r', 'Range')
    assert read(standard_range('1', time=3.25), 9.0)[0].time == 3.25
    assert not said
    assert [read(standard_range('1', time=0), now)[0].time for now in (7.0, 8.0)] == [7.0, 8.0]
    assert len(said) == 1
    assert 'time of receipt' in said[0]


def test_imu_parts_marked_absent_are_left_out():
    values = {'angular_velocity': xyz(1, 2, 3), 'linear_acceleration': xyz(4, 5, 6)}
    gyro, force = Reading(5.0, 'gyro', (1, 2, 3)), Reading(5.0, 'accelerometer', (4, 5, 6))
    absent = [-1] + [0] * 8
    for marks, expected in [
        ({'orientation_covariance': absent}, [gyro, force]),
        ({'angular_velocity_covariance': absent}, [force]),
        ({'linear_acceleration_covariance': absent}, [gyro]),
    ]:
        assert convert(STANDARD('sensor_msgs/Imu', **values, **marks), 'imu') == expected


def test_rclpy_messages_map_as_those_of_a_bag():
    serialization = pytest.importorskip('rclpy.serialization')
    from sensor_msgs import msg as sensor_msgs

    types = Types(
        Stores.ROS2_JAZZY if hasattr(sensor_msgs.Range, 'variance') else Stores.ROS2_HUMBLE
    )
    for source, name, values in [
        ('range', 'Range', {'range': 2.5}),
        ('imu', 'Imu', {'angular_velocity': xyz(1, 2, 3)}),
        ('magnetometer', 'MagneticField', {'magnetic_field': xyz(1, 2, 3)}),
    ]:
        recorded = types(f'sensor_msgs/{name}', header=header(START + 0.25, '2'), **values)
        data = bytes(types.store.serialize_cdr(recorded, recorded.__msgtype__))
        live = serialization.deserialize_message(data, getattr(sensor_msgs, name))
        read = MessageMapper({}, ANCHORS).converter(source, '/topic', recorded.__msgtype__)
        assert read(live, 0.0) == convert(recorded, source) != []
    with pytest.raises(EmpiricalKfError, match='fields are: header, radiation_type'):
        read(sensor_msgs.Range(), 0.0)


def test_odometry_gives_its_planar_twist():
    twist = {'linear': xyz(1, 2, 3), 'angular': xyz(4, 5, 6)}
    for message in (
        STANDARD('nav_msgs/Odometry', twist={'twist': twist}),
        STANDARD('geometry_msgs/TwistStamped', twist=twist),
    ):
        assert convert(message, 'odometry') == [Reading(5.0, 'odometry', (1, 2, 6))]


@pytest.mark.parametrize(
    ('message', 'parameters'),
    [
        (STANDARD('sensor_msgs/MagneticField', magnetic_field=xyz(1e-5, 2e-5, 3e-5)), {}),
        (
            STANDARD('geometry_msgs/Vector3Stamped', vector=xyz(10, 20, 30)),
            {'magnetometer_scale': 1e-6},
        ),
        (custom('float32[3] magnetometer_ga', magnetometer_ga=[0.1, 0.2, 0.3]), {}),
        (
            custom('int16[] raw', raw=[3, 2, 1]),
            {'magnetometer_field': ['raw[2]', 'raw[1]', 'raw[0]'], 'magnetometer_scale': 1e-5},
        ),
    ],
)
def test_magnetometers_give_tesla(message, parameters):
    (reading,) = convert(message, 'magnetometer', **parameters)
    assert reading.values == pytest.approx((1e-5, 2e-5, 3e-5), rel=1e-6)


def test_sun_vectors_and_angles_give_the_same_direction():
    x, y, z = direction = np.array([2.0, -3.0, 6.0]) / 7
    angles = {'sun_field': ['a', 'b']}
    for message, parameters in [
        (STANDARD('geometry_msgs/Vector3Stamped', vector=xyz(x, y, z)), {}),
        (custom('float64[3] vehsunpntbdy', vehsunpntbdy=direction), {}),
        (custom('float64 a; float64 b', a=math.atan(x / z), b=math.atan(y / z)), angles),
        (
            custom('float64[] data', data=np.degrees([math.atan2(y, x), math.asin(z)])),
            {'sun_angles': 'spherical', 'sun_angle_unit': 'deg'},
        ),
    ]:
        (reading,) = convert(message, 'sun', **parameters)
        assert (reading.sensor, reading.values) == ('sun', pytest.approx(direction))
    dark = custom('float64 a; float64 b; bool seen', a=math.inf)
    assert convert(dark, 'sun', sun_valid_field='seen', **angles)[0].values == (0, 0, 0)
    assert np.isnan(convert(dark, 'sun', **angles)[0].values).all()


def test_photodiodes_need_their_normals():
    message = custom('float64[32] cosvalue', cosvalue=[0.1, 0.2, 0.3] + [0] * 29)
    found = convert(message, 'sun', photodiode_normals=np.eye(3).ravel().tolist())
    assert found == [Reading(5.0, 'photodiodes', (0.1, 0.2, 0.3))]
    with pytest.raises(EmpiricalKfError, match='photodiode_normals'):
        convert(message, 'sun')


def test_reference_topics():
    message = STANDARD('geometry_msgs/Vector3Stamped', vector=xyz(1, 2, 3))
    for source in ('field_reference', 'sun_reference'):
        assert convert(message, source) == [Reading(5.0, source, (1, 2, 3))]


def test_every_kind_of_pose_is_read():
    pose = {'position': xyz(1, 2, 3), 'orientation': xyz(0, 0, 3, 4)}
    moved = transform('map', 'tag', (1, 2, 3), (0, 0, 3, 4), time=5)
    for message in (
        STANDARD('geometry_msgs/Pose', **pose),
        STANDARD('geometry_msgs/PoseStamped', pose=pose),
        STANDARD('geometry_msgs/PoseWithCovarianceStamped', pose={'pose': pose}),
        STANDARD('nav_msgs/Odometry', pose={'pose': pose}),
        STANDARD('geometry_msgs/TransformStamped', **moved),
        STANDARD('tf2_msgs/TFMessage', transforms=[transform('map', 'other'), moved]),
    ):
        assert convert(message, 'truth', truth_frame='tag') == [(5.0, (1, 2, 3), (0, 0, 0.6, 0.8))]
    position, quaternion = read_pose(STANDARD('geometry_msgs/PointStamped', point=xyz(1, 2, 3)))
    assert position == (1, 2, 3)
    assert np.isnan(quaternion).all()
