"""The reference page of all parameters.

Run `python -m empirical_kf.cli.declared > docs/parameters.md` after changing a declaration.
"""

from __future__ import annotations

import math
from typing import Any

from empirical_kf.estimation.declared_settings import Declaration
from empirical_kf.ros.settings import GROUPS

_INTRODUCTION = """\
# Parameters

The nodes and the commands share these names. Give them in a parameter file, or one at a time:

```sh
empirical-kf replay my_track --out estimate.csv -p tag_height:=0.3 --params-file robot.yaml
ros2 run empirical_kf filter_node --ros-args -p tag_height:=0.3 --params-file robot.yaml
```

A whole number may stand for a number, and one value for a list of one. The commands accept
what only a node uses, and note a parameter that has no effect on their input.
`format_version` and the names under `model` belong to a
[model file](files.md#model-files).

This page is written by `python -m empirical_kf.cli.declared > docs/parameters.md`.
"""
_KINDS = {
    float: ('number', 'numbers'),
    int: ('whole number', 'whole numbers'),
    bool: ('true or false', 'flags'),
    str: ('text', 'texts'),
}


def reference_page() -> str:
    """Return docs/parameters.md."""
    lines = [_INTRODUCTION]
    for heading, group in GROUPS.items():
        lines += [f'## {heading}', '', '| Name | Type | Default | Meaning |', '|---|---|---|---|']
        for name, item in group.declarations().items():
            meaning = item.help.replace('|', r'\|')
            lines.append(f'| `{name}` | {_type(item)} | {_default(item.default)} | {meaning} |')
        lines.append('')
    return '\n'.join(lines)


def _type(item: Declaration) -> str:
    if item.choices:
        return ', '.join(f'`{choice}`' for choice in item.choices)
    one, many = _KINDS[item.kind]
    if item.count is None:
        text = one
    elif item.count > 0:
        text = f'{item.count} {many}'
    else:
        text = f'list of {many}' + (f', {-item.count} at a time' if item.count < -1 else '')
    low, high = item.bounds
    if math.isfinite(low):
        text += f', {low:g} to {high:g}' if math.isfinite(high) else f', at least {low:g}'
    return f'{text} ({item.unit})' if item.unit else text


def _default(value: Any) -> str:
    if value is None or value in ('', ()):
        return 'unset'
    if isinstance(value, tuple):
        return f'`[{", ".join(map(str, value))}]`'
    return f'`{str(value).lower() if isinstance(value, bool) else value}`'


if __name__ == '__main__':
    print(reference_page(), end='')
