"""Find each tag's frame among the static transforms."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping

from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.messages.names import named_id
from empirical_kf.messages.transforms import StaticTransforms

_LONE_TAG_FRAME = re.compile(r'(.*/)?(uwb|tag|uwb_tag)(_link|_frame)?')


def lever_arms(
    transforms: StaticTransforms, base: str, tag_frames: Mapping[str, str]
) -> dict[str, tuple[float, ...]]:
    """Return the position in the frame ``base`` of each tag that has a frame.

    That is a frame named after the tag, such as tag_2, or else the frame of its messages, which
    ``tag_frames`` gives.
    """
    poses = {frame: transforms.lookup(base, frame) for frame in transforms.frames()}
    places = {frame: pose[0] for frame, pose in poses.items() if pose is not None}
    shared = Counter(tag_frames.values())
    arms = {}
    for tag, tag_frame in tag_frames.items():
        frames = [frame for frame in places if _names_tag(frame, tag)]
        if not frames and tag_frame in places and tag_frame != base and shared[tag_frame] == 1:
            frames = [tag_frame]
        if not frames and len(tag_frames) == 1:
            frames = [frame for frame in places if _LONE_TAG_FRAME.fullmatch(frame)]
        if len(frames) == 1:
            arms[tag] = tuple(places[frames[0]].tolist())
    return arms


def _names_tag(frame: str, tag: str) -> bool:
    labels = Labels([tag])
    found = named_id(frame.rpartition('/')[2], labels)
    return bool(tag and found and not found.is_anchor and labels.find(found.id) is not None)
