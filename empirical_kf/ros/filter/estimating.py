"""What filter_node and fleet_node share: the site, the model, and the timing of the outputs."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from std_msgs.msg import String
from std_srvs.srv import Trigger

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimator, Settings
from empirical_kf.estimation.declared_settings import Declared
from empirical_kf.estimation.recording import Points
from empirical_kf.messages import MessageMapper
from empirical_kf.models import Model
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.base import LATCHED, MODEL_TOPIC, BaseNode
from empirical_kf.ros.filter.markers import Markers
from empirical_kf.ros.filter.track import Track
from empirical_kf.ros.inbox import Inbox
from empirical_kf.ros.parameters import given_model, require_frame, with_flat_site
from empirical_kf.ros.settings import OutputSettings
from empirical_kf.ros.subscriptions import Feed, Sensors
from empirical_kf.sensors.catalogue import declared

_ANCHORS = {'anchors_file', 'anchor_ids', 'anchor_positions'}
_LIVE = {'model_file', *_ANCHORS, *Settings.declarations()}
_LIVE -= {item.count for item in declared().values()}
#: While messages wait longer than this share of `max_lag`, few estimates are published.
_SHEDDING = 0.2


class EstimatingNode(BaseNode):
    """A node that runs `Track`s. A subclass makes its publishers, and then calls `begin`.

    Attributes:
        output: What is published, and when.
        anchors: Those in force, like ``settings`` and ``model``.
        model_source: Where the model came from.
        held: Since when each track has held an estimate back (monotonic), the longest first.
    """

    #: The time between two looks at a track's status, s.
    STATUS_PERIOD = 0.1
    MAX_LAG = OutputSettings.max_lag

    def __init__(self, name: str, parameter_files: Files, own: type[Declared]) -> None:
        super().__init__(name, parameter_files, [OutputSettings, own], _LIVE, fast=True)
        self.output = OutputSettings.from_parameters({'max_lag': self.MAX_LAG, **self.values})
        self.anchors: Points = files.read_anchors(self.values)
        self.given_tags = files.read_tags(self.values)
        self.settings = files.read_settings(with_flat_site(self.values, self.anchors))
        self.model, self.model_source = given_model(self.values)
        self.map_frame = require_frame('map_frame', self.output.map_frame)
        self.mapper = MessageMapper(self.values, self.anchors, self.given_tags, self.warn_once)
        self.inbox = Inbox(self)
        self.markers = Markers(self, self.map_frame, self.anchors)
        self.held: dict[Track, float] = {}
        self._period = 0
        self._shedding_lag = _SHEDDING * self.output.max_lag
        self._flush = self.guarded(self.catch_up)

    def begin(self, sources: Sequence[str] | None = None) -> None:
        """Subscribe to the ranges and to ``sources``, or else to every sensor, and start."""
        self.listen(String, MODEL_TOPIC, self._receive_model, LATCHED)
        self.create_service(Trigger, '~/reset', self._reset)
        self.sensors = Sensors(
            self, self.inbox, self.mapper, self.consume, only=sources, max_lag=self.output.max_lag
        )
        if rate := self.output.output_rate:
            self.create_timer(1 / rate, self._tick_on_wall_time)
        self.every(self.STATUS_PERIOD, self._watch)
        if self.settings.tag_height is not None and 'tag_height' not in self.values:
            self.get_logger().info('the anchors have no z, so the site is flat and tag_height is 0')

    def say_ready(self) -> None:
        """Log that the node listens."""
        count = len(self.anchors)
        self.get_logger().info(f'ready, with {count} anchors; model: {self.model_source}')

    def tracks(self) -> Iterable[Track]:
        """Return the tracks that are running."""
        raise NotImplementedError

    def estimators(self) -> Iterable[Estimator]:
        """Return all that a change of settings must reach. The first may refuse it."""
        raise NotImplementedError

    def consume(self, feed: Feed, message: Any, measurements: list[Any], lag: float) -> None:
        """Hand a message's measurements, which waited ``lag`` seconds, to their tracks."""
        raise NotImplementedError

    def read_settings(self, values: dict[str, Any], anchors: Points) -> Settings:
        """Return the Estimator's settings."""
        return files.read_settings(with_flat_site(values, anchors))

    def time(self) -> float:
        """Return the node's time, wall or simulated, s."""
        return self.get_clock().now().nanoseconds * 1e-9 if self.on_simulated_time else time.time()

    def due(self) -> float:
        """Return when `catch_up` next has something to do, on the monotonic clock."""
        return next(iter(self.held.values())) + self.output.output_wait if self.held else math.inf

    def catch_up(self) -> None:
        """Publish what has been held back for long enough."""
        limit = time.monotonic() - self.output.output_wait
        while self.held and (first := next(iter(self.held.items())))[1] <= limit:
            first[0].publish()

    def turn(self, wait: float = math.inf) -> None:
        """Handle events, and publish what was held back once there is nothing else to do."""
        delivered = self.inbox.delivered
        super().turn(min(wait, self.due() - time.monotonic()))
        if self.inbox.delivered == delivered:
            self._flush()
        if self.on_simulated_time and (rate := self.output.output_rate):
            # EventsExecutor's timers miss periods of simulated time. Each /clock ends a turn.
            if (period := math.floor(self.time() * rate + 1e-6)) != self._period:
                self._period = period
                self._tick()
            return
        # Most messages leave nothing behind, and the next then needs none of the above.
        while self.in_order and self.due() == math.inf:
            if (wait := self._next_chore - time.monotonic()) <= 0:
                break
            self._spinner.spin_once(wait)

    def reconfigure(self, values: dict[str, Any], changed: Collection[str]) -> None:
        """Take new settings, anchors or a model file, and keep the state."""
        anchors, model, source = self.anchors, self.model, self.model_source
        ids, numbers = (len(values.get(name, ())) for name in ('anchor_ids', 'anchor_positions'))
        # `ros2 param set` and `load` change one list at a time.
        is_halfway = numbers != 3 * ids
        if not (is_halfway or _ANCHORS.isdisjoint(changed)):
            anchors = files.read_anchors(values)
        settings = self.read_settings(values, anchors)
        if 'model_file' in changed and ('model_file' in values or 'model_file' in self.values):
            model, source = given_model(values)
        for estimator in self.estimators():
            estimator.configure(settings=settings, model=model or Model(), anchors=anchors)
        self.settings, self.model, self.model_source = settings, model, source
        self.notices.resolved('anchor lists')
        if is_halfway:
            self.notices.problem(
                'anchor lists',
                'anchor_ids and anchor_positions differ in length, so the anchors stay as they '
                'were until the other is set too',
            )
        if anchors is not self.anchors:
            self.anchors = anchors
            self.mapper.set_anchors(anchors)
            self.sensors.renew_converters()
            self.markers.set_anchors(anchors)
            self.get_logger().info(f'there are now {len(anchors)} anchors')

    def _tick_on_wall_time(self) -> None:
        if not self.on_simulated_time:
            self._tick()

    def _tick(self) -> None:
        clock = self.get_clock().now().nanoseconds
        for track in self.tracks():
            self.guarded(track.tick)(clock)

    def _watch(self) -> None:
        now = time.monotonic()
        for track in self.tracks():
            self.guarded(track.watch)(now)

    def _receive_model(self, message: String) -> None:
        try:
            model = files.model_from_text(message.data, MODEL_TOPIC)
            if self.model is None or files.model_to_text(model) != files.model_to_text(self.model):
                for estimator in self.estimators():
                    estimator.configure(model=model)
                self.model, self.model_source = model, MODEL_TOPIC
                self.get_logger().info(f'took a new model from {MODEL_TOPIC}')
        except EmpiricalKfError as error:
            self.get_logger().warning(f'{error}; the model in use stays in force')

    def _reset(self, request: Any, response: Any) -> Any:
        for track in self.tracks():
            track.estimator.reset()
            track.check()
        response.success, response.message = True, 'starting again from the next measurements'
        self.get_logger().info(f'reset: {response.message}')
        return response
