# The compiled twin of accelerometer.py.

cdef void drive_velocity(const Filter* f, Work* w, const double* matrix, const double* body,
                         double span) noexcept nogil:
    """Add the step of `_drive_velocity` to `w.sparse`."""
    cdef double corrected[3]
    cdef double force[3]
    cdef double acceleration[3]
    cdef double column[3]
    cdef double cosine = 1, sine = 0
    cdef Sparse jacobian
    cdef int at = f.at.accelerometer_errors, i, j
    for i in range(3):
        corrected[i] = (1 + w.mean[at + 3]) * body[i] + w.mean[at + i]
    times(matrix, corrected, force)
    to_world(f, w, force, acceleration, &jacobian)
    acceleration[2] -= GRAVITY
    if f.at.heading >= 0:
        cosine, sine = w.mean[f.at.heading], w.mean[f.at.heading + 1]
    for j in range(4):
        for i in range(3):
            column[i] = matrix[3 * i + j] if j < 3 else dot(matrix + 3 * i, body)
        put(&jacobian, 0, at + j, cosine * column[0] - sine * column[1])
        put(&jacobian, 1, at + j, sine * column[0] + cosine * column[1])
        put(&jacobian, 2, at + j, column[2])
    for i in range(3 if f.axes[2] != 0 and w.memory.translation.constant_height == 0 else 2):
        w.mean[f.at.velocity + i] += acceleration[i] * span
        put_row(&w.sparse, f.at.velocity + i, &jacobian, i, span)


cdef void accelerate(const Filter* f, Work* w, int kind, int source, const double* values,
                     double interval) noexcept nogil:
    cdef double matrix[9]
    cdef double body[3]
    cdef double force[3]
    cdef PseudoVelocityMemory* m = &w.memory.pseudo_velocity
    cdef RestMemory* rest = &w.memory.rest
    cdef double span = interval if interval <= f.p.gyro.max_interval else 0
    cdef double weight = min(span / f.p.pseudo_velocity.force_time, 1.0)
    cdef double time = w.memory.status.last_stamp[<int>ACCELEROMETER]
    cdef int n = f.layout.size, at = f.at.attitude, pseudo = f.at.pseudo_velocity, i
    if is_stale(f, w, kind, source, values, NULL):
        return
    attitude_before(f, w, f.inertial.accelerometer_delay, matrix)
    times(f.imu_mounting, values, body)
    times(matrix, body, force)
    low_pass(f, w, rest.fast_force, rest.slow_force, body, span, f.p.rest.steady_force)
    m.gravity_deficit += (GRAVITY - force[2] - m.gravity_deficit) * weight
    begin_transition(w, n)
    put(&w.sparse, pseudo, at + 1, GRAVITY * span)
    put(&w.sparse, pseudo + 1, at, -GRAVITY * span)
    m.acceleration_square += (
        (force[0] * force[0] + force[1] * force[1] - m.acceleration_square) * weight)
    if w.memory.hypothesis.fault_mode[kind] != SOUND:
        weigh_omission(f, w, interval)
    elif f.at.accelerometer_errors >= 0 and span < f.p.translation.input_timeout:
        w.memory.translation.last_acceleration = w.memory.nominal.time
        weigh_shrinkage(f, w, span, 0)
        drive_velocity(f, w, matrix, body, span)
    transform(w, n, False)
    for i in range(2):
        w.mean[pseudo + i] += force[i] * span
        add_noise(w, n, pseudo + i, pseudo + i, f.inertial.accelerometer_noise * span)
    if time - m.last_update >= f.p.pseudo_velocity.interval - interval / 2:
        m.last_update = time
        measure_pseudo_velocity(f, w)


APPLY[<int>ACCELEROMETER] = accelerate
