"""Follow the sensors' topics, whatever their types, and turn their messages into measurements."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.messages import MessageMapper, is_pattern
from empirical_kf.messages.settings import single_sources, source_named, topic_parameter
from empirical_kf.ros.base import BaseNode
from empirical_kf.ros.deserialising import deserialiser, installed_class
from empirical_kf.ros.inbox import Channel, Inbox

_GRAPH_PERIOD = 0.25
_MAX_TOPICS = 2048
_TF_TYPE = 'tf2_msgs/msg/TFMessage'
#: However deep the overload, one message of a topic is used this often, s.
_SPARE_PERIOD = 0.02


@dataclass(eq=False)
class Feed:
    """One topic of one sensor.

    Attributes:
        source: The name of its `Source`, or ``'truth'``.
        name: The topic as it was asked for.
        topic: Its absolute name, after remapping.
        convert: The mapper's converter of its messages.
        last_received: The monotonic time of its last message, s.
        period: The shorter of the last two intervals between its messages, s.
        dropped: How many messages were not used, by reason.
    """

    source: str
    name: str
    topic: str
    type_name: str = ''
    channel: Channel | None = None
    convert: Any = None
    last_received: float = -math.inf
    used: float = -math.inf
    interval: float = 0.0
    period: float = 0.0
    dropped: Counter[str] = field(default_factory=Counter)


#: Takes a feed, one of its messages, what that holds, and how long it waited in seconds.
Consumer = Callable[[Feed, Any, list[Any], float], None]


class Sensors:
    """Subscribes to every sensor, in the type that its publisher turns out to have.

    Args:
        node: Subscribes, and is told of problems.
        inbox: The node's inbox.
        mapper: Reads the messages.
        consume: Is given each message.
        only: The sources to follow beside the ranges. Unset: all.
        truth: Whether to follow the reference pose too.
        max_lag: Messages that waited longer are dropped, s.
    """

    def __init__(
        self,
        node: BaseNode,
        inbox: Inbox,
        mapper: MessageMapper,
        consume: Consumer,
        *,
        only: Sequence[str] | None = None,
        truth: bool = False,
        max_lag: float = math.inf,
    ) -> None:
        self.feeds: dict[tuple[str, str], Feed] = {}
        self._node, self._inbox, self._mapper = node, inbox, mapper
        self._consume, self._max_lag = consume, max_lag
        #: The topics that have been held against the patterns, which is slow.
        self._matched: set[str] = set()
        self._clock: Any = node.get_clock()
        patterns = mapper.settings.range_patterns()
        self._has_patterns = any(map(is_pattern, patterns))
        names = [('range', name) for name in patterns if not is_pattern(name)]
        for source in only or single_sources() + ['truth'] * truth:
            if topic := mapper.settings.topic(source):
                names.append((source, topic))
        outputs = {publisher.topic_name for publisher in node.publishers}
        for source, name in names:
            topic = self._add(source, name).topic
            # Of /tf, an odometry reads only the transforms from its own frame.
            if topic in outputs and not (source == 'vio' and _is_tf(topic)):
                raise EmpiricalKfError(
                    f'{topic} is both an output and the {source.replace("_", " ")} input, so the '
                    'estimate would be taken for a measurement; remap the output elsewhere, or '
                    f'set {topic_parameter(source)} to another topic or to none'
                )
        self._follow_graph(strict=True)
        node.every(_GRAPH_PERIOD, self._follow_graph)

    def renew_converters(self) -> None:
        """Forget what was worked out of the anchors' ids, which have changed."""
        self._matched.clear()
        for feed in self.feeds.values():
            if feed.channel is not None:
                feed.convert = self._mapper.converter(feed.source, feed.topic, feed.type_name)

    def _add(self, source: str, name: str) -> Feed:
        try:
            topic = self._node.resolve_topic_name(name)
        except (RuntimeError, ValueError):
            raise EmpiricalKfError(
                f'the {source.replace("_", " ")} topic {name!r:.100} is not a valid name; use '
                'letters, digits, underscores and slashes'
            ) from None
        return self.feeds.setdefault((source, topic), Feed(source, name, topic))

    def _follow_graph(self, strict: bool = False) -> None:
        graph = dict(self._node.get_topic_names_and_types())
        if self._has_patterns:
            new, self._matched = graph.keys() - self._matched, set(graph)
            for topic in self._mapper.match_range_topics(new, self._node.get_namespace()):
                if ('range', topic) not in self.feeds and len(self.feeds) < _MAX_TOPICS:
                    self._add('range', topic)
        wanted = {feed: self._wanted_type(feed, graph) for feed in self.feeds.values()}
        retyped = set()
        for feed, type_name in wanted.items():
            if feed.channel is not None and feed.type_name != type_name:
                retyped.add(feed.topic)
                self._inbox.unsubscribe(feed.channel)
                feed.dropped['lost'] += feed.channel.lost
                feed.channel = None
        for feed, type_name in wanted.items():
            if feed.channel is None:
                try:
                    self._subscribe(feed, type_name)
                    self._node.notices.resolved(f'type {feed.topic}')
                except EmpiricalKfError as error:
                    if strict and type_name == source_named(feed.source).type:
                        raise
                    # The middleware may hold the old type a moment longer. The next round tells.
                    if feed.topic not in retyped:
                        self._node.notices.problem(f'type {feed.topic}', str(error))

    def _wanted_type(self, feed: Feed, graph: Mapping[str, list[str]]) -> str:
        """Return the publishers' type. Until there is one, the standard type misses nothing."""
        if not (present := feed.type_name):
            # The feeds of one topic must agree on its type.
            first = next(other for other in self.feeds.values() if other.topic == feed.topic)
            standard = _TF_TYPE if _is_tf(feed.topic) else source_named(first.source).type
            present = first.type_name or standard
        if set(graph.get(feed.topic, ())) <= {present}:
            return present
        offered = [item.topic_type for item in self._node.get_publishers_info_by_topic(feed.topic)]
        return present if present in offered or not offered else min(offered)

    def _subscribe(self, feed: Feed, type_name: str) -> None:
        feed.type_name = type_name
        kind = installed_class(feed.topic, type_name)
        feed.convert = self._mapper.converter(feed.source, feed.topic, type_name)
        handler = partial(self._receive, feed, deserialiser(kind))
        feed.channel = self._inbox.subscribe(kind, feed.name, handler)

    def _receive(self, feed: Feed, read: Any, data: bytes, arrived: float) -> None:
        now, lag = time.monotonic(), time.time() - arrived
        interval = now - feed.last_received if feed.last_received > 0 else 0.0
        feed.last_received, feed.interval, feed.period = now, interval, min(interval, feed.interval)
        if lag > self._max_lag and now - feed.used < _SPARE_PERIOD:
            feed.dropped['overload'] += 1
            return
        feed.used = now
        if self._node.on_simulated_time:
            arrived = self._clock.now().nanoseconds * 1e-9 or arrived
        try:
            message = read(data)
        except ValueError:
            self._skip(
                feed,
                f'{feed.topic}: a message is cut short, damaged, or of another version of '
                f'{feed.type_name} than is installed here; such messages are skipped',
            )
            return
        try:
            measurements = feed.convert(message, arrived)
        except EmpiricalKfError as error:
            self._skip(feed, str(error))
            return
        if feed.dropped:
            self._node.notices.resolved(f'layout {feed.topic}')
        self._consume(feed, message, measurements, lag)

    def _skip(self, feed: Feed, text: str) -> None:
        feed.dropped['unreadable'] += 1
        self._node.notices.problem(f'layout {feed.topic}', text)


def _is_tf(topic: str) -> bool:
    return topic.endswith('/tf')
