"""Wait for ranges that agree on a place, and say what is wrong if they never do."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from empirical_kf.columns import scale_advice
from empirical_kf.estimation.notices import Notices
from empirical_kf.estimation.position import trilateration
from empirical_kf.estimation.position.recent_ranges import Round, median
from empirical_kf.estimation.position.trilateration import Fix
from empirical_kf.models.tuning import Tuning

#: How long (s) to wait for three ranges from each anchor, and then for ranges that agree.
PATIENCE = 1.5
PROBLEMS = ('too few anchors', 'collinear anchors', 'range unit', 'ranges disagree')


def first_fix(tuning: Tuning, latest: Round, waited: float, notices: Notices) -> Fix | None:
    """Return the fix to start from. If there is none after a fair wait, say why."""
    height, count, dimensions = tuning.height, len(latest.anchors), tuning.dimensions
    # Until an anchor has answered again, a slow round may yet bring the others.
    impatient = waited >= PATIENCE and (latest.count.max() >= 2 or count > dimensions + 1)
    impatient |= waited >= PATIENCE and count == tuning.anchor_count
    impatient |= waited >= 10 * PATIENCE
    if not impatient and np.count_nonzero(latest.count >= 3) <= dimensions:
        return None
    fix = best_fix(tuning, latest)
    if fix is None and tuning.initial_position is not None and count >= dimensions:
        # Anchors on one line leave a ring of places, which the given height cuts.
        height = float(tuning.initial_position[2]) if height is None else height
        fix = trilateration.trilaterate(latest.anchors, latest.typical, latest.tolerance, height)
    if fix is None:
        if impatient and count < dimensions:
            hint = '; or set tag_height, and 3 do' if height is None else ''
            text = f'too few anchors are heard ({count}), and it takes {dimensions + 1}{hint}'
            _refuse(notices, 'too few anchors', text)
        elif impatient:
            hint = ', or set tag_height' if height is None else ''
            text = f'the {count} anchors heard lie on one line or in one place'
            _refuse(notices, 'collinear anchors', f'{text}; check their positions{hint}')
        return None
    # Observations from kilometres away any anchors agree, as they do on ranges in millimetres.
    extent, typical = float(np.linalg.norm(np.ptp(latest.anchors, axis=0))), median(latest.typical)
    agrees = agrees_on(tuning, latest, fix)
    if agrees and typical <= max(100.0, 30 * extent):
        return fix
    if not impatient:
        return None
    for unit, scale in (('millimetres', 1e-3), ('centimetres', 1e-2)):
        if typical > 10 * extent and agrees_on(
            tuning,
            latest,
            trilateration.trilaterate(
                latest.anchors, latest.typical * scale, latest.tolerance, height
            ),
        ):
            text = f'ranges of about {typical:.0f} look like {unit}, not metres'
            _refuse(notices, 'range unit', f'{text}; {scale_advice("range_scale", scale)}')
            return None
    near = np.count_nonzero(np.abs(fix.errors) < 2 * latest.tolerance)
    if agrees or (near >= dimensions and near >= count / 2):
        return fix if agrees or waited >= 1.5 * PATIENCE else None
    _refuse(
        notices,
        'ranges disagree',
        f"ranges of about {typical:.3g} m fit no point among these anchors; check the anchors' "
        'ids and positions (in metres), tag_height and range_scale',
    )
    return None


def best_fix(tuning: Tuning, latest: Round) -> Fix | None:
    """Return the fix. Over long ranges, room for a wrong scale is made only if it is needed."""
    if latest.tolerance > 2 * latest.strict:
        fix = trilateration.trilaterate(
            latest.anchors, latest.typical, latest.strict, tuning.height
        )
        if agrees_on(tuning, replace(latest, tolerance=latest.strict), fix):
            return fix
    return trilateration.trilaterate(
        latest.anchors, latest.typical, latest.tolerance, tuning.height
    )


def _refuse(notices: Notices, subject: str, text: str) -> None:
    notices.resolved(*PROBLEMS)
    notices.problem(subject, f'no position yet: {text}')


def agrees_on(tuning: Tuning, latest: Round, fix: Fix | None) -> bool:
    """Say whether more ranges agree on the fix than it takes to make one, and most of them."""
    if fix is None:
        return False
    needed = min(tuning.dimensions + 1, tuning.anchor_count)
    agreeing = np.count_nonzero(np.abs(fix.errors) < latest.tolerance)
    return bool(agreeing >= needed and agreeing > len(fix.errors) / 2)
