"""The compiled kernel against the NumPy reference, and what it refuses."""

import os
import subprocess
import sys
from dataclasses import fields, replace
from itertools import repeat

import numpy as np
import pytest
from attitude_scenes import eventful, imu, only, waving, with_photodiodes

from empirical_kf.estimation import Settings, kernel
from empirical_kf.estimation.kernel import protocol, reference, structs
from empirical_kf.estimation.replaying import Player
from empirical_kf.files import read_recording
from empirical_kf.filtering.smoother import Trace
from empirical_kf.models import LinkModel, Model, MotionModel, TagModel, builtin
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Block, Configuration, Kind, Layout
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors import catalogue
from empirical_kf.simulation import simulate_uwb
from empirical_kf.simulation.satellite import simulate_satellite

compiled = pytest.mark.skipif(not kernel.COMPILED, reason='the Cython kernel is not built')

TAGS = {'a': (0.3, 0.2, 0.0), 'b': (-0.3, 0.1, 0.1), 'c': (0.0, -0.3, 0.0)}
NORMALS = np.vstack([np.eye(3), -np.eye(3)])
LEARNED = Model(
    ranges=replace(
        builtin.RANGES,
        scale=0.01,
        delay=0.04,
        excess_path=0.7,
        tags=tuple(TagModel(tag=tag, pattern=(0.03, -0.02, 0.04, 0.01, 0.05)) for tag in ('', 'a')),
        links=(LinkModel(anchor='2', offset=0.1, noise=NoiseModel.student(0.1, 2.0)),),
    ),
    motion=MotionModel(
        odometry_delay=0.02,
        odometry_shapes=(NoiseModel.student(0.8, 3.0), NoiseModel.gaussian(1.0)),
    ),
)
TURNED = (0.1, -0.2, 0.3)

GENERATED = {
    'spatial': lambda: (simulate_uwb(1, 4, outliers=0.05), Settings(), LEARNED),
    'paper': lambda: (simulate_uwb(2, 4, tag_height=1), Settings(tag_height=1, method='paper')),
    'more links than slots': lambda: (simulate_uwb(3, 1, rate=400, anchors=40), Settings()),
    'tags': lambda: (simulate_uwb(4, 3, rate=120, tags=TAGS, grouped=True), Settings()),
    'odometry': lambda: (simulate_uwb(5, 5, rate=30, odometry=True), Settings(), LEARNED),
    'ranges and imu': lambda: (simulate_uwb(6, 2, imu=True, tags=TAGS), Settings(), LEARNED),
    'everything': lambda: (
        simulate_uwb(7, 2, imu=True, odometry=True, tag_height=1),
        Settings(tag_height=1, imu_delay=0.01, magnetometer_delay=0.02),
    ),
    'mounted': lambda: (
        imu(waving(), 3, field_rate=20),
        Settings(imu_rotation=TURNED, magnetometer_rotation=TURNED),
    ),
    'rest, a clipped flick, a held field and a magnet': lambda: (eventful(), Settings()),
    'no gyro': lambda: (only(imu(waving(), 3), 'accelerometer', 'magnetometer'), Settings()),
    'satellite': lambda: (simulate_satellite(1, 15), Settings(sun_delay=0.05)),
    'photodiodes': lambda: (
        with_photodiodes(simulate_satellite(2, 8, gyro=True), NORMALS),
        Settings(photodiode_normals=NORMALS.ravel()),
    ),
}
REAL = {
    'uwb/labyrinth_odometry/learn': 0.0,
    'uwb/hanyang/nlos_a2': 1.05,
    'uwb/lias_three_tags/mid': 0.97,
    'uwb/isas/walk1': None,
    'attitude/broad/28': None,
}


def everything_computed(player, model):
    details = np.zeros((len(player.events), Detail.WIDTH))
    tracker = player.tracker(model)
    segments = list(tracker.run(player.events, 0, len(player.events), details, repeat(0)))
    found = {'details': details, 'mean': tracker.belief.state.mean}
    for index, segment in enumerate(segments):
        found[f'rows {index}'] = segment.rows
        found.update({f'{name} {index}': part for name, part in segment.trace._asdict().items()})
    return found


def assert_kernels_agree(monkeypatch, player, model=None):
    fast = everything_computed(player, model or Model())
    monkeypatch.setattr(kernel, 'Kernel', reference.Kernel)
    slow = everything_computed(player, model or Model())
    assert np.count_nonzero(fast['details'][:, Detail.STATUS]) > 50
    assert fast.keys() == slow.keys()
    for name, expected in slow.items():
        # States differ in unit by many powers of ten, so each column has its own scale.
        scale = np.abs(expected).max(axis=0, initial=0.0) + 1e-9 * np.abs(expected).max(initial=0.0)
        assert np.all(np.abs(fast[name] - expected) <= 1e-6 * scale + 1e-12), name


@compiled
@pytest.mark.parametrize('name', GENERATED)
def test_kernels_agree_on_generated_recordings(monkeypatch, name):
    recording, settings, *model = GENERATED[name]()
    assert_kernels_agree(monkeypatch, Player(recording, settings), *model)


@compiled
@pytest.mark.parametrize('name', REAL)
def test_kernels_agree_on_real_recordings(monkeypatch, data, name):
    player = Player(read_recording(data / name), Settings(tag_height=REAL[name]))
    middle = len(player.events) // 2
    assert_kernels_agree(
        monkeypatch, player.part(middle, middle + (500 if 'uwb' in name else 1000))
    )


@pytest.fixture
def running():
    player = Player(simulate_uwb(0, 2))
    belief = player.advance(Model(), None).belief
    return belief, player.events[-5:] + [1, 0, 0, 0, 0, 0]


def changed(events, column, value):
    events = events.copy()
    events[-1, column] = value
    return events


@compiled
@pytest.mark.parametrize(
    'spoil',
    [
        lambda memory, events: (memory[:-1], events),
        lambda memory, events: (memory.astype(np.float32), events),
        lambda memory, events: (np.repeat(memory, 2)[::2], events),
        lambda memory, events: (None, events),
        lambda memory, events: (memory, None),
        lambda memory, events: (memory, events[:, :5].copy()),
        lambda memory, events: (memory, events.astype(int)),
        lambda memory, events: (memory, events.ravel()),
        lambda memory, events: (memory, np.asfortranarray(events)),
        lambda memory, events: (memory, changed(events, 1, len(Kind))),
        lambda memory, events: (memory, changed(events, 1, np.nan)),
        lambda memory, events: (memory, changed(events, 1, Kind.PHOTODIODES)),
        lambda memory, events: (memory, changed(events, 2, 6)),
        lambda memory, events: (memory, changed(events, 2, -1)),
    ],
)
def test_wrong_arrays_raise_and_change_nothing(running, spoil):
    belief, events = running
    before = belief.state.data.copy()
    with pytest.raises((ValueError, TypeError)):
        belief.kernel.run(*spoil(belief.state.data, events), False)
    np.testing.assert_array_equal(belief.state.data, before)


@compiled
def test_outputs_that_are_too_small_raise(running):
    belief, events = running
    layout, width = belief.state.layout, protocol.row_width(belief.state.layout)
    for outputs in (
        {'rows': np.empty((4, width))},
        {'rows': np.empty((5, width - 1))},
        {'rows': np.empty((5, width), dtype=np.float32)},
        {'details': np.zeros((5, 3))},
        {'trace': Trace.empty(5, layout.size - 1, layout.reported)},
    ):
        with pytest.raises(ValueError):
            belief.kernel.run(belief.state.data, events, False, **outputs)


@compiled
def test_a_layout_or_tuning_that_does_not_fit_raises(running):
    belief, events = running
    position, velocity = Block('position', 3), Block('velocity', 3)
    for blocks, configuration in (
        ([position], Configuration(position=True)),
        ([replace(position, size=2), velocity], Configuration(position=True)),
        ([Block('attitude', 3)], Configuration(attitude=True)),
    ):
        with pytest.raises(ValueError, match='layout'):
            kernel.Kernel(Layout(blocks, catalogue.memories(), configuration), belief.tuning)
    links = belief.tuning.links
    for item in fields(links)[:5]:
        short = replace(links, **{item.name: getattr(links, item.name)[:-1]})
        with pytest.raises(ValueError):
            kernel.Kernel(belief.state.layout, replace(belief.tuning, links=short))
    belief.state.status.enabled[Kind.MAGNETOMETER] = 1
    with pytest.raises(ValueError, match='lacks a block'):
        belief.kernel.run(belief.state.data, events, False)


def test_the_structs_are_those_of_the_classes():
    assert structs.PATH.read_text() == structs.source()


def test_the_numpy_path_runs_and_says_so_once():
    program = (
        'from empirical_kf.estimation import replay\n'
        'from empirical_kf.simulation import simulate_uwb\n'
        'print(len(replay(simulate_uwb(0, 6), notify=print).time) > 300)'
    )
    environment = {**os.environ, 'EMPIRICAL_KF_PURE_PYTHON': '1'}
    output = subprocess.check_output([sys.executable, '-c', program], env=environment, text=True)
    assert output.count('NumPy path') == 1
    assert output.endswith('True\n')
