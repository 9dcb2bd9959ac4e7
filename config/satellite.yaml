# For attitude in orbit. Copy this file, and pass the copy as params_file:=...
# docs/satellite.md explains the set-up, and docs/parameters.md lists every name.
/**:  # Every node, whatever its name or namespace.
  ros__parameters:
    # The field, the Sun and eclipses are computed from this orbit and the stamps, which must be
    # UTC. The world frame is then TEME. A simulator can publish reference/field and
    # reference/sun instead.
    # The file is a TLE, or an OMM as CSV, JSON, XML or KVN.
    # tle_file: /path/to/orbit.tle

    # Each sensor is used when it publishes. A gyro is optional.
    # magnetometer_topic: imu/mag
    # sun_topic: sun
    # imu_topic: imu/data
    range_topics: [none]
    odometry_topic: none

    # Tesla in one unit of field: 0.000000001 for nanotesla.
    # magnetometer_scale: 1.0

    # Photodiodes in place of a sun vector: where their readings are in the message, the normal
    # of each, and what one reads when it faces the Sun.
    # sun_field: [cosvalue]
    # photodiode_normals: [-1.0, 0.0, 0.0,  0.0, -1.0, 0.0,  0.0, 0.0, -1.0]
    # photodiode_full_scale: 1.0

    # Currents that disturb the magnetometer, whose fields `fit` learns, and a star tracker.
    # currents_topic: currents
    # star_tracker_topic: star_tracker

    # With no gyro: the principal moments in kg m^2, and the wheels' momentum, which needs them.
    # inertia: [0.036, 0.033, 0.0075]
    # wheel_momentum_topic: wheel_momentum

    # The attitude relative to the orbit's own frame, in place of TEME.
    # attitude_frame: lvlh

    # Roll, pitch and yaw of each sensor on the body, in radians, unless /tf_static says.
    # magnetometer_rotation: [0.0, 0.0, 0.0]
    # sun_rotation: [0.0, 0.0, 0.0]
    # imu_rotation: [0.0, 0.0, 0.0]

    # From `empirical-kf fit`, which also learns hard and soft iron.
    # model_file: /path/to/model.yaml

    map_frame: map
    base_frame: base_link
