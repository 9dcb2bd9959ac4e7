"""Subscriptions that know how long each message waited, and how many never came."""

from __future__ import annotations

import heapq
import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rclpy.qos import QoSPolicyKind, QoSProfile, ReliabilityPolicy
from rclpy.qos_overriding_options import QoSOverridingOptions
from rclpy.utilities import get_rmw_implementation_identifier

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.ros.arrivals import Arrivals
from empirical_kf.ros.base import BaseNode

#: Deep enough for a burst from a fast bag. `max_lag` is what keeps the filter current.
DEPTH = 5000
_MAX_PUBLISHERS = 256
_OVERRIDES = QoSOverridingOptions(
    [
        QoSPolicyKind.HISTORY,
        QoSPolicyKind.DEPTH,
        QoSPolicyKind.RELIABILITY,
        QoSPolicyKind.DURABILITY,
    ]
)

#: Takes a serialised message and the wall time at which it arrived, s.
Handler = Callable[[bytes, float], None]


@dataclass(eq=False)
class Channel:
    """One subscription. ``lost`` counts gaps in its publishers' numbering, where ROS gives that."""

    handler: Handler
    subscription: Any = None
    lost: int = 0
    arrivals: Arrivals = field(default_factory=Arrivals)
    _numbers: dict[bytes, int] = field(default_factory=dict)

    def count_lost(self, info: dict[str, Any]) -> None:
        """Follow the sequence number of a message."""
        number = info.get('publication_sequence_number')
        if number is None:
            return
        sender = info.get('publisher_gid')
        sender = sender.get('data', b'') if sender else b''
        last = self._numbers.get(sender)
        if last is None and len(self._numbers) > _MAX_PUBLISHERS:
            self._numbers.clear()
        self._numbers[sender] = number
        gap = number - last - 1 if last is not None else 0
        # Jazzy does not say who sent a message, so the numbers of several cannot be told apart.
        if gap > 0 and (sender or self.subscription.get_publisher_count() == 1):
            self.lost += gap


class Inbox:
    """Delivers the serialised messages of several topics in their order of arrival.

    Attributes:
        delivered: How many messages have been handed over.
    """

    def __init__(self, node: BaseNode) -> None:
        self.delivered = 0
        self._node = node
        self._channels: list[Channel] = []
        # Cyclone DDS gives zero for the time of arrival, or the time at which a message is taken.
        self._knows_arrivals = 'cyclonedds' not in get_rmw_implementation_identifier()
        self._emptied = time.time()

    def subscribe(self, message_type: type, topic: str, handler: Handler) -> Channel:
        """Subscribe as best effort, which matches every publisher, unless overridden."""
        channel = Channel(self._node.guarded(handler))

        is_direct = self._node.in_order and self._knows_arrivals

        def receive(data: Any, info: Any = None) -> None:
            # Humble passes only the message, and EventsExecutor packs the two into one tuple.
            if type(data) is tuple:
                data, info = data
            if is_direct and info and (arrived := info.get('received_timestamp')):
                channel.count_lost(info)
                self.delivered += 1
                try:  # Not through `guarded`, since every call counts on this path.
                    handler(data, arrived * 1e-9)
                except Exception as error:
                    self._node.survive(error)
            else:
                self._drain(channel, data, info or {})

        # From Iron on, rclpy adds the message's details for a callback that needs two arguments.
        receive.__signature__ = inspect.signature(lambda message, info: None)  # type: ignore
        try:
            channel.subscription = self._node.create_subscription(
                message_type,
                topic,
                receive,
                QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT),
                qos_overriding_options=_OVERRIDES,
                raw=True,
            )
        except Exception as error:  # A bad name or override raises one of many unrelated types.
            raise EmpiricalKfError(f'cannot subscribe to {topic!r:.100}: {error}') from None
        self._channels.append(channel)
        return channel

    def unsubscribe(self, channel: Channel) -> None:
        """End a subscription."""
        self._channels = [other for other in self._channels if other is not channel]
        self._node.destroy_subscription(channel.subscription)

    def _drain(self, channel: Channel, data: bytes, info: dict[str, Any]) -> None:
        """Deliver a message with all that wait behind it.

        The ordinary executor takes a millisecond for each message, and serves topics in turn.
        Emptying the queues here is many times faster, and keeps the order between topics.
        """
        queues = self._waiting()
        queues[channel].insert(0, (data, info))
        now = time.time()
        # A message that is alone has stood in no queue.
        empty = self._emptied if sum(map(len, queues.values())) > 1 else now
        self._emptied = now
        timed = [self._timed(*item, empty, now) for item in queues.items() if item[1]]
        for arrived, source, waiting in heapq.merge(*timed, key=lambda item: item[0]):
            self.delivered += 1
            source.handler(waiting, arrived)

    def _waiting(self) -> dict[Channel, list[tuple[bytes, dict[str, Any]]]]:
        """Take messages until a whole round finds none, so that none left behind is older."""
        queues: dict[Channel, list[Any]] = {channel: [] for channel in self._channels}
        before, count = -1, 0
        while before < count < DEPTH:
            before = count
            for channel, queue in queues.items():
                handle, kind = channel.subscription.handle, channel.subscription.msg_type
                for _ in range(DEPTH):
                    if (taken := handle.take_message(kind, True)) is None:
                        break
                    queue.append(taken)
                    count += 1
        return queues

    def _timed(
        self, channel: Channel, queue: list[tuple[bytes, dict[str, Any]]], empty: float, now: float
    ) -> list[tuple[float, Channel, bytes]]:
        times = []
        for _, info in queue:
            channel.count_lost(info)
            given = info.get('received_timestamp', 0) * 1e-9 if self._knows_arrivals else 0
            sent = info.get('source_timestamp', 0) * 1e-9
            times.append(given or channel.arrivals.time(sent, empty, now))
        # Humble tells nothing of the first message, which came no later than the second.
        times[0] = min(times[:2])
        return [(arrived, channel, data) for arrived, (data, _) in zip(times, queue)]
