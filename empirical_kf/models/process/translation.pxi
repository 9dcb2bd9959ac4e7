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
    cdef const TranslationParameters* c = &f.p.translation
    cdef TranslationMemory* m = &w.memory.translation
    cdef double horizontal = w.memory.noise_scales.log_factor[<int>HORIZONTAL], one = 1
    cdef double vertical = w.memory.noise_scales.log_factor[<int>VERTICAL]
    cdef double density = f.motion.acceleration_noise, climb = f.motion.vertical_noise
    cdef int n = f.layout.size, i
    if is_driven(f, w):
        density = climb = f.motion.inertial_noise
        horizontal, vertical = min(horizontal, c.max_log_factor), min(vertical, c.max_log_factor)
        if w.memory.nominal.time - m.last_velocity < c.velocity_timeout:
            horizontal = max(horizontal, 0.0)
    density *= exp(horizontal)
    for i in range(2):
        add_walk(w, n, i, 1, 3 + i, &one, 1, density, span)
    if f.axes[2] != 0 and m.constant_height != 0:
        add_noise(w, n, 2, 2, c.floor_noise * speed * span)
    elif f.axes[2] != 0:
        add_walk(w, n, 2, 1, 5, &one, 1, climb * exp(vertical), span)
