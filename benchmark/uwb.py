"""Position accuracy on generated sites and real UWB sets, beside the peers. See docs/uwb.md."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from benchmark import uwb_tables
from benchmark.common import DATA, parse_counts
from benchmark.peers import peers_for, run_plain_ekf
from benchmark.uwb_cache import peer_estimates
from benchmark.uwb_cases import (
    COMPARED_SETS,
    FIRST_REPORTED_SEED,
    POSE_SETS,
    SETS,
    Case,
    Result,
    real_case,
    site_case,
)
from benchmark.uwb_learning import print_learning
from benchmark.uwb_tables import Row
from benchmark.uwb_ways import (
    KNOWN_POINTS,
    NO_MODEL,
    NO_TRUTH,
    PAPER,
    SHAPES,
    SMOOTHED,
    WITH_TRUTH,
    Way,
    measure,
)


def site_row(seed: int, ways: Sequence[Way], duration: float = 90.0) -> Row:
    """Run ours and the plain EKF on a generated site."""
    case = site_case(seed, duration)
    return Row(case.name, measure(case, ways), {'Plain EKF': _plain(case)})


def _plain(case: Case) -> Result:
    return case.score([run_plain_ekf(item, case.tag_height) for item in case.verifying])


def real_row(name: str, ways: Sequence[Way], develop: bool, with_peers: bool) -> Row:
    """Run ours on a real set, and the peers if they are compared on it."""
    case, peers = real_case(name, develop), {}
    for peer in peers_for(case.learning[0]) if with_peers and name in COMPARED_SETS else ():
        try:
            peers[peer] = case.score(peer_estimates(peer, case, develop))
        except ModuleNotFoundError as error:
            print(f'{name}: skipped {peer}: {error}; install the benchmark extra', file=sys.stderr)
        except RuntimeError:  # GTSAM gives up when outliers leave its system indeterminate.
            peers[peer] = Result(math.inf, 0.0)
    ways = [way for way in ways if not way.points or case.tag_height is None]
    return Row(name, measure(case, ways), peers, _plain(case) if name in COMPARED_SETS else None)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog='python -m benchmark.uwb', description=__doc__)
    add = parser.add_argument
    add('--sites', type=int, default=42, metavar='N', help='how many sites (default 42)')
    add('--sets', nargs='+', choices=SETS, default=list(SETS), metavar='NAME', help=', '.join(SETS))
    add('--jobs', type=int, default=2, metavar='N', help='how many processes (default 2)')
    for flag, text in {
        '--develop': 'take seeds from 0, and score real sets on their learning tracks',
        '--paper': 'add method:=paper, fitted with ground truth',
        '--smooth': 'add the smoother, with the model that was fitted with ground truth',
        '--shapes': 'also summarise the fit with no ground truth with two other shapes of noise',
        '--points': 'also summarise a fit with five known points, on the real sets in 3D',
        '--no-fit': 'leave out the two usual fits',
        '--no-sites': 'leave out the generated sites',
        '--no-real': 'leave out the real sets',
        '--no-peers': 'leave out the tuned peers of the real sets',
    }.items():
        add(flag, action='store_true', help=text)
    return parse_counts(parser, argv, 'sites', FIRST_REPORTED_SEED)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the worst cases, and then the tables."""
    arguments = _parse(argv)
    ways = [NO_MODEL] + [NO_TRUTH, WITH_TRUTH] * (not arguments.no_fit)
    ways += [PAPER] * arguments.paper + [SMOOTHED] * arguments.smooth
    shapes, points = list(SHAPES) * arguments.shapes, [KNOWN_POINTS] * arguments.points
    first = 0 if arguments.develop else FIRST_REPORTED_SEED
    seeds = [] if arguments.no_sites else range(first, first + arguments.sites)
    names = [] if arguments.no_real else [name for name in SETS if name in arguments.sets]
    if names and not DATA.is_dir():
        print('skipped the real sets: the recordings are not in ../shared/data\n')
        names = []

    with ProcessPoolExecutor(arguments.jobs) as pool:
        options = (ways + shapes + points, arguments.develop, not arguments.no_peers)
        jobs = [pool.submit(real_row, name, *options) for name in names]
        jobs += [pool.submit(site_row, seed, ways + shapes) for seed in seeds]
        rows = []
        try:
            for job in jobs:
                rows.append(job.result())
                print(f'{len(rows)} of {len(jobs)} done: {rows[-1].name}', file=sys.stderr)
        finally:
            pool.shutdown(cancel_futures=True)

    real, sites = rows[: len(names)], rows[len(names) :]
    for group in (sites, real):
        uwb_tables.print_worst(group, ways)
    for group, show in (
        (sites, uwb_tables.print_sites),
        ([row for row in real if row.name not in POSE_SETS], uwb_tables.print_real),
        ([row for row in real if row.name in POSE_SETS], uwb_tables.print_poses),
    ):
        if group:
            show(group, ways)
    for group in (sites, [row for row in real if row.name not in POSE_SETS]):
        if group:
            print_learning(group, ways + shapes + points)


if __name__ == '__main__':
    main()
