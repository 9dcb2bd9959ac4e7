# The compiled twin of translation.py.

cdef inline void move_position(const Filter* f, Work* w, double span) noexcept nogil:
    cdef int i
    for i in range(3):
        w.mean[f.at.position + i] += w.mean[f.at.velocity + i] * span
        put(&w.sparse, f.at.position + i, f.at.velocity + i, span)


cdef inline void add_position_noise(const Filter* f, Work* w, double span) noexcept nogil:
    cdef double one = 1, density = exp(w.memory.noise_scales.log_factor[<int>HORIZONTAL]), climb
    cdef double silence = w.memory.nominal.time - w.memory.status.last_stamp[<int>ACCELEROMETER]
    cdef bint driven = f.at.accelerometer_errors >= 0 and silence < f.p.translation.input_timeout
    cdef int n = f.layout.size, i
    density *= f.motion.inertial_noise if driven else f.motion.acceleration_noise
    for i in range(2):
        add_walk(w, n, f.at.position + i, 1, f.at.velocity + i, &one, 1, density, span)
    if f.axes[2] == 0:
        return
    if w.memory.translation.constant_height != 0:
        add_noise(w, n, f.at.position + 2, f.at.position + 2, f.p.translation.floor_noise * span)
    else:
        climb = f.motion.inertial_noise if driven else f.motion.vertical_noise
        add_walk(w, n, f.at.position + 2, 1, f.at.velocity + 2, &one, 1,
                 climb * exp(w.memory.noise_scales.log_factor[<int>VERTICAL]), span)
