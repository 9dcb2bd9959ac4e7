"""Give a satellite's attitude in its orbit's own frame (LVLH), and find its eclipses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimate, Estimates
from empirical_kf.estimation.recording import Recording
from empirical_kf.estimation.settings import Settings
from empirical_kf.models import rotation
from empirical_kf.models.orbit import Orbit

#: Eclipses are found at so many times, at most.
_SAMPLES = 20_000


class OutputFrame:
    """Turns estimates from the world frame into that of ``attitude_frame``."""

    def __init__(self, settings: Settings) -> None:
        if (local := settings.attitude_frame == 'lvlh') and not settings.tle:
            raise EmpiricalKfError('attitude_frame is lvlh, which needs an orbit; set tle_file')
        self._orbit = Orbit(settings.tle) if local else None

    def many(self, estimates: Estimates) -> Estimates:
        """Return rows of estimates in that frame."""
        quaternion, covariance = estimates.quaternion, estimates.attitude_covariance
        if self._orbit is None or quaternion is None or covariance is None:
            return estimates
        from scipy.spatial.transform import Rotation

        to_world = self._orbit.local_frame(estimates.time)
        known = np.isfinite(to_world).all(axis=(1, 2))
        turns = np.full(quaternion.shape, np.nan)
        if known.any():
            turns[known] = Rotation.from_matrix(to_world[known]).inv().as_quat()
        quaternion = rotation.multiply(turns, quaternion)
        return replace(
            estimates,
            quaternion=quaternion * np.copysign(1.0, quaternion[:, 3:]),
            attitude_covariance=np.swapaxes(to_world, 1, 2) @ covariance @ to_world,
        )

    def one(self, estimate: Estimate) -> Estimate | None:
        """Return an estimate in that frame, or None at a time that the orbit does not cover."""
        if self._orbit is None or estimate.quaternion is None:
            return estimate
        pose, time = estimate.pose_covariance.copy(), np.array([estimate.time])
        row = self.many(
            Estimates(
                time, quaternion=estimate.quaternion[None], attitude_covariance=pose[None, 3:, 3:]
            )
        )
        assert row.quaternion is not None and row.attitude_covariance is not None
        pose[3:, 3:], pose[:3, 3:], pose[3:, :3] = row.attitude_covariance[0], 0.0, 0.0
        found = replace(estimate, quaternion=row.quaternion[0], pose_covariance=pose)
        return found if np.isfinite(row.quaternion).all() else None


def eclipses(recording: Recording, times: Array, tle: str = '') -> Array:
    """Return shape (k, 2): when each eclipse begins and ends, within the span of some times."""
    times, given = (
        np.linspace(times[0], times[-1], _SAMPLES),
        recording.readings.get('sun_reference'),
    )
    if tle := tle or str(recording.parameters.get('tle', '')):
        dark = ~Orbit(tle).references(times)[1].any(axis=1)
    elif given is not None and len(given.time):
        order = np.argsort(given.time)
        dark = np.interp(times, given.time[order], given.values[order].any(axis=1)) < 0.5
    else:
        return np.empty((0, 2))
    edges = np.flatnonzero(np.diff(dark, prepend=False, append=False))
    return times[np.minimum(edges, len(times) - 1)].reshape(-1, 2)
