"""The UWB benchmark's results as Markdown."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from benchmark.common import print_table
from benchmark.uwb_cases import COMPARED_SETS, Result
from benchmark.uwb_ways import NO_MODEL, Way

#: A site counts as bad above this ratio to the plain EKF, below this coverage, or where a fitted
#: model adds more than this share to the error with no model.
MAX_RATIO, MIN_COVERAGE, MAX_ADDED = 1.5, 0.8, 0.15
#: How many of the worst runs are listed by each measure.
WORST = 6


@dataclass(frozen=True)
class Row:
    """A case's results: ours by way, and the tuned peers' by name, and the plain EKF's."""

    name: str
    ours: Mapping[Way, Result]
    peers: Mapping[str, Result]
    plain: Result | None = None

    @property
    def best_peer(self) -> str | None:
        """The name of the peer with the lowest error."""
        return min(self.peers, key=lambda name: self.peers[name].error, default=None)

    def ratio(self, way: Way) -> float | None:
        """Return our error over the best peer's."""
        return self.ours[way].error / self.peers[self.best_peer].error if self.peers else None

    def added(self, way: Way) -> float | None:
        """Return the share that a fitted model adds to the error with no model."""
        fitted, plain = self.ours[way].error, self.ours[NO_MODEL].error
        if not way.fitted:
            return None
        return math.inf if math.isinf(fitted) else fitted / plain - 1


def geometric_mean(ratios: Iterable[float]) -> float:
    """Return the geometric mean, which is infinite if a run failed."""
    logarithms = list(map(math.log, ratios))
    return math.exp(sum(logarithms) / len(logarithms))


def _cell(result: Result | None) -> str:
    if result is None:
        return ''
    return 'failed' if math.isinf(result.error) else f'{result.error:.3f} / {result.coverage:.2f}'


def _figure(value: float | None, form: str) -> str:
    return '' if value is None else format(value, form)


def print_worst(rows: Sequence[Row], ways: Sequence[Way]) -> None:
    """Print the runs with a remark, and the worst runs by each of the three measures."""
    runs = [(row, way) for row in rows for way in ways]
    remarks = [(row.name, way.name, row.ours[way].remark) for row, way in runs]
    if any(remark for *_, remark in remarks):
        print_table(['Case', 'Way', 'Remark'], (line for line in remarks if line[-1]))
    measures: dict[str, Callable[[Row, Way], float | None]] = {
        'Highest ratio to the peer': Row.ratio,
        'Most added by a fit': Row.added,
        'Lowest coverage': lambda row, way: -row.ours[way].coverage,
    }
    for title, badness in measures.items():
        ranked = [run for run in runs if badness(*run) is not None]
        ranked.sort(key=lambda run: badness(*run), reverse=True)
        lines = [
            [row.name, way.name, _cell(row.ours[way])]
            + [_figure(row.ratio(way), '.2f'), _figure(row.added(way), '+.0%')]
            for row, way in ranked[:WORST]
        ]
        if lines:
            print_table([title, 'Way', 'Error / coverage', 'To the peer', 'To no model'], lines)


def print_sites(rows: Sequence[Row], ways: Sequence[Way]) -> None:
    """Print the summary of the generated sites."""
    figures: dict[str, Callable[[Way], object]] = {
        'To the plain EKF': lambda way: f'{geometric_mean(row.ratio(way) for row in rows):.2f}',
        'The same on the worst site': lambda way: f'{max(row.ratio(way) for row in rows):.2f}',
        f'Sites over {MAX_RATIO} times the EKF': lambda way: sum(
            row.ratio(way) > MAX_RATIO for row in rows
        ),
        f'Sites with coverage under {MIN_COVERAGE}': lambda way: sum(
            row.ours[way].coverage < MIN_COVERAGE for row in rows
        ),
        f'Sites where the fit adds over {MAX_ADDED:.0%}': lambda way: (
            sum(row.added(way) > MAX_ADDED for row in rows) if way.fitted else ''
        ),
    }
    print_table(
        [f'Of {len(rows)} sites', *(way.name for way in ways)],
        ([title, *map(figure, ways)] for title, figure in figures.items()),
    )


def print_real(rows: Sequence[Row], ways: Sequence[Way]) -> None:
    """Print error and coverage on each real set, the ratio to the best peer, and every peer."""

    def line(row: Row) -> list[str]:
        best = f'{row.peers[row.best_peer].error:.3f}, {row.best_peer}' if row.peers else ''
        return [row.name, best, *(_cell(row.ours[way]) for way in ways)]

    compared = [row for row in rows if row.name in COMPARED_SETS and row.peers]
    lines = list(map(line, compared))
    if compared:
        means = (geometric_mean(row.ratio(way) for row in compared) for way in ways)
        title = f'**To the best peer, over these {len(compared)}**'
        lines.append([title, '', *(f'**{mean:.2f}**' for mean in means)])
    lines += [line(row) for row in rows if row not in compared]
    print_table(['Set', 'Best peer', *(way.name for way in ways)], lines)
    if peers := list(dict.fromkeys(name for row in compared for name in row.peers)):
        print_table(
            ['Set', *peers],
            ([row.name, *(_cell(row.peers.get(name)) for name in peers)] for row in compared),
        )
    if untuned := [Row(row.name, row.ours, {'plain': row.plain}) for row in rows if row.plain]:
        _print_to_plain(untuned, ways)


def _print_to_plain(rows: Sequence[Row], ways: Sequence[Way]) -> None:
    ratios = [[row.ratio(way) for row in rows] for way in ways]
    lines = [
        [row.name, _cell(row.peers['plain']), *(f'{ratio:.2f}' for ratio in own)]
        for row, own in zip(rows, zip(*ratios))
    ]
    for title, summary in ((f'Over these {len(rows)}', geometric_mean), ('The worst', max)):
        lines.append([f'**{title}**', '', *(f'**{summary(own):.2f}**' for own in ratios)])
    print_table(['To the plain EKF', 'Its error', *(way.name for way in ways)], lines)


def print_poses(rows: Sequence[Row], ways: Sequence[Way]) -> None:
    """Print position and heading on the sets that give both."""
    lines = []
    for row in rows:
        lines.append([row.name, 'Position, m', *(_cell(row.ours[way]) for way in ways)])
        headings = [row.ours[way].heading for way in ways]
        if any(headings):
            cells = ('{:.1f} / {:.2f}'.format(*heading) if heading else '' for heading in headings)
            lines.append([row.name, 'Heading, degrees', *cells])
    print_table(['Set', 'Part', *(way.name for way in ways)], lines)
