"""What only a spacecraft has: a star tracker, reaction wheels, and a place in an orbit."""

from empirical_kf.sensors.spacecraft.inputs import ORBIT_POSITION, WHEEL_MOMENTUM
from empirical_kf.sensors.spacecraft.star_tracker import STAR_TRACKER

__all__ = ['ORBIT_POSITION', 'STAR_TRACKER', 'WHEEL_MOMENTUM']
