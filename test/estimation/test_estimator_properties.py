"""What holds for every sequence of measurements."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from position_scenes import TAGS, clean, compiled, fed, feed, retimed, spliced, without

from empirical_kf.estimation import Estimator, Range, Reading, Settings, replay
from empirical_kf.estimation.inputs.sorting import sort_events
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.files import read_recording
from empirical_kf.models import Model, builtin
from empirical_kf.sensors import catalogue
from empirical_kf.simulation import simulate_uwb

SENSORS = [item.name for item in catalogue.by_kind().values() if item in catalogue.SENSORS]
SIZES = {'gyro': 1.0, 'odometry': 1.0, 'accelerometer': 10.0, 'sun': 1.0, 'photodiodes': 0.7}
WILD = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e-300, 1e-9, 9e-3, 90.0, 1900.0, 9e5, 1e300]
SCENES = {
    'ranges': (None, lambda: spliced(simulate_uwb(0, 16.0), 5, 11)),
    'rounds': (1.0, lambda: simulate_uwb(1, 8.0, tag_height=1.0, grouped=True)),
    'odometry': (1.0, lambda: spliced(simulate_uwb(2, 16.0, tag_height=1.0, odometry=True), 5, 11)),
    'tags': (1.0, lambda: simulate_uwb(3, 6.0, tag_height=1.0, tags=TAGS, rate=120)),
    'imu': (None, lambda: without(simulate_uwb(4, 12.0, imu=True, odometry=True), 4, 8, ['range'])),
    'hall': (None, lambda: simulate_uwb(5, 10.0, anchors=100, reach=9.0)),
    'gap': (None, lambda: retimed(clean(6, 8.0), lambda time: time + 20 * (time > 4))),
}


def assert_sound(estimator):
    estimate = estimator.estimate()
    state = estimator._history.tracker.belief.state
    assert np.isfinite(state.mean).all()
    covariances = [state.covariance]
    if estimate is not None:
        parts = (estimate.position, estimate.velocity, estimate.quaternion, estimate.angular_rate)
        assert all(part is None or np.isfinite(part).all() for part in parts)
        if estimate.quaternion is not None:
            assert np.linalg.norm(estimate.quaternion) == pytest.approx(1)
        covariances += [estimate.pose_covariance, estimate.twist_covariance]
    for covariance in covariances:
        assert np.isfinite(covariance).all() and (np.diag(covariance) >= 0).all()
        scale = np.sqrt(np.diag(covariance)) + 1e-150
        correlation = covariance / np.outer(scale, scale)
        assert np.allclose(correlation, correlation.T, atol=1e-9)
        assert np.linalg.eigvalsh(correlation).min(initial=0) > -1e-6


def spoilt(measurements, generator, share):
    """Yield the measurements with wild values, stamps and sensors among them."""
    shift = 0.0
    for item in measurements:
        if generator.random() < share / 10:
            shift += generator.choice([-50.0, -2.0, 1.0, 3.0, 20.0, 100.0, 1e8])
        item = replace(item, time=item.time + shift)
        if generator.random() >= share:
            yield item
            continue
        wild, action = generator.choice(WILD), generator.integers(5)
        if action == 0:
            yield replace(item, time=generator.choice([wild, item.time - 0.3, round(item.time)]))
        elif action == 1:
            yield Range(item.time, str(generator.integers(9)), wild, getattr(item, 'tag', ''))
        elif action == 2:
            yield Range(item.time, str(generator.integers(9)), generator.uniform(0, 15))
        else:
            sensor = generator.choice(list(SENSORS))
            size = SIZES.get(sensor, 4e-5) if action == 3 else min(wild, 1e200)
            yield Reading(item.time, str(sensor), (size * generator.normal(size=3)).tolist())


def run_spoilt(seed):
    generator = np.random.default_rng(seed)
    height, tags = [1.0, None][seed % 2], [None, TAGS, None][seed % 3]
    drive = simulate_uwb(
        seed,
        6.0,
        anchors=int(generator.integers(3, 9)),
        tag_height=height,
        tags=tags,
        odometry=generator.random() < 0.5,
        imu=generator.random() < 0.4,
    )
    settings = Settings(
        tag_height=height,
        method=generator.choice(['full', 'full', 'paper']),
        photodiode_normals=np.eye(3).ravel(),
    )
    estimator = Estimator(settings, None, drive.anchors, drive.tags)
    share = generator.choice([0.02, 0.2, 0.9])
    for index, item in enumerate(spoilt(drive.measurements(), generator, share)):
        estimator.add(item)
        action = generator.integers(1000)
        if action == 0:
            spread = np.diag(generator.choice([0.0, 1e-12, 1.0, 1e12], 6))
            estimator.set_pose(generator.normal(0, 50, 3), generator.normal(size=4), spread)
        elif action == 1:
            estimator.configure(anchors=dict(list(drive.anchors.items())[generator.integers(3) :]))
        elif action == 2:
            estimator.configure(settings=replace(settings, tag_height=[2.0, None][index % 2]))
        elif action == 3:
            estimator.configure(model=Model(ranges=replace(builtin.RANGES, offset_deviation=0.0)))
        elif action == 4:
            estimator.configure(tags=[{}, TAGS][index % 2])
        if index % 20 == 0:
            assert_sound(estimator)
            estimator.directions()
    assert all(
        min(health.skipped.values(), default=1) > 0 for health in estimator.health().values()
    )


@pytest.mark.thorough
@pytest.mark.parametrize('seed', range(24 if COMPILED else 2))
def test_no_sequence_makes_the_state_unsound(seed):
    run_spoilt(seed)


def run_senseless(seed):
    generator = np.random.default_rng(seed)
    count, flat = generator.integers(2, 7), generator.random(3) < 0.8
    places = generator.normal(size=(count, 3)) * flat * generator.choice([0.1, 5.0, 5.0, 1e4])
    settings = Settings(
        tag_height=[0.0, None][seed % 2],
        process_noise=generator.choice([1e-6, 0.3, 1e4]),
        photodiode_normals=np.eye(3).ravel(),
        sun_reference=(1, 0, 0),
    )
    estimator = Estimator(settings, None, dict(enumerate(places)), [None, TAGS][seed // 2 % 2])
    sensors = [*generator.choice(list(SENSORS), generator.integers(1, 7)).tolist(), 'range']
    steps = generator.choice([0.0, 1e-9, 0.01, 0.05, 0.19, 1.9, 3.0, 59.0, 1e5, -0.1], 4)
    factors, time = generator.choice([0.0, 1e-3, 1.0, 1.0, 1.0, 50.0], 3), 0.0
    for index in range(400):
        time += generator.choice(steps)
        sensor, factor = generator.choice([*sensors, 'range']), generator.choice(factors)
        if sensor == 'range':
            anchor = int(generator.integers(count))
            distance = np.linalg.norm(places[anchor] - (1, 2, 0)) * generator.choice([1, 1, factor])
            estimator.add(Range(time, anchor, distance, generator.choice(list(TAGS))))
        else:
            values = factor * SIZES.get(sensor, 4e-5) * generator.normal(size=3)
            estimator.add(Reading(time, str(sensor), values))
        if index % 10 == 0:
            assert_sound(estimator)


@pytest.mark.thorough
@pytest.mark.parametrize('seed', range(24 if COMPILED else 2))
def test_nor_does_a_sequence_that_makes_no_sense_at_all(seed):
    run_senseless(seed)


@pytest.mark.thorough
@compiled
@pytest.mark.parametrize('scene', SCENES)
def test_reordering_within_the_window_changes_nothing(scene):
    height, make = SCENES[scene]
    drive, settings = make(), Settings(tag_height=height, reorder_window=0.2)
    measurements = list(drive.measurements())
    delays = np.random.default_rng(0).uniform(0, 0.2, len(measurements))
    order = np.argsort([item.time for item in measurements] + delays)
    shuffled = fed(drive, settings, measurements=[measurements[index] for index in order])
    first, second = shuffled.estimate(), fed(drive, settings).estimate()
    assert np.array_equal(first.position, second.position)
    assert np.array_equal(first.pose_covariance, second.pose_covariance)
    assert shuffled.resets == 0


def assert_live_equals_replay(drive, settings):
    estimator, rows = Estimator(settings, None, drive.anchors, drive.tags), {}
    for measurement in drive.measurements():
        if estimator.add(measurement) and (estimate := estimator.estimate()):
            rows[estimate.time] = estimate
    estimates = replay(drive, settings)
    assert list(rows) == estimates.time.tolist()
    for part, spread, at, size in (
        ('position', 'position_covariance', slice(0, 3), 3),
        ('quaternion', 'attitude_covariance', slice(3, 6), 4),
    ):
        if (batch := getattr(estimates, part)) is not None:
            live = [getattr(row, part) for row in rows.values()]
            live = [np.full(size, np.nan) if value is None else value for value in live]
            np.testing.assert_allclose(live, batch, rtol=0, atol=1e-12)
            covariance = np.array([row.pose_covariance[at, at] for row in rows.values()])
            started = np.isfinite(batch[:, 0])
            np.testing.assert_allclose(
                covariance[started], getattr(estimates, spread)[started], rtol=1e-9, atol=1e-15
            )


@compiled
@pytest.mark.parametrize('scene', SCENES)
def test_adding_one_by_one_equals_replay(scene):
    height, make = SCENES[scene]
    assert_live_equals_replay(make(), Settings(tag_height=height))


@pytest.mark.thorough
@compiled
@pytest.mark.parametrize(
    ('track', 'height'),
    [
        ('labyrinth/learn', 0.0),
        ('labyrinth_odometry/learn', 0.0),
        ('hanyang/nlos_a2', 1.05),
        ('lias_three_tags/mid', 0.97),
        ('isas/walk1', None),
    ],
)
def test_adding_one_by_one_equals_replay_on_real_recordings(data, track, height):
    drive = read_recording(data / 'uwb' / track)
    end = np.sort(drive.ranges.time)[:10000][-1]
    assert_live_equals_replay(drive.between(-np.inf, end), Settings(tag_height=height))


@compiled
@pytest.mark.parametrize('scene', SCENES)
def test_replay_is_causal_and_reads_no_truth(scene):
    height, make = SCENES[scene]
    drive, settings = make(), Settings(tag_height=height)
    whole = replay(drive, settings)
    for end in (2.0, 5.3):
        part = replay(replace(drive.between(0, end), truth=None), settings)
        assert np.array_equal(part.time, whole.time[whole.time < end])
        assert np.array_equal(part.position, whole.position[: len(part.time)], equal_nan=True)


@pytest.mark.parametrize('count', [0, 1, 50, 150000])
def test_events_are_sorted_as_tuples_and_kept_once(count):
    events = np.random.default_rng(count).integers(0, [count // 40 + 1, 3, 3, 2, 2, 2], (count, 6))
    kept, repeats = sort_events(events.astype(float))
    assert list(map(tuple, kept.tolist())) == sorted(set(map(tuple, events.tolist())))
    assert repeats.sum() == count - len(kept)


@compiled
def test_memory_stays_bounded():
    drive = simulate_uwb(0, 200.0, rate=200)
    estimator, sizes = Estimator(None, None, drive.anchors), []
    parts = [list(drive.between(start, start + 50).measurements()) for start in range(0, 200, 50)]
    tracemalloc.start()
    try:
        for part in parts:
            feed(estimator, part)
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert max(sizes) < 2.5e6
