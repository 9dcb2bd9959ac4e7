"""Turn a kernel's rows into estimates in the world frame."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Mode
from empirical_kf.estimation.estimates import Estimate, Estimates
from empirical_kf.estimation.kernel.protocol import ROW_HEAD
from empirical_kf.models import rotation
from empirical_kf.models.process.attitude import UNKNOWN
from empirical_kf.models.state import Kind, Layout
from empirical_kf.sensors.vio import measurement as vio


def split(layout: Layout, rows: Array) -> tuple[Array, Array]:
    """Return views of the reported states' mean (n, k) and covariance (n, k, k)."""
    count = layout.reported
    covariance = rows[..., ROW_HEAD + count :].reshape(*rows.shape[:-1], count, count)
    return rows[..., ROW_HEAD : ROW_HEAD + count], covariance


def estimates(layout: Layout, mode: Mode, rows: Array, position: bool, attitude: bool) -> Estimates:
    """Return the parts asked for. Those that the layout lacks are NaN."""
    mean, covariance = split(layout, _published(layout, mode, rows))
    parts, count = {}, len(rows)
    if position and 'position' in layout:
        parts['position'], parts['velocity'] = mean[:, :3].copy(), mean[:, 3:6].copy()
        parts['position_covariance'] = covariance[:, :3, :3].copy()
    elif position:
        parts['position'] = parts['velocity'] = np.full((count, 3), np.nan)
        parts['position_covariance'] = np.full((count, 3, 3), np.nan)
    if attitude and 'heading' in layout:
        parts['quaternion'], _, parts['attitude_covariance'] = _orientation(layout, mode, rows)
    elif attitude and 'attitude' in layout:
        at = layout['attitude']
        parts['quaternion'] = rows[:, 1:5].copy()
        parts['attitude_covariance'] = covariance[:, at, at].copy()
    elif attitude:
        parts['quaternion'] = np.full((count, 4), np.nan)
        parts['attitude_covariance'] = np.full((count, 3, 3), np.nan)
    if attitude and not position:
        parts['angular_rate'] = (
            mean[:, layout['rate']] if 'rate' in layout else rows[:, 5:8]
        ).copy()
        parts['gyro_bias'] = rows[:, 8:11].copy()
    return Estimates(rows[:, 0].copy(), **parts)


def estimate(layout: Layout, mode: Mode, row: Array, gyro: Array | None = None) -> Estimate:
    """Return everything that one row holds. ``gyro`` is the covariance of a gyro's rate."""
    count, row = layout.reported, _published(layout, mode, row)
    mean, covariance = row[ROW_HEAD:], row[ROW_HEAD + count :].reshape(count, count)
    blocks, pose, twist = layout.blocks, np.zeros((6, 6)), np.zeros((6, 6))
    position = velocity = quaternion = rate = cross = None
    if 'heading' in blocks:
        quaternion, cross, pose[3:, 3:] = (
            part[0] for part in _orientation(layout, mode, row[None])
        )
    elif 'attitude' in blocks:
        quaternion, cross = row[1:5], covariance[blocks['attitude']]
        pose[3:, 3:] = cross[:, blocks['attitude']]
    if 'position' in blocks:
        position, velocity = mean[:3], mean[3:6]
        pose[:3, :3], twist[:3, :3] = covariance[:3, :3], covariance[3:6, 3:6]
        if cross is not None:
            pose[3:, :3], pose[:3, 3:] = cross[:, :3], cross[:, :3].T
    if 'turn' in blocks:
        at = layout.start('turn')
        rate, twist[5, 5] = np.array([0.0, 0.0, mean[at]]), covariance[at, at]
    elif 'rate' in blocks:
        rate, twist[3:, 3:] = row[5:8], covariance[blocks['rate'], blocks['rate']]
    elif 'attitude' in blocks:
        rate, twist[3:, 3:] = row[5:8], gyro
    bias = row[8:11] if layout.gyro else None
    return Estimate(float(row[0]), position, velocity, quaternion, rate, pose, twist, bias)


def _published(layout: Layout, mode: Mode, rows: Array) -> Array:
    """Return one row or many, less what a handover withholds from the position."""
    if mode.handover is None:
        return rows
    withheld, rows = mode.handover.withheld(rows[..., 0]), rows.copy()
    mean, covariance = split(layout, rows)
    mean[..., :3] += withheld
    covariance[..., :3, :3] += withheld[..., None] * withheld[..., None, :]
    return rows


def _orientation(layout: Layout, mode: Mode, rows: Array) -> tuple[Array, Array, Array]:
    """Return the quaternion, its error's covariance with the reported states, and its own."""
    mean, covariance = split(layout, rows)
    at = layout['heading']
    heading, spread = mean[:, at], covariance[:, at, at]
    square = np.sum(heading**2, axis=1)
    found = square > spread[:, 0, 0] + spread[:, 1, 1]
    gradient = heading[:, ::-1] * [-1, 1] / np.where(found, square, np.inf)[:, None]
    yaw = np.arctan2(heading[:, 1], heading[:, 0])
    extra = np.where(found, 0.0, UNKNOWN)
    if layout.inertial and Kind.MAGNETOMETER in mode.running:
        # The anchors' frame is taken to have y north, until the motion shows that it has not.
        north = yaw**2 < 9 * (extra + np.einsum('ni,nij,nj->n', gradient, spread, gradient))
        extra, yaw = extra + north * found * yaw**2, np.where(north, 0.0, yaw)

    quaternion = rotation.exponential(np.outer(yaw, [0.0, 0.0, 1.0]))
    jacobian = np.zeros((len(rows), 3, layout.reported))
    jacobian[:, 2, at] = gradient
    if layout.inertial:
        jacobian[:, :, layout['attitude']] = rotation.matrix(quaternion)
    if layout.tilted:
        quaternion = rotation.multiply(quaternion, rows[:, 1:5])
    cross = jacobian @ covariance
    own = cross @ np.swapaxes(jacobian, 1, 2)
    own[:, 2, 2] += extra
    if layout.tilted and not layout.inertial:
        own[:, 0, 0] = own[:, 1, 1] = vio.PARAMETERS.tilt_std**2
    return quaternion, cross, (own + np.swapaxes(own, 1, 2)) / 2
