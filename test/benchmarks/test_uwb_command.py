"""How the UWB benchmark scores, summarises and caches, against figures in closed form."""

import math
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmark import uwb, uwb_cache, uwb_cases, uwb_tables
from benchmark.peers import run_plain_ekf
from benchmark.uwb_cases import Result, real_case, site_case
from benchmark.uwb_tables import Row
from benchmark.uwb_ways import NO_MODEL, NO_TRUTH, measure
from empirical_kf.estimation import Estimates

WAYS = [NO_MODEL, NO_TRUTH]


def shifted(recording, shift, start=0.0):
    """The truth from `start` on, off by `shift`, and by 100 m more in the first 3 s."""
    truth = recording.truth.position.select(recording.truth.position.time >= start)
    position = truth.values + shift + 100 * (truth.time < 3)[:, None]
    return Estimates(truth.time, position, np.tile(np.eye(3), (len(position), 1, 1)))


def test_a_site_has_a_horizontal_error_and_a_coverage_in_3d():
    case = site_case(1, 10.0)
    result = case.score([shifted(case.verifying[0], (0.3, 0.4, 12.0))])
    assert result == Result(pytest.approx(0.5), 0.0)


def test_runs_are_pooled_by_their_estimates_and_a_late_start_is_named():
    (run,) = site_case(1, 10.0).verifying
    case = replace(site_case(1, 10.0), verifying=[run, run], horizontal=False)
    result = case.score([shifted(run, (0, 0, 1.0)), shifted(run, (0, 0, 4.0), start=8.0)])
    assert result.error == pytest.approx((176 * 1.0 + 51 * 4.0) / 227)
    assert result.coverage == pytest.approx(176 / 227)
    assert result.remark == 'no position for the first 8.0 s'


def test_a_run_that_fails_is_the_worst_result():
    case = site_case(1, 10.0)
    case = replace(case, verifying=[replace(case.verifying[0], anchors={})])
    result = measure(case, [NO_MODEL])[NO_MODEL]
    assert (result.error, result.coverage) == (math.inf, 0.0)
    assert 'anchor' in result.remark


def row(name, plain, fitted, **peers):
    ours = {NO_MODEL: Result(*plain), NO_TRUTH: Result(*fitted)}
    return Row(name, ours, {peer: Result(error, 1.0) for peer, error in peers.items()})


def test_the_summary_of_sites(capsys):
    rows = [row('a', (0.5, 0.9), (1.0, 0.9), ekf=4.0), row('b', (2.0, 0.7), (1.0, 0.8), ekf=1.0)]
    uwb_tables.print_worst(rows, WAYS)
    assert capsys.readouterr().out.splitlines()[2] == '| b | No model | 2.000 / 0.70 | 2.00 |  |'
    uwb_tables.print_sites(rows, WAYS)
    assert capsys.readouterr().out.splitlines()[2:7] == [
        '| To the plain EKF | 0.50 | 0.50 |',
        '| The same on the worst site | 2.00 | 1.00 |',
        '| Sites over 1.5 times the EKF | 1 | 0 |',
        '| Sites with coverage under 0.8 | 1 | 0 |',
        '| Sites where the fit adds over 15% |  | 1 |',
    ]


def test_the_ratio_on_real_sets_is_to_the_best_peer_of_each(capsys):
    rows = [
        row('lias', (1.0, 0.9), (0.5, 0.9), first=1.0, second=2.0),
        row('husky', (9.0, 0.9), (math.inf, 0.0)),
        row('isas', (4.0, 0.9), (0.5, 0.9), first=3.0, second=1.0),
    ]
    uwb_tables.print_real(rows, WAYS)
    assert capsys.readouterr().out.splitlines()[3:6] == [
        '| isas | 1.000, second | 4.000 / 0.90 | 0.500 / 0.90 |',
        '| **To the best peer, over these 2** |  | **2.00** | **0.50** |',
        '| husky |  | 9.000 / 0.90 | failed |',
    ]


def test_the_plain_ekf_has_a_ratio_of_its_own_and_is_never_the_best_peer(capsys):
    rows = [
        replace(row(name, (error, 0.9), (1.0, 0.9), tuned=8.0), plain=Result(2.0, 0.5))
        for name, error in (('lias', 0.5), ('isas', 2.0))
    ]
    uwb_tables.print_real(rows, WAYS)
    printed = capsys.readouterr().out
    assert '| lias | 8.000, tuned |' in printed
    assert '| **Over these 2** |  | **0.50** | **0.50** |' in printed
    assert '| **The worst** |  | **1.00** | **0.50** |' in printed


def test_development_keeps_off_the_verifying_runs_and_the_reported_seeds():
    for name in uwb_cases.SETS:
        held_back = set(uwb_cases.track_folders(name)[1])
        assert not any(held_back & set(runs) for runs in uwb_cases.track_folders(name, True))
    with pytest.raises(SystemExit):
        uwb.main(['--develop', '--sites', '1001'])


def test_absent_recordings_are_skipped_with_a_reason(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(uwb, 'DATA', tmp_path / 'absent')
    uwb.main(['--no-sites'])
    assert 'skipped the real sets' in capsys.readouterr().out


def test_a_peer_is_run_again_only_when_its_source_changes(data, tmp_path, monkeypatch):
    tuned = []

    def peer(learning, height):
        tuned.append(height)
        return lambda recording: run_plain_ekf(recording.between(0, 10), height)

    shutil.copy(uwb_cache.SOURCE / 'kalman.py', tmp_path)
    monkeypatch.setattr(uwb_cache, 'SOURCE', tmp_path)
    monkeypatch.setattr(uwb_cache, 'CACHE', tmp_path / 'cache')
    monkeypatch.setitem(uwb_cache.PEERS, 'Plain', peer)
    case = real_case('labyrinth', develop=True)
    for _ in range(2):
        (stored,) = uwb_cache.peer_estimates('Plain', case, develop=True)
    assert len(tuned) == 1
    fresh = run_plain_ekf(case.verifying[0].between(0, 10), 0.0)
    assert case.score([stored]) == case.score([fresh])
    (tmp_path / 'kalman.py').write_text('')
    uwb_cache.peer_estimates('Plain', case, develop=True)
    assert len(tuned) == 2
