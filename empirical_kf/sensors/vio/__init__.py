"""A visual or lidar odometry."""

from __future__ import annotations

from empirical_kf.columns import POSITION, QUATERNION
from empirical_kf.models.builtin import HEAVY_TAILED
from empirical_kf.models.parameters import SensorModel
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors import pose_messages
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.vio.measurement import Vio

VIO = Sensor(
    name='vio',
    meaning="the body's pose in an odometry's frame: x, y, z in m, and qx, qy, qz, qw",
    source=Source(
        'vio',
        'vio',
        'nav_msgs/msg/Odometry',
        'Set vio_topic to a topic of nav_msgs/Odometry, of a pose, or of transforms',
        hint=r'vio|vins|slam|icp|lio|loam|visual|lidar',
        write=pose_messages.write_odometry,
        reader=pose_messages.odometry_reader,
    ),
    quantities=(*POSITION, *QUATERNION),
    unit='m',
    sizes=(0.0, 1e8),
    measurement=Vio(),
    pose=PoseSensor(
        # The jitter of x, y, z and the yaw. It drifts by 2% of its first metre, and 0.2% of 100 m.
        SensorModel(
            name='vio',
            noise=(HEAVY_TAILED.transformed(0.005),) * 3 + (HEAVY_TAILED.transformed(0.01),),
            bias_deviation=(0.0,) * 4,
            offset_noise=1e-5,
            drift_noise=0.02**2,
            yaw_drift_noise=0.005**2,
            scale_deviation=0.02,
        ),
        components=('x', 'y', 'z', 'yaw'),
    ),
    settings='vio_position vio_rotation',
)
