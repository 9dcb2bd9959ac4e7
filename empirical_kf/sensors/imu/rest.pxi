# The compiled twin of rest.py.

cdef inline bint is_steady(const Filter* f, const Work* w) noexcept nogil:
    cdef double quiet = w.memory.nominal.time - w.memory.rest.last_motion
    return f.layout.inertial and quiet > f.p.rest.steady_time


cdef inline double low_pass(const Filter* f, Work* w, double* fast, double* slow,
                            const double* values, double span, double limit) noexcept nogil:
    cdef double quick = span / (span + f.p.rest.fast_time), square = 0
    cdef double gradual = span / (span + f.p.rest.slow_time)
    cdef int i
    for i in range(3):
        fast[i] += (values[i] - fast[i]) * quick
        slow[i] += (values[i] - slow[i]) * gradual
        square += (fast[i] - slow[i]) * (fast[i] - slow[i])
    if square > limit * limit:
        w.memory.rest.last_motion = w.memory.nominal.time
        memcpy(slow, fast, 3 * sizeof(double))
    return square


cdef inline void observe_rate(const Filter* f, Work* w, const double* rate,
                              double span) noexcept nogil:
    cdef RestMemory* m = &w.memory.rest
    cdef double limit = f.p.rest.steady_rate
    cdef double square = min(low_pass(f, w, m.fast_rate, m.slow_rate, rate, span, limit),
                             limit * limit / 4)
    cdef double weight = span / (span + f.p.rest.slow_time)
    cdef int i
    m.rate_variance += (square - m.rate_variance) * weight
    if f.at.velocity >= 0:
        for i in range(3):
            m.slow_velocity[i] += (w.mean[f.at.velocity + i] - m.slow_velocity[i]) * weight
        if dot(m.slow_velocity, m.slow_velocity) > f.p.rest.steady_speed ** 2:
            m.last_motion = w.memory.nominal.time


cdef void measure_rest(const Filter* f, Work* w) noexcept nogil:
    cdef const RestParameters* c = &f.p.rest
    cdef RestMemory* m = &w.memory.rest
    cdef double matrix[9]
    cdef double rate[3]
    cdef const double* up = matrix + 6
    cdef Local local
    cdef double variance = 0, noise = m.rate_variance / 6 + 1e-10, turn, read, across, likely
    cdef int n = f.layout.size, at = f.at.gyro_bias, i
    cdef bint compass
    if not is_steady(f, w) or w.memory.nominal.time - m.last_update < c.slow_time:
        return
    m.last_update = w.memory.nominal.time
    rotation_matrix(w.memory.nominal.quaternion, matrix)
    for i in range(3):
        rate[i] = m.slow_rate[i] - w.mean[at + i]
        variance += up[i] * dot(up, w.covariance + (at + i) * n + at)
    turn, read = dot(up, rate), dot(up, m.slow_rate)
    compass = w.memory.nominal.time - m.last_compass < WATCH_TIME
    if (dot(rate, rate) - turn * turn > c.steady_rate * c.steady_rate
            or (compass and variance > c.compass_bias * c.compass_bias)):
        return
    across = sqrt(max(dot(m.slow_rate, m.slow_rate) - read * read, 0.0))
    likely = min(c.max_bias + c.level_bias_factor * across,
                 3 * sqrt(variance + noise + c.bias_slack * c.bias_slack))
    if fabs(turn) > likely and (compass or fabs(read) > fabs(read - turn) / 2):
        return
    if turn * turn > 9 * (variance + noise):
        add_outer(w, n, at, up, turn * turn, 0)
    local.measured[0], local.noise = turn + f.pseudo_velocity_noise.median, f.pseudo_velocity_noise
    local.widening[0] = sqrt(noise) / f.pseudo_velocity_noise.spread
    w.sparse.count = 0
    for i in range(3):
        put(&w.sparse, 0, at + i, up[i])
    update(f, w, GYRO, &local, 0, 1)
