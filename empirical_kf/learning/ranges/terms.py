"""The constants that explain range errors, each with its prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.site import Site
from empirical_kf.learning.mixed_model import Term
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.models import builtin
from empirical_kf.sensors.uwb.antenna import harmonics

PATTERNS = 'tag patterns'
#: The usual size (m) of a link's change between recordings, of an anchor's misplacement, and of
#: each harmonic of an antenna's pattern.
_DAY, _SHIFT, _PATTERN = 0.02, 0.05, 0.03
#: The standard deviation of the log of each prior's size.
_LOG_STD = 0.7
#: Anchors whose heights span less (m) keep them, since a shift would feign a side to their plane.
_LEVEL = 1.0
#: What bounds a fit's time: a term has so many constants at most, for the most received links.
_MAX_CONSTANTS = 160


def terms(
    ends: Sequence[RangeErrors], names: LinkNames, site: Site, blind: bool
) -> dict[str, Term]:
    """Return the terms by name. A time difference's are its first end's less its second's.

    If ``blind``, with no ground truth, no model keeps those that follow the direction. They are
    there so that such errors do not pass for an offset or a scale.
    """
    from scipy import sparse

    (anchor, tag), usual = names.numbers(), builtin.RANGES
    link = np.arange(len(names.pairs))

    def term(values: Callable[[RangeErrors], Array], owner: Array, std: float) -> Term:
        """Give each owner of links a constant for each column of ``values``."""
        parts = []
        for end in ends:
            block = np.reshape(values(end), (len(end.time), -1))
            count, width = block.shape
            columns = width * owner[end.link, None] + np.arange(width)
            entries = block.ravel(), (np.arange(count).repeat(width), columns.ravel())
            parts.append(sparse.csr_matrix(entries, (count, width * (owner.max() + 1))))
        design = parts[0] - parts[1] if len(parts) == 2 else parts[0]
        counts = design.getnnz(axis=0)
        kept = np.argsort(np.argsort(-counts, kind='stable')) < _MAX_CONSTANTS
        return Term(design @ sparse.diags(kept * 1.0), std, _LOG_STD)

    def ones(end: RangeErrors) -> Array:
        return np.ones(len(end.time))

    axes = 3 if blind or np.ptp(site.anchor_positions[:, 2]) >= _LEVEL else 2
    found = {
        'shared': term(ones, 0 * link, usual.common_deviation),
        'scale': term(lambda end: end.distance, 0 * link, usual.scale_deviation),
        'offsets': term(ones, link, usual.offset_deviation),
        'shifts': term(lambda end: -end.direction[:, :axes], anchor, _SHIFT),
    }
    if tag.any():
        found['anchors'] = term(ones, anchor, usual.offset_deviation)
    if ends[0].track.any():
        days = np.eye(min(ends[0].track.max() + 1, _MAX_CONSTANTS // len(link) + 1))
        found['days'] = term(lambda end: days[end.track % len(days)], link, _DAY)
    turned = ends[0].bearing.any()
    if blind:
        found['anchor patterns'] = term(lambda end: harmonics(end.direction), anchor, _PATTERN)
    if blind and turned:
        found['antennas'] = term(lambda end: end.bearing, tag, _PATTERN)
    if not blind and turned and site.tag_positions.any():
        found['antennas'] = term(lambda end: end.bearing[:, :2], tag, _SHIFT)
    if turned:
        found[PATTERNS] = term(lambda end: harmonics(end.bearing), tag, _PATTERN)
    if not blind:
        found['delay'] = term(lambda end: -end.rate, 0 * link, usual.delay_deviation)
    return found
