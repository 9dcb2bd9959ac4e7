"""What a run's own residuals say of each sensor and anchor, with no ground truth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.diagnostics.health import sensor_health
from empirical_kf.estimation.inputs.labels import natural_order
from empirical_kf.estimation.recording import Recording
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.settings import Settings
from empirical_kf.models import Model
from empirical_kf.models.kalman_step import Detail
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import REFERENCES
from empirical_kf.sensors.uwb.links import is_difference, is_range

#: A pause is a gap if it is longer than this (s), and than this many of the usual steps.
_GAP, _GAP_STEPS = 1.0, 5.0
#: A range is NLOS if it is long by this many of the short side's standard deviations, and metres.
_NLOS_DEVIATIONS, _NLOS_METRES = 3.0, 0.15


@dataclass(frozen=True, eq=False)
class Source:
    """One sensor's readings, or one anchor's.

    Attributes:
        name: The sensor's, or the anchor's id.
        time: Shape (n,): the stamps, s.
        gaps: Shape (k, 2): the start and end of each silence, those at the run's ends too.
        details: Shape (m, `Detail.WIDTH`): the records of those that the filter weighed.
        nlos: The stamps of those that read too long, s. None if they are no ranges.
    """

    name: str
    time: Array
    gaps: Array
    details: Array
    nlos: Array | None = None

    @property
    def silence(self) -> float:
        """The length of all gaps, s."""
        return float(np.diff(self.gaps).sum())

    @property
    def rate(self) -> float:
        """Readings a second between the gaps."""
        if len(self.time) < 2:
            return 0.0
        inner = (self.gaps[:, 0] >= self.time[0]) & (self.gaps[:, 1] <= self.time[-1])
        span = float(np.ptp(self.time) - np.diff(self.gaps[inner]).sum())
        return (len(self.time) - 1) / span if span > 0 else 0.0

    @property
    def nlos_share(self) -> float:
        """The share of NLOS ranges."""
        return 0.0 if self.nlos is None else len(self.nlos) / max(len(self.details), 1)


@dataclass(frozen=True, eq=False)
class Run:
    """A recording as the filter saw it.

    Attributes:
        recording: What was replayed.
        settings: With those that the recording gives.
        model: What it was replayed with.
        span: The first and the last stamp, s.
        sensors: Each sensor. Ranges are 'range', and time differences 'tdoa'.
        anchors: Each anchor of the site, heard or not.
        problems: By their subjects: those that the filter still held at the end.
        mismatched: The sensors whose residuals did not match the model then.
    """

    recording: Recording
    settings: Settings
    model: Model
    span: tuple[float, float]
    sensors: list[Source]
    anchors: list[Source]
    problems: dict[str, str]
    mismatched: list[str]


def summarise_run(recording: Recording, settings: Settings, model: Model) -> Run:
    """Run the filter over a recording from which something can be estimated."""
    player = Player(recording, settings)
    events = player.events
    details = np.zeros((len(events), Detail.WIDTH))
    tracker = player.advance(model, details)
    time, weighed = events[:, 0], details[:, Detail.STATUS] > 0
    span, ranged = (float(time[0]), float(time[-1])), is_range(events)
    nlos = _reads_long(details[:, Detail.RESIDUAL], ranged & weighed)

    def source(name: str, rows: Array) -> Source:
        kept = rows & weighed
        long = time[rows & nlos] if ranged[rows].any() else None
        return Source(name, time[rows], _gaps(time[rows], span), details[kept], long)

    kinds = set(np.unique(events[:, 1]).astype(int).tolist()) - {Kind.RANGE, *REFERENCES}
    chosen = {'range': ranged, 'tdoa': is_difference(events)}
    # A reading in several parts counts once, with the residual of its first.
    whole = {kind for kind in kinds if tracker.belief.models[kind].parts == 1}
    first = np.isin(events[:, 1], list(whole)) | (events[:, 2] == 0)
    chosen |= {player.intake.name(kind): first & (events[:, 1] == kind) for kind in sorted(kinds)}
    radio, names = events[:, 1] == Kind.RANGE, player.site.anchors.names
    anchor = np.where(radio, events[:, 2] // player.site.tag_count, -1)
    # The reference of a time difference is heard too.
    reference = np.where(chosen['tdoa'], (events[:, 4] - 1) // player.site.tag_count, -1)
    ranging = ranged.any()
    anchors = [
        source(
            names[at], ranged & (anchor == at) if ranging else (anchor == at) | (reference == at)
        )
        for at in natural_order(names)
        if radio.any()
    ]
    health = sensor_health(player.intake, tracker.belief.state)
    return Run(
        recording=recording,
        settings=player.settings,
        model=model,
        span=span,
        sensors=[source(name, rows) for name, rows in chosen.items() if rows.any()],
        anchors=anchors,
        problems=dict(player.notices.problems),
        mismatched=[name for name, item in health.items() if not item.matches_model],
    )


def _reads_long(residuals: Array, ranges: Array) -> Array:
    """Say which ranges are NLOS. That only lengthens them, so the short side gives the noise."""
    if not ranges.any():
        return ranges
    low, middle = np.quantile(residuals[ranges], [0.16, 0.5])
    return ranges & (residuals > middle + max(_NLOS_DEVIATIONS * (middle - low), _NLOS_METRES))


def _gaps(time: Array, span: tuple[float, float]) -> Array:
    steps = np.diff(np.unique(time))
    usual = float(np.median(steps)) if len(steps) else 0.0
    edges = np.concatenate([span[:1], time, span[1:]])
    rows = np.flatnonzero(np.diff(edges) > max(_GAP, _GAP_STEPS * usual))
    return np.column_stack([edges[rows], edges[rows + 1]])
