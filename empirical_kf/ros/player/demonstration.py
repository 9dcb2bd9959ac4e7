"""The demo's two scenes, run through the live nodes and through a Gaussian filter."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from empirical_kf import files, report
from empirical_kf.arrays import Array
from empirical_kf.estimation import Estimates, Recording, Settings, Truth, replay
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.fields import stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.models import InertialModel, Model, MotionModel, RangeModel, VectorModel, rotation
from empirical_kf.noise import NoiseModel
from empirical_kf.ros.loopback import loopback
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite

#: The first time that is scored, s. Before it, both filters are starting.
START = 3.0
_PLAYING_TIME = 5.0


@dataclass(frozen=True)
class Scene:
    """One track to learn from and another to play. ``part`` is 'position' or 'attitude'."""

    description: str
    part: str
    learning: Recording
    played: Recording
    parameters: dict[str, Any]

    def error(self, estimates: Estimates, recording: Recording) -> report.Statistics:
        """Score estimates of one of the two tracks."""
        scores = report.score(estimates, recording.truth or Truth(), start=START)
        return getattr(scores, self.part)


def drive() -> Scene:
    """Return a robot among UWB anchors."""
    return Scene(
        'A robot drives among six UWB anchors, and a fifth of its ranges have no line of sight',
        'position',
        simulate_uwb(1, 120.0, tag_height=0.3),
        simulate_uwb(0, 60.0, tag_height=0.3),
        {'tag_height': 0.3},
    )


def satellite() -> Scene:
    """Return a satellite with a magnetometer and a sun sensor."""
    return Scene(
        'A satellite tumbles through an eclipse, and switched currents disturb its magnetometer',
        'attitude',
        simulate_satellite(1, 240.0),
        simulate_satellite(0, 120.0),
        {},
    )


def run_nodes(scene: Scene, say: Callable[[str], None]) -> Estimates:
    """Let noise_model_node learn, play the other track into filter_node, and return its poses."""
    with loopback() as ros:
        from geometry_msgs.msg import PoseWithCovarianceStamped

        from empirical_kf.ros.player.playback import Playback

        learning, played = ros.folder / 'learning', ros.folder / 'played'
        files.write_track(scene.learning, learning)
        files.write_track(scene.played, played)
        playback = Playback(scene.played)
        last = max(time for time, _, _ in playback)
        # Playback is several times faster than life, and a slow machine must still receive it all.
        shared = {**scene.parameters, **ros.reliable(*playback.topics), 'max_lag': 600}
        if scene.played.anchors:
            shared['anchors_file'] = played / 'anchors.csv'
        poses: list[Any] = []
        pose_input = ros.node.create_subscription(
            PoseWithCovarianceStamped, 'pose', poses.append, 10_000
        )

        say('noise_model_node is learning the errors from another track...')
        learner = ros.start('noise_model_node', {**shared, 'fit_files': [learning], 'history': 0})
        filtering = ros.start('filter_node', shared)
        ros.wait(lambda: 'no new model' in learner.log or 'new model' in filtering.log, 'it', 600)
        ros.wait(lambda: 'new model' in filtering.log, 'the model', 0)
        ros.wait(lambda: ros.node.count_publishers(pose_input.topic_name), 'filter_node')

        say(f'filter_node has the model; playing {last:.0f} s to it over DDS...')
        rate = last / _PLAYING_TIME
        player = ros.start('player_node', {'recording': played, 'playback_rate': rate})
        end = max(item.time for item in scene.played.measurements()) + playback.shift - 1e-6
        ros.wait(lambda: poses and stamp_of(poses[-1]) >= end, 'the last pose', 600)
        player.stop()
    return _estimates(poses, playback.shift, scene.part)


def run_gaussian(scene: Scene) -> Estimates:
    """Replay the played track through the same filter with Gaussian noise, tuned with care.

    Its noise has the mean and standard deviation of the learning track's true errors, and its
    process noise is the one that does best on that track.
    """
    settings = Settings(**scene.parameters, method='paper')

    def learning_error(model: Model) -> float:
        return scene.error(replay(scene.learning, settings, model), scene.learning).mean

    return replay(scene.played, settings, min(_gaussian_models(scene.learning), key=learning_error))


def _gaussian_models(recording: Recording) -> Iterator[Model]:
    truth, ranges = recording.truth or Truth(), recording.ranges
    if ranges is not None:
        anchors = np.array([recording.anchors[anchor] for anchor, _ in ranges.links])[ranges.link]
        true = np.linalg.norm(position_at(truth, ranges.time) - anchors, axis=1)
        model = RangeModel(noise=_gaussian(ranges.distance - true))
        for noise in np.geomspace(0.003, 10, 8).tolist():
            yield Model(ranges=model, motion=MotionModel(acceleration_noise=noise))
        return
    vectors: dict[str, Any] = {}
    for sensor, reference in (('magnetometer', 'field_reference'), ('sun', 'sun_reference')):
        series, world = recording.readings[sensor], recording.readings[reference].values
        true = np.einsum('nij,ni->nj', rotation.matrix(attitude_at(truth, series.time)), world)
        vectors[sensor] = VectorModel(noise=tuple(map(_gaussian, (series.values - true).T)))
    for noise in np.geomspace(1e-8, 1e-2, 13).tolist():
        yield Model(**vectors, inertial=InertialModel(rate_noise=noise))


def _gaussian(errors: Array) -> NoiseModel:
    return NoiseModel.gaussian(float(np.nanstd(errors)), float(np.nanmean(errors)))


def _estimates(poses: Sequence[Any], shift: float, part: str) -> Estimates:
    time = np.array([stamp_of(pose) for pose in poses]) - shift
    position, quaternion = map(np.array, zip(*map(read_pose, poses)))
    if part == 'position':
        return Estimates(time, position=position)
    return Estimates(time, quaternion=quaternion)
