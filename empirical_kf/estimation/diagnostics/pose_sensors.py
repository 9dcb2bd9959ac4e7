"""Name a user's sensor whose function fails."""

from __future__ import annotations

from empirical_kf.estimation.notices import Notices
from empirical_kf.models.state import State
from empirical_kf.models.tuning import PoseSensor
from empirical_kf.sensors import pose


def watch_function(state: State, sensor: PoseSensor, notices: Notices) -> None:
    """Keep a problem while the function has no value about this hypothesis."""
    name = sensor.model.name
    if cause := pose.failure(state, sensor):
        notices.problem(
            f'function of {name}',
            f'{name} readings are skipped, since its function failed ({cause:.200}); correct it',
        )
    else:
        notices.resolved(f'function of {name}')
