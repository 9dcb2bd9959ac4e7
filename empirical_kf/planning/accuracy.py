"""The filter's expected error at given places, by linear covariance analysis.

Slow errors of the ranges pass through the geometry whole. White ones are averaged, as in the
steady state of a constant-velocity filter. The offset and the scale that all ranges share are
learned from the site as a whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.models import MotionModel, RangeModel

#: A place is fixed by at most this many of its nearest anchors. More add little.
NEAREST = 16
#: The standard deviation (m) of a height, and of a place, that the ranges do not give.
_HEIGHT_PRIOR, _PLACE_PRIOR = 0.6, 10.0
#: A drive shows the shared errors as well as this many places with independent errors would.
_INDEPENDENT_PLACES = 8.0
#: A mirror image is ruled out by ranges that differ by this many standard deviations.
_RULED_OUT = 3.0
#: One that is nearer than this (m) is no other place.
_APART = 0.5
#: Anchors this near to one line (m) or, at a known height, to one spot, leave a ring of places.
_THIN = 0.02


@dataclass(frozen=True, eq=False)
class Kit:
    """Anchors, and how they are ranged.

    Attributes:
        anchors: Shape (n, 3), m.
        offset_deviation: Shape (n,): the uncertainty of each one's own offset, m.
        ranges: The model of the ranges.
        motion: The model of the motion.
        planar: Whether the filter is told the tag's height.
        rate: Ranges from each anchor, Hz.
        reach: The longest range, m.
    """

    anchors: Array
    offset_deviation: Array
    ranges: RangeModel
    motion: MotionModel
    planar: bool
    rate: float
    reach: float


class Geometry:
    """The anchors that fix each of some places, shape (m, 3).

    Attributes:
        nearest: Shape (m, k): their indices.
        in_reach: Shape (m, k): which of those answer.
    """

    def __init__(self, kit: Kit, places: Array) -> None:
        self._kit, self._places, self._dimensions = kit, places, 2 if kit.planar else 3
        distances = np.linalg.norm(places[:, None] - kit.anchors, axis=2)
        self.nearest = np.argsort(distances, axis=1, kind='stable')[:, :NEAREST]
        self._distances = np.take_along_axis(distances, self.nearest, axis=1)
        self.in_reach = self._distances <= kit.reach
        self._anchors = kit.anchors[self.nearest]
        self._jacobian = self._directions(places)[0]
        # A millimetre keeps the weights finite under a model with no slow errors.
        self._slow = kit.offset_deviation[self.nearest] ** 2 + kit.ranges.bias_deviation**2 + 1e-6

    def errors(self, used: Array, site: Array) -> Array:
        """Return shape (m, 2): the RMS horizontal and vertical error, m. Infinite with no fix.

        Args:
            used: Shape (m, k): which of the nearest anchors give ranges.
            site: Shape (m,): the places that the tag visits, and so learns the shared errors from.
        """
        kit, model, size = self._kit, self._kit.ranges, self._dimensions
        weights = used / self._slow
        weighted = np.swapaxes(self._jacobian * weights[..., None], 1, 2)
        prior = np.diag(np.array([_PLACE_PRIOR, _PLACE_PRIOR, _HEIGHT_PRIOR])[:size] ** -2.0)
        slow = np.linalg.inv(weighted @ self._jacobian + prior)

        deviations = [model.common_deviation, model.scale_deviation]
        shared = np.stack([np.ones_like(self._distances), self._distances], axis=2) * deviations
        shift = slow @ weighted @ shared
        left = shared - self._jacobian @ shift
        information = np.einsum('mka,mk,mkb->ab', shared[site], weights[site], left[site])
        unknown = np.linalg.inv(np.eye(2) + _INDEPENDENT_PLACES * information / site.sum())

        # Along each axis of the geometry, P = sqrt(2) q^(1/4) r^(3/4), for the densities q and r.
        white = model.noise.spread**2 / (kit.rate * (1 - model.blocked_share))
        normal = np.swapaxes(self._jacobian * used[..., None], 1, 2) @ self._jacobian
        strengths, axes = np.linalg.eigh(normal / white + prior)
        densities = [kit.motion.acceleration_noise] * 2 + [kit.motion.vertical_noise]
        process = np.einsum('mab,a->mb', axes**2, densities[:size])
        tracked = np.minimum(2**0.5 * process**0.25 * strengths**-0.75, 1 / strengths * kit.rate)

        variances = np.einsum('maa->ma', slow) + np.einsum('mab,mb->ma', axes**2, tracked)
        variances += np.einsum('mab,bc,mac->ma', shift, unknown, shift)
        errors = np.column_stack([variances[:, :2].sum(axis=1), variances[:, 2:].sum(axis=1)])
        return np.where(self._shape(used)[2][:, None], errors**0.5, np.inf)

    def mirror_images(self, used: Array) -> Array:
        """Return shape (m, 3): each place's mirror image, or NaN where the ranges rule it out."""
        size, (middle, normal, fixes) = self._dimensions, self._shape(used)
        height = np.sum((self._places - middle) * normal, axis=1, keepdims=True)
        image = self._places - 2 * height * normal
        weights = used / self._slow
        # The image may move to fit the ranges, and then may slide back onto the place itself.
        for _ in range(5):
            jacobian, distances = self._directions(image)
            weighted = np.swapaxes(jacobian * weights[..., None], 1, 2)
            pull = weighted @ (self._distances - distances)[..., None]
            image[:, :size] += np.linalg.solve(weighted @ jacobian + 4 * np.eye(size), pull)[..., 0]
        misfit = np.sum(weights * (self._distances - self._directions(image)[1]) ** 2, axis=1)
        apart = np.linalg.norm(image - self._places, axis=1) > _APART
        fits = (misfit < _RULED_OUT**2) & apart & fixes
        return np.where(fits[:, None], image, np.nan)

    def _shape(self, used: Array) -> tuple[Array, Array, Array]:
        """Return the anchors' middle, the normal of their plane, and whether they give a fix."""
        size, count = self._dimensions, np.maximum(used.sum(axis=1, keepdims=True), 1)
        middle = np.einsum('mk,mka->ma', used, self._anchors) / count
        spread = ((self._anchors - middle[:, None]) * used[..., None])[..., :size]
        squares, axes = np.linalg.eigh(np.swapaxes(spread, 1, 2) @ spread)
        return middle, np.pad(axes[:, :, 0], ((0, 0), (0, 3 - size))), squares[:, 1] > _THIN**2

    def _directions(self, places: Array) -> tuple[Array, Array]:
        away = places[:, None] - self._anchors
        distances = np.sqrt(np.sum(away**2, axis=2) + 1e-9)
        return (away / distances[..., None])[..., : self._dimensions], distances
