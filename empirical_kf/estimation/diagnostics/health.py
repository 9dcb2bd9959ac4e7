"""What was received from each sensor, and whether it still matches its model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from empirical_kf.estimation.diagnostics import anchors
from empirical_kf.estimation.inputs.intake import Intake
from empirical_kf.models.state import Kind, State
from empirical_kf.sensors.catalogue import declared, kind_of

#: A sensor no longer matches its model when more of its updates are unlikely. 5% should be.
MISMATCH_LIMIT = 0.25
GATED = 'outside the gate'


@dataclass(frozen=True)
class SensorHealth:
    """What was received from one sensor.

    Attributes:
        received: The number of measurements.
        last_time: The stamp of the last, s.
        skipped: How many were not applied, by reason.
        matches_model: False while far more residuals are large than the model expects.
    """

    received: int
    last_time: float
    skipped: Mapping[str, int]
    matches_model: bool


def sensor_health(intake: Intake, state: State) -> dict[str, SensorHealth]:
    """Join what was skipped before the filter with what the filter itself turned away."""
    found = {}
    for sensor, counts in intake.counts.items():
        kind = kind_of(declared()[sensor])
        misfit = kind == Kind.RANGE and anchors.is_misfit(state)
        turned_away = {
            GATED: state.status.rejected[kind],
            'stuck': state.status.stuck[kind],
        }
        found[sensor] = SensorHealth(
            received=counts.received,
            last_time=counts.last_time,
            skipped=dict(counts.skipped + Counter({why: int(n) for why, n in turned_away.items()})),
            matches_model=bool(
                state.status.lasting_nis_failures[kind] <= MISMATCH_LIMIT and not misfit
            ),
        )
    return found
