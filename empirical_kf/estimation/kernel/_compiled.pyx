# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The compiled twin of reference.py. This file checks what comes in; the includes do the work."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, atan2, cos, exp, fabs, hypot, log, pi, sin, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from empirical_kf.estimation.kernel import protocol, reference, structs
from empirical_kf.filtering import iplf, local
from empirical_kf.models import noise_scales, state, tuning as tunings
from empirical_kf.models.process import attitude, rigid_body
from empirical_kf.sensors import pose
from empirical_kf.sensors.magnetometer import disturbance
from empirical_kf.sensors.odometry import measurement as odometry

include 'types.pxi'
include 'algebra.pxi'
include 'iplf.pxi'
include '../../models/noise_scales.pxi'
include '../../models/process/translation.pxi'
include '../../models/process/heading.pxi'
include '../../models/process/attitude.pxi'
include '../../models/process/rigid_body.pxi'
include '../../models/process/gyro_drift.pxi'
include '../../sensors/directions.pxi'
include '../../sensors/repeats.pxi'
include '../../sensors/imu/rest.pxi'
include '../../sensors/imu/gyro.pxi'
include '../../sensors/imu/pseudo_velocity.pxi'
include '../../sensors/imu/accelerometer.pxi'
include '../../sensors/odometry/measurement.pxi'
include '../../sensors/magnetometer/disturbance.pxi'
include '../../sensors/magnetometer/measurement.pxi'
include '../../sensors/spacecraft/inputs.pxi'
include '../../sensors/sun/albedo.pxi'
include '../../sensors/sun/measurement.pxi'
include '../../sensors/uwb/links.pxi'
include '../../sensors/uwb/antenna.pxi'
include '../../sensors/uwb/nlos.pxi'
include '../../sensors/uwb/link_errors.pxi'
include '../../sensors/uwb/ranging.pxi'
include '../../sensors/pose.pxi'
include 'uncompiled.pxi'
include 'events.pxi'
include 'output.pxi'

if CHECKSUM != structs.checksum():
    raise ImportError('the compiled kernel is older than the Python code; build it again')

cdef Blocks _NO_BLOCKS
_BLOCK_NAMES = list(<object>_NO_BLOCKS)


cdef check_layout(layout, tuning, models):
    """Refuse a layout that lacks a state which a twin would read."""
    configuration = layout.configuration
    used = [*models.processes, *[models.models[kind] for kind in configuration.running]]
    sizes = {name: block.stop - block.start for name, block in layout.blocks.items()}
    if layout.size > MAX_STATES or layout.slots > MAX_SLOTS or any([
            sizes.get(block.name) != block.size
            for model in used for block in model.blocks(configuration, tuning)
    ]) or layout.memory_size * sizeof(double) < sizeof(Memory):
        raise ValueError(f'not a whole layout: {layout.blocks}')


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
    cdef object layout, models
    cdef list tables  # keeps alive what the filter points into
    cdef Py_ssize_t sources[KINDS]
    cdef bint usable[KINDS]

    def __cinit__(self, layout, tuning):
        cdef Filter* f = &self.filter
        cdef int kind, index
        self.tables = []
        self.layout, self.models = layout, reference.Kernel(layout, tuning, solve_local)
        check_layout(layout, tuning, self.models)
        f.layout, f.at = vars(layout), {name: layout.start(name) for name in _BLOCK_NAMES}
        f.p = {name: vars(values) for name, values in structs.fixed_parameters().items()}
        f.motion, f.inertial = vars(tuning.motion), vars(tuning.inertial)
        f.magnetometer, f.sun = vars(tuning.magnetometer), vars(tuning.sun)
        f.ranges, f.axes, f.tags = vars(tuning.ranges), tuning.axes.tolist(), tuning.tags
        f.adaptive_field = disturbance.is_adaptive(layout.configuration, tuning)
        f.adaptive_gyro_noise = attitude.adapts_gyro_noise(layout, tuning)
        f.scale_variances = noise_scales.prior_variances(tuning).tolist()
        f.gyro_to_body = tuning.gyro_to_body.ravel().tolist()
        f.imu_mounting = tuning.imu_mounting.ravel().tolist()
        f.magnetometer_mounting = tuning.magnetometer_mounting.ravel().tolist()
        f.sun_mounting = tuning.sun_mounting.ravel().tolist()
        decay, variance = layout.decay.tolist(), layout.variance.tolist()
        initial = layout.initial_variance.tolist()
        for index in range(f.layout.size):
            f.initial_variance[index] = initial[index]
            f.decay[index], f.variance[index] = decay[index], variance[index]

        links = tuning.links
        if len(links.shape) and not 0 <= links.shape.min() <= links.shape.max() < len(links.shapes):
            raise ValueError('a link names a noise model that does not exist')
        table = np.column_stack([links.anchor, links.lever, links.pattern, links.offset,
                                 links.offset_deviation, links.shape])
        f.has_patterns = links.pattern.any()
        f.links = <const Link*>self.keep(table, (len(table), sizeof(Link) // sizeof(double)))

        f.uncompiled_process = not all([model.compiled for model in self.models.processes])
        for kind, model in self.models.models.items():
            self.sources[kind], self.usable[kind] = model.parts, model.is_usable(layout)
            f.uncompiled[kind] = not model.compiled
            if model.compiled and APPLY[kind] == NULL:
                raise ValueError(f'{type(model).__name__} has no twin in the compiled kernel')
        self.sources[<int>RANGE] = len(table)
        self.load_splines(tuning)
        self.load_spacecraft(layout, tuning)
        self.load_pose_sensors(layout, tuning)

    cdef load_spacecraft(self, layout, tuning):
        cdef Filter* f = &self.filter
        fields = tuning.magnetometer.current_fields
        f.currents, f.current_fields = len(fields) // 3, self.keep(fields, (len(fields),))
        f.torque_noise, f.albedo = tuning.rigid_body.torque_noise, tuning.albedo.mean
        if 'field_calibration' in layout:
            f.field_calibration = self.keep(tuning.field_calibration, (12, 12))
        if 'dynamics' in layout:
            f.dynamics = rigid_body.coefficients(tuning.rigid_body).ravel().tolist()
            f.inverse_inertia = tuning.inverse_inertia.ravel().tolist()

    cdef load_pose_sensors(self, layout, tuning):
        cdef Filter* f = &self.filter
        cdef PoseSensor* entry
        cdef Spline* noise = f.range_noise + <int>len(tuning.links.shapes)
        cdef int kind
        for (kind, name), sensor in zip(pose.POSE_BLOCKS.items(), tuning.pose_sensors):
            entry, model = &f.pose_sensors[kind - <int>POSE_0], sensor.model
            entry.at, entry.components, entry.noise = layout.start(name), len(model.noise), noise
            entry.jacobian, entry.delay = list(sensor.jacobian), model.delay
            entry.has_offset, entry.offset_noise = bool(sensor.offset), model.offset_noise
            entry.bias_time = model.bias_time
            noise += entry.components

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
        field, sun, velocity = tuning.magnetometer.noise, tuning.sun.noise, tuning.inertial.sway
        if (len(field), len(sun), len(velocity)) != (3, 3, 2):
            raise ValueError('the tuning lacks a noise model')
        models = [*field, *sun, *velocity, *tuning.odometry_shapes]
        models += [noise for cells in tuning.cells.values() for noise in cells.noise]
        models += [tuning.difference_noise, *tuning.links.shapes]
        models += [noise for sensor in tuning.pose_sensors for noise in sensor.model.noise]
        self.splines = entry = <Spline*>PyMem_Malloc(len(models) * sizeof(Spline))
        if entry == NULL:
            raise MemoryError
        f.field_noise, f.sun_noise, f.pseudo_velocity_noise = entry, entry + 3, entry + 6
        f.odometry_noise, following = entry + 8, entry + 11
        for kind, cells in tuning.cells.items():
            self.sources[kind], f.cells[kind].noise = len(cells.noise), following
            f.cells[kind].normals = self.keep(cells.normals, (len(cells.noise), 3))
            following += self.sources[kind]
        f.range_noise = following + 1
        for model in models:
            entry.knots, entry.median, entry.spread = len(model.knots), model.median, model.spread
            entry.pieces = self.keep(model.pieces, (entry.knots + 1, 5))
            entry += 1

    cdef int attach(self, Work* w, double[::1] data) except -1:
        """Return the number of hypotheses."""
        cdef int kind, index, size = self.filter.layout.data_size
        if data is None or not data.shape[0] or data.shape[0] % size:
            raise ValueError(f'the data must hold {size} doubles for each hypothesis')
        if data.shape[0] > MAX_HYPOTHESES * size:
            raise ValueError(f'the data holds over {MAX_HYPOTHESES} hypotheses')
        w.detail = w.record.transition = NULL
        w.failed = False
        for index in range(data.shape[0] // size):
            turn_to(&self.filter, w, &data[0], index)
            for kind in range(KINDS):
                if w.memory.status.enabled[kind] != 0 and not self.usable[kind]:
                    raise ValueError(
                        f'events of kind {kind} are enabled, but the layout lacks a block')
        return data.shape[0] // size

    cdef inline int check(self, const double* event) except -1:
        if not (0 <= event[1] < KINDS and 0 <= event[2] < self.sources[<int>event[1]]):
            raise ValueError(f'no such kind and source of event: {event[1]}, {event[2]}')
        if event[1] == RANGE and not 0 <= event[4] <= self.sources[<int>RANGE]:
            raise ValueError(f'no such link to take a difference from: {event[4] - 1}')
        return 0

    cdef Call begin(self, Work* w, data, events, details, trace):
        cdef Call call = Call()
        call.models, call.layout, call.data = self.models, self.layout, data
        call.events, call.details, call.trace = events, details, trace
        w.call = <void*>call
        return call

    def step(self, data, event, bint reviewed):
        cdef double row[6]
        cdef double[::1] view = data
        cdef Work w
        if self.filter.uncompiled_process or len(event) > 6:
            return self.run(data, np.array([event], dtype=float), reviewed)[0] == 1
        row[0], row[1], row[2], row[3], row[4], row[5] = event
        cdef int hypotheses = self.attach(&w, view)
        self.check(row)
        if self.filter.uncompiled[<int>row[1]]:
            return self.run(data, np.array([event], dtype=float), reviewed)[0] == 1
        return advance(&self.filter, &w, &view[0], hypotheses, 0, row, reviewed)

    def row(self, double[::1] data):
        cdef int count = self.filter.layout.reported
        cdef Work w
        cdef int hypotheses = self.attach(&w, data)
        result = np.empty(ROW_HEAD + count + count * count)
        cdef double[::1] view = result
        write_mixture(&self.filter, &w, &data[0], hypotheses, &view[0])
        return result

    def run(self, array, table, bint reviewed, rows=None, details=None, trace=None, int shown=0):
        cdef double[::1] data = array
        cdef const double[:, ::1] events = table
        if table is None or events.shape[1] < 6:
            raise ValueError('events must have shape (t, 6 or more)')
        cdef const Filter* f = &self.filter
        cdef Py_ssize_t count = events.shape[0], index = 0, written = 0, n = f.layout.size, i
        cdef Py_ssize_t reported = f.layout.reported, width = ROW_HEAD + reported * (1 + reported)
        cdef double* out = NULL if rows is None else _address(rows, (count, width))
        cdef double* kept_rows = NULL
        cdef const double* event
        cdef Work w
        cdef int hypotheses = self.attach(&w, data)
        cdef Call call = self.begin(&w, array, table, details, trace)
        if not 0 <= shown < hypotheses:
            raise ValueError(f'there is no hypothesis {shown}')
        if details is not None:
            w.detail = _address(details, (count, WIDTH))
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
            while index < count and not w.failed:
                event, call.index = &events[index, 0], index
                if w.record.transition != NULL:
                    for i in range(n):
                        w.record.transition[i * (n + 1)] = 1
                if not advance(f, &w, &data[0], hypotheses, shown, event,
                               reviewed and index == 0):
                    break
                if out != NULL and (index + 1 == count or events[index + 1, 0] > event[0]):
                    if kept_rows == NULL:
                        write_mixture(f, &w, &data[0], hypotheses, out + written * width)
                    else:
                        write_row(f, &w, out + written * width)
                    written += 1
                if w.detail != NULL:
                    w.detail += <int>WIDTH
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
        if w.failed:
            raise call.error
        return index, written
