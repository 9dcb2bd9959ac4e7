"""Recognise what filter_node and noise_model_node published, in a bag that recorded it too."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from empirical_kf.fields import has

#: The variance of what is not estimated, which consumers take as "do not use".
UNKNOWN = 1e6
#: The variance of what is held fixed. Zero would make a consumer's matrices singular.
FIXED = 1e-6
#: The nodes' relative topics, and the names of their types.
OUTPUTS = {
    'pose': 'PoseWithCovarianceStamped',
    'odometry': 'Odometry',
    'attitude': 'Imu',
    'status': 'DiagnosticStatus',
    'vehicle_visual_odometry': 'VehicleOdometry',
    'navsat_filtered': 'NavSatFix',
    'path': 'Path',
    'markers': 'MarkerArray',
    'noise_models': 'String',
}


def own_outputs(kinds: Mapping[str, str], first: Callable[[str], Any]) -> set[str]:
    """Return the topics that the nodes published.

    They are known by standing together in a namespace, or by the variances that the filter fills
    in. A bag of estimates alone, as `replay` writes it, has neither sign.

    Args:
        kinds: The name of each absolute topic's type, without its package.
        first: Gives a topic's first message, or None.
    """
    spaces: dict[str, set[str]] = {}
    for topic, kind in kinds.items():
        space, _, name = topic.rpartition('/')
        if OUTPUTS.get(name) == kind:
            spaces.setdefault(space, set()).add(name)
    return {
        f'{space}/{name}'
        for space, names in spaces.items()
        if 'noise_models' in names
        or ({'pose', 'odometry'} <= names and len(names) > 3)
        or any(_is_marked(first(f'{space}/{name}')) for name in names & {'pose', 'odometry'})
        for name in names
    }


def _is_marked(message: Any) -> bool:
    """Say whether a pose has the filter's stand-ins beside variances that were estimated."""
    if not has(message, 'pose.covariance[35]'):
        return False
    covariance = list(message.pose.covariance)
    x, y, z, roll, pitch, yaw = covariance[::7]
    # Drivers write 1e6 too, but beside a diagonal of their own choosing.
    if x == y == z == UNKNOWN:
        return bool(covariance[22])
    return roll == pitch and roll in (UNKNOWN, FIXED) and bool(covariance[1])
