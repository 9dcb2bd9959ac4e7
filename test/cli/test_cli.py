"""The commands, end to end."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from empirical_kf import files
from empirical_kf.cli.main import main
from empirical_kf.simulation import simulate_uwb

COMMAND = [sys.executable, '-m', 'empirical_kf']
ENVIRONMENT = os.environ | {
    'PYTHONPATH': os.pathsep.join([str(Path(files.__file__).parents[2]), *sys.path[1:]])
}


@pytest.fixture(scope='module')
def tracks(tmp_path_factory):
    folder = tmp_path_factory.mktemp('tracks')
    for seed, name in enumerate(['first', 'second']):
        files.write_track(simulate_uwb(seed, duration=10.0), folder / name)
    return folder


@pytest.fixture
def run(tracks, tmp_path, monkeypatch, capfd):
    """Run a command among copies of the tracks; check its status and return what it printed."""
    shutil.copytree(tracks, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        returned = main(list(map(str, arguments)))
        printed = capfd.readouterr()
        assert returned == status, printed.err
        return printed

    return command


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob('*') if path.is_file()}


@pytest.mark.thorough
def test_fit_replay_and_evaluate_a_real_drive(run, data):
    learn, verify = (data / 'uwb' / 'labyrinth' / name for name in ('learn', 'verify'))
    planar = ['-p', 'tag_height:=0']
    assert run('fit', learn, '--out', 'model.yaml', *planar).out
    printed = run('replay', verify, '--model', 'model.yaml', '--out', 'e.csv', *planar)
    assert 'built-in' not in printed.err
    scores = json.loads(run('evaluate', 'e.csv', verify, '--skip', 3, '--json').out)['position']

    estimate = np.genfromtxt('e.csv', delimiter=',', names=True)
    truth = np.genfromtxt(verify / 'truth.csv', delimiter=',', names=True)
    estimate = estimate[estimate['time'] >= estimate['time'][0] + 3]
    errors = [estimate[a] - np.interp(estimate['time'], truth['time'], truth[a]) for a in 'xy']
    assert scores['mean'] == pytest.approx(np.hypot(*errors).mean(), rel=1e-3)
    assert scores['mean'] < 0.135


def test_a_real_attitude_trial_is_scored_inside_its_movement(run, data):
    trial = data / 'attitude' / 'broad' / '11'
    run('replay', trial, '--out', 'e.csv')
    estimate = np.genfromtxt('e.csv', delimiter=',', names=True)
    assert {'qx', 'qy', 'qz', 'qw'} <= set(estimate.dtype.names) and 'x' not in estimate.dtype.names
    scores = json.loads(run('evaluate', 'e.csv', trial / 'truth.csv', '--json').out)['attitude']
    spans = np.loadtxt(trial / 'movement.csv', delimiter=',', skiprows=1, ndmin=2)
    truth = np.loadtxt(trial / 'truth.csv', delimiter=',', skiprows=1)
    moving = estimate[
        np.any([(estimate['time'] >= a) & (estimate['time'] <= b) for a, b in spans], 0)
    ]
    ours = Rotation.from_quat(np.transpose([moving[f'q{axis}'] for axis in 'xyzw']))
    theirs = Slerp(truth[:, 0], Rotation.from_quat(truth[:, 1:]))(moving['time'])
    assert 0.9 * len(moving) < scores['count'] <= len(moving)
    assert scores['mean'] == pytest.approx((ours * theirs.inv()).magnitude().mean(), rel=0.05)


def test_a_real_bag_is_replayed_and_scored_against_a_table(run, data):
    pytest.importorskip('rosbags')
    track = data / 'uwb' / 'isas' / 'walk2'
    bag = data / 'bags' / 'isas' / 'ISAS-Walk2.bag'
    options = ['-p', f'anchors_file:={track}/anchors.csv', '-p', 'imu_topic:=none']
    run('replay', bag, '--out', 'e.csv', *options)
    assert json.loads(run('evaluate', 'e.csv', track, '--json').out)['position']['mean'] < 0.4


def test_a_real_log_with_no_header(run, data):
    Path('site.csv').write_text('id,x,y,z\nA0,0,0,1.2\nA1,20,0,1.2\nA2,20,40,1.2\nA3,0,40,1.2\n')
    log = next((data / 'logs' / 'trek1000').glob('op15*'))
    settings = ['anchors_file:=site.csv', 'time_unit:=ms', 'range_scale:=0.001', 'tag_height:=1.2']
    run('replay', log, '--out', 'e.csv', *(f'--param={setting}' for setting in settings))
    estimates, rows = files.read_estimates('e.csv'), np.loadtxt(log)
    assert np.diff(estimates.time).max() < 1
    ranges = rows[-len(estimates.time) :, 2:] / 1000
    corners = [[0, 0], [20, 0], [20, 40], [0, 40]]
    distances = np.linalg.norm(estimates.position[:, None, :2] - corners, axis=2)
    assert len(ranges) > 0.9 * len(rows)
    assert np.median(np.abs(distances - ranges)) < 0.5


def test_evaluate_prints_known_errors(run):
    Path('truth.csv').write_text('time,x,y\n' + ''.join(f'{t / 10},{t},0\n' for t in range(11)))
    Path('e.csv').write_text(
        'time,x,y,z,cov_xx,cov_xy,cov_xz,cov_yy,cov_yz,cov_zz\n'
        '0.25,2.5,1,0,1,0,0,1,0,0\n0.75,7.5,-3,0,1,0,0,1,0,0\n'
    )
    words = ' '.join(run('evaluate', 'e.csv', 'truth.csv').out.split())
    assert 'mean 2.0000 m RMS 2.2361 m 95th percentile 2.9000 m coverage 0.5000' in words
    assert 'over 1 estimates' in run('evaluate', 'e.csv', 'truth.csv', '--skip', 0.1).out


def test_replay_never_opens_the_truth_and_names_its_model(run):
    assert 'built-in' in run('replay', 'first', '--out', 'a.csv').err
    Path('first/truth.csv').write_text('not a table')
    run('replay', 'first', '--out', 'b.csv')
    assert Path('a.csv').read_bytes() == Path('b.csv').read_bytes()
    assert 'truth.csv' in run('fit', 'first', '--out', 'm.yaml', status=2).err
    run('fit', 'first', '--no-truth', '--out', 'm.yaml')
    assert files.load_model('m.yaml').ranges


@pytest.mark.thorough
def test_a_model_is_the_same_however_it_is_given(run):
    run('fit', 'first', 'second', '--out', 'm.yaml', '--report', 'fit.html')
    assert '<svg' in Path('fit.html').read_text() or 'data:image' in Path('fit.html').read_text()
    ways = [['--model', 'm.yaml'], ['-p', 'model_file:=m.yaml'], ['--params-file', 'm.yaml'], []]
    for index, way in enumerate(ways):
        run('replay', 'second', '--out', f'{index}.csv', *way)
    first, second, third, built_in = (Path(f'{index}.csv').read_bytes() for index in range(4))
    assert first == second == third != built_in


def test_a_track_saved_by_a_spreadsheet_gives_the_same_bytes(run):
    files.write_track(simulate_uwb(duration=5.0, grouped=True), 'clean')
    shutil.copytree('clean', 'saved')
    for path in Path('saved').iterdir():
        header, *rows = path.read_text().replace(',', ';').replace('.', ',').splitlines()
        np.random.default_rng(0).shuffle(rows)
        path.write_text('\r\n'.join(['Exported', '', header.upper(), *rows]), encoding='utf-16')
    run('replay', 'clean', 'saved', '--out', 'both')
    assert Path('both/saved.csv').read_bytes() == Path('both/clean.csv').read_bytes()


def test_smoothing_lowers_the_error(run):
    errors = []
    for options in ([], ['--smooth']):
        run('replay', 'first', '--out', 'e.csv', *options)
        errors.append(
            json.loads(run('evaluate', 'e.csv', 'first', '--json').out)['position']['rms']
        )
    assert errors[1] < errors[0]
    run('evaluate', 'e.csv', 'first', '--report', 'e.html')
    assert '</html>' in Path('e.html').read_text()


@pytest.mark.parametrize('ending', ['tum', 'mcap'])
def test_other_formats_hold_the_same_track(run, ending):
    if ending == 'mcap':
        pytest.importorskip('rosbags')
    run('replay', 'first', '--out', 'e.csv')
    run('replay', 'first', '--out', f'e.{ending}')
    printed = run('evaluate', 'e.csv', f'e.{ending}', '--json', '-p', 'truth_topic:=/pose')
    scores = json.loads(printed.out)['position']
    assert scores['count'] >= len(files.read_estimates('e.csv').time) - 2
    assert scores['rms'] < 1e-5


def test_several_recordings_go_to_a_folder_and_one_failure_spares_the_rest(run):
    shutil.copytree('second', 'other/first')
    printed = run('replay', 'first', 'absent', 'other/first', '--out', 'all', status=2)
    assert "'absent' does not exist" in printed.err and '1 of 3' in printed.err
    run('replay', 'second', '--out', 'alone.csv')
    assert len(os.listdir('all')) == 2
    assert Path('all/other_first.csv').read_bytes() == Path('alone.csv').read_bytes()


def test_fit_on_plain_residuals(run):
    residuals = np.random.default_rng(0).normal(0.3, 0.1, 2000)
    np.savetxt('a.txt', residuals[:1000])
    np.savetxt('b.csv', 1000 * residuals[1000:], header='residual_mm')
    run('fit', 'a.txt', 'b.csv', '--out', 'm.yaml')
    noise = files.load_model('m.yaml').ranges.noise
    assert (noise.median, noise.spread) == pytest.approx((0.3, 0.1), abs=0.01)


@pytest.mark.parametrize(
    ('line', 'cause'),
    [
        ('replay absent --out e.csv', 'does not exist'),
        ('replay first --out e.csv --model absent.yaml', 'absent.yaml'),
        ('replay first --out e.csv --model first/anchors.csv', 'anchors.csv'),
        ('replay first --out e.csv -p tag_hieght:=1', 'did you mean tag_height'),
        ('replay first --out absent/e.csv', 'no folder absent'),
        ('replay first --out second', 'is a folder'),
        ('replay first second --out e.csv', 'need a folder'),
        ('replay first --out first/ranges.csv', 'overwrite'),
        ('replay first --out second/../first/truth.csv', 'overwrite'),
        ('replay first --out first/imu.csv', 'change the input'),
        ('replay first/ranges.csv --out first/anchors.csv', 'overwrite'),
        ('replay first --out second/anchors.csv -p anchors_file:=second/anchors.csv', 'overwrite'),
        ('replay first --out e.bag', 'as .mcap'),
        ('replay first --out e.db3 --format mcap', 'as .mcap'),
        ('fit --out bag/part.mcap first', 'name of a bag'),
        ('replay first --out bag/part.mcap', 'part of the bag'),
        ('replay bag/part.mcap --out bag/metadata.yaml', 'name of a bag'),
        ('replay bag/metadata.yaml --out bag/part.mcap', 'change the input bag'),
        ('replay bag --out bag/imu.csv', 'change the input bag'),
        ('fit first/anchors.csv first/ranges.csv --out m.yaml', "track's folder"),
        ('fit first absent --out m.yaml', 'does not exist'),
        ('fit first --out m.yaml --report m.yaml', 'two outputs'),
        ('fit few.txt --out m.yaml', 'few.txt: range: too few'),
        ('fit few.txt first --out m.yaml', 'only residuals'),
        ('fit few.txt --out few.txt', 'overwrite'),
        ('evaluate first/ranges.csv first', 'neither a position nor an attitude'),
        ('evaluate first/truth.csv first --skip 99', 'first/truth.csv against first'),
    ],
)
def test_bad_input_gives_status_2_and_changes_nothing(run, tmp_path, line, cause):
    Path('few.txt').write_text('0.1\n0.2\n')
    Path('bag').mkdir()
    for name in ('metadata.yaml', 'part.mcap'):
        Path('bag', name).write_text('recorded')
    before = contents(tmp_path)
    assert cause in run(*line.split(), status=2).err
    assert contents(tmp_path) == before


def test_a_parameter_without_its_option_is_not_taken_for_a_recording(capsys):
    with pytest.raises(SystemExit, match='2'):
        main(['replay', 'first', 'tag_height:=0.3', '--out', 'e.csv'])
    assert 'put -p before it' in capsys.readouterr().err


def test_a_file_cannot_drive_the_terminal(run):
    Path('p.yaml').write_text('"\\e[2Jodd": 1\n')
    printed = run('replay', 'absent', '--out', 'e.csv', '--params-file', 'p.yaml', status=2)
    assert '\\x1b[2Jodd' in printed.err and '\x1b' not in printed.err


def test_help_imports_nothing_heavy():
    environment = ENVIRONMENT | {'PYTHONPROFILEIMPORTTIME': '1'}
    done = subprocess.run([*COMMAND, '--help'], env=environment, capture_output=True, text=True)
    assert done.returncode == 0
    assert all(command in done.stdout for command in ('fit', 'replay', 'evaluate', 'demo'))
    imported = {line.rpartition('|')[2].strip() for line in done.stderr.splitlines()}
    assert 'argparse' in imported and not imported & {'numpy', 'yaml', 'rclpy', 'tqdm'}


def test_a_closed_pipe_ends_it_quietly(tracks):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ['evaluate', tracks / 'first' / 'truth.csv', tracks / 'first']
    done = subprocess.run(
        [*COMMAND, *arguments], env=ENVIRONMENT, stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b'')


@pytest.mark.thorough
@pytest.mark.parametrize(
    ('number', 'copies'), [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGTERM, 2)]
)
def test_an_interruption_leaves_nothing_behind(tmp_path, number, copies):
    files.write_track(replace(simulate_uwb(duration=1000.0), truth=None), tmp_path / 'long')
    out = tmp_path / 'out'
    process = subprocess.Popen(
        [*COMMAND, 'replay', *[tmp_path / 'long'] * copies, '--out', f'{out}/'],
        # The NumPy path is slow enough to be caught at work on any machine.
        env=ENVIRONMENT | {'EMPIRICAL_KF_PURE_PYTHON': '1'},
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not any(names for _, _, names in os.walk(out)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.02)
        os.killpg(process.pid, number)
        _, errors = process.communicate(timeout=120)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 128 + number
    assert b'Traceback' not in errors
    assert os.listdir(out) == []


def test_a_terminal_gets_a_progress_bar(tracks, tmp_path):
    ours, theirs = pty.openpty()
    arguments = ['replay', tracks / 'first', '--out', tmp_path / 'e.csv']
    with subprocess.Popen([*COMMAND, *arguments], env=ENVIRONMENT, stderr=theirs):
        os.close(theirs)
        shown = b''
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert b'replaying   0%|' in shown and b'wrote' in shown
