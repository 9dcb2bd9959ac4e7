"""The HTML reports and the comparison plot, read back as a browser would read them."""

import base64
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import matplotlib.image
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Estimates, Settings, replay
from empirical_kf.estimation.kernel import COMPILED
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.files import read_recording
from empirical_kf.learning import fit, fit_residuals
from empirical_kf.learning.result import Fit, Residuals
from empirical_kf.models import LinkModel, Model, RangeModel
from empirical_kf.models.parameters import SensorModel
from empirical_kf.noise import fit_noise
from empirical_kf.report import write_comparison_plot, write_evaluation_report, write_fit_report
from empirical_kf.report.drawing import peaks
from empirical_kf.simulation import simulate_uwb

pytestmark = pytest.mark.filterwarnings('error::RuntimeWarning', 'error::UserWarning')

MARKUP = '<script>document.title="run"</script><b class="x">&amp;'
ODD_IDS = ['$\\bad{$', '<i>&"', '_7', '天线', 'a\x00\udc80']


class Report(HTMLParser):
    """A report's tags, its text, and the text inside each of its pictures."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), '', {}
        self.feed(path.read_text(encoding='utf-8'))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert 'href' not in attributes
        if 'src' in attributes:
            kind, picture = attributes['src'].split(',')
            assert kind == 'data:image/svg+xml;base64'
            root = ElementTree.fromstring(base64.b64decode(picture))
            self.pictures[attributes['alt']] = [text.strip() for text in root.itertext()]

    def handle_data(self, data):
        self.text += data + ' '


def estimates_of(recording, count=500):
    time = np.linspace(0, recording.truth.position.time[-1], count)
    position = position_at(recording.truth, time) + (0.03, 0.04, 0) * np.sign(np.sin(time))[:, None]
    covariance = np.tile(np.eye(3) * 1e-3, (count, 1, 1))
    return Estimates(
        time, position, covariance, None, attitude_at(recording.truth, time), covariance
    )


def fit_of(names, count=3000, **fields):
    generator = np.random.default_rng(0)
    errors = 0.05 * generator.standard_t(2, count)
    noise, rows = fit_noise(errors).model, np.arange(count)
    links = tuple(LinkModel(anchor=name, offset=0.123, offset_deviation=0.01) for name in names)
    residuals = Residuals('range', 'm', noise, errors, rows / 50, errors, rows % len(names), names)
    model = Model(ranges=RangeModel(noise=noise, bias_deviation=0.0625, links=links))
    return Fit(model, residuals=(residuals,), **fields)


@pytest.fixture(scope='module')
def recording():
    return simulate_uwb(duration=20, imu=True)


@pytest.fixture(scope='module')
def odd_report(recording, tmp_path_factory):
    anchors = dict(zip(ODD_IDS, recording.anchors.values()))
    track = replace(recording, name=MARKUP, anchors=anchors)
    result = fit_of(ODD_IDS, choices=(f'chose {MARKUP}',), warnings=(f'beware {MARKUP}',))
    path = tmp_path_factory.mktemp('report') / 'fit.html'
    write_fit_report(path, result, [(track, estimates_of(recording))])
    return path


def test_a_fit_report_shows_every_part(odd_report):
    report = Report(odd_report)
    assert list(report.pictures) == [
        'Density, map and tails of the range',
        'Errors by anchor',
        'Learned offsets',
        'Correlation of the range',
        'The track',
        'The height',
        'Error against time',
    ]
    assert {'Position error', 'Attitude error', '95% bound'} <= set(
        report.pictures['Error against time']
    )
    for text in ('3,000 errors', '0.123', 'ranges.bias_deviation 0.0625', 'position 0.0499 m'):
        assert text in report.text


def test_users_text_stays_text(odd_report):
    report = Report(odd_report)
    assert not report.tags & {'script', 'b', 'i'}
    for lead in ('chose', 'beware', 'Track of'):
        assert f'{lead} {MARKUP}' in report.text
    for picture in ('Errors by anchor', 'Learned offsets', 'The track'):
        assert set(ODD_IDS[:4]) <= set(report.pictures[picture])


def test_a_browser_draws_every_picture(odd_report, tmp_path):
    browser = shutil.which('chromium')
    if not browser or 'snap' in browser:
        pytest.skip('needs chromium, and not as a snap, which cannot read temporary files')
    # The report's own policy forbids scripts, so a page beside it loads a copy without the policy.
    probe = tmp_path / 'probe.html'
    count = 'document.title = [...document.images].filter(image => image.naturalWidth).length'
    page = odd_report.read_text(encoding='utf-8').replace('Content-Security-Policy', 'unused')
    probe.write_text(f'{page}<script>onload = () => {count}</script>', encoding='utf-8')
    flags = [
        '--headless',
        '--disable-gpu',
        '--disable-quic',
        '--no-first-run',
        '--disable-background-networking',
        '--disable-component-update',
        '--disable-sync',
        '--dump-dom',
    ]
    flags += ['--no-sandbox'] if hasattr(os, 'geteuid') and os.geteuid() == 0 else []
    command = [browser, *flags, f'--user-data-dir={tmp_path / "profile"}', probe.as_uri()]
    shown = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout
    assert b'<title>7</title>' in shown


@pytest.mark.thorough
def test_many_anchors_and_rows_give_a_small_report_that_names_them_all(tmp_path):
    recording = simulate_uwb(duration=600, rate=1, anchors=128)
    result = fit_of(tuple(recording.anchors), 200_000)
    write_fit_report(tmp_path / 'fit.html', result, [(recording, estimates_of(recording, 200_000))])
    assert (tmp_path / 'fit.html').stat().st_size < 3e6
    assert set(recording.anchors) <= set(Report(tmp_path / 'fit.html').pictures['Errors by anchor'])


def test_a_track_without_truth_shows_its_uncertainty(recording, tmp_path):
    estimates = estimates_of(recording)
    estimates.quaternion[:50] = np.nan
    track = (replace(recording, truth=None), estimates)
    write_fit_report(tmp_path / 'fit.html', Fit(Model()), [track])
    assert list(Report(tmp_path / 'fit.html').pictures) == [
        'The track',
        'The height',
        'Uncertainty of the position',
        'Uncertainty of the attitude',
    ]


def test_few_quantised_field_errors_are_shown_in_microtesla(tmp_path):
    errors = 1e-6 * np.tile([-1.0, 0, 0, 0, 1], 4)
    noise, rows = fit_noise(errors).model, np.arange(20)
    residuals = Residuals('magnetometer x', 'T', noise, errors, rows, errors, 0 * rows, ('x',))
    write_fit_report(tmp_path / 'fit.html', Fit(Model(), residuals=(residuals,)))
    (picture,) = Report(tmp_path / 'fit.html').pictures.values()
    assert 'error (µT)' in picture


def test_an_evaluation_report_names_the_fault_and_needs_no_covariance(recording, tmp_path):
    good = estimates_of(recording)
    with matplotlib.rc_context({'text.usetex': True}):
        estimates = Estimates(good.time, good.position + (2, 0, 0))
        write_evaluation_report(tmp_path / 'run.html', estimates, recording.truth, MARKUP)
    report = Report(tmp_path / 'run.html')
    for text in (f'Evaluation of {MARKUP}', 'shifted from the ground truth', 'no covariance'):
        assert text in report.text
    assert '95% bound' not in report.pictures['Error against time']


def test_one_perfect_estimate_is_enough_for_a_report(recording, tmp_path):
    write_evaluation_report(tmp_path / 'run.html', estimates_of(recording, 1), recording.truth, '')
    assert 'position 0 m 0 m 0 m 100.0% 1 ' in Report(tmp_path / 'run.html').text


def test_a_diverged_estimate_is_reported(recording, tmp_path):
    estimates = estimates_of(recording)
    estimates.position[300:] = 1e200
    write_evaluation_report(tmp_path / 'run.html', estimates, recording.truth, '')
    assert 'overconfident' in Report(tmp_path / 'run.html').text


def test_a_failed_report_leaves_the_old_one(recording, tmp_path):
    path, estimates = tmp_path / 'run.html', estimates_of(recording)
    path.write_text('old')
    with pytest.raises(EmpiricalKfError, match='run: the times do not overlap'):
        late = replace(estimates, time=estimates.time + 100)
        write_evaluation_report(path, late, recording.truth, 'run')
    with pytest.raises(EmpiricalKfError, match='no folder'):
        write_evaluation_report(tmp_path / 'no' / 'run.html', estimates, recording.truth, 'run')
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == 'old'


def test_the_comparison_plot_shows_each_filter_and_its_error(recording, tmp_path):
    ours = estimates_of(recording)
    filters = {'_ours $': ours, 'theirs': Estimates(ours.time, ours.position + (0, 0, 2))}
    for name in ('plot.svg', 'plot.png'):
        write_comparison_plot(tmp_path / name, recording, filters, start=3)
    text = {text.strip() for text in ElementTree.parse(tmp_path / 'plot.svg').getroot().itertext()}
    assert {'_ours $: mean 0.0500 m', 'theirs: mean 2.00 m', 'ground truth', 'anchors'} <= text
    assert matplotlib.image.imread(tmp_path / 'plot.png').shape[1] == 1200
    with pytest.raises(EmpiricalKfError, match='cannot save a plot as .txt'):
        write_comparison_plot(tmp_path / 'plot.txt', recording, filters)


def test_the_comparison_plot_shows_attitudes_when_the_truth_has_no_position(recording, tmp_path):
    time = np.linspace(0, 20, 50)
    turned = Rotation.from_rotvec([0, 0, np.radians(2)]) * Rotation.from_quat(
        attitude_at(recording.truth, time)
    )
    tumbling = replace(recording, truth=replace(recording.truth, position=None))
    filters = {'ours': Estimates(time, quaternion=turned.as_quat())}
    write_comparison_plot(tmp_path / 'plot.svg', tumbling, filters)
    assert 'ours: mean 2.00°' in (tmp_path / 'plot.svg').read_text(encoding='utf-8')


def test_thinning_keeps_a_single_spike():
    values = np.zeros(1_000_000)
    values[123_457] = 9
    time, kept = peaks(np.arange(len(values)), values)
    assert len(kept) <= 3000 and kept.max() == 9
    assert time[kept.argmax()] == pytest.approx(123_457, abs=700)


@pytest.mark.skipif(not COMPILED, reason='a full fit takes minutes without the compiled kernel')
@pytest.mark.thorough
def test_a_report_on_a_real_fit_names_its_anchors_and_choices(data, tmp_path):
    recording, settings = (
        read_recording(data / 'uwb/labyrinth/learn').between(0, 100),
        Settings(tag_height=0.0),
    )
    result = fit([recording], settings)
    write_fit_report(
        tmp_path / 'fit.html', result, [(recording, replay(recording, settings, result.model))]
    )
    report = Report(tmp_path / 'fit.html')
    assert result.choices and all(choice in report.text for choice in result.choices)
    assert set(recording.anchors) <= set(report.pictures['Errors by anchor'])
    assert 'lag (s)' in report.pictures['Correlation of the range']


def test_residuals_with_no_times_have_their_lags_in_rows(tmp_path):
    errors = np.random.default_rng(0).normal(size=500)
    write_fit_report(tmp_path / 'fit.html', fit_residuals({'range': errors}))
    assert 'lag (rows)' in Report(tmp_path / 'fit.html').pictures['Correlation of the range']


def test_time_differences_and_heights_have_their_parts(recording, tmp_path):
    base = fit_of(('1', '2'), count=300)
    (errors,) = base.residuals
    height = SensorModel(name='height', noise=(errors.noise,), bias_deviation=(0.1,))
    parts = tuple(replace(errors, sensor=name) for name in ('tdoa', 'height'))
    result = Fit(replace(base.model, sensors=(height,)), residuals=parts)
    track = estimates_of(recording, 50)
    write_fit_report(tmp_path / 'fit.html', result, [(recording, track)])
    report = Report(tmp_path / 'fit.html')
    assert {'Learned offsets', 'The height'} <= set(report.pictures)
    assert "the model's persistent bias" in report.pictures['Correlation of the height']
    differences, heights = report.text.split('Errors of the rangefinder')
    assert 'was not saved' in differences and 'was not saved' not in heights


def test_a_fits_report_opens_with_its_accuracy_its_limit_and_the_next_step(recording, tmp_path):
    track = estimates_of(recording, 50)
    write_fit_report(tmp_path / 'fit.html', fit_of(('1', '2'), count=300), [(recording, track)])
    opening = Report(tmp_path / 'fit.html').text.partition('What looks wrong')[0]
    assert all(words in opening for words in ('is off by', 'What limits it', 'Next, '))
