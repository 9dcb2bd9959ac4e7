# For demo.launch.py: a simulated drive in a room of 12 by 8 m.
/**:
  ros__parameters:
    # Where the simulation has its anchors.
    anchor_ids: [1, 2, 3, 4, 5, 6]
    anchor_positions: [0.0, 0.0, 0.3,  12.0, 0.0, 3.2,  12.0, 8.0, 0.5,
                       0.0, 8.0, 3.0,  6.0, -0.5, 2.8,  6.0, 8.5, 0.2]
    tag_height: 0.3

    # The filter starts on its built-in model, and noise_model_node learns as the robot drives.
    refit_period: 30.0

    # RViz shows the last 20 s of the estimate and of the ground truth.
    path_length: 200

    simulation: uwb
    simulation_duration: 300.0
    playback_loop: true
    playback_listeners: 2
