"""Track folders, truth tables and orbit files."""

import numpy as np
import pytest

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files import read_recording, read_settings, read_truth, write_track
from empirical_kf.simulation import simulate_uwb

ORBIT = (
    '1 99999U 24001A   24061.50000000  .00000000  00000+0  00000+0 0  9990\n'
    '2 99999  97.5000  10.0000 0010000   0.0000   0.0000 15.20000000    10'
)
RANGES = {'anchors.csv': 'anchor,x,y,z\n1,0,0,2\n', 'ranges.csv': 'time,anchor,range\n0,1,2\n'}


@pytest.fixture
def track(tmp_path):
    def make(files):
        for name, text in files.items():
            (tmp_path / name).write_text(text, encoding='utf-8')
        return tmp_path

    return make


def test_a_real_track_equals_numpys_reading(data):
    folder = data / 'uwb' / 'lias_three_tags' / 'fast'
    recording = read_recording(folder)
    ranges, truth, tags = (
        np.loadtxt(folder / f'{name}.csv', delimiter=',', skiprows=1)
        for name in ('ranges', 'truth', 'tags')
    )
    links = np.array(recording.ranges.links, float)[recording.ranges.link]
    ours = [recording.ranges.time, links[:, 0], recording.ranges.distance, links[:, 1]]
    np.testing.assert_array_equal(np.transpose(ours), ranges)
    np.testing.assert_array_equal(list(recording.tags.values()), tags[:, 1:])
    np.testing.assert_array_equal(recording.truth.position.values, truth[:, 1:4])
    np.testing.assert_allclose(recording.truth.attitude.values, truth[:, 4:], atol=1e-4)


def test_flight_data_is_read_as_it_is(data):
    path = data / 'attitude' / 'suchai3' / 'suchai3_20230824.csv'
    recording = read_recording(path)
    expected = np.loadtxt(path, delimiter=',', skiprows=1, usecols=range(1, 10))
    stamps = [line[:23] for line in path.read_text().splitlines()[1:]]
    readings = recording.readings
    np.testing.assert_array_equal(
        readings['gyro'].time, np.array(stamps, 'M8[ms]').astype(int) / 1e3
    )
    np.testing.assert_allclose(readings['magnetometer'].values, expected[:, 3:6] * 1e-9)
    np.testing.assert_array_equal(readings['photodiodes'].values, expected[:, 6:])
    assert recording.parameters['tle'] == path.with_suffix('.tle').read_text().strip()


def test_sensors_may_share_a_table_or_have_their_own(track):
    folder = track(
        {
            'IMU.CSV': 'time,gx [°/s],gy_dps,gz (°/s),ax_g,ay_g,az_g\n0,180,0,0,0,0,1\n1,90,0,0\n',
            'mag.tsv': 'time\tX\tY\tZ\n0.5\t1\t2\t3\n',
            'sun.csv': 'time,sx,sy,sz,pd10,pd2\n0,1,0,0,5,6\n',
            'reference.csv': 'time,ref_mx_uT,ref_my,ref_mz,ref_sx,ref_sy,ref_sz\n0,1,2,3,0,0,1\n',
            'odometry.csv': 'time,vx,wz\n0,1,2\n',
            'estimate.csv': 'time,x,y,z,vx,vy,vz\n0,0,0,0,9,9,9\n',
        }
    )
    readings = read_recording(folder, {'magnetometer_scale': 1e-4}).readings
    assert {name: series.values.tolist() for name, series in readings.items()} == {
        'gyro': [[np.pi, 0, 0], [np.pi / 2, 0, 0]],
        'accelerometer': [[0, 0, 9.80665]],
        'magnetometer': [[1e-4, 2e-4, 3e-4]],
        'sun': [[1, 0, 0]],
        'photodiodes': [[6, 5]],
        'field_reference': [[1e-6, 2e-4, 3e-4]],
        'sun_reference': [[0, 0, 1]],
        'odometry': [[1, 0, 2]],
    }


@pytest.mark.parametrize(
    ('files', 'cause'),
    [
        ({'navsat.csv': 'time,latitude,longitude\n0,60,22\n1,a,22\n'}, r'^\S*navsat.csv: line 3'),
        ({'notes.txt': ''}, 'neither a bag nor a track folder.*notes.txt'),
        ({'ranges.csv': RANGES['ranges.csv']}, 'anchors.csv.*anchors_file'),
        ({**RANGES, 'ranges.tsv': ''}, 'both ranges.csv and ranges.tsv'),
        ({'imu.csv': 'time,mx,my\n0,1,2\n'}, 'imu.csv.*no column mz'),
        ({'imu.csv': 'time,a,b\n0,1,2\n'}, 'imu.csv.*no measurements'),
        ({'imu.csv': 'time,mx,my,mz\n0,,,\n'}, 'imu.csv.*empty'),
        ({'imu.csv': 'time,mx,my,mz\n0,1,2,3\n', 'mag.csv': 't,x,y,z\n0,1,2,3\n'}, 'also holds'),
        ({**RANGES, 'truth.csv': 'time,x,y\n0,,\n'}, 'truth.csv.*no row'),
        ({**RANGES, 'truth.csv': 'time,yaw\n0,90\n'}, 'yaw_deg'),
        ({**RANGES, 'truth.csv': 'time,qx,qy,qz,qw\n0,1,2,3,4\n'}, 'unit length'),
        ({**RANGES, 'truth.csv': 't,x,y\n0,1,2\n', 'movement.csv': 'start,end\n2,1\n'}, 'end'),
        ({**RANGES, 'parameters.yaml': 'tag_height: high\n'}, 'parameters.yaml.*a number'),
        ({**RANGES, 'orbit.tle': f'{ORBIT}\n{ORBIT}'}, 'orbit.tle has 4 lines'),
    ],
)
def test_a_faulty_folder_is_explained(track, files, cause):
    with pytest.raises(EmpiricalKfError, match=cause):
        read_recording(track(files))


def test_the_truth_is_not_opened_unless_asked_for(track):
    folder = track({**RANGES, 'truth.csv': 'PK\x03\x04'})
    assert read_recording(folder, {'truth_file': 'absent.csv'}, truth=False).truth is None
    with pytest.raises(EmpiricalKfError, match='truth.csv'):
        read_recording(folder)


def test_parameters_replace_a_folders_anchors_and_truth(track):
    folder = track({**RANGES, 'truth.csv': '', 'survey.csv': 'time,x,y,z\n0,7,8,9\n'})
    given = {'anchor_ids': [1], 'anchor_positions': [5, 5, 5], 'truth_file': f'{folder}/survey.csv'}
    recording = read_recording(folder, given)
    assert recording.anchors == {'1': (5, 5, 5)}
    assert recording.truth.position.values.tolist() == [[7, 8, 9]]
    assert 'anchors.csv: not used' in recording.notes[0]


def test_a_folder_may_hold_estimation_parameters(track):
    recording = read_recording(track({**RANGES, 'parameters.yaml': 'tag_height: 1\nrviz: true'}))
    assert recording.parameters == {'tag_height': 1.0}
    assert 'ignored rviz' in recording.notes[0]


def test_truth_with_gaps_repeats_and_no_height(track):
    text = 'time,x_mm,y_mm,yaw_deg\n2,2000,0,\n0,0,0,180\n1,nan,nan,0\n2,3000,0,\n'
    truth = read_truth(track({'truth.csv': text, 'movement.csv': 'start,end\n0.5,1.5\n'}))
    assert truth.position.time.tolist() == [0, 2]
    np.testing.assert_array_equal(truth.position.values, [[0, 0, np.nan], [3, 0, np.nan]])
    assert truth.attitude.time.tolist() == [0, 1]
    np.testing.assert_allclose(truth.attitude.values, [[0, 0, 1, 0], [0, 0, 0, 1]], atol=1e-15)
    assert truth.intervals.tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize('top', ['', '# ground truth\n# timestamp tx ty tz qx qy qz qw\n'])
def test_truth_in_the_tum_format(track, top):
    truth = read_truth(track({'truth.txt': top + '1.5 1 2 3 0 0 1 0\n2.5 4 5 6 0 0 0 0\n'}))
    assert truth.position.values.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert truth.attitude.values.tolist() == [[0, 0, 1, 0]]


def test_an_orbit_comes_from_a_folder_or_a_parameter(track):
    folder = track({'imu.csv': 'time,mx,my,mz\n0,1,2,3\n', 'a.TLE': f'\ufeffTESTSAT\r\n{ORBIT} \n'})
    assert read_recording(folder).parameters == {'tle': ORBIT}
    assert read_settings({'tle_file': str(folder / 'a.TLE')}).tle == ORBIT
    with pytest.raises(EmpiricalKfError, match='both tle and tle_file'):
        read_settings({'tle_file': str(folder / 'a.TLE'), 'tle': ORBIT})


@pytest.mark.parametrize(
    ('parameters', 'absent'),
    [
        ({}, set()),
        ({'imu_topic': 'none'}, {'gyro', 'accelerometer'}),
        ({'magnetometer_topic': 'None', 'odometry_topic': '/wheels'}, {'magnetometer'}),
        ({'range_topics': ['none'], 'truth_topic': 'none'}, {'ranges', 'truth'}),
    ],
)
def test_a_topic_that_is_turned_off_is_left_out_of_a_track(tmp_path, parameters, absent):
    write_track(simulate_uwb(0, 1.0, odometry=True, imu=True), tmp_path / 'track')
    recording = read_recording(tmp_path / 'track', parameters)
    parts = {'ranges': recording.ranges, 'truth': recording.truth, **recording.readings}
    every = {'ranges', 'truth', 'odometry', 'gyro', 'accelerometer', 'magnetometer'}
    assert {name for name, part in parts.items() if part is not None} == every - absent


def test_a_folders_orbit_may_be_an_omm_with_the_name_of_a_table(track):
    omm = (
        'OBJECT_NAME,OBJECT_ID,EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,'
        'ARG_OF_PERICENTER,MEAN_ANOMALY,NORAD_CAT_ID,BSTAR\n'
        'TESTSAT,2024-001A,2024-03-01T12:00:00.000000,15.2,0.001,97.5,10,0,0,99999,0\n'
    )
    folder = track({'imu.csv': 'time,mx,my,mz\n0,1,2,3\n', 'gp.csv': omm})
    recording = read_recording(folder)
    assert '97.5' in recording.parameters['tle'] and recording.notes == ()
