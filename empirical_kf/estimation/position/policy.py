"""Which hypotheses about the position are worth trying, and when. Likelihood does the rest."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank, fault_modes
from empirical_kf.estimation.attitude import policy as attitude_policy
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics import misread_differences
from empirical_kf.estimation.kernel import protocol
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import (
    flat_sites,
    floor_multipath,
    mirror,
    places,
    prior,
    relocation,
    restarts,
    shared_offset,
    slots,
    start_up,
)
from empirical_kf.estimation.position.mirror import Plane
from empirical_kf.estimation.position.recent_ranges import LOOKBACK_EVENTS, Lookback, last_round
from empirical_kf.models.interface import Place
from empirical_kf.models.noise_scales import NoiseScales, prior_variances
from empirical_kf.models.process.translation import TranslationMemory
from empirical_kf.models.state import Hypothesis, Kind
from empirical_kf.sensors.uwb.links import LinkMemory, links_of
from empirical_kf.sensors.uwb.nlos import FAULTY

#: How long (s) an uncalibrated kit is tried at the start, since a tag at rest cannot show it.
_UNCALIBRATED_TRIAL = 8.0
#: A change of hypothesis that moves the pose this far (m) is said. NLOS ranges can move it less.
_LEAP = 2.0
#: Position variances (m^2) past which a range is poorly linearised, and is lost in rounding.
_WIDE_VARIANCE, _MAX_VARIANCE = 1.0, 1e4
#: The first of those where fixes hand over, since a velocity and a heading are then worth keeping.
_HELD_VARIANCE = 25.0
#: How far (rad) about each axis a vehicle's accelerations can turn an attitude.
_TRAVEL_TURN = np.array([0.1, 0.1, 0.3])


def review(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Review the position before the range at ``time`` is applied."""
    if Kind.RANGE not in belief.mode.running:
        if time >= belief.state.status.review_after[Kind.RANGE]:
            _start(belief, time, lookback, notices)
        return
    if time - belief.state.status.last_stamp[Kind.RANGE] > protocol.SILENCE:
        variance = belief.state.block_covariance('position').diagonal().max()
        if variance > (_HELD_VARIANCE if belief.mode.handover else _WIDE_VARIANCE):
            loosen(belief, min(variance, _MAX_VARIANCE))
            belief.mode = replace(belief.mode, resumed=time)
    mode, recent = belief.mode, slots.recent(belief)
    plane, before = _plane(belief, recent), belief.state['position'].copy()
    bank.forget(belief, time)
    absorbed = False  # Another calibration that has just won may have absorbed a jump.
    if len(belief) > 1:
        prior.assign(belief, plane)
        flat_sites.allow_take_off(belief, order := bank.ranking(belief))
        calibrated = not restarts.is_recalibrating(belief)
        bank.prune(belief, order, time)
        absorbed = calibrated and restarts.is_recalibrating(belief)
    belief.mode = replace(belief.mode, placed=min(mode.placed, time))
    fault_modes.propose(belief, time)
    _announce_jump(belief, before, plane, time, notices)
    floor_multipath.end_echoes(belief, time)
    if mode.resumed >= time - relocation.SOON:
        relocation.resume(belief, time, lookback)
    if absorbed or (time >= belief.mode.search_after and relocation.in_doubt(belief, recent)):
        relocation.search(belief, time, lookback, notices)
        relocation.try_offset(belief, recent, time)
    relocation.separate_duplicates(belief, recent, time, lookback, notices)
    _propose_and_schedule(belief, time, plane, notices)


def start_at(
    belief: Belief, position: Array, covariance: Array, with_height: bool, notices: Notices
) -> None:
    """Start at a place that the user gives. Without its height, the likeliest is taken."""
    tuning = belief.tuning
    if not with_height:
        running = belief.mode.positioned
        usual = tuning.floor + places.HEIGHTS[-1] if tuning.anchor_count else 0.0
        position[2] = belief.state['position'][2] if running else usual
    if not tuning.anchor_count:
        _place(belief, position, covariance)
        if not (with_height or Kind.VIO in belief.mode.running):
            restarts.set_constant_height(belief, 0, True)
        return
    _place(belief, position, covariance, [Kind.RANGE])
    level = mirror.nearest_plane(tuning.links.anchor, tuning.dimensions).normal[2] > 0.7
    known = with_height or not level
    belief.mode = replace(belief.mode, given_position=position if known else None, side_known=known)
    notices.resolved(*start_up.PROBLEMS, *['mirror'] * known)


def review_place(belief: Belief, place: Place, time: float) -> None:
    """Start where another sensor puts the body or, if the filter runs, try a jump to there."""
    axes = belief.tuning.axes
    position = place.position * axes + [0.0, 0.0, belief.tuning.height or 0.0]
    covariance = place.covariance * np.outer(axes, axes)
    if belief.mode.positioned:
        position[2] = position[2] if place.has_height else belief.state['position'][2]
        candidate = places.Candidate(position, covariance, 0.0)
        relocation.try_place(belief, candidate, relocation.JUMP, time)
    else:
        _place(belief, position, covariance)
        if not place.has_height:
            restarts.set_constant_height(belief, 0, True)
    bank.schedule(belief, time)


def loosen(belief: Belief, variance: float) -> None:
    """Keep the position as a mere guess, until the ranges give a fix."""
    belief.select([0])
    axes = belief.tuning.axes
    position = belief.state['position'] * axes + [0.0, 0.0, belief.tuning.height or 0.0]
    TranslationMemory(belief).constant_height, Hypothesis(belief).next_review = 0.0, -np.inf
    belief.restart(slice(0, 3), position, np.diag(variance * axes))
    restarts.reopen(belief, 0, ['velocity'])
    belief.mode = replace(belief.mode, lost=True, search_after=-np.inf, branch_after=-np.inf)


def reset_noise_scales(belief: Belief) -> None:
    """Return to the model's own sizes of the noises."""
    scales, link_memory = NoiseScales(belief), LinkMemory(belief)
    scales.log_factor, scales.variance = 0.0, prior_variances(belief.tuning)
    link_memory.slow_square = link_memory.nlos_fraction = 0.0


def _place(
    belief: Belief, position: Array, covariance: Array, sensors: Iterable[Kind] = ()
) -> None:
    """Leave one hypothesis, at this place, which has learned nothing from any range."""
    belief.select([0])
    state = belief.state
    if state.layout.gravity and not belief.mode.positioned:
        # The attitude was found as if the body stayed in one place, and it may have travelled.
        spread = state.block_covariance('attitude') + np.diag(_TRAVEL_TURN**2)
        attitude_policy.place(belief, state.quaternion.copy(), spread)
    belief.run(*sensors)
    belief.mode = replace(
        belief.mode,
        positioned=True,
        handover=None,
        started=state.time,
        mirror=None,
        lost=False,
        placed=np.inf,
        branch_after=-np.inf,
    )
    slots.reserve(belief, 1)
    slots.release(belief)
    belief.reshape(
        afresh=(
            *relocation.MOVED,
            'accelerometer_errors',
            'gyro_scale',
            'range_common',
            'range_scale',
        )
    )
    axes, height = belief.tuning.axes, belief.tuning.height
    position = position * axes + [0.0, 0.0, height or 0.0]
    belief.restart(slice(0, 3), position, covariance * np.outer(axes, axes))
    reset_noise_scales(belief)
    status = belief.state.status
    Hypothesis(belief.state).next_review = -np.inf
    if Kind.RANGE in belief.mode.running:
        status.watch_until[Kind.RANGE] = -np.inf
    status.nis_failures[Kind.RANGE] = TranslationMemory(belief.state).constant_height = 0.0


def _start(belief: Belief, time: float, lookback: Lookback, notices: Notices) -> None:
    """Start at the first fix that can be trusted, with a hypothesis for each thing in doubt."""
    first, tuning = belief.mode.first_range, belief.tuning
    status = belief.status
    if first is None or time - belief.state.status.last_stamp[Kind.RANGE] > protocol.MAX_SPAN:
        first = time
        belief.mode = replace(belief.mode, first_range=time)
    status.watch_until[:, Kind.RANGE] = np.inf
    status.review_after[:, Kind.RANGE] = time + min(0.02 + (time - first) / 10, 0.5)
    latest = last_round(tuning, lookback)
    if latest is None or misread_differences.are_impossible(tuning, latest, lookback, notices):
        return
    # While another sensor gives the position, a few anchors at the edge of their reach are usual.
    few = belief.mode.positioned and len(latest.anchors) <= tuning.dimensions
    fix = start_up.first_fix(tuning, latest, time - first, Notices() if few else notices)
    if (fix := fix or shared_offset.first_fix(tuning, latest, time - first)) is None:
        return
    notices.resolved(*start_up.PROBLEMS)
    misread_differences.review(tuning, latest, fix, lookback, notices)
    given = tuning.initial_position
    belief.mode = replace(
        belief.mode,
        given_position=given,
        side_known=given is not None,
        relative=latest.relative,
    )
    heights = [tuning.floor + height for height in places.HEIGHTS] if given is None else [given[2]]
    best, *others = places.find(belief, latest, fix, heights)
    slots.reserve(belief, latest.links)
    if belief.mode.positioned:
        # Another sensor gave the position. The ranges join in, and their fix is an alternative.
        belief.run(Kind.RANGE)
        belief.reshape()
        reset_noise_scales(belief)
        belief.status.watch_until[:, Kind.RANGE] = -np.inf
        relocation.try_place(belief, best, relocation.JUMP, time)
    else:
        _place(belief, best.position, best.covariance, [Kind.RANGE])
        for position, covariance, misfit, _ in others:
            index = bank.branch(belief, 0, misfit - best.misfit, time)
            belief.restart(slice(0, 3), position, covariance, index)
    plane = mirror.nearest_plane(latest.anchors, tuning.dimensions)
    for parent in range(len(belief) if flat_sites.height_is_weak(belief, plane) else 0):
        restarts.set_constant_height(belief, bank.branch(belief, parent, 0.0, time), True)
    uncalibrated = bank.branch(belief, 0, relocation.UNCALIBRATED, time + _UNCALIBRATED_TRIAL)
    restarts.inflate_calibration_prior(belief, uncalibrated)
    # A link's states start when it gets its slot, so those received get theirs now.
    events = lookback(LOOKBACK_EVENTS)
    events = events[events[:, 1] == Kind.RANGE][-2 * latest.links :]
    for link in sorted({link for event in events for link in links_of(event[2], event[3:])}):
        slots.assign(belief, link, time)
    for index in range(len(belief) * best.echoes):
        if np.array_equal(belief.means[index, :3], best.position):
            floor_multipath.allow_echoes(belief, index, time)
    restarts.inflate_shared_offset(belief, uncalibrated)
    shared_offset.propose(belief, latest, time)
    belief.mode = replace(
        belief.mode, placed=time, faded=time, search_after=time + relocation.SEARCH_INTERVAL
    )
    _propose_and_schedule(belief, time, plane, notices)


def _propose_and_schedule(belief: Belief, time: float, plane: Plane, notices: Notices) -> None:
    flat_sites.diversify(belief, time, plane, notices)
    bank.schedule(belief, time)
    if len(belief) > 1:
        prior.assign(belief, plane)
        if belief.mode.mirror is not None:
            heights = plane.height(belief.means[:, :3])
            Hypothesis(belief).blended *= heights * heights[0] > -(prior.ASIDE**2)
    if belief.mode.lost:
        Hypothesis(belief).next_review = max(belief.mode.search_after, time)
    if belief.mode.resumed >= time - relocation.SOON:
        Hypothesis(belief).next_review = time
    belief.status.review_after[:, Kind.RANGE] = time + relocation.SOON


def _plane(belief: Belief, recent: Array) -> Plane:
    """Return the plane of the anchors in use. One with no usable ranges tells no side."""
    tuning = belief.tuning
    link_memory = LinkMemory(belief.state)
    links = np.sort(link_memory.link[recent[link_memory.fault_share[recent] < FAULTY]])
    links = links[links // tuning.tags != link_memory.duplicate_anchor]
    anchors = tuning.links.anchor
    if len(links) >= tuning.dimensions * tuning.tags:
        anchors = anchors[links.astype(int)]
    elif belief.mode.mirror is not None:
        return belief.mode.mirror
    return mirror.nearest_plane(anchors, tuning.dimensions)


def _announce_jump(
    belief: Belief, before: Array, plane: Plane, time: float, notices: Notices
) -> None:
    position = belief.state['position']
    moved = min(np.hypot(*(position - place)[:2]) for place in (before, plane.reflect(before)))
    if moved > _LEAP and time > belief.mode.placed + bank.PARAMETERS.review_interval:
        notices.repeat(
            'restart',
            f'at {time:.1f} s the ranges agreed on a place {moved:.1f} m from the estimate, so the '
            'position was started again there',
        )
