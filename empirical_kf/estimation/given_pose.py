"""Start from a pose that the user gives, as with RViz's 2D Pose Estimate."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.attitude import policy as attitude_policy
from empirical_kf.estimation.belief import COMPASSES, Belief
from empirical_kf.estimation.inputs.history import History
from empirical_kf.estimation.kernel.protocol import SILENCE
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import policy as position_policy
from empirical_kf.estimation.site import MAX_COORDINATE
from empirical_kf.models import rotation
from empirical_kf.models.process.attitude import UNKNOWN
from empirical_kf.models.process.heading import on_circle

#: For this long (s) the orientation is also given to sensors that are still starting.
_KEPT = 3.0
#: The variance of a coordinate that is not given, and the most that any is taken to have, m^2.
_GUESS_VARIANCE, _MAX_VARIANCE = 1.0, 1e4


class GivenPose:
    """A checked pose. It holds from the next measurement on, however long that takes to come."""

    def __init__(self, position: ArrayLike, quaternion: ArrayLike, covariance: ArrayLike) -> None:
        self._position, self._quaternion, self._variances = _checked(
            position, quaternion, covariance
        )
        self._time, self._awaited, self._blocks = -math.inf, True, (False, False, False)
        self._placed = False

    def apply(self, history: History, notices: Notices) -> None:
        """Move the estimate there."""
        belief, self._time = history.tracker.belief, history.newest
        if _can_follow(belief):
            self._place(belief, notices)
        with belief.following_best():
            self._turn(belief)
        history.commit()

    def follow(self, history: History, notices: Notices) -> bool:
        """Call after each measurement. Return whether there may be more to do."""
        belief = history.tracker.belief
        if not self._placed and _can_follow(belief):
            self.apply(history, notices)
        if history.newest == self._time:
            return True
        if not (self._placed or self._awaited or history.newest - self._time < _KEPT):
            return True
        if self._awaited and history.newest - self._time > SILENCE:
            self.apply(history, notices)
        elif _orientation_blocks(belief) != self._blocks:
            with belief.following_best():
                self._turn(belief)
            history.commit()
        self._awaited = False
        return not self._placed or 0 <= history.newest - self._time < _KEPT

    def _place(self, belief: Belief, notices: Notices) -> None:
        variances, self._placed = self._variances[:3], True
        spread = np.diag(np.where(variances > 0, variances, _GUESS_VARIANCE))
        position_policy.start_at(belief, self._position.copy(), spread, bool(variances[2]), notices)

    def _turn(self, belief: Belief) -> None:
        self._blocks = _orientation_blocks(belief)
        layout, present = belief.state.layout, belief.state.quaternion
        if not self._variances[3:].any():
            return
        variances = np.where(self._variances[3:] > 0, self._variances[3:], UNKNOWN)
        frame = rotation.matrix(self._quaternion)
        if layout.inertial or 'heading' not in layout:
            frame = frame @ rotation.matrix(present).T
        yaw = math.atan2(frame[1, 0] - frame[0, 1], frame[0, 0] + frame[1, 1])
        if 'heading' in layout:
            belief.restart(layout['heading'], *on_circle(yaw, variances[2]))
        elif 'attitude' in layout and not layout.gravity:
            attitude_policy.place(belief, self._quaternion, np.diag(variances))
        elif 'attitude' in layout and belief.mode.running.isdisjoint(COMPASSES):
            turned = rotation.multiply(rotation.exponential([0.0, 0.0, yaw]), present)
            tilt = belief.state.block_covariance('attitude').diagonal()[:2].max()
            attitude_policy.place(belief, turned, np.diag([tilt, tilt, variances[2]]), forget=())


def _can_follow(belief: Belief) -> bool:
    """Say whether any sensor moves a position. With only an attitude's, none is started."""
    models = [belief.models[kind] for kind in belief.mode.running]
    carried = any(model.needs_heading or model.starts_position for model in models)
    return carried or bool(belief.tuning.anchor_count)


def _orientation_blocks(belief: Belief) -> tuple[bool, bool, bool]:
    layout = belief.state.layout
    return 'heading' in layout, 'attitude' in layout, layout.inertial


def _checked(*parts: ArrayLike) -> tuple[Array, Array, Array]:
    try:
        position, quaternion, covariance = (np.array(part, dtype=float) for part in parts)
        usable = (position.shape, quaternion.shape, covariance.shape) == ((3,), (4,), (6, 6))
    except (TypeError, ValueError):
        usable = False
    if not (
        usable
        and (np.abs(position) <= MAX_COORDINATE).all()
        and 1e-6 < np.abs(quaternion).max() < 1e6
        and np.isfinite(covariance).all()
        and (np.diag(covariance) >= 0).all()
    ):
        raise EmpiricalKfError(
            'a pose needs a finite position (3,), a quaternion (4,) that is not zero, and a finite '
            'covariance (6, 6) with no negative variance'
        )
    variances = np.minimum(np.diag(covariance), [_MAX_VARIANCE] * 3 + [UNKNOWN] * 3)
    return position, quaternion / np.linalg.norm(quaternion), variances
