"""The position in the orbit, for albedo and gravity gradient, and the wheels' momentum."""

from __future__ import annotations

from empirical_kf.columns import METRES, vector
from empirical_kf.models import rotation
from empirical_kf.models.interface import Measurement, MeasurementModel
from empirical_kf.models.kalman_step import KalmanStep
from empirical_kf.models.process.rigid_body import OrbitMemory
from empirical_kf.models.state import Kind
from empirical_kf.sensors.declaration import Sensor, Source, xyz

#: Readings of the wheels that are further apart do not say when the momentum changed, s.
_MAX_INTERVAL = 10.0


class OrbitPosition(MeasurementModel):
    """Keeps the position until the next."""

    kind, memory, compiled = Kind.ORBIT_POSITION, (OrbitMemory,), True
    always_applied = True

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        OrbitMemory(step.state).position = measurement.values


class WheelMomentum(MeasurementModel):
    """What the wheels gain, the body loses, evenly since their last reading."""

    kind, memory = Kind.WHEEL_MOMENTUM, (OrbitMemory,)
    always_applied = True

    def apply(self, step: KalmanStep, measurement: Measurement) -> None:
        state, tuning, memory = step.state, step.tuning, OrbitMemory(step.state)
        momentum = measurement.values / tuning.mean_inertia
        if 'dynamics' in state.layout and memory.level and measurement.interval < _MAX_INTERVAL:
            change = tuning.inverse_inertia @ (memory.momentum - momentum)
            state['rate'][:] += change
            turn = rotation.exponential(change * measurement.interval / 2)
            state.quaternion[:] = rotation.multiply(state.quaternion, turn)
        memory.momentum = momentum


ORBIT_POSITION = Sensor(
    name='orbit_position',
    meaning="the position from the Earth's centre in the world frame: x, y, z in m",
    source=Source(
        'orbit_position',
        'reference/position',
        'geometry_msgs/msg/PointStamped',
        'Publish it as geometry_msgs/PointStamped',
        hint='reference/position',
        fields=xyz('point'),
    ),
    quantities=vector('orbit_', 'orbitposition', METRES),
    unit='m',
    sizes=(6.3e6, 1e10),
    reference=True,
    measurement=OrbitPosition(),
    files='orbit_position',
)
WHEEL_MOMENTUM = Sensor(
    name='wheel_momentum',
    meaning="the reaction wheels' momentum in the body frame: x, y, z in N m s",
    source=Source(
        'wheel_momentum',
        'wheel_momentum',
        'geometry_msgs/msg/Vector3Stamped',
        'Publish it as geometry_msgs/Vector3Stamped',
        fields=xyz('vector'),
    ),
    quantities=vector('wheel_h', 'wheelmomentum', None),
    sizes=(0.0, 1e5),
    reference=True,
    measurement=WheelMomentum(),
    files='wheel_momentum',
)
