"""Wheel odometry."""

from __future__ import annotations

from empirical_kf.columns import RATE, VELOCITY, Quantity
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.odometry import measurement, messages

ODOMETRY = Sensor(
    name='odometry',
    meaning='velocity in the body frame: vx, vy in m/s and wz in rad/s',
    source=Source(
        'odometry',
        'odom',
        'nav_msgs/msg/Odometry',
        'Set odometry_topic to a topic of nav_msgs/Odometry or of a Twist',
        hint='odom',
        read=messages.read,
        writer=messages.writer,
        recognise=messages.is_wheels,
    ),
    quantities=(*VELOCITY[:2], Quantity('wz', 'yawrate omega', RATE)),
    unit='m/s and rad/s',
    sizes=(0.0, 200.0),
    drives=True,
    measurement=measurement.Odometry(),
    files='odometry odom',
    field='odometry_field',
    optional=(1,),
)
