# The compiled twin of measurement.py.

cdef void measure_field(const Filter* f, Work* w, int kind, int source, const double* values,
                        double interval) noexcept nogil:
    cdef double view[9]
    cdef double north[2]
    cdef double rate[3]
    cdef double own[3]
    cdef double seen[3]
    cdef Local local
    cdef bint sound
    cdef double delay = f.magnetometer.delay
    cdef double span = w.memory.nominal.time - w.memory.field.last_update
    cdef int at = f.at.field_disturbance, i, j
    if is_stale(f, w, kind, source, values, w.memory.field.reference):
        return
    if f.adaptive_field and span < f.p.field.interval - interval / 2:
        return
    w.memory.field.last_update = w.memory.nominal.time
    if f.at.field_delay >= 0:
        delay += w.mean[f.at.field_delay]
    sensor_view(f, w, delay, f.magnetometer_mounting, view)
    read_vector(&f.magnetometer, w, values, 1, f.at.field_bias, &local)
    add_scaled(local.measured, w.memory.field.hard_iron, -1, 3)
    if f.at.field_strength >= 0:
        fold_strength(f, w, north)
        for i in range(3):
            put(&w.sparse, 2 + i, f.at.field_strength,
                view[3 * i] * north[0] + view[3 * i + 1] * north[1])
            put(&w.sparse, 2 + i, f.at.field_strength + 1, view[3 * i + 2])
    if f.at.field_delay >= 0:
        angular_rate(f, w, rate)
        transposed_times(f.magnetometer_mounting, rate, own)
        cross(own, local.measured, rate)
        for i in range(3):
            put(&w.sparse, 2 + i, f.at.field_delay, rate[i])
    if f.adaptive_field:
        transposed_times(view, local.measured, seen)
        adapt_field_variances(f, w, seen, min(span, f.p.gyro.max_interval))
    sound = w.memory.field.transient_variance < f.p.field.sound_disturbance ** 2
    w.memory.rest.last_compass = w.memory.nominal.time if sound else -INFINITY
    if at >= 0:
        for i in range(3):
            local.measured[i] -= dot(view + 3 * i, w.mean + at)
            for j in range(3):
                put(&w.sparse, 2 + i, at + j, view[3 * i + j])
    local.noise = f.field_noise
    if aim(f, w, view, w.memory.field.reference, &local, 3):
        update_vector(f, w, MAGNETOMETER, &local)


cdef void hold_field(const Filter* f, Work* w, int kind, int source, const double* values,
                     double interval) noexcept nogil:
    memcpy(w.memory.field.reference, values, 3 * sizeof(double))


APPLY[<int>MAGNETOMETER] = measure_field
APPLY[<int>FIELD_REFERENCE] = hold_field
