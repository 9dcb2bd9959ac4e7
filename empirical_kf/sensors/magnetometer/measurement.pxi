# The compiled twin of measurement.py and currents.py.

cdef inline void take_off_calibration(const Filter* f, Work* w, const double* view,
                                      Local* local) noexcept nogil:
    cdef double field[3]
    cdef double effect
    cdef int i, j, k
    times(view, w.memory.field.reference, field)
    for i in range(3):
        for j in range(12):
            effect = f.field_calibration[12 * i + j]
            for k in range(3):
                effect += field[k] * f.field_calibration[12 * (3 + 3 * i + k) + j]
            local.measured[i] -= effect * w.mean[f.at.field_calibration + j]
            put(&w.sparse, 2 + i, f.at.field_calibration + j, effect)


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
    memcpy(own, values, sizeof(own))
    for i in range(f.currents if w.memory.currents.count == f.currents else 0):
        add_scaled(own, f.current_fields + 3 * i, -w.memory.currents.values[i], 3)
    read_vector(&f.magnetometer, w, own, 1, f.at.field_bias, &local)
    add_scaled(local.measured, w.memory.field.hard_iron, -1, 3)
    if f.at.field_calibration >= 0:
        take_off_calibration(f, w, view, &local)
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
        update_vector(f, w, MAGNETOMETER, &local, w.memory.field.reference)


cdef void hold_field(const Filter* f, Work* w, int kind, int source, const double* values,
                     double interval) noexcept nogil:
    memcpy(w.memory.field.reference, values, 3 * sizeof(double))
    memcpy(w.memory.orbit.field, values, 3 * sizeof(double))


cdef void hold_current(const Filter* f, Work* w, int kind, int source, const double* values,
                       double interval) noexcept nogil:
    w.memory.currents.values[source], w.memory.currents.count = values[0], values[1]


APPLY[<int>MAGNETOMETER] = measure_field
APPLY[<int>FIELD_REFERENCE] = hold_field
APPLY[<int>CURRENTS] = hold_current
