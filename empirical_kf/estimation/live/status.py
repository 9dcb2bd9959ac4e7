"""Say whether the estimate can be acted on, and count its jumps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.estimates import Estimate
from empirical_kf.estimation.position import slots
from empirical_kf.models.state import FAULTY, Kind
from empirical_kf.sensors.catalogue import ATTITUDE_SENSORS
from empirical_kf.sensors.uwb.links import LinkMemory


@dataclass(frozen=True)
class StatusParameters:
    """Where one state ends and the next begins."""

    #: A sensor no longer corrects the estimate after this silence (s), or this many of its periods.
    timeout: float = 1.0
    timeout_periods: float = 3.0
    #: Nor when this share of its last readings failed the NIS test. NLOS alone gives at most 0.5.
    rejected_share: float = 0.6
    #: A heading is known from this standard deviation down, rad. RViz gives its poses 0.26.
    known_heading: float = 0.35
    #: It then stays known up to this one, and so does an attitude that nothing corrects, rad.
    lost_heading: float = 1.0
    #: A step that the motion does not explain is a jump from this size on, m and rad. Ordinary
    #: corrections are a few times smaller.
    jump_distance: float = 0.5
    jump_angle: float = 0.5


PARAMETERS = StatusParameters()


class Tracking(Enum):
    """How far the estimate can be relied on. The values are what the nodes publish."""

    STARTING = 'starting'
    TRACKING = 'tracking'
    DEAD_RECKONING = 'dead reckoning'
    LOST = 'lost'


@dataclass(frozen=True)
class TrackingStatus:
    """What a program that uses the pose should know.

    Attributes:
        state: Of the position or, if none is awaited, of the attitude.
        position_std: Along the worst horizontal direction, m. NaN with no position.
        height_std: m. Likewise.
        heading_std: rad. NaN with no orientation.
        heading_known: Whether the orientation says which way the body faces.
        jumps: How often the pose has changed by more than its motion, or was started again.
    """

    state: Tracking = Tracking.STARTING
    position_std: float = math.nan
    height_std: float = math.nan
    heading_std: float = math.nan
    heading_known: bool = False
    jumps: int = 0


def aiding(belief: Belief, time: float) -> Tracking:
    """Say whether a sensor that fixes the position, or else the attitude, is being applied."""
    mode = belief.mode
    if mode.lost and Kind.RANGE in mode.running:
        return Tracking.LOST
    fixing = (
        kind
        for kind in mode.running
        if (belief.models[kind].starts_position if mode.positioned else kind in ATTITUDE_SENSORS)
    )
    aided = any(_is_applied(belief, kind, time) for kind in fixing)
    return Tracking.TRACKING if aided else Tracking.DEAD_RECKONING


def _is_applied(belief: Belief, kind: Kind, time: float) -> bool:
    state = belief.state
    period = state.status.interval[kind] if state.status.interval[kind] < math.inf else 0.0
    timeout = max(PARAMETERS.timeout, PARAMETERS.timeout_periods * period)
    if time - state.status.last_stamp[kind] > timeout:
        return False
    if belief.models[kind].fault_mode(state) == FAULTY:
        return False
    if kind == Kind.RANGE and state.layout.slots:
        links = LinkMemory(state).link[slots.recent(belief)] // belief.tuning.tags
        if len(set(links.tolist())) < belief.tuning.dimensions:
            return False
    # A body's own acceleration fails the accelerometer's test.
    is_rejected = state.status.nis_failures[kind] >= PARAMETERS.rejected_share
    return kind in ATTITUDE_SENSORS or not is_rejected


class Monitor:
    """Follows the estimates that are published.

    Args:
        lost_std: With no fix, the position is lost from this standard deviation on, m.

    Attributes:
        jumps: As in `TrackingStatus`.
        heading_known: Likewise, as of the last `status`.
    """

    def __init__(self, lost_std: float) -> None:
        self.jumps, self.heading_known = 0, False
        self._lost_std = lost_std
        self._last: Estimate | None = None

    def follow(self, estimate: Estimate) -> bool:
        """Take the next estimate, and say whether it is a jump."""
        last, self._last = self._last, estimate
        if last is None:
            return False
        jumped = _has_leapt(last, estimate) or (self.heading_known and _has_spun(last, estimate))
        self.jumps += jumped
        return jumped

    def restart(self) -> None:
        """Note that the next estimate will owe nothing to the last."""
        self.jumps += self._last is not None
        self._last, self.heading_known = None, False

    def status(self, estimate: Estimate | None, state: Tracking) -> TrackingStatus:
        """Return the status of an estimate, given the state that `aiding` found."""
        if estimate is None:
            return TrackingStatus(jumps=self.jumps)
        covariance = estimate.pose_covariance
        stds = np.sqrt(np.abs(covariance.diagonal())).tolist()
        heading = math.nan if estimate.quaternion is None else stds[5]
        limit = PARAMETERS.lost_heading if self.heading_known else PARAMETERS.known_heading
        self.heading_known = heading <= limit
        if estimate.position is None:
            # One vector leaves the turn about itself unknown, so the worst axis does not count.
            position = height = math.nan
            is_vague = sorted(stds[3:])[1] > PARAMETERS.lost_heading
        else:
            (xx, xy), (_, yy) = covariance[:2, :2].tolist()
            position, height = math.sqrt((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)), stds[2]
            is_vague = position > self._lost_std
        if state is Tracking.DEAD_RECKONING and is_vague:
            state = Tracking.LOST
        return TrackingStatus(state, position, height, heading, self.heading_known, self.jumps)


def _has_leapt(last: Estimate, new: Estimate) -> bool:
    if last.position is None or new.position is None:
        return False
    step = math.dist(last.position.tolist(), new.position.tolist())
    if step < PARAMETERS.jump_distance:
        return False
    span = new.time - last.time
    moved = (last.velocity + new.velocity) / 2 * span  # type: ignore[operator]
    # Between slow fixes the velocity itself is in doubt. After a gap, a step is a step.
    doubt = math.sqrt(np.trace(new.twist_covariance[:3, :3])) * min(span, PARAMETERS.timeout)
    return math.dist(last.position + moved, new.position) > PARAMETERS.jump_distance + doubt


def _has_spun(last: Estimate, new: Estimate) -> bool:
    if last.quaternion is None or new.quaternion is None:
        return False
    angle = 2 * math.acos(min(abs(float(last.quaternion @ new.quaternion)), 1.0))
    if angle < PARAMETERS.jump_angle:
        return False
    rates = [math.hypot(*one.angular_rate) for one in (last, new) if one.angular_rate is not None]
    return angle > PARAMETERS.jump_angle + max(rates, default=0.0) * (new.time - last.time)
