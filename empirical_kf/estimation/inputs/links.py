"""Find the link that a measurement's ids mean, and name the ids that are not known."""

from __future__ import annotations

from typing import Any

from empirical_kf.estimation.inputs.labels import natural_order
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.site import Site

#: The most unknown ids that are named, so that a stream of them drowns no other notice.
_MAX_STRANGERS = 20
_UNKNOWN_ANCHOR = 'id of anchor '


def unknown_anchors(notices: Notices) -> list[str]:
    """Return the ids that have been named as those of unknown anchors."""
    subjects = (subject for subject in notices.problems if subject.startswith(_UNKNOWN_ANCHOR))
    return [subject.removeprefix(_UNKNOWN_ANCHOR) for subject in subjects]


class LinkFinder:
    """Remembers each pair of ids that it has been asked for."""

    def __init__(self, notices: Notices) -> None:
        self._notices, self._only_tag = notices, None
        self._strangers: set[str] = set()

    def configure(self, site: Site) -> None:
        """Take new anchors and tags."""
        self._site = site
        self._links: dict[tuple[Any, Any], int | str] = {}
        self._notices.resolved(*self._strangers)

    def link(self, anchor: object, tag: object) -> int | str:
        """Return the link of two ids, or the reason why there is none."""
        link = self._links.get((anchor, tag))
        if link is None:
            link = self._find_link(anchor, tag)
            if len(self._links) < 65536:
                self._links[anchor, tag] = link
        return link

    def pair(self, anchor: object, reference: object, tag: object) -> tuple[int, int] | str:
        """Return the two links of a time difference, or the reason why there are none."""
        first, second = self.link(anchor, tag), self.link(reference, tag)
        if isinstance(first, str) or isinstance(second, str):
            return first if isinstance(first, str) else str(second)
        return 'same anchor twice' if first == second else (first, second)

    def _find_link(self, anchor_id: object, tag_id: Any) -> int | str:
        site = self._site
        anchor, tag = site.anchors.find(anchor_id), site.tags.find(tag_id)
        if anchor is None:
            names = site.anchors.names
            known = ', '.join(names[index] for index in natural_order(names)[:12]) or 'none'
            self._stranger(
                f'{_UNKNOWN_ANCHOR}{anchor_id!s:.60}',
                f'ranges from the unknown anchor {str(anchor_id)[:60]!r} are skipped (known: '
                f'{known}); add its position to anchors_file',
            )
            return 'unknown anchor'
        if tag is None and site.tag_count == 1:
            if site.tags.names == ('',) and self._only_tag is None:
                self._only_tag = tag_id
            if tag_id == '' or str(tag_id) == str(self._only_tag):
                tag = 0
        if tag is None:
            self._stranger(
                f'id of tag {tag_id!s:.60}',
                f'ranges from the tag {str(tag_id)[:60]!r} are skipped, because its place on the '
                'robot is not known; if it is on this robot, list every tag in tags_file',
            )
            return 'unknown tag'
        return anchor * site.tag_count + tag

    def _stranger(self, subject: str, text: str) -> None:
        if subject in self._strangers or len(self._strangers) < _MAX_STRANGERS:
            self._strangers.add(subject)
            self._notices.problem(subject, text)
