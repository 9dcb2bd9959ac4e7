"""The settings that say where inputs are, and what their files leave unsaid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.declared_settings import Declared, setting
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.logs.line_formats import LineFormat
from empirical_kf.files.orbit_files import read_tle
from empirical_kf.messages.settings import UnitSettings
from empirical_kf.sensors.user_sensors import load_sensors


@dataclass(frozen=True, kw_only=True)
class InputSettings(UnitSettings):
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
    tle_file: str = setting(
        str, '', 'A file that holds `tle`: a TLE, or an OMM as CSV, JSON, XML or KVN.'
    )
    sensor_files: tuple[str, ...] = setting(
        str, (), 'Python files that are run to [add sensors](add-a-sensor.md).', count=-1
    )


def _columns(what: str) -> tuple[str, ...]:
    return setting(str, (), f'The columns of {what}.', count=-1)


@dataclass(frozen=True, kw_only=True)
class TableSettings(Declared):
    """What a recording's tables leave unsaid."""

    time_unit: str = setting(
        str,
        'auto',
        'The unit of times whose header names none.',
        choices=('auto', 's', 'ms', 'us', 'ns'),
    )
    time_field: tuple[str, ...] = _columns('the time: one, or seconds and nanoseconds')
    sample_rate: float | None = setting(
        float,
        None,
        'Rows, lines or counter steps a second, for a log with no time. It then starts at 0, or '
        'at counter / rate. With it, `time_field` names the counter.',
        unit='Hz',
        bounds=(1e-6, 1e9),
    )
    gyro_field: tuple[str, ...] = _columns("the gyro's x, y and z")
    accelerometer_field: tuple[str, ...] = _columns("the accelerometer's x, y and z")
    odometry_field: tuple[str, ...] = _columns("odometry's vx and wz, or vx, vy and wz")
    field_reference_field: tuple[str, ...] = _columns("the true field's x, y and z")
    sun_reference_field: tuple[str, ...] = _columns("the true Sun's x, y and z")
    table_columns: tuple[str, ...] = setting(
        str,
        (),
        'The header of a table of measurements, in place of any that it has, such as '
        '`[time_ms, unused, A0_mm, A1_mm, A2_mm]`.',
        count=-1,
    )
    known_points_file: str = setting(
        str, '', "Measured places on which the tag stood. It replaces a recording's own."
    )
    column_names: tuple[str, ...] = setting(
        str,
        (),
        'Which heading is which column, in any table that has it: `[anchor=src_id, x=East]`.',
        count=-1,
    )
    line_format: str = setting(
        str,
        '',
        "A [template](logs.md#a-format-of-your-own) of a serial log's lines, such as "
        '`{time:ms} A{anchor}={range:cm}`.',
    )
    truth_file: str = setting(
        str, '', "A ground-truth table for `fit`. It replaces the recording's own ground truth."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.line_format:
            LineFormat(self.line_format)
        for pair in filter(None, self.column_names):
            if not all(map(str.strip, pair.partition('='))):
                raise EmpiricalKfError(
                    f'parameter column_names has {pair!r:.60}; give our name and your heading, as '
                    'in range=Raw distance'
                )


def column_names(parameters: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the checked ``column_names``, for `Table.renamed`."""
    return TableSettings.from_parameters(parameters).column_names


def read_settings(parameters: Mapping[str, Any]) -> Settings:
    """Return the Estimator's settings among ``parameters``, with ``tle`` from any ``tle_file``.

    Any ``sensor_files`` are run.
    """
    settings = Settings.from_parameters(parameters)
    inputs = InputSettings.from_parameters(parameters)
    load_sensors(inputs.sensor_files)
    file = inputs.tle_file
    if file and settings.tle:
        raise EmpiricalKfError('both tle and tle_file are set; keep one')
    return replace(settings, tle=read_tle(file)) if file else settings
