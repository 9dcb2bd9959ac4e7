# The compiled twin of inertial.py.

cdef inline void angular_rate(const Filter* f, const Work* w, double* out) noexcept nogil:
    cdef int i
    for i in range(3):
        if f.at.rate >= 0:
            out[i] = w.mean[f.at.rate + i]
        else:
            out[i] = w.held.gyro[i] - w.mean[f.at.gyro_bias + i]


cdef inline void attitude_before(const Filter* f, Work* w, double delay,
                                 double* out) noexcept nogil:
    cdef double rate[3]
    cdef double turn[4]
    angular_rate(f, w, rate)
    exponential(rate, -delay, turn)
    multiply(w.held.quaternion, turn, turn)
    rotation_matrix(turn, out)


cdef inline double unseen_variance(const Inertial* model, const double* rate) noexcept nogil:
    return (model.alignment_deviation * model.alignment_deviation
            + model.timing_deviation * model.timing_deviation * dot(rate, rate))


cdef void move_attitude(const Filter* f, Work* w, double span, double* average) noexcept nogil:
    cdef double rate[3]
    cdef double turn[4]
    cdef double after[9]
    cdef int i, j
    angular_rate(f, w, rate)
    rotation_matrix(w.held.quaternion, average)
    add_scaled(w.held.habits.turned, rate, span, 3)
    exponential(rate, span, turn)
    multiply(w.held.quaternion, turn, w.held.quaternion)
    rotation_matrix(w.held.quaternion, after)
    for i in range(3):
        for j in range(3):
            average[3 * i + j] = (average[3 * i + j] + after[3 * i + j]) / 2
            if f.at.rate >= 0:
                put(&w.sparse, f.at.attitude + i, f.at.rate + j, average[3 * i + j] * span)
            else:
                put(&w.sparse, f.at.attitude + i, f.at.gyro_bias + j, -average[3 * i + j] * span)


cdef void add_attitude_noise(const Filter* f, Work* w, double span, const double* rate,
                             const double* average) noexcept nogil:
    cdef int n = f.at.size, at = f.at.attitude, i
    cdef double variance, overdue, earlier, walk = f.inertial.gyro_bias_noise
    if f.at.rate >= 0:
        for i in range(3):
            add_walk(w, n, at, 3, f.at.rate + i, average + i, 3, f.inertial.rate_noise, span)
        return
    variance = (max(f.inertial.gyro_noise, w.held.habits.gyro_white * f.heeds_gyro)
                + f.inertial.gyro_scale_noise * dot(rate, rate)) * span
    if f.at.sway >= 0:
        walk += f.sway.turning_bias_noise * min(dot(rate, rate), 1.0)
    overdue = w.held.time - w.held.heard[<int>GYRO] - 2 * w.held.gyro_interval
    if overdue > 0:
        earlier = max(overdue - span, 0.0)
        variance += min(
            f.inertial.rate_noise * (overdue * overdue * overdue - earlier * earlier * earlier) / 3,
            span)
    for i in range(3):
        add_noise(w, n, at + i, at + i, variance)
        add_noise(w, n, f.at.gyro_bias + i, f.at.gyro_bias + i, walk * span)


cdef void read_gyro(const Filter* f, Work* w, int source, const double* values,
                    double interval) noexcept nogil:
    cdef double new[3]
    cdef double vector[3]
    cdef double turn[4]
    cdef double* old = w.held.gyro
    cdef double lead = interval / 2 + f.inertial.gyro_delay
    cdef int i
    for i in range(3):
        vector[i] = values[i] - f.inertial.gyro_offset[i]
    times(f.gyro_to_body, vector, new)
    if f.at.gyro_bias >= 0 and 0 < interval <= f.constants.inertial_interval:
        cross(old, new, vector)
        for i in range(3):
            vector[i] = (new[i] - old[i]) * lead + interval * (interval / 12 - lead / 2) * vector[i]
        exponential(vector, 1, turn)
        multiply(w.held.quaternion, turn, w.held.quaternion)
        follow_gyro(f, w, new, interval)
        follow_clipping(f, w, values, interval)
    else:
        w.held.habits.moved = w.held.time
    memcpy(old, new, sizeof(new))
    w.held.gyro_interval = min(interval, f.constants.inertial_interval)
    measure_rest(f, w)


cdef void accelerate(const Filter* f, Work* w, int source, const double* values,
                     double interval) noexcept nogil:
    cdef double matrix[9]
    cdef double body[3]
    cdef double force[3]
    cdef Habits* h = &w.held.habits
    cdef double span = interval if interval <= f.constants.inertial_interval else 0
    cdef double time = w.held.heard[<int>ACCELEROMETER]
    cdef int n = f.at.size, at = f.at.attitude, sway = f.at.sway, i
    attitude_before(f, w, f.inertial.accelerometer_delay, matrix)
    times(f.imu_mounting, values, body)
    times(matrix, body, force)
    unsteadiness(f, w, h.force_brief, h.force_mean, body, span, f.gyro.steady_force)
    h.sag += (f.constants.gravity - force[2] - h.sag) * min(span / f.sway.agitation_time, 1.0)
    begin_transition(w, n)
    put(&w.sparse, sway, at + 1, f.constants.gravity * span)
    put(&w.sparse, sway + 1, at, -f.constants.gravity * span)
    w.held.agitation += (force[0] * force[0] + force[1] * force[1] - w.held.agitation) * min(
        span / f.sway.agitation_time, 1.0)
    if f.at.drift >= 0 and span < f.constants.accelerometer_timeout:
        drive_velocity(f, w, matrix, body, span)
    transform(w, n, False)
    for i in range(2):
        w.mean[sway + i] += force[i] * span
        add_noise(w, n, sway + i, sway + i, f.inertial.accelerometer_noise * span)
    if time - w.held.sway_time >= f.sway.sway_interval - interval / 2:
        w.held.sway_time = time
        measure_sway(f, w)


cdef double follow_sway(const Filter* f, Work* w) noexcept nogil:
    cdef const SwayConstants* c = &f.sway
    cdef Habits* h = &w.held.habits
    cdef double rate[3]
    cdef double matrix[9]
    cdef double span = c.sway_interval, square = 0, tilting, patience, pace, memory, lean
    cdef int stride = f.at.size + 1, i
    angular_rate(f, w, rate)
    rotation_matrix(w.held.quaternion, matrix)
    tilting = min(hypot(dot(matrix, rate), dot(matrix + 3, rate)), 1.0)
    h.sway_age += span
    patience = c.first_time + h.sway_age / 2
    pace = span * (1 / min(c.lean_time, patience) + tilting / c.lean_angle)
    if w.held.time - h.moved > min(c.steady_time, patience):
        pace = span / c.first_time
    for i in range(2):
        h.surge[i] += (w.mean[f.at.sway + i] - h.surge[i]) * span / (span + c.surge_time)
        h.lean[i] += (w.mean[f.at.sway + i] - h.lean[i]) * pace
        square += (h.surge[i] - h.lean[i]) * (h.surge[i] - h.lean[i])
        square -= w.covariance[(f.at.sway + i) * stride]
    square = max(square, 0.0)
    h.sway_now = max(square, h.sway_now * c.now_time / (span + c.now_time))
    memory = f.gyro.mean_time if is_still(f, w) else min(h.sway_age + c.first_time, c.usual_time)
    square = min(square, c.usual_limit * (h.sway_usual + c.least_surge * c.least_surge))
    h.sway_usual += (square - h.sway_usual) * span / memory

    lean = h.lean[0] * h.lean[0] + h.lean[1] * h.lean[1] - c.lean_share * h.sway_now
    lean = max(lean - c.least_lean * c.least_lean, 0.0) * pace
    lean *= (f.decay[f.at.sway] / f.constants.gravity) * (f.decay[f.at.sway] / f.constants.gravity)
    for i in range(3):
        w.covariance[(f.at.attitude + i) * stride] += c.lean_tilt * lean * (i < 2)
        w.covariance[(f.at.gyro_bias + i) * stride] += c.lean_bias * lean
    if hypot(h.surge[0], h.surge[1]) > c.gross_surge or h.sag > c.gross_sag:
        watch(f, w, ACCELEROMETER)
    return c.level_weight * (h.sway_now + h.sway_usual)


cdef void measure_sway(const Filter* f, Work* w) noexcept nogil:
    cdef Local local
    cdef double added
    cdef int i
    if f.at.inertial:
        added = follow_sway(f, w) / (f.sway_noise.spread * f.sway_noise.spread)
    else:
        added = w.held.agitation / (f.sway.sway_acceleration * f.sway.sway_acceleration)
    local.noise, local.widening = f.sway_noise, sqrt(1 + added)
    w.sparse.count = 0
    for i in range(2):
        local.measured[i] = -w.mean[f.at.sway + i]
        put(&w.sparse, i, f.at.sway + i, 1)
    update(f, w, ACCELEROMETER, &local, 0, 2)


APPLY[<int>GYRO] = read_gyro
APPLY[<int>ACCELEROMETER] = accelerate
