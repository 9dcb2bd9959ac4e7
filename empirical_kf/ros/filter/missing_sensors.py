"""Say which sensors are awaited, and which topics might be meant."""

from __future__ import annotations

import difflib
from collections import defaultdict
from collections.abc import Collection, Iterator

from rclpy.node import Node

from empirical_kf.messages import MessageSettings
from empirical_kf.messages.settings import topic_parameter
from empirical_kf.ros.subscriptions import Feed
from empirical_kf.sensors.catalogue import sources

_MOST = 8


def missing_sensors(
    node: Node, settings: MessageSettings, feeds: Collection[Feed], has_anchors: bool
) -> Iterator[str]:
    """Yield a sentence about each sensor that should have published by now.

    Those are the ones that the parameters speak of or, if there are none and all is quiet, all
    that are not turned off.
    """
    topics = {
        source: [feed.topic for feed in feeds if feed.source == source] for source in sources()
    }
    topics['range'] = topics['range'] or list(settings.range_patterns())
    # An added sensor has no parameter for its topic, but sensor_files speaks of it.
    named = {source: getattr(settings, topic_parameter(source), True) for source in topics}
    received = {feed.source for feed in feeds if feed.last_received > 0}
    by_differences = 'tdoa' in received or (named['tdoa'] and topics['tdoa'])
    named['range'] = named['range'] or (has_anchors and not by_differences)
    expected = [source for source in topics if topics[source] and named[source]]
    if not expected and not received:
        expected = [source for source in topics if topics[source] and sources()[source].starts]
    for source in expected:
        if source not in received:
            yield _sentence(node, source, topics[source], {feed.topic for feed in feeds})


def _sentence(node: Node, source: str, topics: list[str], taken: Collection[str]) -> str:
    text = f'waiting for {source.replace("_", " ")} messages on {", ".join(topics[:_MOST])}'
    graph = dict(node.get_topic_names_and_types())
    if any(node.count_publishers(topic) for topic in topics if topic in graph):
        return f'{text}; a publisher is there, but silent or of an incompatible quality of service'

    def short(topic: str) -> str:
        # The namespace would make all of a robot's topics look alike.
        return topic.removeprefix(node.get_namespace().rstrip('/') + '/')

    own, similar = sources()[source], defaultdict(list)
    for topic, types in sorted(graph.items()):
        # Time differences serve in place of ranges.
        instead = source == 'range' and sources()['tdoa'].hints_at(short(topic), types[0])
        alike = own.type in types or own.hints_at(short(topic), types[0])
        spelt = difflib.get_close_matches(short(topic), list(map(short, topics)), cutoff=0.8)
        if topic not in taken and (instead or alike or spelt) and _is_published(node, topic):
            similar[topic_parameter('tdoa' if instead else source)].append(f'{topic} ({types[0]})')
    if not similar:
        return f'{text}, but nothing publishes there or on a similar topic'
    return text + ''.join(
        f'; similar topics are {", ".join(found[:_MOST])}; choose one with {setting}'
        for setting, found in similar.items()
    )


def _is_published(node: Node, topic: str) -> bool:
    return any(
        (item.node_name, item.node_namespace) != (node.get_name(), node.get_namespace())
        for item in node.get_publishers_info_by_topic(topic)
    )
