"""Which topics are read, and how their messages are laid out."""

from __future__ import annotations

import re
from dataclasses import dataclass

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declared, setting
from empirical_kf.messages.names import match_pattern
from empirical_kf.sensors.catalogue import pose_sensors, sources
from empirical_kf.sensors.declaration import Source

OFF = 'none'
_TRUTH = Source(
    'truth',
    'truth',
    'geometry_msgs/msg/PoseStamped',
    'Set truth_topic to a topic of poses, points, odometry or transforms',
)


def source_named(name: str) -> Source:
    """Return a sensor's topic, or that of the 'truth'."""
    return _TRUTH if name == 'truth' else sources()[name]


def single_sources() -> list[str]:
    """Return the names of the sensors' sources that have one topic each: all but the ranges."""
    return [name for name in sources() if name != 'range']


def topic_parameter(source: str) -> str:
    """Return what sets a source's topic: a parameter or, for a user's sensor, its declaration."""
    name = 'range_topics' if source == 'range' else f'{source}_topic'
    return name if name in MessageSettings.declarations() else "add_sensor's topic"


def _topic(source: str, what: str) -> str:
    default = source_named(source).topic
    guess = '' if source in pose_sensors() else ", or a bag's only candidate"
    return setting(str, '', f'The topic of {what}. Unset: `{default}`{guess}. `none`: not used.')


@dataclass(frozen=True, kw_only=True)
class UnitSettings(Declared):
    """The units of ranges and fields, which are converted as they are read."""

    range_scale: float | None = setting(
        float,
        None,
        "Metres in one unit of range: 0.001 for millimetres. Unset: the driver's unit, else "
        "metres. It corrects a [heading's unit](files.md#scales).",
        unit='m',
        bounds=(1e-9, 1e9),
    )
    magnetometer_scale: float | None = setting(
        float,
        None,
        'Tesla in one unit of field: 0.0001 for gauss. Unset: tesla. A negative one reverses '
        "the magnetometer's sign. It corrects a [heading's unit](files.md#scales).",
        unit='T',
        bounds=(-1e3, 1e3),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.magnetometer_scale is not None and abs(self.magnetometer_scale) < 1e-15:
            raise EmpiricalKfError(
                f'parameter magnetometer_scale is {self.magnetometer_scale:g}; give a size from '
                '1e-15 to 1000 T'
            )


@dataclass(frozen=True, kw_only=True)
class MessageSettings(Declared):
    """Topics and message layouts, live and in bags. docs/drivers.md has examples."""

    range_topics: tuple[str, ...] = setting(
        str,
        (),
        'The topics of UWB ranges, in which `*`, `{anchor}` and `{tag}` stand for part of a name. '
        "Unset: `uwb/range`, or a bag's only candidate. `none`: not used.",
        count=-1,
    )
    range_list_field: str = setting(str, '', 'Path to the list of ranges in a message.')
    range_field: str = setting(
        str,
        '',
        'Path to the range in an item of that list, or to a range or array in the message. '
        'In a table, this and the other `_field` parameters name columns.',
    )
    range_anchor_field: str = setting(
        str,
        '',
        "Path to the anchor's id. Unset: the index in a list, else `frame_id` or the topic's name.",
    )
    range_tag_field: str = setting(str, '', "Path to the tag's id.")
    range_valid_field: str = setting(
        str, '', 'Path to a flag that is true for a good range, or a test such as `status=0`.'
    )
    tag: str = setting(str, '', 'Use only the ranges of the tag with this id.')
    tdoa_topic: str = _topic('tdoa', 'time differences')
    tdoa_field: str = setting(
        str, '', "Path to a time difference, or to an array of them, in `range_scale`'s unit."
    )
    tdoa_anchor_field: str = setting(
        str, '', 'Path to the id of the anchor whose distance is added.'
    )
    tdoa_reference_field: str = setting(
        str, '', 'Path to the id of the anchor whose distance is subtracted.'
    )
    tdoa_list_field: str = setting(
        str, '', 'Path to a list of messages, from each of which those three paths start.'
    )
    imu_topic: str = _topic('imu', 'the gyro and accelerometer')
    magnetometer_topic: str = _topic('magnetometer', 'the magnetometer')
    magnetometer_field: tuple[str, ...] = setting(
        str, (), 'Path to the field vector in a message, or paths to its x, y and z.', count=-1
    )
    sun_topic: str = _topic('sun', 'the sun sensor')
    sun_field: tuple[str, ...] = setting(
        str,
        (),
        'Path to the sun vector or photodiode array in a message, or paths to x, y and z, to two '
        'angles, or to each photodiode.',
        count=-1,
    )
    sun_angles: str = setting(
        str,
        'projected',
        'What two sun angles mean. `projected`: atan(x/z) and atan(y/z). `spherical`: azimuth from '
        'x toward y, and elevation toward z.',
        choices=('projected', 'spherical'),
    )
    sun_angle_unit: str = setting(str, 'rad', 'The unit of sun angles.', choices=('rad', 'deg'))
    sun_valid_field: str = setting(
        str, '', 'Path to a flag that is true when the Sun is seen, or a test such as `error=0`.'
    )
    odometry_topic: str = _topic('odometry', 'wheel odometry')
    barometer_topic: str = _topic('barometer', 'a barometer')
    height_topic: str = _topic('height', 'a downward rangefinder')
    vio_topic: str = _topic('vio', 'a visual or lidar odometry')
    vio_frame: str = setting(
        str, 'odom', "That odometry's own frame, when `vio_topic` holds transforms, as `/tf` does."
    )
    map_pose_topic: str = _topic('map_pose', "a pose in the map's frame, as from AMCL")
    navsat_topic: str = _topic('navsat', 'a GNSS receiver')
    field_reference_topic: str = _topic('field_reference', 'the true field in the world frame')
    sun_reference_topic: str = _topic('sun_reference', 'the true direction to the Sun')
    star_tracker_topic: str = _topic('star_tracker', 'a star tracker')
    currents_topic: str = _topic('currents', 'the currents that disturb the magnetometer')
    currents_field: tuple[str, ...] = setting(
        str, (), 'Path to the array of currents in a message, or paths to each.', count=-1
    )
    wheel_momentum_topic: str = _topic('wheel_momentum', "the reaction wheels' momentum")
    orbit_position_topic: str = _topic('orbit_position', "the position from the Earth's centre")
    truth_topic: str = _topic('truth', 'the reference pose, for learning and scoring')
    truth_frame: str = setting(
        str, '', 'The child frame to follow when `truth_topic` holds several, as `/tf` does.'
    )
    base_frame: str = setting(str, 'base_link', "The robot's body frame.")
    anchor_topics: str = setting(
        str, '', "Bags only: pose topics that give the anchors' positions, as `/anchor_{anchor}`."
    )
    message_files: tuple[str, ...] = setting(
        str, (), 'Bags only: `.msg` files, or folders of them, for types a bag lacks.', count=-1
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.declarations():
            if name.endswith('_field'):
                self._check_paths(name)
        if len(self.magnetometer_field) not in (0, 1, 3):
            raise EmpiricalKfError('parameter magnetometer_field needs one path, or three')
        for pattern in (*self.range_topics, self.anchor_topics):
            holes = re.findall(r'\{[^{}]*\}?|\}', pattern)
            if len(set(holes)) < len(holes) or not set(holes) <= {'{anchor}', '{tag}'}:
                raise EmpiricalKfError(
                    f'the topic {pattern!r:.80} may hold {{anchor}} and {{tag}}, each at most once'
                )
        if self.anchor_topics and '{anchor}' not in self.anchor_topics:
            raise EmpiricalKfError(
                'parameter anchor_topics must show where the id is, as in /anchor_{anchor}/pose'
            )

    def _check_paths(self, name: str) -> None:
        value = getattr(self, name)
        for text in [value] if isinstance(value, str) and value else value:
            path = text.partition('=')[0] if name.endswith('valid_field') else text
            # A table's heading may be any text, so only what can name nothing is refused here.
            if not path.strip() or re.search(r'(^|\.)\s*[_.]', path):
                raise EmpiricalKfError(
                    f'parameter {name} is {text!r:.60}; write a path such as data.ranges or data[0]'
                )

    def topic(self, source: str) -> str | None:
        """Return the live topic of one of `single_sources` or of 'truth', or None if it is off."""
        name = self.named_topic(source) or source_named(source).topic
        return None if name.lower() == OFF else name

    def selects(self, source: str, topic: str) -> bool:
        """Say whether an absolute name is a source's `topic`, in any namespace."""
        name = self.topic(source)
        return name is not None and match_pattern(name, topic, None) is not None

    def named_topic(self, source: str) -> str:
        """Return what the parameters say of a source's topic."""
        return getattr(self, f'{source}_topic', '')

    def range_patterns(self) -> tuple[str, ...]:
        """Return the live topics of ranges, which may hold wildcards."""
        named = [name for name in self.range_topics if name] or [source_named('range').topic]
        return tuple(name for name in named if name.lower() != OFF)
