"""A pose in the map's frame."""

from __future__ import annotations

from empirical_kf.columns import POSITION, QUATERNION
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors import fixes, pose_messages
from empirical_kf.sensors.declaration import Sensor, Source
from empirical_kf.sensors.map_pose.measurement import MapPose

MAP_POSE = Sensor(
    name='map_pose',
    meaning="the body's pose in the map: x, y, z in m, and qx, qy, qz, qw; all but x, y may be NaN",
    source=Source(
        'map_pose',
        'map_pose',
        'geometry_msgs/msg/PoseWithCovarianceStamped',
        'Set map_pose_topic to a topic of poses, points or nav_msgs/Odometry',
        hint='amcl|slam|locali[sz]|fiducial|map_pose',
        write=pose_messages.write_pose,
        write_covariance=pose_messages.write_covariance,
        reader=pose_messages.map_pose_reader,
    ),
    quantities=(*POSITION, *QUATERNION),
    unit='m',
    sizes=(0.0, 1e8),
    measurement=MapPose(),
    pose=PoseSensor(
        fixes.built_in_errors('map_pose', 4, white=0.5, bias_time=5.0),
        components=('x', 'y', 'z', 'yaw'),
    ),
    optional=(2, 3, 4, 5, 6),
    covariance=('x', 'y', 'z', 'roll', 'pitch', 'yaw'),
)
