"""What attitude learning asks of each sensor that shows a heading. `fitting` lists them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from empirical_kf.estimation.recording import Series
from empirical_kf.learning.attitude.track import Findings, Track
from empirical_kf.learning.search import Knob
from empirical_kf.models import Model
from empirical_kf.models.state import Kind

#: Numbers to tune, in the order in which they are tried, by their paths in a `Model`.
Knobs = dict[str, Knob]


@dataclass(frozen=True)
class Learner(ABC):
    """Learns the part of a model that belongs to one kind of event."""

    kind: Kind

    def heard(self, tracks: Sequence[Track]) -> list[Track]:
        """Return the tracks that it can learn from."""
        return [track for track in tracks if track.has(self.kind)]

    @abstractmethod
    def fit(self, tracks: Sequence[Track], model: Model, findings: Findings) -> tuple[Model, bool]:
        """Return the model with its part, and whether that is blind: learned with no truth."""

    @abstractmethod
    def fit_shapes(
        self, tracks: Sequence[Track], model: Model, details: Series, findings: Findings
    ) -> Model:
        """Fit a blind part's noise to the kernel's `Detail` of each reading, then its source."""

    @abstractmethod
    def knobs(self, tracks: Sequence[Track], model: Model, judged: bool, others: Knobs) -> Knobs:
        """Return its own knobs among the others. A filter is ``judged`` against a truth."""

    @abstractmethod
    def describe(self, tracks: Sequence[Track], model: Model, blind: bool) -> list[str]:
        """Return sentences on what was learned."""
