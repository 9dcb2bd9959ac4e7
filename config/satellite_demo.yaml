# For satellite_demo.launch.py: a simulated tumble, with an eclipse from 72 s to 90 s.
/**:
  ros__parameters:
    range_topics: [none]
    # The player publishes the true field and Sun on reference/field and reference/sun.
    simulation: satellite
    simulation_duration: 120.0
    playback_loop: true
    playback_listeners: 2
