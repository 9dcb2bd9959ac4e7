"""A satellite's hypotheses: other attitudes, and other levels of torque noise.

One vector leaves a circle of attitudes, which only the field's slow turn along the orbit resolves.
So evidence is kept for minutes, where the position's is kept for seconds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief, Interval
from empirical_kf.models import rotation
from empirical_kf.models.kalman_step import NIS_TEST
from empirical_kf.models.process.attitude import UNKNOWN, AttitudeMemory
from empirical_kf.models.process.rigid_body import OrbitMemory, calmest_level
from empirical_kf.models.state import MAX_HYPOTHESES, Hypothesis, Kind
from empirical_kf.sensors.catalogue import SUN_SENSORS


@dataclass(frozen=True)
class OrbitBankParameters:
    """How a satellite's hypotheses are proposed and kept."""

    #: The time between reviews, s.
    review_interval: float = 10.0
    #: Evidence is forgotten over this long, s. In it the field turns by about a radian.
    memory_time: float = 600.0
    #: A new attitude, or one that has just been overtaken, is kept for this long whatever its
    #: likelihood, s. A wide prior predicts poorly at first, and a fault may soon be over.
    trial_time: float = 60.0
    #: The log odds against a new attitude, or a change of the torque's level, between reviews.
    switch: float = 6.0
    #: A sensor that has failed its test for this long is given a hypothesis even if the others
    #: contradict it, s. A torquer's pulse or a glint is shorter.
    patience: float = 30.0
    #: A Gaussian whose standard deviation about an axis is more than this is split, rad.
    widest: float = 0.7
    #: Into so many, spaced evenly around the circle.
    parts: int = 8
    #: The doubt after the attitude has been adrift fades over this long, s: a fifth of an orbit.
    drift_time: float = 1100.0
    #: A hypothesis with a variance as large as this has diverged, and is dropped.
    diverged: float = 1e4
    #: A hypothesis that starts anew doubts a learned iron this many times more.
    iron_doubt: float = 10.0
    #: Added to a first attitude's standard deviation, for calibration that is not yet known, rad.
    start_deviation: float = 0.15


PARAMETERS = OrbitBankParameters()


def review(belief: Belief, time: float) -> None:
    """Put the best hypothesis first, drop the hopeless, and add those that are worth trying."""
    sound = np.abs(belief.covariances).max(axis=(1, 2)) < PARAMETERS.diverged
    if 0 < sound.sum() < len(belief):
        belief.select(np.flatnonzero(sound).tolist())
    standing, given = Hypothesis(belief), PARAMETERS
    kept = math.exp((belief.mode.faded - time) / given.memory_time)
    belief.mode = replace(belief.mode, faded=time)
    standing.log_likelihood = kept * (standing.log_likelihood - standing.log_likelihood.max())
    order = bank.ranking(belief)
    if order[0]:
        standing.merge_after[0] = time + given.trial_time
    floor = np.where(time < standing.merge_after, 1 - bank.PARAMETERS.hopeless, -np.inf)
    standing.log_likelihood = np.maximum(standing.log_likelihood, floor)
    bank.prune(belief, order, time)
    apart = bank.distances(belief)[0] > bank.PARAMETERS.merge_distance
    if 'dynamics' in belief.state.layout:
        _try_levels(belief, time, apart)
    else:
        OrbitMemory(belief).level = 0.0
    if Hypothesis(belief).next_review[0] < np.inf:
        _admit_drift(belief, time)
    if not apart.any():
        _split(belief, time)
    Hypothesis(belief).next_review = time + given.review_interval


def settle(belief: Belief, time: float) -> None:
    """Begin or end the reviews, after a sensor has been taken into use."""
    layout, standing = belief.state.layout, Hypothesis(belief)
    if layout.in_orbit and standing.next_review[0] == np.inf:
        belief.state.block_covariance('attitude')[:] += PARAMETERS.start_deviation**2 * np.eye(3)
        review(belief, time)
    elif not (layout.in_orbit or layout.configuration.position) and len(belief) > 1:
        belief.select([0])
        Hypothesis(belief).next_review = np.inf


def has_failed_long(belief: Belief, time: float) -> bool:
    """Note that a sensor is failing its test, and say whether that has lasted."""
    before = belief.mode.failing
    first = before.first if before and time - before.last < PARAMETERS.patience / 2 else time
    belief.mode = replace(belief.mode, failing=Interval(first, time))
    return time - first >= PARAMETERS.patience


def propose(belief: Belief, time: float, quaternion: Array, covariance: Array, anew: bool) -> None:
    """Try another attitude. If it starts ``anew``, it forgets all that the present one taught."""
    if time < belief.mode.branch_after:
        return
    belief.mode = replace(belief.mode, branch_after=time + PARAMETERS.review_interval)
    index, layout = bank.branch(belief, 0, PARAMETERS.switch, time), belief.state.layout
    state, widening = belief[index], PARAMETERS.start_deviation**2 * np.eye(3)
    belief.restart_blocks(layout.blocks if anew else ['rate'], index)
    belief.restart(layout['attitude'], 0.0, covariance + widening, index)
    if anew and 'field_calibration' in layout and belief.tuning.field_learned:
        state.block_covariance('field_calibration')[:] *= PARAMETERS.iron_doubt**2
    state.quaternion[:], OrbitMemory(state).level = quaternion, 0.0
    state.status.nis_failures[: Kind.RANGE] = state.status.lasting_nis_failures[: Kind.RANGE] = 0.0
    Hypothesis(state).merge_after = time + PARAMETERS.trial_time


def _try_levels(belief: Belief, time: float, apart: Array) -> None:
    """Keep the levels next to the best one's, and the two extremes, as fault modes are kept."""
    levels, standing = OrbitMemory(belief).level, Hypothesis(belief)
    best, calmest = levels[0], calmest_level(belief.tuning)
    wanted = {0.0, max(best - 1, 0.0), min(best + 1, calmest), calmest}
    alive = np.isin(levels, list(wanted))
    alive &= standing.log_likelihood > standing.log_likelihood[0] - PARAMETERS.switch
    missing = wanted - {best, *levels[alive & ~apart].tolist()}
    # Other attitudes follow the best one's level, so that it is the attitudes that compete.
    levels[apart] = np.clip(best, levels[apart] - 1, levels[apart] + 1)
    belief.select(np.flatnonzero(alive | apart | (levels == best)).tolist())
    for level in sorted(missing):
        OrbitMemory(belief[bank.branch(belief, 0, PARAMETERS.switch, time)]).level = level


def _admit_drift(belief: Belief, time: float) -> None:
    """Publish the turn about the field as unknown, if it has spread around the circle by itself.

    Then its rate is unknown too, and the bank is too small to cover both. The hypothesis that is
    left may be confident and wrong until a second vector is seen, or the field has turned far.
    """
    state, since = belief.state, belief.mode.adrift
    if np.linalg.eigvalsh(state.block_covariance('attitude'))[-1] > PARAMETERS.widest**2:
        since = time
    for kind in SUN_SENSORS | {Kind.STAR_TRACKER}:
        seen = time - state.status.last_stamp[kind] < PARAMETERS.review_interval
        if seen and state.status.nis_failures[kind] < NIS_TEST.review_share:
            since = -np.inf
    belief.mode = replace(belief.mode, adrift=since)
    if not belief.mode.faults - {'gravity'}:
        doubt = UNKNOWN * math.exp((since - time) / PARAMETERS.drift_time)
        AttitudeMemory(belief).fault_variance = doubt


def _split(belief: Belief, time: float) -> None:
    """Replace the best Gaussian by a sum around its widest axis, if one cannot stand for it."""
    state, count = belief.state, PARAMETERS.parts
    variances, axes = np.linalg.eigh(state.block_covariance('attitude'))
    variance, step = variances[-1], math.tau / count
    if variance < PARAMETERS.widest**2 or len(belief) + count > MAX_HYPOTHESES:
        return
    # Each part is the whole, given the angle to within half a step.
    gain = state.covariance[:, state.layout['attitude']] @ axes[:, -1] / variance
    between = variance - (step / 2) ** 2
    state.covariance -= between * np.outer(gain, gain)
    belief.origins[0] = -1
    Hypothesis(state).merge_after = time + PARAMETERS.trial_time
    for angle in step * np.delete(np.arange(count) - count // 2, count // 2):
        part = belief[bank.branch(belief, 0, angle**2 / (2 * between), time)]
        part.mean += gain * angle
        turn, part['attitude'][:] = rotation.exponential(part['attitude']), 0.0
        part.quaternion[:] = rotation.multiply(turn, part.quaternion)
        Hypothesis(part).merge_after = time + PARAMETERS.trial_time
