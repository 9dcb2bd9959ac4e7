"""The filters that ours is compared with on UWB ranges from one tag.

Each is tuned on the learning recordings only, for the lowest mean error, and starts at the truth.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from benchmark.peers_gtsam import run_gtsam, tune_gtsam
from benchmark.peers_kalman import rank_tunings, run_ekfs, run_ukf
from benchmark.peers_setup import Track, Tuning, gaussian_tunings, robust_tunings
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Recording

Filter = Callable[[Recording], Estimates]
Candidates = Callable[[Sequence[Track]], list[Tuning]]


def _ekf(candidates: Candidates, learning: Sequence[Recording], tag_height: float | None) -> Filter:
    tracks = [Track(recording, tag_height) for recording in learning]
    tuning = rank_tunings(tracks, candidates(tracks))[0]
    return lambda recording: run_ekfs(Track(recording, tag_height), [tuning])[0]


def _ukf(candidates: Candidates, learning: Sequence[Recording], tag_height: float | None) -> Filter:
    tracks = [Track(recording, tag_height) for recording in learning]
    # The UKF is slow, so it tries only the tunings that suit the EKF best.
    tuning = min(
        rank_tunings(tracks, candidates(tracks))[:4],
        key=lambda tuning: sum(track.mean_error(run_ukf(track, tuning)) for track in tracks),
    )
    return lambda recording: run_ukf(Track(recording, tag_height), tuning)


def _gated_tunings(tracks: Sequence[Track]) -> list[Tuning]:
    # A gate can lock a filter out for good, and then a careful user would turn it off.
    return robust_tunings(tracks) + gaussian_tunings(tracks)


def _gtsam(learning: Sequence[Recording], tag_height: float | None) -> Filter:
    tuning, loss = tune_gtsam([Track(recording, tag_height) for recording in learning])
    return lambda recording: run_gtsam(Track(recording, tag_height), tuning, loss)


#: Each takes the learning recordings and the tag's height (None for 3D), and returns a filter.
PEERS: dict[str, Callable[[Sequence[Recording], float | None], Filter]] = {
    'Gaussian EKF': partial(_ekf, gaussian_tunings),
    'Gated EKF': partial(_ekf, _gated_tunings),
    'FilterPy UKF': partial(_ukf, gaussian_tunings),
    'FilterPy UKF, gated': partial(_ukf, _gated_tunings),
    'GTSAM': _gtsam,
}
