"""Read rosbag2 and ROS 1 bags, and write MCAP, through the optional rosbags library."""

from empirical_kf.files.bags.storage_files import is_bag
from empirical_kf.files.bags.writing import write_bag

__all__ = ['is_bag', 'write_bag']
