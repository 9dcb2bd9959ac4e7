"""One mapping from ROS messages to measurements, and what RViz shows, live and in bags."""

from empirical_kf.fields import read_pose
from empirical_kf.messages.mapper import MessageMapper
from empirical_kf.messages.names import is_pattern
from empirical_kf.messages.settings import MessageSettings
from empirical_kf.messages.transforms import StaticTransforms

__all__ = [
    'MessageMapper',
    'MessageSettings',
    'StaticTransforms',
    'is_pattern',
    'read_pose',
]
