"""Estimates written as a bag for viewers."""

from dataclasses import replace

import numpy as np
import pytest
from bag_writing import (
    ANCHORS,
    START,
)
from rosbags.highlevel import AnyReader
from scipy.stats import chi2

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.files import read_truth
from empirical_kf.files.bags import write_bag


def circle(start=START):
    angle = np.linspace(0, 3, 50)
    covariance = np.tile(np.diag([0.1, 0.2, 0.3]), (50, 1, 1))
    quaternion = np.c_[0 * angle, 0 * angle, np.sin(angle / 2), np.cos(angle / 2)]
    quaternion[:5] = np.nan
    position = np.c_[np.cos(angle), np.sin(angle), angle]
    return Estimates(start + angle, position, covariance, None, quaternion, covariance / 10)


def test_estimates_are_written_for_viewers(tmp_path):
    estimates, path = circle(), tmp_path / 'estimate.mcap'
    blocks = [estimates.select(slice(20)), estimates.select(slice(20, None))]
    write_bag(path, blocks, ANCHORS, ('world', 'robot'))
    assert list(tmp_path.iterdir()) == [path]
    with AnyReader([path]) as reader:
        last = {
            link.topic: reader.deserialize(data, link.msgtype)
            for link, _, data in reader.messages()
        }
    diagonal = last['/pose'].pose.covariance.reshape(6, 6).diagonal()
    assert diagonal == pytest.approx([0.1, 0.2, 0.3, 0.01, 0.02, 0.03])
    assert last['/path'].header.frame_id == 'world'
    assert len(last['/path'].poses) > 5
    assert [marker.text for marker in last['/markers'].markers if marker.text] == list(ANCHORS)
    for parameters in ({}, {'truth_frame': 'robot'}):
        back = read_truth(path, parameters)
        assert back.position.time == pytest.approx(estimates.time, abs=1e-6)
        assert back.position.values == pytest.approx(estimates.position)
        assert back.attitude.values[5:] == pytest.approx(estimates.quaternion[5:])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / 'estimate.mcap'
    path.write_text('old')
    with pytest.raises(EmpiricalKfError, match='cannot hold the time'):
        write_bag(path, [circle(), circle(start=-5)], ANCHORS)
    assert [item.read_text() for item in tmp_path.iterdir()] == ['old']


def last_markers(path):
    with AnyReader([path]) as reader:
        links = [link for link in reader.connections if link.topic == '/markers']
        *_, (link, _, data) = reader.messages(links)
        return {marker.ns: marker for marker in reader.deserialize(data, link.msgtype).markers}


def test_the_95_percent_region_and_an_attitude_alone_are_drawn(tmp_path):
    estimates = circle()
    write_bag(tmp_path / 'both.mcap', [estimates], ANCHORS)
    region = last_markers(tmp_path / 'both.mcap')['covariance']
    assert region.pose.position.z == pytest.approx(3)
    assert region.scale.z == pytest.approx(2 * np.sqrt(chi2.ppf(0.95, 3) * 0.3), rel=1e-3)

    turning = replace(estimates, position=None, position_covariance=None)
    write_bag(tmp_path / 'attitude.mcap', [turning], {})
    spaces = last_markers(tmp_path / 'attitude.mcap')
    assert spaces['body'].pose.orientation.z == pytest.approx(estimates.quaternion[-1, 2])
    assert {'body_axes', 'attitude_region'} < set(spaces)
