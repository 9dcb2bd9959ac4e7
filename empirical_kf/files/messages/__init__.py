"""One mapping from ROS messages to measurements, for live topics and for bags."""

from empirical_kf.files.messages.mapper import MessageMapper
from empirical_kf.files.messages.names import is_pattern
from empirical_kf.files.messages.poses import read_pose
from empirical_kf.files.messages.settings import MessageSettings
from empirical_kf.files.messages.transforms import StaticTransforms

__all__ = [
    'MessageMapper',
    'MessageSettings',
    'StaticTransforms',
    'is_pattern',
    'read_pose',
]
