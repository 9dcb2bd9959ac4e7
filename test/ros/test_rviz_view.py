import math
from pathlib import Path

import numpy as np
import pytest
import yaml

from empirical_kf.ros.filter.rviz_view import fitted

TEXT = (Path(__file__).parents[2] / 'config' / 'position.rviz').read_text()


@pytest.mark.parametrize('seed', range(12))
def test_every_anchor_is_in_view_and_the_site_fills_it(seed):
    generator = np.random.default_rng(seed)
    size = np.array([*10 ** generator.uniform(0.8, 2.5, 2), 3.0])
    places = generator.uniform(-1e3, 1e3, 3) + size * generator.random((6, 3))
    anchors = {str(number): tuple(place) for number, place in enumerate(places)}
    manager = yaml.safe_load(fitted(TEXT, anchors, 'world'))['Visualization Manager']
    assert manager['Global Options']['Fixed Frame'] == 'world'
    for view in (manager['Views']['Current'], *manager['Views']['Saved'][:2]):
        # RViz's orbit, and Ogre's field of view of 45 degrees.
        yaw, pitch = view['Yaw'], view['Pitch']
        back = np.array(
            [*math.cos(pitch) * np.array([math.cos(yaw), math.sin(yaw)]), math.sin(pitch)]
        )
        seen = places - list(view['Focal Point'].values()) - view['Distance'] * back
        right = np.array([-math.sin(yaw), math.cos(yaw), 0])
        slopes = np.abs(seen @ np.c_[right, np.cross(back, right)]) / -(seen @ back)[:, None]
        assert slopes.min() >= 0 and 0.4 < slopes.max() / math.tan(math.pi / 8) < 1
