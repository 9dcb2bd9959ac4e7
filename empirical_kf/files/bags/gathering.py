"""Gather measurements into arrays, and check their clocks."""

from __future__ import annotations

from array import array
from collections.abc import Mapping, Sequence

import numpy as np

from empirical_kf.arrays import Array

# Honest delays between a stamp and its receipt stay well under this, in seconds.
_CLOCK_TOLERANCE = 1.0
# How many stamps on each side must agree before time is taken to have gone back.
_WITNESSES = 10


class Columns:
    """Rows of time, time of receipt and values, at eight bytes a number."""

    def __init__(self, width: int) -> None:
        self._width = width + 2
        self._numbers = array('d')

    def add(self, time: float, received: float, values: Sequence[float]) -> None:
        """Append a row."""
        self._numbers.extend((time, received, *values))

    def rows(self) -> Array:
        """Return the rows, shape (n, 2 + width). None can be added afterwards."""
        return np.frombuffer(self._numbers).reshape(-1, self._width)


def keep_longest_run(tables: dict[str, Array], notes: list[str]) -> dict[str, Array]:
    """Return the rows of the longest stretch in which time does not start again.

    A bag made while a simulation restarted, or while another bag looped, has several such runs
    with the same stamps, and in order of time they would be shuffled together.
    """
    runs = {name: _runs(rows) for name, rows in tables.items()}
    main = runs[max(tables, key=lambda name: len(tables[name]))]
    if len(main) == 1:
        return tables
    longest = int(np.argmax([len(run) for run in main]))
    notes.append(
        f'time goes back in the bag, which so holds {len(main)} runs; only the longest, '
        f'run {longest + 1}, is used'
    )
    # The time of receipt may start again too, so it divides only the rows that show no runs.
    begin = main[longest][0, 1] if longest else -np.inf
    end = main[longest][-1, 1] if longest < len(main) - 1 else np.inf
    kept = {
        name: runs[name][longest]
        if len(runs[name]) == len(main)
        else rows[(rows[:, 1] >= begin) & (rows[:, 1] <= end)]
        for name, rows in tables.items()
    }
    return {name: rows for name, rows in kept.items() if len(rows)}


def _runs(rows: Array) -> list[Array]:
    time = rows[:, 0]
    starts = [
        index
        for index in np.flatnonzero(np.diff(time) < -_CLOCK_TOLERANCE) + 1
        if _WITNESSES <= index <= len(time) - _WITNESSES
        and time[index : index + _WITNESSES].max() < time[index - _WITNESSES : index].min()
    ]
    return np.split(rows, starts)


def note_clocks(tables: Mapping[str, Array], notes: list[str]) -> None:
    """Tell of the two sensors whose stamps differ most at the same time of receipt."""
    leads = {name: float(np.median(rows[:, 0] - rows[:, 1])) for name, rows in tables.items()}
    behind, ahead = min(leads, key=leads.__getitem__), max(leads, key=leads.__getitem__)
    offset = leads[ahead] - leads[behind]
    if offset > _CLOCK_TOLERANCE:
        notes.append(
            f'the {ahead} stamps are {offset:.1f} s ahead of the {behind} stamps; put both sensors '
            'on one clock, or their measurements are matched at the wrong times'
        )
