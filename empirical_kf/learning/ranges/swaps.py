"""Find two anchors whose ids are exchanged, from ranges that agree only if they are put back."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.position import trilateration
from empirical_kf.estimation.position.recent_ranges import Round, last_round
from empirical_kf.estimation.replaying import Player
from empirical_kf.models import Model
from empirical_kf.sensors.uwb.links import is_range

#: How many rounds of ranging are looked at, and among how many anchors a pair is sought.
_ROUNDS, _SUSPECTS = 12, 8
#: A swap is named if it leaves at most this share of the misfit. Another as good is named too.
_EXPLAINED, _AS_GOOD = 0.25, 1.5
#: The mean cost of a round (see `trilateration.cost`) below which the ranges agree as they are.
_AGREEING = 0.3


def find(player: Player) -> str:
    """Return a warning that names the pair, or nothing."""
    tuning = player.site.tuning(Model(), player.settings)
    ranges = player.events[is_range(player.events)]
    rounds = []
    for stop in np.linspace(0, len(ranges), _ROUNDS + 1)[1:].astype(int):
        heard = last_round(tuning, lambda count, stop=stop: ranges[:stop][-count:])  # type: ignore[misc]
        if heard is not None and len(heard.anchors) > tuning.dimensions:
            rounds.append(heard)
    places = player.site.anchor_positions
    as_given, blame = _misfit(rounds, places, places, tuning.height)
    if len(rounds) < _ROUNDS / 2 or as_given < _AGREEING:
        return ''
    costs = {}
    for pair in combinations(sorted(np.argsort(-blame)[:_SUSPECTS].tolist()), 2):
        exchanged = places.copy()
        exchanged[[*pair]] = places[[*pair[::-1]]]
        costs[pair] = _misfit(rounds, places, exchanged, tuning.height)[0]
    least = min(costs.values(), default=np.inf)
    if least > _EXPLAINED * as_given:
        return ''
    best, *others = (
        ' and '.join(sorted(player.site.anchors.names[anchor] for anchor in pair))
        for pair in sorted(costs, key=costs.__getitem__)
        if costs[pair] <= _AS_GOOD * least + 1e-3
    )
    also = f' (or {", or ".join(others[:2])}, which the layout cannot tell apart)' if others else ''
    return (
        f'anchors {best} look swapped{also}: the ranges agree only if their positions are '
        'exchanged. Correct the ids in the anchors file, and fit again.'
    )


def _misfit(
    rounds: list[Round], places: Array, moved: Array, height: float | None
) -> tuple[float, Array]:
    """Return the mean cost of a round with the anchors moved, and each anchor's part in it."""
    blame = np.zeros(len(places))
    for heard in rounds:
        rows = np.square(heard.anchors[:, None] - places).sum(axis=2).argmin(axis=1)
        fix = trilateration.trilaterate(moved[rows], heard.typical, heard.tolerance, height)
        errors = np.full(len(rows), np.inf) if fix is None else fix.errors
        np.add.at(blame, rows, trilateration.cost(errors[:, None], heard.tolerance))
    return float(blame.sum()) / max(len(rounds), 1), blame
