# The compiled twin of attitude.py.

cdef inline double gyro_scale(const Filter* f, const Work* w) noexcept nogil:
    return 1 + w.mean[f.at.gyro_scale] if f.layout.inertial else 1


cdef inline void angular_rate(const Filter* f, const Work* w, double* out) noexcept nogil:
    cdef double scale = gyro_scale(f, w)
    cdef int i
    for i in range(3):
        if not f.layout.gyro:
            out[i] = w.mean[f.at.rate + i]
        else:
            out[i] = scale * (w.memory.attitude.gyro_rate[i] - w.mean[f.at.gyro_bias + i])


cdef inline void attitude_before(const Filter* f, Work* w, double delay,
                                 double* out) noexcept nogil:
    cdef double rate[3]
    cdef double turn[4]
    angular_rate(f, w, rate)
    exponential(rate, -delay, turn)
    multiply(w.memory.nominal.quaternion, turn, turn)
    rotation_matrix(turn, out)


cdef inline double unobservable_variance(const InertialModel* model,
                                         const double* rate) noexcept nogil:
    return (model.alignment_deviation * model.alignment_deviation
            + model.timing_deviation * model.timing_deviation * dot(rate, rate))


cdef void move_attitude(const Filter* f, Work* w, double span, double* average) noexcept nogil:
    cdef double rate[3]
    cdef double turn[4]
    cdef double after[9]
    cdef double scale = gyro_scale(f, w)
    cdef int i, j
    if span > f.p.attitude.max_hold and f.layout.gyro and f.layout.gravity:
        span = 0
    angular_rate(f, w, rate)
    rotation_matrix(w.memory.nominal.quaternion, average)
    add_scaled(w.memory.attitude.integrated_rate, rate, span, 3)
    exponential(rate, span, turn)
    multiply(w.memory.nominal.quaternion, turn, w.memory.nominal.quaternion)
    rotation_matrix(w.memory.nominal.quaternion, after)
    for i in range(3):
        for j in range(3):
            average[3 * i + j] = (average[3 * i + j] + after[3 * i + j]) / 2
            if not f.layout.gyro:
                put(&w.sparse, f.at.attitude + i, f.at.rate + j, average[3 * i + j] * span)
            else:
                put(&w.sparse, f.at.attitude + i, f.at.gyro_bias + j,
                    -scale * average[3 * i + j] * span)
        if f.layout.inertial:
            put(&w.sparse, f.at.attitude + i, f.at.gyro_scale,
                dot(average + 3 * i, rate) / scale * span)


cdef void add_attitude_noise(const Filter* f, Work* w, double span, const double* rate,
                             const double* average) noexcept nogil:
    cdef int n = f.layout.size, at = f.at.attitude, i
    cdef double variance, overdue, earlier, walk = f.inertial.gyro_bias_noise
    if not f.layout.gyro:
        for i in range(3):
            add_walk(w, n, at, 3, f.at.rate + i, average + i, 3, f.inertial.rate_noise, span)
        return
    variance = (max(f.inertial.gyro_noise, w.memory.attitude.gyro_noise * f.adaptive_gyro_noise)
                + f.inertial.gyro_scale_noise * dot(rate, rate)) * span
    overdue = w.memory.nominal.time - w.memory.status.last_stamp[<int>GYRO]
    overdue -= 2 * w.memory.attitude.gyro_interval
    if overdue > 0:
        earlier = max(overdue - span, 0.0)
        variance += min(
            f.inertial.rate_noise * (overdue * overdue * overdue - earlier * earlier * earlier) / 3,
            span)
    for i in range(3):
        add_noise(w, n, at + i, at + i, variance)
        add_noise(w, n, f.at.gyro_bias + i, f.at.gyro_bias + i, walk * span)
