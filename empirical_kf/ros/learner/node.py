"""noise_model_node: files, residuals or live sensors in, a latched model out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future
from std_msgs.msg import String
from std_srvs.srv import Trigger

from empirical_kf import files
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.files.settings import TableSettings
from empirical_kf.messages import MessageMapper
from empirical_kf.models import Model
from empirical_kf.ros.arguments import Files
from empirical_kf.ros.base import LATCHED, MODEL_TOPIC, BaseNode
from empirical_kf.ros.inbox import Inbox
from empirical_kf.ros.learner import jobs
from empirical_kf.ros.learner.history import History, as_recording
from empirical_kf.ros.learner.worker import Job, Worker
from empirical_kf.ros.mountings import Mountings
from empirical_kf.ros.parameters import given_model, with_flat_site
from empirical_kf.ros.settings import NoiseModelNodeSettings
from empirical_kf.ros.subscriptions import Feed, Sensors

_GIVEN = ('fit_files', 'range_residuals', 'magnetometer_residuals', 'sun_residuals')
_LIVE = ('model_file', 'save_file', *_GIVEN)
#: Nothing here is urgent, and messages cost far less when they are taken in batches, s.
_PAUSE = 0.02
#: Enough for the executor to resume a service that awaits a result.
_LAST_TURNS = 3


class NoiseModelNode(BaseNode):
    """Holds the model in force. Whatever fails leaves it as it was."""

    def __init__(self, parameter_files: Files) -> None:
        groups = [NoiseModelNodeSettings, TableSettings]
        super().__init__('noise_model_node', parameter_files, groups, _LIVE)
        own = NoiseModelNodeSettings.from_parameters(self.values)
        self._anchors, tags = files.read_anchors(self.values), files.read_tags(self.values)
        files.read_settings(self.values)
        self._model: Model | None = None
        self._worker: Worker | None = None
        self._result: Any = None
        self._is_refit = False
        self._history, self._has_news = History(own.history), False
        self._inbox = Inbox(self)
        self._publisher = self.create_publisher(String, MODEL_TOPIC, LATCHED)
        mapper = MessageMapper(self.values, self._anchors, tags, self.warn_once)
        self._mountings = Mountings(self, mapper, tags)
        # The other services, and a second call of this one, are answered while it waits.
        self.create_service(Trigger, '~/fit', self._fit, callback_group=ReentrantCallbackGroup())
        self.create_service(Trigger, '~/save', partial(self._serve, self._save))
        self.create_service(Trigger, '~/reload', partial(self._serve, self._reload))
        if own.history:
            Sensors(self, self._inbox, mapper, self._keep, truth=True)
        if own.history and own.refit_period:
            self.every(own.refit_period, self._refit)
        self.every(0.1, self._collect)

        if any(name == 'model_file' or files.is_model_parameter(name) for name in self.values):
            self._serve(self._reload, None, Trigger.Response())
        if self._has_given_data():
            self._start(on_trial=False)
        self.get_logger().info('ready')

    def turn(self, wait: float = math.inf) -> None:
        """Handle one event, then rest if busy. An awaited future keeps rclpy from sleeping."""
        delivered = self._inbox.delivered
        super().turn(wait)
        if self._worker or self._inbox.delivered != delivered:
            time.sleep(_PAUSE)

    def close(self) -> None:
        """End any learning first, and answer whoever waits for it."""
        if self._worker:
            self._worker.stop()
            self._finish(jobs.Outcome(None, 'learning was ended, since the node is stopping'))
            for _ in range(_LAST_TURNS):
                super().turn()
        super().close()

    def _keep(self, feed: Feed, message: Any, items: list[Any], lag: float) -> None:
        for item in items:
            self._history.add(item)
            self._has_news = True

    def _has_given_data(self) -> bool:
        return any(self.values.get(name) for name in _GIVEN)

    def _start(self, on_trial: bool) -> None:
        self._is_refit = on_trial
        self._mountings.refresh()
        values = with_flat_site({**self._mountings.rotations, **self.values}, self._anchors)
        model = self._model
        from_given = self._has_given_data() and not on_trial
        items, tags = [] if from_given else self._history.items(), self._mountings.tags

        def prepare() -> Job:
            if from_given:
                return partial(jobs.fit_given, self.values, model)
            recording = as_recording(items, self._anchors, tags)
            return partial(jobs.fit_received, recording, values, model, on_trial)

        self._worker, self._result, self._has_news = Worker(prepare), Future(), False
        source = 'its files and residuals' if from_given else f'{len(items)} measurements'
        self.get_logger().info(f'learning from {source}')

    def _refit(self) -> None:
        if not self._worker and self._has_news:
            self._start(on_trial=True)

    def _collect(self) -> None:
        outcome = self._worker and self._worker.outcome()
        if outcome:
            self._finish(outcome)

    def _finish(self, outcome: jobs.Outcome) -> None:
        self._worker = None
        for warning in outcome.warnings:
            self.get_logger().warning(warning)
        if outcome.model is None:
            self.get_logger().warning(f'no new model: {outcome.message}')
        else:
            self._adopt(outcome.model)
            self.get_logger().info(f'published a new model: {outcome.message}')
            if self._is_refit and self.values.get('save_file'):
                self._serve(self._save, None, Trigger.Response())
        self._result.set_result(outcome)

    def _adopt(self, model: Model) -> None:
        self._publisher.publish(String(data=files.model_to_text(model)))
        self._model = model

    async def _fit(self, request: Any, response: Any) -> Any:
        if self._worker:
            response.message = 'it is already learning; call again when that has ended'
            return response
        self._start(on_trial=False)
        outcome = await self._result
        response.success = outcome.model is not None
        response.message = '\n'.join([outcome.message, *outcome.warnings])
        return response

    def _serve(self, action: Callable[[], str], request: Any, response: Any) -> Any:
        try:
            response.success, response.message = True, action()
            self.get_logger().info(response.message)
        except (EmpiricalKfError, OSError) as error:
            response.success, response.message = False, str(error)
            self.get_logger().error(response.message)
        return response

    def _save(self) -> str:
        path = self.values.get('save_file') or self.values.get('model_file')
        if self._model is None:
            raise EmpiricalKfError('there is no model to save; call fit first')
        if not path:
            raise EmpiricalKfError('there is nowhere to save; set save_file or model_file')
        files.save_model(self._model, path)
        return f'saved the model to {path}'

    def _reload(self) -> str:
        model, source = given_model(self.values)
        if model is None:
            raise EmpiricalKfError('there is no model to load; set model_file')
        if self._worker:
            # Its result was built on the model that is now replaced.
            self._worker.stop()
            self._finish(jobs.Outcome(None, 'learning was ended by reload'))
        self._adopt(model)
        return f'published the model from {source}'
