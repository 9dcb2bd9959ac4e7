"""The bank of hypotheses: a Gaussian sum, to which any sensor may propose, and which all weigh.

The sum of a hypothesis's recent log-likelihood and its log prior chooses the best. The likelihood
alone shapes the published covariance, so that a mere presumption, such as that tags are under the
ceiling, never makes it too small.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel import protocol
from empirical_kf.models import rotation
from empirical_kf.models.state import MAX_HYPOTHESES, Hypothesis, Nominal


@dataclass(frozen=True)
class BankParameters:
    """How hypotheses are kept."""

    #: Evidence is forgotten over this long, so that what was once unlikely can come back, s.
    memory_time: float = 20.0
    #: A hypothesis is dropped once its log-likelihood is this far behind the best one's.
    hopeless: float = 12.0
    #: It is merged into a better one of the same modes within this Mahalanobis distance.
    merge_distance: float = 1.0
    #: But not before it has been tried for this long, s.
    trial_time: float = 2.0
    #: Within this Mahalanobis distance of the best, it is averaged into the published pose.
    blend_distance: float = 4.0
    #: The time between reviews while there are alternatives, and while there are none, s.
    review_interval: float = 1.5
    idle_interval: float = 4.0


PARAMETERS = BankParameters()


def branch(belief: Belief, parent: int, penalty: float, time: float) -> int:
    """Copy a hypothesis, with so much less log-likelihood, to be tried from this time on.

    Return the copy's index. If the bank is full, it takes the place of the last.
    """
    belief.select([*range(min(len(belief), MAX_HYPOTHESES - 1)), parent])
    bank = Hypothesis(belief)
    bank.log_likelihood[-1] -= penalty
    bank.merge_after[-1] = time + PARAMETERS.trial_time
    return len(belief) - 1


@contextmanager
def proposing(belief: Belief, proposer: int) -> Iterator[list[int]]:
    """Score what one sensor proposes meanwhile against the recent readings of all the others.

    A proposal that moves the pose loses what they would have held against it. Those that this
    refutes are in the list afterwards, and are dropped at the next review.
    """
    judges = [
        model
        for kind, model in belief.models.items()
        if model.scores_proposals and kind != proposer and belief.state.status.enabled[kind]
    ]
    refuted: list[int] = []
    if not judges:
        yield refuted
        return

    def score(index: int) -> float:
        return sum(model.recent_log_likelihood(belief[index], belief.tuning) for model in judges)

    belief.mark()
    yield refuted
    moved = np.flatnonzero((belief.origins[:, :3] < 0).any(axis=1)).tolist()
    best = score(0) if moved else 0.0
    for index in moved:
        loss = max(best - score(index), 0.0)
        Hypothesis(belief).log_likelihood[index] -= loss
        if loss > PARAMETERS.hopeless:
            refuted.append(index)


def forget(belief: Belief, time: float) -> None:
    """Let the evidence fade up to this time, and count it from the best hypothesis."""
    bank, kept = Hypothesis(belief), math.exp((belief.mode.faded - time) / PARAMETERS.memory_time)
    bank.log_likelihood = kept * (bank.log_likelihood - bank.log_likelihood[0])
    belief.mode = replace(belief.mode, faded=time)


def ranking(belief: Belief) -> list[int]:
    """Return the hypotheses, the most probable first. The published one keeps a near tie."""
    bank = Hypothesis(belief)
    log_posterior = bank.log_likelihood + bank.log_prior
    log_posterior[0] += 0.9 * protocol.HYSTERESIS
    return np.argsort(-log_posterior, kind='stable').tolist()


def prune(belief: Belief, order: list[int], time: float) -> None:
    """Put the hypotheses in this order, less those that are hopeless or like a better one."""
    bank, modes = Hypothesis(belief), belief.data[:, belief.state.layout.modes].tolist()
    likely = (bank.log_likelihood > bank.log_likelihood[order[0]] - PARAMETERS.hopeless).tolist()
    near = (distances(belief) < PARAMETERS.merge_distance).tolist()
    tried, kept = (time > bank.merge_after).tolist(), order[:1]
    for index in order[1:]:
        alike = any(modes[better] == modes[index] and near[index][better] for better in kept)
        if likely[index] and not (alike and tried[index]):
            kept.append(index)
    if kept != list(range(len(belief))):
        belief.select(kept)


def schedule(belief: Belief, time: float) -> None:
    """Say which hypotheses are averaged into the pose, and when the bank is next reviewed."""
    bank, pause = Hypothesis(belief), PARAMETERS.idle_interval
    if len(belief) > 1:
        bank.blended = distances(belief)[0] < PARAMETERS.blend_distance
        pause = PARAMETERS.review_interval
    bank.next_review = time + pause


def distances(belief: Belief) -> Array:
    """Return shape (h, h): the Mahalanobis distances of the positions, or else of the attitudes."""
    spreads = belief.covariances[:, :3, :3] + 1e-6 * np.eye(3)  # z may have no variance
    if belief.state.layout.configuration.position:
        apart = belief.means[:, None, :3] - belief.means[:, :3]
    else:
        attitudes = Nominal(belief).quaternion
        inverses = rotation.inverse(attitudes)
        turns = [rotation.multiply(np.tile(one, (len(belief), 1)), inverses) for one in attitudes]
        apart = rotation.logarithm(np.array(turns))
    pull = np.linalg.solve(spreads[:, None] + spreads, apart[..., None])[..., 0]
    return np.sqrt(np.abs((pull * apart).sum(axis=2)))
