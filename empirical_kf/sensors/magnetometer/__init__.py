"""The magnetometer, and the true field that it is compared with."""

from __future__ import annotations

import math

from empirical_kf.columns import TESLA, scale_advice, vector
from empirical_kf.sensors.declaration import Sensor, Source, xyz
from empirical_kf.sensors.magnetometer import currents, measurement, messages

#: The least and the greatest plausible field, T.
_SIZES = (1e-9, 0.01)
#: Other units of a field, with their size in tesla and the most that the Earth's reads in them.
_UNITS = (
    ('mT', 1e-3, 0.1),
    ('gauss', 1e-4, 2),
    ('µT', 1e-6, 200),
    ('mG', 1e-7, 2e3),
    ('nT', 1e-9, 1.5e5),
    # MAVROS multiplies ArduPilot's milligauss by 1000.
    ("ArduPilot's through MAVROS", 1e-10, 2e6),
)
#: The Earth's usual field, and the least that it reads in orbit or with some hard iron, T.
_USUAL, _WEAKEST = 45e-6, 1e-5


def _advice(size: float) -> str:
    if size <= _SIZES[1]:
        return ''
    named = ((unit, scale) for unit, scale, most in _UNITS if _WEAKEST / scale <= size < most)
    unit, scale = next(named, ('another unit', 10.0 ** round(math.log10(_USUAL / size))))
    unit = 'gauss or a unit vector' if abs(size - 1) < 0.05 else unit
    return f'they look like {unit}, not tesla; {scale_advice("magnetometer_scale", scale)}'


MAGNETOMETER = Sensor(
    name='magnetometer',
    meaning='magnetic field: x, y, z in T',
    source=Source(
        'magnetometer',
        'imu/mag',
        'sensor_msgs/msg/MagneticField',
        'Give the path to the vector as magnetometer_field',
        hint='mag(?!e)',
        fields=xyz('magnetic_field'),
        reader=messages.reader,
        recognise=lambda topic: messages.is_field(topic) and not topic.is_reference,
        mounted=True,
        starts=True,
    ),
    quantities=vector('m', 'mag magnetometer magneticfield b', TESLA),
    unit='T',
    sizes=_SIZES,
    advice=_advice,
    measurement=measurement.Magnetometer(),
    model='magnetometer',
    files='magnetometer mag',
    other_files='magnetic[ _]?field',
    field='magnetometer_field',
    scale='magnetometer_scale',
    settings='magnetometer_rotation magnetometer_delay field_reference',
)
FIELD_REFERENCE = Sensor(
    name='field_reference',
    meaning='the true magnetic field in the world frame: x, y, z in T',
    source=Source(
        'field_reference',
        'reference/field',
        'sensor_msgs/msg/MagneticField',
        'Publish it as sensor_msgs/MagneticField or a Vector3Stamped',
        fields=xyz('magnetic_field'),
        reader=messages.reference_reader,
        recognise=lambda topic: messages.is_field(topic) and topic.is_reference,
    ),
    quantities=vector('ref_m', 'refmag magref mref fieldref fieldreference', TESLA),
    unit='T',
    sizes=_SIZES,
    advice=_advice,
    reference=True,
    measurement=measurement.FieldReference(),
    files='field_reference',
    field='field_reference_field',
    scale='magnetometer_scale',
)
CURRENTS = Sensor(
    name='currents',
    meaning='any numbers that disturb the magnetometer in proportion, always in one order',
    source=Source(
        'currents',
        'currents',
        'std_msgs/msg/Float64MultiArray',
        'Give the paths to the currents as currents_field',
        reader=messages.currents_reader,
    ),
    sizes=(0.0, 1e9),
    reference=True,
    alone=True,
    measurement=currents.Currents(),
    files='currents',
    field='currents_field',
)
