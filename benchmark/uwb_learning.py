"""What learning buys on the real sets, as Markdown: accuracy, and an honest, sharp covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from benchmark.common import print_table
from benchmark.uwb_tables import MIN_COVERAGE, Row, geometric_mean
from benchmark.uwb_ways import NO_MODEL, Way


def print_learning(rows: Sequence[Row], ways: Sequence[Way]) -> None:
    """Print each way's summary, over the cases that it ran on."""
    lines = []
    for way in ways:
        if not (ran := [row for row in rows if way in row.ours]):
            continue
        results = [row.ours[way] for row in ran]
        ratios = [row.ours[way].error / row.ours[NO_MODEL].error for row in ran]
        lines.append(
            [
                way.name,
                len(ran),
                f'{geometric_mean(ratios):.2f} / {max(ratios):.2f}',
                sum(result.coverage < MIN_COVERAGE for result in results),
                f'{geometric_mean(result.width for result in results):.1f}',
                f'{np.mean([result.log_score for result in results]):.2f}',
            ]
        )
    header = ['Way', 'Cases', 'To no model: mean / worst', f'Coverage under {MIN_COVERAGE}']
    print_table([*header, 'Width', 'Log score'], lines)
