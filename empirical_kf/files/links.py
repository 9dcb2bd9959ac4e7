"""Give ranges their links, whichever file they come from."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Ranges
from empirical_kf.files.tables.cells import ungrouped
from empirical_kf.files.tables.table import Ids
from empirical_kf.messages.names import named_id


def spelling(name: str, anchors: Labels) -> str:
    """Return the id of the anchor that ``name`` means, as in anchor_3; else ``name`` itself."""
    at = anchors.find(name)
    if at is None:
        at = anchors.find(ungrouped(name))
    if at is None and (found := named_id(name[-200:].rpartition('/')[2], anchors)):
        at = None if found.is_tag else anchors.find(found.id)
    return name if at is None else anchors.names[at]


def anchor_of_file(path: Path, anchors: Labels) -> str | None:
    """Return the anchor that a file is named after, as A0_ranges.csv is."""
    own = spelling(re.sub(r'(?i)[_-]?(ranges?|dist\w*)$', '', path.stem), anchors)
    return own if own in anchors.names else None


def linked(time: Array, distance: Array, ids: Ids, tags: Ids | None, anchors: Labels) -> Ranges:
    """Return the ranges, with their links in an order that does not depend on the rows'."""
    names = [spelling(name, anchors) for name in ids.names]
    tag_names = tags.names if tags else ['']
    pair = ids.codes.astype(np.intp) * len(tag_names) + tags.codes if tags else ids.codes
    present = np.zeros(len(names) * len(tag_names), bool)
    present[pair] = True
    spelt = {
        code: (names[code // len(tag_names)], tag_names[code % len(tag_names)])
        for code in np.flatnonzero(present).tolist()
    }
    order = {link: at for at, link in enumerate(sorted(set(spelt.values())))}
    lookup = np.zeros(len(present), np.intp)
    lookup[list(spelt)] = [order[link] for link in spelt.values()]
    return Ranges(time, distance, lookup[pair], tuple(order))


def joined(parts: Sequence[Ranges]) -> Ranges:
    """Return the ranges of several files as one."""
    if len(parts) == 1:
        return parts[0]
    order = {link: at for at, link in enumerate(sorted({k for part in parts for k in part.links}))}
    return Ranges(
        np.concatenate([part.time for part in parts]),
        np.concatenate([part.distance for part in parts]),
        np.concatenate([np.array([order[k] for k in part.links])[part.link] for part in parts]),
        tuple(order),
    )
