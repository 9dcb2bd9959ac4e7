"""Read rosbag2 and ROS 1 bags, and write MCAP, through the optional rosbags library."""

from empirical_kf.files.bags.layout import is_bag
from empirical_kf.files.bags.reading import read_bag, read_bag_truth
from empirical_kf.files.bags.writing import write_bag

__all__ = ['is_bag', 'read_bag', 'read_bag_truth', 'write_bag']
