"""Logs that are no plain table: kits' serial lines, exports of ROS topics, and binary logs."""
