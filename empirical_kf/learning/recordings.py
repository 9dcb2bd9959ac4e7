"""Learn a whole model from recordings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings
from empirical_kf.learning.pose_sensors import fit_pose_sensors, without_pose_sensors
from empirical_kf.learning.ranges import fit_ranges
from empirical_kf.learning.result import Fit, Progress
from empirical_kf.models import Model
from empirical_kf.sensors.catalogue import ATTITUDE_SENSORS, SENSORS, find, kind_of

_VECTOR_SENSORS = {sensor.name for sensor in SENSORS if kind_of(sensor) in ATTITUDE_SENSORS}


def fit(
    recordings: Sequence[Recording],
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
) -> Fit:
    """Learn all that the recordings can teach: against their truth, or with none from themselves.

    Args:
        recordings: One or more. With several, what is adopted must carry over between them.
        settings: Facts about the robot, and the method.
        progress: Called with the share of the work that is done.

    Raises:
        EmpiricalKfError: Nothing can be learned from them.
    """
    settings, report = settings or Settings(), progress or (lambda _: None)
    # The other sensors' models must hold without these, so they are learned without them.
    whole, recordings = recordings, [without_pose_sensors(item) for item in recordings]
    ranging = [item for item in recordings if item.ranges is not None and len(item.ranges.time)]
    turning = [item for item in recordings if _VECTOR_SENSORS & item.readings.keys()]
    paired = [item for item in recordings if item.differences and len(item.differences.time)]
    placing = any(find(name).pose for item in whole for name in item.readings)
    if not (ranging or paired or turning or placing):
        names = ', '.join(item.name for item in recordings) or 'no recording'
        raise EmpiricalKfError(
            f'{names}: nothing to learn from; give a recording with ranges, time differences, '
            'a magnetometer, a sun sensor or an accelerometer'
        )
    first = 1.0 if not (ranging or paired) else 0.5 * bool(turning)
    result = Fit(Model())
    if turning:
        from empirical_kf.learning.attitude import fit_attitude

        try:
            result = fit_attitude(turning, settings, lambda share: report(first * share))
        except EmpiricalKfError as error:
            if not (ranging or paired or placing):
                raise
            result = Fit(Model(), warnings=(f'No attitude model was learned: {error}.',))
    jobs = [job for job in ((False, ranging), (True, paired)) if job[1]]
    edges = np.linspace(first, 1.0, len(jobs) + 1).tolist()
    for (differences, chosen), start, end in zip(jobs, edges, edges[1:]):
        within = partial(_within, report, start, end)
        more = fit_ranges(chosen, settings, result.model, within, paired=differences)
        result = Fit(
            more.model,
            more.choices + result.choices,
            tuple(dict.fromkeys(more.warnings + result.warnings)),
            more.residuals + result.residuals,
        )
    result = fit_pose_sensors(whole, settings, result)
    if result.model == Model() and not (result.choices or ranging or paired or turning):
        raise EmpiricalKfError(
            f'{whole[0].name}: nothing to learn from. {" ".join(result.warnings)}'
        )
    report(1.0)
    return result


def _within(report: Progress, start: float, end: float, share: float) -> None:
    report(start + (end - start) * share)
