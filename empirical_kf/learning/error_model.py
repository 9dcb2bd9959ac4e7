"""Learn a sensor's white PCHIP and its Gauss-Markov bias together, with a model as their prior.

`learn_errors` serves any sensor whose errors have been measured. `learn` also takes constants to
calibrate, and a track that is not known. Both alternate two steps, in the manner of EM:

1. Maximise the marginal likelihood of `mixed_model`, times the prior, with outliers drawn in.
2. Take each error less what all the others predict of it. Fit the PCHIP to those, and judge which
   are outliers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.learning.mixed_model import (
    Estimate,
    MixedModel,
    Observations,
    Term,
    Variances,
    most_probable,
)
from empirical_kf.learning.robust import deviation
from empirical_kf.learning.shape import fit_shape
from empirical_kf.noise import NoiseModel
from empirical_kf.noise.model import about_median

#: Errors that are quicker than this (s) count as white, since a filter averages over longer.
CELL = 0.25
#: The time between recordings that are laid end to end (s), which no bias outlasts.
GAP = 1e6
#: The standard deviation of the prior on the log of each of `Variances`.
_LOG_STDS = Variances(1.5, 1.0, 1.0, 1.0, 2.0, 2.0)
#: In the Gaussian step, an error is drawn in to so many spreads, and left out past so many.
_WINSORISED, _REJECTED = 2.5, 6.0
#: The most that an error is taken to have drawn its own prediction towards itself.
_MAX_LEVERAGE = 0.8
#: The least spread, as a share of the prior's. A reading that never changes is not exact.
_LEAST_SPREAD = 0.02
#: Where faults are told apart, biases of over so many times the prior's size are among them.
_MAX_BIAS = 2.0
#: The log-likelihood that a bias's three parameters must gain to be worth their freedom.
_OCCAM = 6.0
#: The share of a prediction's variance that is deconvolved. The rest of a smoothing spline's is for
#: a roughness that a real track lacks, and a noise that is too narrow does the more harm.
_BLUR = 0.75
_ITERATIONS = 3


@dataclass(frozen=True)
class ErrorModel:
    """``error = f(e) + bias``, in the sensor's unit.

    Attributes:
        noise: The white part. Its median is the sensor's offset.
        bias_deviation: The standard deviation of the Gauss-Markov part, above zero.
        bias_time: Its correlation time, s.
        bias_per_metre: How many more correlation times pass for each metre of travel.
    """

    noise: NoiseModel
    bias_deviation: float
    bias_time: float
    bias_per_metre: float = 0.0


@dataclass(frozen=True, eq=False)
class Posterior:
    """What `learn` found.

    Attributes:
        model: The most probable errors, less the terms.
        terms: Each term's estimate.
        variances: The hyperparameters.
        fitted: Shape (n,): each error less its white noise.
        white: Shape (n,): each error less what the others predict of it.
        variance: Shape (n,): of that prediction.
        sound: Shape (n,): whether each was taken to follow the model, and not a fault.
        widening: The factor by which the model's noise is wider than ``white``, whose neighbours
            are correlated and so average out more slowly.
        slow: The biases' size times the probability that there are any. That size alone is never
            far under the least that the errors could show.
    """

    model: ErrorModel
    terms: dict[str, Estimate]
    variances: Variances
    fitted: Array
    white: Array
    variance: Array
    sound: Array
    widening: float = 1.0
    slow: float = 0.0


#: From residuals, their predictions' variances and the white noise, to which ones are sound.
Classifier = Callable[[Array, Array, NoiseModel], Array]


def learn_errors(
    series: Sequence[tuple[Array, Array]], prior: ErrorModel, cell: float = CELL
) -> tuple[ErrorModel, Array]:
    """Return the most probable model of one component's errors, and their white part.

    Args:
        series: For each recording, finite times (s) in order, and errors, of shapes (n,).
        prior: Few errors give nearly this model, and many give their own.
        cell: Errors that are quicker than this (s) count as white. Time and memory grow with the
            number of cells that hold an error: 20,000 take about a second.
    """
    from scipy import sparse

    series = [item for item in series if len(item[0])]
    error = np.concatenate([errors for _, errors in series])
    source = np.repeat(np.arange(len(series)), [len(times) for times, _ in series])
    time = np.concatenate([times - times[0] for times, _ in series]) + GAP * source
    centre, size = float(np.median(error)), float(np.hypot(deviation(error), prior.bias_deviation))
    offset = Term(sparse.csr_matrix(np.ones((len(error), 1))), size, 0.0)
    observations = Observations(time, error - centre, source[:, None], 0 * time, cell, {'': offset})
    found = learn(observations, prior, error - centre)
    shift = centre + float(found.terms[''].mean[0])
    noise = found.model.noise.transformed(shift=shift)
    return replace(found.model, noise=noise), found.white + shift


def learn(
    observations: Observations,
    prior: ErrorModel,
    residuals: Array,
    classify: Classifier | None = None,
    progress: Callable[[float], None] = lambda _: None,
) -> Posterior:
    """Return the posterior, from a first guess of each error's ``residuals`` about zero."""
    noise = _centred(prior.noise, max(deviation(residuals), _LEAST_SPREAD * prior.noise.spread))
    found = Posterior(
        model=replace(prior, noise=noise),
        terms={},
        variances=_variances(prior)._replace(white=noise.spread),
        fitted=observations.error - residuals,
        white=residuals,
        variance=np.zeros(len(residuals)),
        sound=np.ones(len(residuals), dtype=bool),
    )
    if classify is not None:
        slow = np.full(len(residuals), prior.bias_deviation**2)
        found = replace(found, sound=classify(residuals, slow, prior.noise))
    for done in range(_ITERATIONS):
        found = _iterate(observations, prior, found, classify)
        progress((done + 1) / _ITERATIONS)
    return found


def on_rows(observations: Observations, found: Posterior, rows: Array) -> Posterior:
    """Return the posterior with the terms that a mask of rows gives alone, if it holds any."""
    values, used = _cleaned(observations, found)
    if not np.any(used & rows):
        return found
    model = MixedModel(observations, values, found.fitted, used & rows)
    return replace(found, terms=model.terms(found.variances))


def _cleaned(observations: Observations, last: Posterior) -> tuple[Array, Array]:
    """Return the errors with their outliers drawn in, and which of them to use."""
    noise = last.model.noise
    centred = last.white - noise.median
    spread = np.sqrt((noise.spread / last.widening) ** 2 + last.variance)
    excess = centred - np.clip(centred, -_WINSORISED * spread, _WINSORISED * spread)
    return observations.error - excess, last.sound & (np.abs(centred) < _REJECTED * spread)


def _iterate(
    observations: Observations, prior: ErrorModel, last: Posterior, classify: Classifier | None
) -> Posterior:
    values, used = _cleaned(observations, last)
    model = MixedModel(observations, values, last.fitted, used)
    usual, log_stds = _variances(prior), np.array(_LOG_STDS)
    groups = sum(len(d) > 0 for _, d in observations.track.bending) if observations.track else 0
    log_stds[3:] *= [prior.bias_per_metre > 0, groups > 0, groups > 1]
    likelihood = model.log_likelihood(_constants(last.terms or model.terms(last.variances)))
    best = most_probable(
        lambda trial: likelihood(Variances(*trial)),
        np.array(usual),
        log_stds,
        np.array(last.variances),
    )
    terms = model.terms(variances := Variances(*best.tolist()))
    evident = variances.bias * _probability_of_bias(likelihood, variances)

    fitted, variance, bias = model.predict(variances, _constants(terms))
    leverage = used * np.minimum(variance / variances.white**2, _MAX_LEVERAGE)
    deleted, variance = (values - fitted) / (1 - leverage), variance / (1 - leverage)
    observed = np.mean((deleted**2 / (variances.white**2 + variance))[used])
    widening = float(np.clip(observed, 1e-2, 1.0)) ** -0.5
    white, variance = deleted + observations.error - values, variance / widening**2

    # The first guess's spread held the biases too.
    noise = about_median(last.model.noise, 1 / last.widening)
    noise = noise if last.terms else _centred(noise, variances.white / widening)
    sound = last.sound
    if classify is not None:
        # The biases are put back, since they would follow a fault that lasts, and so hide it.
        slow = min(variances.bias, _MAX_BIAS * prior.bias_deviation) ** 2
        sound = classify(observations.error - fitted + bias, variance + slow, noise)
    noise = fit_shape(white[sound], _BLUR * variance[sound], prior.noise, widening**-2)
    noise = about_median(noise, max(_LEAST_SPREAD * prior.noise.spread / noise.spread, 1.0))
    errors = ErrorModel(about_median(noise, widening), *variances[1:4])
    return Posterior(errors, terms, variances, fitted, white, variance, sound, widening, evident)


def _probability_of_bias(likelihood: Callable[[Variances], float], best: Variances) -> float:
    """Weigh the best biases against none, with which the white noise may be a little wider."""
    widths = np.linspace(best.white, math.hypot(best.white, best.bias), 4).tolist()
    none = max(likelihood(best._replace(white=white, bias=1e-3 * white)) for white in widths)
    return (1 + math.tanh((likelihood(best) - none - _OCCAM) / 2)) / 2


def _centred(noise: NoiseModel, spread: float) -> NoiseModel:
    return noise.transformed(shift=-noise.median).transformed(spread / noise.spread)


def _variances(model: ErrorModel) -> Variances:
    white = model.noise.spread
    return Variances(white, model.bias_deviation, model.bias_time, model.bias_per_metre)


def _constants(terms: dict[str, Estimate]) -> Array:
    return np.concatenate([term.mean for term in terms.values()])
