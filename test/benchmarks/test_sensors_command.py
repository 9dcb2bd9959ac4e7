"""How the sensor benchmark chooses its runs and summarises them."""

import math

from benchmark import sensor_cases, sensors
from benchmark.sensors import Row
from benchmark.uwb_cases import Result


def test_the_summary_in_closed_form(capsys):
    alone = Result(1.0, 0.9)
    rows = [
        Row(0, 'a', ('imu',), Result(4.0, 0.7, (1.0, 0.9), warnings=('slip',)), alone),
        Row(0, 'a', ('wheels',), Result(0.25, 0.9, (1.0, 0.5)), alone),
        Row(0, 'a', ('vio',), Result(0.5, 0.9), alone),
        Row('husky/run0', 'b', ('wheels',), Result(1.0, 0.9), Result(math.inf, 0.0)),
    ]
    sensors.print_summary(rows)
    assert capsys.readouterr().out.splitlines()[2:-1] == [
        '| Real: an IMU or wheels | 1 | inf / inf | 1 | 0 | 0 | 0 |',
        '| Vehicles: IMU, wheels, and both | 2 | 1.00 / 4.00 | 1 | 1 | 1 | 1 |',
        '| Vehicles: visual odometry, and an IMU beside it | 1 | 0.50 / 0.50 | 0 | 0 | 0 | 0 |',
    ]


def test_development_keeps_off_the_verifying_runs_and_the_reported_seeds():
    assert sensor_cases.real_keys(False, ['plaza']) == ['plaza/plaza1', 'plaza/plaza2']
    assert sensor_cases.real_keys(True, ['plaza']) == ['plaza/plaza1']
    assert sensor_cases.vehicle_keys(12, True, ['arc']) == [1, 5]
    assert min(sensor_cases.vehicle_keys()) == 1000


def test_a_run_is_given_only_its_subset_and_no_ground_truth():
    case = sensor_cases.load_case(0, 40.0)
    assert {(), ('imu',), ('wheels',), ('imu', 'wheels')} <= set(sensor_cases.subsets(case))
    given = sensor_cases.with_sensors(case, ['imu'])
    assert set(given.readings) == {'gyro', 'accelerometer'}
    assert given.truth is None
