"""Turn the messages of each topic into measurements."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache, partial
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.settings import Settings
from empirical_kf.fields import (
    describe,
    exactly,
    frame_of,
    has,
    numbers,
    plain,
    read_pose,
    stamp_of,
)
from empirical_kf.messages.differences import difference_reader
from empirical_kf.messages.layouts import Layout, find_layout
from empirical_kf.messages.lever_arms import lever_arms
from empirical_kf.messages.names import TopicLink, anchor_and_frame, match_pattern, topic_link
from empirical_kf.messages.odometry import OdometryReader
from empirical_kf.messages.poses import Pose
from empirical_kf.messages.ranges import PEER, row_reader
from empirical_kf.messages.settings import MessageSettings, UnitSettings, source_named
from empirical_kf.messages.transforms import StaticTransforms
from empirical_kf.sensors.catalogue import declared
from empirical_kf.sensors.declaration import Source
from empirical_kf.sensors.measurements import Difference, Range, Reading
from empirical_kf.sensors.odometry import ODOMETRY
from empirical_kf.sensors.pose_messages import odometry_poses
from empirical_kf.sensors.vio import VIO

#: Takes a message and the time at which it was received, in seconds.
Converter = Callable[[Any, float], list[Any]]

# What is remembered of ids and frames is bounded, whatever a driver sends.
_REMEMBERED = 4096


class SeveralFramesError(EmpiricalKfError):
    """The ground-truth topic moves several frames, and none was chosen."""


class MessageMapper:
    """Makes a converter for each topic, and remembers the frames and tags that they meet.

    Args:
        parameters: Values by name, of which those of `MessageSettings`, `UnitSettings`
            and `Settings` are read.
        anchors: The anchors' ids. A range that matches one is given its spelling.
        tags: The ids of the tags whose lever arms are known, likewise.
        notify: Is given each sentence for the user, once.

    Attributes:
        skipped: By sensor and reason, how many measurements the mapping left out.
        revision: Rises when a new sensor frame or tag is seen.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        anchors: Iterable[object] = (),
        tags: Iterable[object] = (),
        notify: Callable[[str], None] | None = None,
    ) -> None:
        self.settings = MessageSettings.from_parameters(parameters)
        self.skipped: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.revision, self._has_vio = 0, False
        units, estimation = (kind.from_parameters(parameters) for kind in (UnitSettings, Settings))
        self._values = vars(self.settings) | vars(units) | vars(estimation)
        self._anchors, self._tags = Labels(anchors), Labels(tags)
        self._notify = notify
        self._given = {name for name, value in parameters.items() if value is not None}
        self._said: set[str] = set()
        self._sensor_frames: dict[str, str] = {}
        self._tag_frames: dict[str, str] = {}
        self._first_ids: dict[str, str] = {}
        self._chosen: dict[tuple[str, ...], str] = {}

    def set_anchors(self, anchors: Iterable[object]) -> None:
        """Take other anchors' ids. Converters that were made before may keep the old ones."""
        self._anchors = Labels(anchors)

    def match_range_topics(
        self, available: Iterable[str], namespace: str | None = '/'
    ) -> list[str]:
        """Return those of the absolute topic names that `range_topics` selects.

        A relative pattern lies in ``namespace``, or in any namespace if that is None.
        """
        patterns = self.settings.range_patterns()
        return self.useful_range_topics(
            topic
            for topic in available
            if any(match_pattern(pattern, topic, namespace) is not None for pattern in patterns)
        )

    def useful_range_topics(self, topics: Iterable[str]) -> list[str]:
        """Leave out the topics of other tags, those between anchors, and repeats in reverse."""
        links = {topic: self._link(topic) for topic in topics}
        kept = []
        for topic in sorted(links, key=lambda topic: (links[topic].reverse, topic)):
            link = links[topic]
            if not link.foreign and self._is_followed(link.tag):
                # A choice stands, so that a topic which appears later is not used as well.
                key = (link.anchor, link.tag, *sorted(topic.split('/')))
                if self._chosen.setdefault(key, topic) == topic:
                    kept.append(topic)
        return kept

    def converter(
        self, source: str, topic: str, type_name: str, guessed: bool = False
    ) -> Converter:
        """Return a function from a topic's messages to lists of measurements.

        ``source`` is the name of a `Source`. The function raises EmpiricalKfError for a
        message that it cannot map. Numbers that are not finite pass, for the Estimator to count.
        A ``guessed`` topic is neither named nor the default, and gives nothing but its source.
        """
        read: Converter | None = None

        def convert(message: Any, received: float) -> list[Any]:
            nonlocal read
            try:
                read = read or self._reader(source, topic, type_name, message, guessed)
                if hasattr(message, 'transforms'):  # Each transform has a stamp of its own.
                    return read(message, received)
                return read(message, stamp_of(message) or self._unstamped(source, received))
            except EmpiricalKfError:
                raise
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                raise EmpiricalKfError(
                    f'{topic}: cannot read {type_name} as {source.replace("_", " ")}: {error}. '
                    f'{source_named(source).remedy}. Its fields are: {describe(message)}'
                ) from None

        return convert

    def mountings(self, transforms: StaticTransforms) -> dict[str, tuple[float, ...]]:
        """Return the settings that hold the rotations and places of the sensors seen so far."""
        found, base = {}, self.settings.base_frame
        for source, frame in self._sensor_frames.items():
            pose, angles = transforms.lookup(base, frame), transforms.angles(base, frame)
            if pose and angles:
                found[f'{source}_position'] = tuple(pose[0].tolist())
                found[f'{source}_rotation'] = angles
        return {name: value for name, value in found.items() if name in Settings.declarations()}

    def lever_arms(self, transforms: StaticTransforms) -> dict[str, tuple[float, ...]]:
        """Return the position in the body frame of each tag seen so far that has a frame."""
        return lever_arms(transforms, self.settings.base_frame.lstrip('/'), self._tag_frames)

    def _reader(
        self, source: str, topic: str, type_name: str, first: Any, guessed: bool
    ) -> Converter:
        """Return a function from a message and its time to what it holds."""
        if source == 'range':
            return self._range_reader(topic, type_name, first)
        if source == 'tdoa':
            return self._difference_reader(first)
        if source == 'truth':
            if hasattr(first, 'transforms'):
                return self._transform_reader(topic)
            return lambda message, time: [Pose(time, *read_pose(message))]
        own = source_named(source)
        if own.mounted:
            self._note_mounting(source, topic, first)
        read = own.reader(first, self._values) if own.reader else _plain_reader(own, first)
        if own is VIO.source:
            return partial(self._read_vio, read)
        if own is ODOMETRY.source and has(first, 'pose.pose') and has(first, 'twist'):
            return OdometryReader(read, partial(self._takes_pose, topic, guessed))
        return read

    def _read_vio(self, read: Converter, message: Any, time: float) -> list[Reading]:
        for pose in odometry_poses(message, self.settings.vio_frame):
            self._has_vio = True
            self._note_vio(pose)
        return read(message, time)

    def _takes_pose(self, topic: str, guessed: bool, message: Any) -> bool:
        """Say whether an odometry topic that has no twist may stand for the visual odometry."""
        fills = f'{topic} fills only the pose of its messages'
        if self._has_vio or not self.settings.topic('vio') or declared()['vio'] is not VIO:
            self._say(f'{fills}, so it is not read as wheel odometry')
        elif guessed:
            self._say(f'{fills}; if it is a lidar or visual odometry, set vio_topic to use it')
        else:
            self._say(f'{fills}, so it is read as a lidar or visual odometry (vio)')
            self._note_vio(message)
            return True
        return False

    def _note_vio(self, pose: Any) -> None:
        self._note_frame('vio', getattr(pose, 'child_frame_id', '').lstrip('/'))

    def _note_frame(self, source: str, frame: str) -> None:
        if frame and self._sensor_frames.get(source) != frame:
            self._sensor_frames[source] = frame
            self.revision += 1

    def _note_mounting(self, source: str, topic: str, first: Any) -> None:
        self._note_frame(source, frame_of(first))
        # PX4's messages have other axes, and name no frame.
        is_px4 = has(first, 'gyro_rad') or has(first, 'magnetometer_ga')
        if is_px4 and f'{source}_rotation' not in self._given:
            self._say(
                f'{topic} has the axes forward, right, down; set {source}_rotation to '
                '[3.14159, 0, 0] for a body with the axes forward, left, up'
            )

    def _range_reader(self, topic: str, type_name: str, first: Any) -> Converter:
        layout = find_layout(type_name, first, self.settings)
        if layout is None:
            given = self.settings.range_field or self.settings.range_list_field
            raise ValueError('it lacks a field that is named' if given else 'its layout is unknown')
        rows = row_reader(layout, first)
        scale = self._values['range_scale'] or layout.scale
        link = self._link(topic)
        skipped = self.skipped['range']
        by_slot, is_named = not layout.anchor, bool(self.settings.range_topics)

        @lru_cache(_REMEMBERED)
        def identify(anchor: Any, tag: Any, frame: str) -> tuple[str, str, bool, str]:
            """Return both ids, whether the anchor is known, and any reason to skip the range."""
            in_frame = anchor is None
            if in_frame:
                anchor, frame = anchor_and_frame(frame, link, topic, self._anchors, is_named)
            if layout.short_ids:
                anchor, tag = _unsigned(anchor, self._anchors), _unsigned(tag, self._tags)
            tag = self._topic_tag(link, anchor, layout, in_frame) if tag is None else plain(tag)
            if layout.missing_id is not None and anchor == layout.missing_id:
                return '', '', False, 'marked invalid'
            if not self._is_followed(tag):
                return '', '', False, 'another tag'
            tag = _spelling(self._tags, tag)
            if tag not in self._tag_frames and len(self._tag_frames) < _REMEMBERED:
                self._tag_frames[tag] = frame
                self.revision += 1
            anchor = _spelling(self._anchors, plain(anchor))
            return anchor, tag, anchor in self._anchors.names, ''

        def read(message: Any, time: float) -> list[Range]:
            frame = frame_of(message)
            ranges = []
            for given_anchor, distance, valid, given_tag in rows(message):
                anchor, tag, known, reason = identify(given_anchor, given_tag, frame)
                spare = by_slot and not known and given_anchor is not None
                if spare and not (valid and distance > 0):
                    continue  # An array of fixed length has more slots than there are anchors.
                if valid is PEER:
                    skipped['not to an anchor'] += 1
                elif reason or not valid:
                    skipped[reason or 'marked invalid'] += 1
                else:
                    ranges.append(Range(time, anchor, float(distance) * scale, tag))
            return ranges

        return read

    def _difference_reader(self, first: Any) -> Converter:
        rows, scale = difference_reader(first, self.settings), self._values['range_scale'] or 1.0
        spelt = lru_cache(_REMEMBERED)(lambda label: _spelling(self._anchors, label))

        def read(message: Any, time: float) -> list[Difference]:
            found = []
            for anchor, reference, value, tag in rows(message):
                if self._is_followed(tag):
                    found.append(
                        Difference(time, spelt(anchor), spelt(reference), value * scale, tag)
                    )
                else:
                    self.skipped['tdoa']['another tag'] += 1
            return found

        return read

    def _topic_tag(self, link: TopicLink, anchor: Any, layout: Layout, in_frame: bool) -> str:
        """Return the tag of a message that names none: the id in its topic that is no anchor's."""
        if link.tag or link.certain or not link.anchor:
            return link.tag
        if not layout.items and Labels([link.anchor]).find(plain(anchor)) is not None:
            return ''
        if self.settings.tag or self._tags.find(link.anchor) is not None:
            return link.anchor
        if not in_frame:
            # A robot's only tag may have any name in tags_file.
            return '' if len(self._tags.names) == 1 else link.anchor
        # Drivers that put the anchor in frame_id also number their topics by slot.
        if (first := self._first_ids.setdefault(anchor, link.anchor)) != link.anchor:
            self._say(
                f'the topics numbered {first} and {link.anchor} are taken for one tag; if they are '
                'two, choose one with tag, or give their places on the robot with tags_file',
                'merged tags',
            )
        return ''

    def _transform_reader(self, topic: str) -> Converter:
        wanted = self.settings.truth_frame.lstrip('/')
        children: set[str] = set()

        def read(message: Any, received: float) -> list[Pose]:
            poses = []
            for transform in message.transforms:
                child = transform.child_frame_id.lstrip('/')
                if not wanted and len(children) < 20:
                    children.add(child)
                if child == wanted or not wanted:
                    time = stamp_of(transform) or self._unstamped('truth', received)
                    poses.append(Pose(time, *read_pose(transform)))
            if len(children) > 1:
                raise SeveralFramesError(
                    f'{topic} holds several frames, among them {", ".join(sorted(children))}; '
                    'choose one with truth_frame'
                )
            return poses

        return read

    def _link(self, topic: str) -> TopicLink:
        return topic_link(topic, self.settings.range_topics, self._anchors, self._tags)

    def _is_followed(self, tag: object) -> bool:
        chosen = self.settings.tag
        return not chosen or tag == '' or Labels([chosen]).find(tag) is not None

    def _unstamped(self, source: str, received: float) -> float:
        if source not in self._said:
            self._say(
                f'{source.replace("_", " ")} messages have no stamp, or a stamp of zero, so the '
                'time of receipt is used; any delay on the way becomes an error in time',
                source,
            )
        return received

    def _say(self, text: str, subject: str = '') -> None:
        if self._notify and (subject or text) not in self._said:
            self._notify(text)
        self._said.add(subject or text)


def _plain_reader(source: Source, first: Any) -> Converter:
    """Return the reader of a source whose every message is one reading."""
    values, spread = source.read or numbers(first, source.fields), source.read_covariance
    count = len(declared()[source.name].quantities)

    def read(message: Any, time: float) -> list[Reading]:
        covariance = None
        if spread:
            entries = exactly(count**2, tuple(spread(message)))
            covariance = [entries[at : at + count] for at in range(0, count**2, count)]
        return [Reading(time, source.name, exactly(count, tuple(values(message))), covariance)]

    return read


def _unsigned(label: Any, known: Labels) -> Any:
    """Return 0x9A2B for the negative number that an int16 makes of it, unless that is known."""
    is_wrapped = isinstance(label, int) and label < 0 and known.find(label) is None
    return label + 0x10000 if is_wrapped else label


def _spelling(labels: Labels, label: object) -> str:
    index = labels.find(label)
    return str(label) if index is None else labels.names[index]
