# For a robot with UWB. Copy this file, and pass the copy as params_file:=...
# `empirical-kf fit` and `replay` take the same file. docs/parameters.md lists every name.
/**:  # Every node, whatever its name or namespace.
  ros__parameters:
    # The anchors: a table with the columns anchor,x,y,z, or two lists. In metres, in map_frame.
    # anchors_file: /path/to/anchors.csv
    # anchor_ids: [1, 2, 3, 0x1A2B]
    # anchor_positions: [0, 0, 2.5,  8, 0, 2.5,  8, 6, 2.5,  0, 6, 2.5]

    # Set for a robot on a floor: the tag's height in map_frame. Unset: 3D.
    # tag_height: 0.3

    # Near where the robot starts. It picks the side of anchors that lie in one plane or line.
    # initial_position: [1.0, 1.0, 0.3]

    # For a robot that boots while parked: its yaw there, and a file in which its pose and
    # calibration outlast a restart. docs/robot.md has more.
    # initial_yaw: 0.0
    # state_file: /var/lib/robot/localiser.yaml
    # wait_for_heading: true

    # Publish steadily, predicted to the present. Unset: once for each measurement time.
    # output_rate: 30

    # From `empirical-kf fit`. Unset: a built-in heavy-tailed model.
    # model_file: /path/to/model.yaml

    # The driver's topic, whose type is found by itself. A pattern may stand for several.
    # range_topics: [uwb/range]
    # range_topics: ['/uwb/{anchor}/distance']

    # Odometry and an IMU are fused when they publish on these topics. `none` turns one off.
    # odometry_topic: odom
    # imu_topic: imu/data
    # magnetometer_topic: imu/mag

    # Where the tags are on the robot, unless /tf_static says.
    # tag_ids: [left, right]
    # tag_positions: [0, 0.2, 0.3,  0, -0.2, 0.3]

    map_frame: map
    base_frame: base_link
    # Set to false if another node, such as AMCL or robot_localization, broadcasts map to odom.
    publish_transform: true

    # Learn on the robot every so many seconds. Only a model that predicts better is published.
    # refit_period: 120
