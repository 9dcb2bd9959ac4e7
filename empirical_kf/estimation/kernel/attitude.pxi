# models/inertial.py and models/vectors.py.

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
    cdef double variance, overdue, earlier
    if f.at.rate >= 0:
        for i in range(3):
            add_walk(w, n, at, 3, f.at.rate + i, average + i, 3, f.inertial.rate_noise, span)
        return
    variance = (f.inertial.gyro_noise + f.inertial.gyro_scale_noise * dot(rate, rate)) * span
    overdue = w.held.time - w.held.heard[<int>GYRO] - 2 * w.held.gyro_interval
    if overdue > 0:
        earlier = max(overdue - span, 0.0)
        variance += min(
            f.inertial.rate_noise * (overdue * overdue * overdue - earlier * earlier * earlier) / 3,
            span)
    for i in range(3):
        add_noise(w, n, at + i, at + i, variance)
        add_noise(w, n, f.at.gyro_bias + i, f.at.gyro_bias + i, f.inertial.gyro_bias_noise * span)


cdef void read_gyro(const Filter* f, Work* w, const double* values, double interval) noexcept nogil:
    cdef double new[3]
    cdef double vector[3]
    cdef double turn[4]
    cdef double* old = w.held.gyro
    cdef double lead = interval / 2 + f.inertial.gyro_delay
    cdef int i
    times(f.gyro_to_body, values, new)
    if f.at.gyro_bias >= 0 and 0 < interval <= f.constants.inertial_interval:
        cross(old, new, vector)
        for i in range(3):
            vector[i] = (new[i] - old[i]) * lead + interval * (interval / 12 - lead / 2) * vector[i]
        exponential(vector, 1, turn)
        multiply(w.held.quaternion, turn, w.held.quaternion)
    memcpy(old, new, sizeof(new))
    w.held.gyro_interval = min(interval, f.constants.inertial_interval)


cdef void accelerate(const Filter* f, Work* w, const double* values,
                     double interval) noexcept nogil:
    cdef double matrix[9]
    cdef double body[3]
    cdef double force[3]
    cdef double acceleration[3]
    cdef Sparse jacobian
    cdef double span = interval if interval <= f.constants.inertial_interval else 0
    cdef int n = f.at.size, at = f.at.attitude, sway = f.at.sway, i
    attitude_before(f, w, f.inertial.accelerometer_delay, matrix)
    times(f.imu_mounting, values, body)
    times(matrix, body, force)
    begin_transition(w, n)
    put(&w.sparse, sway, at + 1, f.constants.gravity * span)
    put(&w.sparse, sway + 1, at, -f.constants.gravity * span)
    w.held.agitation += (force[0] * force[0] + force[1] * force[1] - w.held.agitation) * min(
        span / f.constants.agitation_time, 1.0)
    if f.at.drift >= 0 and span < f.constants.accelerometer_timeout:
        to_world(f, w, force, acceleration, &jacobian)
        acceleration[2] -= f.constants.gravity
        for i in range(3):
            w.mean[f.at.velocity + i] += (
                f.axes[i] * (acceleration[i] + w.mean[f.at.drift + i]) * span)
            put_row(&w.sparse, f.at.velocity + i, &jacobian, i, f.axes[i] * span)
            put(&w.sparse, f.at.velocity + i, f.at.drift + i, f.axes[i] * span)
    transform(w, n, False)
    for i in range(2):
        w.mean[sway + i] += force[i] * span
        add_noise(w, n, sway + i, sway + i, f.inertial.accelerometer_noise * span)


cdef void measure_sway(const Filter* f, Work* w) noexcept nogil:
    cdef Local local
    cdef int i
    cdef double doubling = f.constants.sway_acceleration * max(
        f.sway_noise.spread / f.constants.sway_spread, 1.0)
    local.noise = f.sway_noise
    local.widening = sqrt(1 + w.held.agitation / (doubling * doubling))
    w.sparse.count = 0
    for i in range(2):
        local.measured[i] = -w.mean[f.at.sway + i]
        put(&w.sparse, i, f.at.sway + i, 1)
    update(f, w, ACCELEROMETER, &local, 0, 2)


cdef inline void sensor_view(const Filter* f, Work* w, double delay, const double* mounting,
                             double* view) noexcept nogil:
    """The matrix from the world's frame into a sensor's."""
    cdef double body[9]
    cdef int i, j
    attitude_before(f, w, delay, body)
    for i in range(3):
        for j in range(3):
            view[3 * i + j] = (body[3 * j] * mounting[i] + body[3 * j + 1] * mounting[3 + i]
                               + body[3 * j + 2] * mounting[6 + i])


cdef inline void read_vector(const Vector* model, Work* w, const double* values, double scale,
                             int bias, Local* local) noexcept nogil:
    """Correct a reading, take its bias off, and start the measurement's sparse rows."""
    cdef double centred[3]
    cdef int i
    for i in range(3):
        centred[i] = values[i] * scale - model.offset[i]
    times(model.matrix, centred, local.measured)
    w.sparse.count = 0
    if bias >= 0:
        for i in range(3):
            local.measured[i] -= w.mean[bias + i]
            put(&w.sparse, 2 + i, bias + i, 1)


cdef inline bint aim(const Filter* f, Work* w, const double* view, const double* reference,
                     Local* local, int m) noexcept nogil:
    """Set up the measurement of a direction. False if the reference is zero."""
    cdef double basis[9]
    cdef double length = sqrt(dot(reference, reference))
    cdef double* direction = basis + 6
    cdef int i, j
    if length < 1e-12:
        return False
    set_scaled(direction, reference, 1 / length, 3)
    if fabs(direction[2]) < 0.7:
        basis[0], basis[1], basis[2] = -direction[1], direction[0], 0
    else:
        basis[0], basis[1], basis[2] = 0, -direction[2], direction[1]
    set_scaled(basis, basis, 1 / sqrt(dot(basis, basis)), 3)
    cross(direction, basis, basis + 3)
    for j in range(3):
        put(&w.sparse, 0, f.at.attitude + j, basis[j])
        put(&w.sparse, 1, f.at.attitude + j, basis[3 + j])
        for i in range(m):
            local.shape[3 * j + i] = length * dot(basis + 3 * j, view + 3 * i)
    local.widening = 1
    return True


cdef void update_vector(const Filter* f, Work* w, int kind, const Local* local) noexcept nogil:
    update(f, w, kind, local, 2, 3)


cdef inline void open_field(const Filter* f, Work* w, double bias,
                            double disturbance) noexcept nogil:
    cdef int i
    for i in range(3):
        w.covariance[(f.at.field_bias + i) * (f.at.size + 1)] += bias
        w.covariance[(f.at.field_disturbance + i) * (f.at.size + 1)] += disturbance


cdef inline void follow_jumps(const Filter* f, Work* w, const double* view,
                              const double* measured) noexcept nogil:
    cdef double residual[3]
    cdef Held* held = w.held
    cdef const double* bias = w.mean + f.at.field_bias
    cdef const double* disturbance = w.mean + f.at.field_disturbance
    cdef double share = f.constants.suspect_share
    cdef int i, kind = MAGNETOMETER
    if held.surprise[kind] > f.constants.jump_surprise:
        held.surprise[kind] = f.constants.after_jump_surprise
        for i in range(3):
            residual[i] = measured[i] - dot(view + 3 * i, held.field_reference)
        open_field(f, w, dot(residual, residual), dot(residual, residual))
    if (dot(bias, bias) + dot(disturbance, disturbance)
            > share * share * dot(held.field_reference, held.field_reference)):
        held.watch_until[kind] = max(held.watch_until[kind],
                                     held.time + f.constants.inertial_interval)


cdef void measure_field(const Filter* f, Work* w, const double* values) noexcept nogil:
    cdef double view[9]
    cdef Local local
    cdef int at = f.at.field_disturbance, i, j
    sensor_view(f, w, f.magnetometer.delay, f.magnetometer_mounting, view)
    read_vector(&f.magnetometer, w, values, 1, f.at.field_bias, &local)
    if at >= 0:
        for i in range(3):
            local.measured[i] -= dot(view + 3 * i, w.mean + at)
            for j in range(3):
                put(&w.sparse, 2 + i, at + j, view[3 * i + j])
    if f.adapts:
        follow_jumps(f, w, view, local.measured)
    local.noise = f.field_noise
    if aim(f, w, view, w.held.field_reference, &local, 3):
        update_vector(f, w, MAGNETOMETER, &local)


cdef void measure_sun(const Filter* f, Work* w, const double* values) noexcept nogil:
    cdef double view[9]
    cdef Local local
    sensor_view(f, w, f.sun.delay, f.sun_mounting, view)
    read_vector(&f.sun, w, values, 1 / sqrt(dot(values, values)), f.at.sun_bias, &local)
    local.noise = f.sun_noise
    if aim(f, w, view, w.held.sun_reference, &local, 3):
        update_vector(f, w, SUN, &local)


cdef void measure_photodiode(const Filter* f, Work* w, int diode, double cosine) noexcept nogil:
    cdef double sensor[9]
    cdef double view[3]
    cdef const double* normal = f.normals + 3 * diode
    cdef Local local
    cdef int j
    sensor_view(f, w, f.sun.delay, f.sun_mounting, sensor)
    for j in range(3):
        view[j] = normal[0] * sensor[j] + normal[1] * sensor[3 + j] + normal[2] * sensor[6 + j]
    local.measured[0], local.noise = cosine, f.diode_noise + diode
    w.sparse.count = 0
    if aim(f, w, view, w.held.sun_reference, &local, 1):
        update(f, w, PHOTODIODES, &local, 2, 1)
