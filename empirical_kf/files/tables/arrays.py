"""Present the columns of a binary log as a table, so that one reader serves it and its CSV."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.files.tables.layout import Layout
from empirical_kf.files.tables.table import MAX_IDS, Column, Ids, Table


class ArrayTable(Table):
    """A table whose ``columns``, each of shape (n,), are in memory already."""

    def __init__(self, path: Path, columns: Mapping[str, Array]) -> None:
        self._columns = list(columns.values())
        self.preamble = []
        sample = [list(map(str, row)) for row in zip(*(a[:50].tolist() for a in self._columns))]
        self._begin(path, Layout(',', list(columns), list(columns), 0, '.', sample))

    def read(
        self, numbers: Sequence[Column], labels: Sequence[Column] = (), unlist: bool = False
    ) -> tuple[list[Array], list[Ids]]:
        """Return what `Table.read` does."""
        self.used |= {column.index for column in (*numbers, *labels)}
        with np.errstate(invalid='ignore'):  # A damaged record may hold a signalling NaN.
            values = [item.in_si(self._columns[item.index].astype(float)) for item in numbers]
        return values, [self._ids(column) for column in labels]

    def _ids(self, column: Column) -> Ids:
        names, codes = np.unique(self._columns[column.index], return_inverse=True)
        if len(names) > MAX_IDS:
            raise self.error(f'it has too many ids: the limit is {MAX_IDS} anchors or tags')
        return Ids(codes, list(map(str, names.tolist())))
