"""A sun sensor or photodiodes, and the true direction that they are compared with."""

from __future__ import annotations

from empirical_kf.columns import vector
from empirical_kf.sensors.declaration import Sensor, Source, xyz
from empirical_kf.sensors.sun import measurement, messages, photodiodes

_SOURCE = Source(
    'sun',
    'sun',
    'geometry_msgs/msg/Vector3Stamped',
    'Give the paths to the vector, angles or photodiodes as sun_field',
    hint=messages.WORDS,
    fields=xyz('vector'),
    reader=messages.reader,
    recognise=lambda topic: messages.is_sun(topic) and not topic.is_reference,
    mounted=True,
    starts=True,
)
_SETTINGS = 'sun_rotation sun_delay sun_reference sun_threshold'

SUN = Sensor(
    name='sun',
    meaning='direction to the Sun: x, y, z',
    source=_SOURCE,
    quantities=vector('s', 'sun', None),
    sizes=(1e-9, 1e12),
    dark=True,
    measurement=measurement.SunSensor(),
    model='sun',
    files='sun',
    field='sun_field',
    valid='sun_valid_field',
    angles=messages.direction,
    settings=_SETTINGS,
)
PHOTODIODES = Sensor(
    name='photodiodes',
    meaning='one reading for each of photodiode_normals',
    source=_SOURCE,
    sizes=(0.0, 2.0),
    advice='set photodiode_full_scale to what a diode reads facing the Sun',
    dark=True,
    measurement=photodiodes.Photodiodes(),
    cells=photodiodes.cells,
    model='photodiodes',
    files='photodiodes',
    field='sun_field',
    valid='sun_valid_field',
    pattern=r'(?:photodiode|diode|css|pd)(?:(\d{1,4})|(?:pos|neg|[pmn])?[xyz][pmn]?)',
    count='photodiode_normals',
    full_scale='photodiode_full_scale',
    settings=f'{_SETTINGS} photodiode_normals photodiode_full_scale',
)
SUN_REFERENCE = Sensor(
    name='sun_reference',
    meaning='the true direction to the Sun in the world frame: x, y, z; zero in eclipse',
    source=Source(
        'sun_reference',
        'reference/sun',
        'geometry_msgs/msg/Vector3Stamped',
        'Publish it as geometry_msgs/Vector3Stamped',
        fields=xyz('vector'),
        reader=messages.reference_reader,
        recognise=lambda topic: messages.is_sun(topic) and topic.is_reference,
    ),
    quantities=vector('ref_s', 'refsun sunref sref sunreference', None),
    sizes=(0.0, 1e12),
    reference=True,
    measurement=measurement.SunReference(),
    files='sun_reference',
    field='sun_reference_field',
)
