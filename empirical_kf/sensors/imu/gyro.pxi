# The compiled twin of gyro.py.

cdef inline void learn_gyro_noise(const Filter* f, Work* w, const double* rate,
                                  double interval) noexcept nogil:
    cdef AttitudeMemory* attitude = &w.memory.attitude
    cdef double* last_change = w.memory.gyro.last_change
    cdef double second[3]
    cdef double white
    cdef int i
    for i in range(3):
        second[i] = rate[i] - attitude.gyro_rate[i] - last_change[i]
        last_change[i] = rate[i] - attitude.gyro_rate[i]
    white = min(dot(second, second) * interval / 18, 4 * attitude.gyro_noise + 1e-7)
    attitude.gyro_noise += (white - attitude.gyro_noise) * min(interval / f.p.gyro.noise_time, 0.1)


cdef inline void allow_for_clipping(const Filter* f, Work* w, const double* values,
                                    double interval) noexcept nogil:
    cdef const GyroParameters* c = &f.p.gyro
    cdef GyroMemory* m = &w.memory.gyro
    cdef double matrix[9]
    cdef double body[3]
    cdef double axis[3]
    cdef double size, step, missed, variance
    cdef int i, j
    if (values[0] == m.last_reading[0] and values[1] == m.last_reading[1]
            and values[2] == m.last_reading[2]):
        return
    for i in range(3):
        size, step = fabs(values[i]), fabs(values[i] - m.last_reading[i])
        m.last_reading[i], m.peak = values[i], max(m.peak, size)
        if size < max(c.min_range, 0.95 * m.peak) or step > c.clip_flatness * size:
            m.clip_slope[i] = max(step / interval, m.clip_slope[i] / 2)
            m.clip_rate[i] = m.clip_angle[i] = 0
            continue
        m.clip_rate[i] = min(m.clip_rate[i] + m.clip_slope[i] * interval / 2, size)
        missed = min(m.clip_angle[i] + m.clip_rate[i] * interval, 1.0)
        rotation_matrix(w.memory.nominal.quaternion, matrix)
        for j in range(3):
            body[j] = f.gyro_to_body[3 * j + i]
        times(matrix, body, axis)
        variance = missed * missed - m.clip_angle[i] * m.clip_angle[i]
        add_outer(w, f.layout.size, f.at.attitude, axis, variance, 0.1 * variance)
        m.clip_angle[i] = missed
        if missed > c.reported_clip:
            m.clipped_at = size
            watch(f, w, ACCELEROMETER)
            watch(f, w, MAGNETOMETER)


cdef inline void allow_for_wrong_scale(const Filter* f, Work* w) noexcept nogil:
    cdef const GyroParameters* c = &f.p.gyro
    cdef int at = f.at.gyro_scale
    if at < 0 or w.mean[at] * w.mean[at] <= (
            c.suspect_sigmas * c.suspect_sigmas * f.initial_variance[at]):
        return
    if w.memory.gyro.scale_widened == 0:
        w.covariance[at * (f.layout.size + 1)] += c.wrong_scale_std * c.wrong_scale_std
        w.memory.gyro.scale_widened = 1
    if fabs(w.mean[at]) > c.wrong_scale_std / 2:
        watch(f, w, ACCELEROMETER)


cdef void read_gyro(const Filter* f, Work* w, int kind, int source, const double* values,
                    double interval) noexcept nogil:
    cdef double new[3]
    cdef double vector[3]
    cdef double turn[4]
    cdef double* old = w.memory.attitude.gyro_rate
    cdef double lead = interval / 2 + f.inertial.gyro_delay
    cdef int i
    for i in range(3):
        vector[i] = values[i] - f.inertial.gyro_offset[i]
    times(f.gyro_to_body, vector, new)
    if f.layout.gyro and 0 < interval <= f.p.gyro.max_interval:
        cross(old, new, vector)
        for i in range(3):
            vector[i] = (new[i] - old[i]) * lead + interval * (interval / 12 - lead / 2) * vector[i]
        exponential(vector, gyro_scale(f, w), turn)
        multiply(w.memory.nominal.quaternion, turn, w.memory.nominal.quaternion)
        learn_gyro_noise(f, w, new, interval)
        observe_rate(f, w, new, interval)
        if dot(new, new) > f.p.gyro.max_rate * f.p.gyro.max_rate:
            watch(f, w, ACCELEROMETER)
        allow_for_clipping(f, w, values, interval)
        allow_for_wrong_scale(f, w)
    else:
        w.memory.rest.last_motion = w.memory.nominal.time
    memcpy(old, new, sizeof(new))
    w.memory.attitude.gyro_interval = min(interval, f.p.gyro.max_interval)
    measure_rest(f, w)


APPLY[<int>GYRO] = read_gyro
