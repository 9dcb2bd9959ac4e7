"""Say in plain words what looks wrong between estimates and their ground truth."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Truth
from empirical_kf.estimation.truth import attitude_at, position_at
from empirical_kf.report import alignment
from empirical_kf.report.drawing import pauses, thin
from empirical_kf.report.metrics import Errors, amount

_SAMPLES, _FEWEST = 400, 20
#: Clock offsets to try, s. They reach past the 37 s between TAI and UTC.
_OFFSETS = np.union1d(np.linspace(-1, 1, 41), np.linspace(-40, 40, 161))
#: A cause is named only if, without it, at most this share of the error would be left.
_LEFT = 0.6
#: A simpler cause is preferred while it leaves at most this many times the least error.
_SIMPLER = 1.3
#: Errors below these need no cause, m and rad.
_NEGLIGIBLE = {'position': 0.005, 'attitude': 0.002, 'heading': 0.002}


def diagnose(
    estimates: Estimates, truth: Truth, parts: Mapping[str, Errors], *, fitted: bool = False
) -> list[str]:
    """Return a sentence or two for each fault, given the errors from `metrics.compare`.

    ``fitted`` says that the model was learned on this recording, so a new fit is no remedy.
    """
    findings = []
    for part, errors in parts.items():
        if part == 'heading' and 'attitude' in parts:
            continue
        cause, share_left = _find_cause(part, _pair(part, estimates, truth, errors))
        findings.append(cause)
        # Coverage and lost spells mean little beside a cause of nearly all the error.
        if share_left > _LEFT / 2:
            findings += [_lost_spell(part, errors), _coverage(part, errors, fitted)]
    findings.append(_silence(estimates.time))
    scored = max(len(errors.time) for errors in parts.values()) / len(estimates.time)
    if scored < 0.5 and truth.intervals is None:
        findings.append(
            f'Only {scored:.0%} of the estimates have ground truth to be scored against. Check the '
            'ground truth for gaps, and that both are on the same clock.'
        )
    return [finding for finding in findings if finding]


@dataclass(frozen=True, eq=False)
class _Pair:
    """A sample of the estimates, and a way to look up the ground truth in the same form."""

    time: Array
    ours: Array
    lookup: Callable[[Array], Array]
    alignments: Sequence[alignment.Alignment]

    def remaining(self, align: alignment.Alignment, offsets: Array) -> list[tuple[float, str]]:
        """Return the result of ``align`` with the estimate's clock ahead by each offset."""
        found = self.lookup((self.time - offsets[:, None]).ravel())
        results = []
        for theirs in found.reshape(len(offsets), *self.ours.shape):
            rows = np.isfinite(theirs).reshape(len(theirs), -1).all(axis=1)
            enough = rows.sum() >= max(len(rows) / 2, _FEWEST)
            results.append(align(self.ours[rows], theirs[rows]) if enough else (math.inf, ''))
        return results

    def best_offset(self, align: alignment.Alignment) -> float:
        """Return the clock offset that leaves the least error under ``align``."""
        offsets, best = _OFFSETS, 0.0
        for width in (0.5, 0.05, 0.005):
            left = [error for error, _ in self.remaining(align, offsets)]
            best = float(offsets[np.argmin(left)])
            offsets = best + np.linspace(-width, width, 21)
        return best


def _pair(part: str, estimates: Estimates, truth: Truth, errors: Errors) -> _Pair:
    sample = estimates.select(estimates.time.searchsorted(thin(errors.time, _SAMPLES)))
    if part == 'position' and sample.position is not None:
        axes = slice(errors.vector.shape[1])
        return _Pair(
            sample.time,
            sample.position[:, axes],
            lambda times: position_at(truth, times)[:, axes],
            alignment.POSITION,
        )
    # Dropping x and y from a quaternion leaves its turn about the vertical.
    kept = np.array([1, 1, 1, 1] if part == 'attitude' else [0, 0, 1, 1])
    return _Pair(
        sample.time,
        _matrices(kept * sample.quaternion),
        lambda times: _matrices(kept * attitude_at(truth, times)),
        alignment.ATTITUDE,
    )


def _matrices(quaternions: Array) -> Array:
    from scipy.spatial.transform import Rotation

    matrices = np.full((len(quaternions), 3, 3), np.nan)
    usable = np.linalg.norm(quaternions, axis=1) > 1e-9
    if usable.any():
        matrices[usable] = Rotation.from_quat(quaternions[usable]).as_matrix()
    return matrices


def _find_cause(part: str, pair: _Pair) -> tuple[str, float]:
    """Find the simplest difference of clock, frame or unit that explains most of the error.

    Return sentences on it, and the share of the error that it leaves.
    """
    # Squares of larger numbers overflow, and no cause here would explain them.
    if not np.abs(pair.ours).max() < 1e100:
        return '', 1.0
    same, *others = pair.alignments
    now = pair.remaining(same, np.zeros(1))[0][0]
    if not _NEGLIGIBLE[part] < now < 1e100:
        return '', 1.0
    joint = pair.best_offset(others[-1])
    trials = [(pair.best_offset(same), same)]
    trials += [(offset, align) for offset in (0.0, joint) for align in others]
    causes = [(offset, *pair.remaining(align, np.array([offset]))[0]) for offset, align in trials]
    enough = max(_SIMPLER * min(left for _, left, _ in causes), _NEGLIGIBLE[part] / 10)
    offset, left, sentence = next(cause for cause in causes if cause[1] <= enough)
    if left > _LEFT * now:
        return '', 1.0
    if abs(offset) > 1e-3:
        sentence = (
            f'The {part} is {abs(offset):.3g} s {"behind" if offset > 0 else "ahead of"} the '
            'ground truth. Check for an offset between their clocks, or a delayed sensor. '
            f'{sentence}'
        )
    return (
        f'{sentence.strip()} Without this, three quarters of the errors would be under '
        f'{amount(part, left)}, in place of {amount(part, now)}.'
    ), left / now


def _silence(time: Array) -> str:
    rows = pauses(time)
    lengths = time[rows] - time[rows - 1]
    if not np.any(lengths >= 2):
        return ''
    return (
        f'There is no estimate for {lengths.max():.1f} s after the time '
        f'{time[rows[lengths.argmax()] - 1]:.1f} s. Check whether the sensors were silent then.'
    )


def _lost_spell(part: str, errors: Errors) -> str:
    typical = float(np.median(errors.size))
    lost = errors.size > max(10 * typical, 10 * _NEGLIGIBLE[part])
    if errors.excess is not None:
        lost &= errors.excess > 2
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
    lengths = errors.time[edges[:, 1] - 1] - errors.time[edges[:, 0]]
    if not np.any(lengths >= 1):
        return ''
    first, end = edges[lengths.argmax()]
    return (
        f'The {part} is lost for {lengths.max():.1f} s, from '
        f'{errors.time[first] - errors.time[0]:.1f} s after the first scored estimate: its error '
        f'reaches {amount(part, errors.size[first:end].max())}, where '
        f'{amount(part, typical)} is usual. Check the sensors, and the ground truth, at that time.'
    )


def _coverage(part: str, errors: Errors, fitted: bool) -> str:
    if errors.excess is None or len(errors.excess) < _FEWEST:
        return ''
    coverage = np.mean(errors.excess <= 1)
    needed = np.sort(errors.excess)[int(0.95 * len(errors.excess))]
    remedy = '' if fitted else ' Fit a model on recordings like this one.'
    if coverage < 0.8:
        width = f'; it would have to be {needed:.1f} times as wide' if needed < 1e3 else ''
        return (
            f'The {part} is overconfident: its 95% region holds the ground truth only '
            f'{coverage:.0%} of the time{width}. Check how accurate the ground truth is.{remedy}'
        )
    if 1e-3 < needed < 0.4:
        return (
            f'The {part} is more accurate than it claims: its 95% region is {1 / needed:.1f} times '
            f'as wide as it need be.{remedy}'
        )
    return ''
