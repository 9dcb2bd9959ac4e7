"""Name the ids that look mistyped, in the table of what is known or among the ranges."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.evidence import Evidence
from empirical_kf.survey.inputs import Known

#: Two ids that are found this close together (m) are likely one anchor.
_SAME_PLACE = 0.35
#: A given place may be this far (m) from its anchor, if it is a rough guess.
_ROUGHLY = 1.5


def mistyped_in_table(
    known: Known, evidence: Evidence, places: Array, same_frame: bool
) -> dict[str, str]:
    """Return, for each given id with no ranges, the id with ranges and no row that it may mean.

    ``places`` has shape (n, 3), and ``same_frame`` says whether they are in the table's frame.
    """
    given = {**known.positions, **known.heights}
    silent = [name for name in given if name not in evidence.names]
    lacking = {name: at for name, at in zip(evidence.names, places) if name not in given}
    found = {}
    for name in silent:
        if same_frame and name in known.positions:
            apart = {k: np.linalg.norm(at - known.positions[name]) for k, at in lacking.items()}
            near = [
                other for other in sorted(apart, key=apart.__getitem__) if apart[other] < _ROUGHLY
            ]
        elif len(silent) == len(lacking) == 1:
            near = list(lacking)
        else:
            near = difflib.get_close_matches(name, lacking, 1)
        if near:
            found[name] = near[0]
            del lacking[near[0]]
    return found


def table_warnings(mistyped: Mapping[str, str]) -> list[str]:
    """Return a warning for each of the ids of `mistyped_in_table`."""
    return [
        f'the given anchor {name} has no ranges, and {meant} has ranges but was not given, so '
        f'{name} looks mistyped and is left out; if it is {meant}, correct it and survey again'
        for name, meant in mistyped.items()
    ]


def range_warnings(evidence: Evidence, places: Array) -> list[str]:
    """Warn of ids in a table of ranges between anchors that may be another anchor's."""
    names, ends = evidence.names, evidence.network.pairs.ends
    neighbours = np.bincount(ends.ravel(), minlength=len(names))
    joined, warnings = set(map(tuple, ends.tolist())), []
    for index in sorted(set(range(len(names))) - set(evidence.tracks.anchor.tolist())):
        apart = np.linalg.norm(places - places[index], axis=1)
        strangers = [
            other
            for other in np.argsort(apart).tolist()
            if other != index and (min(index, other), max(index, other)) not in joined
            if (neighbours[other], other) > (neighbours[index], index)
        ]
        if strangers and apart[strangers[0]] < _SAME_PLACE:
            warnings.append(
                f'anchors {names[index]} and {names[strangers[0]]} are at one place, and have no '
                'range to each other; if one id is mistyped, correct it and survey again'
            )
        elif neighbours[index] == 1 and len(names) > 3:
            warnings.append(_lone(names[index], [names[other] for other in strangers]))
    return warnings


def _lone(name: str, others: Sequence[str]) -> str:
    meant = ''.join(f' for {other}' for other in difflib.get_close_matches(name, others, 1, 0.5))
    return (
        f'anchor {name} has ranges to only one other, which give it no place; if its id is '
        f'mistyped{meant}, correct it and survey again'
    )
