"""Whether a range took the direct path: a Markov chain of two states for each link.

A direct range has the PCHIP noise. Any other says nothing of the position, and has a broad density
that leans to the long side. Spells of blockage last, so a link's past counts in judging its next.
A time difference has two links: the first's detour makes it long, and the second's short.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from empirical_kf.filtering.local import LocalUpdate
from empirical_kf.models.state import State
from empirical_kf.noise import NoiseModel

#: The width (m) of the Cauchy density of a detour, and the share of it that reads short.
DETOUR, SHORT_SHARE = 0.4, 0.02
#: The chain's correlation time, and the least time that counts between two ranges of a link, s.
SPELL, LEAST_SPAN = 1.5, 0.05
#: A detour is often steady, and so is no surprise the second time. This share of the density of a
#: well predicted range is granted for it, or any place that absorbed it would seem far likelier.
STEADY_SHARE = 0.4
#: A link's share of bad ranges is averaged over this long (s), and over 50 at least.
FAULT_TIME = 10.0
#: One that a detour of up to this length (m) explains counts for only this much in it.
LONGEST_DETOUR, DETOUR_FAULT = 3.0, 0.25
#: A link is stuck once this many of its ranges are the very same, less those that others repeat.
STUCK_REPEATS = 8.0
#: Errors are correlated, so a link counts for at most so many ranges a second, and so much each.
EVIDENCE_RATE, EVIDENCE_SHARE = 5.0, 0.5
#: The density (1/m) of a range that nothing explains.
LEAST_DENSITY = 1e-6
#: And that of a broken link's. It is even, so that such a link favours no place over another.
WILD_DENSITY = 0.02


class Verdict(NamedTuple):
    """What a range turned out to be.

    Attributes:
        trust: The chance that it was direct.
        likelihood: The log of its density, given all before it.
        evidence: What it adds to the log weight of a hypothesis.
        residual: Its excess over the median of the prediction, m.
    """

    trust: float
    likelihood: float
    evidence: float
    residual: float


def is_stuck(state: State, paired: bool, slot: int, value: float) -> bool:
    """Note a link's range or difference, and say whether it alone has stopped changing."""
    held, at = state.held, (int(paired), slot)
    same = value == held['slot_last'][at]
    held['slot_last'][at] = value
    held['slot_repeats'][at] = held['slot_repeats'][at] + 1 if same else 0
    held['repeat_share'] += (float(same) - held['repeat_share']) / 16
    return bool(held['slot_repeats'][at] * (1 - held['repeat_share']) > STUCK_REPEATS)


def judge(
    state: State,
    slots: Sequence[int],
    spans: Sequence[float],
    share: float,
    result: LocalUpdate,
    noise: NoiseModel,
    accepted: bool,
) -> Verdict:
    """Weigh a range or a time difference, and keep the record of its links.

    Args:
        state: Before the update.
        slots: Each link's, or -1.
        spans: The time since each was last heard, s.
        share: The share of the time for which a link is blocked.
        result: The update that the range would give if it were direct.
        noise: Its white noise.
        accepted: Whether it is inside the gate.
    """
    held, blocked = state.held, [share, share * (len(slots) - 1)]
    signs = [1.0, -1.0]
    for end, (slot, span) in enumerate(zip(slots, spans)):
        if slot >= 0:
            kept = math.exp(-max(span, LEAST_SPAN) / SPELL)
            blocked[end] += (held['slot_blocked'][slot] - share) * kept
            # A link that keeps failing may err either way, and so spares its partners the blame.
            signs[end] *= 1 - (len(slots) - 1) * min(held['slot_fault'][slot] / DETOUR_FAULT, 1.0)
    residual, variance = result.residual[0] - noise.median, result.variance[0]
    total, width = variance + noise.spread**2, DETOUR**2 + variance
    # Laplace's approximation, at the point that the iterations ended on.
    direct = math.sqrt(result.information[0, 0] / math.tau) * math.exp(-(result.distance**2) / 2)
    direct *= (1 - blocked[0]) * (1 - blocked[1]) * accepted
    lean = (0.5 - SHORT_SHARE) * residual / math.sqrt(residual**2 + total)
    broad = 2 / math.pi * math.sqrt(width) / (width + residual**2)
    alone = [blocked[i] * (1 - blocked[1 - i]) * (0.5 + signs[i] * lean) * broad for i in (0, 1)]
    both = blocked[0] * blocked[1] * broad / 2
    whole = direct + sum(alone) + both + 1e-300
    trust, density, steady = direct / whole, whole + LEAST_DENSITY, 0.0

    for end, (slot, span) in enumerate(zip(slots, spans)):
        if slot < 0:
            continue
        excess, past = (-1) ** end * residual, held['slot_fault'][slot]
        held['slot_blocked'][slot] = fault = (alone[end] + both + 1e-300) / whole
        if excess > 0:
            patience = max(1 - past / DETOUR_FAULT, 0.0)
            steady += STEADY_SHARE * blocked[end] * fault * patience / math.sqrt(math.tau * total)
        steady += WILD_DENSITY * max(past - DETOUR_FAULT / 2, 0.0)
        if len(slots) == 2 or 0 < excess < LONGEST_DETOUR:
            fault *= DETOUR_FAULT
        held['slot_fault'][slot] += (fault - past) * min(span / FAULT_TIME, 0.02)
    evidence = math.log(density + steady) * min(spans[0] * EVIDENCE_RATE, EVIDENCE_SHARE)
    return Verdict(trust, math.log(density), evidence, residual)


def discount(result: LocalUpdate, trust: float) -> LocalUpdate:
    """Return the update that has the mean of the two cases, and no less than their variance."""
    kept = trust * max(1 - (1 - trust) * result.distance**2, 0.0)
    return result._replace(weights=trust * result.weights, information=kept * result.information)
