"""The filters that ours is compared with on UWB ranges from one tag.

Each starts at the ground truth. All but the plain EKF are tuned, on the learning recordings only,
for the lowest mean error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from benchmark.peers.factor_graph import run_gtsam, tune_gtsam
from benchmark.peers.inertial import run_inertial, tune_inertial
from benchmark.peers.kalman import rank_tunings, run_ekfs
from benchmark.peers.tracks import Track, Tuning, gaussian_tunings, robust_tunings
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Recording

Filter = Callable[[Recording], Estimates]
Candidates = Callable[[Sequence[Track]], list[Tuning]]

PLAIN = Tuning(process_noise=0.3, deviation=0.15, offset=0.0, offsets={}, gate=4.0)


def _ekf(candidates: Candidates, learning: Sequence[Recording], tag_height: float | None) -> Filter:
    tracks = [Track(recording, tag_height) for recording in learning]
    tuning = rank_tunings(tracks, candidates(tracks))[0]
    return lambda recording: run_ekfs(Track(recording, tag_height), [tuning])[0]


def _gated_tunings(tracks: Sequence[Track]) -> list[Tuning]:
    # A gate can lock a filter out for good, and then a careful user would turn it off.
    return robust_tunings(tracks) + gaussian_tunings(tracks)


def _gtsam(learning: Sequence[Recording], tag_height: float | None) -> Filter:
    tuning, loss = tune_gtsam([Track(recording, tag_height) for recording in learning])
    return lambda recording: run_gtsam(Track(recording, tag_height), tuning, loss)


def _inertial(learning: Sequence[Recording], _: float | None) -> Filter:
    tuning = tune_inertial([Track(recording, None) for recording in learning])
    return lambda recording: run_inertial(Track(recording, None), [tuning])[0]


#: Each takes the learning recordings and the tag's height (None for 3D), and returns a filter.
PEERS: dict[str, Callable[[Sequence[Recording], float | None], Filter]] = {
    'Gaussian EKF': partial(_ekf, gaussian_tunings),
    'Gated EKF': partial(_ekf, _gated_tunings),
    'GTSAM': _gtsam,
    'Inertial EKF': _inertial,
}


def peers_for(recording: Recording) -> list[str]:
    """Return the names of the `PEERS` that have the sensors they need."""
    has_imu = {'gyro', 'accelerometer'} <= recording.readings.keys()
    return [name for name in PEERS if has_imu or name != 'Inertial EKF']


def run_plain_ekf(recording: Recording, tag_height: float | None) -> Estimates:
    """Run the EKF that a user would write with no recording to tune it on."""
    return run_ekfs(Track(recording, tag_height), [PLAIN])[0]
