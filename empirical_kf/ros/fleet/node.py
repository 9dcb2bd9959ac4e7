"""fleet_node: the ranges of many tags in, an estimate of each out."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimate, Estimator, SensorHealth
from empirical_kf.estimation.fleets import tag_name
from empirical_kf.estimation.live.status import Tracking
from empirical_kf.estimation.notices import Notices
from empirical_kf.fields import IDENTITY, ORIGIN, nanoseconds
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.filter.diagnostics import Diagnostics
from empirical_kf.ros.filter.estimating import EstimatingNode
from empirical_kf.ros.filter.serialising import doubles, transform_list
from empirical_kf.ros.filter.track import Track
from empirical_kf.ros.fleet.view import tag_shapes
from empirical_kf.ros.mountings import TFMessage
from empirical_kf.ros.settings import FleetNodeSettings
from empirical_kf.ros.subscriptions import Feed

#: The transforms of all tags go out in one message this often, since listeners pay for each, s.
_TRANSFORM_PERIOD = 0.05
_MARKER_PERIOD = 0.25
#: The most tags whose problems /diagnostics spells out.
_MAX_NAMED = 10


@dataclass(eq=False)
class _Tag:
    """One tag's filter. ``last_received`` is on the node's clock, s."""

    name: str
    number: int
    track: Track
    last_received: float
    has_news: bool = True


class FleetNode(EstimatingNode):
    """Runs an Estimator for each tag that appears. docs/fleet.md lists its interface."""

    #: A look costs as much as a round of ranges.
    STATUS_PERIOD = 0.5
    #: Making the topics of a hundred tags that come on together takes seconds.
    MAX_LAG = 5.0

    def __init__(self, parameter_files: Files) -> None:
        super().__init__('fleet_node', parameter_files, FleetNodeSettings)
        self._own = FleetNodeSettings.from_parameters(self.values)
        if self.given_tags:
            raise EmpiricalKfError(
                'tags_file and tag_ids place tags on one robot, and fleet_node follows each tag '
                'alone; leave them out, or run filter_node'
            )
        #: It checks settings while there is no tag.
        self._blank = self._new_estimator()
        self._running: dict[str, _Tag] = {}
        #: Those that timed out, the earliest first. They keep their topics until room is needed.
        self._silent: dict[str, _Tag] = {}
        self._numbers, self._tag_notices = itertools.count(), Notices()
        self._transforms: dict[str, tuple[str, int, bytes]] = {}
        if TFMessage is None:
            self.get_logger().info('tf2_msgs is not installed, so no transform is broadcast')
        elif self.output.publish_transform:
            self._tf_publisher = self.create_publisher(TFMessage, '/tf', 100)
            self.every(_TRANSFORM_PERIOD, self._broadcast)
        self.begin(['tdoa'])
        self._diagnostics = Diagnostics(self)
        self.every(0.1, self._time_out)
        self.every(_MARKER_PERIOD, self._show)
        self.every(1.0, self._report)
        self.say_ready()

    def tracks(self) -> Iterable[Track]:
        return [tag.track for tag in self._running.values()]

    def estimators(self) -> Iterable[Estimator]:
        return [self._blank, *(tag.track.estimator for tag in self._tags())]

    def consume(self, feed: Feed, message: Any, measurements: list[Any], lag: float) -> None:
        by_tag: dict[str, list[Any]] = {}
        for measurement in measurements:
            by_tag.setdefault(measurement.tag, []).append(measurement)
        for label, own in by_tag.items():
            try:
                if tag := self._running.get(label) or self._admit(label, feed, len(own)):
                    tag.has_news = True
                    tag.track.add(feed, message, own, lag > self._shedding_lag)
            except Exception as error:  # The other tags of this message must not suffer.
                self.survive(error)

    def _tags(self) -> list[_Tag]:
        return [*self._running.values(), *self._silent.values()]

    def _new_estimator(self) -> Estimator:
        return Estimator(self.settings, self.model, self.anchors)

    def _admit(self, label: str, feed: Feed, count: int) -> _Tag | None:
        """Return the filter for a tag that is not running, or count its ranges as skipped."""
        if label == '':
            self.mapper.skipped[feed.source]['no tag id'] += count
            self.notices.problem(
                'no tag id',
                f'the messages on {feed.topic} name no tag, so they are skipped; put {{tag}} in '
                'range_topics, or set range_tag_field',
            )
            return None
        if len(self._running) >= self._own.max_tags:
            self.mapper.skipped[feed.source]['too many tags'] += count
            self.notices.problem(
                'too many tags',
                f'{self._own.max_tags} tags are being followed, so further ones are skipped, such '
                f'as {label!r:.60}; raise max_tags',
            )
            return None
        tag = self._silent.pop(label) if label in self._silent else self._new_tag(label)
        self._running[label] = tag
        self.get_logger().info(f'following {tag.name}')
        return tag

    def _new_tag(self, label: str) -> _Tag:
        if len(self._running) + len(self._silent) >= self._own.max_tags:
            self._silent.pop(next(iter(self._silent))).track.close()
        name = tag_name(str(label), {tag.name for tag in self._tags()})
        track = Track(self, self._new_estimator(), name, f'{name}/')
        if TFMessage is not None and self.output.publish_transform:
            track.listeners.append(partial(self._note_transform, name))
        return _Tag(name, next(self._numbers), track, self.time())

    def _time_out(self) -> None:
        now, timeout = self.time(), self._own.tag_timeout
        for label, tag in list(self._running.items()):
            if tag.has_news or now < tag.last_received:
                tag.last_received, tag.has_news = now, False
            elif now - tag.last_received > timeout:
                self._silent[label] = self._running.pop(label)
                tag.track.abandon()
                self.notices.resolved('too many tags')
                self.get_logger().warning(f'{tag.name} has been silent for {timeout:g} s')

    def _note_transform(self, name: str, estimate: Estimate, stamp: int) -> None:
        position = ORIGIN if estimate.position is None else estimate.position.tolist()
        stamp += nanoseconds(self.output.transform_time_offset)
        self._transforms[name] = name, stamp, doubles(*position, *IDENTITY)

    def _broadcast(self) -> None:
        if self._transforms:
            transforms, self._transforms = self._transforms, {}
            self._tf_publisher.publish(transform_list(self.map_frame, transforms.values()))

    def _show(self) -> None:
        def shown() -> Iterator[tuple[int, str, Tracking, Estimate]]:
            for tag in self._running.values():
                if estimate := tag.track.estimator.estimate():
                    yield tag.number, tag.name, tag.track.status.state, estimate

        self.markers.publish(tag_shapes(self.markers.scene, shown()))

    def _report(self) -> None:
        problems = []
        for tag in self._running.values():
            problems += [f'{tag.name}: {text}' for text in tag.track.estimator.problems()[:1]]
            # What holds for every tag, such as a missing model, is said of the first alone.
            for text in tag.track.estimator.take_notices():
                self._tag_notices.say(text, f'{tag.name}: {text}')
        for text in self._tag_notices.take():
            self.get_logger().warning(text)
        states = Counter(tag.track.status.state for tag in self._tags())
        facts = {'tags': len(self._running), **{state.value: states[state] for state in Tracking}}
        facts['published'] = sum(tag.track.published for tag in self._tags())
        best = (Tracking.TRACKING, Tracking.DEAD_RECKONING, Tracking.LOST)
        state = next((state for state in best if states[state]), Tracking.STARTING)
        self._diagnostics.publish(self._health(), state, problems[:_MAX_NAMED], facts)

    def _health(self) -> dict[str, SensorHealth]:
        """Return the counts of all tags together. The model matches if it does for most."""
        found: dict[str, list[SensorHealth]] = {}
        for tag in self._tags():
            for sensor, health in tag.track.estimator.health().items():
                found.setdefault(sensor, []).append(health)
        return {
            sensor: SensorHealth(
                received=sum(one.received for one in each),
                last_time=max(one.last_time for one in each),
                skipped=sum((Counter(one.skipped) for one in each), Counter()),
                matches_model=2 * sum(one.matches_model for one in each) >= len(each),
            )
            for sensor, each in found.items()
        }
