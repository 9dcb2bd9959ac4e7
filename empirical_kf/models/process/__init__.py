"""The process models, in the order of their blocks in the state."""

from empirical_kf.models.interface import ProcessModel
from empirical_kf.models.process.attitude import Attitude
from empirical_kf.models.process.gyro_drift import GyroDrift
from empirical_kf.models.process.heading import Heading
from empirical_kf.models.process.rigid_body import RigidBody
from empirical_kf.models.process.translation import Translation

PROCESS_MODELS: list[ProcessModel] = [
    Translation(),
    Heading(),
    Attitude(),
    RigidBody(),
    GyroDrift(),
]
