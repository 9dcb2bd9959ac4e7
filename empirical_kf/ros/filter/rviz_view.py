"""Fit one of the RViz files in config/ to a site. This module needs no ROS."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import yaml

from empirical_kf.arrays import Array
from empirical_kf.estimation.recording import Points
from empirical_kf.messages.scene import floor_height, site_width

#: The tangents of half the camera's view, across and upward, less a margin for the labels.
_HALF_VIEW = 0.85 * math.tan(math.pi / 8) * np.array([1.15, 1.0])
#: The widths in the files suit a site of this width, m.
_DRAWN_FOR = 15.0


def fitted(text: str, anchors: Points, map_frame: str) -> str:
    """Return an RViz file with the fixed frame set, and all the anchors in view."""
    document = yaml.safe_load(text)
    manager = document['Visualization Manager']
    manager['Global Options']['Fixed Frame'] = map_frame
    if anchors:
        places, width = np.array(list(anchors.values()), float), site_width(anchors)
        centre = (places.min(axis=0) + places.max(axis=0)) / 2
        floor = floor_height(anchors)
        centre[2] = (floor + places[:, 2].max()) / 2
        for display in manager['Displays']:
            if 'Cell Size' in display:
                cell = 10.0 ** round(math.log10(width / 12))
                display['Cell Size'] = cell
                display['Plane Cell Count'] = 2 * math.ceil(0.6 * width / cell)
                display['Offset'] = _point([*(cell * np.round(centre[:2] / cell)), floor])
            if 'Line Width' in display:
                display['Line Width'] *= width / _DRAWN_FOR
        views = manager['Views']
        framed = [
            _framed(name, places - centre, centre, width, pitch)
            for name, pitch in (('Whole site', 0.95), ('From above', 1.57))
        ]
        views['Current'] = {**framed[0], 'Name': 'Current View'}
        views['Saved'] = [*framed, *views.get('Saved', [])]
    return yaml.safe_dump(document, sort_keys=False)


def _framed(name: str, places: Array, centre: Array, width: float, pitch: float) -> dict[str, Any]:
    """Return a view of ``places``, which are about ``centre``, with their long side across."""
    extent = np.ptp(places, axis=0)
    yaw = 1.5 * math.pi if extent[0] >= extent[1] else 0.0
    level = np.array([math.cos(yaw), math.sin(yaw), 0.0])
    toward = math.cos(pitch) * level + [0.0, 0.0, math.sin(pitch)]
    right = np.cross([0.0, 0.0, 1.0], level)
    aside = np.abs(places @ np.column_stack([right, np.cross(toward, right)]))
    distance = max((places @ toward + (aside / _HALF_VIEW).max(axis=1)).max(), width)
    return {
        'Class': 'rviz_default_plugins/Orbit',
        'Name': name,
        'Distance': float(distance),
        'Focal Point': _point(centre),
        'Pitch': pitch,
        'Yaw': yaw,
    }


def _point(values: Any) -> dict[str, float]:
    return dict(zip('XYZ', map(float, values)))
