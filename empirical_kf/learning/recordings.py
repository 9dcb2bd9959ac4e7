"""Learn a whole model from recordings."""

from __future__ import annotations

from collections.abc import Sequence

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings
from empirical_kf.learning.ranges import fit_ranges
from empirical_kf.learning.result import Fit, Progress
from empirical_kf.models import Model

_VECTOR_SENSORS = {'accelerometer', 'magnetometer', 'sun', 'photodiodes'}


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
    ranging = [item for item in recordings if item.ranges is not None and len(item.ranges.time)]
    turning = [item for item in recordings if _VECTOR_SENSORS & item.readings.keys()]
    if not ranging and not turning:
        names = ', '.join(item.name for item in recordings) or 'no recording'
        raise EmpiricalKfError(
            f'{names}: nothing to learn from; give a recording with ranges, a magnetometer, a sun '
            'sensor or an accelerometer'
        )
    first = 1.0 if not ranging else 0.5 * bool(turning)
    result = Fit(Model())
    if turning:
        from empirical_kf.learning.attitude import fit_attitude

        try:
            result = fit_attitude(turning, settings, lambda share: report(first * share))
        except EmpiricalKfError as error:
            if not ranging:
                raise
            result = Fit(Model(), warnings=(f'No attitude model was learned: {error}.',))
    if ranging:
        more = fit_ranges(
            ranging, settings, result.model, lambda share: report(first + (1 - first) * share)
        )
        result = Fit(
            more.model,
            more.choices + result.choices,
            tuple(dict.fromkeys(more.warnings + result.warnings)),
            more.residuals + result.residuals,
        )
    report(1.0)
    return result
