"""Roles, sides, statuses and clocks in drivers' messages, and the filter's own topics in a bag."""

import numpy as np
import pytest
from bag_writing import ANCHORS, START, Types, header, range_messages, read_bag, write, xyz

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_truth
from empirical_kf.messages import MessageMapper
from empirical_kf.sensors.measurements import Range, Reading

DWM = Types(Anchor='string id; float64 dist', UWBMeas='Anchor[] measurements')
STANDARD = Types()


def mapped(message, topic='/kit', source='range', anchors=ANCHORS, tags=(), **parameters):
    mapper = MessageMapper(parameters, anchors, tags)
    return mapper.converter(source, topic, message.__msgtype__)(message, 5.0)


def made(name, definition, **values):
    return Types(**{name: definition})(name, **values)


def test_dwm1001_tags_are_told_apart_by_their_topics(tmp_path):
    messages = [
        (f'/uwb/ID_{tag}/distances', START + at, DWM('UWBMeas', measurements=[item]))
        for at, tag in enumerate(['5722', 'CAFE'])
        for item in [{'id': '0003', 'dist': 2.0 + at}]
    ]
    bag = write(tmp_path / 'bag', DWM, messages)
    with pytest.raises(EmpiricalKfError, match='several tags: 5722, CAFE'):
        read_bag(bag, anchors=ANCHORS)
    chosen = read_bag(bag, {'tag': '0xcafe'}, anchors=ANCHORS)
    assert list(chosen.measurements()) == [Range(START + 1, '3', 3.0, 'CAFE')]
    assert mapped(messages[0][2], messages[0][0], tags=['mast'])[0].tag == ''


def test_a_topic_that_repeats_the_messages_anchor_names_no_tag():
    message = made('Ranging', 'int16 anchor_id; int32 range', anchor_id=3, range=1)
    assert [mapped(message, topic)[0].tag for topic in ('/uwb_3/out', '/uwb_7/out')] == ['', '7']


def test_topics_beside_anchors_in_frames_are_tags_when_tags_are_named():
    message, said = STANDARD('sensor_msgs/Range', header=header(1, '2'), range=1.0), []
    assert [len(mapped(message, f'/uwb_{tag}/range', tag=7)) for tag in (7, 8)] == [1, 0]
    assert mapped(message, '/uwb_8/range', tags=[7, 8])[0].tag == '8'
    mapper = MessageMapper({}, ANCHORS, notify=said.append)
    for tag in (7, 8):
        mapper.converter('range', f'/uwb_{tag}/range', 'Range')(message, 1.0)
    assert len(said) == 1 and '7 and 8 are taken for one tag' in said[0]


@pytest.mark.parametrize('name', ['Nodeframe2', 'Nodeframe3', 'Nodeframe5', 'AoaNodeframe0'])
@pytest.mark.parametrize(('role', 'kept'), [(2, '12'), (0, '12'), (1, '13')])
def test_a_peer_does_not_pass_for_an_anchor(name, role, kept):
    name = f'Linktrack{name}'
    parts = {
        'Node': 'uint8 role; uint32 id; float32 dis',
        name: 'uint8 role; uint8 id; Node[] nodes',
    }
    nodes = [{'role': kind, 'id': kind + 1, 'dis': 2.5} for kind in range(4)]
    found = mapped(Types(**parts)(name, role=role, id=9, nodes=nodes))
    assert found == [Range(5.0, anchor, 2.5, '9') for anchor in kept]


@pytest.mark.parametrize('name', ['DWRanging', 'UWBRanging', 'GenericRanging'])
def test_gtec_gives_millimetres_and_ids_that_may_have_wrapped(name):
    fields = 'int16 anchorId; int16 tagId; int32 range'
    message = made(name, fields, anchorId=0x9A2B - 0x10000, tagId=1, range=2500)
    assert mapped(message, anchors=['0x9A2B']) == [Range(5.0, '0x9A2B', 2.5, '1')]


def test_pozyx_says_which_end_is_the_tag():
    fields = 'int32 originId; int16 originType; int32 destinationId; int16 destinationType; '
    for ends in (
        {'originId': 7, 'destinationId': 2, 'destinationType': 1},
        {'originId': 2, 'destinationId': 7, 'originType': 1},
    ):
        message = made('PozyxRanging', fields + 'int32 range', range=2500, **ends)
        assert mapped(message) == [Range(5.0, '2', 2.5, '7')]


def test_px4_ranges_need_a_good_status_and_take_a_synchronised_time():
    fields = 'uint64 timestamp; uint16 mac; uint16 mac_dest; uint16 status; float32 distance'
    values = {'timestamp': START * 10**6 + 250_000, 'mac_dest': 1, 'distance': 2.5}
    assert mapped(made('SensorUwb', fields, **values)) == [Range(START + 0.25, '1', 2.5, '0')]
    assert mapped(made('SensorUwb', fields, status=0x21, **values)) == []


@pytest.mark.parametrize(
    ('name', 'rate', 'force'),
    [
        ('SensorCombined', 'gyro_rad', 'accelerometer_m_s2'),
        ('IMUSensorMsgPayload', 'angvelplatform', 'accelplatform'),
        ('IMUSensorBodyMsgPayload', 'angvelbody', 'accelbody'),
        ('AccPktDataMsgPayload', 'gyro_b', 'accel_b'),
    ],
)
def test_other_imus_are_found_in_a_bag(name, rate, force, tmp_path):
    types = Types(
        **{name: f'float32[3] {rate}; float32[3] {force}'}, TAMSensorMsgPayload='float64[3] tam_s'
    )
    messages = [
        ('/out', START, types(name, **{rate: [1, 2, 3], force: [4, 5, 6]})),
        ('/tam', START, types('TAMSensorMsgPayload', tam_s=[1e-5, 0, 0])),
    ]
    recording = read_bag(write(tmp_path / 'bag', types, messages))
    found = {sensor: series.values.tolist() for sensor, series in recording.readings.items()}
    expected = {'gyro': [1, 2, 3], 'accelerometer': [4, 5, 6], 'magnetometer': [1e-5, 0, 0]}
    assert found == {sensor: [values] for sensor, values in expected.items()}
    assert any('imu_rotation' in note for note in recording.notes) == (name == 'SensorCombined')


def test_px4_marks_a_missing_accelerometer():
    fields = 'float32[3] gyro_rad; int32 accelerometer_timestamp_relative; '
    fields += 'float32[3] accelerometer_m_s2'
    message = made('SensorCombined', fields, accelerometer_timestamp_relative=2**31 - 1)
    assert mapped(message, source='imu') == [Reading(5.0, 'gyro', (0, 0, 0))]


def pose(topic, kind='geometry_msgs/PoseWithCovarianceStamped', x=1.0, covariance=None):
    values = {'pose': {'position': xyz(x, 2, 3)}, 'covariance': covariance}
    return topic, START, STANDARD(kind, header=header(START), pose=values)


FILTERED = (np.diag([0.1, 0.2, 1e-6, 1e6, 1e6, 1e6]) + 0.01 * np.eye(6, k=1)).ravel()
RECORDED = {
    'everything': [
        pose('/r/pose'),
        pose('/r/odometry', 'nav_msgs/Odometry'),
        ('/r/path', START, STANDARD('nav_msgs/Path')),
        ('/r/markers', START, STANDARD('visualization_msgs/MarkerArray')),
    ],
    'the model': [pose('/pose'), ('/noise_models', START, STANDARD('std_msgs/String'))],
    'the pose alone': [pose('/pose', covariance=FILTERED)],
}


@pytest.mark.parametrize('recorded', RECORDED)
def test_the_filters_own_pose_is_no_truth(recorded, tmp_path):
    messages = [*range_messages(STANDARD, 8), *RECORDED[recorded]]
    bag = write(tmp_path / 'bag', STANDARD, messages)
    recording = read_bag(bag, anchors=ANCHORS)
    assert recording.truth is None and any('output of filter_node' in n for n in recording.notes)
    with pytest.raises(EmpiricalKfError, match='output of filter_node'):
        read_truth(bag)
    assert read_truth(bag, {'truth_topic': 'pose'}).position.values[0, 0] == 1

    loose = np.diag([0.1, 0.1, 0.1, 1e6, 1e6, 1e6]).ravel()
    both = write(tmp_path / 'both', STANDARD, [*messages, pose('/rtk/pose', x=7, covariance=loose)])
    assert read_bag(both, anchors=ANCHORS).truth.position.values[0, 0] == 7
