"""Explain range errors against a truth by a scale, a delay, offsets and shifted antennas."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors
from empirical_kf.learning.robust import deviation

#: How large each kind of term may be: a share, seconds or metres. It settles what data cannot.
_PRIORS = {'scale': 0.05, 'delay': 0.15, 'offsets': 0.2, 'antennas': 0.15, 'shifts': 0.05}
#: Errors persist, so a link gives about one independent error in this long (s).
_INDEPENDENT = 2.0
#: The largest scale error, and the largest delay (s). More is a fault to warn of, not to learn.
_LARGEST = 0.3
#: The width (m) in which most direct ranges of a link lie.
_CROWD = 0.15


@dataclass(frozen=True, eq=False)
class Terms:
    """What was found. A term that was not asked for is zero, but for the offsets.

    Attributes:
        scale: Error per metre.
        delay: Of the stamps, s.
        offsets: Shape (links,), about their mean, m.
        antennas: Shape (links, 3): the shift of each link's tag in the body frame, m.
        shifts: Shape (links, 3): the shift of each link's anchor, m.
        left: Each error less all of those. The shared offset is still in it.
    """

    scale: float
    delay: float
    offsets: Array
    antennas: Array
    shifts: Array
    left: Array


def regress(errors: RangeErrors, names: LinkNames, parts: Collection[str]) -> Terms:
    """Fit the named terms to the direct ranges, however many of a link's others are blocked."""
    from scipy.sparse import coo_matrix, diags
    from scipy.sparse.linalg import spsolve

    link, count = errors.link, len(names.pairs)
    anchor, tag = (np.unique(ids, return_inverse=True)[1] for ids in zip(*names.pairs))
    zero, one = np.zeros(count, dtype=int), np.ones((len(link), 1))
    # The offsets are always fitted, or they would pass for a scale. A term has values and owners.
    terms = {
        'shared': (one, zero),
        'offsets': (one, np.arange(count)),
        'scale': (errors.distance[:, None], zero),
        'delay': (-errors.rate[:, None], zero),
        'antennas': (errors.bearing[:, :2], tag),
        'shifts': (-errors.direction[:, : 3 if 'heights' in parts else 2], anchor),
    }
    terms = {name: term for name, term in terms.items() if name in {'shared', 'offsets', *parts}}
    columns, priors = {}, np.zeros(0)
    for name, (values, owner) in terms.items():
        width = values.shape[1]
        columns[name] = len(priors) + width * owner[:, None] + np.arange(width)
        priors = np.append(priors, np.full(width * (owner.max() + 1), _PRIORS.get(name, 100.0)))
    values, at = (
        np.hstack([term[0] for term in terms.values()]),
        np.hstack([*columns.values()])[link],
    )
    rows = np.repeat(np.arange(len(link)), values.shape[1])
    design = coo_matrix((values.ravel(), (rows, at.ravel())), (len(link), len(priors))).tocsr()

    series = errors.series()
    seconds = sum(float(np.ptp(errors.time[own])) for own in series)
    share = min(max(seconds / _INDEPENDENT, 3 * len(series)) / len(link), 1.0)
    residual = errors.error - rough_scale(errors) * errors.distance * ('scale' in parts)
    for own in series:
        residual[own] -= _shortest_mode(residual[own])
    for _ in range(6):
        spread = float(np.median([deviation(residual[own]) for own in series])) + 1e-3
        weights = share / spread**2 / (1 + (residual / (3 * spread)) ** 2) ** 2
        weighted = design.T @ diags(weights)
        found = spsolve((weighted @ design + diags(priors**-2)).tocsc(), weighted @ errors.error)
        residual = errors.error - design @ found

    found[columns['shared']] = 0.0
    for name in {'scale', 'delay'} & columns.keys():
        found[columns[name]] = np.clip(found[columns[name]], -_LARGEST, _LARGEST)
    each = {name: np.zeros((count, 3)) for name in _PRIORS}
    for name in each.keys() & columns.keys():
        each[name][:, : columns[name].shape[1]] = found[columns[name]]
    return Terms(
        scale=float(each['scale'][0, 0]),
        delay=float(each['delay'][0, 0]),
        offsets=each['offsets'][:, 0],
        antennas=each['antennas'],
        shifts=each['shifts'],
        left=errors.error - design @ found,
    )


def _shortest_mode(errors: Array) -> float:
    """Return where errors crowd. A detour only lengthens a range, so of two crowds, the shorter."""
    errors = np.sort(errors)
    crowds = np.searchsorted(errors, errors + _CROWD) - np.arange(len(errors))
    first = int(np.argmax(crowds >= 0.7 * crowds.max()))
    return float(np.median(errors[first : np.searchsorted(errors, errors[first] + 2 * _CROWD)]))


def rough_scale(errors: RangeErrors) -> float:
    """Return the error per metre that most links show, from their near and their far ranges."""
    slopes = []
    for rows in errors.series():
        order = rows[np.argsort(errors.distance[rows])]
        near, far = order[: len(order) // 3 + 1], order[-(len(order) // 3 + 1) :]
        apart = np.median(errors.distance[far]) - np.median(errors.distance[near])
        rise = np.median(errors.error[far]) - np.median(errors.error[near])
        slopes.append(rise * apart / (apart**2 + 0.5**2))
    return float(np.clip(np.median(slopes), -_LARGEST, _LARGEST))
