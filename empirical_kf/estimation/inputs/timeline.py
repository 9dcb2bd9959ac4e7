"""Tell late messages, false stamps, clocks that differ, and time that went back from each other."""

from __future__ import annotations

import math
from collections.abc import Callable

from empirical_kf.estimation.diagnostics.health import GATED
from empirical_kf.estimation.inputs.clocks import name_jump
from empirical_kf.estimation.inputs.history import History
from empirical_kf.estimation.inputs.intake import Event, Intake
from empirical_kf.estimation.kernel.protocol import MAX_SPAN, SILENCE
from empirical_kf.estimation.notices import Notices
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import REFERENCES

#: Time has gone back once this many events in a row, spanning this long (s), were too late.
_BEHIND_EVENTS, _BEHIND_SPAN = 10, 0.3
#: The span (s) and the count needed if no sensor's own stamps fell: the newest may just be silent.
_LEADERLESS_SPAN, _MAX_BEHIND = 5.0, 5000
#: At most this many of those events are applied after the reset.
_REAPPLIED = 512
#: A source lags once three of its events in a row were late, while the rest went on this long (s).
_LAG_SPAN = 1.0
#: Stamps that are false again within this long (s) come from a clock of their own.
_RETRACT_INTERVAL = 10.0


#: A kind of event, and its source, such as a link.
_Source = tuple[int, int]


class Timeline:
    """Passes events on to a `History`, and starts a new one when time goes back.

    Attributes:
        resets: How often the newest time was given up for an earlier one.
    """

    def __init__(self, begin: Callable[[], History], intake: Intake, notices: Notices) -> None:
        self._begin, self._intake, self._notices = begin, intake, notices
        self.history, self.resets, self._retracted = begin(), 0, -math.inf
        self._accepted: dict[_Source, float] = {}  # the stamp of each source's last applied event
        self._lagging: dict[_Source, tuple[int, float]] = {}  # how often late in a row, since when
        self._behind: list[Event] = []  # all that came since the last applied event
        self._fell = False
        self._leap: list[Event] = []  # far ahead, and waiting for another stamp to bear them out
        self._doubted: dict[
            int, float
        ] = {}  # when a kind was last received, as its leap was dropped
        self._references: dict[int, Event] = {}  # the newest of each kind

    def add(self, event: Event) -> bool:
        """Apply an event, and say whether it was."""
        if self._references and self.history.newest == -math.inf:
            # A reference may be sent only once, and it holds through a reset.
            carried, self._references = self._references, {}
            for reference in carried.values():
                self._apply((event[0] - self.history.window, *reference[1:]))
        if (self._leap or event[0] - self.history.newest > MAX_SPAN) and self._waits(event):
            return False
        return self._apply(event)

    def reset(self) -> None:
        """Forget the state and every stamp. The counts and the references stay."""
        for kind, count in enumerate(self.history.tracker.belief.state.status.rejected):
            self._intake.count_skipped(kind, GATED, int(count))
        self.history, self._retracted = self._begin(), -math.inf
        self.resets += 1
        self.forget_sources()
        self._notices.resolved('mirror', 'stuck stamps')

    def forget_sources(self) -> None:
        """Drop what is known of each source's stamps, as when the links are numbered anew."""
        self._drop_leap()
        self._accepted, self._lagging, self._doubted = {}, {}, {}
        self._behind, self._fell = [], False
        self._notices.resolved(*(f'clock {kind}' for kind in range(len(Kind))))

    def _waits(self, event: Event) -> bool:
        """Hold back a leap of over a minute until a second stamp shows that it is no glitch."""
        history, time = self.history, event[0]
        if self._leap and time == self._leap[0][0] and len(self._leap) < _REAPPLIED:
            self._leap.append(event)
            return True
        if self._leap and time >= self._leap[0][0] - history.window:
            leap, self._leap = self._leap, []
            if history.previous > -math.inf:
                name_jump(self._notices, history.newest, leap[0][0])
            for earlier in leap:
                self._apply(earlier)
            return False
        self._drop_leap()
        slow = MAX_SPAN / 2 < history.newest - history.previous < math.inf
        again = self._doubted.get(event[1]) == self._last_stamp(event[1])
        if slow or again or not MAX_SPAN < time - history.newest < math.inf:
            return False
        self._leap.append(event)
        return True

    def _drop_leap(self) -> None:
        for event in self._leap:
            self._intake.count_skipped(event[1], 'bad time')
            self._doubted[event[1]] = self._last_stamp(event[1])
        self._leap = []

    def _last_stamp(self, kind: int) -> float:
        return float(self.history.tracker.belief.state.status.last_stamp[kind])

    def _apply(self, event: Event) -> bool:
        history, source = self.history, event[1:3]
        if event[1] in REFERENCES and event[0] > self._references.get(event[1], (-math.inf,))[0]:
            self._references[event[1]] = event
            if event[0] < history.newest - history.window:
                # However old it is, it is still the one that holds.
                event = (history.newest, *event[1:])
        reason = history.add(event)
        if reason is None:
            self._accepted[source] = event[0]
            if self._behind:
                self._behind, self._fell = [], False
            if self._notices.problems or self._lagging:
                self._on_time(source)
            return True
        self._intake.count_skipped(event[1], reason)
        if reason == 'stuck stamp':
            self._notices.problem(
                'stuck stamps',
                f'the {self._intake.name(event[1])} stamps have stopped at {event[0]:.3f} s, so '
                'further readings are skipped; check that the clock runs',
            )
        return history.newest - event[0] > history.window and self._too_late(event)

    def _on_time(self, source: _Source) -> None:
        self._notices.resolved('stuck stamps')
        if self._lagging.pop(source, None) and all(kind != source[0] for kind, _ in self._lagging):
            self._notices.resolved(f'clock {source[0]}')

    def _too_late(self, event: Event) -> bool:
        """Decide what an event from before the window means. Say if it was applied after all."""
        history, time, source = self.history, event[0], event[1:3]
        newest, behind = history.newest, self._behind
        behind.append(event)
        accepted = self._accepted.get(source, -math.inf)
        self._fell |= accepted - time > history.window and newest - accepted < SILENCE
        span = time - behind[0][0]
        if len(behind) >= 3 and span > 0 and self._retract(event):
            return self._reapply(behind)
        if len(behind) >= _MAX_BEHIND or (
            len(behind) >= _BEHIND_EVENTS
            and span >= (_BEHIND_SPAN if self._fell else _LEADERLESS_SPAN)
        ):
            self._notices.repeat(
                'time went back',
                f'time went back by {newest - behind[0][0]:.1f} s, as when a bag loops or seeks, '
                'so the estimate was reset',
                occasion=self.resets,
            )
            self.reset()
            return self._reapply(behind)

        count, since = self._lagging.get(source, (0, newest))
        self._lagging[source] = count + 1, since
        if count >= 2 and newest - since >= _LAG_SPAN and history.events:
            leader = history.events[-1]
            slow, fast = self._intake.name(event[1]), self._intake.name(leader[1])
            if slow == fast:
                slow, fast = self._intake.name(*source), self._intake.name(*leader[1:3])
            self._notices.problem(
                f'clock {event[1]}',
                f'the {slow} stamps are {newest - time:.1f} s behind the {fast} stamps, so they '
                'are skipped as late; stamp both from one clock, or raise reorder_window if they '
                'only arrive late',
            )
        return False

    def _retract(self, event: Event) -> bool:
        """Take back a lone stamp from the future, once its own sensor goes on from before it."""
        history = self.history
        if not (
            event[0] > max(history.previous, self._retracted + _RETRACT_INTERVAL)
            and history.last(event[1], 0.0)
            and (dropped := history.retract())
        ):
            return False
        for false in dropped:
            self._intake.count_skipped(false[1], 'bad time')
            self._accepted.pop(false[1:3], None)
        self._retracted = event[0]
        self.resets += 1
        return True

    def _reapply(self, behind: list[Event]) -> bool:
        self._behind, self._fell, applied = [], False, False
        for event in behind[-_REAPPLIED:]:
            self._intake.count_skipped(event[1], 'late', -1)
            applied = self.add(event)
        return applied
