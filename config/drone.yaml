# For a drone whose autopilot takes its position from UWB. Copy this file, and pass the copy as
# params_file:=... docs/drones.md explains it, and docs/parameters.md lists every name.
/**:
  ros__parameters:
    # anchors_file: /path/to/anchors.csv
    # model_file: /path/to/model.yaml
    # range_topics: [uwb/range]

    # PX4 wants 30 to 50 Hz, and both autopilots time out within 0.3 s.
    output_rate: 40
    # Fall silent once the position is lost, so that the autopilot's own failsafe acts.
    publish_when_lost: false
    lost_std: 1.0

    # Use ned if the anchors' y axis is true north or datum gives their yaw, and otherwise frd.
    px4_frame: ned

    # A drone's odometry is the autopilot's estimate, which must not come back as a measurement.
    odometry_topic: none
