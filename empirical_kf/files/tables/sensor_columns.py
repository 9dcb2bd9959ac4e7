"""The one table of sensors: their columns, their files and the parameters that concern them."""

from __future__ import annotations

from dataclasses import dataclass

from empirical_kf.files.tables.columns import (
    ACCELERATION,
    RATE,
    TESLA,
    VELOCITY,
    Quantity,
    Units,
    vector,
)


@dataclass(frozen=True, eq=False)
class Sensor:
    """How one of the Estimator's sensors stands in tables.

    Attributes:
        name: As in `Recording.readings`.
        quantities: Its columns; none if there may be any number, headed as ``pattern``.
        unit: The unit of a column that names none.
        files: The names of its own table in a folder, in which it may be plain x, y, z.
        source: Its topic is the parameter of this name and ``_topic``.
        field: The parameter that names its columns.
        scale: The parameter that gives its unit.
        other_files: A pattern for what apps call its table.
        valid: The parameter that names a column which is false where it sees nothing.
        optional: The components that are zero if they have no column.
        pattern: The squashed headings of its cells. The first group, if any, gives their order.
        angles: Whether two named columns are the angles of a direction.
        settings: The other parameters that have no effect without it.
    """

    name: str
    quantities: tuple[Quantity, ...]
    unit: str
    files: str
    source: str
    field: str
    scale: str = ''
    other_files: str = ''
    valid: str = ''
    optional: tuple[int, ...] = ()
    pattern: str = ''
    angles: bool = False
    settings: str = ''

    def units(self, component: int = 0) -> Units | None:
        """Return the units in which one of its columns may be given."""
        return self.quantities[component].units if self.quantities else None


SENSORS = (
    Sensor(
        'gyro',
        vector('g', 'gyr gyro gyroscope angularvelocity', RATE),
        'rad/s',
        'gyro',
        'imu',
        'gyro_field',
        'gyro_scale',
        other_files='gyroscope|gyr',
        settings='imu_rotation imu_delay',
    ),
    Sensor(
        'accelerometer',
        vector('a', 'acc accel accelerometer linearacceleration', ACCELERATION),
        'm/s²',
        'accelerometer',
        'imu',
        'accelerometer_field',
        'accelerometer_scale',
        other_files='totalacceleration|accel|acc|acceleration',
        settings='imu_rotation imu_delay',
    ),
    Sensor(
        'magnetometer',
        vector('m', 'mag magnetometer magneticfield b', TESLA),
        'T',
        'magnetometer mag',
        'magnetometer',
        'magnetometer_field',
        'magnetometer_scale',
        other_files='magnetic[ _]?field',
        settings='magnetometer_rotation magnetometer_delay field_reference',
    ),
    Sensor(
        'sun',
        vector('s', 'sun', None),
        '',
        'sun',
        'sun',
        'sun_field',
        valid='sun_valid_field',
        angles=True,
        settings='sun_rotation sun_delay sun_reference sun_threshold',
    ),
    Sensor(
        'field_reference',
        vector('ref_m', 'refmag magref mref fieldref fieldreference', TESLA),
        'T',
        'field_reference',
        'field_reference',
        'field_reference_field',
        'magnetometer_scale',
    ),
    Sensor(
        'sun_reference',
        vector('ref_s', 'refsun sunref sref sunreference', None),
        '',
        'sun_reference',
        'sun_reference',
        'sun_reference_field',
    ),
    Sensor(
        'odometry',
        (*VELOCITY[:2], Quantity('wz', 'yawrate omega', RATE)),
        'm/s and rad/s',
        'odometry odom',
        'odometry',
        'odometry_field',
        optional=(1,),
    ),
    Sensor(
        'photodiodes',
        (),
        '',
        'photodiodes',
        'sun',
        'sun_field',
        valid='sun_valid_field',
        pattern=r'(?:photodiode|diode|css|pd)(?:(\d{1,4})|(?:pos|neg|[pmn])?[xyz][pmn]?)',
        settings='sun_rotation sun_delay sun_reference sun_threshold photodiode_normals '
        'photodiode_full_scale',
    ),
)
SENSOR_COLUMNS = {sensor.name: sensor.quantities for sensor in SENSORS if sensor.quantities}
