import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip('rclpy', reason='the demo needs ROS 2')


def demo(*options):
    command = [sys.executable, '-m', 'empirical_kf', 'demo', *options]
    return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)


@pytest.mark.thorough
@pytest.mark.parametrize(('options', 'share'), [([], 0.5), (['--satellite'], 1.0)])
def test_the_demo_beats_a_tuned_gaussian_filter_and_saves_a_plot(options, share, tmp_path):
    result = demo('--out', tmp_path / 'plot.png', *options)
    assert result.returncode == 0, result.stderr
    ours, theirs = (
        float(re.search(rf'{name} +([\d.]+)', result.stdout)[1])
        for name in ('empirical_kf', 'Gaussian filter')
    )
    assert ours < share * theirs
    assert (tmp_path / 'plot.png').read_bytes().startswith(b'\x89PNG')


def test_a_plot_that_cannot_be_written_is_refused_before_any_work(tmp_path):
    result = demo('--out', tmp_path)
    assert result.returncode == 2 and 'learning' not in result.stderr
