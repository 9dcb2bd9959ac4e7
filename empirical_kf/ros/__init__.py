"""The ROS 2 nodes: messages in, Estimator, messages out. See docs/ros.md."""
