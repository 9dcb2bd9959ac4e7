"""What looks wrong in a recording: a unit, a clock, a frame or an anchor's position."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.columns import scale_advice
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Series, Truth, kernel
from empirical_kf.estimation.diagnostics import anchors as anchor_faults
from empirical_kf.estimation.diagnostics import misread_differences, tag_axes
from empirical_kf.estimation.position import duplicates
from empirical_kf.estimation.replaying import Player
from empirical_kf.estimation.truth import attitude_at, position_at, tracked
from empirical_kf.learning.ranges.errors import LinkNames, RangeErrors, combined, ends, rough_scale
from empirical_kf.learning.ranges.observations import Measured
from empirical_kf.learning.robust import deviation, solve_robustly
from empirical_kf.models import Model, RangeModel, builtin, rotation
from empirical_kf.models.state import Kind
from empirical_kf.noise.fitting import MIN_RESIDUALS

#: Each with the `_spread` that it leaves unexplained.
_Causes = list[tuple[float, str]]

#: How many recordings, and events of each, are searched for faults.
MOST, _MOST_EVENTS = 6, 150_000 if kernel.COMPILED else 1_500
_UP = np.array([0.0, 0.0, 1.0])
#: Time differences are in another unit if that leaves them errors under this size, m.
_SOUND = 0.6
#: Radios err by less than this share of the distance.
_ODD_SCALE = 0.06
#: A shorter lever arm (m) may as well be the antennas' own error.
_LEAST_LEVER = 0.2
_UNITS = (('millimetres', 0.001), ('centimetres', 0.01), ('feet', 0.3048), ('inches', 0.0254))


def with_truth(
    players: Sequence[Player], recordings: Sequence[Recording], warnings: list[str]
) -> list[tuple[Player, Truth]]:
    """Return the recordings whose truth gives distances, and warn of what is left unused."""
    known = []
    for player, truth in zip(players, (recording.truth for recording in recordings)):
        if truth is None or truth.position is None:
            continue
        if player.settings.tag_height is not None or np.isfinite(truth.position.values[:, 2]).any():
            known.append((player, truth))
        else:
            warnings.append(
                f'{player.name}: the ground truth has no z, so it was not used for the ranges; add '
                'z, or set tag_height.'
            )
    if 0 < len(known) < len(players):
        warnings.append(
            f'The ranges of {len(players) - len(known)} of the {len(players)} recordings were '
            'not used, for want of ground truth.'
        )
    return known


def replayed(players: Sequence[Player], model: Model) -> dict[str, str]:
    """Return the problems that a replay finds, by their subjects."""
    texts: dict[str, str] = {}
    for player in players[:MOST]:
        part = player.part(0, _MOST_EVENTS)
        # The ids that were unknown on reading, which have been named, show a shift of them all.
        part.notices.problems |= player.notices.problems
        tracker = part.tracker(model)
        for span in part.chunks(len(part.events) // 40 + 1):
            for _ in tracker.run(part.events, *span):
                pass
            # What keeps the filter from starting is no problem once it has.
            if Kind.RANGE in tracker.belief.mode.running or span[1] == len(part.events):
                new = part.notices.problems.keys() - {*texts, *player.notices.problems}
                texts |= {k: v for k, v in part.notices.problems.items() if k in new}
    return {subject: f'{text[0].upper()}{text[1:]}.' for subject, text in texts.items()}


def against_truth(
    player: Player, truth: Truth, names: LinkNames, paired: bool, named: Collection[str] = ()
) -> tuple[Truth, list[str]]:
    """Return the ground truth to learn from and warnings, or raise if it can teach nothing.

    An anchor that is among the subjects already ``named`` needs no second, vaguer guess.
    """
    errors = combined(*ends(player, truth, 0, names, paired))
    if len(errors.time) < MIN_RESIDUALS:
        assert truth.position is not None
        stamps, times = truth.position.time, player.events[:, 0]
        span = f'{stamps.min():.1f} to {stamps.max():.1f} s' if len(stamps) else 'no time'
        what = 'time differences' if paired else 'ranges'
        raise EmpiricalKfError(
            f'{player.name}: the ground truth covers only {len(errors.time)} {what}, and a fit '
            f'needs {MIN_RESIDUALS}. The {what} span {times[0]:.1f} to {times[-1]:.1f} s and the '
            f'ground truth {span}; put both on one clock, or fit with --no-truth'
        )
    if paired:
        return truth, _differences(player, truth, errors)
    warnings = []
    if (lever := _lever_arm(player, truth, errors)) is not None:
        truth = _moved(truth, lever)
        errors = ends(player, truth, 0, names, paired)[0]
        x, y, z = lever
        warnings.append(
            f'{player.name}: The tag is ({x:+.2f}, {y:+.2f}, {z:+.2f}) m from where the ground '
            "truth's point and the tags' positions put it. The fit allowed for that. To track that "
            "point, add this to the tags' positions."
        )
    return truth, warnings + _ranges(player, truth, errors, names, named)


def _differences(player: Player, truth: Truth, errors: RangeErrors) -> list[str]:
    """Return warnings on one recording's time differences, or raise if they teach nothing."""
    large = errors.select(np.abs(errors.distance) >= np.median(np.abs(errors.distance)))
    ratio = float(np.median(1 + large.error / (large.distance + 1e-12)))
    if ratio and abs(ratio - 1) > 0.4 and _spread(_descaled(errors, ratio - 1)) < _SOUND:
        advice = misread_differences.advice(1 / ratio)
        raise EmpiricalKfError(
            f'{player.name}: the time differences are {ratio:.3g} times the true ones, and {advice}'
        )
    causes = _clock(player, truth, 0.0, paired=True)
    warnings = [text for _, text in causes] or _large_errors(errors, 'time differences')
    return [f'{player.name}: {warning}' for warning in warnings]


def _ranges(
    player: Player, truth: Truth, errors: RangeErrors, names: LinkNames, named: Collection[str]
) -> list[str]:
    """Return warnings on one recording's ranges, or raise if they teach nothing."""
    ratio = float(np.median((errors.distance + errors.error) / np.maximum(errors.distance, 1e-9)))
    for unit, metres in _UNITS:
        if abs(ratio * metres - 1) < 0.2:
            raise EmpiricalKfError(
                f'{player.name}: the ranges are {ratio:.3g} times the true distances, so they look '
                f'like {unit}; {scale_advice("range_scale", metres)}'
            )
    if not 0.2 < ratio < 5:
        raise EmpiricalKfError(
            f'{player.name}: the ranges are {ratio:.3g} times the true distances; check that the '
            'anchors and the ground truth are in metres and in one frame, and range_scale'
        )
    scale = rough_scale(errors)
    # A wrong frame or clock also makes errors follow the distance, but explains few of them.
    scale *= _spread(_descaled(errors, scale)) < 0.7 * _spread(errors)
    errors = _descaled(errors, scale)
    # On a looping drive a turned frame looks like a clock offset, so the better explanation wins.
    causes = _clock(player, truth, scale, paired=False) + _moved_frame(truth, errors)
    causes += _turned_tags(player, errors, names)
    warnings = [min(causes)[1]] if causes else _large_errors(errors, 'ranges')
    if not warnings and duplicates.SUBJECT not in named:
        warnings = _anchors(errors, names, named)
    if player.site.tag_positions.any() and truth.attitude is None:
        warnings.append(
            'The ground truth has no orientation, so the tags were taken to be at its position, '
            'and their lever arms count as error. Record qx, qy, qz and qw too.'
        )
    return [f'{player.name}: {warning}' for warning in warnings]


def of_model(model: RangeModel, measured: Measured, named: Collection[str]) -> list[str]:
    """Return warnings on what was learned."""
    warnings = []
    # Turned tags also pass for a scale, and have been named.
    if abs(model.scale) > _ODD_SCALE and tag_axes.SUBJECT not in named:
        warnings.append(
            f'The scale is wrong: ranges are {1 + model.scale:.3f} times the distances. The model '
            "corrects that. Check range_scale, and the anchors' positions."
        )
    if measured.observations.track is None:
        return warnings
    if not (measured.moved or measured.known_points):
        anchor = measured.names.label(measured.errors.link.min())
        warnings.append(
            f"The tag hardly moved, so this recording cannot separate anchor {anchor}'s offset, "
            "or any other's, from the position. The covariance carries that uncertainty. Move "
            'among and around the anchors, or stand the tag on known points.'
        )
    warnings += [
        f'Anchor {link.anchor} reads {link.offset:+.2f} m beside the others. Check its antenna '
        'delay, and its position, which `empirical-kf survey` can find.'
        for link in model.links
        if abs(link.offset) > 0.3
    ]
    noise = max(model.noise.spread, builtin.RANGES.noise.spread)
    if not measured.paired and _spread(measured.errors) > 6 * noise:
        warnings.append(
            'The ranges disagree with each other far more than their noise explains. Check the '
            "anchors' ids and positions, and tag_height."
        )
    return warnings


def _spread(errors: RangeErrors, size: Callable[[Array], float] = deviation) -> float:
    """Return the typical size of the errors about each link's own median."""
    parts = [errors.error[rows] - np.median(errors.error[rows]) for rows in errors.series()]
    return size(np.concatenate(parts))


def _winsorised(errors: Array) -> float:
    """Return a robust size that changes smoothly with the errors, as their median does not."""
    return float(np.sqrt(np.mean(np.minimum(errors**2, (2.5 * deviation(errors)) ** 2)))) + 1e-15


def _descaled(errors: RangeErrors, scale: float) -> RangeErrors:
    return replace(errors, error=(errors.distance + errors.error) / (1 + scale) - errors.distance)


def _turned_tags(player: Player, errors: RangeErrors, names: LinkNames) -> _Causes:
    """Look for one turn of all tags about the body's z axis that explains most of the errors."""
    if not errors.bearing.any():
        return []
    errors = errors.select(np.arange(0, len(errors.time), len(errors.time) // 3000 | 1))
    levers = np.zeros((len(names.pairs), 2))
    levers[names.of(player)] = player.site.tuning(Model(), player.settings).links.lever[:, :2]
    (x, y), (ahead, left) = levers[errors.link].T, errors.bearing[:, :2].T
    along, across = x * ahead + y * left, x * left - y * ahead

    def misfit(degrees: int) -> float:
        yaw = np.radians(degrees)
        left_over = errors.error - (np.cos(yaw) - 1) * along - np.sin(yaw) * across
        return _spread(replace(errors, error=left_over))

    yaw = min(range(-175, 185, 5), key=misfit)
    if not misfit(yaw) < 0.6 * misfit(0):
        return []
    text = (
        f"The tags look turned from the ground truth's axes: turning them by {yaw}° about z would "
        f'cut the errors from {misfit(0):.2f} m to {misfit(yaw):.2f} m. Give the tags, the '
        'odometry and the ground truth in one body frame, with x ahead.'
    )
    return [(misfit(yaw), text)]


def _lever_arm(player: Player, truth: Truth, errors: RangeErrors) -> Array | None:
    """Look for one shift in the body frame, from the ground truth's point to the tags.

    With no orientation only a height can be found, and with ``tag_height`` set, none.
    """
    errors = errors.select(np.arange(0, len(errors.time), len(errors.time) // 2000 | 1))
    turned = truth.attitude is not None
    free = np.array([turned, turned, player.settings.tag_height is None])
    away = (errors.bearing if turned else errors.direction) * errors.distance[:, None]
    ranges = errors.distance + errors.error

    def misfit(found: Array) -> Array:
        distances = np.linalg.norm(away + free * found[:3], axis=1)
        return ranges - (1 + found[4]) * distances - found[3]

    def solved(lever_std: float) -> Array:
        usual = builtin.RANGES
        prior = np.array([*[lever_std] * 3, usual.common_deviation, usual.scale_deviation])
        return solve_robustly(misfit, np.zeros(5), prior)

    if not free.any() or np.linalg.norm((found := solved(1.0))[:3]) < _LEAST_LEVER:
        return None
    return found[:3] if deviation(misfit(found)) < 0.7 * deviation(misfit(solved(1e-6))) else None


def _moved(truth: Truth, lever: Array) -> Truth:
    assert truth.position is not None
    position = tracked(truth.position)
    if truth.attitude is not None:
        lever = rotation.matrix(attitude_at(truth, position.time)) @ lever
    return replace(truth, position=Series(position.time, position.values + lever))


def _clock(player: Player, truth: Truth, scale: float, paired: bool) -> _Causes:
    thinned = player.part(0, len(player.events))
    thinned.events = player.events[:: max(1, len(player.events) // 2000) | 1]

    def compare(delay: float) -> RangeErrors:
        return combined(*ends(thinned, truth, 0, LinkNames(), paired, delay))

    @cache
    def spreads(delay: float) -> tuple[float, float]:
        """Return those with the delay and with none, of the measurements that both cover."""
        moved = _descaled(compare(delay), scale)
        both = np.isin(moved.time, present.time)
        if np.count_nonzero(both) < max(20, 0.3 * len(present.time)):
            return np.inf, 1.0
        sizes = moved.select(both), present.select(np.isin(present.time, moved.time))
        return _spread(sizes[0], _winsorised), _spread(sizes[1], _winsorised)

    def ratio(delay: float) -> float:
        return spreads(delay)[0] / spreads(delay)[1]

    present, delay = _descaled(compare(0.0), scale), 0.0
    for step, reach in ((0.5, 20), (0.05, 8), (0.01, 4)):
        delay = min((delay + step * np.arange(-reach, reach + 1)).tolist(), key=ratio)
    if abs(delay) < 0.03 or not ratio(delay) < 0.85:
        return []
    after, before = spreads(delay)
    text = (
        f"There is a clock offset: the ranges' stamps are {abs(delay):.2f} s "
        f"{'later' if delay > 0 else 'earlier'} than the ground truth's. Removing it would cut the "
        f'errors from {before:.3f} m to {after:.3f} m. Correct the '
        'stamps and fit again.'
    )
    return [(after, text)]


def _moved_frame(truth: Truth, errors: RangeErrors) -> _Causes:
    """Look for one turn about z and one shift of the truth that explain most of the errors."""
    # An odd stride, so that it does not pick the same anchors of every round.
    errors = errors.select(np.arange(0, len(errors.time), len(errors.time) // 1000 | 1))
    before = _spread(errors)
    if before < 0.15:
        return []
    places = np.nan_to_num(position_at(truth, errors.time))
    around = places - places.mean(axis=0)
    away = errors.direction * errors.distance[:, None]

    def misfit(move: Array) -> Array:
        turned = around @ rotation.matrix(rotation.exponential(move[3] * _UP)).T
        distances = np.linalg.norm(away + turned - around + move[:3], axis=1)
        return errors.distance + errors.error - distances - move[4]

    prior = np.array([100.0, 100.0, 1.0, 100.0, 0.3])
    starts = ([0, 0, 0, yaw, 0] for yaw in np.pi / 2 * np.arange(-1, 3))
    moves = [solve_robustly(misfit, np.array(start), prior) for start in starts]
    move = min(moves, key=lambda found: deviation(misfit(found)))
    if not (after := _spread(replace(errors, error=misfit(move)))) < 0.5 * before:
        return []
    yaw = (np.degrees(move[3]) + 180) % 360 - 180
    text = (
        f'The ground truth looks to be in another frame than the anchors: turning it by {yaw:.0f}° '
        f'about z and moving its middle by {np.linalg.norm(move[:3]):.2f} m would cut the errors '
        f'from {before:.2f} m to {after:.2f} m. Give both in one frame, or fit with --no-truth.'
    )
    return [(after, text)]


def _large_errors(errors: RangeErrors, what: str) -> list[str]:
    sizes = [deviation(errors.error[rows] - np.median(errors.error)) for rows in errors.series()]
    steps = np.concatenate([np.diff(errors.error[rows]) for rows in errors.series()])
    # A coarse radio has large errors of its own, and they change from one range to the next.
    if np.median(sizes) < max(0.5 + 0.02 * np.median(errors.distance), 3 * deviation(steps)):
        return []
    return [
        f'The {what} miss the true distances by {np.median(sizes):.1f} m on most anchors. Check '
        'that the ground truth and the anchors share a frame and a clock, and that the ids match.'
    ]


def _anchors(errors: RangeErrors, names: LinkNames, named: Collection[str]) -> list[str]:
    """Look for an anchor whose errors follow its direction, as they do when it is misplaced."""
    series = [rows for rows in errors.series() if len(rows) >= 50]
    if not series:
        return []
    common = np.median([np.median(errors.error[rows]) for rows in series])
    sizes = [deviation(errors.error[rows] - common) for rows in series]
    warnings = {}
    for rows, size in zip(series, sizes):
        if size < max(0.25, 2 * float(np.median(sizes))):
            continue
        rows = rows[:: 1 + len(rows) // 2000]
        away = errors.direction[rows] * errors.distance[rows, None]
        ranges = (errors.distance + errors.error)[rows] - common

        def misfit(shift: Array, away: Array = away, ranges: Array = ranges) -> Array:
            return ranges - np.linalg.norm(away - shift, axis=1)

        shift = solve_robustly(misfit, np.zeros(3), np.array([1.0, 1.0, 0.02]))
        anchor, level = names.pairs[errors.link[rows[0]]][0], np.median(misfit(np.zeros(3)))
        if deviation(misfit(shift)) < 0.7 * deviation(misfit(np.zeros(3)) - level):
            moved = ', '.join(f'{part:+.2f}' for part in shift)
            warnings[anchor] = (
                f'Anchor {anchor} looks misplaced: its ranges fit best if it is moved by '
                f'({moved}) m. Measure its position again, or find it with `empirical-kf survey`.'
            )
        else:
            warnings[anchor] = (
                f'Anchor {anchor} reads {level:+.2f} m beside the others, with errors of '
                f'{size:.2f} m. It may be misplaced or blocked (NLOS), or its antenna delay wrong.'
            )
    return [text for anchor, text in warnings.items() if anchor_faults.subject(anchor) not in named]
