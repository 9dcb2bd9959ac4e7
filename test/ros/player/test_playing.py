"""Looping, and a bag's old transforms, with real processes."""

import numpy as np
import pytest
from ros_interfaces import generated_environment
from ros_rig import anchor_parameters, as_estimates

pytest.importorskip('rclpy')

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Path
from rosgraph_msgs.msg import Clock

from empirical_kf.estimation.truth import position_at
from empirical_kf.simulation import simulate_uwb


def test_a_simulation_loops_with_stamps_that_only_rise(rig):
    drive = simulate_uwb(0, 4.0, tag_height=0.3)
    shared = {**anchor_parameters(drive.anchors), 'tag_height': 0.3}
    rig.start_filter({**shared, **rig.patient()})
    playing = {'simulation_duration': 4, 'playback_rate': 8, 'playback_loop': True}
    rig.ros.start('player_node', {**shared, **playing, 'use_sim_time': True})
    ticks, trails = rig.listen(Clock, '/clock'), rig.listen(Path, 'recent_truth')
    rig.wait(lambda: rig.poses and rig.poses[-1].header.stamp.sec > 20_000 and trails, 'two loops')
    live = as_estimates(rig.poses)
    assert np.all(np.diff(live.time) > 0)
    again = live.select((live.time > 10_002) & (live.time < 20_000))
    error = again.position - position_at(drive.truth, again.time - 10_001)
    assert np.nanmax(np.abs(error)) < 0.5
    assert ticks[-1].clock.sec > 10_000


def test_the_relay_leaves_out_only_the_old_localisers_transform(rig):
    variables = generated_environment()
    from tf2_msgs.msg import TFMessage

    def message(*links):
        items = [TransformStamped(child_frame_id=child) for _, child in links]
        for item, (parent, _) in zip(items, links):
            item.header.frame_id = parent
        return TFMessage(transforms=items)

    rig.said('ready', rig.ros.start('player.tf_relay', variables=variables))
    heard = rig.listen(TFMessage, '/tf')
    output = rig.publisher(TFMessage, 'recorded/tf')
    sent = message(('map', 'odom'), ('map', 'wheels'), ('wheels', 'base_link'), ('map', 'mocap'))
    rig.wait(lambda: output.publish(sent) or heard, 'the transforms')
    assert heard[0] == message(('wheels', 'base_link'), ('map', 'mocap'))


def test_the_plugins_of_an_installed_ros_are_kept_out(pytestconfig):
    """They import each module before it is collected, where one skip would end the whole run."""
    assert all(map(pytestconfig.pluginmanager.is_blocked, ['launch_testing', 'launch_ros']))
