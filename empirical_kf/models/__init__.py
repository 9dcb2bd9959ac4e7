"""Motion and sensor models, their learned parameters, and reference directions."""

from empirical_kf.models.parameters import (
    InertialModel,
    LinkModel,
    Model,
    MotionModel,
    RangeModel,
    SensorModel,
    TagModel,
    VectorModel,
)

__all__ = [
    'InertialModel',
    'LinkModel',
    'Model',
    'MotionModel',
    'RangeModel',
    'SensorModel',
    'TagModel',
    'VectorModel',
]
