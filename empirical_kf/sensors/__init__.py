"""Each sensor's declaration, messages, update and compiled twin. See docs/add-a-sensor.md."""

from empirical_kf.sensors.user_sensors import add_sensor

__all__ = ['add_sensor']
