"""Judge a solution: refuse it, or name what is in doubt and say what was learned of the kit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.survey.adjustment import Adjustment
from empirical_kf.survey.evidence import Evidence
from empirical_kf.survey.geometry import principal_axes, radius, remoteness
from empirical_kf.survey.priors import OFFSET, SCALE
from empirical_kf.survey.result import Doubt
from empirical_kf.survey.solver.losses import Empirical

#: An anchor is poorly fixed beyond this standard deviation (m), plus this share of the layout's
#: radius.
_POOR_METRES, _POOR_SHARE = 0.2, 0.015
#: There is no layout if the median anchor's standard deviation is this share of its radius.
_HOPELESS = 0.25
#: A track whose standard deviation along an axis is under this (m) has not moved along it.
_MOTIONLESS = 0.12
#: A tag kept away from an anchor if it never came within this share of the layout's radius.
_DISTANT = 0.4
#: A reference track that is usually further (m) from the tag's is not the tag's.
_FOREIGN = 0.3
#: No radio's scale is off by this share.
_OTHER_UNIT = 0.3
#: A range does not fit beyond this many of the noise's cores. An anchor is suspect if the first
#: share of its ranges do not, or the second are that much too short, which NLOS never makes them.
_MISFIT, _MISFITS, _SHORT_MISFITS = 5.0, 0.4, 0.12
#: The data gives a quantity if it brings its standard deviation under this share of the prior's.
_LEARNED = 0.7
#: Odometry and ranges that differ by more than this share are worth a warning.
_DISAGREEMENT = 0.04


def refuse_if_still(evidence: Evidence) -> None:
    """Raise if there is nothing but a tag whose ranges do not change."""
    network = evidence.network
    if len(network.pairs.distance):
        return
    table = network.table[network.keys]
    # NLOS lengthens a few anchors' ranges at a time, and motion changes those of most.
    change = np.ma.masked_invalid(np.abs(table - np.ma.median(np.ma.masked_invalid(table), axis=0)))
    if np.quantile(np.ma.median(change, axis=1).filled(0), 0.7) < 1.5 * _MOTIONLESS:
        raise EmpiricalKfError(
            'the tag stood still, so its ranges give no layout; carry or drive it around the whole '
            'site, close past each anchor, or give the ranges between the anchors'
        )


def refuse_what_does_not_belong(adjustment: Adjustment) -> None:
    """Raise if the given lengths are in another unit, or the reference track is not the tag's."""
    ratio = 1 + adjustment.problem.state[adjustment.shared.scale]
    if abs(ratio - 1) > _OTHER_UNIT:
        raise EmpiricalKfError(
            f'the ranges are {ratio:.3g} times as long as the given anchors, heights or reference '
            'track make them; give those in metres, and set range_scale if the ranges are not'
        )
    assert isinstance(adjustment.ranges.loss, Empirical)
    limit = max(_FOREIGN, 3 * adjustment.ranges.loss.core)
    for factor in adjustment.references:
        if (apart := np.median(np.abs(factor.errors(adjustment.problem.state)))) > limit:
            raise EmpiricalKfError(
                f'the reference track is {apart:.1f} m from the one that the ranges give; check '
                'that it follows this tag, in metres and on the same clock, or survey with '
                '--no-truth'
            )


def refuse_if_hopeless(
    evidence: Evidence, places: Array, track: Array, covariance: Array, flips: int
) -> None:
    """Raise, with the reason, if most anchors could be anywhere."""
    deviation = float(np.median(np.linalg.eigvalsh(covariance[:, :2, :2])[:, 1])) ** 0.5
    size = max(radius(places), radius(track) if len(track) else 0.0)
    if not len(track) or len(evidence.network.pairs.distance):
        if deviation > _HOPELESS * size:
            raise EmpiricalKfError(
                f'the ranges leave the anchors uncertain by {deviation:.1f} m, which is no layout; '
                'each anchor needs ranges to three others that are not in line, or a tag that '
                'moves around it'
            )
        return
    across, along = principal_axes(track)[0]
    guessed = np.isfinite(evidence.given.position[:, 0]).all()
    two_sided = across < _MOTIONLESS or 2 * flips > len(places)
    if (two_sided and not guessed) or deviation > _HOPELESS * size * (2 if guessed else 1):
        cause = (
            'the tag moved along one line, so each anchor could be on either side of it'
            if across < max(2 * _MOTIONLESS, 0.1 * along)
            else 'the tag covered too little of the site, or its ranges are too poor, to give one '
            f'layout: the anchors are uncertain by {deviation:.1f} m'
        )
        raise EmpiricalKfError(
            f'{cause}; drive a loop around the whole site, close past each anchor'
            + ('' if guessed else ', or give a rough guess of the anchors as anchors_file')
        )


def flipped(covariance: Array, places: Array, alternatives: Sequence[Array]) -> dict[int, Array]:
    """Return each anchor's likeliest other place that lies well outside its own ellipse."""
    found: dict[int, Array] = {}
    inverse = np.linalg.inv(covariance[:, :2, :2])
    for alternative in alternatives:
        apart = (alternative - places)[:, :2]
        lengths = np.linalg.norm(apart, axis=1)
        far = np.einsum('na,nab,nb->n', apart, inverse, apart) > 16
        for index in np.flatnonzero(far & (lengths > 2 * _poor(places))):
            found.setdefault(int(index), alternative[index])
    return found


def misfits(adjustment: Adjustment, names: Sequence[str], warnings: list[str]) -> Array:
    """Name the anchors that no one place explains, and return by how much each is missed, m."""
    ranges, missed = adjustment.ranges, np.zeros(len(names))
    assert isinstance(ranges.loss, Empirical)
    every, limit = ranges.errors(adjustment.problem.state), _MISFIT * max(ranges.loss.core, 0.04)
    for index in np.unique(adjustment.tracks.anchor):
        errors = every[adjustment.tracks.anchor == index]
        far = np.abs(errors) > limit
        if far.mean() > _MISFITS or np.mean(errors < -limit) > _SHORT_MISFITS:
            missed[index] = np.median(np.abs(errors[far]))
            warnings.append(
                f'{far.mean():.0%} of the ranges to anchor {names[index]} do not fit its place; '
                'check that it was not moved, is seldom blocked (NLOS), and has an id of its own'
            )
    return missed


def doubts(covariance: Array, places: Array, flips: dict[int, Array]) -> dict[int, Doubt]:
    """Return the anchors that could flip or are poorly fixed, and where the tag should go."""
    variances, axes = np.linalg.eigh(covariance[:, :2, :2])
    found = {}
    for index in sorted({*flips, *np.flatnonzero(variances[:, 1] > _poor(places) ** 2).tolist()}):
        # A range fixes an anchor along its own direction, and the site is towards the middle.
        weak, inward = axes[index, :, 1], places[:, :2].mean(axis=0) - places[index, :2]
        step = np.copysign(np.clip(radius(places) / 4, 1.0, 5.0), weak @ inward) * weak
        found[index] = Doubt(flips.get(index), places[index, :2] + step)
    return found


def describe(name: str, doubt: Doubt, covariance: Array) -> str:
    """Return the warning about one anchor."""
    deviation = np.linalg.eigvalsh(covariance[:2, :2])[1] ** 0.5
    trouble = f'is poorly fixed, to {deviation:.2f} m'
    if doubt.alternative is not None:
        trouble = f'could flip to ({doubt.alternative[0]:.1f}, {doubt.alternative[1]:.1f})'
    x, y = doubt.visit
    return f'anchor {name} {trouble}; drive through ({x:.1f}, {y:.1f}) and close around it'


def reach_warnings(evidence: Evidence, places: Array, track: Array) -> list[str]:
    """Warn of a tag that kept away from the anchors, where errors outgrow their estimates."""
    if not len(track) or len(evidence.network.pairs.distance):
        return []
    nearest = remoteness(places, track) * radius(places)
    if nearest < max(_DISTANT * radius(places), 0.5):
        return []
    return [
        f'the tag stayed {nearest:.1f} m or more from most anchors, so an error of the antennas '
        'may pass for one of the layout; drive close past each anchor, and survey again'
    ]


def point_warnings(adjustment: Adjustment) -> list[str]:
    """Name the known points on which the ranges do not put the tag."""
    state = adjustment.problem.state
    return [
        f'the ranges put the tag {apart:.2f} m from the known point ({x:g}, {y:g}), and overrule '
        'that; measure it again, and check when the tag was on it'
        for (x, y, _), error in adjustment.points
        if (apart := np.linalg.norm(state[error])) > _FOREIGN
    ]


def kit_findings(adjustment: Adjustment, roots: Array, warnings: list[str]) -> list[str]:
    """Say what the offset and the scale are, or that the data does not give them.

    ``roots`` is a square root of the shared unknowns' covariance.
    """
    problem, shared = adjustment.problem, adjustment.shared
    columns = np.array([shared.offset, shared.scale])
    offset, scale = problem.state[columns]
    of_offset, of_scale = np.linalg.norm(roots[columns - problem.track], axis=1)
    findings = [f'The ranges share an offset of {offset:+.2f} ± {of_offset:.2f} m.']
    if of_offset > _LEARNED * OFFSET[1] * shared.coarseness:
        findings[0] = (
            "The data cannot tell the ranges' shared offset from the layout's size, so the "
            f'standard deviations allow for {offset:+.2f} ± {of_offset:.2f} m. Driving close past '
            'the anchors would give it.'
        )
    findings.append(f'Their scale is off by {scale:+.1%} ± {of_scale:.1%}.')
    if of_scale > _LEARNED * SCALE[1] * shared.coarseness:
        findings[1] = (
            "The data does not give the ranges' scale, so the standard deviations allow for "
            f'{scale:+.1%} ± {of_scale:.1%}. Known points, two measured anchors far apart '
            'or a reference track would give it.'
        )
    for gain in problem.state[adjustment.gains]:
        if abs(gain) > _DISAGREEMENT:
            warnings.append(
                f"the odometry's distances are {1 / (1 + gain):.3f} of the ranges', and the "
                f'{"ranges are" if abs(scale) > abs(gain) / 2 else "odometry is"} taken to be '
                'wrong; measure two anchors far apart to be sure of the size'
            )
    return findings


def _poor(places: Array) -> float:
    return _POOR_METRES + _POOR_SHARE * radius(places)
