"""Topic patterns, and the ids that drivers write into the names of topics and frames."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from empirical_kf.estimation.inputs.labels import Labels

# Only these words may stand before an id. Any word would make /robot1/range a range to anchor 1.
_ANCHOR_WORDS = ('anchor', 'anc', 'an', 'a', 'beacon', 'station')
_TAG_WORDS = ('tag', 't')
_OTHER_WORDS = ('node', 'n', 'id', 'uwb', 'range', 'distance', 'dist')
_WORDS = '|'.join(_ANCHOR_WORDS + _TAG_WORDS + _OTHER_WORDS)
_ID = r'(?:0x)?[a-f]*[0-9][0-9a-f]*'
_NAMED_ID = re.compile(rf'(?:.*_)?({_WORDS})(?:[_-]({_ID})|([0-9]+))(?:_link|_frame)?', re.I)
#: A DWM1001's id is four hexadecimal digits, which may all be letters.
_LETTER_ID = re.compile(r'(id)_([a-f]{4})()', re.I)
_BARE_ID = re.compile(_ID, re.I)


class NamedId(NamedTuple):
    """An id found in a name, and the word before it: ('anchor', '3') for anchor_3."""

    word: str
    id: str

    @property
    def is_anchor(self) -> bool:
        return self.word in _ANCHOR_WORDS

    @property
    def is_tag(self) -> bool:
        return self.word in _TAG_WORDS


class TopicLink(NamedTuple):
    """What a topic's name says of its ranges.

    Attributes:
        anchor: The anchor's id, or ''.
        tag: The tag's id, or ''.
        certain: Whether the name itself calls that id an anchor's.
        reverse: Whether the anchor comes before the tag.
        foreign: Whether the topic joins two anchors, or two tags.
    """

    anchor: str = ''
    tag: str = ''
    certain: bool = False
    reverse: bool = False
    foreign: bool = False


def is_pattern(name: str) -> bool:
    """Return whether a topic name holds a wildcard."""
    return '*' in name or '{' in name


def match_pattern(pattern: str, topic: str, namespace: str | None) -> dict[str, str] | None:
    """Return the ids that a pattern takes from an absolute topic name, or None if it differs.

    A relative pattern lies in ``namespace``, or in any namespace if that is None.
    """
    body = re.sub(r'(\\\*)+', '.*', re.escape(pattern))
    body = re.sub(r'\\\{(anchor|tag)\\\}', r'(?P<\1>[^/]+)', body)
    if not pattern.startswith('/'):
        body = ('(?:.*/)?' if namespace is None else re.escape(namespace.rstrip('/') + '/')) + body
    found = re.fullmatch(body, topic)
    return None if found is None else found.groupdict()


def named_id(segment: str, known: Labels) -> NamedId | None:
    """Return the id in one segment of a name, if it has one."""
    found = _NAMED_ID.fullmatch(segment) or _LETTER_ID.fullmatch(segment)
    word = found[1].lower() if found else ''
    if known.find(segment) is not None:
        return NamedId(word, segment)
    if found:
        return NamedId(word, found[2] or found[3])
    return NamedId('', segment) if _BARE_ID.fullmatch(segment) else None


def topic_link(topic: str, patterns: Iterable[str], anchors: Labels, tags: Labels) -> TopicLink:
    """Work out the anchor and the tag from a topic's name, or from the pattern it matches."""
    ids = _ids_in(topic, anchors, tags)
    link = _guess_link(ids, anchors)
    for pattern in patterns:
        given = match_pattern(pattern, topic, None)
        if given and 'anchor' in given:
            stranger = bool(anchors.names) and anchors.find(given['anchor']) is None
            tag = given.get('tag', '')
            return TopicLink(given['anchor'], tag, True, foreign=stranger and bool(tag))
        if given:
            others = [item for item in ids if item.id != given['tag']]
            return _guess_link(others, anchors)._replace(tag=given['tag'])
    return link


def topic_family(topic: str, anchors: Labels) -> str:
    """Return a topic's name with a wildcard for each id, which its siblings then share."""
    segments = topic.split('/')
    for index, segment in enumerate(segments):
        found = _segment_id(segment, segments[index - 1], anchors, Labels(()))
        if found:
            segments[index] = '*'.join(segment.rsplit(found.id, 1))
    return '/'.join(segments)


def anchor_and_frame(
    frame: str, link: TopicLink, topic: str, anchors: Labels, is_named: bool
) -> tuple[str, str]:
    """Return the anchor of a message with no id field, and its frame if that is the tag's.

    ``is_named`` says whether the user named the topic.
    """
    # What stands before the standard topic is a robot's namespace, though it be /robot_a1.
    is_standard = topic.endswith('/uwb/range') and not is_named
    if anchors.find(frame) is not None and (is_standard or not link.certain):
        return frame, ''
    if link.certain:
        return link.anchor, frame
    found = named_id(frame.rpartition('/')[2], anchors)
    if found and not found.is_tag:
        # A frame such as uwb_1 may be the tag's or an anchor's, so the topic has the say.
        are_anchors = [anchors.find(name) is not None for name in (found.id, link.anchor)]
        if found.is_anchor or not found.word or not link.anchor or are_anchors == [True, False]:
            return found.id, ''
    return (link.anchor, frame) if link.anchor else (frame or topic, '')


def _segment_id(segment: str, before: str, anchors: Labels, tags: Labels) -> NamedId | None:
    if tags.find(segment) is not None and anchors.find(segment) is None and segment:
        return NamedId('tag', segment)
    found = named_id(segment, anchors)
    if before in ('anchor', 'tag') and found:
        return NamedId(before, found.id)
    return found


def _ids_in(topic: str, anchors: Labels, tags: Labels) -> list[NamedId]:
    segments = topic.split('/')
    ids = [_segment_id(*pair, anchors, tags) for pair in zip(segments[1:], segments)]
    return [item for item in ids if item]


def _guess_link(ids: list[NamedId], anchors: Labels) -> TopicLink:
    ids = ids[-2:]
    possible = [item for item in ids if not item.is_tag]
    known = [item for item in possible if anchors.find(item.id) is not None]
    certain = [item for item in possible if item.is_anchor]
    # Two ids written alike, as in /n_5/n_1, are told apart only by the list of anchors.
    if len(possible) == 2 and ids[0].word == ids[1].word and anchors.names and len(known) != 1:
        return TopicLink(foreign=True)
    alike = len(possible) == 2 and ids[0].word == ids[1].word
    choices = (known if alike else certain) or possible
    if not choices:
        return TopicLink(tag=ids[-1].id if ids else '')
    anchor = choices[-1]
    tag = next((item.id for item in ids if item is not anchor), '')
    return TopicLink(anchor.id, tag, anchor.is_anchor, reverse=anchor is not ids[-1])
