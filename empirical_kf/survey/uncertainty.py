"""How far each anchor may be from its place: by noise, by errors of place, and by other layouts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.adjustment import Adjustment
from empirical_kf.survey.geometry import remoteness
from empirical_kf.survey.tracks import SPACING

#: Added to each standard deviation (m): an antenna's phase centre moves by as much with the
#: direction.
FLOOR = 0.01
#: How many patterns of error are drawn, and how many waves make each.
_PATTERNS, _WAVES = 24, 3
#: Their waves' radians for each unit of direction, or of the logarithm of the distance, and the
#: width in those units of the cells in which the residuals are pooled.
_WAVE_NUMBER, _CELL = 1.1, 0.67
#: Real errors of place are smoother than the patterns, and so leave this many times less trace.
_UNSEEN = 2.0
#: Their standard deviation with real kits (m), which is presumed over this span of `remoteness`.
_USUAL, _REMOTE = 0.15, (0.35, 0.6)
#: The residuals may hide a trace of this many of its standard deviations.
_HIDDEN = 2.0
#: What is shared for only this long (s) is a passing error, and not one of place.
_PASSING = 3.0
#: An anchor this many times looser than the median one has no say in the frame.
_LOOSE = 4.0


def shared_roots(adjustment: Adjustment) -> tuple[Array, Array]:
    """Return two parts of a square root of the shared unknowns' covariance, each (shared, k).

    The second is from errors that all anchors have alike, which change the layout's size.
    """
    adjustment.problem.linearise()
    own, alike = _errors_of_place(adjustment)
    return np.hstack([np.linalg.inv(adjustment.problem.root.shared), own]), alike


def anchor_roots(adjustment: Adjustment, roots: Array, free_frame: bool) -> Array:
    """Return shape (n, 3, k): the anchors' part of `shared_roots`, in true metres.

    With ``free_frame`` it is that of the layout's shape, after the best turn and shift.
    """
    problem, shared = adjustment.problem, adjustment.shared
    places = problem.state[shared.anchors]
    roots = roots[shared.anchors - problem.track] - np.multiply.outer(
        places, roots[shared.scale - problem.track]
    )
    if not free_frame:
        return roots
    steady = np.ones(len(places), dtype=bool)
    # One loose anchor shakes the frame of all, so it shows only once the worst are set aside.
    for _ in range(3):
        sizes = np.linalg.norm(_less_frame(roots, places, steady)[:, :2], axis=(1, 2))
        steady = sizes <= np.sort(sizes)[min(max(len(sizes) * 3 // 5, 3), len(sizes)) - 1]
    return _less_frame(roots, places, sizes <= _LOOSE * np.median(sizes))


def widened(covariance: Array, places: Array, alternatives: Sequence[Array]) -> Array:
    """Return the covariances, shape (n, 3, 3), with each alternative at most 2 sigma off."""
    for alternative in alternatives:
        apart = alternative - places
        square = np.einsum('na,nab,nb->n', apart, np.linalg.inv(covariance), apart)
        share = np.maximum(0.25 - 1 / np.maximum(square, 1e-9), 0.0)
        covariance = covariance + share[:, None, None] * apart[:, :, None] * apart[:, None, :]
    return covariance


def _less_frame(roots: Array, places: Array, steady: Array) -> Array:
    """Take out the turn about z and the horizontal shift that best explain the steady anchors'."""
    modes = np.zeros((len(places), 3, 3))
    modes[:, 0, 0] = modes[:, 1, 1] = 1.0
    modes[:, 0, 2], modes[:, 1, 2] = -places[:, 1], places[:, 0]
    inverse = np.linalg.pinv(modes[steady].reshape(-1, 3))
    return roots - modes @ (inverse @ roots[steady].reshape(-1, roots.shape[2]))


def _errors_of_place(adjustment: Adjustment) -> Array:
    """Return shape (2, shared, k): square roots of what errors of place add: own, and alike.

    An antenna's delay depends on the direction, and a wall's on the path, so such errors return
    at every visit, and the layout takes up most of them. Patterns are drawn and put through the
    linearised solver. What they leave in the residuals, beside what is there, gives their size.
    """
    problem, ranges, tracks = adjustment.problem, adjustment.ranges, adjustment.tracks
    if not problem.track:
        return np.empty((2, len(problem.state), 0))
    vector, length = ranges.baselines(problem.state)
    where = np.vstack([vector / length, np.log(length + 0.5)])
    rows, weights = problem.rows(ranges), problem.weights[problem.factors.index(ranges)]
    jacobian, roots = problem.jacobian[rows], weights**0.5
    cell = _numbered(tracks.anchor, *np.floor(where / _CELL + 0.5))
    traces = _Traces(cell, _numbered(cell, np.floor(tracks.at * SPACING / _PASSING)), weights)

    def absorbed(pattern: Array) -> Array:
        """Return the change of every unknown that errors of the ranges cause."""
        return problem.root.solve(problem.root.solve_transposed((roots * pattern) @ jacobian))

    generator, shifts, left = np.random.default_rng(0), [], 0.0
    for _ in range(_PATTERNS):
        pattern = _pattern(generator, where, tracks.anchor)
        shifts.append(absorbed(pattern))
        left += traces.measure(pattern - jacobian @ shifts[-1] / roots)[0]
    seen, chance = traces.measure(ranges.errors(problem.state))
    sizes = np.sqrt(
        (max(seen, 0.0) + np.array([0.0, _HIDDEN * chance])) / (left if left > 0 else np.inf)
    )
    # Where the tag keeps to the middle, the layout takes up nearly all. The usual size is then
    # presumed, as far as the residuals could hide it.
    layout = adjustment.layout
    usual = _USUAL / (_PATTERNS * _WAVES / 2) ** 0.5
    presumed = np.interp(remoteness(layout.anchors, layout.track), _REMOTE, [0.0, usual])
    size = np.clip(presumed, *_UNSEEN * sizes)

    # Antennas of one make that all face the site share a pattern, which no count of anchors
    # averages out. It passes for the ranges' offset, and so for the layout's size.
    places = problem.state[adjustment.shared.anchors]
    inward = (places.mean(axis=0) - places)[tracks.anchor, :2].T
    ahead = np.sum(where[:2] * inward, axis=0) / (np.linalg.norm(inward, axis=0) + 1e-9)
    alike = np.vstack([ahead, np.abs(where[2]), where[3]])
    for _ in range(_PATTERNS):
        pattern = _pattern(generator, alike, np.zeros_like(tracks.anchor))
        shifts.append(absorbed(pattern - np.average(pattern, weights=weights)))
    return size * np.array(np.hsplit(np.transpose(shifts)[problem.track :], 2))


class _Traces:
    """Finds errors that return, from each range's cell, its visit to that cell, and its weight."""

    def __init__(self, cell: Array, visit: Array, weights: Array) -> None:
        self._visit, self._weights = visit, weights
        self._cell = np.zeros(visit.max() + 1, int)
        self._cell[visit] = cell
        self._totals = np.bincount(cell, weights) + np.median(np.bincount(visit, weights))

    def measure(self, errors: Array) -> tuple[float, float]:
        """Return the products of the errors of different visits to the same cell, summed.

        Also return the standard deviation that passing errors alone would give that sum.
        """
        pulls = np.bincount(self._visit, self._weights * errors)
        first, second, fourth = (np.bincount(self._cell, pulls**power) for power in (1, 2, 4))
        variance = 2 * np.sum(np.maximum(second**2 - fourth, 0.0) / self._totals**2)
        return float(np.sum((first**2 - second) / self._totals)), float(variance) ** 0.5


def _pattern(generator: np.random.Generator, where: Array, group: Array) -> Array:
    """Return shape (m,): for each group of rows, a random smooth function of ``where``, (k, m)."""
    waves = generator.normal(0, _WAVE_NUMBER, (_WAVES, group.max() + 1, len(where) + 1))
    waves[:, :, -1] *= 100
    own = (wave[group].T for wave in waves)
    return np.sum([np.cos(np.einsum('am,am->m', at[:-1], where) + at[-1]) for at in own], axis=0)


def _numbered(*keys: Array) -> Array:
    """Number the distinct combinations of whole-number keys."""
    number = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        number = number * int(np.ptp(key) + 1) + (key - key.min()).astype(np.int64)
    return np.unique(number, return_inverse=True)[1]
