"""What RViz and Foxglove show of an estimate, as shapes that become markers live and in bags."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Points
from empirical_kf.models import rotation

#: The types of visualization_msgs/Marker.
ARROW, CUBE, SPHERE, LINE_STRIP, LINE_LIST, TEXT = 0, 1, 2, 4, 5, 9
#: The chi-square quantile of 95%, by the number of dimensions.
_CHI_SQUARE = {2: 5.991, 3: 7.815}
#: A site counts as at least this wide, since a robot roams beyond anchors that stand close, m.
_SMALLEST_SITE = 6.0
#: The size of an anchor, as a share of the site's width.
_ANCHOR_SHARE = 0.02

_ORANGE, _WHITE, _BLUE = (1.0, 0.6, 0.1), (1.0, 1.0, 1.0), (0.2, 0.6, 1.0)
_TRUSTED, _DOUBTED = np.array([0.25, 0.85, 0.4, 0.8]), np.array([1.0, 0.2, 0.2, 1.0])
_GREY = np.array([0.7, 0.7, 0.7, 0.6])
_AXES = {'x': (1.0, 0.3, 0.3), 'y': (0.3, 0.9, 0.3), 'z': (0.4, 0.55, 1.0)}
_VECTORS = {
    'magnetometer': ('field', (0.9, 0.4, 0.9)),
    'sun': ('Sun', (1.0, 0.9, 0.2)),
    'accelerometer': ('up', (0.2, 0.9, 0.9)),
}
_CONE_LENGTH = 0.8
_CIRCLE = np.array([[math.cos(at), math.sin(at)] for at in np.linspace(0, 2 * math.pi, 25)])

Vector: TypeAlias = 'Sequence[float] | Array'


@dataclass(frozen=True, eq=False)
class Shape:
    """One marker, in the world frame. The fields mean what visualization_msgs/Marker's do."""

    space: str
    number: int
    kind: int
    scale: Vector
    colour: Vector
    opacity: float = 1.0
    position: Vector = (0.0, 0.0, 0.0)
    quaternion: Vector = (0.0, 0.0, 0.0, 1.0)
    points: Sequence[Vector] | Array = ()
    colours: Sequence[Vector] = ()
    text: str = ''


def site_width(anchors: Points) -> float:
    """Return the diagonal of the box that holds the anchors, m."""
    extent = np.ptp(np.reshape(list(anchors.values()) or [(0.0, 0.0, 0.0)], (-1, 3)), axis=0)
    return max(math.hypot(*extent), _SMALLEST_SITE)


def floor_height(anchors: Points) -> float:
    """Return zero, unless the heights are from far below, as from the sea, or go below zero."""
    lowest = min(z for _, _, z in anchors.values())
    return 0.0 if 0 < lowest < site_width(anchors) else lowest


class Scene:
    """Draws at a size that suits the site."""

    def __init__(self, anchors: Points) -> None:
        self._anchors = anchors
        self._unit = _ANCHOR_SHARE * site_width(anchors)

    def anchors(self) -> Iterator[Shape]:
        """Yield the anchors, their labels, and the poles that show how high they are."""
        unit = self._unit
        for number, (name, (x, y, z)) in enumerate(self._anchors.items()):
            yield Shape('anchors', number, SPHERE, [unit] * 3, _ORANGE, position=(x, y, z))
            yield _label('anchor_labels', number, str(name), (x, y, z + 2 * unit), 1.8 * unit)
        if self._anchors:
            floor, places = floor_height(self._anchors), self._anchors.values()
            ends = [(x, y, height) for x, y, z in places for height in (floor, z)]
            width = (0.15 * unit, 0, 0)
            yield Shape('anchors', len(places), LINE_LIST, width, _ORANGE, 0.4, points=ends)

    def robot(
        self, position: Array, covariance: Array, quaternion: Array | None
    ) -> Iterator[Shape]:
        """Yield the position's 95% region, a ring that makes it easy to find, and the axes."""
        unit = self._unit
        yield _region(position, covariance, _BLUE, 0.7)
        ring = 2 * unit * _CIRCLE @ np.eye(2, 3)
        yield Shape('robot', 0, LINE_STRIP, (0.25 * unit, 0, 0), _WHITE, 1, position, points=ring)
        if quaternion is not None:
            yield from _axes(position, rotation.matrix(quaternion), 3.5 * unit)

    def tag(self, name: str, position: Array, covariance: Array, colour: Vector) -> Iterator[Shape]:
        """Yield one tag of a fleet: a ball, its label and its 95% region."""
        unit = self._unit
        yield Shape('tags', 0, SPHERE, [0.7 * unit] * 3, colour, position=position)
        yield _label('tag_labels', 0, name, position + [0.0, 0.0, 1.5 * unit], 1.2 * unit, colour)
        yield _region(position, covariance, colour, 0.3)

    def ranges(self, links: Iterable[tuple[Vector, Array, float, float | None]]) -> Iterator[Shape]:
        """Yield lines from anchors toward tags, as long as was measured, from green to red.

        Each link is an anchor's position, its tag's, the range, and the trust from 1 to 0. With
        no trust, the line is grey.
        """
        points, colours = [], []
        for anchor, tag, distance, trust in links:
            length = math.dist(anchor, tag)
            if length > 0 and 0 < distance < math.inf:
                points += [anchor, anchor + (tag - anchor) * distance / length]
                colour = _GREY if trust is None else trust * _TRUSTED + (1 - trust) * _DOUBTED
                colours += [colour, colour]
        if points:
            width = (0.12 * self._unit, 0, 0)
            yield Shape('ranges', 0, LINE_LIST, width, _WHITE, points=points, colours=colours)

    def vectors(
        self, position: Array, quaternion: Array, directions: Mapping[str, tuple[Array, Array]]
    ) -> Iterator[Shape]:
        """Yield a robot's vectors; see `vectors`."""
        return vectors(quaternion, directions, position, 6 * self._unit)


def body(quaternion: Array, covariance: Array) -> Iterator[Shape]:
    """Yield a body at the origin, its axes, and the cones that hold each with a chance of 95%."""
    axes = rotation.matrix(quaternion)
    yield Shape('body', 0, CUBE, (0.24, 0.24, 0.34), (0.8, 0.8, 0.82), quaternion=quaternion)
    yield Shape(
        'body', 1, CUBE, (0.2, 0.8, 0.012), (0.2, 0.3, 0.65), 1, -0.17 * axes[:, 2], quaternion
    )
    yield from _axes(np.zeros(3), axes, 0.5)
    for number, (name, colour) in enumerate(_AXES.items()):
        axis, across = axes[:, number], np.delete(axes, number, axis=1)
        yield _label('body_labels', number, name, (_CONE_LENGTH + 0.08) * axis, 0.09, colour)
        variances, turns = np.linalg.eigh(across.T @ covariance @ across)
        sizes = np.minimum(np.sqrt(_CHI_SQUARE[2] * np.maximum(variances, 0)), math.pi / 2)
        rim = rotation.matrix(rotation.exponential(_CIRCLE * sizes @ (across @ turns).T)) @ axis
        # One line runs round the rim, and then draws four spokes.
        line = _CONE_LENGTH * np.vstack([rim, 0 * axis, rim[12:19], 0 * axis, rim[6]])
        yield Shape('attitude_region', number, LINE_STRIP, (0.004, 0, 0), colour, 0.7, points=line)
    worst = math.sqrt(_CHI_SQUARE[3] * max(np.linalg.eigvalsh(covariance)[-1], 0))
    # RViz draws a space a metre wide.
    text = f'95%:\n{min(math.degrees(worst), 180):.1f}deg'
    yield _label('attitude_text', 0, text, (0, 0, 1.15), 0.09)


def vectors(
    quaternion: Array,
    directions: Mapping[str, tuple[Array, Array]],
    origin: Vector = (0.0, 0.0, 0.0),
    length: float = 1.0,
) -> Iterator[Shape]:
    """Yield each sensor's vector as measured (thin) and as predicted (translucent), labelled."""
    axes = length * rotation.matrix(quaternion)
    for sensor, (measured, predicted) in directions.items():
        name, colour = _VECTORS.get(sensor, (sensor, _WHITE))
        tip = axes @ predicted
        yield _arrow(f'{sensor}_measured', 0, origin, axes @ measured, 0.012, colour)
        yield _arrow(f'{sensor}_predicted', 0, origin, tip, 0.04, colour, 0.35)
        yield _label(f'{sensor}_label', 0, name, origin + 1.14 * tip, 0.1 * length, colour)


def _region(position: Array, covariance: Array, colour: Vector, opacity: float) -> Shape:
    variances, axes = np.linalg.eigh(covariance)
    axes[:, 0] *= np.linalg.det(axes)
    quantile = _CHI_SQUARE[3 if covariance[2, 2] else 2]
    diameters = 2 * np.sqrt(np.maximum(quantile * variances, 1e-6))
    return Shape('covariance', 0, SPHERE, diameters, colour, opacity, position, _quaternion(axes))


def _axes(origin: Array, axes: Array, length: float) -> Iterator[Shape]:
    for number, colour in enumerate(_AXES.values()):
        yield _arrow('body_axes', number, origin, length * axes[:, number], 0.05, colour)


def _arrow(
    space: str,
    number: int,
    origin: Vector,
    line: Array,
    slimness: float,
    colour: Vector,
    opacity: float = 1.0,
) -> Shape:
    length = math.hypot(*line)
    scale = slimness * length, 2.5 * slimness * length, 0.15 * length
    return Shape(space, number, ARROW, scale, colour, opacity, points=[origin, origin + line])


def _label(
    space: str, number: int, text: str, position: Vector, height: float, colour: Vector = _WHITE
) -> Shape:
    return Shape(space, number, TEXT, (0, 0, height), colour, position=position, text=text)


def _quaternion(axes: Array) -> Array:
    """Return the quaternion of a rotation matrix, without the stall of importing SciPy."""
    products = np.empty((4, 4))
    trace = np.trace(axes)
    products[:3, :3] = axes + axes.T + (1 - trace) * np.eye(3)
    products[3, :3] = products[:3, 3] = (axes - axes.T)[[2, 0, 1], [1, 2, 0]]
    products[3, 3] = 1 + trace
    # Each row is the quaternion times four times one of its own components.
    row = products[np.argmax(np.diag(products))]
    return row / np.linalg.norm(row)
