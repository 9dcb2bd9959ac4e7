"""The nodes as processes: exit status, signals and threads."""

import signal
import sys

import pytest


@pytest.mark.parametrize(
    ('parameters', 'message'),
    [
        ({'tag_height': 'high'}, 'parameter tag_height must be a number'),
        ({'model_file': 'absent.yaml'}, 'absent.yaml'),
        ({'imu_topic': 'my imu'}, "the imu topic 'my imu' is not a valid name"),
    ],
)
def test_bad_input_ends_it_with_status_2_and_the_cause(rig, parameters, message):
    process = rig.ros.start('filter_node', parameters)
    assert process.popen.wait(60) == 2
    assert message in process.log


@pytest.mark.parametrize('number', [signal.SIGINT, signal.SIGTERM])
def test_signals_end_every_node_with_status_0(rig, number):
    processes = [rig.ros.start(name) for name in ('filter_node', 'noise_model_node', 'player_node')]
    for process in processes:
        rig.said('ready', process)
    # A terminal and the launch system may each send one.
    for process in processes:
        process.popen.send_signal(number)
    assert [process.stop(number) for process in processes] == [0, 0, 0]


def test_blas_gets_one_thread(rig):
    script = (
        'import os, sys\n'
        '[os.environ.pop(name) for name in list(os.environ) if name.endswith("_NUM_THREADS")]\n'
        'from empirical_kf.ros.filter_node import main\n'
        'assert "numpy" not in sys.modules\n'
        'status = main()\n'
        'print("threads:", os.environ["OPENBLAS_NUM_THREADS"])\n'
        'sys.exit(status)\n'
    )
    process = rig.ros.run([sys.executable, '-c', script])
    rig.said('ready', process)
    assert process.stop() == 0 and 'threads: 1' in process.log
