"""The settings that say where inputs are, and what their files leave unsaid."""

from __future__ import annotations

from dataclasses import dataclass

from empirical_kf.estimation.declaration import Declared, setting


@dataclass(frozen=True, kw_only=True)
class InputSettings(Declared):
    """Where the model, the anchors and the orbit come from, and the units of readings."""

    model_file: str = setting(str, '', 'A model file from `fit`. Unset: the built-in model.')
    anchors_file: str = setting(
        str, '', "A table or YAML file of anchors. It replaces a track folder's own."
    )
    anchor_ids: tuple[str, ...] = setting(
        str, (), 'Ids of anchors that are given as parameters.', count=-1
    )
    anchor_positions: tuple[float, ...] = setting(
        float, (), 'x, y, z of each of `anchor_ids`, in the world frame.', unit='m', count=-3
    )
    tags_file: str = setting(
        str, '', "A table or YAML file of tags. It replaces a track folder's own."
    )
    tag_ids: tuple[str, ...] = setting(
        str, (), 'Ids of tags that are given as parameters.', count=-1
    )
    tag_positions: tuple[float, ...] = setting(
        float, (), 'x, y, z of each of `tag_ids`, in the body frame.', unit='m', count=-3
    )
    tle_file: str = setting(str, '', 'A file that holds the two lines of `tle`.')
    range_scale: float | None = setting(
        float,
        None,
        "Metres in one unit of range: 0.001 for millimetres. Unset: the driver's unit, else "
        "metres. A unit in a table's header overrides it.",
        unit='m',
        bounds=(1e-9, 1e3),
    )
    magnetometer_scale: float | None = setting(
        float,
        None,
        "Tesla in one unit of field: 0.0001 for gauss. Unset: tesla. A unit in a table's header "
        'overrides it.',
        unit='T',
        bounds=(1e-15, 1e3),
    )


@dataclass(frozen=True, kw_only=True)
class TableSettings(Declared):
    """What a recording's tables leave unsaid."""

    time_unit: str = setting(
        str,
        'auto',
        'The unit of times whose header names none.',
        choices=('auto', 's', 'ms', 'us', 'ns'),
    )
    table_columns: tuple[str, ...] = setting(
        str,
        (),
        'The header of a table of measurements that has none, such as '
        '`[time_ms, unused, A0_mm, A1_mm, A2_mm]`.',
        count=-1,
    )
    truth_file: str = setting(
        str, '', "A truth table for `fit`. It replaces the recording's own truth."
    )
