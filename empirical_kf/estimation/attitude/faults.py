"""Let the covariance admit what a mistake in the set-up leaves unknown."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics.attitude_setup import OF_HEADING, Findings
from empirical_kf.estimation.notices import Notices
from empirical_kf.models.process.attitude import UNKNOWN, AttitudeMemory
from empirical_kf.models.state import Kind

#: Variance (rad^2) of the tilt that a false field leaves beside gravity.
_FALSE_FIELD_TILT = 0.1**2


@contextmanager
def admitting(belief: Belief, notices: Notices) -> Iterator[Findings]:
    """Collect what the diagnostics find, and then widen the published attitude by what holds."""
    yield (findings := Findings(notices, belief.mode.faults))
    if not findings.touched:
        return
    faults, tilt = findings.faults, UNKNOWN
    belief.mode = replace(belief.mode, faults=faults)
    if belief.mode.absolute:
        faults -= {'gravity'}  # a satellite feels none, and needs none
    if Kind.ACCELEROMETER in belief.mode.running and faults.issubset(OF_HEADING):
        tilt = _FALSE_FIELD_TILT
    AttitudeMemory(belief.state).fault_variance = [tilt, tilt, UNKNOWN] if faults else 0.0
