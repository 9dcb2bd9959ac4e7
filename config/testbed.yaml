# For attitude on the ground. Copy this file, and pass the copy as params_file:=...
# docs/testbed.md explains the set-up, and docs/parameters.md lists every name.
/**:  # Every node, whatever its name or namespace.
  ros__parameters:
    # Each sensor is used when it publishes. `none` turns one off.
    # imu_topic: imu/data
    # magnetometer_topic: imu/mag
    # sun_topic: sun
    range_topics: [none]
    odometry_topic: none

    # Tesla in one unit of field: 0.0001 for gauss, 0.000001 for microtesla.
    # magnetometer_scale: 1.0

    # Radians a second, and m/s², in one unit of the IMU's readings: here degrees a second, and g.
    # gyro_scale: 0.0174533
    # accelerometer_scale: 9.80665

    # The field in map_frame, in tesla. A Helmholtz cage can publish it on reference/field instead.
    # With neither, the first readings define magnetic north.
    # field_reference: [0.0, 1.6e-5, -4.1e-5]

    # The direction to the lamp in map_frame. A moving lamp can publish it on reference/sun.
    # sun_reference: [1.0, 0.0, 0.0]

    # Roll, pitch and yaw of each sensor on the body, in radians, unless /tf_static says.
    # imu_rotation: [3.14159, 0.0, 0.0]
    # magnetometer_rotation: [0.0, 0.0, 0.0]
    # sun_rotation: [0.0, 0.0, 0.0]

    # From `empirical-kf fit`. Unset: a built-in heavy-tailed model.
    # model_file: /path/to/model.yaml
    # Motion capture, for the fit service of noise_model_node.
    # truth_topic: truth

    map_frame: map
    base_frame: base_link
