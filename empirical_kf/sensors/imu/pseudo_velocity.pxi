# The compiled twin of pseudo_velocity.py.

cdef double motion_variance(const Filter* f, Work* w) noexcept nogil:
    cdef const PseudoVelocityParameters* c = &f.p.pseudo_velocity
    cdef PseudoVelocityMemory* m = &w.memory.pseudo_velocity
    cdef const double* velocity = w.mean + f.at.pseudo_velocity
    cdef double rate[3]
    cdef double matrix[9]
    cdef double span = c.interval, square = 0, tilting, patience, weight, window, angle
    cdef int stride = f.layout.size + 1, i
    angular_rate(f, w, rate)
    rotation_matrix(w.memory.nominal.quaternion, matrix)
    tilting = min(hypot(dot(matrix, rate), dot(matrix + 3, rate)), 1.0)
    m.age += span
    patience = c.prior_time + m.age / 2
    weight = span * (1 / min(c.tilt_time, patience) + tilting / c.tilt_angle)
    if w.memory.nominal.time - w.memory.rest.last_motion > min(c.steady_time, patience):
        weight = span / c.prior_time
    for i in range(2):
        m.low_pass[i] += (velocity[i] - m.low_pass[i]) * span / (span + c.low_pass_time)
        m.lasting[i] += (velocity[i] - m.lasting[i]) * weight
        square += (m.low_pass[i] - m.lasting[i]) * (m.low_pass[i] - m.lasting[i])
        square -= w.covariance[(f.at.pseudo_velocity + i) * stride]
    square = max(square, 0.0)
    m.peak_square = max(square, m.peak_square * c.peak_time / (span + c.peak_time))
    window = f.p.rest.slow_time if is_steady(f, w) else min(m.age + c.prior_time, c.mean_time)
    m.mean_square += (square - m.mean_square) * span / window

    angle = m.lasting[0] * m.lasting[0] + m.lasting[1] * m.lasting[1]
    angle = max(angle - c.lasting_speed * c.lasting_speed, 0.0) * weight
    angle *= (f.decay[f.at.pseudo_velocity] / GRAVITY) * (f.decay[f.at.pseudo_velocity] / GRAVITY)
    for i in range(3):
        w.covariance[(f.at.attitude + i) * stride] += c.tilt_share * angle * (i < 2)
        w.covariance[(f.at.gyro_bias + i) * stride] += c.bias_share * angle
    if hypot(m.low_pass[0], m.low_pass[1]) > c.gross_speed or m.gravity_deficit > c.gross_deficit:
        watch(f, w, ACCELEROMETER)
    return c.correlated_samples * (m.peak_square + m.mean_square)


cdef void measure_pseudo_velocity(const Filter* f, Work* w) noexcept nogil:
    cdef Local local
    cdef double added, gyroless = f.p.pseudo_velocity.gyroless_acceleration
    cdef const PseudoVelocityParameters* c = &f.p.pseudo_velocity
    cdef PseudoVelocityMemory* m = &w.memory.pseudo_velocity
    cdef int i
    if (w.memory.translation.last_acceleration == w.memory.nominal.time
            and w.covariance[3 * (f.layout.size + 1)] < c.aided_speed * c.aided_speed
            and heading_is_found(f, w)):
        m.mean_square, m.age = c.prior_speed * c.prior_speed, 0
        m.low_pass[0] = m.low_pass[1] = m.lasting[0] = m.lasting[1] = 0
        return
    if f.layout.inertial:
        added = motion_variance(f, w) / (
            f.pseudo_velocity_noise.spread * f.pseudo_velocity_noise.spread)
    else:
        added = w.memory.pseudo_velocity.acceleration_square / (gyroless * gyroless)
    local.noise = f.pseudo_velocity_noise
    local.widening[0] = local.widening[1] = sqrt(1 + added)
    w.sparse.count = 0
    for i in range(2):
        local.measured[i] = -w.mean[f.at.pseudo_velocity + i]
        put(&w.sparse, i, f.at.pseudo_velocity + i, 1)
    update(f, w, ACCELEROMETER, &local, 0, 2)
