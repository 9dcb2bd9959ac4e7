"""Read the measurements and the ground truth in a bag."""

from __future__ import annotations

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import METRES
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import (
    Differences,
    Ranges,
    Series,
    Truth,
    flattened,
    unflattened,
)
from empirical_kf.files.bags.choice import Choice
from empirical_kf.files.bags.decoding import Decoders
from empirical_kf.files.bags.gathering import Columns, keep_longest_run, note_clocks
from empirical_kf.files.bags.storage import Bag, open_bag
from empirical_kf.files.bags.topic import Topic
from empirical_kf.files.request import RANGES, Contents, Part, Progress, Request
from empirical_kf.files.tables.named import unit_of
from empirical_kf.messages import MessageMapper, MessageSettings, StaticTransforms, read_pose
from empirical_kf.messages.layouts import find_layout
from empirical_kf.messages.mapper import SeveralFramesError
from empirical_kf.messages.ranges import anchor_positions
from empirical_kf.sensors.catalogue import SENSORS

#: Takes a decoded message and its time of receipt.
Sink = Callable[[Any, float], None]

#: A topic whose first messages all fail is of the wrong type, and the rest need not be waited for.
PATIENCE = 50
_RADIOS = {'range': 'range', 'tdoa': 'time difference'}


def read_bag_contents(path: Path, request: Request, progress: Progress | None) -> Contents:
    """Return what a bag holds, before its anchors are settled."""
    with _reading(path, request) as reader:
        return replace(reader.measurements(path, progress), kind='bag')


def read_bag_truth(
    path: Path, request: Request, progress: Progress | None
) -> tuple[Truth, list[str]]:
    """Return only the reference pose of a bag, and notes on how it was read."""
    with _reading(path, request) as reader:
        return reader.only_truth(progress), reader.notes


@contextmanager
def _reading(path: Path, request: Request) -> Iterator[MessageReader]:
    notes: list[str] = []
    with open_bag(path, notes) as bag:
        damage = list(notes)
        try:
            decoders = Decoders(request.take('message_files') or ())
            yield MessageReader(bag, decoders, request, request.parameters, notes)
        except EmpiricalKfError as error:
            raise EmpiricalKfError('. '.join([f'{path}: {error}', *damage])) from None


class MessageReader:
    """One pass over a bag, in which each chosen topic's messages go to their sinks.

    ``parameters`` stand in for those of ``request``. Unless the messages are ``in_order`` of their
    receipt, a time that goes back is no restart. ``place`` is the field that may hold an anchor's
    position, in a layout that has none of its own.
    """

    def __init__(
        self,
        bag: Bag,
        decoders: Decoders,
        request: Request,
        parameters: Mapping[str, Any],
        notes: list[str],
        in_order: bool = True,
        place: str = '',
    ) -> None:
        self.notes, self._in_order, self._place = notes, in_order, place
        self._bag, self._decoders, self._request = bag, decoders, request
        anchors, tags = request.anchors, request.tags
        self._settings = MessageSettings.from_parameters(parameters)
        self._scale = parameters.get('range_scale')
        self._choice = Choice(bag, self._settings, self._decoders, notes)
        given = Labels(anchors)
        self._anchor_topics = self._choice.anchors()
        found = [name for name in self._anchor_topics.values() if given.find(name) is None]
        self._anchor_ids = Labels([*anchors, *dict.fromkeys(found)])
        self._mapper = MessageMapper(parameters, self._anchor_ids.names, tags, notes.append)
        self._sinks: defaultdict[Topic, list[Sink]] = defaultdict(list)
        self._columns: dict[str, Columns] = {}
        self._links: dict[tuple[str, str], int] = {}
        self._pairs: dict[tuple[str, str, str], int] = {}
        self._places: defaultdict[str, array[float]] = defaultdict(lambda: array('d'))
        self._transforms: StaticTransforms | None = None
        self._needed: dict[str, str] = {}

    def measurements(self, path: Path, progress: Progress | None) -> Contents:
        """Return the sensors' measurements, and the ground truth if it is wanted."""
        self._listen_to_sensors()
        if self._request.truth:
            self._listen('truth', self._choice.truth(False, self._anchor_topics))
        return self._contents(self._read(progress), path)

    def only_truth(self, progress: Progress | None) -> Truth:
        """Return the reference pose."""
        self._listen('truth', self._choice.truth(True, self._anchor_topics))
        return self._truth(self._read(progress)['truth'])

    def _listen_to_sensors(self) -> None:
        ranges = self._choice.ranges(self._mapper, self._anchor_ids)
        sensors = self._choice.sensors(ranges)
        if not ranges and not sensors:
            raise EmpiricalKfError(
                'no topic of ranges, IMU, magnetometer or sun sensor is recognised; name one, as '
                'with -p range_topics:=TOPIC, or time differences with tdoa_topic, or set '
                'map_pose_topic or navsat_topic. The bag has '
                f'{self._choice.contents()}'
            )
        for source, topics in {'range': ranges, **sensors}.items():
            self._listen(source, topics)
        for topic, anchor in self._anchor_topics.items():
            if anchor not in self._request.anchors and anchor in self._anchor_ids.names:
                self._sinks[topic].append(self._anchor_sink(topic, anchor))
        for topic in [] if self._anchor_ids.names else ranges:
            self._sinks[topic].append(self._reported_anchor_sink(topic))
        if ranges and not self._scale:
            # If it cannot be decoded, reading the topic will say why.
            first = self._choice.first(ranges[0])
            layout = first and find_layout(ranges[0].type, first, self._settings)
            self._scale = layout and layout.scale
        if static := self._choice.static_transforms():
            transforms = self._transforms = StaticTransforms()
            for topic in static:
                self._sinks[topic].append(lambda message, _: transforms.add(message))

    def _read(self, progress: Progress | None) -> dict[str, Array]:
        """Return the rows of each sensor: time, time of receipt, values."""
        decoders = {topic: self._decoders.decoder(topic) for topic in self._sinks}
        total = sum(self._bag.counts[topic] for topic in decoders)
        failed: Counter[Topic] = Counter()
        working, causes = set(), {}
        for count, (topic, received, data) in enumerate(self._bag.records(decoders)):
            try:
                message = decoders[topic](data)
                for sink in self._sinks[topic]:
                    sink(message, received / 1e9)
                working.add(topic)
            except EmpiricalKfError as error:
                failed[topic] += 1
                causes[topic] = str(error).removeprefix(f'{topic.name}: ')
                hopeless = failed[topic] >= min(PATIENCE, self._bag.counts[topic])
                if (hopeless and topic not in working) or isinstance(error, SeveralFramesError):
                    text = str(error)
                    named = text if text.startswith(topic.name) else f'{topic.name}: {text}'
                    raise EmpiricalKfError(named) from None
            if progress and count % 2000 == 0:
                progress(count / total)
        if progress:
            progress(1.0)
        for topic, count in failed.items():
            self.notes.append(
                f'{topic.name}: skipped {count} messages that could not be read: {causes[topic]}'
            )
        for source, remedy in self._needed.items():
            if source not in self._columns:
                raise EmpiricalKfError(remedy)
        if not self._columns:
            raise EmpiricalKfError('the chosen topics hold no measurement')
        tables = {name: columns.rows() for name, columns in self._columns.items()}
        if self._in_order:
            tables = keep_longest_run(tables, self.notes)
        note_clocks(tables, self.notes)
        return tables

    def _contents(self, tables: dict[str, Array], path: Path) -> Contents:
        request, contents = self._request, Contents(notes=self.notes)
        if self._transforms:
            contents.tags = self._mapper.lever_arms(self._transforms)
            contents.parameters = dict(self._mapper.mountings(self._transforms))
        tag_ids = sorted({tag for _, tag in self._links})
        is_fleet = request.fleet and tables.keys() <= _RADIOS.keys()
        if len(tag_ids) > 1 and not (contents.tags or request.tags or is_fleet):
            raise EmpiricalKfError(
                f'it holds the ranges of several tags: {", ".join(tag_ids[:12])}. Choose one with '
                f'-p tag:={tag_ids[0]}, or give their places on the robot with tags_file. '
                'For independent tags, turn the other sensors off and give replay --out FOLDER/'
            )
        for source, what in _RADIOS.items():
            for reason, count in self._mapper.skipped[source].items():
                self.notes.append(f'left out {count} {what}s: {reason}')
        if (rows := tables.get('range')) is not None:
            ranges = Ranges(rows[:, 0], rows[:, 2], rows[:, 3].astype(int), tuple(self._links))
            unit = unit_of(float(self._scale or 1.0), METRES, 'm')
            contents.parts.append(Part(RANGES, ranges, path, unit=unit))
            contents.received, contents.adds_anchors = rows[:, 1], True
            contents.places = {k: np.array(v).reshape(-1, 4) for k, v in self._places.items()}
            request.used |= {name for name in request.given if re.match('range_|tag$', name)}
            request.used.add('anchor_topics')
        if (rows := tables.get('tdoa')) is not None:
            pairs = Differences(rows[:, 0], rows[:, 2], rows[:, 3].astype(int), tuple(self._pairs))
            unit = unit_of(request.take('range_scale'), METRES, 'm')
            contents.parts.append(Part('tdoa', pairs, path, unit=unit))
            request.used |= {name for name in request.given if re.match('tdoa_|tag$', name)}
            request.used |= {'range_tag_field' for _, _, tag in self._pairs if tag}
        for sensor in SENSORS:
            if (rows := tables.get(sensor.name)) is not None:
                scale = request.take(sensor.scale)
                unit = unit_of(scale and abs(scale), sensor.units(), sensor.unit)
                series = unflattened(sensor.name, rows[:, 0], rows[:, 2:])
                contents.parts.append(Part(sensor.name, series, path, unit=unit))
                own = (
                    name
                    for name in MessageSettings.declarations()
                    if name.startswith(sensor.source.name)
                )
                request.used.update(own)
        if 'truth' in tables:
            contents.truth = self._truth(tables['truth'])
            request.used.add('truth_frame')
        # A topic that is named is read, refused or turned off.
        topics = (name for name in request.given if re.search('_topics?$', name))
        request.used.update(name for name in topics if request.truth or name != 'truth_topic')
        return contents

    def _truth(self, rows: Array) -> Truth:
        """Return the ground truth in rows of time, time of receipt, position and quaternion."""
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
        if source in _RADIOS:
            tag = f' of tag {self._settings.tag}' if self._settings.tag else ''
            self._needed[source] = f'{where}: there is no valid {_RADIOS[source]}{tag}'
        if source == 'truth':
            self._needed[source] = (
                f'{where}: there is no pose, or each is zero or not a number; check truth_topic '
                'and truth_frame, or fit with --no-truth'
            )
        for topic in topics:
            self._sinks[topic].append(self._measurement_sink(source, topic))

    def _measurement_sink(self, source: str, topic: Topic) -> Sink:
        guessed = source == 'odometry' and not self._settings.selects(source, topic.name)
        convert = self._mapper.converter(source, topic.name, topic.type, guessed)
        links, tables = self._links, self._columns

        def sink(message: Any, received: float) -> None:
            values: tuple[float, ...]
            for item in convert(message, received):
                name = source
                if source == 'range':
                    values = item.distance, links.setdefault((item.anchor, item.tag), len(links))
                elif source == 'tdoa':
                    pair = item.anchor, item.reference, item.tag
                    values = item.difference, self._pairs.setdefault(pair, len(self._pairs))
                elif source == 'truth':
                    values = *item.position, *item.quaternion
                else:
                    name, values = item.sensor, flattened(item)
                if name not in tables:
                    tables[name] = Columns(len(values))
                tables[name].add(item.time, received, values)

        return sink

    def _anchor_sink(self, topic: Topic, anchor: str) -> Sink:
        def sink(message: Any, received: float) -> None:
            try:
                self._places[anchor].extend((received, *read_pose(message)[0]))
            except AttributeError:
                raise EmpiricalKfError(f'{topic.type} is no pose; check anchor_topics') from None

        return sink

    def _reported_anchor_sink(self, topic: Topic) -> Sink:
        def sink(message: Any, received: float) -> None:
            layout = find_layout(topic.type, message, self._settings)
            if layout and layout.anchor and (layout.position or self._place):
                layout = replace(layout, position=layout.position or self._place)
                for anchor, position in anchor_positions(layout, message).items():
                    self._places[anchor].extend((received, *position))

        return sink
