# models/vectors.py.

cdef inline void transposed_times(const double* matrix, const double* vector,
                                  double* out) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i] = matrix[i] * vector[0] + matrix[3 + i] * vector[1] + matrix[6 + i] * vector[2]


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


cdef void measure_field(const Filter* f, Work* w, const double* values,
                        double interval) noexcept nogil:
    cdef double view[9]
    cdef double north[2]
    cdef double rate[3]
    cdef double own[3]
    cdef double seen[3]
    cdef Local local
    cdef double delay = f.magnetometer.delay, span = w.held.time - w.held.habits.field_time
    cdef int at = f.at.field_disturbance, i, j
    if f.adapts and span < f.field.interval - interval / 2:
        return
    w.held.habits.field_time = w.held.time
    if f.at.field_delay >= 0:
        delay += w.mean[f.at.field_delay]
    sensor_view(f, w, delay, f.magnetometer_mounting, view)
    read_vector(&f.magnetometer, w, values, 1, f.at.field_bias, &local)
    add_scaled(local.measured, w.held.habits.iron, -1, 3)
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
    if f.adapts:
        transposed_times(view, local.measured, seen)
        follow_field(f, w, seen, min(span, f.constants.inertial_interval))
    if at >= 0:
        for i in range(3):
            local.measured[i] -= dot(view + 3 * i, w.mean + at)
            for j in range(3):
                put(&w.sparse, 2 + i, at + j, view[3 * i + j])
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
