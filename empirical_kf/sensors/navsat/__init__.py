"""A GNSS receiver."""

from __future__ import annotations

import math

from empirical_kf.columns import METRES, RADIANS, Quantity
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors import fixes
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.navsat import messages
from empirical_kf.sensors.navsat.measurement import Navsat

_DEGREES = {name: math.degrees(size) for name, size in RADIANS.items()}
NAVSAT = Sensor(
    name='navsat',
    meaning='a latitude and a longitude in degrees, not both 0, and an altitude in m or NaN',
    source=Source(
        'navsat',
        'navsat',
        'sensor_msgs/msg/NavSatFix',
        'Set navsat_topic to a topic of sensor_msgs/NavSatFix',
        hint='navsat|gps|gnss',
        write=messages.write,
        write_covariance=messages.write_covariance,
        reader=messages.reader,
        mounted=True,
    ),
    quantities=(
        Quantity('latitude', 'lat', _DEGREES),
        Quantity('longitude', 'lon long lng', _DEGREES),
        Quantity('altitude', 'alt height', METRES),
    ),
    unit='degrees and m',
    sizes=(0.0, 1e6),
    measurement=Navsat(),
    # A receiver filters its fixes, so little of their error is white.
    pose=PoseSensor(
        fixes.built_in_errors('navsat', 3, white=0.3, bias_time=60.0),
        components=('east', 'north', 'up'),
    ),
    optional=(2,),
    covariance=('x', 'y', 'z'),
    settings='datum navsat_position',
)
