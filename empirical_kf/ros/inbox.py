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

from empirical_kf.errors import EmpiricalKfError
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

#: Takes a message and the wall time at which it arrived, s.
Handler = Callable[[Any, float], None]


@dataclass(eq=False)
class Channel:
    """One subscription. ``lost`` counts gaps in its publishers' numbering, where ROS gives that."""

    handler: Handler
    subscription: Any = None
    lost: int = 0
    _numbers: dict[bytes, int] = field(default_factory=dict)

    def count_lost(self, info: dict[str, Any]) -> None:
        """Follow the sequence number of a message."""
        number = info.get('publication_sequence_number')
        if number is None:
            return
        sender = (info.get('publisher_gid') or {}).get('data', b'')
        gap = number - self._numbers.get(sender, number) - 1
        # Jazzy does not say who sent a message, so the numbers of several cannot be told apart.
        if gap > 0 and (sender or self.subscription.get_publisher_count() == 1):
            self.lost += gap
        if len(self._numbers) > _MAX_PUBLISHERS:
            self._numbers.clear()
        self._numbers[sender] = number


class Inbox:
    """Delivers the messages of several topics in their order of arrival.

    Attributes:
        delivered: How many messages have been handed over.
    """

    def __init__(self, node: BaseNode) -> None:
        self.delivered = 0
        self._node = node
        self._channels: list[Channel] = []

    def subscribe(self, message_type: type, topic: str, handler: Handler) -> Channel:
        """Subscribe as best effort, which hears every publisher, unless overridden."""
        channel = Channel(self._node.guarded(handler))

        def receive(*arguments: Any) -> None:
            # Humble passes only the message, and EventsExecutor packs the two into one tuple.
            taken = arguments[0] if isinstance(arguments[0], tuple) else arguments
            self._receive(channel, taken[0], taken[1] if len(taken) > 1 else {})

        # From Iron on, rclpy adds the message's details for a callback that needs two arguments.
        receive.__signature__ = inspect.signature(lambda message, info: None)  # type: ignore
        try:
            channel.subscription = self._node.create_subscription(
                message_type,
                topic,
                receive,
                QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT),
                qos_overriding_options=_OVERRIDES,
            )
        except Exception as error:  # A bad name or override raises one of many unrelated types.
            raise EmpiricalKfError(f'cannot subscribe to {topic!r:.100}: {error}') from None
        self._channels.append(channel)
        return channel

    def unsubscribe(self, channel: Channel) -> None:
        """End a subscription."""
        self._channels = [other for other in self._channels if other is not channel]
        self._node.destroy_subscription(channel.subscription)

    def _receive(self, channel: Channel, message: Any, info: dict[str, Any]) -> None:
        channel.count_lost(info)
        arrived = _arrival(info)
        if self._node.in_order:
            self.delivered += 1
            channel.handler(message, arrived)
            return
        # The ordinary executor takes a millisecond for each message, and serves topics in turn.
        # Emptying the queues here is many times faster, and keeps the order between topics.
        queues = self._waiting()
        own = queues[channel]
        own.insert(0, (min(arrived, own[0][0]) if own else arrived, channel, message))
        for arrived, source, waiting in heapq.merge(*queues.values(), key=lambda item: item[0]):
            self.delivered += 1
            source.handler(waiting, arrived)

    def _waiting(self) -> dict[Channel, list[tuple[float, Channel, Any]]]:
        """Take messages until a whole round finds none, so that none left behind is older."""
        queues: dict[Channel, list[Any]] = {channel: [] for channel in self._channels}
        before, count = -1, 0
        while before < count < DEPTH:
            before = count
            for channel, queue in queues.items():
                subscription = channel.subscription
                with subscription.handle:
                    for _ in range(DEPTH):
                        taken = subscription.handle.take_message(subscription.msg_type, False)
                        if taken is None:
                            break
                        channel.count_lost(taken[1])
                        queue.append((_arrival(taken[1]), channel, taken[0]))
                        count += 1
        return queues


def _arrival(info: dict[str, Any]) -> float:
    return info.get('received_timestamp', 0) * 1e-9 or time.time()
