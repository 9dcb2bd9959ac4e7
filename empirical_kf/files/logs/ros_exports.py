"""Read exports of ROS topics as the bag that they came from, with types told by their fields."""

from __future__ import annotations

import heapq
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from empirical_kf.columns import ANCHOR, METRES, TAG, squash
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.recording import Ranges, Truth
from empirical_kf.fields import getter, has, is_list, numbers
from empirical_kf.files.bags.decoding import Decoders
from empirical_kf.files.bags.reading import PATIENCE, MessageReader
from empirical_kf.files.bags.storage import Bag
from empirical_kf.files.bags.topic import Topic
from empirical_kf.files.logs.message_paths import Export, find_export
from empirical_kf.files.logs.message_rows import NO_TAG, PLACE, Messages
from empirical_kf.files.request import Contents, Request
from empirical_kf.files.tables.measurements import table_notes
from empirical_kf.files.tables.ranges import OTHER_ANCHORS, may_be_range
from empirical_kf.files.tables.table import MAX_IDS, Table
from empirical_kf.files.tracks.file_names import own_sensor
from empirical_kf.messages.layouts import find_layout
from empirical_kf.messages.settings import MessageSettings, source_named
from empirical_kf.sensors.catalogue import pose_sensors

#: The type of a message that has a field; the first that fits.
_TYPES = (
    ('angular_velocity', 'Imu'),
    ('linear_acceleration', 'Imu'),
    ('magnetic_field', 'MagneticField'),
    ('magnetometer_ga', 'VehicleMagnetometer'),
    ('fluid_pressure', 'FluidPressure'),
    ('idA', 'Tdoa'),
    ('id_a', 'Tdoa'),
    ('twist', 'Odometry'),
    ('linear', 'Twist'),
    ('pose', 'PoseStamped'),
    ('orientation', 'Pose'),
    ('transform', 'TransformStamped'),
    ('vector', 'Vector3Stamped'),
    ('point', 'PointStamped'),
    ('data[0]', 'Float64MultiArray'),
    ('data', 'Float64'),
)
#: The drivers' messages that their fields give away, each with a field that only it has.
_DRIVERS = {
    'LinktrackNodeframe2': 'nodes',
    'LinktrackTagframe0': 'dis_arr',
    'Ranging': 'rss',
    'UWBMeas': 'measurements',
    'UwbRange': 'responder_id',
    'RangeStamped': 'to_id',
    'RangeWithCovarianceArrayStamped': 'ranges[0].range.range',
    'ObservationRangeBeacon': 'sensed_data',
    'BeaconDistance': 'address_beacon',
    'SensorUwb': 'mac_dest',
    'RTLSStick': 'ranges[0].ra',
    'RangeArray': 'valid[0]',
}
_UNKNOWN = 'Message'


def as_export(table: Table, request: Request) -> Export | None:
    """Return the messages in a table, if its headings are paths into messages."""
    given = request.given
    patterns = [value for name, value in given.items() if name.endswith('_topic')]
    patterns += [*given.get('range_topics', ()), *filter(None, [given.get('anchor_topics')])]
    export, own = find_export(table, patterns), own_sensor(table.path)
    if export and own in pose_sensors() and len(export.topics) == 1:
        # The file's name stands for the sensor's topic, whatever that is called.
        topic = MessageSettings.from_parameters(request.parameters).topic(own) or own
        (paths,) = export.topics.values()
        return replace(export, topics={'/' + topic.lstrip('/'): paths}, source=own)
    return export


class _Decoded(Decoders):
    """The messages of an export need no decoding."""

    def decoder(self, topic: Topic) -> Callable[[Any], Any]:
        return lambda message: message


class _Exports(Bag):
    """Exports in the place of a bag."""

    def __init__(self, exports: Sequence[Export]) -> None:
        self.sources: dict[Topic, tuple[Messages, str]] = {}
        for messages in map(Messages, exports):
            for name in messages.export.topics:
                own = messages.export.source
                kind = source_named(own).kind if own else _type_of(messages.example(name))
                topic = Topic(name, f'export/msg/{kind}', '', False)
                # Two files' names may give one topic. Their paths keep them apart.
                self.sources[topic._replace(definition=str(messages.export.table.path))] = (
                    messages,
                    name,
                )
        # The counts are not known before the rows are read.
        self.counts = Counter(dict.fromkeys(self.sources, PATIENCE))
        self.read: set[Topic] = set()

    def first(self, topic: Topic) -> Any:
        messages, name = self.sources[topic]
        return messages.example(name)

    def records(self, topics: Collection[Topic]) -> Iterator[tuple[Topic, int, Any]]:
        self.read |= set(topics)
        chosen: dict[Messages, dict[str, Topic]] = {}
        for topic in topics:
            chosen.setdefault(self.sources[topic][0], {})[topic.name] = topic
        streams = [_records(messages, named) for messages, named in chosen.items()]
        return heapq.merge(*streams, key=lambda record: record[1])


def _records(messages: Messages, topics: dict[str, Topic]) -> Iterator[tuple[Topic, int, Any]]:
    for received, name, message in messages.records(list(topics)):
        yield topics[name], received, message


def is_known(export: Export, request: Request) -> bool:
    """Say whether an export has a message of a known type, or one that a parameter describes."""
    bag = _Exports([export])
    if export.source:
        source, first = source_named(export.source), bag.first(*bag.sources)
        try:
            (source.read or numbers(first, source.fields))(first)
        except (AttributeError, LookupError, TypeError, ValueError):
            return False
        return True
    paths = [request.get(name) for name in ('range_field', 'range_list_field')]
    paths += [*(request.get('magnetometer_field') or ()), *(request.get('sun_field') or ())]
    return any(
        topic.kind != _UNKNOWN
        or _guess_layout(bag.first(topic))
        or any(has(bag.first(topic), _path(path)) for path in paths if path)
        for topic in bag.sources
    )


def read_exports(exports: Sequence[Export], request: Request) -> Contents:
    """Return the measurements in one or more exports."""
    bag, notes = _Exports(exports), list[str]()
    paths = [export.table.path for export in exports]
    path = paths[0] if len(paths) == 1 else paths[0].parent
    parameters = {**request.parameters, **_range_parameters(bag, request)}
    for name, value in request.given.items():
        if name.endswith('_field'):
            parameters[name] = _path(value) if isinstance(value, str) else [*map(_path, value)]
    try:
        reader = MessageReader(bag, _Decoded(()), request, parameters, notes, False, PLACE)
        contents = reader.measurements(path, None)
    except EmpiricalKfError as error:
        damage = [note for export in exports for note in table_notes(export.table)][:1]
        raise _naming(path, EmpiricalKfError('. '.join([str(error), *damage]))) from None
    for part in contents.parts:
        if isinstance(part.rows, Ranges) and len({name for name, _ in part.rows.links}) > MAX_IDS:
            raise EmpiricalKfError(f'{path}: it has too many ids: the limit is {MAX_IDS} anchors')
    for export in exports:
        unread = [
            topic.name
            for topic, (source, _) in bag.sources.items()
            if source.export is export and topic not in bag.read
        ]
        if unread and not export.shared:
            contents.notes.append(f'did not read {export.table.path}')
            continue
        if unread:
            export.table.note(f'did not read the topics {", ".join(unread):.300}')
        contents.notes += table_notes(export.table)
    return contents


def read_export_truth(export: Export, request: Request) -> tuple[Truth, list[str]]:
    """Return the reference pose in an export, and notes."""
    bag, notes = _Exports([export]), list[str]()
    # The one topic of a file is the ground truth, whatever it is called.
    named = {} if export.shared else {'truth_topic': next(iter(export.topics))}
    try:
        reader = MessageReader(
            bag, _Decoded(()), request, {**request.parameters, **named}, notes, False
        )
        return reader.only_truth(None), notes + table_notes(export.table)
    except EmpiricalKfError as error:
        raise _naming(export.table.path, error) from None


def _naming(path: Path, error: EmpiricalKfError) -> EmpiricalKfError:
    text = str(error).replace('The bag has', 'It has')
    return EmpiricalKfError(text if str(path) in text else f'{path}: {text}')


def _path(name: str) -> str:
    return name.removeprefix('field.')


def _type_of(message: Any) -> str:
    for name, mark in _DRIVERS.items():
        layout = has(message, mark) and find_layout(name, message, MessageSettings())
        if layout and (layout.anchor or 'range_anchor_field' not in _guess_layout(message)):
            return name
    if _guess_layout(message) == {'range_field': 'range'}:
        return 'Range'
    return next((name for field, name in _TYPES if has(message, field)), _UNKNOWN)


def _guess_layout(message: Any) -> dict[str, Any]:
    """Return the parameters for the ranges in a message of no known type, by its fields' names."""
    fields = vars(message)
    for name, value in fields.items():
        if is_list(value) and hasattr(value[0], '__dict__') and (inner := _guess_layout(value[0])):
            return {'range_list_field': name, **inner}
    floats = [k for k, v in fields.items() if isinstance(v[0] if is_list(v) else v, float)]
    likely = [name for name in floats if may_be_range(name)]
    likely = [name for name in likely if name in ('range', 'distance')][:1] or likely
    if len(likely) != 1:
        return {}
    found: dict[str, Any] = {'range_field': likely[0]}
    alike = {squash(k): k for k, v in fields.items() if is_list(v) == is_list(fields[likely[0]])}
    for parameter, spellings in (
        ('range_anchor_field', [*ANCHOR.spellings, *OTHER_ANCHORS.spellings]),
        ('range_tag_field', TAG.spellings),
    ):
        ranked = sorted(set(alike) & set(spellings), key=lambda name: ('anchor' not in name, name))
        if ranked:
            found[parameter] = alike[ranked[0]]
    if scale := METRES.get(likely[0].rpartition('_')[2]):
        found['range_scale'] = scale
    return found


def _range_parameters(bag: _Exports, request: Request) -> dict[str, Any]:
    """Return the parameters that find the ranges, where the user has not given them."""
    settings = MessageSettings.from_parameters(request.parameters)
    firsts = {
        topic: bag.first(topic)
        for topic in bag.sources
        if not any(settings.selects(source, topic.name) for source in ('tdoa', *pose_sensors()))
    }
    ranging = [topic for topic in firsts if topic.kind in (*_DRIVERS, 'Range')]
    found: dict[str, Any] = {}
    guesses = {topic: _guess_layout(firsts[topic]) for topic in firsts if topic.kind == _UNKNOWN}
    if request.anchors and not any(guesses.values()):
        arrays = [topic for topic in firsts if topic.kind == 'Float64MultiArray']
        others = r'sun|css|diode|mag'
        guesses = {k: {'range_field': 'data'} for k in arrays if not re.search(others, k.name)}
    if named := request.get('range_field') or request.get('range_list_field'):
        ranging = [topic for topic, first in firsts.items() if has(first, _path(named))] or ranging
        found = next((guesses[topic] for topic in ranging if guesses.get(topic)), {})
        found = (
            {'range_anchor_field': _guess_anchor(firsts[ranging[0]])}
            if ranging and not found
            else found
        )
        found = {name: value for name, value in found.items() if name != 'range_scale'}
    elif not ranging and any(guesses.values()):
        found = next(filter(None, guesses.values()))
        ranging = [topic for topic, guess in guesses.items() if guess == found]
        # Beside other sensors, a distance with no anchors is more likely an altimeter's.
        if not (request.anchors or 'range_anchor_field' in found or len(firsts) == len(ranging)):
            return {}
    if ranging and not any(bag.sources[topic][0].export.shared for topic in ranging):
        found['range_topics'] = [topic.name for topic in ranging]
        # The number in a file's name is a tag's only if the name says so.
        if found.get('range_anchor_field') and not any('tag' in k.name.lower() for k in ranging):
            found.setdefault('range_tag_field', NO_TAG)
    return {name: value for name, value in found.items() if value and not request.get(name)}


def _guess_anchor(message: Any) -> str:
    """Return the field of a message that is named like an anchor's id, or ''."""
    names = [name for name in vars(message) if squash(name) in ANCHOR.spellings]
    return (
        names[0]
        if names and _type_of(message) == _UNKNOWN and not is_list(getter(names[0])(message))
        else ''
    )
