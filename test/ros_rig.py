"""A real filter_node process on loopback, with publishers for it and listeners to it."""

import time
from collections import defaultdict
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest

pytest.importorskip('rclpy', reason='the nodes need ROS 2')

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from rcl_interfaces.srv import ListParameters, SetParameters
from rclpy.duration import Duration
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from empirical_kf.estimation import Estimates
from empirical_kf.fields import stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.ros.loopback import loopback

NODES = ('filter_node', 'fleet_node', 'noise_model_node')
TOPICS = ('uwb/range', 'imu/data', 'imu/mag', 'sun', 'odom', 'reference/field', 'reference/sun')


def anchor_parameters(anchors):
    positions = [float(number) for place in anchors.values() for number in place]
    return {'anchor_ids': list(anchors), 'anchor_positions': positions} if anchors else {}


def as_dict(status):
    values = {item.key: item.value for item in status.values}
    return {'level': status.level[0], 'message': status.message, **values}


class Rig:
    def __init__(self, ros):
        self.ros, self.node, self.wait = ros, ros.node, ros.wait
        self.received = defaultdict(list)
        self.publishers, self._clients = {}, {}
        self.poses = self.received['pose']

    def patient(self, *topics):
        """Parameters under which a loaded machine makes a node lose nothing."""
        return {**self.ros.reliable(*TOPICS, 'truth', *topics), 'max_lag': 600, 'output_wait': 2}

    def start_filter(self, parameters=None, *arguments, variables=None):
        self.watch(self.ros.start('filter_node', parameters, arguments, variables))

    def watch(self, process):
        self.filter = process
        self.said('ready')
        self.listen(PoseWithCovarianceStamped, 'pose')
        self.listen(DiagnosticArray, '/diagnostics')

    def meet(self):
        """Wait until the nodes know every publisher, listener and client that was made here.

        Each side discovers the other by itself, and until the far side has, messages come late or
        never. Endpoints are announced in order, so an answer to a new client vouches for the rest.
        """
        known = dict(self.node.get_service_names_and_types())
        for service in (f'{self.ros.namespace}/{node}/list_parameters' for node in NODES):
            if service in known:
                client = self.node.create_client(ListParameters, service)
                self.wait(client.service_is_ready, service)
                self.wait(partial(self._answers, client), f'the answer of {service}')

    def _answers(self, client):
        """Ask once. The answer is dropped if the node does not know the client yet."""
        future, end = client.call_async(ListParameters.Request()), time.monotonic() + 2
        self.wait(lambda: future.done() or time.monotonic() > end, 'an answer')
        return future.done()

    def said(self, text, process=None, count=1, seconds=60):
        process = process or self.filter
        self.wait(lambda: process.log.count(text) >= count, repr(text), seconds)

    def listen(self, kind, topic, quality=20_000):
        subscription = self.node.create_subscription(
            kind, topic, self.received[topic].append, quality
        )
        self.wait(lambda: self.node.count_publishers(subscription.topic_name), f'{topic} to appear')
        self.meet()
        return self.received[topic]

    def fresh(self, topic):
        """Return a message of a repeating topic that was made after this call."""
        self.meet()
        count = len(self.received[topic])
        self.wait(lambda: len(self.received[topic]) > count, topic)
        return self.received[topic][-1]

    def publisher(self, kind, topic, quality=5000, listeners=1):
        if topic not in self.publishers:
            self.publishers[topic] = output = self.node.create_publisher(kind, topic, quality)
            self.wait(lambda: output.get_subscription_count() >= listeners, f'{topic} to be read')
            self.meet()
        return self.publishers[topic]

    def play(self, events, finish=True, quality=5000):
        """Publish as fast as the filter answers, and return the poses that it gave."""
        events = [event for event in events if event[1] != 'truth' or 'truth' in self.publishers]
        for _, topic, message in events:
            self.publisher(type(message), topic, quality)
        first, stamps = len(self.poses), []

        def reached(stamp):
            return len(self.poses) > first and stamp_of(self.poses[-1]) >= stamp - 1e-6

        for number, (_, topic, message) in enumerate(events):
            self.publishers[topic].publish(message)
            if topic != 'truth' and hasattr(message, 'header'):
                stamps.append(stamp_of(message))
            if number % 50 == 49:
                self.ros.spin(0.002)
                if finish and len(stamps) > 100 and len(self.poses) > first:
                    self.wait(lambda: reached(stamps[-100]), 'the filter to keep up', 60)
        if finish:
            self.wait(lambda: reached(stamps[-1]), 'the last pose', 60)
        return self.poses[first:]

    def acknowledged(self):
        """Wait until what was published has reached its readers."""
        for output in self.publishers.values():
            assert output.wait_for_all_acked(Duration(seconds=60))

    def pause(self, seconds):
        end = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end, 'a pause')

    def status(self, part, node='filter_node'):
        """The newest diagnostics of the filter or of a sensor, as a dict."""
        name = f'{self.ros.namespace[1:]}/{node}: {part}'
        for array in reversed(self.received['/diagnostics']):
            for status in array.status:
                if status.name == name:
                    return as_dict(status)
        return {'message': ''}

    def count(self, part, key):
        return int(self.status(part).get(key, 0))

    def request(self, kind, service, request):
        return self.client(kind, service).call_async(request)

    def client(self, kind, service):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
            self.wait(self._clients[service].service_is_ready, service)
            self.meet()
        return self._clients[service]

    def call(self, service, kind=Trigger, request=None):
        future = self.request(kind, service, request or kind.Request())
        self.wait(future.done, f'the answer of {service}', 300)
        return future.result()

    def set(self, node, name, value):
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        request = SetParameters.Request(parameters=parameters)
        return self.call(f'{node}/set_parameters', SetParameters, request).results[0]


@contextmanager
def running_rig():
    """Yield a rig, and check at the end that no node met a fault or failed to exit cleanly."""
    with loopback() as ros:
        yield Rig(ros)
        for process in ros.processes:
            if process.popen.returncode is None:
                assert process.stop() == 0, process.log
            assert 'Traceback' not in process.log, process.log


def as_estimates(poses, shift=0.0):
    position, quaternion = map(np.array, zip(*map(read_pose, poses)))
    covariance = np.array([pose.pose.covariance.reshape(6, 6) for pose in poses])
    return Estimates(
        np.array([stamp_of(pose) for pose in poses]) - shift,
        position=position,
        position_covariance=covariance[:, :3, :3],
        quaternion=quaternion,
        attitude_covariance=covariance[:, 3:, 3:],
    )


def assert_equals_replay(live, replayed, tolerance=1e-4):
    """Every row of the replay was published, once, with the same values."""
    np.testing.assert_allclose(live.time, replayed.time, rtol=0, atol=1e-6)
    if replayed.position is not None:
        known = np.isfinite(replayed.position[:, 0])
        np.testing.assert_allclose(live.position[known], replayed.position[known], atol=tolerance)
    if replayed.quaternion is not None:
        known = np.isfinite(replayed.quaternion[:, 0])
        np.testing.assert_allclose(
            live.quaternion[known], replayed.quaternion[known], atol=tolerance
        )
