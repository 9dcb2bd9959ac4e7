"""The settings that only the nodes have, and the list of all. This module needs no ROS."""

from __future__ import annotations

from dataclasses import dataclass

from empirical_kf.estimation.declared_settings import Declared, setting
from empirical_kf.estimation.replaying import RATES
from empirical_kf.estimation.settings import Settings
from empirical_kf.files.settings import InputSettings, TableSettings
from empirical_kf.messages import MessageSettings


@dataclass(frozen=True, kw_only=True)
class OutputSettings(Declared):
    """What filter_node and fleet_node publish, and when."""

    map_frame: str = setting(str, 'map', "The world frame, in which the anchors' positions are.")
    publish_transform: bool = setting(
        bool,
        True,
        'Broadcast the world frame to the odometry frame or, with no odometry, to the body.',
    )
    transform_time_offset: float = setting(
        float, 0.0, "Added to that transform's stamp.", unit='s', bounds=(0.0, 10.0)
    )
    output_rate: float | None = setting(
        float,
        None,
        'Publish at this rate, predicted to the present. `replay` takes it too. Unset: once for '
        'each measurement time.',
        unit='Hz',
        bounds=RATES,
    )
    lost_std: float = setting(
        float,
        1.0,
        "With no fix, the status is `lost` once the position's standard deviation passes this.",
        unit='m',
        bounds=(0.001, 1e6),
    )
    publish_when_lost: bool = setting(
        bool, True, 'Go on publishing the pose and the transform while the status is `lost`.'
    )
    output_wait: float = setting(
        float,
        0.05,
        'The longest that an estimate is held back for further messages of the same stamp.',
        unit='s',
        bounds=(0.0, 60.0),
    )
    max_lag: float = setting(
        float,
        0.5,
        'A message that has waited this long in the queue of an overloaded node is dropped. The '
        'default of `fleet_node` is 5.',
        unit='s',
        bounds=(0.001, 3600.0),
    )


@dataclass(frozen=True, kw_only=True)
class FilterNodeSettings(Declared):
    """What only filter_node does."""

    path_length: int = setting(
        int, 600, 'The most poses in `path`, which are 0.1 s apart or more.', bounds=(1, 10_000)
    )
    wait_for_heading: bool = setting(
        bool, False, 'Hold the transform back until the heading is known.'
    )
    odometry_from_tf: bool | None = setting(
        bool,
        None,
        'Take the odometry from `/tf` while its topic is silent. Unset: if `output_rate` is set.',
    )
    state_file: str = setting(
        str, '', 'Where the pose and the calibration are kept between runs. Unset: nowhere.'
    )
    px4_topic: str = setting(
        str,
        '',
        "The topic of PX4's `VehicleOdometry`. Unset: `vehicle_visual_odometry`, if `px4_msgs` is "
        'installed. `none`: not published.',
    )
    px4_frame: str = setting(
        str,
        'ned',
        "`ned` if the map's y axis is true north, or `datum` gives its yaw. Else `frd`.",
        choices=('ned', 'frd'),
    )


@dataclass(frozen=True, kw_only=True)
class FleetNodeSettings(Declared):
    """Which tags fleet_node follows."""

    max_tags: int = setting(
        int, 200, 'The most tags at a time. Further ones are skipped.', bounds=(1, 1000)
    )
    tag_timeout: float = setting(
        float,
        10.0,
        'A tag that is silent for this long is dropped, until it is received again.',
        unit='s',
        bounds=(0.1, 86400.0),
    )


def _residuals(what: str, unit: str, count: int) -> tuple[float, ...]:
    return setting(float, (), f'Errors to fit: {what}.', unit=unit, count=count)


@dataclass(frozen=True, kw_only=True)
class NoiseModelNodeSettings(Declared):
    """What noise_model_node learns from, and where it saves."""

    fit_files: tuple[str, ...] = setting(
        str, (), 'Recordings, or files of residuals, to learn from.', count=-1
    )
    range_residuals: tuple[float, ...] = _residuals('measured minus true range', 'm', -1)
    magnetometer_residuals: tuple[float, ...] = _residuals('x, y, z of each reading', 'T', -3)
    sun_residuals: tuple[float, ...] = _residuals('x, y, z of each sun vector', '', -3)
    history: float = setting(
        float,
        600.0,
        'How much of what it receives is kept to learn from. 0: it does not listen.',
        unit='s',
        bounds=(0.0, 3600.0),
    )
    refit_period: float = setting(
        float,
        0.0,
        'How often it learns from that history unasked, and publishes a model that predicts '
        'held-out data better. 0: never.',
        unit='s',
        bounds=(0.0, 86400.0),
    )
    save_file: str = setting(
        str,
        '',
        'Where the `save` service writes, and `refit_period` each model that it adopts. Unset: the '
        'service writes over `model_file`.',
    )


@dataclass(frozen=True, kw_only=True)
class PlayerNodeSettings(Declared):
    """What player_node plays."""

    recording: str = setting(str, '', 'A track folder, a table or a bag. Unset: a simulation.')
    simulation: str = setting(str, 'uwb', 'What to simulate.', choices=('uwb', 'satellite'))
    simulation_seed: int = setting(
        int, 0, "Selects the simulation's motion and errors.", bounds=(0, 2**31)
    )
    simulation_duration: float = setting(
        float, 120.0, 'The length of the simulation.', unit='s', bounds=(1.0, 3600.0)
    )
    playback_rate: float = setting(
        float, 1.0, 'Seconds of the recording that are played each second.', bounds=(0.01, 1000.0)
    )
    playback_loop: bool = setting(bool, False, 'Start again at the end, in place of exiting.')
    playback_listeners: int = setting(
        int, 1, 'How many subscribers a sensor must have before playback starts.', bounds=(0, 99)
    )


#: Each group under its heading in docs/parameters.md.
GROUPS: dict[str, type[Declared]] = {
    'Estimation': Settings,
    'Inputs': InputSettings,
    'Tables': TableSettings,
    'Topics and messages': MessageSettings,
    'Outputs': OutputSettings,
    'filter_node': FilterNodeSettings,
    'fleet_node': FleetNodeSettings,
    'noise_model_node': NoiseModelNodeSettings,
    'player_node': PlayerNodeSettings,
}
#: Every parameter. One file under /** serves all the nodes, so each accepts the others' names.
KNOWN = {name: item for group in GROUPS.values() for name, item in group.declarations().items()}
