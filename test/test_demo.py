import re

import pytest

from empirical_kf.cli.main import main

pytest.importorskip('rclpy', reason='the demo needs ROS 2')


@pytest.mark.parametrize('options', [[], ['--satellite']])
def test_the_demo_beats_a_tuned_gaussian_filter_and_saves_a_plot(options, tmp_path, capsys):
    assert main(['demo', '--out', str(tmp_path / 'plot.png'), *options]) == 0
    printed = capsys.readouterr().out
    ours, theirs = (
        float(re.search(rf'{name} +([\d.]+)', printed)[1])
        for name in ('empirical_kf', 'Gaussian filter')
    )
    assert ours < (1.0 if options else 0.5) * theirs
    assert (tmp_path / 'plot.png').read_bytes().startswith(b'\x89PNG')


def test_a_plot_that_cannot_be_written_is_refused_before_any_work(tmp_path, capsys):
    assert main(['demo', '--out', str(tmp_path)]) == 2
    assert 'learning' not in capsys.readouterr().err
