"""Name the mistakes that all anchors share: shifted ids, and an offset or a scale in every range.

No single anchor stands out then, and the filter finds some place that half fits.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics.anchors import is_misfit
from empirical_kf.estimation.inputs.labels import Labels, natural_order
from empirical_kf.estimation.inputs.links import unknown_anchors
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import shared_offset, start_up
from empirical_kf.estimation.position.recent_ranges import EVENTS, Lookback, last_round
from empirical_kf.models.state import Kind, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb.link_errors import LARGE

SHIFTED_IDS, OFFSET, SCALE = 'shifted ids', 'shared offset', 'shared scale'
#: The time between looks (s), and how many in a row must agree before anything is said.
_INTERVAL, _LOOKS = 1.0, 3
#: Each mistake is looked for at most this often, since a look costs several fixes.
_MOST_LOOKS = 20
#: The cost of a fix with no outlier, and what one outlier adds.
_CLEAN, _OUTLIER = 0.5, 1.0
#: An offset is stated once its standard deviation is under this, m.
_SURE = 0.15
#: No UWB kit's scale is off by this share. It is stated once it is known to the second.
_ODD_SCALE, _SURE_SCALE = 0.05, 0.007


class SharedErrors:
    """Counts for how many looks in a row each mistake has explained the ranges."""

    def __init__(self) -> None:
        self._last, self._id_looks, self._offset_looks = -np.inf, 0, 0
        self._shifts: list[int] = []
        self._offsets: list[float] = []

    def restart(self, notices: Notices) -> None:
        """Forget what was found, since the anchors have changed."""
        self._id_looks, self._offset_looks, self._shifts, self._offsets = 0, 0, [], []
        notices.resolved(SHIFTED_IDS, OFFSET, SCALE)

    def watch(self, belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
        """Keep a problem while the ranges show such a mistake."""
        if abs(time - self._last) < _INTERVAL:
            return
        self._last = time
        self._watch_ids(belief, lookback, notices)
        if SHIFTED_IDS not in notices.problems:
            self._watch_offset(belief, lookback, notices)
            _watch_scale(belief.state, notices)

    def _watch_ids(self, belief: Belief, lookback: Lookback, notices: Notices) -> None:
        if SHIFTED_IDS in notices.problems or self._id_looks >= _MOST_LOOKS:
            return
        tuning, unknown = belief.tuning, unknown_anchors(notices)
        if not (unknown or Kind.RANGE not in belief.mode.running or is_misfit(belief.state)):
            return
        self._id_looks += 1
        order = natural_order(tuning.anchor_names)
        names = [tuning.anchor_names[index] for index in order]
        events = lookback(EVENTS)
        heard = set((events[events[:, 1] == Kind.RANGE, 2] // tuning.tags).tolist())
        given, best, clue = _cost(tuning, lookback), 0, ''
        # With a shift of 1, the ranges of each id come from the anchor listed before it.
        for shift, silent, edge in ((1, 0, -1), (-1, -1, 0)):
            next_id = Labels([_stepped(names[edge], shift)])
            beyond = [name for name in unknown if next_id.find(name) is not None]
            listed = beyond and order[silent] not in heard
            cost = _cost(_shifted(tuning, order, shift), lookback)
            # In a symmetric room the shifted ids fit as well as the right ones, but no better.
            if (listed and cost < given + _CLEAN) or cost < min(_CLEAN, given - _OUTLIER):
                best = shift
                if listed:
                    clue = f'anchor {names[silent]} is never heard and {beyond[0]} is unknown'
                    break
        self._shifts = [*self._shifts[1 - _LOOKS :], best]
        if best and self._shifts == [best] * _LOOKS:
            wrong, right = names[:2][::-best]
            reason = 'the ranges fit the anchors only in another order, as if the ids were'
            notices.problem(
                SHIFTED_IDS,
                f'{f"{clue}, so the ids look" if clue else reason} shifted by one: the ranges of '
                f'{wrong} come from the anchor that is listed as {right}, and so on; give each row '
                'of anchors_file the id that the kit gives that anchor',
            )

    def _watch_offset(self, belief: Belief, lookback: Lookback, notices: Notices) -> None:
        state, running, offset = belief.state, Kind.RANGE in belief.mode.running, 0.0
        if running and 'range_common' in state.layout:
            is_sure = state.block_covariance('range_common')[0, 0] < _SURE**2
            offset = float(state['range_common'][0]) * is_sure
            anchors = belief.tuning.links.anchor[:: belief.tuning.tags]
            if abs(offset) > LARGE and not shared_offset.is_observable(anchors, state['position']):
                return
        if running and not is_misfit(state):
            if abs(offset) < LARGE / 2:
                notices.resolved(OFFSET)
        elif self._offset_looks < _MOST_LOOKS and (latest := last_round(belief.tuning, lookback)):
            self._offset_looks += 1
            found = shared_offset.find(belief.tuning, latest)
            if found and abs(found.offset) > shared_offset.LARGEST:
                offset = found.offset
        self._offsets = [*self._offsets[1 - _LOOKS :], offset]
        steady = len(self._offsets) == _LOOKS and np.ptp(self._offsets) < 2 * _SURE
        if steady and abs(offset) > LARGE:
            size = f'about {abs(offset):.1f} m {"long" if offset > 0 else "short"}'
            remedy = "; if the anchors' positions and the ranges are in metres, correct"
            if running and abs(offset) <= shared_offset.LARGEST + _SURE:
                remedy = ', and the filter allows for it; use a fitted model, or correct'
            notices.problem(
                OFFSET,
                f'the ranges share an offset: all anchors read {size}, as from a wrong antenna '
                f'delay{remedy} the delay in the kit',
            )


def _watch_scale(state: State, notices: Notices) -> None:
    if 'range_scale' not in state.layout:
        return
    scale, variance = state['range_scale'][0], state.block_covariance('range_scale')[0, 0]
    if abs(scale) < _ODD_SCALE / 2:
        notices.resolved(SCALE)
    elif abs(scale) > _ODD_SCALE and variance < _SURE_SCALE**2:
        notices.problem(
            SCALE,
            f'the ranges share a scale: all anchors read about {abs(scale):.0%} '
            f"{'long' if scale > 0 else 'short'}; check the anchors' positions and their unit, and "
            'if they are right, run fit',
        )


def _stepped(name: str, step: int) -> str:
    """Return the id whose last number is ``step`` more, such as A4 for A3 and 0x1A for 0x19."""
    if re.fullmatch(r'0x[0-9a-f]{1,16}', name, re.IGNORECASE):
        return hex(int(name, 16) + step)
    return re.sub(r'\d{1,20}(?=\D*$)', lambda n: str(int(n[0]) + step).zfill(len(n[0])), name)


def _shifted(tuning: Tuning, order: list[int], shift: int) -> Tuning:
    """Return the tuning in which each anchor has the place of the one ``shift`` before it."""
    places: Array = tuning.links.anchor.reshape(len(order), -1, 3).copy()
    places[order] = places[np.roll(order, shift)]
    return replace(tuning, links=replace(tuning.links, anchor=places.reshape(-1, 3)))


def _cost(tuning: Tuning, lookback: Lookback) -> float:
    """Return how badly the last round fits its best fix. With no fix, nothing speaks against it."""
    latest = last_round(tuning, lookback)
    if latest is None or len(latest.anchors) <= tuning.dimensions:
        return 0.0
    fix = start_up.best_fix(tuning, latest)
    return np.inf if fix is None else fix.cost
