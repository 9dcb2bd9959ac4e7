"""Choose the topics of a bag: those that the user names, else the only candidates."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.fields import frame_of, has
from empirical_kf.files.bags.decoding import Decoders
from empirical_kf.files.bags.storage import Bag
from empirical_kf.files.bags.topic import Topic
from empirical_kf.files.links import spelling
from empirical_kf.messages import MessageMapper, MessageSettings
from empirical_kf.messages.differences import is_known_type
from empirical_kf.messages.layouts import find_layout, known_layouts
from empirical_kf.messages.names import match_pattern, topic_family
from empirical_kf.messages.own_outputs import own_outputs
from empirical_kf.messages.settings import single_sources, source_named, topic_parameter
from empirical_kf.sensors.catalogue import SENSORS, pose_sensors
from empirical_kf.sensors.declaration import NOT_A_SENSOR, Candidate

_POSE_KIND = re.compile(r'Pose(WithCovariance)?(Stamped)?|Odometry|(Transform|Point)Stamped')
_NOT_TRUTH = re.compile(r'initialpose|goal|clicked_point|setpoint')


class Choice:
    """Picks topics by the settings, and tells in ``notes`` what it took and what it left."""

    def __init__(
        self, bag: Bag, settings: MessageSettings, decoders: Decoders, notes: list[str]
    ) -> None:
        self._bag, self._settings, self._decoders, self._notes = bag, settings, decoders, notes
        self._topics = sorted(bag.counts)
        by_name = {topic.name: topic for topic in self._topics}
        kinds = {name: topic.kind for name, topic in by_name.items()}
        self._own = own_outputs(kinds, lambda name: self.first(by_name[name]))

    def anchors(self) -> dict[Topic, str]:
        """Return the pose topics that `anchor_topics` names, with each one's anchor."""
        pattern = self._settings.anchor_topics
        topics = self._named('anchor_topics', pattern) if pattern else []
        return {
            topic: (match_pattern(pattern, topic.name, None) or {})['anchor'] for topic in topics
        }

    def ranges(self, mapper: MessageMapper, anchors: Labels) -> list[Topic]:
        """Return the topics of ranges."""
        patterns = self._settings.range_patterns()
        if any(self._settings.range_topics) or not patterns:
            topics = [topic for name in patterns for topic in self._named('range_topics', name)]
        else:
            topics = self._range_candidates(anchors)
            if anchors.names and not topics and not any(map(self._is_tdoa, self._topics)):
                self._notes.append(
                    'anchors are given, but no topic is recognised as ranges; name it with '
                    '-p range_topics:=TOPIC, or time differences with tdoa_topic. The bag has '
                    f'{self.contents()}'
                )
        useful = mapper.useful_range_topics(topic.name for topic in topics)
        if topics and not useful:
            tag = f'tag {self._settings.tag}' if self._settings.tag else 'a tag'
            raise EmpiricalKfError(
                f'none of {_listing(topics, 3)} joins {tag} to one of the anchors '
                f"({', '.join(anchors.names[:12])}); check the parameter tag and the anchors' ids"
            )
        return [topic for topic in dict.fromkeys(topics) if topic.name in useful]

    def sensors(self, ranges: list[Topic]) -> dict[str, list[Topic]]:
        """Return the topics of each source that the bag has beside these of ranges."""
        has_ranges = bool(ranges) or any(map(self._is_tdoa, self._topics))
        chosen = {}
        for source in single_sources():
            guessed = source_named(source).recognise is not None
            required = source == 'tdoa' or (guessed and not has_ranges)
            chosen[source] = self._one(source, partial(self._may_be, source), required)
        imu = chosen['imu']
        unasked = imu and not self._settings.imu_topic and not imu[0].name.endswith('/imu/data')
        if unasked and has_ranges and not (chosen['magnetometer'] or chosen['sun']):
            self._notes.append(
                f'{imu[0].name} is not used, as no sensor gives a heading; set imu_topic to use it'
            )
            chosen['imu'] = []
        used = {topic for topics in (ranges, *chosen.values()) for topic in topics}
        placing = [sensor.name for sensor in SENSORS if sensor.pose and sensor.measurement]
        for source in ('tdoa', *pose_sensors()) if has_ranges else placing:
            if not chosen[source] and self._settings.topic(source):
                self._note_unread(source, [topic for topic in self._topics if topic not in used])
        return {source: topics for source, topics in chosen.items() if topics}

    def truth(self, required: bool, anchors: Iterable[Topic]) -> list[Topic]:
        """Return the topic of the reference pose."""
        taken, driving = set(anchors), [sensor.source.name for sensor in SENSORS if sensor.drives]

        def is_truth(topic: Topic) -> bool:
            if self._settings.truth_frame:
                return topic.kind.lower() == 'tfmessage' and not topic.name.endswith('_static')
            fused = any(
                self._is_named(source, topic) or self._may_be(source, topic) for source in driving
            )
            fused = fused or any(self._is_meant(source, topic) for source in pose_sensors())
            unfit = fused or topic in taken or _NOT_TRUTH.search(topic.name)
            return bool(_POSE_KIND.fullmatch(topic.kind)) and not unfit

        topics = self._one('truth', is_truth, required)
        own = [topic for topic in self._topics if topic.name in self._own and is_truth(topic)]
        why = f'{_listing(own)}: the output of filter_node is not taken for the ground truth'
        if required and not topics:
            raise EmpiricalKfError(
                'no topic looks like a reference pose; set truth_topic, or truth_frame for /tf. '
                f'{why + ". " if own else ""}The bag has {self.contents()}'
            )
        if own and not topics and self._settings.topic('truth'):
            self._notes.append(f'{why}, unless truth_topic names it')
        return topics

    def static_transforms(self) -> list[Topic]:
        """Return the topics of static transforms."""
        return [topic for topic in self._topics if topic.name.endswith('/tf_static')]

    def contents(self) -> str:
        """List the bag's topics and their types."""
        return _shorten([f'{topic.name} ({topic.kind})' for topic in self._topics], 30)

    def _note_unread(self, source: str, unused: list[Topic]) -> None:
        """Name the topics that a user may expect to be read for a source that is never guessed."""
        own, setting = source_named(source), topic_parameter(source)
        if any(self._is_meant(source, topic) for topic in unused):
            return  # There are several, which has been said.
        alike = [
            f'{topic.name} ({topic.kind})'
            for topic in unused
            if self._settings.selects(source, topic.name)
            or (topic.kind == own.kind and own.hints_at(topic.name, topic.kind))
        ]
        is_added = setting not in self._settings.declarations()
        # Whoever loads a sensor's file expects its readings.
        if alike or is_added:
            found = f'did not read {_shorten(alike, 12)}' if alike else 'a sensor is missing'
            how = "correct add_sensor's topic or message_type" if is_added else f'set {setting}'
            self._notes.append(
                f'{found}: the {source} is looked for as a {own.kind} on {own.topic}; to read '
                f'another topic, {how}'
            )

    def _named(self, setting: str, pattern: str) -> list[Topic]:
        """Return the topics that a setting names; a relative name may lie in any namespace."""
        for namespace in ('/', None):
            found = [
                topic
                for topic in self._topics
                if match_pattern(pattern, topic.name, namespace) is not None
            ]
            if found:
                return found
        nearest = difflib.get_close_matches(pattern, [topic.name for topic in self._topics], 1)
        hint = f'did you mean {nearest[0]}? ' if nearest else ''
        raise EmpiricalKfError(
            f'{setting} is {pattern}, on which there is no message; {hint}'
            f'The bag has {self.contents()}'
        )

    def _one(self, source: str, test: Callable[[Topic], object], required: bool) -> list[Topic]:
        """Return one source's topic. A split bag may give it under several definitions."""
        setting, name = topic_parameter(source), self._settings.topic(source)
        if name is None:
            return []
        named = bool(self._settings.named_topic(source))
        if named:
            found = self._named(setting, name)
        else:
            found = [topic for topic in self._topics if topic.name not in self._own and test(topic)]
            standard = [topic for topic in found if self._settings.selects(source, topic.name)]
            found = standard or [topic for topic in found if not self._is_taken(topic)]
        if len({topic.name for topic in found}) < 2:
            return found
        problem = f'several topics could be the {source.replace("_", " ")}: {_listing(found)}'
        how = f'-p {setting}:=TOPIC' if setting in self._settings.declarations() else setting
        if required or named:
            raise EmpiricalKfError(f'{problem}. Choose one with {how}')
        self._notes.append(f'{problem}. None is used; choose one with {how}')
        return []

    def _range_candidates(self, anchors: Labels) -> list[Topic]:
        families: dict[str, list[Topic]] = {}
        has_differences = any(map(self._is_tdoa, self._topics))
        for topic in self._topics:
            family = topic_family(topic.name, anchors)
            # Beside time differences, a Range that names no anchor is a rangefinder's or a sonar's.
            doubted = has_differences and topic.kind == 'Range' and family == topic.name
            if doubted and not self._names_anchor(topic, anchors):
                continue
            # A bare number is a range only if its topic's name says to which anchor.
            if self._holds_ranges(topic) and (family != topic.name or 'Float' not in topic.kind):
                families.setdefault(f'{family} ({topic.kind})', []).append(topic)
        standard = {key: item for key, item in families.items() if '/uwb/range (' in key}
        families = standard or families
        if len(families) > 1:
            names = [
                name if len(topics) > 1 else f'{topics[0].name} ({topics[0].kind})'
                for name, topics in families.items()
            ]
            raise EmpiricalKfError(
                f'several topics could hold the ranges: {_shorten(names, 30)}. '
                'Choose with -p range_topics:=TOPIC'
            )
        return next(iter(families.values()), [])

    def _names_anchor(self, topic: Topic, anchors: Labels) -> bool:
        anchor = spelling(frame_of(self.first(topic)), anchors)
        return anchor in anchors.names or self._settings.selects('range', topic.name)

    def _holds_ranges(self, topic: Topic) -> bool:
        if self._is_taken(topic) or self._is_tdoa(topic):
            return False
        known = bool(known_layouts(topic.type))
        if not (known or self._settings.range_field or self._settings.range_list_field):
            return False
        first = self.first(topic)
        # A known driver's topic that cannot be decoded is chosen, so that the user is told why.
        return known if first is None else bool(find_layout(topic.type, first, self._settings))

    def _may_be(self, source: str, topic: Topic) -> bool:
        """Say whether a topic is a candidate for a source that no parameter names."""
        recognise = source_named(source).recognise
        if recognise is None:
            return self._is_tdoa(topic) if source == 'tdoa' else self._is_meant(source, topic)
        if _POSE_KIND.fullmatch(topic.kind) and self._is_named('truth', topic):
            return False
        first = partial(self.first, topic)
        return bool(recognise(Candidate(topic.name, topic.kind, first, vars(self._settings))))

    def _is_named(self, source: str, topic: Topic) -> bool:
        return match_pattern(self._settings.named_topic(source), topic.name, None) is not None

    def _is_meant(self, source: str, topic: Topic) -> bool:
        """Say whether a topic is named for a source, or has its default name and type."""
        if not self._settings.selects(source, topic.name):
            return False
        if self._settings.named_topic(source):
            return True
        is_truth = self._is_named('truth', topic) or NOT_A_SENSOR.search(topic.name)
        built_in = any(item.name == source and item.measurement for item in SENSORS)
        if built_in and _POSE_KIND.fullmatch(source_named(source).kind):
            return bool(_POSE_KIND.fullmatch(topic.kind)) and not is_truth
        return topic.kind == source_named(source).kind

    def _is_taken(self, topic: Topic) -> bool:
        """Say whether a topic is that of a sensor of the pose, and so no candidate for another."""
        return any(self._settings.selects(name, topic.name) for name in pose_sensors())

    def _is_tdoa(self, topic: Topic) -> bool:
        settings = self._settings
        if settings.tdoa_topic:
            return self._is_meant('tdoa', topic)
        if path := settings.tdoa_list_field or settings.tdoa_anchor_field:
            return has(self.first(topic), path)
        return is_known_type(topic.kind) or self._is_meant('tdoa', topic)

    def first(self, topic: Topic) -> Any:
        """Return a topic's first message, or None if it cannot be decoded."""
        try:
            return self._decoders.decoder(topic)(self._bag.first(topic))
        except EmpiricalKfError:
            return None


def _listing(topics: Iterable[Topic], most: int = 12) -> str:
    return _shorten(list(dict.fromkeys(topic.name for topic in topics)), most)


def _shorten(names: list[str], most: int) -> str:
    more = f' and {len(names) - most} more' if len(names) > most else ''
    return ', '.join(names[:most]) + more
