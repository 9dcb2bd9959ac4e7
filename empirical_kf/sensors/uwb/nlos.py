"""Whether a range had line of sight: a Markov chain of LOS and NLOS for each link.

An LOS range has the PCHIP noise. An NLOS one says nothing of the position, and has a broad density
that leans to the long side. NLOS lasts, so a link's past counts in judging its next range. A time
difference has two links: the first's excess path makes it long, and the second's short.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from empirical_kf.filtering.local import LocalUpdate
from empirical_kf.models.kalman_step import EVIDENCE
from empirical_kf.models.parameters import RangeModel
from empirical_kf.models.state import State
from empirical_kf.noise import NoiseModel
from empirical_kf.sensors.uwb.links import LinkMemory


@dataclass(frozen=True)
class NlosParameters:
    """What no model file holds. The model has the share of NLOS, and its excess path."""

    #: The share of NLOS ranges that read short.
    short_share: float = 0.02
    #: The chain's correlation time, and the least time that counts between two ranges, s.
    correlation_time: float = 1.5
    min_span: float = 0.05
    #: An excess path is often steady, and so predictable. This share of the density of a well
    #: predicted range is granted for it, or any place that absorbed it would seem far likelier.
    steady_share: float = 0.4
    #: A link's share of bad ranges is averaged over this long (s), and over 50 at least.
    fault_time: float = 10.0
    #: A range that is long by up to so many median excess paths counts for this much in it.
    max_excess: float = 7.5
    excess_fault: float = 0.25
    #: A link is stuck once this many of its ranges are the very same, less what others repeat.
    stuck_repeats: float = 8.0
    #: The density of a range that nothing explains, 1/m.
    min_density: float = 1e-6
    #: And that of a broken link's. It is even, so that such a link favours no place over another.
    outlier_density: float = 0.02


PARAMETERS = NlosParameters()
#: The share of bad ranges at which a link is faulty: 2.5 s of outliers, or 20 s of NLOS.
FAULTY = 0.87 * PARAMETERS.excess_fault


class Classification(NamedTuple):
    """What a range turned out to be.

    Attributes:
        los: The probability that it had line of sight.
        log_density: Given all before it.
        evidence: What it adds to the log-likelihood of a hypothesis.
        residual: Its excess over the median of the prediction, m.
    """

    los: float
    log_density: float
    evidence: float
    residual: float


def is_stuck(state: State, paired: bool, slot: int, value: float) -> bool:
    """Note a link's range or difference, and say whether it alone has stopped changing."""
    memory, at = LinkMemory(state), (int(paired), slot)
    same = value == memory.last_value[at]
    memory.last_value[at] = value
    memory.repeats[at] = memory.repeats[at] + 1 if same else 0
    memory.repeat_share += (float(same) - memory.repeat_share) / 16
    return bool(memory.repeats[at] * (1 - memory.repeat_share) > PARAMETERS.stuck_repeats)


def classify(
    state: State,
    slots: Sequence[int],
    spans: Sequence[float],
    model: RangeModel,
    update: LocalUpdate,
    noise: NoiseModel,
    accepted: bool,
) -> Classification:
    """Weigh a range or a time difference, and keep the record of its links.

    Args:
        state: Before the update.
        slots: Each link's, or -1.
        spans: The time since each was last received, s.
        model: Gives the prior of NLOS.
        update: What the range would give if it had line of sight.
        noise: Its white noise.
        accepted: Whether it is inside the gate.
    """
    memory, given, prior = LinkMemory(state), PARAMETERS, model.blocked_share
    nlos, signs = [prior, prior * (len(slots) - 1)], [1.0, -1.0]
    for end, (slot, span) in enumerate(zip(slots, spans)):
        if slot >= 0:
            kept = math.exp(-max(span, given.min_span) / given.correlation_time)
            nlos[end] += (memory.nlos_probability[slot] - prior) * kept
            # A link that keeps failing may err either way, and so spares its partners the blame.
            failing = min(memory.fault_share[slot] / given.excess_fault, 1.0)
            signs[end] *= 1 - (len(slots) - 1) * failing
    residual, variance = update.residual[0] - noise.median, update.variance[0]
    total, width = variance + noise.spread**2, model.excess_path**2 + variance
    # Laplace's approximation, at the point that the iterations ended on.
    los = math.sqrt(update.information[0, 0] / math.tau) * math.exp(-(update.distance**2) / 2)
    los *= (1 - nlos[0]) * (1 - nlos[1]) * accepted
    skew = (0.5 - given.short_share) * residual / math.sqrt(residual**2 + total)
    broad = 2 / math.pi * math.sqrt(width) / (width + residual**2)
    alone = [nlos[i] * (1 - nlos[1 - i]) * (0.5 + signs[i] * skew) * broad for i in (0, 1)]
    both = nlos[0] * nlos[1] * broad / 2
    whole = los + sum(alone) + both + 1e-300
    density, granted = whole + given.min_density, 0.0

    for end, (slot, span) in enumerate(zip(slots, spans)):
        if slot < 0:
            continue
        excess, past = (-1) ** end * residual, memory.fault_share[slot]
        memory.nlos_probability[slot] = fault = (alone[end] + both + 1e-300) / whole
        if excess > 0:
            share = given.steady_share * max(1 - past / given.excess_fault, 0.0)
            granted += share * nlos[end] * fault / math.sqrt(math.tau * total)
        granted += given.outlier_density * max(past - given.excess_fault / 2, 0.0)
        if len(slots) == 2 or 0 < excess < given.max_excess * model.excess_path:
            fault *= given.excess_fault
        memory.fault_share[slot] += (fault - past) * min(span / given.fault_time, 0.02)
    evidence = math.log(density + granted) * EVIDENCE.share(spans[0])
    return Classification(los / whole, math.log(density), evidence, residual)


def discount(update: LocalUpdate, sound: float) -> LocalUpdate:
    """Return the update that has the mean of the two cases, and no less than their variance."""
    kept = sound * max(1 - (1 - sound) * update.distance**2, 0.0)
    return update._replace(weights=sound * update.weights, information=kept * update.information)
