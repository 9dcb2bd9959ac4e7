# The compiled twin of output.py.

cdef void write_mixture(const Filter* f, Work* w, double* data, int hypotheses,
                        double* row) noexcept nogil:
    """Write the row whose covariance is the mean square error over all hypotheses."""
    cdef int count = f.layout.reported, n = f.layout.size, index, i, j
    cdef double* mean = row + <int>ROW_HEAD
    cdef double* covariance = mean + count
    cdef const double* own
    cdef double weights[MAX_HYPOTHESES]
    cdef double shift[6]
    cdef double total = 1, blended = 1, share, best, log_prior, widening
    turn_to(f, w, data, 0)
    write_row(f, w, row)
    if hypotheses == 1:
        return
    own, weights[0] = w.covariance, 1
    best, log_prior = w.memory.hypothesis.log_likelihood, w.memory.hypothesis.log_prior
    widening = sqrt(covariance_inflation(f, w.memory))
    memset(shift, 0, sizeof(shift))
    for index in range(1, hypotheses):
        turn_to(f, w, data, index)
        weights[index] = exp(min(w.memory.hypothesis.log_likelihood - best, 50))
        total += weights[index]
        if w.memory.hypothesis.blended != 0:
            share = weights[index] * exp(w.memory.hypothesis.log_prior - log_prior)
            blended += share
            for i in range(6):
                shift[i] += share * (w.mean[i] - mean[i])
    add_scaled(mean, shift, 1 / blended, 6)
    for index in range(hypotheses):
        turn_to(f, w, data, index)
        share = weights[index] / total
        for i in range(count):
            for j in range(count):
                covariance[count * i + j] += share * (
                    (w.covariance[n * i + j] - own[n * i + j])
                    * (widening if i < 3 else 1.0) * (widening if j < 3 else 1.0)
                    + (w.mean[i] - mean[i]) * (w.mean[j] - mean[j]))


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
