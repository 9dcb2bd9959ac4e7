"""Loss, latency, memory and cost of the nodes, as real processes, under a stream of ranges.

python -m benchmark.live [--seconds 60] [--rate 1000] [--tags 100] [--only robot|fleet]
"""

from __future__ import annotations

import argparse
import itertools
import math
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.common import print_table
from empirical_kf.estimation import Recording
from empirical_kf.fields import set_stamp, stamp_of
from empirical_kf.messages import read_pose
from empirical_kf.ros.loopback import Loopback, loopback
from empirical_kf.simulation import simulate_uwb

#: Sent before the measurement begins, so that the filter has started, s.
WARM_UP = 2.0
#: The node and a bare relay take turns of this length, so that both meet the same machine, s.
TURN = 1.0
#: Each tag of the fleet makes so many rounds a second, of so many anchors.
ROUNDS, FLEET_ANCHORS = 10, 4


@dataclass(frozen=True)
class Live:
    """What `measure` found.

    Attributes:
        sent: Ranges published.
        lost: Those that never reached the Estimator, by the node's own diagnostics.
        unanswered: Those after the warm-up that got no pose of their own.
        latency: Seconds from publishing a range to holding its pose, by percentile: 50, 99, 100.
        memory: The node's resident bytes after the warm-up, half-way, and at the end.
        cost: The node's processor seconds for each range, in all its threads.
        relay_cost: The same for `benchmark.relay`.
    """

    sent: int
    lost: int
    unanswered: int
    latency: dict[int, float]
    memory: tuple[int, int, int]
    cost: float
    relay_cost: float


def measure(seconds: float = 60.0, rate: float = 1000.0) -> Live:
    """Send ranges from 8 anchors, in 3D, to a node with default settings. It needs Linux."""
    recording = simulate_uwb(0, seconds + WARM_UP, rate=rate, anchors=8)
    positions = [number for place in recording.anchors.values() for number in place]
    with loopback() as ros:
        given = {'anchor_ids': list(recording.anchors), 'anchor_positions': positions}
        pid = ros.start('filter_node', given).popen.pid
        relay = [sys.executable, '-m', 'benchmark.relay', '--ros-args', '-r']
        relay_pid = ros.run([*relay, f'__ns:={ros.namespace}']).popen.pid
        return _stream(ros, pid, relay_pid, list(recording.measurements()), rate)


def _stream(ros: Loopback, pid: int, relay_pid: int, ranges: list[Any], rate: float) -> Live:
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from sensor_msgs.msg import Range

    count, first, step = len(ranges), round(WARM_UP * rate), round(1e9 / rate)
    sent, answered = np.full((2, count), np.nan)
    received = _received_counts(ros)

    def hear_pose(pose: Any) -> None:
        stamp = pose.header.stamp
        answered[((stamp.sec - 1) * 10**9 + stamp.nanosec) // step] = time.perf_counter()

    ros.node.create_subscription(PoseWithCovarianceStamped, 'pose', hear_pose, 1000)
    output = ros.node.create_publisher(Range, 'uwb/range', 10)
    ros.node.create_subscription(PoseWithCovarianceStamped, 'relay/pose', lambda _: None, 1000)
    to_relay = ros.node.create_publisher(Range, 'relay/range', 10)
    ros.wait(lambda: output.get_subscription_count() and len(received) > 1, 'filter_node')
    ros.wait(to_relay.get_subscription_count, 'the relay')
    message = Range()

    def send(indices: range, publisher: Any, listener: int) -> float:
        """Publish some of the ranges, and return the processor time that the listener took."""
        before, start = _processor_time(listener), time.perf_counter()
        for index in indices:
            stamp = message.header.stamp
            stamp.sec, stamp.nanosec = divmod(10**9 + index * step, 10**9)
            message.header.frame_id, message.range = ranges[index].anchor, ranges[index].distance
            if listener == pid:
                sent[index] = time.perf_counter()
            publisher.publish(message)
            ros.spin(0.0)
            while (early := start + (index + 1 - indices[0]) / rate - time.perf_counter()) > 0:
                ros.spin(early)
        return _processor_time(listener) - before

    def turn(indices: range) -> tuple[float, float, int]:
        return send(indices, output, pid), send(indices, to_relay, relay_pid), _memory(pid)

    length = math.ceil(TURN * rate)
    memory = [turn(range(first))[2]]
    turns = [turn(range(at, min(at + length, count))) for at in range(first, count, length)]
    memory += [turns[len(turns) // 2][2], turns[-1][2]]
    cost, relay_cost, _ = np.sum(turns, axis=0) / (count - first)
    _two_more(ros, received)

    latency = (answered - sent)[first:]
    return Live(
        sent=count,
        lost=count - received[-1],
        unanswered=int(np.isnan(latency).sum()),
        latency={rank: float(np.nanpercentile(latency, rank)) for rank in (50, 99, 100)},
        memory=tuple(memory),
        cost=cost,
        relay_cost=relay_cost,
    )


@dataclass(frozen=True)
class Fleet:
    """What `measure_fleet` found.

    Attributes:
        sent: Ranges published.
        lost: Those that never reached a tag's Estimator, by the node's own diagnostics.
        poses: The share of the rounds after the warm-up that got a pose.
        error: The mean horizontal error of the tags' last poses, m.
        memory: The node's resident bytes after the warm-up, and at the end.
        load: The node's processor seconds for each second of ranges.
        pace: Seconds of ranges that were sent in each second. Below 1, the sender fell behind.
    """

    sent: int
    lost: int
    poses: float
    error: float
    memory: tuple[int, int]
    load: float
    pace: float


def measure_fleet(seconds: float = 60.0, tags: int = 100, pace: float = 1.0) -> Fleet:
    """Send each range as a message of its own, in 3D, to a fleet_node with default settings."""
    options: dict[str, Any] = {'rate': ROUNDS * FLEET_ANCHORS, 'anchors': FLEET_ANCHORS}
    drives = [simulate_uwb(tag, seconds + WARM_UP, grouped=True, **options) for tag in range(tags)]
    anchors = drives[0].anchors
    given = {'anchor_ids': list(anchors), 'range_topics': 'uwb/tag_{tag}/range', 'tag_timeout': 600}
    given['anchor_positions'] = [number for place in anchors.values() for number in place]
    with loopback() as ros:
        return _stream_fleet(ros, ros.start('fleet_node', given).popen.pid, drives, pace)


def _stream_fleet(ros: Loopback, pid: int, drives: list[Recording], pace: float) -> Fleet:
    from geometry_msgs.msg import PoseWithCovarianceStamped as Pose
    from rclpy.serialization import deserialize_message, serialize_message
    from sensor_msgs.msg import Range

    def serialised(item: Any) -> bytes:
        message = Range(range=item.distance)
        message.header.frame_id = item.anchor
        set_stamp(message.header.stamp, item.time + 1)
        return serialize_message(message)

    ranges = [list(map(serialised, drive.measurements())) for drive in drives]
    received, poses = _received_counts(ros), [[] for _ in drives]
    outputs = []
    for tag, own in enumerate(poses):
        outputs.append(ros.node.create_publisher(Range, f'uwb/tag_{tag}/range', 100))
        ros.node.create_subscription(Pose, f'tag_{tag}/pose', own.append, 100, raw=True)
    ros.wait(lambda: all(output.get_subscription_count() for output in outputs), 'fleet_node')
    _two_more(ros, received)

    def send(rounds: range, slowness: float) -> float:
        """Publish the tags' rounds in turn, evenly spread, and return how long that took."""
        start, step = time.perf_counter(), slowness / ROUNDS / len(drives)
        for count, (number, tag) in enumerate(itertools.product(rounds, range(len(drives)))):
            for data in ranges[tag][number * FLEET_ANCHORS : (number + 1) * FLEET_ANCHORS]:
                outputs[tag].publish(data)
            ros.spin(0.0)
            while (early := start + (count + 1) * step - time.perf_counter()) > 0:
                ros.spin(early)
        return time.perf_counter() - start

    # The tags come on within a few seconds, and each needs its topics made.
    first, count = round(WARM_UP * ROUNDS), len(ranges[0]) // FLEET_ANCHORS
    send(range(1), 50 / pace)
    send(range(1, first), 4 / pace)
    _two_more(ros, received)
    memory, before, early = _memory(pid), _processor_time(pid), sum(map(len, poses))
    took, seconds = send(range(first, count), 1 / pace), (count - first) / ROUNDS
    load = (_processor_time(pid) - before) / seconds
    _two_more(ros, received)

    errors = []
    for drive, own in zip(drives, poses):
        last, truth = deserialize_message(own[-1], Pose), drive.truth.position
        true = truth.values[np.abs(truth.time + 1 - stamp_of(last)).argmin()]
        errors.append(math.dist(true[:2], read_pose(last)[0][:2]))
    sent = count * FLEET_ANCHORS * len(drives)
    return Fleet(
        sent=sent,
        lost=sent - received[-1],
        poses=(sum(map(len, poses)) - early) / ((count - first) * len(drives)),
        error=float(np.mean(errors)),
        memory=(memory, _memory(pid)),
        load=load,
        pace=seconds / took,
    )


def _received_counts(ros: Loopback) -> list[int]:
    """Return a list that gains the number of measurements received from each diagnostics."""
    from diagnostic_msgs.msg import DiagnosticArray

    def note(array: Any) -> None:
        values = [item for status in array.status for item in status.values]
        counts.append(sum(int(item.value) for item in values if item.key == 'received'))

    counts: list[int] = []
    ros.node.create_subscription(DiagnosticArray, '/diagnostics', note, 10)
    return counts


def _two_more(ros: Loopback, counts: list[int]) -> None:
    """Wait for diagnostics that were made after this call."""
    reports = len(counts)
    ros.wait(lambda: len(counts) > reports + 1, 'the diagnostics')


def _processor_time(pid: int) -> float:
    """Return a process's processor seconds, from the clock that Linux numbers after it."""
    return time.clock_gettime(~pid << 3 | 2)


def _memory(pid: int) -> int:
    """Return a process's resident bytes."""
    return int(Path(f'/proc/{pid}/statm').read_text().split()[1]) * os.sysconf('SC_PAGE_SIZE')


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--seconds', type=float, default=60.0)
    parser.add_argument('--rate', type=float, default=1000.0, help='ranges a second')
    parser.add_argument('--tags', type=int, default=100, help='of the fleet')
    parser.add_argument('--pace', type=float, default=1.0, help="the fleet's share of real time")
    parser.add_argument('--only', choices=('robot', 'fleet'))
    arguments = parser.parse_args()
    if arguments.only != 'fleet':
        _print_robot(measure(arguments.seconds, arguments.rate))
    if arguments.only != 'robot':
        _print_fleet(
            arguments.tags, measure_fleet(arguments.seconds, arguments.tags, arguments.pace)
        )


def _print_fleet(tags: int, fleet: Fleet) -> None:
    header = ['Tags', 'Sent', 'Lost', 'Rounds with a pose', 'Mean error, m']
    header += ['Memory, MB: start / end', 'Share of a core', 'Share of real time']
    memory = ' / '.join(f'{value / 1e6:.0f}' for value in fleet.memory)
    shares = [f'{fleet.poses:.1%}', f'{fleet.error:.2f}', memory, f'{fleet.load:.2f}']
    print_table(header, [[tags, fleet.sent, fleet.lost, *shares, f'{fleet.pace:.2f}']])


def _print_robot(live: Live) -> None:
    latency = ' / '.join(f'{1e3 * value:.2f}' for value in live.latency.values())
    memory = ' / '.join(f'{value / 1e6:.1f}' for value in live.memory)
    header = ['Sent', 'Lost', 'No pose', 'Latency, ms: median / 99% / most']
    header += ['Memory, MB: start / middle / end', 'Processor, µs a range: node / relay', 'Ratio']
    costs = [
        f'{1e6 * live.cost:.0f} / {1e6 * live.relay_cost:.0f}',
        f'{live.cost / live.relay_cost:.2f}',
    ]
    row = [live.sent, live.lost, live.unanswered, latency, memory, *costs]
    print_table(header, [row])


if __name__ == '__main__':
    main()
