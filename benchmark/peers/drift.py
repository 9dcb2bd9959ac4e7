"""An untuned EKF of a visual odometry's drift, corrected by ranges with offsets and biases.

The odometry's steps move the position. The state also has the yaw and the scale of its frame, and
for each anchor an offset and a Gauss-Markov bias. It starts at the true position and yaw.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Recording
from empirical_kf.estimation.truth import attitude_at, position_at

#: The walks of the position (m) and the yaw (rad) in the first metre, and the scale's uncertainty.
_POSITION_WALK, _YAW_WALK, _SCALE = 0.02, 0.005, 0.02
#: Standard deviations of a range's errors, m: white, shared by all, an anchor's offset, its bias.
_WHITE, _COMMON, _OFFSET, _BIAS = 0.1, 0.2, 0.05, 0.05
#: The biases' correlation time (s), and the gate in standard deviations.
_BIAS_TIME, _GATE = 10.0, 3.0


def run_drift_ekf(recording: Recording, tag_height: float | None) -> Estimates:
    """Return the estimate after each range that lies within the odometry and the ground truth."""
    ranges, vio, truth = recording.ranges, recording.readings['vio'], recording.truth
    assert ranges and truth and truth.attitude
    first, last = max(vio.time[0], truth.attitude.time[0]), vio.time[-1]
    ranges = ranges.select(np.flatnonzero((ranges.time >= first) & (ranges.time <= last)))
    ranges = ranges.select(np.argsort(ranges.time, kind='stable'))
    turns = Slerp(vio.time, Rotation.from_quat(vio.values[:, 3:]))(ranges.time)
    path = np.column_stack([np.interp(ranges.time, vio.time, axis) for axis in vio.values.T[:3]])
    steps = np.diff(path, axis=0, prepend=path[:1])
    names = list(recording.anchors)
    anchor = np.array([names.index(name) for name, _ in ranges.links])[ranges.link]
    tags = [recording.tags.get(tag, (0.0, 0.0, 0.0)) for _, tag in ranges.links]
    levers = turns.apply(np.array(tags)[ranges.link])
    places, count = np.array(list(recording.anchors.values())), len(names)

    # Position, yaw, scale, the common offset, each anchor's offset, and each one's bias.
    axes, biases = np.array([1.0, 1.0, tag_height is None]), slice(6 + count, None)
    frame = Rotation.from_quat(attitude_at(truth, ranges.time[:1])[0]) * turns[0].inv()
    mean = np.zeros(6 + 2 * count)
    mean[:3], mean[3] = position_at(truth, ranges.time[:1])[0], frame.as_euler('xyz')[2]
    deviations = [*0.1 * axes, 0.02, _SCALE, _COMMON, *[_OFFSET] * count, *[_BIAS] * count]
    covariance, means, covariances = np.diag(np.square(deviations)), [], []
    for row, span in enumerate(np.diff(ranges.time, prepend=ranges.time[0])):
        cosine, sine, kept = math.cos(mean[3]), math.sin(mean[3]), math.exp(-span / _BIAS_TIME)
        turn = np.array([[cosine, -sine, 0.0], [sine, cosine, 0.0], [0.0, 0.0, 1.0]])
        step, lever = turn @ steps[row] * axes, turn @ levers[row]
        transition, noise = np.eye(len(mean)), np.zeros(len(mean))
        transition[:2, 3], transition[:3, 4] = (-step[1], step[0]), step
        transition[biases, biases] *= kept
        noise[:4] = np.square([*_POSITION_WALK * axes, _YAW_WALK]) * math.hypot(*step)
        noise[biases] = _BIAS**2 * (1 - kept**2)
        mean[:3] += (1 + mean[4]) * step
        mean[biases] *= kept
        covariance = transition @ covariance @ transition.T + np.diag(noise)

        apart = mean[:3] + lever - places[anchor[row]]
        distance, jacobian = math.hypot(*apart), np.zeros(len(mean))
        jacobian[[5, 6 + anchor[row], 6 + count + anchor[row]]] = 1.0
        innovation = ranges.distance[row] - distance - jacobian @ mean
        jacobian[:3] = apart / distance
        jacobian[3] = jacobian[1] * lever[0] - jacobian[0] * lever[1]
        cross = covariance @ jacobian
        variance = jacobian @ cross + _WHITE**2
        if innovation**2 < _GATE**2 * variance:
            mean += cross * innovation / variance
            covariance -= np.outer(cross, cross) / variance
        means.append(mean[:3].copy())
        covariances.append(covariance[:3, :3].copy())
    last_of_time = np.diff(ranges.time, append=np.inf) > 0
    return Estimates(ranges.time, np.array(means), np.array(covariances)).select(last_of_time)
