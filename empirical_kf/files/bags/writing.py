"""Write estimates as an MCAP bag that RViz and Foxglove can show."""

from __future__ import annotations

import math
import os
import shutil
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.estimates import Estimates
from empirical_kf.estimation.recording import Points
from empirical_kf.fields import nanoseconds
from empirical_kf.files.atomic import atomic_path
from empirical_kf.files.bags.library import require_rosbags
from empirical_kf.messages import scene

_TOPICS = {
    '/pose': 'geometry_msgs/msg/PoseWithCovarianceStamped',
    '/tf': 'tf2_msgs/msg/TFMessage',
    '/path': 'nav_msgs/msg/Path',
    '/markers': 'visualization_msgs/msg/MarkerArray',
}
# The path and the anchors are repeated, so that a viewer has them wherever playback starts.
_REPEAT_PERIOD = 1.0
#: The time between two poses of the path, and between two drawings of the estimate, s.
_STEP = 0.2
_PATH_LENGTH = 600


def write_bag(
    path: str | os.PathLike[str],
    blocks: Iterable[Estimates],
    anchors: Points,
    frames: Sequence[str] = ('map', 'base_link'),
) -> None:
    """Write /pose, /tf, /path and /markers to one MCAP file. ``frames`` are the world and body."""
    path = Path(path)
    require_rosbags(path)
    from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
    from rosbags.typesys import Stores, get_typestore

    # These types are the same from Humble on.
    store = get_typestore(Stores.ROS2_HUMBLE)
    with atomic_path(path) as target, TemporaryDirectory() as scratch:
        folder = Path(scratch, path.stem)
        writer = Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP)
        writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
        with writer:
            links = {
                topic: writer.add_connection(topic, type_name, typestore=store)
                for topic, type_name in _TOPICS.items()
            }
            for time, topic, message in _messages(_Builder(store, *frames), blocks, anchors):
                if not 0 <= time < 2**31:
                    raise EmpiricalKfError(
                        f'{path}: a bag cannot hold the time {time:g} s; write a .csv instead'
                    )
                data = store.serialize_cdr(message, _TOPICS[topic])
                writer.write(links[topic], nanoseconds(time), data)
        shutil.copyfile(next(folder.glob('*.mcap')), target)


def _messages(
    build: _Builder, blocks: Iterable[Estimates], anchors: Points
) -> Iterator[tuple[float, str, Any]]:
    trail: deque[Any] = deque(maxlen=_PATH_LENGTH)
    stepped = repeated = -math.inf
    site, last = scene.Scene(anchors), None

    def markers(header: Any, shapes: Iterable[scene.Shape]) -> Any:
        return build('visualization_msgs/MarkerArray', [build.marker(header, s) for s in shapes])

    for block in blocks:
        rows = zip(block.time.tolist(), *_poses(block))
        for row, (time, position, quaternion, covariance) in enumerate(rows):
            header = build.header(time)
            pose = build.pose(position, quaternion)
            spread = build('geometry_msgs/PoseWithCovariance', pose, covariance)
            yield time, '/pose', build('geometry_msgs/PoseWithCovarianceStamped', header, spread)
            yield time, '/tf', build.transform(header, position, pose.orientation)
            last = time, header, block, row
            if time >= stepped + _STEP:
                stepped, shapes = time, list(_shapes(site, block, row))
                trail.append(build('geometry_msgs/PoseStamped', header, pose))
                if time >= repeated + _REPEAT_PERIOD and block.position is not None:
                    repeated = time
                    yield time, '/path', build('nav_msgs/Path', header, list(trail))
                    shapes += site.anchors()
                yield time, '/markers', markers(header, shapes)
    if last:
        time, header, block, row = last
        fixed = () if block.position is None else site.anchors()
        yield time, '/markers', markers(header, [*_shapes(site, block, row), *fixed])


def _shapes(site: scene.Scene, block: Estimates, row: int) -> Iterable[scene.Shape]:
    """Return the drawing of one estimate."""

    def known(part: Array | None, otherwise: Array | None = None) -> Any:
        return part[row] if part is not None and np.isfinite(part[row]).all() else otherwise

    position, turn, exact = known(block.position), known(block.quaternion), np.zeros((3, 3))
    if position is not None:
        return site.robot(position, known(block.position_covariance, exact), turn)
    if turn is not None and block.position is None:
        return scene.body(turn, known(block.attitude_covariance, exact))
    return ()


def _poses(block: Estimates) -> tuple[list[Any], list[Any], Array]:
    """Return positions, quaternions and flat 6 by 6 covariances, zero where not estimated."""
    count = len(block.time)
    covariance = np.zeros((count, 6, 6))
    position, quaternion = np.zeros((count, 3)), np.tile([0.0, 0.0, 0.0, 1.0], (count, 1))
    for whole, part, spread, axes in (
        (position, block.position, block.position_covariance, slice(0, 3)),
        (quaternion, block.quaternion, block.attitude_covariance, slice(3, 6)),
    ):
        if part is not None:
            known = np.isfinite(part).all(axis=1)
            whole[known] = part[known]
            covariance[known, axes, axes] = 0.0 if spread is None else spread[known]
    return position.tolist(), quaternion.tolist(), covariance.reshape(count, 36)


class _Builder:
    """Builds the messages of a type store."""

    def __init__(self, store: Any, world: str, body: str) -> None:
        self._types = {name.replace('/msg/', '/'): kind for name, kind in store.types.items()}
        self._world, self._body = world, body

    def __call__(self, name: str, *values: Any, **named: Any) -> Any:
        return self._types[name](*values, **named)

    def header(self, time: float) -> Any:
        stamp = self('builtin_interfaces/Time', *divmod(nanoseconds(time), 10**9))
        return self('std_msgs/Header', stamp, self._world)

    def pose(self, position: scene.Vector, quaternion: scene.Vector) -> Any:
        point = self('geometry_msgs/Point', *position)
        return self('geometry_msgs/Pose', point, self('geometry_msgs/Quaternion', *quaternion))

    def transform(self, header: Any, position: Sequence[float], rotation: Any) -> Any:
        move = self('geometry_msgs/Transform', self('geometry_msgs/Vector3', *position), rotation)
        stamped = self('geometry_msgs/TransformStamped', header, self._body, move)
        return self('tf2_msgs/TFMessage', [stamped])

    def marker(self, header: Any, shape: scene.Shape) -> Any:
        nothing = np.empty(0, np.uint8)
        return self(
            'visualization_msgs/Marker',
            header=header,
            ns=shape.space,
            id=shape.number,
            type=shape.kind,
            action=0,
            pose=self.pose(shape.position, shape.quaternion),
            scale=self('geometry_msgs/Vector3', *shape.scale),
            color=self('std_msgs/ColorRGBA', *shape.colour, shape.opacity),
            lifetime=self('builtin_interfaces/Duration', 0, 0),
            frame_locked=False,
            points=[self('geometry_msgs/Point', *point) for point in shape.points],
            colors=[self('std_msgs/ColorRGBA', *colour) for colour in shape.colours],
            texture_resource='',
            texture=self('sensor_msgs/CompressedImage', header, '', nothing),
            uv_coordinates=[],
            text=shape.text,
            mesh_resource='',
            mesh_file=self('visualization_msgs/MeshFile', '', nothing),
            mesh_use_embedded_materials=False,
        )
