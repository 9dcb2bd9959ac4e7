"""The anchors and tags, and the Tuning that a model and settings give among them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.errors import EmpiricalKfError
from empirical_kf.estimation.inputs.labels import Labels
from empirical_kf.estimation.recording import Points, Surveyed
from empirical_kf.estimation.settings import Settings
from empirical_kf.models import Model, RangeModel, builtin, rotation
from empirical_kf.models.parameters import AlbedoModel, RigidBodyModel
from empirical_kf.models.state import Kind
from empirical_kf.models.tuning import Links, Mounted, PoseSensor, Tuning
from empirical_kf.sensors.catalogue import SENSORS, kind_of, pose_functions, pose_sensors

MAX_ANCHORS, MAX_TAGS = 1024, 16
#: The largest coordinate (m). Projected map coordinates fit.
MAX_COORDINATE = 1e8


class Site:
    """Numbers each pair of an anchor and a tag: ``link = anchor * tags + tag``.

    With no tags given, there is one, unnamed, at the body's origin.
    """

    def __init__(self, anchors: Points, tags: Points) -> None:
        self.anchors, self.anchor_positions = _numbered('anchor', anchors, MAX_ANCHORS)
        self.tags, self.tag_positions = _numbered('tag', tags or {'': (0.0, 0.0, 0.0)}, MAX_TAGS)
        self.tag_count = len(self.tags.names)
        deviations = {
            str(name): np.nan_to_num(point.deviation)
            for name, point in anchors.items()
            if isinstance(point, Surveyed)
        }
        #: What each anchor's uncertain place adds to a range, which is mostly horizontal, m.
        self.anchor_deviations = np.zeros(len(self.anchor_positions))
        for name, (x, y, z) in deviations.items():
            self.anchor_deviations[self.anchors.find(name)] = math.hypot(x, y, 0.3 * z) / 2**0.5

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Site)
            and self.same_links(other)
            and np.array_equal(self.anchor_positions, other.anchor_positions)
            and np.array_equal(self.anchor_deviations, other.anchor_deviations)
            and np.array_equal(self.tag_positions, other.tag_positions)
        )

    def same_links(self, other: Site) -> bool:
        """Say whether both sites give every link the same number."""
        return (self.anchors.names, self.tags.names) == (other.anchors.names, other.tags.names)

    def names(self, link: int) -> tuple[str, str]:
        """Return a link's anchor and tag ids. The tag of a robot with only one is empty."""
        anchor, tag = divmod(link, self.tag_count)
        return self.anchors.names[anchor], self.tags.names[tag] if self.tag_count > 1 else ''

    def tuning(self, model: Model, settings: Settings) -> Tuning:
        """Resolve a model for this site, with the settings that override it."""
        paired = None
        if model.ranges is None:
            ranges = builtin.for_tags(builtin.DIFFERENCES, self.tag_count)
            paired = self.tuning(replace(model, ranges=ranges), settings)
        inertial_learned, field_learned = model.inertial is not None, model.magnetometer is not None
        posed, mounted = _pose_sensors(model, settings.method), _mounted(model, settings)
        model = builtin.complete(model, settings.method, self.tag_count)
        assert model.ranges and model.motion and model.inertial and model.magnetometer and model.sun
        motion, inertial = model.motion, model.inertial
        magnetometer, sun = model.magnetometer, model.sun
        if (noise := settings.process_noise) is not None:
            motion = replace(motion, acceleration_noise=noise, vertical_noise=noise)
            motion = replace(motion, level_deviation=0.0)
        if (common := inertial.common_delay) and settings.imu_delay is None:
            delays = inertial.gyro_delay + common, inertial.accelerometer_delay + common
            inertial = replace(inertial, gyro_delay=delays[0], accelerometer_delay=delays[1])
            magnetometer = replace(magnetometer, delay=magnetometer.delay + common)
            sun = replace(sun, delay=sun.delay + common)
        if (delay := settings.imu_delay) is not None:
            inertial = replace(inertial, gyro_delay=delay, accelerometer_delay=delay)
        if settings.magnetometer_delay is not None:
            magnetometer = replace(
                magnetometer, delay=settings.magnetometer_delay, delay_deviation=0.0
            )
        if settings.field_reference is not None:
            magnetometer = replace(magnetometer, reference=settings.field_reference)
        if settings.sun_delay is not None:
            sun = replace(sun, delay=settings.sun_delay)
        if settings.sun_reference is not None:
            sun = replace(sun, reference=settings.sun_reference)

        cells = {kind_of(one): one.cells(model, vars(settings)) for one in SENSORS if one.cells}
        start = settings.initial_position
        return Tuning(
            height=settings.tag_height,
            ranges=model.ranges,
            links=self._links(model.ranges, settings.tag_height is not None),
            difference_noise=model.ranges.difference_noise or builtin.DIFFERENCE_NOISE,
            tags=self.tag_count,
            anchor_names=tuple(self.anchors.names),
            motion=motion,
            inertial=inertial,
            magnetometer=magnetometer,
            sun=sun,
            cells=cells,
            imu_mounting=rotation.mounting(settings.imu_rotation),
            magnetometer_mounting=rotation.mounting(settings.magnetometer_rotation),
            sun_mounting=rotation.mounting(settings.sun_rotation),
            star_tracker=model.star_tracker or builtin.STAR_TRACKER,
            albedo=model.albedo or AlbedoModel(),
            rigid_body=model.rigid_body or settings.rigid_body() or RigidBodyModel(),
            mean_inertia=settings.mean_inertia(),
            inertial_learned=inertial_learned,
            initial_position=None if start is None else np.array(start),
            initial_yaw=settings.initial_yaw,
            declination=settings.declination,
            field_learned=field_learned,
            pose_sensors=posed,
            mounted=mounted,
            for_differences=paired,
            scales=(settings.gyro_scale or 1.0, settings.accelerometer_scale or 1.0),
        )

    def _tag(self, name: str) -> int | None:
        return 0 if (self.tag_count, name) == (1, '') else self.tags.find(name)

    def _links(self, model: RangeModel, planar: bool) -> Links:
        count = len(self.anchor_positions) * self.tag_count
        offset, deviation = np.zeros(count), np.full(count, model.offset_deviation)
        shape, shapes = np.zeros(count, dtype=int), [model.noise]
        anchors = np.repeat(self.anchor_positions, self.tag_count, axis=0)
        for known in model.links:
            anchor, tag = self.anchors.find(known.anchor), self._tag(known.tag)
            if anchor is not None and tag is not None:
                link = anchor * self.tag_count + tag
                offset[link], deviation[link] = known.offset, known.offset_deviation
                anchors[link] += known.shift
                if known.noise is not None:
                    shape[link] = len(shapes)
                    shapes.append(known.noise)
        levers, patterns = self.tag_positions.copy(), np.zeros((self.tag_count, 5))
        for antenna in model.tags:
            if (tag := self._tag(antenna.tag)) is not None:
                levers[tag] += np.multiply(antenna.shift, self.tag_positions.any())
                patterns[tag] = antenna.pattern
        if planar:
            # tag_height is the tags' height, whatever lies between them and the body's origin.
            levers[:, 2] -= levers[:, 2].mean()
        return Links(
            anchor=anchors,
            lever=np.tile(levers, (len(self.anchor_positions), 1)),
            pattern=np.tile(patterns, (len(self.anchor_positions), 1)),
            offset=offset,
            offset_deviation=np.hypot(deviation, self.anchor_deviations.repeat(self.tag_count)),
            shape=shape,
            shapes=tuple(shapes),
        )


def _pose_sensors(model: Model, method: str) -> tuple[PoseSensor, ...]:
    """Return the declared sensors of the pose, each with its learned model if there is one."""
    learned, found = {part.name: part for part in model.sensors}, []
    for name in pose_functions():
        sensor = pose_sensors()[name]
        own = learned.get(name, sensor.model)
        if len(own.noise) != len(sensor.model.noise):
            raise EmpiricalKfError(
                f'the model gives {name} {len(own.noise)} components, but it is declared with '
                f'{len(sensor.model.noise)}; run fit again'
            )
        found.append(replace(sensor, model=builtin.white_sensor(own) if method == 'paper' else own))
    return tuple(found)


def _mounted(model: Model, settings: Settings) -> dict[Kind, Mounted]:
    """Return the sensors of the pose that have a measurement model of their own."""
    learned, found = {part.name: part for part in model.sensors}, {}
    for sensor in SENSORS:
        if sensor.pose and sensor.measurement:
            own = learned.get(sensor.name, sensor.pose.model)
            if len(own.noise) != len(sensor.pose.model.noise):
                own = sensor.pose.model  # It is of a user's sensor of that name.
            if settings.datum and 'datum' in sensor.settings.split():
                own = replace(own, datum=settings.datum, datum_deviation=(0.0, 0.0, 0.0))
            found[kind_of(sensor)] = Mounted(
                builtin.white_sensor(own) if settings.method == 'paper' else own,
                np.array(getattr(settings, f'{sensor.name}_position', None) or (0.0, 0.0, 0.0)),
                rotation.mounting(getattr(settings, f'{sensor.name}_rotation', None)),
            )
    return found


def _numbered(role: str, points: Points, limit: int) -> tuple[Labels, Array]:
    """Number points by their place, so that no result depends on how they are listed or spelt."""
    if len(points) > limit:
        raise EmpiricalKfError(f'{len(points)} {role}s are given, and the limit is {limit}')
    positions = np.zeros((len(points), 3))
    for index, (name, point) in enumerate(points.items()):
        try:
            x, y, z = point
            positions[index] = x, y, z
        except (TypeError, ValueError):
            positions[index] = np.nan
        if not (np.abs(positions[index]) <= MAX_COORDINATE).all():
            raise EmpiricalKfError(
                f'{role} {name} is at {point!r:.60}; give x, y and z in metres, each finite and '
                f'at most {MAX_COORDINATE:g}'
            )
    names, order = list(points), np.lexsort(positions.T[::-1])
    return Labels(names[index] for index in order), positions[order]
