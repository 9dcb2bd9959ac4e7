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
        update_vector(f, w, SUN, &local, w.memory.sun.reference)


cdef void measure_photodiode(const Filter* f, Work* w, int kind, int source, const double* values,
                             double interval) noexcept nogil:
    cdef double sensor[9]
    cdef double view[3]
    cdef const Cells* diodes = &f.cells[<int>PHOTODIODES]
    cdef const double* normal = diodes.normals + 3 * source
    cdef double light[3]
    cdef double earth[3]
    cdef double albedo, reflected
    cdef Local local
    cdef int j
    if is_stale(f, w, kind, source, values, w.memory.sun.reference):
        return
    sensor_view(f, w, f.sun.delay, f.sun_mounting, sensor)
    for j in range(3):
        view[j] = normal[0] * sensor[j] + normal[1] * sensor[3 + j] + normal[2] * sensor[6 + j]
    local.measured[0], local.noise = values[0], diodes.noise + source
    w.sparse.count = 0
    memcpy(light, w.memory.sun.reference, sizeof(light))
    if f.at.albedo >= 0:
        earthlight(f, w.memory.orbit.position, light, view, earth)
        albedo, reflected = f.albedo + w.mean[f.at.albedo], dot(view, earth)
        if dot(view, light) < 0 and values[0] < f.p.albedo.brightest * albedo * reflected:
            return
        add_scaled(light, earth, albedo, 3)
        put(&w.sparse, 2, f.at.albedo, reflected)
        local.measured[0] -= dot(normal, w.mean + f.at.stray_light)
        for j in range(3):
            put(&w.sparse, 2, f.at.stray_light + j, normal[j])
    if not aim(f, w, view, light, &local, 1):
        return
    if f.layout.in_orbit:
        update_in_orbit(f, w, PHOTODIODES, &local, 1, 1)
    else:
        update(f, w, PHOTODIODES, &local, 2, 1)


cdef void hold_sun(const Filter* f, Work* w, int kind, int source, const double* values,
                   double interval) noexcept nogil:
    cdef double length = sqrt(dot(values, values))
    set_scaled(w.memory.sun.reference, values, 1 / length if length > 0 else 1, 3)


APPLY[<int>SUN] = measure_sun
APPLY[<int>PHOTODIODES] = measure_photodiode
APPLY[<int>SUN_REFERENCE] = hold_sun
