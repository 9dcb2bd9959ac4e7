"""A plan in a few plain sentences."""

from __future__ import annotations

import math

from empirical_kf.planning.site_plan import Figures, Option, Plan

#: A smaller share of the site is not worth a sentence.
_NOTABLE = 0.02
#: A loss hurts if it multiplies the error by this.
_HURTS = 1.3


def summarise(plan: Plan) -> list[str]:
    """Say how accurate the site will be, where it is weak, and what to change."""
    figures = plan.figures
    sentences = [f'At z = {plan.height:g} m, expect an error of {_errors(figures)}.']
    if figures.no_fix > _NOTABLE:
        sentences.append(f'{figures.no_fix:.0%} of the site has too few anchors in reach.')
    if figures.mirrored > _NOTABLE:
        shape, remedy = ('in one plane', 'tag_height or ')
        if plan.kit.planar:
            shape, remedy = 'on one line', ''
        sentences.append(
            f'On {figures.mirrored:.0%} of the site the anchors are so nearly {shape} that a '
            'mirror image fits as well, and the error is far larger whenever the filter takes it; '
            f'setting {remedy}initial_position helps.'
        )
    return [*sentences, _loss(plan), *(_advice(plan, option) for option in plan.options)] + [
        'Moving or adding one anchor would gain little.'
    ] * (not plan.options)


def describe(option: Option) -> str:
    """Return a change as an instruction, such as 'Move anchor 2 to (1.0, 2.0, 0.3)'."""
    place = ', '.join(f'{coordinate + 0.0:.1f}' for coordinate in option.place)
    what = 'Add an anchor at' if option.anchor is None else f'Move anchor {option.anchor} to'
    return f'{what} ({place})'


def _errors(figures: Figures) -> str:
    vertical = f' and {figures.vertical:.2f} m vertically' if figures.vertical else ''
    return f'{figures.horizontal:.2f} m horizontally{vertical}'


def _loss(plan: Plan) -> str:
    now, (name, then) = plan.figures, next(iter(plan.losses.items()))
    growth = math.hypot(then.horizontal, then.vertical) / math.hypot(now.horizontal, now.vertical)
    if then.no_fix > now.no_fix + _NOTABLE:
        return f'Without anchor {name}, {then.no_fix:.0%} of the site would have no position.'
    other, worst = max(plan.losses.items(), key=lambda item: item[1].mirrored)
    mirrored = worst.mirrored > now.mirrored + 5 * _NOTABLE
    if growth > _HURTS or not mirrored:
        verdict = 'would hurt most' if growth > _HURTS else 'would hurt most, but little'
        return f'Losing anchor {name} {verdict}: {_errors(then)}.'
    return f'Without anchor {other}, a mirror image would fit on {worst.mirrored:.0%} of the site.'


def _advice(plan: Plan, option: Option) -> str:
    now, then, gains = plan.figures, option.figures, ''
    if abs(then.no_fix - now.no_fix) > _NOTABLE:
        gains += f', with no position on {then.no_fix:.0%} of the site'
    if abs(then.mirrored - now.mirrored) > _NOTABLE:
        share = f'on {then.mirrored:.0%} of the site' if then.mirrored > 0.005 else 'nowhere'
        gains += f', with a mirror image {share}'
    return f'{describe(option)} for {_errors(then)}{gains}.'
