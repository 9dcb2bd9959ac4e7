# The compiled twin of measurement.py and photodiodes.py.

cdef void measure_sun(const Filter* f, Work* w, int kind, int source, const double* values,
                      double interval) noexcept nogil:
    cdef double view[9]
    cdef Local local
    w.memory.rest.last_compass = w.memory.nominal.time
    if is_stale(f, w, kind, source, values, w.memory.sun.reference):
        return
    sensor_view(f, w, f.sun.delay, f.sun_mounting, view)
    read_vector(&f.sun, w, values, 1 / sqrt(dot(values, values)), f.at.sun_bias, &local)
    local.noise = f.sun_noise
    if aim(f, w, view, w.memory.sun.reference, &local, 3):
        update_vector(f, w, SUN, &local)


cdef void measure_photodiode(const Filter* f, Work* w, int kind, int source, const double* values,
                             double interval) noexcept nogil:
    cdef double sensor[9]
    cdef double view[3]
    cdef const Cells* diodes = &f.cells[<int>PHOTODIODES]
    cdef const double* normal = diodes.normals + 3 * source
    cdef Local local
    cdef int j
    if is_stale(f, w, kind, source, values, w.memory.sun.reference):
        return
    sensor_view(f, w, f.sun.delay, f.sun_mounting, sensor)
    for j in range(3):
        view[j] = normal[0] * sensor[j] + normal[1] * sensor[3 + j] + normal[2] * sensor[6 + j]
    local.measured[0], local.noise = values[0], diodes.noise + source
    w.sparse.count = 0
    if aim(f, w, view, w.memory.sun.reference, &local, 1):
        update(f, w, PHOTODIODES, &local, 2, 1)


cdef void hold_sun(const Filter* f, Work* w, int kind, int source, const double* values,
                   double interval) noexcept nogil:
    cdef double length = sqrt(dot(values, values))
    set_scaled(w.memory.sun.reference, values, 1 / length if length > 0 else 1, 3)


APPLY[<int>SUN] = measure_sun
APPLY[<int>PHOTODIODES] = measure_photodiode
APPLY[<int>SUN_REFERENCE] = hold_sun
