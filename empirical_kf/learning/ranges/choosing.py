"""Start from the built-in model, and adopt each learned part only if held-out data is for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.ranges import knobs
from empirical_kf.learning.ranges.errors import RangeErrors
from empirical_kf.learning.ranges.folds import Folds, Outcome
from empirical_kf.learning.result import Progress
from empirical_kf.learning.search import Knob, search
from empirical_kf.models import Model
from empirical_kf.noise import NoiseModel

#: Gives the model with these parts, learned without a fold, or from everything if that is None.
Builder = Callable[[Sequence[str], 'int | None'], Model]

#: The name of the part that `Chooser.tune` finds. A `Builder` is never asked for it.
TUNING = 'tuning'
#: By how much the loss of whole recordings may exceed the built-in model's.
_TOLERATED = 0.03


class Part(NamedTuple):
    """Something to learn.

    Attributes:
        name: For the code.
        words: For people.
        margin: The standard errors by which it must help.
        least: The least fall in the loss, which is a log, that is worth it.
    """

    name: str
    words: str
    margin: float
    least: float = 0.005


@dataclass(frozen=True, eq=False)
class Learned:
    """A model, and what stands behind it.

    Attributes:
        model: What is saved.
        errors: Those that it was learned from.
        white: Their white part, as measured.
        noise: The shape of that. The model's own may be wider, or the built-in one.
        choices: Sentences on what was chosen.
        warnings: Sentences on what looks wrong.
    """

    model: Model
    errors: RangeErrors
    white: Array
    noise: NoiseModel
    choices: list[str]
    warnings: list[str]


class Chooser:
    """Tries parts in turn.

    Attributes:
        parts: The names of those adopted.
        best: How they do on the held-out data.
        sentences: What was decided of each.
    """

    def __init__(self, folds: Folds, build: Builder) -> None:
        self._folds, self._build = folds, build
        self.parts: list[str] = []
        self.sentences: dict[str, str] = {}
        self._words: dict[str, str] = {}
        self._values: dict[str, float] = {}
        self._built_in = self.best = self.judge([])

    def model(self, parts: Sequence[str], fold: int | None = None) -> Model:
        """Return the model with these parts, learned without a fold or from everything."""
        model = self._build([name for name in parts if name != TUNING], fold)
        return knobs.turned(model, self._values) if TUNING in parts else model

    def tune(
        self,
        dials: Mapping[str, Knob],
        stiffness: float,
        steps: tuple[float, ...],
        progress: Progress | None = None,
    ) -> None:
        """Search for the values of the part `TUNING`, on top of those adopted."""

        def loss(trial: dict[str, float]) -> float:
            self._values = trial
            return self.judge([*self.parts, TUNING], quick=True).loss

        self._values = search(loss, dials, stiffness=stiffness, steps=steps, progress=progress)

    def judge(self, parts: Sequence[str], quick: bool = False) -> Outcome:
        """Replay each fold under the model that was learned without it."""
        models = [self.model(parts, fold) for fold in range(self._folds.count)]
        return self._folds.replay(models, quick)

    def consider(self, parts: Sequence[Part], progress: Progress) -> None:
        """Keep each part if the held-out loss clearly falls."""
        for done, (name, words, margin, least) in enumerate(parts, start=1):
            trial = self.judge([*self.parts, name])
            changes = trial.blocks - self.best.blocks
            changes = changes[np.isfinite(changes)]
            self._words[name], figure = words, 'too little was held out to judge by'
            adopted = False
            if len(changes) > 1:
                change, doubt = changes.mean(), changes.std(ddof=1) / math.sqrt(len(changes))
                adopted = change < -least and change + margin * doubt < 0
                figure = (
                    f'the {self._folds.measure} on {self._folds.describe()} changes by '
                    f'{math.expm1(change):+.1%}, give or take {doubt:.1%}'
                )
            self.sentences[name] = f'{"Adopted" if adopted else "Left out"} {words}: {figure}.'
            if adopted:
                self.parts, self.best = [*self.parts, name], trial
            progress(done / len(parts))

    def confirm(self) -> Outcome:
        """Drop the last parts while the model loses on whole recordings. Return how it does there.

        A fault can take longer to grow than a held-out piece lasts.
        """
        plain, count = self._folds.replay_whole(self.model([])), len(self.parts)
        outcome = plain
        while self.parts:
            outcome = self._folds.replay_whole(self.model(self.parts))
            if outcome.loss <= plain.loss + _TOLERATED:
                break
            name, outcome = self.parts.pop(), plain
            self.sentences[name] = (
                f'Left out {self._words[name]}: replayed from the start, the recordings came out '
                'worse than with the built-in model.'
            )
        if len(self.parts) < count:
            self.best = self.judge(self.parts)
        return outcome

    def summary(self, final: Outcome | None = None) -> list[str]:
        """Return what was decided, and both models' figures."""
        lines, ours = list(self.sentences.values()), final or self.best
        if math.isfinite(ours.loss + self._built_in.loss):
            lines.append(
                f'On {self._folds.describe()}, each replayed from a cold start, this model has '
                f'{ours.describe()}, and the built-in model {self._built_in.describe()}.'
            )
        if not self.parts:
            lines.append('Nothing learned beats the built-in range model, so that one is saved.')
        return lines
