"""The Estimator, what it takes and what it gives. See docs/python.md."""

from empirical_kf.estimation.diagnostics.health import SensorHealth
from empirical_kf.estimation.estimates import Estimate, Estimates
from empirical_kf.estimation.estimator import Estimator
from empirical_kf.estimation.fleets import split_fleet
from empirical_kf.estimation.recording import Differences, Ranges, Recording, Series, Truth
from empirical_kf.estimation.replaying import replay, replay_blocks
from empirical_kf.estimation.settings import Settings
from empirical_kf.sensors.measurements import Difference, Range, Reading

__all__ = [
    'Difference',
    'Differences',
    'Estimate',
    'Estimates',
    'Estimator',
    'Range',
    'Ranges',
    'Reading',
    'Recording',
    'SensorHealth',
    'Series',
    'Settings',
    'Truth',
    'replay',
    'replay_blocks',
    'split_fleet',
]
