# The compiled twin of measurement.py.

cdef int MIRRORED = odometry.MIRRORED


cdef inline void ramp(const Filter* f, Work* w, double interval) noexcept nogil:
    cdef const OdometryParameters* c = &f.p.odometry
    cdef double lead = interval / 2 + f.motion.odometry_delay if interval <= c.max_interval else 0
    cdef double span = min(interval, c.max_interval), square = (c.acceleration * span) ** 2
    cdef double tangent[2]
    cdef int n = f.layout.size, at = f.at.heading, i, j
    for i in range(0 if is_driven(f, w) else 2):
        add_noise(w, n, i, i, square * lead * lead)
        add_noise(w, n, i, 3 + i, square * lead)
        add_noise(w, n, 3 + i, 3 + i, square)
    if not f.layout.inertial:
        square = (c.angular_acceleration * span) ** 2
        tangent[0], tangent[1] = -lead * w.mean[at + 1], lead * w.mean[at]
        add_noise(w, n, f.at.turn, f.at.turn, square)
        for i in range(2):
            add_noise(w, n, at + i, f.at.turn, square * tangent[i])
            for j in range(i + 1):
                add_noise(w, n, at + i, at + j, square * tangent[i] * tangent[j])


cdef inline void confirm_sign(const Filter* f, Work* w, double read, double rate,
                              double interval) noexcept nogil:
    cdef const OdometryParameters* c = &f.p.odometry
    cdef double angle = read * rate / (fabs(rate) + c.slow_turn) * min(interval, c.max_interval)
    w.memory.odometry.confirmed_turn = min(
        max(w.memory.odometry.confirmed_turn + angle, -c.max_confirmed), c.max_confirmed)


cdef void measure_odometry(const Filter* f, Work* w, int kind, int source, const double* values,
                           double interval) noexcept nogil:
    cdef int mode = <int>w.memory.hypothesis.fault_mode[kind], errors = f.at.odometry_errors, i
    cdef double sign = -1 if mode > FAULTY else 1
    cdef double forward = values[0] if mode == MIRRORED else sign * values[0]
    cdef double left = sign * values[1], turn = sign * values[2]
    cdef double gain = 1 + w.mean[errors], angle = -turn * f.motion.odometry_delay
    cdef double read = hypot(forward, left), speed = read + f.p.odometry.creep, factor
    cdef double body[3]
    cdef double levelled[3]
    cdef double world[3]
    cdef double rate[3]
    cdef Sparse turned
    cdef Local local
    if f.layout.inertial:
        angular_rate(f, w, rate)
    else:
        rate[2] = w.mean[f.at.turn]
    if f.layout.inertial or (mode != FAULTY and heading_is_found(f, w)):
        factor = 1 if f.layout.inertial else read / (read + f.p.heading.slow_speed)
        confirm_sign(f, w, factor * values[2], rate[2], interval)
    if mode == FAULTY:
        weigh_omission(f, w, interval)
        return
    w.memory.translation.last_velocity = w.memory.nominal.time
    weigh_shrinkage(f, w, min(interval, f.p.odometry.max_interval), read)
    ramp(f, w, interval)
    body[0] = cos(angle) * forward - sin(angle) * left
    body[1], body[2] = sin(angle) * forward + cos(angle) * left, 0
    level(f, w, body, levelled)
    to_world(f, w, levelled, world, &turned)

    w.sparse.count = 0
    for i in range(2):
        put_row(&w.sparse, i, &turned, i, -gain)
        put(&w.sparse, i, f.at.velocity + i, 1)
        put(&w.sparse, i, errors, -world[i])
        local.measured[i] = gain * world[i] - w.mean[f.at.velocity + i]
    put(&w.sparse, 2, errors + 1, -turn)
    put(&w.sparse, 2, errors + 2, -forward)
    if f.layout.inertial:
        put(&w.sparse, 2, f.at.gyro_bias + 2, -gyro_scale(f, w))
        put(&w.sparse, 2, f.at.gyro_scale, rate[2] / gyro_scale(f, w))
    else:
        put(&w.sparse, 2, f.at.turn, 1)
    local.measured[2] = (1 + w.mean[errors + 1]) * turn + w.mean[errors + 2] * forward - rate[2]

    interval = min(max(interval, 1e-3), f.p.odometry.max_interval)
    factor = w.memory.noise_scales.log_factor[<int>HORIZONTAL]
    factor = exp(min(factor, f.p.translation.max_log_factor)) / interval
    local.widening[0] = local.widening[1] = sqrt(factor * f.motion.odometry_noise * speed)
    local.widening[2] = sqrt(factor * f.motion.odometry_turn_noise * (fabs(turn) + speed))
    for i in range(3):
        local.widening[i] = max(local.widening[i], f.p.odometry.least_std)
    local.noise = f.odometry_noise
    update(f, w, kind, &local, 0, 3)
    weigh_misfit(f, w, kind, 3)


APPLY[<int>ODOMETRY] = measure_odometry
