"""Loss, latency and memory of filter_node, as a real process, under a steady stream of ranges.

python -m benchmark.live [--seconds 60] [--rate 1000]
"""

from __future__ import annotations

import argparse
import os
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


@dataclass(frozen=True)
class Live:
    """What `measure` found.

    Attributes:
        sent: Ranges published.
        lost: Those that never reached the Estimator, by the node's own diagnostics.
        unanswered: Those after the warm-up that got no pose of their own.
        latency: Seconds from publishing a range to holding its pose, by percentile: 50, 99, 100.
        memory: The node's resident bytes after the warm-up, half-way, and at the end.
        load: The node's share of one core.
    """

    sent: int
    lost: int
    unanswered: int
    latency: dict[int, float]
    memory: tuple[int, int, int]
    load: float


def measure(seconds: float = 60.0, rate: float = 1000.0) -> Live:
    """Send ranges from 8 anchors, in 3D, to a node with default settings. It needs Linux."""
    recording = simulate_uwb(0, seconds + WARM_UP, rate=rate, anchors=8)
    positions = [number for place in recording.anchors.values() for number in place]
    with loopback() as ros:
        given = {'anchor_ids': list(recording.anchors), 'anchor_positions': positions}
        pid = ros.start('filter_node', given).popen.pid
        return _stream(ros, pid, list(recording.measurements()), rate)


def _stream(ros: Loopback, pid: int, ranges: list[Any], rate: float) -> Live:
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
    ros.wait(lambda: output.get_subscription_count() and len(received) > 1, 'filter_node')

    message, usage, start = Range(), [], time.perf_counter()
    for index, item in enumerate(ranges):
        ros.spin(0.0)
        while (early := start + index / rate - time.perf_counter()) > 0:
            ros.spin(early)
        if index in (first, (first + count) // 2, count - 1):
            usage.append(_usage(pid))
        stamp = message.header.stamp
        stamp.sec, stamp.nanosec = divmod(10**9 + index * step, 10**9)
        message.header.frame_id, message.range = item.anchor, item.distance
        sent[index] = time.perf_counter()
        output.publish(message)
    reports = len(received)
    ros.wait(lambda: len(received) > reports + 1, 'the last diagnostics')

    latency = (answered - sent)[first:]
    memory, processor = zip(*usage)
    return Live(
        sent=count,
        lost=count - received[-1],
        unanswered=int(np.isnan(latency).sum()),
        latency={rank: float(np.nanpercentile(latency, rank)) for rank in (50, 99, 100)},
        memory=memory,
        load=(processor[-1] - processor[0]) / (sent[-1] - sent[first]),
    )


def _usage(pid: int) -> tuple[int, float]:
    """Return a process's resident bytes and processor seconds."""
    fields = Path(f'/proc/{pid}/stat').read_text().rpartition(')')[2].split()
    ticks = int(fields[11]) + int(fields[12])
    return int(fields[21]) * os.sysconf('SC_PAGE_SIZE'), ticks / os.sysconf('SC_CLK_TCK')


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
    header += ['Memory, MB: start / middle / end', 'Share of a core']
    row = [live.sent, live.lost, live.unanswered, latency, memory, f'{live.load:.0%}']
    print_table(header, [row])


if __name__ == '__main__':
    main()
