"""What the nodes share: parameters, logging, and one turn of the main loop."""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declared
from empirical_kf.estimation.notices import Notices
from empirical_kf.ros import parameters
from empirical_kf.ros.arguments import Files

try:
    from rclpy.experimental import EventsExecutor as FastExecutor
except ImportError:
    FastExecutor = SingleThreadedExecutor

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
#: For /tf_static, of which each publisher keeps a message.
ALL_LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
MODEL_TOPIC = 'noise_models'
#: The longest sleep, and so the longest that a signal goes unnoticed, s.
_LONGEST_WAIT = 0.1


@dataclass
class _Chore:
    period: float
    work: Callable[[], None]
    due: float


class BaseNode(Node):
    """A node that keeps its own time, so that a paused simulation does not silence it.

    Args:
        name: Its default name.
        files: The parameter files on its command line.
        groups: Its settings, beside those that all the nodes have.
        live: The parameters that `reconfigure` can change.
        fast: Use rclpy's EventsExecutor where it exists. It cannot run coroutines in Jazzy.

    Attributes:
        values: The parameters that were given, by name.
        notices: Warnings to log, each once, and the problems among them that still hold.
        in_order: Whether the executor delivers messages in their order of arrival.
        on_simulated_time: Whether `use_sim_time` is set.
        finished: Set to end the process.
    """

    #: The ordinary executor starts its round anew whenever its timeout changes, and a busy topic
    #: would then starve the services. So it always gets this one, s.
    FIXED_WAIT = 0.02

    def __init__(
        self,
        name: str,
        files: Files,
        groups: Sequence[type[Declared]],
        live: Collection[str] = (),
        fast: bool = False,
    ) -> None:
        super().__init__(name)
        self.finished = False
        self.on_simulated_time = bool(self.get_parameter('use_sim_time').value)
        self.notices = Notices()
        self.values = parameters.declare(self, groups, live)
        for complaint in parameters.complaints(self, self.values, files):
            self.warn_once(complaint)
        self.log_notices()
        self._live = live
        self._chores: list[_Chore] = []
        self._next_chore = 0.0
        self.add_on_set_parameters_callback(self._change)
        self._spinner = FastExecutor() if fast else SingleThreadedExecutor()
        self.in_order = not isinstance(self._spinner, SingleThreadedExecutor)
        self._spinner.add_node(self)
        self.every(_LONGEST_WAIT, self.log_notices)

    def reconfigure(self, values: dict[str, Any], changed: Collection[str]) -> None:
        """Adopt parameters that were set, or raise EmpiricalKfError and change nothing."""

    def listen(self, kind: type, topic: str, receive: Callable[[Any], None], quality: Any) -> None:
        """Subscribe to a topic of commands or settings."""
        self.create_subscription(kind, topic, self.guarded(receive), quality)

    def every(self, period: float, work: Callable[[], None]) -> None:
        """Call ``work`` every ``period`` seconds of wall time."""
        self._chores.append(_Chore(period, self.guarded(work), time.monotonic() + period))
        self._next_chore = 0.0

    def turn(self, wait: float = math.inf) -> None:
        """Do the chores that are due, then handle one event or sleep for at most ``wait``."""
        now = time.monotonic()
        if now >= self._next_chore:
            for chore in self._chores:
                if now >= chore.due:
                    chore.work()
                    # Counted from its end, so that a slow chore cannot take all the time.
                    chore.due = time.monotonic() + chore.period
            self._next_chore = min(chore.due for chore in self._chores)
        # EventsExecutor.spin() overflows its deadline in the ROS wheels, and then never sleeps.
        wait = max(min(wait, self._next_chore - now), 0.0) if self.in_order else self.FIXED_WAIT
        self._spinner.spin_once(wait)

    def warn_once(self, text: str) -> None:
        """Log a warning, unless it was logged before."""
        self.notices.say(text, text)

    def guarded(self, work: Callable[..., None]) -> Callable[..., None]:
        """Return ``work`` such that no failure of it ends the node."""

        def attempt(*arguments: Any) -> None:
            try:
                work(*arguments)
            except Exception as error:
                self.survive(error)

        return attempt

    def survive(self, error: Exception) -> None:
        """Log the exception that is being handled, once."""
        if isinstance(error, EmpiricalKfError):
            self.warn_once(str(error))
        else:
            subject = str(traceback.extract_tb(error.__traceback__)[-1])
            self.notices.say(subject, f'carrying on after a fault:\n{traceback.format_exc()}')

    def log_notices(self) -> None:
        """Log the warnings that are new."""
        for text in self.notices.take():
            self.get_logger().warning(text)

    def close(self) -> None:
        """Say what is left to say, and release everything."""
        self.log_notices()
        # Humble would wait without limit for a coroutine that is suspended.
        self._spinner.shutdown(timeout_sec=0.0)
        self.destroy_node()

    def _change(self, changes: Sequence[Any]) -> SetParametersResult:
        try:
            changed = parameters.changes(self, changes, self._live)
            if changed:
                values = parameters.checked(self.values | changed)
                self.reconfigure(values, changed)
                self.values = values
        except EmpiricalKfError as error:
            return SetParametersResult(successful=False, reason=str(error))
        for item in changes:
            if item.name == 'use_sim_time':
                self.on_simulated_time = bool(item.value)
        return SetParametersResult(successful=True)
