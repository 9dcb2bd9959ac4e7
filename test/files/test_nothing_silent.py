"""A run says what it read, what it left unread, and which parameters had no effect."""

import pytest
from log_writing import (
    GYRO,
    ROUNDS,
    START,
    expected,
    lec,
    plain,
    read,
    rostopic_list,
    row,
    rows_read,
    save,
    says,
    site,
    stamped,
)

from empirical_kf.cli.main import main
from empirical_kf.files import read_recording, save_model, write_track
from empirical_kf.models import Model, MotionModel
from empirical_kf.simulation import simulate_uwb


def test_each_sensor_is_named_with_its_count_rate_columns_and_unit(tmp_path):
    save(tmp_path / 'ranges.csv', plain())
    lines = (row(k / 50, GYRO[k], 1, 2, 20) for k in range(ROUNDS))
    save(tmp_path / 'imu.csv', ['time,gx_dps,gy_dps,gz_dps,wheel_left,valid,temperature', *lines])
    for name in ('ranges_new.csv', 'ranges_old.csv'):
        save(tmp_path / name, plain())
    save(tmp_path / 'e.csv', ['time,x,y,z,cov_xx,cov_xy', '0,0,0,0,0,0'])
    said = []
    recording = read_recording(tmp_path, site(), notify=said.append)
    assert said == [
        'read 160 ranges to 4 anchors at 40 Hz from ranges.csv (range, in m); '
        '40 gyro readings at 50 Hz from imu.csv (gx_dps to gz_dps, in deg/s)'
    ]
    assert recording.notes == (
        f'{tmp_path}/imu.csv: did not read the columns wheel_left, valid',
        f'{tmp_path}: did not read ranges_new.csv, ranges_old.csv',
    )


def test_a_log_of_any_name_gives_the_ranges_that_a_folders_anchors_lack(tmp_path):
    save(tmp_path / 'imu.csv', ['time,gx,gy,gz', '0,0,0,0'])
    save(tmp_path / 'uwb.log', stamped(lec()))
    assert says(read_recording(tmp_path), 'did not read uwb.log')
    assert rows_read(read_recording(tmp_path, site())) == expected(start=START)


@pytest.mark.parametrize(
    ('name', 'value'),
    [
        ('range_valid_field', 'valid'),
        ('range_field', 'dist'),
        ('range_topics', '/uwb'),
        ('table_columns', ['time', 'range']),
        ('sample_rate', 10),
        ('tag', '5'),
        ('magnetometer_scale', 1e-6),
        ('imu_rotation', [0, 0, 1]),
        ('photodiode_normals', [0, 0, 1]),
    ],
)
def test_a_parameter_with_no_effect_is_noted_and_changes_nothing(tmp_path, name, value):
    recording = read(tmp_path / 'log.csv', plain(), **site(), **{name: value}, tag_height=1)
    assert rows_read(recording) == expected()
    assert [note.partition(' on ')[0] for note in recording.notes] == [f'{name} has no effect']


def test_the_commands_say_so_too(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    write_track(simulate_uwb(duration=2.0), 'track')
    save_model(Model(motion=MotionModel()), 'm.yaml')
    options = ['-p', 'model.motion.noise:=2', '-p', 'max_lag:=1']
    assert main(['replay', 'track', '--model', 'm.yaml', '--out', 'e.csv', *options]) == 0
    assert main(['evaluate', 'e.csv', 'track', '-p', 'tag_height:=1']) == 0
    said = capfd.readouterr().err
    for words in ('model.… has no', 'max_lag has no', 'from ranges.csv', 'no effect on evaluate'):
        assert words in said


def test_a_log_of_any_name_in_the_input_folder_is_not_overwritten(tmp_path, capfd):
    before = save(tmp_path / 'a.csv', rostopic_list()).read_text()
    assert main(['replay', str(tmp_path), '--out', str(tmp_path / 'a.csv')]) == 2
    assert 'overwrite' in capfd.readouterr().err and (tmp_path / 'a.csv').read_text() == before
