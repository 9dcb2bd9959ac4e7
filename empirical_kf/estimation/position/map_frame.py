"""Say whose frame the map is, where there are no anchors to define it."""

from __future__ import annotations

from dataclasses import replace

from empirical_kf.estimation.belief import Belief
from empirical_kf.sensors.navsat.measurement import NavsatMemory


def leave_first_fix(belief: Belief) -> None:
    """Give up a map that was laid at the first fix for want of another: a map pose has come."""
    if NavsatMemory(belief.state).provisional:
        belief.select([0])
        NavsatMemory(belief.state).reset()
        belief.mode = replace(belief.mode, positioned=False, handover=None)
        belief.reshape()
