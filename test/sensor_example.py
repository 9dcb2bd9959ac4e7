"""docs/add-a-sensor.md, the sensor's file that it shows, and the one of the first release."""

import re
from pathlib import Path

PAGE = (Path(__file__).parents[1] / 'docs' / 'add-a-sensor.md').read_text()
BEACON = re.search(r'```python\n(.*?)```', PAGE, re.S)[1]
#: Users have copied this, so it must go on working.
EXAMPLE = '''\
import numpy as np

from empirical_kf.sensors import add_sensor

ANTENNA = np.array([0.0, 0.0, 0.4])  # in the body frame, m


def antenna_xy(position, rotation):
    """From positions (k, 3) and rotation matrices (k, 3, 3) to readings (k, 2)."""
    return (position + rotation @ ANTENNA)[:, :2]


add_sensor(
    'gnss',
    antenna_xy,
    columns=['x', 'y'],
    deviation=0.3,  # m; a rough size, which serves until `fit` has learned the errors
    topic='gnss/point',
    message_type='geometry_msgs/msg/PointStamped',
    fields=['point.x', 'point.y'],
)
'''
