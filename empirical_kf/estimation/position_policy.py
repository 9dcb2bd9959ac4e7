"""When to start the position, and when to start it again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import attitude_policy, mirror, slots, trilateration
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.hearing import Heard, Lookback, hear, median
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.trilateration import Fix
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import Tuning

#: How long (s) to wait for three ranges from each anchor, and then for ranges that agree.
_PATIENCE = 1.5
#: How long (s) the ranges must agree on another place, unless all of them plainly do.
_CONFIRMATION = 0.75
#: Time between reviews (s): while another place is suspected, as a rule, and when all seems well.
_SOON, _USUAL, _LATER = 0.2, 0.4, 0.8
#: Time between searches for another place (s), while blocked anchors would explain the ranges.
_SEARCH_INTERVAL = 2.5
#: How long (s) the wheels are doubted after ranges that no blockage explains.
_SLIP_TIME = 8.0
#: Position variances (m^2) past which a range is poorly linearised, and is lost in rounding.
_WIDE_VARIANCE, _MAX_VARIANCE = 1.0, 1e4
#: How fast (m/s) the tag is taken to leave a fix, along each axis.
_SPEED = np.array([0.7, 0.7, 0.2])
#: How far (rad) about each axis a vehicle's accelerations can turn an attitude.
_TRAVEL_TURN = np.array([0.1, 0.1, 0.3])
START_PROBLEMS = ('too few anchors', 'collinear anchors', 'range unit', 'ranges disagree')


def review(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Review the position before the range at ``time`` is applied."""
    if Kind.RANGE not in belief.mode.running:
        pause = _start(belief, time, lookback, notices)
    elif _resuming(belief, time):
        pause = _resume(belief, time, lookback, notices)
    else:
        pause = _recover(belief, time, lookback, notices)
    mode, held = belief.mode, belief.state.held
    held['review_after'][Kind.RANGE] = time + pause
    if mode.adrift or Kind.RANGE not in mode.running or _may_tell_side(belief):
        held['watch_until'][Kind.RANGE] = np.inf
    else:
        held['watch_until'][Kind.RANGE] = mode.wary_until


def place(belief: Belief, position: Array, covariance: Array) -> None:
    """Start the position at a given place, and forget what a wrong one taught."""
    state = belief.state
    if 'sway' in state.layout and 'position' not in state.layout:
        # The attitude was found as if the body stayed in one place, and it may have travelled.
        spread = state.block_covariance('attitude') + np.diag(_TRAVEL_TURN**2)
        attitude_policy.place(belief, state.held['quaternion'].copy(), spread)
    belief.run(Kind.RANGE)
    belief.mode = replace(
        belief.mode,
        mirror=None,
        adrift=False,
        resumed=None,
        suspect_since=None,
        wary_until=-np.inf,
    )
    slots.reserve(belief, 1)
    slots.release(belief)
    belief.reshape(afresh=('velocity', 'heading', 'turn', 'drift', 'odometry', 'range_common'))
    axes, height = belief.tuning.axes, belief.tuning.height
    position = position * axes + [0.0, 0.0, height or 0.0]
    belief.restart(belief.state.layout['position'], position, covariance * np.outer(axes, axes))
    held = belief.state.held
    held['watch_until'][Kind.RANGE], held['surprise'][Kind.RANGE] = -np.inf, 0.0


def loosen(belief: Belief, variance: float) -> None:
    """Keep the position as a mere guess, until the ranges give a fix."""
    plane = belief.mode.mirror
    place(belief, belief.state['position'].copy(), variance * np.eye(3))
    belief.mode = replace(belief.mode, mirror=plane, adrift=True)
    belief.state.held['watch_until'][Kind.RANGE] = np.inf


def _start(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> float:
    """Start at the first fix that can be trusted. Return the time until the next review."""
    first = belief.mode.first_range
    if first is None or time - belief.state.held['heard'][Kind.RANGE] > protocol.MAX_SPAN:
        first = time
        belief.mode = replace(belief.mode, first_range=time)
    heard = hear(belief.tuning, lookback)
    fix = None if heard is None else _first_fix(belief.tuning, heard, time - first, notices)
    if heard is None or fix is None:
        return min(0.02 + (time - first) / 10, 0.5)
    notices.resolved(*START_PROBLEMS)
    _adopt(belief, heard, fix, notices)
    return 0.5


def _first_fix(tuning: Tuning, heard: Heard, waited: float, notices: Notices) -> Fix | None:
    height, count, dimensions = tuning.height, len(heard.anchors), _dimensions(tuning)
    # Until an anchor has answered again, a slow round may yet bring the others.
    impatient = waited >= _PATIENCE and (heard.count.max() >= 2 or count > dimensions + 1)
    impatient |= waited >= _PATIENCE and count == _anchor_count(tuning)
    impatient |= waited >= 10 * _PATIENCE
    if not impatient and np.count_nonzero(heard.count >= 3) <= dimensions:
        return None
    fix = trilateration.trilaterate(heard.anchors, heard.typical, heard.tolerance, height)
    if fix is None:
        if impatient and count < dimensions:
            hint = '; or set tag_height, and 3 do' if height is None else ''
            text = f'too few anchors are heard ({count}), and it takes {dimensions + 1}{hint}'
            _refuse(notices, 'too few anchors', text)
        elif impatient:
            hint = ', or set tag_height' if height is None else ''
            text = f'the {count} anchors heard lie on one line or in one place'
            _refuse(notices, 'collinear anchors', f'{text}; check their positions{hint}')
        return None
    # Seen from kilometres away any anchors agree, as they do on ranges in millimetres.
    extent, typical = float(np.linalg.norm(np.ptp(heard.anchors, axis=0))), median(heard.typical)
    agrees = _agrees(tuning, heard, fix)
    if agrees and typical <= max(100.0, 30 * extent):
        return fix
    if not impatient:
        return None
    for unit, scale in (('millimetres', 1e-3), ('centimetres', 1e-2)):
        if typical > 10 * extent and _agrees(
            tuning,
            heard,
            trilateration.trilaterate(
                heard.anchors, heard.typical * scale, heard.tolerance, height
            ),
        ):
            text = f'ranges of about {typical:.0f} look like {unit}, not metres'
            _refuse(notices, 'range unit', f'{text}; set range_scale:={scale}')
            return None
    near = np.count_nonzero(np.abs(fix.errors) < 2 * heard.tolerance)
    if agrees or (near >= dimensions and near >= count / 2):
        return fix if agrees or waited >= 1.5 * _PATIENCE else None
    _refuse(
        notices,
        'ranges disagree',
        f"ranges of about {typical:.3g} m fit no point among these anchors; check the anchors' "
        'ids and positions (in metres), tag_height and range_scale',
    )
    return None


def _refuse(notices: Notices, subject: str, text: str) -> None:
    notices.resolved(*START_PROBLEMS)
    notices.problem(subject, f'no position yet: {text}')


def _resuming(belief: Belief, time: float) -> bool:
    """Say whether ranges have just returned, after a silence that left the position vague."""
    variance = belief.state.block_covariance('position').diagonal().max()
    if variance > 2 * _MAX_VARIANCE:
        loosen(belief, _MAX_VARIANCE)
    if time - belief.state.held['heard'][Kind.RANGE] > protocol.SILENCE:
        resumed = time if variance > _WIDE_VARIANCE and belief.mode.resumed is None else None
        belief.mode = replace(belief.mode, resumed=resumed, wary_until=time + 2 * _PATIENCE)
    return belief.mode.resumed is not None


def _resume(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> float:
    """Check the first round as a whole, since single ranges can lead a vague position astray."""
    tuning, since = belief.tuning, belief.mode.resumed
    heard = hear(tuning, lookback, since)
    assert heard is not None and since is not None
    if heard.count.max() >= 3 or time - since > _PATIENCE:
        belief.mode = replace(belief.mode, resumed=None)
        return 0.0
    if len(heard.anchors) < min(_dimensions(tuning) + 3, _anchor_count(tuning)):
        return 0.0
    fix = trilateration.trilaterate(heard.anchors, heard.typical, heard.tolerance, tuning.height)
    belief.mode = replace(belief.mode, resumed=None)
    if fix is not None and _agrees(tuning, heard, fix):
        side_known = belief.mode.mirror or not _plane(tuning, heard, fix.errors, fix.position)
        moved = np.linalg.norm(fix.position - belief.state['position'])
        if side_known and (belief.mode.adrift or moved > heard.tolerance / 2):
            _adopt(belief, heard, fix, notices)
    return _USUAL


def _recover(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> float:
    """Start again if the ranges agree on another place. Return the time until the next review."""
    state, tuning, mode = belief.state, belief.tuning, belief.mode
    heard = hear(tuning, lookback)
    if heard is None or (median(heard.count) < 2 and len(heard.anchors) < 8):
        return _SOON
    if mode.suspect_since is not None:
        belief.mode = replace(belief.mode, suspect_since=None)

    track = state['position'] - heard.ages[..., None] * state['velocity']
    errors = heard.distances - np.sqrt(np.square(track - heard.anchors).sum(axis=2))
    costs = trilateration.cost(errors, heard.tolerance)
    blocked = _blocked(heard, errors[1])
    if 'odometry' in state.layout:
        _doubt_wheels(belief, time, errors[0].min() < -0.4 * heard.tolerance)
    errors, present = errors[costs.argmin()], costs.min()
    side_told = mode.mirror is not None and not _plane(tuning, heard, errors, state['position'])
    # No other place fits two more anchors than it takes to make a fix, so none need be sought.
    firm = len(errors) > np.sum(np.abs(errors) < heard.tolerance) >= _dimensions(tuning) + 2
    explained = blocked and mode.suspect_since is None and (firm or time < mode.search_after)
    if (present < 1 or explained) and not (side_told or mode.adrift):
        return _LATER if blocked and time > mode.wary_until else _USUAL
    belief.mode = replace(belief.mode, search_after=time + _SEARCH_INTERVAL)
    fix = trilateration.trilaterate(heard.anchors, heard.typical, heard.tolerance, tuning.height)
    if fix is None or not (_agrees(tuning, heard, fix) or _lost(heard, errors, fix)):
        return _USUAL

    move = fix.position - track[0].mean(axis=0)
    moved = float(np.linalg.norm(move))
    distinct = moved > heard.tolerance and moved**4 > 16 * move @ fix.covariance @ move
    if side_told and _plane(tuning, heard, fix.errors, fix.position):
        side_told = False
    if side_told and not mode.adrift and moved < heard.tolerance:
        belief.mode = replace(belief.mode, mirror=None)
        notices.resolved('mirror')
        return _USUAL
    if not (side_told or mode.adrift):
        if not distinct or present - fix.cost < 0.8:
            return _USUAL
        # A few blocked anchors can agree on a wrong place, but seldom for long.
        plain = present >= 0.7 * len(errors) and np.all(np.abs(fix.errors) < heard.tolerance)
        since = time if mode.suspect_since is None else mode.suspect_since
        if not plain and time - since < _CONFIRMATION:
            belief.mode = replace(belief.mode, suspect_since=since, wary_until=time + 2.0)
            return _SOON
    if moved > heard.tolerance:
        notices.repeat(
            'restart',
            f'at {time:.1f} s the ranges agreed on a place {moved:.1f} m from the estimate, so the '
            'position was started again there',
        )
    _adopt(belief, heard, fix, notices)
    if 'odometry' in belief.state.layout:
        _doubt_wheels(belief, time, True)
    return 0.5


def _doubt_wheels(belief: Belief, time: float, astray: bool) -> None:
    """Keep the odometry's calibration open around a slip, which would otherwise stay learned."""
    if astray:
        belief.mode = replace(belief.mode, wary_until=time + _SLIP_TIME)
    if time < belief.mode.wary_until:
        first = np.square(belief.tuning.slow_blocks()['odometry'][0])
        covariance = belief.state.block_covariance('odometry')
        covariance += np.diag(np.maximum(first - covariance.diagonal(), 0.0))


def _blocked(heard: Heard, errors: Array) -> bool:
    """Say whether most ranges fit, and those that do not read long."""
    fitting = np.count_nonzero(errors < heard.tolerance)
    return bool(errors.min() > -0.7 * heard.tolerance and fitting > max(0.6 * len(errors), 2))


def _lost(heard: Heard, errors: Array, fix: Fix) -> bool:
    """Say whether every range fits the fix and reads short of the estimate, as no blockage does.

    That justifies a fix from too few anchors to check each other.
    """
    return bool(errors.max() < -2 * heard.tolerance and np.abs(fix.errors).max() < heard.tolerance)


def _agrees(tuning: Tuning, heard: Heard, fix: Fix | None) -> bool:
    """Say whether more ranges agree on the fix than it takes to make one, and most of them."""
    if fix is None:
        return False
    needed = min(_dimensions(tuning) + 1, _anchor_count(tuning))
    agreeing = np.count_nonzero(np.abs(fix.errors) < heard.tolerance)
    return bool(agreeing >= needed and agreeing > len(fix.errors) / 2)


def _adopt(belief: Belief, heard: Heard, fix: Fix, notices: Notices) -> None:
    tuning, position, covariance = belief.tuning, fix.position, fix.covariance
    plane = _plane(tuning, heard, fix.errors, position)
    if plane is None:
        notices.resolved('mirror')
    else:
        side = mirror.likelier_side(plane, tuning.links.anchor)
        if 'position' in belief.state.layout:
            side = float(plane.height(belief.state['position'])) or side
        if plane.height(position) * side < 0:
            turn = np.eye(3) - 2 * np.outer(plane.normal, plane.normal)
            position, covariance = plane.reflect(position), turn @ covariance @ turn
        notices.problem('mirror', mirror.describe(plane, position, _dimensions(tuning)))
    # The fix may rest on blocked ranges, and the tag has moved since they were taken.
    travel = np.maximum(_SPEED * heard.ages[0].mean(), 0.2)
    slots.reserve(belief, heard.links)
    place(belief, position, 2 * (covariance + covariance.T) + np.diag(travel**2))
    belief.mode = replace(belief.mode, mirror=plane)


def _plane(tuning: Tuning, heard: Heard, errors: Array, position: Array) -> mirror.Plane | None:
    """Return the plane in which a position has a mirror image. Wild ranges tell no side."""
    dimensions, usable = _dimensions(tuning), np.abs(errors) < 10 * heard.tolerance
    anchors = heard.anchors[usable] if np.count_nonzero(usable) >= dimensions else heard.anchors
    return mirror.ambiguity(anchors, dimensions, position, heard.tolerance)


def _may_tell_side(belief: Belief) -> bool:
    """Say whether another anchor, or another place, could settle a mirror image."""
    tuning = belief.tuning
    return belief.mode.mirror is not None and not mirror.is_flat(
        tuning.links.anchor, _dimensions(tuning)
    )


def _anchor_count(tuning: Tuning) -> int:
    return len(tuning.links.anchor) // tuning.tags


def _dimensions(tuning: Tuning) -> int:
    return 3 if tuning.height is None else 2
