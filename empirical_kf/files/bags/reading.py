"""Read a bag into a Recording."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.labels import Labels
from empirical_kf.estimation.recording import Points, Ranges, Recording, Series, Truth
from empirical_kf.files.bags.choice import Choice
from empirical_kf.files.bags.columns import Columns, keep_longest_run, note_clocks
from empirical_kf.files.bags.decoding import Decoders
from empirical_kf.files.bags.storage import Bag, open_bag
from empirical_kf.files.bags.topic import Topic
from empirical_kf.files.messages import MessageMapper, MessageSettings, StaticTransforms, read_pose
from empirical_kf.files.messages.layouts import find_layout
from empirical_kf.files.messages.mapper import SeveralFramesError
from empirical_kf.files.messages.ranges import anchor_positions

Progress = Callable[[float], None]
#: Takes a decoded message and its time of receipt.
Sink = Callable[[Any, float], None]

# A topic whose first messages all fail is of the wrong type, and the rest need not be waited for.
_PATIENCE = 50


def read_bag(
    path: str | PathLike[str],
    parameters: Mapping[str, Any] | None = None,
    *,
    anchors: Points | None = None,
    tags: Points | None = None,
    truth: bool = True,
    progress: Progress | None = None,
    need_anchors: bool = True,
) -> Recording:
    """Read a rosbag2 folder, or one .db3, .mcap or ROS 1 .bag file.

    Args:
        path: The bag.
        parameters: Values by name, as `MessageMapper` takes them.
        anchors: Their positions. If there are none, the bag must give them.
        tags: Lever arms. Static transforms in the bag give those that are missing.
        truth: Whether to read the reference pose, if the bag has one.
        progress: Is given the share read so far.
        need_anchors: Whether ranges with no anchors are refused.
    """
    with _reading(path, parameters or {}, anchors or {}, tags or {}) as reader:
        reader.listen_to_sensors()
        if truth:
            reader.listen_to_truth(required=False)
        return reader.recording(reader.read(progress), str(path), need_anchors)


def read_bag_truth(
    path: str | PathLike[str],
    parameters: Mapping[str, Any] | None = None,
    *,
    notify: Callable[[str], None] | None = None,
    progress: Progress | None = None,
) -> Truth:
    """Read only the reference pose of a bag. ``notify`` is told how it was read."""
    with _reading(path, parameters or {}, {}, {}) as reader:
        reader.listen_to_truth(required=True)
        truth = reader.truth(reader.read(progress)['truth'])
    for note in reader.notes:
        if notify:
            notify(note)
    return truth


@contextmanager
def _reading(
    path: str | PathLike[str], parameters: Mapping[str, Any], anchors: Points, tags: Points
) -> Iterator[_Reader]:
    notes: list[str] = []
    with open_bag(Path(path), notes) as bag:
        damage = list(notes)
        try:
            yield _Reader(bag, parameters, anchors, tags, notes)
        except EmpiricalKfError as error:
            raise EmpiricalKfError('. '.join([f'{path}: {error}', *damage])) from None


class _Reader:
    """One pass over a bag, in which each chosen topic's messages go to their sinks."""

    def __init__(
        self,
        bag: Bag,
        parameters: Mapping[str, Any],
        anchors: Points,
        tags: Points,
        notes: list[str],
    ) -> None:
        self.notes = notes
        self._bag, self._anchors, self._tags = bag, anchors, tags
        self._settings = MessageSettings.from_parameters(parameters)
        self._decoders = Decoders(self._settings.message_files)
        self._choice = Choice(bag, self._settings, self._decoders, notes)
        given = Labels(anchors)
        self._anchor_topics = self._choice.anchors()
        found = [name for name in self._anchor_topics.values() if given.find(name) is None]
        self._anchor_ids = Labels([*anchors, *dict.fromkeys(found)])
        self._mapper = MessageMapper(parameters, self._anchor_ids.names, tags, notes.append)
        self._sinks: defaultdict[Topic, list[Sink]] = defaultdict(list)
        self._columns: dict[str, Columns] = {}
        self._links: dict[tuple[str, str], int] = {}
        self._places: defaultdict[str, deque[Any]] = defaultdict(lambda: deque(maxlen=1000))
        self._transforms: StaticTransforms | None = None
        self._needed: dict[str, str] = {}

    def listen_to_sensors(self) -> None:
        ranges = self._choice.ranges(self._mapper, self._anchor_ids)
        sensors = self._choice.sensors(has_ranges=bool(ranges))
        if not ranges and not sensors:
            raise EmpiricalKfError(
                'no topic of ranges, IMU, magnetometer or sun sensor is recognised; name one, as '
                f'with -p range_topics:=TOPIC. The bag has {self._choice.contents()}'
            )
        for source, topics in {'range': ranges, **sensors}.items():
            self._listen(source, topics)
        for topic, anchor in self._anchor_topics.items():
            if anchor not in self._anchors and anchor in self._anchor_ids.names:
                self._sinks[topic].append(self._anchor_sink(topic, anchor))
        for topic in [] if self._anchor_ids.names else ranges:
            self._sinks[topic].append(self._reported_anchor_sink(topic))
        if static := self._choice.static_transforms():
            transforms = self._transforms = StaticTransforms()
            for topic in static:
                self._sinks[topic].append(lambda message, _: transforms.add(message))

    def listen_to_truth(self, required: bool) -> None:
        self._listen('truth', self._choice.truth(required, self._anchor_topics))

    def read(self, progress: Progress | None) -> dict[str, Array]:
        """Return the rows of each sensor: time, time of receipt, values."""
        decoders = {topic: self._decoders.decoder(topic) for topic in self._sinks}
        total = sum(self._bag.counts[topic] for topic in decoders)
        failed: Counter[Topic] = Counter()
        working = set()
        for count, (topic, received, data) in enumerate(self._bag.records(decoders)):
            try:
                message = decoders[topic](data)
                for sink in self._sinks[topic]:
                    sink(message, received / 1e9)
                working.add(topic)
            except EmpiricalKfError as error:
                failed[topic] += 1
                hopeless = failed[topic] >= min(_PATIENCE, self._bag.counts[topic])
                if (hopeless and topic not in working) or isinstance(error, SeveralFramesError):
                    text = str(error)
                    named = text if text.startswith(topic.name) else f'{topic.name}: {text}'
                    raise EmpiricalKfError(named) from None
            if progress and count % 2000 == 0:
                progress(count / total)
        if progress:
            progress(1.0)
        for topic, count in failed.items():
            self.notes.append(f'{topic.name}: skipped {count} messages that could not be read')
        for source, remedy in self._needed.items():
            if source not in self._columns:
                raise EmpiricalKfError(remedy)
        if not self._columns:
            raise EmpiricalKfError('the chosen topics hold no measurement')
        tables = {name: columns.rows() for name, columns in self._columns.items()}
        tables = keep_longest_run(tables, self.notes)
        note_clocks(tables, self.notes)
        return tables

    def recording(self, tables: dict[str, Array], name: str, need_anchors: bool) -> Recording:
        ranges, truth = tables.pop('range', None), tables.pop('truth', None)
        tags, mountings = dict(self._tags), {}
        if self._transforms:
            tags = self._mapper.lever_arms(self._transforms) | tags
            mountings = self._mapper.mountings(self._transforms)
        anchors = self._anchors if ranges is None else self._all_anchors(need_anchors)
        heard = sorted({tag for _, tag in self._links})
        if len(heard) > 1 and not tags:
            raise EmpiricalKfError(
                f'it holds the ranges of several tags: {", ".join(heard[:12])}. Choose one with '
                f'-p tag:={heard[0]}, or give their places on the robot with tags_file'
            )
        for reason, count in self._mapper.skipped['range'].items():
            self.notes.append(f'left out {count} ranges: {reason}')
        return Recording(
            name=name,
            anchors=anchors,
            tags=tags,
            ranges=None
            if ranges is None
            else Ranges(ranges[:, 0], ranges[:, 2], ranges[:, 3].astype(int), tuple(self._links)),
            readings={sensor: Series(rows[:, 0], rows[:, 2:]) for sensor, rows in tables.items()},
            truth=None if truth is None else self.truth(truth),
            parameters=mountings,
            notes=tuple(dict.fromkeys(self.notes)),
        )

    def truth(self, rows: Array) -> Truth:
        """Return the truth in rows of time, time of receipt, position and quaternion."""
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        parts = []
        for values in (rows[:, 2:5], rows[:, 5:]):
            good = np.isfinite(values).all(axis=1)
            # A source of positions alone leaves the identity in each pose; one of attitudes, zero.
            filled = values[good, :3].any()
            parts.append(Series(rows[good, 0], values[good]) if filled else None)
        if parts == [None, None]:
            raise EmpiricalKfError(self._needed['truth'])
        return Truth(parts[0], parts[1])

    def _listen(self, source: str, topics: list[Topic]) -> None:
        if not topics:
            return
        names = list(dict.fromkeys(topic.name for topic in topics))
        where = names[0] + (f' and {len(names) - 1} more topics' if len(names) > 1 else '')
        self.notes.append(f'reading {source.replace("_", " ")} from {where}')
        if source == 'range':
            tag = f' of tag {self._settings.tag}' if self._settings.tag else ''
            self._needed[source] = f'{where}: there is no valid range{tag}'
        if source == 'truth':
            self._needed[source] = (
                f'{where}: there is no pose, or each is zero or not a number; check truth_topic '
                'and truth_frame, or fit with --no-truth'
            )
        for topic in topics:
            self._sinks[topic].append(self._measurement_sink(source, topic))

    def _measurement_sink(self, source: str, topic: Topic) -> Sink:
        convert = self._mapper.converter(source, topic.name, topic.type)
        links, tables = self._links, self._columns

        def sink(message: Any, received: float) -> None:
            values: tuple[float, ...]
            for item in convert(message, received):
                name = source
                if source == 'range':
                    values = item.distance, links.setdefault((item.anchor, item.tag), len(links))
                elif source == 'truth':
                    values = *item.position, *item.quaternion
                else:
                    name, values = item.sensor, item.values
                if name not in tables:
                    tables[name] = Columns(len(values))
                tables[name].add(item.time, received, values)

        return sink

    def _anchor_sink(self, topic: Topic, anchor: str) -> Sink:
        def sink(message: Any, _: float) -> None:
            try:
                self._places[anchor].append(read_pose(message)[0])
            except AttributeError:
                raise EmpiricalKfError(f'{topic.type} is no pose; check anchor_topics') from None

        return sink

    def _reported_anchor_sink(self, topic: Topic) -> Sink:
        def sink(message: Any, _: float) -> None:
            layout = find_layout(topic.type, message, self._settings)
            if layout and layout.position:
                for anchor, position in anchor_positions(layout, message).items():
                    self._places[anchor].append(position)

        return sink

    def _all_anchors(self, needed: bool) -> Points:
        found = {}
        for anchor in sorted(self._places, key=lambda name: (len(name), name)):
            finite = [place for place in self._places[anchor] if np.isfinite(place).all()]
            if finite:
                found[anchor] = tuple(np.median(finite, axis=0).tolist())
        # A kit that was never told where its anchors are puts them all at the origin.
        if not self._anchors and len(set(found.values())) < 2:
            if not needed:
                return {}
            ids = ', '.join(list(dict.fromkeys(anchor for anchor, _ in self._links))[:12])
            raise EmpiricalKfError(
                f'the positions of the anchors ({ids}) are needed. Give them with -p '
                'anchors_file:=anchors.csv, a table of anchor,x,y,z, or with anchor_topics'
            )
        if found:
            self.notes.append(f'the positions of {len(found)} anchors come from the bag')
        return found | dict(self._anchors)
