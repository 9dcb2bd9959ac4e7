"""The gyro and the accelerometer."""

from __future__ import annotations

from empirical_kf.columns import ACCELERATION, RATE, scale_advice, vector
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.imu import messages
from empirical_kf.sensors.imu.accelerometer import Accelerometer
from empirical_kf.sensors.imu.gyro import Gyro

_IMU = Source(
    'imu',
    'imu/data',
    'sensor_msgs/msg/Imu',
    "Set imu_topic to a topic of sensor_msgs/Imu, or of PX4's or Basilisk's IMU",
    reader=messages.reader,
    recognise=messages.is_imu,
    mounted=True,
    starts=True,
)
GYRO = Sensor(
    name='gyro',
    meaning='angular rate: x, y, z in rad/s',
    source=_IMU,
    quantities=vector('g', 'gyr gyro gyroscope angularvelocity', RATE),
    unit='rad/s',
    sizes=(0.0, 100.0),
    advice=f'if they are degrees a second, not rad/s, {scale_advice("gyro_scale", 0.0174533)}',
    measurement=Gyro(),
    files='gyro',
    other_files='gyroscope|gyr',
    field='gyro_field',
    scale='gyro_scale',
    settings='imu_rotation imu_delay',
)
ACCELEROMETER = Sensor(
    name='accelerometer',
    meaning='specific force, +9.8 up at rest: x, y, z in m/s^2',
    source=_IMU,
    quantities=vector('a', 'acc accel accelerometer linearacceleration', ACCELERATION),
    unit='m/s²',
    sizes=(0.0, 2000.0),
    advice='if they are not in m/s², set accelerometer_scale',
    measurement=Accelerometer(),
    files='accelerometer',
    other_files='totalacceleration|accel|acc|acceleration',
    field='accelerometer_field',
    scale='accelerometer_scale',
    settings='imu_rotation imu_delay',
)
