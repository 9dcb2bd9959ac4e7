"""Loss, latency, memory and cost of filter_node, as a real process, under a stream of ranges.

python -m benchmark.live [--seconds 60] [--rate 1000]
"""

from __future__ import annotations

import argparse
import math
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmark.common import print_table
from empirical_kf.ros.loopback import Loopback, loopback
from empirical_kf.simulation import simulate_uwb

#: Sent before the measurement begins, so that the filter has started, s.
WARM_UP = 2.0
#: The node and a bare relay take turns of this length, so that both meet the same machine, s.
TURN = 1.0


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
    from diagnostic_msgs.msg import DiagnosticArray
    from geometry_msgs.msg import PoseWithCovarianceStamped
    from sensor_msgs.msg import Range

    count, first, step = len(ranges), round(WARM_UP * rate), round(1e9 / rate)
    sent, answered = np.full((2, count), np.nan)
    received = []

    def hear_pose(pose: Any) -> None:
        stamp = pose.header.stamp
        answered[((stamp.sec - 1) * 10**9 + stamp.nanosec) // step] = time.perf_counter()

    def hear_diagnostics(array: Any) -> None:
        values = [item for status in array.status for item in status.values]
        received.append(sum(int(item.value) for item in values if item.key == 'received'))

    ros.node.create_subscription(PoseWithCovarianceStamped, 'pose', hear_pose, 1000)
    ros.node.create_subscription(DiagnosticArray, '/diagnostics', hear_diagnostics, 10)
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
    reports = len(received)
    ros.wait(lambda: len(received) > reports + 1, 'the last diagnostics')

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


def _processor_time(pid: int) -> float:
    """Return a process's processor seconds, from the clock that Linux numbers after it."""
    return time.clock_gettime(~pid << 3 | 2)


def _memory(pid: int) -> int:
    """Return a process's resident bytes."""
    return int(Path(f'/proc/{pid}/statm').read_text().split()[1]) * os.sysconf('SC_PAGE_SIZE')


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument('--seconds', type=float, default=60.0)
    parser.add_argument('--rate', type=float, default=1000.0, help='ranges a second')
    arguments = parser.parse_args()
    live = measure(arguments.seconds, arguments.rate)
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
