# The compiled twin of output.py.

cdef inline void turn_between(const double* start, const double* end, double* out) noexcept nogil:
    """The shortest rotation vector, about the world's axes, from one quaternion to another."""
    cdef double turn[4]
    cdef double sine, angle
    set_scaled(turn, start, -1, 3)
    turn[3] = start[3]
    multiply(end, turn, turn)
    sine = sqrt(dot(turn, turn))
    angle = 2 * atan2(sine, fabs(turn[3]))
    set_scaled(out, turn, (-angle if turn[3] < 0 else angle) / max(sine, 1e-300), 3)


cdef void write_mixture(const Filter* f, Work* w, double* data, int hypotheses,
                        double* row) noexcept nogil:
    """Write the row whose covariance is the mean square error over all hypotheses."""
    cdef int count = f.layout.reported, n = f.layout.size, index, i, j
    cdef double* mean = row + <int>ROW_HEAD
    cdef double* covariance = mean + count
    cdef const double* own
    cdef double weights[MAX_HYPOTHESES]
    cdef double shift[6]
    cdef double apart[MAX_STATES]
    cdef double total = 1, blended = 1, share, best, log_prior, widening
    turn_to(f, w, data, 0)
    write_row(f, w, row)
    if hypotheses == 1:
        return
    own, weights[0] = w.covariance, 1
    best, log_prior = w.memory.hypothesis.log_likelihood, w.memory.hypothesis.log_prior
    widening = sqrt(covariance_inflation(f, w.memory)) if f.at.position >= 0 else 1.0
    memset(shift, 0, sizeof(shift))
    for index in range(1, hypotheses):
        turn_to(f, w, data, index)
        weights[index] = exp(min(w.memory.hypothesis.log_likelihood - best, 50))
        total += weights[index]
        if w.memory.hypothesis.blended != 0 and f.at.position >= 0:
            share = weights[index] * exp(w.memory.hypothesis.log_prior - log_prior)
            blended += share
            for i in range(6):
                shift[i] += share * (w.mean[i] - mean[i])
    add_scaled(mean, shift, 1 / blended, min(count, 6))
    for index in range(hypotheses):
        turn_to(f, w, data, index)
        share = weights[index] / total
        if share < NEGLIGIBLE:
            continue
        for i in range(count):
            apart[i] = w.mean[i] - mean[i]
        if f.at.position < 0 and count:
            turn_between(row + 1, w.memory.nominal.quaternion, apart + f.at.attitude)
        for i in range(count):
            for j in range(count):
                covariance[count * i + j] += share * (
                    (w.covariance[n * i + j] - own[n * i + j])
                    * (widening if i < 3 else 1.0) * (widening if j < 3 else 1.0)
                    + apart[i] * apart[j])


cdef void write_row(const Filter* f, const Work* w, double* row) noexcept nogil:
    cdef int count = f.layout.reported, i, j
    cdef double extra = 0
    cdef double shift[3]
    row[0] = w.memory.nominal.time
    memcpy(row + 1, w.memory.nominal.quaternion, 4 * sizeof(double))
    if f.at.attitude >= 0:
        angular_rate(f, w, row + 5)
        extra = unobservable_variance(&f.inertial, row + 5)
    else:
        row[5] = row[6] = row[7] = 0
    row[8] = row[9] = row[10] = 0
    if f.layout.gyro:
        times(f.gyro_to_body, f.inertial.gyro_offset, row + 8)
        add_scaled(row + 8, w.mean + f.at.gyro_bias, 1, 3)
    row += <int>ROW_HEAD
    for i in range(count):
        row[i] = w.mean[i]
        for j in range(count):
            row[count * (i + 1) + j] = w.covariance[i * f.layout.size + j]
    if f.at.attitude >= 0:
        for i in range(f.at.attitude, f.at.attitude + 3):
            row[count * (i + 1) + i] += extra + w.memory.attitude.fault_variance[i - f.at.attitude]
        row[count * (f.at.attitude + 3) + f.at.attitude + 2] += w.memory.attitude.north_variance
    for i in range(f.at.heading, f.at.heading + 2 * (f.at.heading >= 0)):
        row[count * (i + 1) + i] += w.memory.heading.ambiguous
    if f.at.position >= 0:
        extra = sqrt(covariance_inflation(f, w.memory))
        for i in range(3):
            scale_state(row + count, count, i, extra)
        set_scaled(shift, w.mean + f.at.velocity, f.ranges.delay_deviation, 3)
        for i in range(3):
            add_scaled(row + count * (f.at.position + i + 1) + f.at.position, shift, shift[i], 3)
