# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The compiled twin of reference.py. This file checks what comes in; the includes do the work."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport atan2, cos, exp, fabs, hypot, log, pi, sin, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from empirical_kf.estimation.kernel import protocol
from empirical_kf.filtering import iplf
from empirical_kf.models import motion, state, tuning as tunings
from empirical_kf.sensors import catalogue, pose, repeats
from empirical_kf.sensors.imu import gyro, inertial
from empirical_kf.sensors.magnetometer import field as fields
from empirical_kf.sensors.uwb import blockage, levels, ranging

include 'types.pxi'
include 'algebra.pxi'
include 'iplf.pxi'
include 'motion.pxi'
include '../../sensors/odometry/driving.pxi'
include '../../sensors/imu/gyro.pxi'
include '../../sensors/uwb/ranging.pxi'
include '../../sensors/imu/inertial.pxi'
include '../../sensors/magnetometer/field.pxi'
include '../../sensors/directions.pxi'
include '../../sensors/magnetometer/measurement.pxi'
include '../../sensors/sun/measurement.pxi'
include '../../sensors/repeats.pxi'
include '../../sensors/pose.pxi'
include 'events.pxi'

if (sizeof(Held), KINDS, DETAIL_WIDTH) != (
        state.HELD.itemsize, len(state.Kind), protocol.Detail.WIDTH
) or any([APPLY[<int>kind] == NULL for kind in catalogue.APPLY]):
    raise ImportError('the compiled kernel is older than the Python code; build it again')

# The blocks that the code for each block reads.
_NEEDS = {
    'position': ['velocity'],
    'turn': ['heading'],
    'sway': ['attitude'],
    'field_delay': ['attitude'],
    'drift': ['velocity'],
    'odometry': ['position'],
}


def _named(*modules):
    """The constants of some modules, by the names that the structs give them."""
    return {name.lower(): value for module in modules for name, value in vars(module).items()
            if name.isupper()}


_ATTITUDE_CONSTANTS = [_named(module) for module in (gyro, inertial, fields, repeats)]
cdef Constants _CONSTANTS = dict(
    _named(iplf, tunings, motion, ranging, protocol), **vars(protocol.OPTIONS),
    inertial_interval=inertial.MAX_INTERVAL)


cdef Blocks _blocks(layout) except *:
    whole = layout.size <= MAX_STATES and layout.slots <= MAX_SLOTS
    for name, block in layout.blocks.items():
        if name not in state.POSE_BLOCKS.values():
            whole &= block.stop - block.start == (state.BLOCKS[name] or layout.slots)
        whole &= all([needed in layout for needed in _NEEDS.get(name, [])])
    if not whole or ('attitude' in layout) != ('rate' in layout or 'gyro_bias' in layout):
        raise ValueError(f'not a whole layout: {layout.blocks}')
    return dict(vars(layout), **{name: layout.start(name) for name in state.BLOCKS})


cdef double* _address(array, tuple shape) except? NULL:
    """The memory of a writable, contiguous array of doubles, with at least shape[0] rows."""
    cdef double[::1] flat
    if not (isinstance(array, np.ndarray) and array.flags.c_contiguous
            and array.shape[1:] == shape[1:] and len(array) >= shape[0]):
        raise ValueError(f'expected a contiguous array of shape {shape}')
    flat = array.reshape(-1)
    return &flat[0] if flat.shape[0] else NULL


cdef class Kernel:
    """See `reference.Kernel`."""

    cdef Filter filter
    cdef Spline* splines
    cdef list tables  # keeps alive what the filter points into
    cdef Py_ssize_t sources[KINDS]
    cdef bint supported[KINDS]

    def __cinit__(self, layout, tuning):
        cdef Filter* f = &self.filter
        cdef int kind, index
        self.tables = []
        f.at, f.constants = _blocks(layout), _CONSTANTS
        f.blockage, f.levels = vars(blockage), vars(levels)
        f.motion, f.inertial = vars(tuning.motion), vars(tuning.inertial)
        f.magnetometer, f.sun = vars(tuning.magnetometer), vars(tuning.sun)
        f.ranges, f.axes = vars(tuning.ranges), tuning.axes.tolist()
        f.adapts = fields.adapts(layout, tuning)
        f.heeds_gyro = gyro.is_heeded(layout, tuning)
        f.gyro, f.sway, f.field, f.repeats = _ATTITUDE_CONSTANTS
        f.level_variances, f.tags = tuning.level_variances.tolist(), tuning.tags
        f.gyro_to_body = tuning.gyro_to_body.ravel().tolist()
        f.imu_mounting = tuning.imu_mounting.ravel().tolist()
        f.magnetometer_mounting = tuning.magnetometer_mounting.ravel().tolist()
        f.sun_mounting = tuning.sun_mounting.ravel().tolist()
        decay, variance = tuning.slow_states(layout)
        for index in range(f.at.size):
            f.decay[index], f.variance[index] = decay[index], variance[index]

        links = tuning.links
        if len(links.shape) and not 0 <= links.shape.min() <= links.shape.max() < len(links.shapes):
            raise ValueError('a link names a noise model that does not exist')
        table = np.column_stack(
            [links.anchor, links.lever, links.offset, links.offset_deviation, links.shape])
        f.links = <const Link*>self.keep(table, (len(table), sizeof(Link) // sizeof(double)))

        for kind in range(KINDS):
            self.sources[kind] = 1
            self.supported[kind] = kind not in catalogue.NEEDS or catalogue.NEEDS[kind] in layout
        self.sources[<int>RANGE] = len(table)
        self.load_splines(tuning)
        self.load_pose_sensors(layout, tuning)

    cdef load_pose_sensors(self, layout, tuning):
        cdef Filter* f = &self.filter
        cdef PoseSensor* entry
        cdef Spline* noise = f.range_noise + <int>len(tuning.links.shapes)
        cdef int kind
        f.pose_constants = vars(pose)
        for kind in range(POSE_0, KINDS):
            self.sources[kind], self.supported[kind] = 0, False
        for (kind, name), sensor in zip(state.POSE_BLOCKS.items(), tuning.pose_sensors):
            entry, model = &f.pose_sensors[kind - <int>POSE_0], sensor.model
            entry.at, entry.components, entry.noise = layout.start(name), len(model.noise), noise
            entry.regressed, entry.has_offset = sensor.function is not None, bool(sensor.offset)
            entry.slopes, entry.delay = list(sensor.slopes), model.delay
            entry.bias_time, entry.offset_noise = model.bias_time, model.offset_noise
            noise += entry.components
            self.sources[kind] = entry.components
            self.supported[kind] = (
                name in layout and layout[name].stop == entry.at + 1 + entry.components
                and layout.reported <= MAX_REPORTED and (entry.regressed or 'position' in layout))

    def __dealloc__(self):
        PyMem_Free(self.splines)

    cdef double* keep(self, array, tuple shape) except? NULL:
        array = np.array(array, dtype=float, order='C')
        self.tables.append(array)
        return _address(array, shape)

    cdef load_splines(self, tuning):
        cdef Filter* f = &self.filter
        cdef Spline* entry
        cdef Spline* following
        cdef int kind
        field, sun, sway = tuning.magnetometer.noise, tuning.sun.noise, tuning.inertial.sway
        if (len(field), len(sun), len(sway)) != (3, 3, 2):
            raise ValueError('the tuning lacks a noise model')
        models = [*field, *sun, *sway]
        models += [noise for cells in tuning.cells.values() for noise in cells.noise]
        models += [tuning.difference_noise, *tuning.links.shapes]
        models += [noise for sensor in tuning.pose_sensors for noise in sensor.model.noise]
        self.splines = entry = <Spline*>PyMem_Malloc(len(models) * sizeof(Spline))
        if entry == NULL:
            raise MemoryError
        f.field_noise, f.sun_noise, f.sway_noise = entry, entry + 3, entry + 6
        following = entry + 8
        for kind, cells in tuning.cells.items():
            self.sources[kind], f.cells[kind].noise = len(cells.noise), following
            f.cells[kind].normals = self.keep(cells.normals, (len(cells.noise), 3))
            following += self.sources[kind]
        f.range_noise = following + 1
        for model in models:
            entry.knots, entry.median, entry.spread = len(model.knots), model.median, model.spread
            entry.pieces = self.keep(model.pieces, (entry.knots + 1, 5))
            entry += 1

    cdef int attach(self, Work* w, double[::1] memory) except -1:
        """Return the number of hypotheses."""
        cdef int kind, index, size = self.filter.at.memory_size
        if memory is None or not memory.shape[0] or memory.shape[0] % size:
            raise ValueError(f'the memory must hold {size} doubles for each hypothesis')
        if memory.shape[0] > MAX_HYPOTHESES * size:
            raise ValueError(f'the memory holds over {MAX_HYPOTHESES} hypotheses')
        w.detail = w.record.transition = NULL
        for index in range(memory.shape[0] // size):
            turn_to(&self.filter, w, &memory[0], index)
            for kind in range(KINDS):
                if w.held.enabled[kind] != 0 and not self.supported[kind]:
                    raise ValueError(
                        f'events of kind {kind} are enabled, but the layout lacks a block')
        return memory.shape[0] // size

    cdef inline int check(self, const double* event) except -1:
        if not (0 <= event[1] < KINDS and 0 <= event[2] < self.sources[<int>event[1]]):
            raise ValueError(f'no such kind and source of event: {event[1]}, {event[2]}')
        if event[1] == RANGE and not 0 <= event[4] <= self.sources[<int>RANGE]:
            raise ValueError(f'no such link to take a difference from: {event[4] - 1}')
        return 0

    def step(self, double[::1] memory, event, bint reviewed):
        cdef double row[6]
        cdef Work w
        row[0], row[1], row[2], row[3], row[4], row[5] = event
        cdef int hypotheses = self.attach(&w, memory)
        self.check(row)
        return advance(&self.filter, &w, &memory[0], hypotheses, 0, row, reviewed)

    def row(self, double[::1] memory):
        cdef int count = self.filter.at.reported
        cdef Work w
        cdef int hypotheses = self.attach(&w, memory)
        result = np.empty(ROW_HEAD + count + count * count)
        cdef double[::1] view = result
        write_mixture(&self.filter, &w, &memory[0], hypotheses, &view[0])
        return result

    def run(self, double[::1] memory, const double[:, ::1] events not None, bint reviewed,
            rows=None, details=None, trace=None, int shown=0):
        cdef const Filter* f = &self.filter
        cdef Py_ssize_t count = events.shape[0], index = 0, written = 0, n = f.at.size, i
        cdef Py_ssize_t reported = f.at.reported, width = ROW_HEAD + reported * (1 + reported)
        cdef double* out = NULL if rows is None else _address(rows, (count, width))
        cdef double* kept_rows = NULL
        cdef const double* event
        cdef Work w
        cdef int hypotheses = self.attach(&w, memory)
        if not 0 <= shown < hypotheses:
            raise ValueError(f'there is no hypothesis {shown}')
        if events.shape[1] != 6:
            raise ValueError('events must have shape (t, 6)')
        if details is not None:
            w.detail = _address(details, (count, DETAIL_WIDTH))
        if trace is not None:
            w.record.transition = _address(trace.transition, (count, n, n))
            w.record.jacobian = _address(trace.jacobian, (count, 3, n))
            w.record.cross = _address(trace.cross, (count, 3, n))
            w.record.information = _address(trace.information, (count, 3, 3))
            w.record.weights = _address(trace.weights, (count, n))
            w.record.innovation = _address(trace.innovation, (count, 3))
            kept_rows = _address(trace.rows, (count, reported, n))
        for i in range(count):
            self.check(&events[i, 0])

        with nogil:
            while index < count:
                event = &events[index, 0]
                if w.record.transition != NULL:
                    for i in range(n):
                        w.record.transition[i * (n + 1)] = 1
                if not advance(f, &w, &memory[0], hypotheses, shown, event,
                               reviewed and index == 0):
                    break
                if out != NULL and (index + 1 == count or event[6] > event[0]):
                    if kept_rows == NULL:
                        write_mixture(f, &w, &memory[0], hypotheses, out + written * width)
                    else:
                        write_row(f, &w, out + written * width)
                    written += 1
                if w.detail != NULL:
                    w.detail += <int>DETAIL_WIDTH
                if kept_rows != NULL:
                    memcpy(kept_rows + index * reported * n, w.covariance,
                           reported * n * sizeof(double))
                if w.record.transition != NULL:
                    w.record.transition += n * n
                    w.record.jacobian += 3 * n
                    w.record.cross += 3 * n
                    w.record.information += 9
                    w.record.weights += n
                    w.record.innovation += 3
                index += 1
        return index, written
