"""Read ranges between anchors: a table of them, or the topics of a bag that join two anchors."""

from __future__ import annotations

import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from empirical_kf.columns import ANCHOR, METRES, RANGE, TIME, Quantity
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.files.bags.decoding import Decoders
from empirical_kf.files.bags.storage import open_bag
from empirical_kf.files.bags.topic import Topic
from empirical_kf.files.links import spelling
from empirical_kf.files.settings import InputSettings, TableSettings
from empirical_kf.files.tables.anchor_columns import pair_columns
from empirical_kf.files.tables.named import with_scale
from empirical_kf.files.tables.table import Column, Table
from empirical_kf.messages import MessageMapper
from empirical_kf.messages.layouts import known_layouts
from empirical_kf.messages.names import topic_family, topic_link

#: Metres, by the ids of the two anchors.
Between = dict[tuple[str, str], list[float]]

_OTHER = Quantity('other', 'otherid otheranchor')
#: What kits call the two ends of a range.
_ENDS = (
    Quantity('source', 'sourceid src srcid from fromid initiator initiatorid anchor1 anchora'),
    Quantity(
        'destination',
        'destinationid dest destid dst dstid to toid responder responderid anchor2 anchorb',
    ),
)
#: Two nodes stand still if the middle half of their ranges lies within this, m.
_STEADY = 0.2


@dataclass(frozen=True)
class BagLinks:
    """What a bag's topics of ranges join.

    Attributes:
        between: The ranges between anchors.
        anchors: The ids that were found to stand still, where the topics name tags alike.
        others: The names of the other topics of ranges.
        one_family: Whether those differ only in ids.
    """

    between: Between
    anchors: list[str]
    others: list[str]
    one_family: bool


def holds_anchor_ranges(path: Path, parameters: Mapping[str, Any]) -> bool:
    """Say whether a file is a table of ranges between anchors, by its name or its header."""
    if path.stem.lower() == 'anchor_ranges':
        return True
    try:
        table = _named(path, parameters)
        return all(map(table.find, (ANCHOR, _OTHER, RANGE))) or bool(
            _pair_columns(table, Labels(()))
        )
    except EmpiricalKfError:
        return False


def _named(path: Path, parameters: Mapping[str, Any]) -> Table:
    """Return a table under the headings that the parameters give it."""
    table, given = Table(path), TableSettings.from_parameters(parameters)
    # table_columns may be meant for a recording that is surveyed with this table.
    if 'other' in given.table_columns and len(given.table_columns) == table.layout.width:
        table.header = list(given.table_columns)
    table.renamed(given.column_names)
    # With a time, a source and a destination are more likely a tag and an anchor.
    if not (table.find(TIME) or table.find(_OTHER)) or path.stem.lower() == 'anchor_ranges':
        ends = [table.find(end) for end in _ENDS]
        if ends[0] and ends[1] and not table.find(ANCHOR):
            table.aliases = {ends[0].index: ANCHOR.name, ends[1].index: _OTHER.name}
    return table


def _pair_columns(table: Table, anchors: Labels) -> dict[tuple[str, str], Column]:
    """Return the columns that are headed by two anchors, as A0-A1 is."""
    return {
        (first.among(anchors), second.among(anchors)): column
        for (first, second), column in pair_columns(table).items()
        if not (first.is_tag or second.is_tag)
    }


def read_anchor_ranges(
    path: Path, parameters: Mapping[str, Any], anchors: Labels, notes: list[str]
) -> Between:
    """Read a table of anchor, other, range, or one with a column for each pair."""
    table, scale = _named(path, parameters), InputSettings.from_parameters(parameters).range_scale
    if wide := _pair_columns(table, anchors):
        columns = [with_scale(table, item, 'range_scale', scale, METRES) for item in wide.values()]
        cells = zip(wide, table.read(columns)[0])
        rows = [
            (*pair, value) for pair, values in cells for value in values[~np.isnan(values)].tolist()
        ]
    else:
        first, second, column = table.require([ANCHOR, _OTHER, RANGE])
        column = with_scale(table, column, 'range_scale', scale, METRES)
        (distance,), ends = table.read([column], [first, second])
        one, other = ([ids.names[code] for code in ids.codes.tolist()] for ids in ends)
        rows = list(zip(one, other, distance.tolist()))
    # A table that went through pandas may have 2.0 for 2.
    spelt = functools.cache(lambda name: spelling(name.removesuffix('.0'), anchors))
    between: Between = defaultdict(list)
    for row in rows:
        pair = spelt(row[0]), spelt(row[1])
        if all(pair) and pair[0] != pair[1] and 0 < row[2] < np.inf:
            between[pair].append(row[2])
    count = sum(map(len, between.values()))
    if not count:
        raise table.error('no row has two anchors and a range; give anchor,other,range in each')
    notes += [*table.notes, f'{path}: read {count:,} ranges between anchors']
    if count < len(rows):
        notes.append(f'{path}: left out {len(rows) - count:,} rows with no range or no pair')
    return dict(between)


def read_bag_links(
    path: Path, parameters: Mapping[str, Any], anchors: Labels, notes: list[str]
) -> BagLinks:
    """Read the topics that name two nodes alike, as /uwb/n_1/n_2 does, and keep the anchors'.

    A node that is not among ``anchors`` is an anchor if it stays at one distance from the others.
    """
    plain = {k: v for k, v in parameters.items() if k not in ('tag', 'range_topics')}
    mapper = MessageMapper(plain)
    ranges: Between = defaultdict(list)
    with open_bag(path, []) as bag:
        decoders = Decoders(mapper.settings.message_files)
        topics = [topic for topic in sorted(bag.counts) if _may_hold_ranges(topic, parameters)]
        pairs = {topic: pair for topic in topics if (pair := _pair(topic.name))}
        readers = {
            topic: (decoders.decoder(topic), mapper.converter('range', topic.name, topic.type))
            for topic in pairs
        }
        for topic, received, data in bag.records(readers) if readers else ():
            decode, convert = readers[topic]
            try:
                found = convert(decode(data), received / 1e9)
            except EmpiricalKfError:
                continue  # Such a topic stays among the others, whose reader says what is wrong.
            ranges[pairs[topic]] += [item.distance for item in found if 0 < item.distance < np.inf]
    measured = {pair: values for pair, values in ranges.items() if values}
    still = _still(measured, anchors, str(parameters.get('tag', '')))
    between = {pair: values for pair, values in measured.items() if set(pair) <= set(still)}
    if between:
        count = sum(map(len, between.values()))
        notes.append(f'{path}: read {count:,} ranges between anchors {", ".join(still):.200}')
    others = [topic.name for topic in topics if pairs.get(topic) not in between]
    families = {topic_family(name, Labels(())) for name in others}
    return BagLinks(between, still, others, len(families) == 1)


def _may_hold_ranges(topic: Topic, parameters: Mapping[str, Any]) -> bool:
    named = topic_family(topic.name, Labels(())) != topic.name
    if parameters.get('range_field') or parameters.get('range_list_field'):
        return named or bool(parameters.get('range_topics'))
    return bool(known_layouts(topic.type)) and (named or 'Float' not in topic.kind)


def _pair(topic: str) -> tuple[str, str] | None:
    """Return the two ids in a topic's name, if the topic would join them were both anchors."""
    link = topic_link(topic, (), Labels(()), Labels(()))
    if not (link.anchor and link.tag) or Labels([link.tag]).find(link.anchor) is not None:
        return None
    both = Labels([link.tag, link.anchor])
    return (link.tag, link.anchor) if topic_link(topic, (), both, Labels(())).foreign else None


def _still(ranges: Between, anchors: Labels, tag: str) -> list[str]:
    """Take away the node with the most changing ranges, until those that are left stand still."""
    nodes = {node for pair in ranges for node in pair if Labels([tag]).find(node) is None}
    changing = [
        pair
        for pair, values in ranges.items()
        if np.ptp(np.quantile(values, [0.25, 0.75])) > _STEADY
    ]

    def strangers(pairs: Iterable[tuple[str, str]]) -> Counter[str]:
        among = (node for pair in pairs if set(pair) <= nodes for node in pair)
        return Counter(node for node in among if anchors.find(node) is None)

    # One NLOS link between two anchors changes too, but a tag's links mostly do.
    while moving := [
        (count, node)
        for node, count in strangers(changing).items()
        if 2 * count >= sum(node in pair and set(pair) <= nodes for pair in ranges)
    ]:
        nodes.remove(max(moving)[1])
    return sorted(nodes, key=lambda node: (len(node), node))
