"""Tell a recording of several independent tags, and make one recording of each."""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from empirical_kf.estimation.recording import Differences, Ranges, Recording

_LONGEST_NAME = 60


def split_fleet(recording: Recording) -> dict[str, Recording]:
    """Return each tag's own recording by its id, or nothing if this is one body's recording.

    It is a fleet's if it has several tags, and nothing that belongs to one body: no lever arms,
    no other sensor and no ground truth. The parts name no tag, so one model serves them all.
    """
    if recording.tags or recording.readings or recording.truth:
        return {}
    radios = [part for part in (recording.ranges, recording.differences) if part]
    tags = dict.fromkeys(part.links[link][-1] for part in radios for link in np.unique(part.link))
    if len(tags.keys() - {''}) < 2:
        return {}
    return {
        tag: replace(
            recording,
            name=f'{recording.name}, tag {tag or "with no id"}',
            ranges=_of_tag(recording.ranges, tag),
            differences=_of_tag(recording.differences, tag),
        )
        for tag in tags
    }


def tag_name(tag: str, taken: Container[str] = ()) -> str:
    """Return ``tag_7`` for the id 7: a name that suits a topic, a frame and a file, and is free."""
    words = re.findall(r'[A-Za-z0-9]+', re.sub(r'^tag_', '', tag)[:_LONGEST_NAME])
    name = plain = '_'.join(['tag', *words])
    for number in itertools.count(2):
        if name not in taken:
            break
        name = f'{plain}_{number}'
    return name


def _of_tag(radio: Ranges | Differences | None, tag: str) -> Any:
    """Return a tag's own ranges or differences, with its id left out. None if it has none."""
    every: Sequence[tuple[str, ...]] = radio.links if radio else ()
    own = [link for link, ids in enumerate(every) if ids[-1] == tag]
    if radio is None or not own:
        return None
    part = radio.select(np.isin(radio.link, own))
    links: Any = tuple((*every[link][:-1], '') for link in own)
    return replace(part, link=np.searchsorted(own, part.link), links=links)
