"""The cases of the sensor benchmark, and one run of a case with a subset of its sensors.

A case's key is a vehicle's seed, or a real run's folder::

    case = load_case('snu/learn')
    harm = run(case, ['imu']).error / run(case, []).error
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

from benchmark.common import DATA
from benchmark.generators.vehicles import KINDS, generate_vehicle, kind_of
from benchmark.uwb_cases import FIRST_REPORTED_SEED, SETS, Case, Result, track_folders
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation import Recording, Settings, replay
from empirical_kf.files import read_recording

#: Each further sensor, and the readings that it gives.
SENSORS = {
    'imu': ('gyro', 'accelerometer'),
    'wheels': ('odometry',),
    'height': ('height',),
    'vio': ('vio',),
}
REAL_SETS = (
    *('isas_imu', 'nooploop_imu', 'crazyflie_ranges', 'snu', 'loco'),
    *('labyrinth_odometry', 'husky', 'plaza', 'viral'),
)
#: Every run with no model draws this notice, so it is no warning.
_NO_MODEL = re.compile(r'no [\w ]+ model was given')


def vehicle_keys(
    count: int = 24, develop: bool = False, kinds: Collection[str] = KINDS
) -> list[int]:
    """Return those of ``count`` consecutive seeds whose vehicle is one of ``kinds``."""
    first = 0 if develop else FIRST_REPORTED_SEED
    return [seed for seed in range(first, first + count) if kind_of(seed) in kinds]


def real_keys(develop: bool = False, sets: Sequence[str] = REAL_SETS) -> list[str]:
    """Return every run of the sets as ``'set/run'``, or to ``develop`` only the learning runs."""
    folders = [run for name in sets for runs in track_folders(name, develop) for run in runs]
    return [f'{folder.parent.name}/{folder.name}' for folder in dict.fromkeys(folders)]


def load_case(key: int | str, duration: float = 120.0) -> Case:
    """Read a real run, or generate a vehicle's run of ``duration`` seconds.

    A robot's error is horizontal, and a drone's is in 3D.
    """
    if isinstance(key, str):
        recording = read_recording(DATA / 'uwb' / key, {'barometer_topic': 'none'})
        return Case(key, [], [recording], SETS[key.partition('/')[0]][2])
    vehicle = generate_vehicle(key, duration)
    recording, wheeled = vehicle.recording, 'odometry' in vehicle.recording.readings
    with suppress(EmpiricalKfError):  # A version that declares no visual odometry refuses one.
        recording = replace(recording, readings={**recording.readings, 'vio': vehicle.vio})
    name = recording.name + (', no height' if wheeled and vehicle.tag_height is None else '')
    return Case(name, [], [recording], vehicle.tag_height, horizontal=wheeled)


def subsets(case: Case) -> list[tuple[str, ...]]:
    """Return every subset of a case's further sensors, from the empty one up."""
    readings = case.verifying[0].readings
    held = [name for name, parts in SENSORS.items() if any(part in readings for part in parts)]
    return [subset for size in range(len(held) + 1) for subset in combinations(held, size)]


def with_sensors(case: Case, sensors: Collection[str]) -> Recording:
    """Return a case's ranges and the readings of some of `SENSORS`, without the ground truth."""
    (recording,), wanted = case.verifying, {part for name in sensors for part in SENSORS[name]}
    readings = {name: series for name, series in recording.readings.items() if name in wanted}
    return replace(recording, readings=readings, truth=None)


def run(case: Case, sensors: Collection[str]) -> Result:
    """Replay a case with no model, on its ranges and some of `SENSORS`."""
    notices: list[str] = []
    recording, settings = with_sensors(case, sensors), Settings(tag_height=case.tag_height)
    try:
        result = case.score([replay(recording, settings, notify=notices.append)])
    except Exception as error:  # A refusal or a crash is the worst result, not the run's end.
        return Result(math.inf, 0.0, remark=f'{type(error).__name__}: {error}')
    warnings = (text for text in dict.fromkeys(notices) if not _NO_MODEL.match(text))
    return replace(result, warnings=tuple(warnings))
