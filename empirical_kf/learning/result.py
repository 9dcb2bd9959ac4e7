"""What learning returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from empirical_kf.arrays import Array
from empirical_kf.models import Model
from empirical_kf.noise import NoiseModel

#: Called with the share of the work that is done, from 0 to 1.
Progress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class Residuals:
    """The errors that one noise model was fitted to, for reports.

    Attributes:
        sensor: Such as ``range`` or ``magnetometer x``.
        unit: Of the errors.
        noise: The fitted model.
        white: Shape (m,): what it was fitted to, the errors less offsets and persistent bias.
        time: Shape (n,). Several recordings are laid end to end.
        error: Shape (n,): measured minus true, or minus the track estimated without it.
        source: Shape (n,): each error's index into ``sources``.
        sources: Labels, such as anchor ids.
    """

    sensor: str
    unit: str
    noise: NoiseModel
    white: Array
    time: Array
    error: Array
    source: Array
    sources: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Fit:
    """A learned model, with sentences on what was chosen and on what looks wrong."""

    model: Model
    choices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    residuals: tuple[Residuals, ...] = ()
