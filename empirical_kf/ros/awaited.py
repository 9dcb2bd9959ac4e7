"""Say which sensors are awaited, and which topics might be meant."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterator

from rclpy.node import Node

from empirical_kf.files.messages import SOURCES, MessageSettings
from empirical_kf.ros.sensors import DEFAULT_TYPES, Feed

#: What the names or types of each sensor's topics tend to hold.
_HINTS = {
    'range': r'uwb|rang|dist|tof|beacon|linktrack|rtls',
    'imu': r'imu',
    'magnetometer': r'mag(?!e)',
    'sun': r'sun',
    'odometry': r'odom',
}
_MOST = 8


def awaited(
    node: Node, settings: MessageSettings, feeds: Collection[Feed], has_anchors: bool
) -> Iterator[tuple[str, str]]:
    """Yield each sensor that should have been heard by now, and a sentence about it.

    Those are the ones that the parameters speak of or, if there are none and all is quiet, all.
    """
    heard = {feed.source for feed in feeds if feed.heard > 0}
    expected = [source for source in SOURCES if getattr(settings, f'{source}_topic')]
    if has_anchors or settings.range_topics:
        expected.insert(0, 'range')
    if not expected and not heard:
        expected = ['range', 'imu', 'magnetometer', 'sun']
    for source in expected:
        topics = [feed.topic for feed in feeds if feed.source == source]
        topics = topics or (list(settings.range_patterns()) if source == 'range' else [])
        if topics and source not in heard:
            yield source, _sentence(node, source, topics)


def _sentence(node: Node, source: str, topics: list[str]) -> str:
    text = f'waiting for {source.replace("_", " ")} messages on {", ".join(topics[:_MOST])}'
    graph = dict(node.get_topic_names_and_types())
    if any(node.count_publishers(topic) for topic in topics if topic in graph):
        return f'{text}; a publisher is there, but silent or of an incompatible quality of service'
    hint = re.compile(_HINTS.get(source, source), re.IGNORECASE)
    similar = [
        f'{topic} ({types[0]})'
        for topic, types in sorted(graph.items())
        if (
            DEFAULT_TYPES[source] in types
            or hint.search(f'{topic} {types[0]}')
            or difflib.get_close_matches(topic, topics, cutoff=0.8)
        )
        and any(
            (item.node_name, item.node_namespace) != (node.get_name(), node.get_namespace())
            for item in node.get_publishers_info_by_topic(topic)
        )
    ]
    if not similar:
        return f'{text}, but nothing publishes there or on a similar topic'
    setting = 'range_topics' if source == 'range' else f'{source}_topic'
    return f'{text}; similar topics are {", ".join(similar[:_MOST])}; choose one with {setting}'
