"""noise_model_node as a real process, alone and with filter_node."""

import numpy as np
import pytest
from ros_rig import anchor_parameters, as_estimates

from empirical_kf import files, report
from empirical_kf.models import Model, RangeModel, VectorModel
from empirical_kf.noise import NoiseModel
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite

pytest.importorskip('rclpy')

from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String
from std_srvs.srv import Trigger

from empirical_kf.fields import stamp_of
from empirical_kf.ros.player.playback import Playback

SUN = VectorModel(noise=(NoiseModel.gaussian(0.03),) * 3)
WIDE = Model(ranges=RangeModel(noise=NoiseModel.gaussian(3.0, 1.0)), sun=SUN)


def start(rig, parameters, *arguments):
    rig.learner = rig.ros.start('noise_model_node', parameters, arguments)
    rig.said('ready', rig.learner)
    quality = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    rig.listen(String, 'noise_models', quality)


def model(rig, count):
    """Return the newest model, once exactly this many have been published."""
    heard = rig.received['noise_models']
    rig.wait(lambda: len(heard) >= count, 'a model', 300)
    assert len(heard) == count
    return files.model_from_text(heard[-1].data)


def feed(rig, recording, truth):
    """Play into the model node alone."""
    events = [event for event in Playback(recording) if truth or event[1] != 'truth']
    for _, topic, message in events:
        rig.publisher(type(message), topic)
    rig.play(events, finish=False)
    rig.acknowledged()


@pytest.mark.thorough
def test_both_nodes_follow_the_labyrinth_track(rig, data):
    folder = data / 'uwb' / 'labyrinth'
    given = {'anchors_file': folder / 'verify' / 'anchors.csv', 'tag_height': 0.0}
    rig.start_filter({**given, **rig.patient()})
    start(rig, {**given, 'fit_files': [folder / 'learn'], 'history': 0})
    rig.said('took a new model', seconds=300)
    recording = files.read_recording(folder / 'verify')
    playback = Playback(recording)
    live = as_estimates(rig.play(playback), playback.shift)
    error = report.score(live, recording.truth, start=recording.ranges.time[0] + 3).position
    assert error.mean < 0.135 and error.count > 0.95 * len(recording.ranges.time)


def test_a_model_as_parameter_file_reaches_a_filter_that_starts_later(rig, tmp_path):
    files.save_model(WIDE, tmp_path / 'model.yaml')
    start(rig, None, '--params-file', str(tmp_path / 'model.yaml'))
    model(rig, 1)
    assert rig.received['noise_models'][0].data == (tmp_path / 'model.yaml').read_text()
    assert 'unknown parameter' not in rig.learner.log
    rig.start_filter()
    rig.said('took a new model')
    assert 'nowhere to save' in rig.call('noise_model_node/save').message


def test_services_and_their_failures(rig, tmp_path):
    path = tmp_path / 'model.yaml'
    files.save_model(WIDE, path)
    start(rig, {'model_file': path})
    assert model(rig, 1).ranges.noise.median == 1.0

    failed = rig.call('noise_model_node/fit')
    assert not failed.success and 'nothing to learn from' in failed.message
    assert rig.set('noise_model_node', 'range_residuals', [0.1, 0.1, 0.1]).successful
    assert not rig.call('noise_model_node/fit').success
    whole = path.read_text()
    path.write_text(whole[: len(whole) // 2])
    failed = rig.call('noise_model_node/reload')
    assert not failed.success and str(path) in failed.message
    assert rig.call('noise_model_node/save').success
    assert path.read_text() == whole and model(rig, 1)

    errors = np.random.default_rng(0).normal(0.25, 0.1, 2000)
    table = tmp_path / 'residuals.csv'
    table.write_text('residual\n' + '\n'.join(map(str, errors)))
    assert rig.set('noise_model_node', 'range_residuals', None).successful
    assert rig.set('noise_model_node', 'fit_files', [str(table)]).successful
    assert rig.call('noise_model_node/fit').success
    fitted = model(rig, 2)
    assert fitted.ranges.noise.median == pytest.approx(0.25, abs=0.02)
    assert fitted.sun.noise[0].spread == pytest.approx(0.03)

    assert rig.call('noise_model_node/reload').success
    assert model(rig, 3).ranges.noise.median == 1.0
    assert rig.set('noise_model_node', 'save_file', str(table / 'below.yaml')).successful
    assert not rig.call('noise_model_node/save').success


def test_residuals_in_its_parameters_are_fitted_at_the_start(rig):
    generator = np.random.default_rng(0)
    field = generator.normal(0, [1e-7, 2e-7, 4e-7], (1000, 3))
    given = {'range_residuals': [0, *generator.exponential(0.2, 1000)]}
    start(rig, {**given, 'magnetometer_residuals': field.ravel().tolist()})
    fitted = model(rig, 1)
    assert fitted.ranges.noise.median == pytest.approx(0.2 * np.log(2), abs=0.02)
    spreads = [axis.spread for axis in fitted.magnetometer.noise]
    assert spreads == pytest.approx([1e-7, 2e-7, 4e-7], rel=0.15)


def test_it_learns_live_from_ranges_and_a_reference_pose(rig):
    recording = simulate_uwb(1, 30.0, tag_height=0.3, blocked=0.0)
    recording.ranges.distance[:] += 0.4
    start(rig, {**anchor_parameters(recording.anchors), 'tag_height': 0.3, **rig.patient()})
    feed(rig, recording, truth=True)
    assert rig.call('noise_model_node/fit').success
    learned = model(rig, 1).ranges
    assert learned.noise.median + 7 * learned.scale == pytest.approx(0.4, abs=0.04)


@pytest.mark.thorough
def test_it_learns_live_from_vectors_and_a_reference_attitude(rig):
    start(rig, rig.patient())
    feed(rig, simulate_satellite(1, 60.0), truth=True)
    assert rig.call('noise_model_node/fit').success
    # The simulated 0.01, less what lies along the vector. The built-in model has 0.024.
    assert all(0.004 < axis.spread < 0.012 for axis in model(rig, 1).sun.noise)


def test_with_no_truth_it_publishes_only_what_is_better_and_keeps_answering(rig, tmp_path):
    recording = simulate_uwb(1, 60.0, tag_height=0.3)
    files.save_model(WIDE, tmp_path / 'model.yaml')
    given = {'model_file': tmp_path / 'model.yaml', 'tag_height': 0.3}
    start(rig, {**anchor_parameters(recording.anchors), **given, **rig.patient()})
    feed(rig, recording, truth=False)

    assert rig.call('noise_model_node/save').success
    learning, second, saving = (
        rig.request(Trigger, f'noise_model_node/{name}', Trigger.Request())
        for name in ('fit', 'fit', 'save')
    )
    rig.wait(lambda: second.done() and saving.done(), 'the other answers')
    assert not learning.done()
    assert 'already learning' in second.result().message and saving.result().success
    rig.wait(learning.done, 'learning', 300)
    assert learning.result().success, learning.result().message
    assert model(rig, 2).ranges.noise.spread < 0.5

    again = rig.call('noise_model_node/fit')
    assert not again.success and model(rig, 2), again.message

    # Ctrl-C does not wait for learning to end.
    rig.request(Trigger, 'noise_model_node/fit', Trigger.Request())
    rig.said('learning from', rig.learner, count=3)
    assert rig.learner.stop() == 0


def test_services_are_answered_under_a_stream_that_never_ends(rig, tmp_path):
    errors = np.random.default_rng(0).normal(0, 0.1, 200).tolist()
    start(rig, {'range_residuals': errors, 'save_file': tmp_path / 'model.yaml'})
    model(rig, 1)
    playing = {'simulation_duration': 1200, 'playback_rate': 5}
    rig.said('playing', rig.ros.start('player_node', playing))
    rig.pause(1.2)
    assert rig.call('noise_model_node/fit').success
    assert rig.call('noise_model_node/save').success
    assert rig.ros.processes[-1].popen.poll() is None


@pytest.mark.thorough
def test_it_refits_by_itself_from_what_the_player_plays(rig, tmp_path):
    recording = simulate_uwb(0, 40.0, tag_height=0.3)
    files.save_model(WIDE, tmp_path / 'model.yaml')
    given = {**anchor_parameters(recording.anchors), 'tag_height': 0.3, **rig.patient()}
    given['model_file'] = tmp_path / 'model.yaml'
    rig.start_filter(given)
    start(rig, {**given, 'refit_period': 1, 'truth_topic': 'none', 'save_file': tmp_path / 'new'})
    playing = {'simulation_duration': 40, 'playback_rate': 20, 'playback_listeners': 2}
    player = rig.ros.start('player_node', {**given, **playing})
    rig.wait(lambda: player.popen.poll() == 0, 'playback')
    end = recording.ranges.time[-1] + Playback(recording).shift
    rig.wait(lambda: stamp_of(rig.poses[-1]) > end - 1e-6, 'the last pose')
    rig.said('took a new model', seconds=120)
    assert 'better than the one in force' in rig.learner.log
    rig.said('saved the model', rig.learner)
    assert files.load_model(tmp_path / 'new').ranges.noise.spread < WIDE.ranges.noise.spread
