"""When to start the position, when to start it again, and which links to carry."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import trilateration
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.trilateration import Fix, Plane
from empirical_kf.models import ranging
from empirical_kf.models.state import MAX_SLOTS, Kind

#: How long (s) to wait for three ranges from each anchor, and then for ranges that agree.
_PATIENCE = 1.5
#: How long (s) the ranges must agree on another place, unless all of them plainly do.
_CONFIRMATION = 0.75
#: A link that is silent for this long (s) gives its slot up, once this many slots exist.
_STALE, _KEPT_SLOTS = 3.0, 8
#: A position variance (m^2) past which an update would be lost in rounding.
_MAX_VARIANCE = 1e4
_PROBLEMS = ('too few anchors', 'collinear anchors', 'range unit', 'ranges disagree')


@dataclass(frozen=True, eq=False)
class _Heard:
    """The recent ranges, less their known offsets, with one row for each anchor."""

    anchors: Array
    median: Array
    latest: Array
    count: Array
    tolerance: float


def review(belief: Belief, recent: Array, notices: Notices) -> None:
    """Review the position before the range that ends ``recent`` is applied."""
    held, time = belief.state.held, recent[-1, 0]
    held['review_after'][Kind.RANGE] = time + 0.4
    heard = _summarise(belief, recent[recent[:, 1] == Kind.RANGE])
    if Kind.RANGE in belief.mode.running:
        _recover(belief, heard, time, notices)
        return
    if belief.mode.first_range is None or time - held['heard'][Kind.RANGE] > 10:
        belief.mode = replace(belief.mode, first_range=time)
    assert belief.mode.first_range is not None
    waited = time - belief.mode.first_range
    held['watch_until'][Kind.RANGE] = np.inf
    held['review_after'][Kind.RANGE] = time + min(0.02 + waited / 10, 0.5)
    fix = _first_fix(belief, heard, waited, notices)
    if fix is not None:
        notices.resolved(*_PROBLEMS)
        _adopt(belief, heard, fix, time, notices)


def place(belief: Belief, position: Array, covariance: Array) -> None:
    """Start the position at a given place, and forget what a wrong one taught."""
    belief.run(Kind.RANGE)
    belief.mode = replace(belief.mode, mirror=None, suspect_since=None)
    belief.state.held['slot_link'] = -1
    belief.state.held['slot_heard'] = belief.state.held['slots_full_until'] = -np.inf
    belief.reshape(afresh=('velocity', 'heading', 'turn', 'drift', 'odometry', 'range_common'))
    axes, height = belief.tuning.axes, belief.tuning.height
    position = position * axes + [0.0, 0.0, height or 0.0]
    belief.restart(belief.state.layout['position'], position, covariance * np.outer(axes, axes))
    held = belief.state.held
    held['watch_until'][Kind.RANGE], held['surprise'][Kind.RANGE] = -np.inf, 0.0
    if not belief.mode.slots:
        belief.mode = replace(belief.mode, slots=1)
        belief.reshape()


def assign_slot(belief: Belief, link: int, time: float) -> None:
    """Give a link states of its own, so that cost follows the anchors in reach and not the map."""
    state = belief.state
    slots = state.layout.slots
    if not slots or time <= state.held['slots_full_until'] or ranging.find_slot(state, link) >= 0:
        return
    slot = int(state.held['slot_heard'][:slots].argmin())
    last = state.held['slot_heard'][slot]
    if not (last == -np.inf or (slots >= _KEPT_SLOTS and time - last > _STALE)):
        if slots == MAX_SLOTS:
            state.held['slots_full_until'] = last + _STALE
            return
        slot, belief.mode = slots, replace(belief.mode, slots=slots + 1)
        belief.reshape()
    state, tuning = belief.state, belief.tuning
    state.held['slot_link'][slot], state.held['slot_heard'][slot] = link, time
    for name, deviation in (
        ('link_offset', tuning.links.offset_deviation[link]),
        ('link_bias', tuning.ranges.bias_deviation),
    ):
        if name in state.layout:
            at = state.layout.start(name) + slot
            belief.restart(slice(at, at + 1), 0.0, deviation**2)


def _summarise(belief: Belief, events: Array) -> _Heard:
    model, links = belief.tuning.ranges, belief.tuning.links
    events = events[-1024:]
    link, age = events[:, 2].astype(int), events[-1, 0] - events[:, 0]
    distance = (events[:, 3] - links.offset[link] - model.noise.median) / (1 + model.scale)
    tags = belief.tuning.tags
    order = np.argsort(link // tags, kind='stable')
    groups = [
        rows[-3 * tags :]
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(link[order] // tags)))
    ]
    # Keep three rounds of ranging, and nothing from before a silence.
    rounds = [age[rows[0]] - age[rows[-1]] for rows in groups if len(rows) == 3 * tags]
    silences = np.diff(events[:, 0])
    horizon = max(1.0, 1.6 * min(rounds)) if rounds else 1.0 + 8 * _median(silences)
    groups = [rows[age[rows] <= horizon] for rows in groups if age[rows[-1]] <= horizon]

    slow = (model.bias_deviation, model.offset_deviation, model.common_deviation)
    tolerance = max(0.3, 3 * float(np.linalg.norm([model.noise.spread, *slow])))
    tolerance += float(np.linalg.norm(links.lever[:tags], axis=1).max())
    # The tag moves on while the anchors are heard in turn.
    tolerance += 0.5 * float(np.ptp([age[rows[len(rows) // 2]] for rows in groups]))
    return _Heard(
        anchors=links.anchor[[link[rows[0]] for rows in groups]],
        median=np.array([_median(distance[rows]) for rows in groups]),
        latest=distance[[rows[-1] for rows in groups]],
        count=np.array([len(rows) for rows in groups]) // tags,
        tolerance=tolerance,
    )


def _median(values: Array) -> float:
    """Return the lower median, since a blocked range reads long."""
    return sorted(values.tolist())[(len(values) - 1) // 2] if len(values) else 0.0


def _agrees(belief: Belief, heard: _Heard, fix: Fix | None) -> bool:
    """Say whether more ranges agree on the fix than it takes to make one, and most of them."""
    if fix is None:
        return False
    needed = min(
        belief.tuning.axes.sum() + 1, len(belief.tuning.links.anchor) // belief.tuning.tags
    )
    agreeing = np.count_nonzero(np.abs(fix.errors) < heard.tolerance)
    return bool(agreeing >= needed and agreeing > len(fix.errors) / 2)


def _first_fix(belief: Belief, heard: _Heard, waited: float, notices: Notices) -> Fix | None:
    height, count = belief.tuning.height, len(heard.anchors)
    dimensions, impatient = int(belief.tuning.axes.sum()), waited >= _PATIENCE
    if not impatient and np.count_nonzero(heard.count >= 3) <= dimensions:
        return None
    fix = trilateration.trilaterate(heard.anchors, heard.median, heard.tolerance, height)
    if fix is None:
        if impatient and count < dimensions:
            notices.problem(
                'too few anchors',
                f'no position yet: too few anchors are heard ({count}), and it takes '
                f'{dimensions + 1}' + ('; or set tag_height, and 3 do' if height is None else ''),
            )
        elif impatient:
            notices.problem(
                'collinear anchors',
                f'no position yet: the {count} anchors heard lie on one line or in one place; '
                'check their positions' + (', or set tag_height' if height is None else ''),
            )
        return None
    # Seen from kilometres away any anchors agree, as they do on ranges in millimetres.
    extent = float(np.linalg.norm(np.ptp(heard.anchors, axis=0)))
    distant = np.median(heard.median) > max(100.0, 30 * extent)
    agrees = _agrees(belief, heard, fix)
    if agrees and not distant:
        return fix
    if not impatient:
        return None
    typical = float(np.median(heard.median))
    for unit, scale in (('millimetres', 1e-3), ('centimetres', 1e-2)):
        scaled = trilateration.trilaterate(
            heard.anchors, heard.median * scale, heard.tolerance, height
        )
        if typical > 10 * extent and _agrees(belief, heard, scaled):
            notices.problem(
                'range unit',
                f'no position yet: ranges of about {typical:.0f} look like {unit}, not metres; '
                f'set range_scale:={scale}',
            )
            return None
    if agrees or np.median(np.abs(fix.errors)) < 2 * heard.tolerance:
        return fix if agrees or waited >= 1.5 * _PATIENCE else None
    notices.problem(
        'ranges disagree',
        f'no position yet: ranges of about {typical:.3g} m fit no point among these anchors; check '
        "the anchors' ids and positions (in metres), tag_height and range_scale",
    )
    return None


def _recover(belief: Belief, heard: _Heard, time: float, notices: Notices) -> None:
    """Start again if the recent ranges agree on a place, and the estimate is not there."""
    state = belief.state
    position = state['position'].copy()
    if time - state.held['heard'][Kind.RANGE] > protocol.SILENCE:
        state.held['watch_until'][Kind.RANGE] = time + 2 * _PATIENCE
    if np.trace(state.block_covariance('position')) > 3 * _MAX_VARIANCE:
        mode = belief.mode
        place(belief, position, _MAX_VARIANCE * np.eye(3))
        belief.mode = replace(belief.mode, mirror=mode.mirror)
        belief.state.held['watch_until'][Kind.RANGE] = np.inf

    dimensions, mirror = int(belief.tuning.axes.sum()), belief.mode.mirror
    side_told = (
        mirror is not None
        and len(heard.anchors) > dimensions
        and trilateration.flat_plane(heard.anchors, dimensions) is None
    )
    expected = np.linalg.norm(position - heard.anchors, axis=1)
    present = trilateration.cost(np.array([heard.median, heard.latest]) - expected, heard.tolerance)
    adrift = mirror is None and belief.state.held['watch_until'][Kind.RANGE] == np.inf
    since, fix = belief.mode.suspect_since, None
    belief.mode = replace(belief.mode, suspect_since=None)
    if (present.min() >= 1 or side_told or adrift) and np.median(heard.count) >= 2:
        fix = trilateration.trilaterate(
            heard.anchors, heard.median, heard.tolerance, belief.tuning.height
        )
    if fix is None or not _agrees(belief, heard, fix):
        return
    move = fix.position - position
    moved = float(np.linalg.norm(move))
    if not (side_told or adrift):
        distinct = moved > heard.tolerance and moved**4 > 16 * move @ fix.covariance @ move
        if not distinct or present.min() - fix.cost < 0.8:
            return
        # A few blocked anchors can agree on a wrong place, but seldom for long.
        plain = present.min() >= 0.7 * len(heard.anchors) and np.all(np.abs(fix.errors) < heard.tolerance)
        if not plain and (since is None or time - since < _CONFIRMATION):
            belief.mode = replace(belief.mode, suspect_since=time if since is None else since)
            held = belief.state.held
            held['watch_until'][Kind.RANGE] = max(held['watch_until'][Kind.RANGE], time + 2.0)
            held['review_after'][Kind.RANGE] = time + 0.2
            return
    if moved > heard.tolerance:
        notices.repeat(
            'restart',
            f'at {time:.1f} s the ranges agreed on a place {moved:.1f} m from the estimate, so the '
            'position was started again there',
        )
    _adopt(belief, heard, fix, time, notices)


def _adopt(belief: Belief, heard: _Heard, fix: Fix, time: float, notices: Notices) -> None:
    tuning, position = belief.tuning, fix.position
    dimensions = int(tuning.axes.sum())
    plane = trilateration.flat_plane(heard.anchors, dimensions)
    if plane is not None:
        known = belief.state['position'] if 'position' in belief.state.layout else None
        if plane.height(position) * _side(plane, known) < 0:
            position = plane.reflect(position)
        notices.problem('mirror', _mirror_text(plane, position, tuning.height is None))
    else:
        notices.resolved('mirror')
    # The ranges that made the fix are applied again, and the tag has moved since.
    place(belief, position, 4 * fix.covariance + 0.2**2 * np.eye(3))
    belief.mode = replace(belief.mode, mirror=plane)
    belief.state.held['review_after'][Kind.RANGE] = time + 0.5
    if plane is not None and trilateration.flat_plane(tuning.links.anchor, dimensions) is None:
        belief.state.held['watch_until'][Kind.RANGE] = np.inf  # another anchor may tell the side


def _side(plane: Plane, known: Array | None) -> float:
    """Stay on the side one was on. Else, be below raised anchors and above those on the floor."""
    if known is not None:
        return float(np.sign(plane.height(known)))
    return -1.0 if plane.normal[2] > 0.7 and plane.point[2] > 0.5 else 1.0


def _mirror_text(plane: Plane, position: Array, spatial: bool) -> str:
    here, there = (
        '(' + ', '.join(f'{value:.2f}' for value in point) + ')'
        for point in (position, plane.reflect(position))
    )
    return (
        f'the anchors heard lie in one {"plane" if spatial else "line"}, so the ranges cannot tell '
        f'{here} from its mirror image {there}; the first is assumed, and the covariance covers '
        f'both. {"Set tag_height, move" if spatial else "Move"} an anchor out of it, or give an '
        'initial pose'
    )
