"""The settings of the Estimator and of learning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declared, setting
from empirical_kf.models import builtin
from empirical_kf.models.parameters import RigidBodyModel

_Vector = tuple[float, ...] | None


def _mounting(sensor: str) -> _Vector:
    text = f'Roll, pitch and yaw of the {sensor} in the body frame, as in a URDF.'
    return setting(float, None, text, unit='rad', bounds=(-6.3, 6.3), count=3)


def _place(sensor: str) -> _Vector:
    text = f'x, y, z of the {sensor} in the body frame.'
    return setting(float, None, text, unit='m', bounds=(-100.0, 100.0), count=3)


def _delay(sensor: str) -> float | None:
    text = f"How long before its stamp the {sensor}'s reading was taken. Unset: the model's."
    return setting(float, None, text, unit='s', bounds=(-5.0, 5.0))


def _scale(unit: str, sensor: str, example: str) -> float | None:
    text = (
        f"{unit} in one unit of the {sensor}'s reading: {example}. A negative one reverses the "
        "sign. It corrects a [heading's unit](files.md#scales)."
    )
    return setting(float, None, text, unit=unit, bounds=(-1e3, 1e3))


@dataclass(frozen=True, kw_only=True)
class Settings(Declared):
    """Facts about the robot and its surroundings. docs/parameters.md lists them."""

    tag_height: float | None = setting(
        float,
        None,
        "The tag's height in the anchors' frame. Set: planar, at that height. Unset: 3D.",
        unit='m',
        bounds=(-1e4, 1e4),
    )
    initial_position: _Vector = setting(
        float,
        None,
        'x, y, z near which the tag starts. It picks the side where the anchors cannot tell.',
        unit='m',
        bounds=(-1e8, 1e8),
        count=3,
    )
    initial_yaw: float | None = setting(
        float,
        None,
        "The body's yaw at the start, anticlockwise from the world's x axis, for a robot that "
        'boots while parked or an IMU with no magnetometer.',
        unit='rad',
        bounds=(-6.3, 6.3),
    )
    method: str = setting(
        str,
        'full',
        "`full` learns and carries offsets and persistent errors. `paper` is the paper's plain "
        'method: white noise only, with one shape for all anchors.',
        choices=('full', 'paper'),
    )
    process_noise: float | None = setting(
        float,
        None,
        "Random walk of the velocity. Unset: the model's.",
        unit='m²/s³',
        bounds=(1e-6, 1e4),
    )
    reorder_window: float = setting(
        float,
        0.5,
        'How late a measurement may arrive and still be applied at its own time.',
        unit='s',
        bounds=(0.0, 10.0),
    )
    gyro_scale: float | None = _scale('rad/s', 'gyro', '0.0174533 for degrees')
    accelerometer_scale: float | None = _scale('m/s²', 'accelerometer', '9.80665 for g')
    imu_rotation: _Vector = _mounting('gyro and accelerometer')
    magnetometer_rotation: _Vector = _mounting('magnetometer')
    sun_rotation: _Vector = _mounting('sun sensor or photodiodes')
    vio_position: _Vector = _place('frame whose pose the visual or lidar odometry gives')
    vio_rotation: _Vector = _mounting('frame whose pose the visual or lidar odometry gives')
    navsat_position: _Vector = _place('GNSS antenna')
    datum: _Vector = setting(
        float,
        None,
        "Latitude and longitude (degrees) and altitude (m) of the map's origin, and the yaw of its "
        "x axis from east (rad). Unset: the model's, else [it is found](sources.md#the-datum).",
        bounds=(-1e5, 1e5),
        count=4,
    )
    imu_delay: float | None = _delay('IMU')
    magnetometer_delay: float | None = _delay('magnetometer')
    sun_delay: float | None = _delay('sun sensor')
    field_reference: _Vector = setting(
        float,
        None,
        "The magnetic field in the world frame. Unset: the model's, else that of the first "
        'readings, taken as magnetic north.',
        unit='T',
        bounds=(-0.01, 0.01),
        count=3,
    )
    declination: float = setting(
        float,
        0.0,
        "How far magnetic north lies east of the world's y axis. A field reference, given or "
        'learned, holds its own.',
        unit='rad',
        bounds=(-6.3, 6.3),
    )
    sun_reference: _Vector = setting(
        float, None, 'The direction to the Sun or lamp in the world frame.', count=3
    )
    tle: str = setting(
        str,
        '',
        'The two lines of an orbit. The field, the Sun and eclipses are then computed from the '
        'stamps (UTC), and the world frame is TEME.',
    )
    attitude_frame: str = setting(
        str,
        'world',
        'What the attitude is given in. `lvlh` needs an orbit: z is the nadir, y is against the '
        "orbit's normal, and x is along the motion. The angular rate stays the inertial one.",
        choices=('world', 'lvlh'),
    )
    inertia: _Vector = setting(
        float,
        None,
        "A satellite's three principal moments, or nine numbers in row order, in the body frame. "
        'It is used with no gyro. Unset: its ratios are learned.',
        unit='kg m²',
        bounds=(-1e9, 1e9),
        count=-3,
    )
    photodiode_normals: _Vector = setting(
        float, None, "x, y, z of each photodiode's normal, in the sun sensor's frame.", count=-3
    )
    photodiode_full_scale: float = setting(
        float, 1.0, 'What a photodiode reads when it faces the Sun.', bounds=(1e-12, 1e12)
    )
    sun_threshold: float = setting(
        float,
        0.2,
        'A photodiode below this share of full scale, or a sun vector shorter than this, is dark.',
        bounds=(0.0, 1.0),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.datum and not all(abs(a) <= b for a, b in zip(self.datum, (90, 360, 1e5, 6.3))):
            raise EmpiricalKfError(
                f'parameter datum is {list(self.datum)}; give a latitude and a longitude in '
                'degrees, an altitude in m, and a yaw in radians'
            )
        for name in ('gyro_scale', 'accelerometer_scale'):
            if (scale := getattr(self, name)) is not None and abs(scale) < 1e-12:
                raise EmpiricalKfError(f'parameter {name} must not be zero; 1 keeps the readings')
        if self.inertia and not (len(self.inertia) in (3, 9) and self.mean_inertia() > 0):
            raise EmpiricalKfError('parameter inertia needs 3 positive moments, or 9 numbers')
        try:
            self.rigid_body()
        except EmpiricalKfError as error:
            raise EmpiricalKfError(f'parameter {error}') from None

    def mean_inertia(self) -> float:
        """Return the mean of the moments of ``inertia``, or infinity if it is unset."""
        return sum(self.inertia[:: len(self.inertia) // 2]) / 3 if self.inertia else np.inf

    def rigid_body(self) -> RigidBodyModel | None:
        """Return the dynamics that ``inertia`` gives, if it is set."""
        if not self.inertia:
            return None
        ratios = np.divide(self.inertia, self.mean_inertia())
        inertia = np.diag(ratios).ravel() if len(ratios) == 3 else ratios
        return RigidBodyModel(
            inertia=tuple(inertia.tolist()), inertia_deviation=builtin.GIVEN_INERTIA
        )
