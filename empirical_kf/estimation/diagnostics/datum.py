"""Tell the user where fixes have placed the map on the Earth, or that they cannot yet."""

from __future__ import annotations

import math

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.notices import Notices
from empirical_kf.models.state import Kind
from empirical_kf.sensors.navsat.measurement import ORIGIN, YAW, find_datum

#: The datum is said once the standard deviation of its yaw is under each of these, degrees.
_MILESTONES = (0.5, 3.0)


def watch(belief: Belief, notices: Notices) -> None:
    """Say the datum as it becomes known, unless it was given."""
    state, tuning = belief.state, belief.tuning
    if Kind.NAVSAT not in belief.mode.running or tuning.mounted[Kind.NAVSAT].model.datum:
        return
    if (datum := find_datum(state, tuning)) is None:
        notices.problem(
            'datum',
            'the navsat fixes cannot place the body yet; set datum, or drive some metres where '
            'there are both fixes and ranges',
        )
        return
    notices.resolved('datum')
    yaw = math.degrees(math.sqrt(abs(state.block_covariance(YAW).trace())))
    place = math.sqrt(abs(state.block_covariance(ORIGIN)[0, 0]))
    if not place:
        notices.say(
            'first fix', f'the map is east, north, up at the first fix: {datum.parameter()}'
        )
    elif milestone := next((limit for limit in _MILESTONES if yaw < limit), None):
        notices.say(
            f'datum within {milestone}',
            f'the fixes put the map at {datum.parameter()}, give or take {place:.2g} m and '
            f'{yaw:.2g} degrees; `empirical-kf fit` keeps that in the model',
        )
