"""Publish the health of the filter and of each sensor on /diagnostics."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from empirical_kf.estimation import SensorHealth
from empirical_kf.estimation.live.status import Tracking
from empirical_kf.ros.filter.estimating import EstimatingNode
from empirical_kf.ros.filter.missing_sensors import missing_sensors
from empirical_kf.ros.filter.status import LEVELS
from empirical_kf.ros.subscriptions import Feed
from empirical_kf.sensors.catalogue import declared

#: How long a sensor may be silent before it is missed, s. A slow one gets three of its periods.
_PATIENCE = 2.0
#: How long the drivers, which are often launched with the node, are given to start, s.
_START_UP = 5.0


class Diagnostics:
    """Gathers what the Estimator, the mapping and the subscriptions have counted."""

    def __init__(self, node: EstimatingNode, further_feeds: Sequence[Feed] = ()) -> None:
        self._node, self._mapper, self._further_feeds = node, node.mapper, further_feeds
        self._publisher = node.create_publisher(DiagnosticArray, '/diagnostics', 10)
        self._name = node.get_fully_qualified_name().lstrip('/')
        self._started = self._last = time.monotonic()
        self._received: dict[str, int] = {}
        self._overload: dict[str, int] = {}
        self._first_received: dict[str, float] = {}

    def publish(
        self,
        health: dict[str, SensorHealth],
        state: Tracking,
        problems: Sequence[str],
        facts: Mapping[str, object],
    ) -> None:
        """Publish one status for the filter, with ``facts``, and one for each sensor."""
        now, node = time.monotonic(), self._node
        feeds = list(node.sensors.feeds.values())
        feeds += [feed for feed in self._further_feeds if feed.last_received > 0]
        # The mapping may leave out all that a sensor sends, and the Estimator then never gets it.
        known = {declared()[sensor].source.name for sensor in health}
        for feed in feeds:
            if feed.last_received > 0 and feed.source not in known:
                health[feed.source] = SensorHealth(0, math.nan, {}, True)
        statuses = [self._sensor(now, *item, feeds) for item in health.items()]
        problems = [*node.notices.problems.values(), *problems]
        if now - self._started > _START_UP:
            for text in missing_sensors(node, self._mapper.settings, feeds, bool(node.anchors)):
                node.warn_once(text)
                problems.append(text)
        if state is not Tracking.TRACKING:
            problems.insert(0, 'no estimate yet' if state is Tracking.STARTING else state.value)
        own = self._status('filter', problems, state.value, {'model': node.model_source, **facts})
        own.level = max(own.level, LEVELS[state])
        statuses.insert(0, own)
        self._last = now
        message = DiagnosticArray(status=statuses)
        message.header.stamp = node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _sensor(
        self, now: float, sensor: str, health: SensorHealth, feeds: Sequence[Feed]
    ) -> DiagnosticStatus:
        # A source whose messages all came to nothing stands for its first sensor.
        declaration = next(
            item for item in declared().values() if sensor in (item.name, item.source.name)
        )
        own = [feed for feed in feeds if feed.source == declaration.source.name]
        topics = ', '.join(feed.topic for feed in own[:8])
        skipped = Counter(health.skipped) + self._mapper.skipped[sensor]
        for feed in own:
            skipped += feed.dropped + Counter(lost=feed.channel.lost if feed.channel else 0)
        age = now - max(feed.last_received for feed in own)
        rate = (health.received - self._received.get(sensor, 0)) / (now - self._last)
        problems = []
        patience = max(_PATIENCE, 3 * min(feed.period for feed in own if feed.last_received > 0))
        if age > patience and not declaration.reference:
            problems.append(f'silent: waiting for {sensor} messages on {topics}')
        first_received = self._first_received.setdefault(sensor, now)
        is_unused = health.received <= sum(health.skipped.values())
        if is_unused and now - first_received > patience and not declaration.dark:
            reason = skipped.most_common(1)[0][0] if skipped else 'empty'
            problems.append(f'every {sensor} message so far was skipped: {reason}')
        if not health.matches_model:
            problems.append(
                f'the {sensor} residuals no longer match the model; look for a fault in the '
                'sensor or its surroundings, or fit again'
            )
        if skipped['overload'] > self._overload.get(sensor, 0):
            problems.append(f'overloaded: dropping {sensor} messages to stay current')
        for text in problems:
            self._node.warn_once(text)
        self._received[sensor], self._overload[sensor] = health.received, skipped['overload']
        values = {
            'topic': topics,
            'rate (Hz)': f'{rate:.1f}',
            'age (s)': f'{age:.3f}',
            'received': health.received,
            'skipped': skipped.total(),
            **{f'skipped: {reason}': count for reason, count in sorted(skipped.items())},
        }
        return self._status(sensor, problems, 'ok', values)

    def _status(
        self, part: str, problems: Sequence[str], well: str, values: Mapping[str, object]
    ) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=DiagnosticStatus.WARN if problems else DiagnosticStatus.OK,
            name=f'{self._name}: {part}',
            message=' | '.join(problems) or well,
            hardware_id=part,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
