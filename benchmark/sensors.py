"""Whether a further sensor does harm: the error with it, over the error of ranges alone.

Every subset of the further sensors runs with no model, on generated vehicles and on real runs.
"""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

from benchmark.common import DATA, parse_counts, print_table
from benchmark.generators.vehicles import KINDS
from benchmark.peers.drift import run_drift_ekf
from benchmark.sensor_cases import REAL_SETS, load_case, real_keys, run, subsets, vehicle_keys
from benchmark.uwb_cases import FIRST_REPORTED_SEED, Case, Result
from benchmark.uwb_tables import MIN_COVERAGE, geometric_mean

#: A sensor does harm above this ratio to the error of ranges alone.
MAX_RATIO = 1.1


@dataclass(frozen=True)
class Row:
    """A case's result with some further sensors, and with its ranges alone."""

    key: int | str
    name: str
    sensors: tuple[str, ...]
    result: Result
    alone: Result
    #: The drift EKF's, for a visual odometry alone.
    peer: Result | None = None

    @property
    def ratio(self) -> float:
        """The error over that of ranges alone. Infinite if either run failed."""
        return math.inf if math.isinf(self.alone.error) else self.result.error / self.alone.error

    @property
    def real_set(self) -> str | None:
        """The set of a real run. None for a generated vehicle."""
        return self.key.partition('/')[0] if isinstance(self.key, str) else None


#: The rows of the summary, and the runs that each takes in.
SUMMARIES: dict[str, Callable[[Row], bool]] = {
    # Plaza's beacons are so sparse that any odometry halves the error, which would hide the rest.
    'Real: an IMU or wheels': lambda row: (
        row.real_set not in (None, 'plaza') and row.sensors in (('imu',), ('wheels',))
    ),
    'Of those, the IMU': lambda row: bool(row.real_set) and row.sensors == ('imu',),
    'Vehicles: IMU, wheels, and both': lambda row: not row.real_set and 'vio' not in row.sensors,
    'Vehicles: visual odometry, and an IMU beside it': lambda row: (
        not row.real_set and row.sensors in (('vio',), ('imu', 'vio'))
    ),
    'Vehicles: visual odometry and wheels': lambda row: (
        not row.real_set and {'vio', 'wheels'} <= set(row.sensors)
    ),
    'Real: lidar or visual odometry': lambda row: bool(row.real_set) and 'vio' in row.sensors,
    'Real: wheels on plaza': lambda row: row.real_set == 'plaza',
    'Real: a rangefinder': lambda row: 'height' in row.sensors,
}


def case_rows(key: int | str, without: str = '') -> list[Row]:
    """Run a case with every subset of its further sensors, or those ``without`` one."""
    case = load_case(key)
    alone = run(case, ())
    return [
        Row(key, case.name, some, run(case, some), alone, _drift_ekf(case, some))
        for some in subsets(case)[1:]
        if without not in some
    ]


def _drift_ekf(case: Case, sensors: tuple[str, ...]) -> Result | None:
    if sensors != ('vio',):
        return None
    return case.score([run_drift_ekf(case.verifying[0], case.tag_height)])


def _cell(figures: tuple[float, float] | None, decimals: int) -> str:
    return '' if figures is None else f'{figures[0]:.{decimals}f} / {figures[1]:.2f}'


def _message(row: Row, width: int) -> str:
    """Return the remark and the warnings, and mark those that ranges alone draw too."""
    warnings = row.result.warnings
    texts = [row.result.remark, *(text for text in warnings if text not in row.alone.warnings)]
    texts += [f'(alone too) {text}' for text in warnings if text in row.alone.warnings]
    text = '; '.join(filter(None, texts))
    return text if len(text) <= width else text[: width - 3] + '...'


def print_runs(rows: Sequence[Row], width: int) -> None:
    """Print each run, with up to ``width`` characters of its warnings."""
    print_table(
        ['Ratio', 'Case', 'Sensors', 'Position, m', 'Ranges alone']
        + ['Heading, degrees', 'Attitude, degrees', 'Warning'],
        (
            [f'{row.ratio:.2f}', row.name, ' + '.join(row.sensors)]
            + [_cell((item.error, item.coverage), 3) for item in (row.result, row.alone)]
            + [_cell(row.result.heading, 1), _cell(row.result.attitude, 1), _message(row, width)]
            for row in rows
        ),
    )


def print_summary(rows: Sequence[Row]) -> None:
    """Print the geometric mean and the worst of the ratios, and counts of the bad runs."""
    groups = {title: list(filter(takes_in, rows)) for title, takes_in in SUMMARIES.items()}
    peers = [replace(row, result=row.peer) for row in rows if row.peer]
    groups['Vehicles: the drift EKF'] = [row for row in peers if not row.real_set]
    groups['Real: the drift EKF'] = [row for row in peers if row.real_set]
    lines = []
    for title, group in groups.items():
        if group:
            ratios, results = [row.ratio for row in group], [row.result for row in group]
            lines.append(
                [title, len(group), f'{geometric_mean(ratios):.2f} / {max(ratios):.2f}']
                + [sum(ratio > MAX_RATIO for ratio in ratios)]
                + [sum(item.coverage < MIN_COVERAGE for item in results)]
                + [sum(item.heading[1] < MIN_COVERAGE for item in results if item.heading)]
                + [sum(bool(item.warnings) for item in results)]
            )
    print_table(
        ['Cases', 'Runs', 'Mean / worst', f'Over {MAX_RATIO}']
        + [f'Coverage under {MIN_COVERAGE}', 'The same in heading', 'Warned'],
        lines,
    )


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog='python -m benchmark.sensors', description=__doc__)
    add = parser.add_argument
    add('--vehicles', type=int, default=24, metavar='N', help='how many seeds (default 24)')
    add('--kinds', nargs='+', choices=KINDS, default=KINDS, metavar='KIND', help=', '.join(KINDS))
    sets = {'choices': REAL_SETS, 'default': REAL_SETS, 'help': ', '.join(REAL_SETS)}
    add('--sets', nargs='+', metavar='NAME', **sets)
    add('--worst', type=int, metavar='N', help='list only the N worst runs')
    add('--jobs', type=int, default=2, metavar='N', help='how many processes (default 2)')
    for flag, text in {
        '--develop': 'take seeds from 0, and only the learning runs of the real sets',
        '--no-vehicles': 'leave out the generated vehicles',
        '--no-real': 'leave out the real runs',
        '--whole-warnings': 'do not shorten the warnings',
    }.items():
        add(flag, action='store_true', help=text)
    return parse_counts(parser, argv, 'vehicles', FIRST_REPORTED_SEED)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the runs, the worst harm first, and then the summary."""
    arguments = _parse(argv)
    keys: list[int | str] = []
    if not arguments.no_real:
        if DATA.is_dir():
            keys += real_keys(arguments.develop, arguments.sets)
        else:
            print('skipped the real runs: the recordings are not in ../shared/data\n')
    if not arguments.no_vehicles:
        keys += vehicle_keys(arguments.vehicles, arguments.develop, arguments.kinds)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = [row for found in pool.map(case_rows, keys) for row in found]
    worst = sorted(rows, key=lambda row: row.ratio, reverse=True)[: arguments.worst]
    print_runs(worst, sys.maxsize if arguments.whole_warnings else 70)
    print_summary(rows)


if __name__ == '__main__':
    main()
