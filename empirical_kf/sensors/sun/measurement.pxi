# The compiled twin of measurement.py.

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
