"""The row that a kernel writes for each time: the best hypothesis, with the bank's covariance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.kernel.protocol import NEGLIGIBLE, ROW_HEAD
from empirical_kf.models import rotation
from empirical_kf.models.process import attitude
from empirical_kf.models.process.heading import HeadingMemory
from empirical_kf.models.state import Hypothesis, State
from empirical_kf.models.tuning import Tuning
from empirical_kf.sensors.uwb import link_errors


def mixture_row(states: Sequence[State], tuning: Tuning) -> Array:
    """Return the row whose covariance is the mean square error over all hypotheses."""
    best, count = states[0], states[0].layout.reported
    row = _row(best, tuning)
    if len(states) == 1:
        return row
    mean, covariance = np.split(row[ROW_HEAD:], [count])
    bank = [Hypothesis(state) for state in states]
    log_likelihood, log_prior, blended = np.transpose(
        [(one.log_likelihood, one.log_prior, one.blended) for one in bank]
    )
    weights = np.exp(np.minimum(log_likelihood - log_likelihood[0], 50.0))
    shares = weights * np.exp(log_prior - log_prior[0]) * blended
    shares[0] = 1.0
    if best.layout.configuration.position:
        mean[:6] = np.average([state.mean[:6] for state in states], axis=0, weights=shares)
    for state, weight in zip(states, weights / weights.sum()):
        if weight < NEGLIGIBLE:
            continue
        apart = state.mean[:count] - mean
        wider = (state.covariance - best.covariance)[:count, :count]
        if best.layout.configuration.position:
            wider = _inflated(best, tuning, wider)
        elif count:
            turn = rotation.multiply(state.quaternion, rotation.inverse(best.quaternion))
            apart[best.layout['attitude']] = rotation.logarithm(turn)
        covariance += weight * (wider + np.outer(apart, apart)).ravel()
    return row


def _row(state: State, tuning: Tuning) -> Array:
    layout, count = state.layout, state.layout.reported
    rate, covariance = np.zeros(3), state.covariance[:count, :count].copy()
    if layout.configuration.attitude:
        at, rate = layout['attitude'], attitude.angular_rate(state)
        covariance[at, at] += np.diag(attitude.unobservable_variances(state, tuning))
    if layout.configuration.position:
        covariance = _inflated(state, tuning, covariance)
        covariance[:3, :3] += link_errors.timing_covariance(state, tuning)
    if 'heading' in layout:
        covariance[layout['heading'], layout['heading']] += HeadingMemory(state).ambiguous * np.eye(
            2
        )
    offset = tuning.gyro_to_body @ tuning.inertial.gyro_offset
    bias = state['gyro_bias'] + offset if layout.gyro else np.zeros(3)
    head = [[state.time], state.quaternion, rate, bias]
    return np.concatenate([*head, state.mean[:count], covariance.ravel()])


def _inflated(state: State, tuning: Tuning, covariance: Array) -> Array:
    """Return a covariance whose position is scaled for the errors that leave no residual."""
    scales = np.ones(len(covariance))
    scales[:3] = link_errors.covariance_inflation(state, tuning) ** 0.5
    return covariance * np.outer(scales, scales)
