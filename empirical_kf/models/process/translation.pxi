# The compiled twin of translation.py.

cdef inline double evident_speed(const Filter* f, const Work* w) noexcept nogil:
    cdef double square = dot(w.mean + 3, w.mean + 3)
    cdef int i
    for i in range(3, 6):
        square -= w.covariance[i * (f.layout.size + 1)]
    return sqrt(max(square, 0.0))


cdef inline bint is_driven(const Filter* f, const Work* w) noexcept nogil:
    cdef double silence = w.memory.nominal.time - w.memory.translation.last_acceleration
    return silence < f.p.translation.input_timeout


cdef inline void move_position(const Filter* f, Work* w, double span) noexcept nogil:
    cdef int i
    for i in range(3):
        w.mean[f.at.position + i] += w.mean[f.at.velocity + i] * span
        put(&w.sparse, f.at.position + i, f.at.velocity + i, span)


cdef inline void add_position_noise(const Filter* f, Work* w, double span,
                                    double speed) noexcept nogil:
    cdef TranslationMemory* m = &w.memory.translation
    cdef double one = 1, density = w.memory.noise_scales.log_factor[<int>HORIZONTAL], climb
    cdef bint driven = is_driven(f, w)
    cdef int n = f.layout.size, i
    if driven and w.memory.nominal.time - m.last_velocity < f.p.translation.velocity_timeout:
        density = max(density, 0.0)
    density = exp(density)
    density *= f.motion.inertial_noise if driven else f.motion.acceleration_noise
    for i in range(2):
        add_walk(w, n, f.at.position + i, 1, f.at.velocity + i, &one, 1, density, span)
    if f.axes[2] == 0:
        return
    if m.constant_height != 0:
        add_noise(w, n, 2, 2, f.p.translation.floor_noise * speed * span)
    else:
        climb = f.motion.inertial_noise if driven else f.motion.vertical_noise
        add_walk(w, n, f.at.position + 2, 1, f.at.velocity + 2, &one, 1,
                 climb * exp(w.memory.noise_scales.log_factor[<int>VERTICAL]), span)
