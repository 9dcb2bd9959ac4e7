# The compiled twin of gyro.py.

cdef inline void watch(const Filter* f, Work* w, int kind) noexcept nogil:
    w.held.watch_until[kind] = max(w.held.watch_until[kind], w.held.time + f.gyro.watch_time)


cdef inline bint is_still(const Filter* f, const Work* w) noexcept nogil:
    return f.at.inertial and w.held.time - w.held.habits.moved > f.gyro.still_time


cdef inline double unsteadiness(const Filter* f, Work* w, double* brief, double* mean,
                                const double* values, double span, double limit) noexcept nogil:
    cdef double quick = span / (span + f.gyro.brief_time), slow = span / (span + f.gyro.mean_time)
    cdef double square = 0
    cdef int i
    for i in range(3):
        brief[i] += (values[i] - brief[i]) * quick
        mean[i] += (values[i] - mean[i]) * slow
        square += (brief[i] - mean[i]) * (brief[i] - mean[i])
    if square > limit * limit:
        w.held.habits.moved = w.held.time
        memcpy(mean, brief, 3 * sizeof(double))
    return square


cdef inline void follow_gyro(const Filter* f, Work* w, const double* rate,
                             double interval) noexcept nogil:
    cdef const GyroConstants* c = &f.gyro
    cdef Habits* h = &w.held.habits
    cdef double bend[3]
    cdef double white, square
    cdef int i
    for i in range(3):
        bend[i] = rate[i] - w.held.gyro[i] - h.gyro_step[i]
        h.gyro_step[i] = rate[i] - w.held.gyro[i]
    white = min(dot(bend, bend) * interval / 18, 4 * h.gyro_white + 1e-7)
    h.gyro_white += (white - h.gyro_white) * min(interval / c.noise_time, 0.1)
    square = unsteadiness(f, w, h.gyro_brief, h.gyro_mean, rate, interval, c.steady_rate)
    square = min(square, c.steady_rate * c.steady_rate / 4)
    h.wobble += (square - h.wobble) * interval / (interval + c.mean_time)
    if dot(rate, rate) > c.fastest * c.fastest:
        watch(f, w, ACCELEROMETER)


cdef inline void add_outer(Work* w, int n, int at, const double* axis, double along,
                           double around) noexcept nogil:
    """Add to a block of three states a variance along an axis, and one in all directions."""
    cdef int i, j
    for i in range(3):
        for j in range(i + 1):
            add_noise(w, n, at + i, at + j, axis[i] * axis[j] * along + (i == j) * around)


cdef inline void follow_clipping(const Filter* f, Work* w, const double* values,
                                 double interval) noexcept nogil:
    cdef const GyroConstants* c = &f.gyro
    cdef Habits* h = &w.held.habits
    cdef double matrix[9]
    cdef double body[3]
    cdef double axis[3]
    cdef double size, step, missed, variance
    cdef int i, j
    if values[0] == h.gyro_raw[0] and values[1] == h.gyro_raw[1] and values[2] == h.gyro_raw[2]:
        return
    for i in range(3):
        size, step = fabs(values[i]), fabs(values[i] - h.gyro_raw[i])
        h.gyro_raw[i], h.gyro_peak = values[i], max(h.gyro_peak, size)
        if size < max(c.least_range, 0.95 * h.gyro_peak) or step > c.clip_flatness * size:
            h.clip_slope[i] = max(step / interval, h.clip_slope[i] / 2)
            h.clip_rate[i] = h.clip_angle[i] = 0
            continue
        h.clip_rate[i] = min(h.clip_rate[i] + h.clip_slope[i] * interval / 2, size)
        missed = min(h.clip_angle[i] + h.clip_rate[i] * interval, 1.0)
        rotation_matrix(w.held.quaternion, matrix)
        for j in range(3):
            body[j] = f.gyro_to_body[3 * j + i]
        times(matrix, body, axis)
        variance = missed * missed - h.clip_angle[i] * h.clip_angle[i]
        add_outer(w, f.at.size, f.at.attitude, axis, variance, 0.1 * variance)
        h.clip_angle[i] = missed
        if missed > c.clip_noticed:
            h.clipped = size
            watch(f, w, ACCELEROMETER)
            watch(f, w, MAGNETOMETER)


cdef void measure_rest(const Filter* f, Work* w) noexcept nogil:
    cdef const GyroConstants* c = &f.gyro
    cdef Habits* h = &w.held.habits
    cdef double matrix[9]
    cdef double rate[3]
    cdef const double* up = matrix + 6
    cdef Local local
    cdef double variance = 0, noise = h.wobble / 6 + 1e-10, turn, read, across, likely
    cdef int n = f.at.size, at = f.at.gyro_bias, i
    cdef bint compass
    if not is_still(f, w) or w.held.time - h.rest_time < c.mean_time:
        return
    h.rest_time = w.held.time
    rotation_matrix(w.held.quaternion, matrix)
    for i in range(3):
        rate[i] = h.gyro_mean[i] - w.mean[at + i]
        variance += up[i] * dot(up, w.covariance + (at + i) * n + at)
    turn, read = dot(up, rate), dot(up, h.gyro_mean)
    compass = (w.held.time - max(h.field_time, w.held.heard[<int>SUN]) < c.watch_time
               and h.field_now < c.compass_disturbance * c.compass_disturbance)
    if (dot(rate, rate) - turn * turn > c.steady_rate * c.steady_rate
            or (compass and variance > c.compass_rate * c.compass_rate)):
        return
    across = sqrt(max(dot(h.gyro_mean, h.gyro_mean) - read * read, 0.0))
    likely = min(c.rest_rate + c.rest_factor * across,
                 3 * sqrt(variance + noise + c.rest_slack * c.rest_slack))
    if fabs(turn) > likely and (compass or fabs(read) > fabs(read - turn) / 2):
        return
    if turn * turn > 9 * (variance + noise):
        add_outer(w, n, at, up, turn * turn, 0)
    local.measured[0], local.noise = turn + f.sway_noise.median, f.sway_noise
    local.widening = sqrt(noise) / f.sway_noise.spread
    w.sparse.count = 0
    for i in range(3):
        put(&w.sparse, 0, at + i, up[i])
    update(f, w, GYRO, &local, 0, 1)
