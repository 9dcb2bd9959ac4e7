"""A survey from end to end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation import Recording, Settings
from empirical_kf.estimation.inputs.labels import natural_order
from empirical_kf.estimation.recording import Points, Surveyed
from empirical_kf.survey import ids, stands, uncertainty, verdict
from empirical_kf.survey.evidence import Evidence, gather
from empirical_kf.survey.frame import choose_frame
from empirical_kf.survey.inputs import AnchorRanges, Known
from empirical_kf.survey.priors import GUESS, TAPE
from empirical_kf.survey.result import Survey
from empirical_kf.survey.solving import Solution, solve
from empirical_kf.survey.starting.basins import laid_over
from empirical_kf.survey.starting.search import search

#: The ranges overrule a given coordinate that they put this many of its standard deviations away.
_OVERRULED = 4.0


def survey(
    recordings: Sequence[Recording] = (),
    anchor_ranges: Sequence[AnchorRanges] = (),
    known: Known | None = None,
    settings: Settings | None = None,
    *,
    mirror: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Survey:
    """Find the anchors.

    Args:
        recordings: Of tags that move. Their ground truth is a reference track, and their known
            points fix the frame too. Their anchors are not read.
        anchor_ranges: Ranges between the anchors.
        known: What is known of the anchors.
        settings: Of which ``tag_height`` and the IMU's are used.
        mirror: Whether to give the mirror image, where nothing settles it.
        progress: Called with the share that is done, from 0 to 1.

    Raises:
        EmpiricalKfError: The data cannot give a layout.
    """
    known, show = known or Known(), progress or (lambda share: None)
    notes: list[str] = []
    warnings: list[str] = []
    settings = settings or Settings()

    def rough() -> Points:
        blind = [replace(item, known_points=None) for item in recordings]
        return survey(blind, anchor_ranges, known, settings).anchors

    visits = stands.find_visits(recordings, settings.tag_height, rough, warnings)
    evidence = gather(recordings, anchor_ranges, known, settings, visits, notes)
    verdict.refuse_if_still(evidence)
    basins = search(evidence.network, evidence.given, lambda share: show(0.3 * share))
    solution = solve(evidence, basins, lambda share: show(0.3 + 0.6 * share))
    verdict.refuse_what_does_not_belong(solution.adjustment)
    if evidence.measured and _overruled(evidence, solution)[:, :2].any():
        warnings.append(
            'the given anchors do not fit the ranges as measured ones would, so they are taken '
            'for a rough guess; check their ids and places'
        )
        given = evidence.given
        deviation = np.full(given.deviation.shape, np.inf if given.referenced else np.nan)
        deviation[:, 2] = given.deviation[:, 2]
        evidence = replace(evidence, given=replace(given, deviation=deviation), measured=False)
        solution = solve(evidence, basins, lambda share: None)
    result = _conclude(evidence, solution, known, mirror, notes, warnings)
    show(1.0)
    return result


def _true(solution: Solution, points: Array) -> Array:
    """Return points in true metres, from the ranges' own."""
    adjustment = solution.adjustment
    return points / (1 + adjustment.problem.state[adjustment.shared.scale])


def _overruled(evidence: Evidence, solution: Solution) -> Array:
    """Return shape (n, 3): which coordinates of stated uncertainty the ranges contradict."""
    given = evidence.given
    apart = np.abs(_true(solution, solution.adjustment.layout.anchors) - given.position)
    with np.errstate(invalid='ignore'):
        return apart > _OVERRULED * np.maximum(given.deviation, TAPE)


def _conclude(
    evidence: Evidence,
    solution: Solution,
    known: Known,
    mirror: bool,
    notes: list[str],
    warnings: list[str],
) -> Survey:
    given, names, adjustment = evidence.given, evidence.names, solution.adjustment
    layout, state = adjustment.layout, adjustment.problem.state
    places, track = _true(solution, layout.anchors), _true(solution, layout.track)
    overlay, findings = choose_frame(evidence, solution, places, mirror, warnings)
    own, alike = uncertainty.shared_roots(adjustment)
    shared = np.hstack([own, alike])
    pinned = given.referenced or np.sum(given.deviation[:, 0] <= 5 * TAPE) >= 2
    roots = uncertainty.anchor_roots(adjustment, shared, free_frame=not pinned)
    roots[:, :2] = overlay.matrix.T @ roots[:, :2]
    covariance, of_size = (
        part @ part.transpose(0, 2, 1) for part in np.split(roots, [own.shape[1]], axis=2)
    )
    covariance += uncertainty.FLOOR**2 * np.eye(3)
    alternatives = [
        _true(solution, laid_over(item, layout, given)) for item in solution.alternatives
    ]
    alternatives = [overlay(alternative) + given.origin for alternative in alternatives]
    places, track = overlay(places) + given.origin, overlay(track) + given.origin

    flips = verdict.flipped(covariance, places, alternatives)
    covariance = uncertainty.widened(covariance, places, alternatives)
    verdict.refuse_if_hopeless(evidence, places, track, covariance, len(flips))
    missed = verdict.misfits(adjustment, names, warnings)
    # A layout of doubtful size is still a layout, so this comes after the refusals.
    covariance += of_size + missed[:, None, None] ** 2 * np.diag([1.0, 1.0, 0.0])
    findings += verdict.kit_findings(adjustment, shared, warnings)
    warnings += verdict.reach_warnings(evidence, places, track)
    warnings += verdict.point_warnings(adjustment)
    overruled, stated = _overruled(evidence, solution), given.position + given.origin
    for index in np.flatnonzero(overruled.any(axis=1)):
        apart = np.linalg.norm((places - stated)[index, overruled[index]])
        warnings.append(
            f'the ranges put anchor {names[index]} {apart:.2f} m from where it was given, and '
            'overrule that; measure it again'
        )
    # What the user measured is written back as it was, unless the ranges know better.
    kept = (given.deviation <= TAPE) & ~overruled & (np.abs(places - stated) <= 2 * TAPE)
    places = np.where(kept, stated, places)
    doubts = verdict.doubts(covariance, places, flips)
    order = natural_order(names)
    warnings += [verdict.describe(names[i], doubts[i], covariance[i]) for i in order if i in doubts]

    anchors = {names[i]: Surveyed(places[i].tolist(), np.diag(covariance[i]) ** 0.5) for i in order}
    theirs = np.isfinite(given.position[:, 0]).sum() >= 3 and not given.referenced
    mistyped = ids.mistyped_in_table(known, evidence, places, theirs)
    # A wrong id is the cause of other warnings, so it comes first.
    warnings[:0] = [*ids.table_warnings(mistyped), *ids.range_warnings(evidence, places)]
    silent = [
        name for name in (*known.positions, *known.heights) if name not in (*names, *mistyped)
    ]
    anchors |= _without_ranges(silent, known, theirs, evidence.measured, notes)
    stretches = np.split(track, np.flatnonzero(np.diff(evidence.tracks.stretch)) + 1)
    return Survey(
        anchors=anchors,
        covariances={names[i]: covariance[i] for i in order},
        doubts={names[i]: doubts[i] for i in order if i in doubts},
        tracks=tuple(part[1:-1] for part in stretches if len(part)),
        errors=np.append(adjustment.ranges.errors(state), adjustment.pairs.errors(state)),
        findings=(*findings, *_height_findings(evidence)),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _without_ranges(
    silent: list[str], known: Known, theirs: bool, measured: bool, notes: list[str]
) -> dict[str, Surveyed]:
    """Return the given anchors that no range reached, if the result's frame is ``theirs``."""
    kept = {name: known.positions[name] for name in silent if theirs and name in known.positions}
    if silent:
        fate = 'written as they were given' if kept else 'left out'
        notes.append(f'anchors {", ".join(silent):.200} have no ranges, and are {fate}')
    usual = (TAPE,) * 3 if measured else GUESS
    return {name: Surveyed(at, getattr(at, 'deviation', usual)) for name, at in kept.items()}


def _height_findings(evidence: Evidence) -> list[str]:
    given = evidence.given
    if given.has_heights:
        lacking = ', '.join(np.array(evidence.names)[np.isnan(given.position[:, 2])])
        return [f'Anchors {lacking:.200} were given no height, so it is estimated.'] * bool(lacking)
    advice = 'Give the heights as a table of anchor,z: they also make x and y better.'
    if not evidence.tracks.bodies:
        return [f'With no heights, the anchors are taken to be about level, at z = 0. {advice}']
    zero = '' if given.levelled or np.isfinite(given.levels).any() else ', which is at z = 0'
    return [
        f'With no heights, an anchor is put above the tag{zero}, unless the ranges say otherwise. '
        + advice
    ]
