"""Choose the frame that the anchors are written in, and say what it is."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.inputs.labels import natural_order
from empirical_kf.survey.evidence import Evidence
from empirical_kf.survey.geometry import Overlay, principal_axes
from empirical_kf.survey.solving import Solution

#: Given anchors within this standard deviation (m) of one line, or this share of its length, fix no
#: hand.
_LINE_METRES, _LINE_SHARE = 0.1, 0.01
#: The anchor that gives the x axis is at least this share of the layout's size from the origin.
_BASELINE = 0.1


def choose_frame(
    evidence: Evidence, solution: Solution, places: Array, mirror: bool, warnings: list[str]
) -> tuple[Overlay, list[str]]:
    """Return the move from the solution's frame to the one that is written, and what that is."""
    given, names, order = evidence.given, evidence.names, natural_order(evidence.names)
    placed = [index for index in order if np.isfinite(given.position[index, 0])]
    mirrored = solution.handed and solution.adjustment.mirrored
    across, along = principal_axes(given.position[placed])[0] if placed else (0.0, 0.0)
    if given.referenced or across > _LINE_METRES + _LINE_SHARE * along:
        source = 'the known points' if given.referenced else 'the given anchors'
        if any(aid.reference is not None for aid in evidence.aids):
            source = 'the reference track'
        if mirrored:
            warnings.append(
                f"the robot's own sensors turn the opposite way to {source}; check the sign of "
                'the turn rate, and that x, y and z are right-handed with z up'
            )
        if mirror:
            warnings.append(f'--mirror is ignored, since the frame is that of {source}')
        return Overlay(np.eye(2), np.zeros(2)), [f'The frame is that of {source}.']

    first = (placed or order)[0]
    reach = np.linalg.norm(places[:, :2] - places[first, :2], axis=1)
    kept = along > _LINE_METRES
    second = next(i for i in order if reach[i] >= _BASELINE * reach.max())
    if kept:
        second = max(placed, key=reach.__getitem__)
    ahead = (places[second, :2] - places[first, :2]) / reach[second] if reach.any() else (1.0, 0.0)
    axes = np.array([[ahead[0], -ahead[1]], [ahead[1], ahead[0]]])
    left = (places[:, :2] - places[first, :2]) @ axes[:, 1]
    # The first that is clearly off the line, since the furthest may change from survey to survey.
    third = next(i for i in order if abs(left[i]) >= np.abs(left).max() / 3)
    flip = mirrored if solution.handed else (left[third] < 0) != mirror
    matrix = axes * [1.0, -1.0 if flip else 1.0] @ (axes.T if kept else np.eye(2))
    start = places[first, :2] if kept else np.nan_to_num(given.position[first, :2])
    overlay = Overlay(matrix, start - places[first, :2] @ matrix)

    where = 'where it was given' if placed else 'at x = y = 0'
    said = f'Anchor {names[first]} is {where}, and the x axis points to {names[second]}.'
    findings = ['The frame is that of the given anchors.' if kept else said]
    if solution.handed:
        findings.append("The robot's own sensors settle the mirror image.")
        if mirror:
            warnings.append("--mirror is ignored, since the robot's own sensors settle the image")
    else:
        side = 'right' if mirror else 'left'
        findings.append(
            f'Ranges cannot tell a layout from its mirror image. Looking from {names[first]} to '
            f'{names[second]}, anchor {names[third]} is put on the {side}; '
            f'if it is not, survey {"without" if mirror else "with"} --mirror.'
        )
    return overlay, findings
