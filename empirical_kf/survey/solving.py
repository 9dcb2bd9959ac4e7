"""From the basins to the best solution and its alternatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from empirical_kf.survey.adjustment import Adjustment
from empirical_kf.survey.evidence import Evidence
from empirical_kf.survey.priors import Layout
from empirical_kf.survey.refinement import draw_in, refine, refine_like
from empirical_kf.survey.starting.basins import Basin, alike
from empirical_kf.survey.starting.first_guesses import reckoned_start

#: The network knows nothing of the motion, so basins within this cost of its best get a full trial.
_WORTH_A_TRIAL = 40.0
#: The most such trials, and the most ranges that they may hold together.
_TRIALS, _TRIED_RANGES = 12, 40_000
#: With fewer anchors in view on average, odometry alone may give a better start than the network.
_FEW_IN_VIEW = 5.0
#: Chance alone parts the costs of the two hands by less than this, times the root of the number of
#: control points.
_HAND = 3.0


@dataclass(frozen=True, eq=False)
class Solution:
    """The best adjustment, the layouts that the data cannot rule out, and whether it has a hand."""

    adjustment: Adjustment
    alternatives: tuple[Layout, ...]
    handed: bool


def solve(evidence: Evidence, basins: list[Basin], progress: Callable[[float], None]) -> Solution:
    """Solve the whole problem from the best basin, and then from those near it in cost."""
    best, handed = _start(evidence, basins[0].layout)
    network = evidence.network
    if best.gains and np.isfinite(network.table[network.keys]).sum(axis=1).mean() < _FEW_IN_VIEW:
        other, _ = _start(evidence, reckoned_start(network, evidence.given), from_afar=True)
        best = min(best, other, key=lambda item: item.problem.cost())
    progress(0.25)
    refine(best, lambda share: progress(0.25 + 0.55 * share))
    near = [
        basin
        for basin in basins[1:]
        if basin.cost < basins[0].cost + _WORTH_A_TRIAL or basin.competes_with(basins[0])
    ]
    count = min(_TRIALS, max(_TRIED_RANGES // (len(evidence.tracks.at) + 1), 1))
    found, first = [best.basin()], best
    for index, basin in enumerate(near[:count]):
        other, _ = _start(evidence, basin.layout)
        refine_like(other, first)
        found.append(other.basin())
        if found[-1].cost < min(item.cost for item in found[:-1]):
            best = other
        progress(0.8 + 0.2 * (index + 1) / len(near[:count]))
    top = best.basin()
    alternatives = [
        item.layout for item in sorted(found, key=lambda item: item.cost) if item.competes_with(top)
    ]
    alternatives = [item for item in alternatives if not alike(item, top.layout, evidence.given)]
    # What had no trial stands by the network's word, unless odometry knows better.
    if not best.gains:
        alternatives += [basin.layout for basin in near[count:] if basin.competes_with(basins[0])]
    return Solution(best, tuple(alternatives), handed)


def _start(evidence: Evidence, layout: Layout, from_afar: bool = False) -> tuple[Adjustment, bool]:
    """Return the adjustment in the hand that the sensors prefer, and whether they prefer one."""

    def drawn(mirrored: bool) -> Adjustment:
        parts = evidence.tracks, evidence.aids, evidence.network, evidence.given
        adjustment = Adjustment(*parts, layout, mirrored, from_afar)
        draw_in(adjustment, from_afar)
        return adjustment

    plain = drawn(False)
    if not plain.handed:
        return plain, False
    mirrored = drawn(True)
    gain = plain.problem.cost() - mirrored.problem.cost()
    handed = abs(gain) > _HAND * len(evidence.tracks.stretch) ** 0.5
    return mirrored if gain > 0 else plain, handed
