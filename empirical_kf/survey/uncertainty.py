"""How far each anchor may be from its place: by noise, by errors of place, and by other layouts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.survey.adjustment import Adjustment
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
#: What is shared for only this long (s) is a passing error, and not one of place.
_PASSING = 3.0
#: An anchor this many times looser than the median one has no say in the frame.
_LOOSE = 4.0


def shared_roots(adjustment: Adjustment) -> Array:
    """Return shape (shared, k): a square root of the covariance of the shared unknowns."""
    adjustment.problem.linearise()
    return np.hstack([np.linalg.inv(adjustment.problem.root.shared), _errors_of_place(adjustment)])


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
    """Return shape (shared, k): a square root of what errors of place add to the covariance.

    An antenna's delay depends on the direction, and a wall's on the path, so such errors return
    at every visit, and the layout takes up most of them. Patterns are drawn and put through the
    linearised solver. What they leave in the residuals, beside what is there, gives their size.
    """
    problem, ranges, tracks = adjustment.problem, adjustment.ranges, adjustment.tracks
    if not problem.track:
        return np.empty((len(problem.state), 0))
    vector, length = ranges.baselines(problem.state)
    where = np.vstack([vector / length, np.log(length + 0.5)])
    cell = _numbered(tracks.anchor, *np.floor(where / _CELL + 0.5))
    visit = _numbered(cell, np.floor(tracks.at * SPACING / _PASSING))
    rows, weights = problem.rows(ranges), problem.weights[problem.factors.index(ranges)]
    jacobian, roots = problem.jacobian[rows], weights**0.5
    totals = np.bincount(cell, weights) + np.median(np.bincount(visit, weights))

    def lasting(errors: Array) -> float:
        """Return the products of the errors of different visits to the same cell, summed."""
        pulls = weights * errors
        whole = np.sum(np.bincount(cell, pulls) ** 2 / totals)
        return float(whole - np.sum(np.bincount(visit, pulls)[visit] * pulls / totals[cell]))

    generator, shifts, left = np.random.default_rng(0), [], 0.0
    for _ in range(_PATTERNS):
        waves = generator.normal(0, _WAVE_NUMBER, (_WAVES, tracks.anchor.max() + 1, 5))
        waves[:, :, 4] *= 100
        pattern = np.zeros(len(length))
        for wave in waves:
            own = wave[tracks.anchor].T
            pattern += np.cos(np.einsum('am,am->m', own[:4], where) + own[4])
        shift = problem.root.solve(problem.root.solve_transposed((roots * pattern) @ jacobian))
        shifts.append(shift[problem.track :])
        left += lasting(pattern - jacobian @ shift / roots)
    share = max(lasting(ranges.errors(problem.state)), 0.0) / left if left > 0 else 0.0
    return _UNSEEN * share**0.5 * np.array(shifts).T


def _numbered(*keys: Array) -> Array:
    """Number the distinct combinations of whole-number keys."""
    number = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        number = number * int(np.ptp(key) + 1) + (key - key.min()).astype(np.int64)
    return np.unique(number, return_inverse=True)[1]
