# The compiled twin of heading.py.

cdef inline bint heading_is_found(const Filter* f, const Work* w) noexcept nogil:
    cdef int at = f.at.heading, stride = f.layout.size + 1
    return at < 0 or w.covariance[at * stride] + w.covariance[(at + 1) * stride] < (
        f.p.heading.found_share * (w.mean[at] * w.mean[at] + w.mean[at + 1] * w.mean[at + 1]))


cdef inline void weigh_shrinkage(const Filter* f, Work* w, double span,
                                 double speed) noexcept nogil:
    cdef double lack = 0.5
    cdef int i
    if f.at.heading >= 0 and max(speed, evident_speed(f, w)) > f.p.heading.slow_speed:
        for i in range(f.at.heading, f.at.heading + 2):
            lack -= w.mean[i] * w.mean[i] + w.covariance[i * (f.layout.size + 1)]
        w.memory.hypothesis.log_likelihood -= f.p.heading.shrinkage_cost * max(lack, 0.0) * span


cdef double move_heading(const Filter* f, Work* w, double span) noexcept nogil:
    """Return the variance that relaxing adds to each component."""
    cdef int at = f.at.heading, n = f.layout.size, i
    cdef double* h = w.mean + at
    cdef double* spread = w.covariance + at * n + at
    cdef double square = h[0] * h[0] + h[1] * h[1], variance = spread[0] + spread[n + 1]
    cdef bint found = heading_is_found(f, w)
    cdef double cosine = 1, sine = 0, relaxing = 0, kept, first, second
    if f.at.turn >= 0:
        cosine, sine = cos(w.mean[f.at.turn] * span), sin(w.mean[f.at.turn] * span)
        relaxing = min(w.covariance[f.at.turn * (n + 1)], 1.0) * min(
            w.memory.nominal.time - w.memory.translation.last_velocity, 1.0)
    if found:
        kept = 1 / sqrt(square)
    else:
        kept = exp(-(relaxing + max(0.5 - square - variance, 0.0)) * span / 2)
    h[0], h[1] = h[0] * kept, h[1] * kept
    for i in range(2):
        first = ((i == 0) - found * h[0] * h[i]) * kept
        second = ((i == 1) - found * h[1] * h[i]) * kept
        w.scale[at + i] = 0
        put(&w.sparse, at, at + i, cosine * first - sine * second)
        put(&w.sparse, at + 1, at + i, sine * first + cosine * second)
    if f.at.turn >= 0:
        h[0], h[1] = cosine * h[0] - sine * h[1], sine * h[0] + cosine * h[1]
        put(&w.sparse, at, f.at.turn, -h[1] * span)
        put(&w.sparse, at + 1, f.at.turn, h[0] * span)
    return 0 if found else (1 - kept * kept) / 2


cdef void add_heading_noise(const Filter* f, Work* w, double span, double relaxed) noexcept nogil:
    cdef int at = f.at.heading, n = f.layout.size
    cdef double tangent[2]
    add_noise(w, n, at, at, relaxed)
    add_noise(w, n, at + 1, at + 1, relaxed)
    if f.at.turn >= 0:
        tangent[0], tangent[1] = -w.mean[at + 1], w.mean[at]
        add_walk(w, n, at, 2, f.at.turn, tangent, 1, f.motion.turn_noise, span)


cdef inline void level(const Filter* f, Work* w, const double* vector, double* out) noexcept nogil:
    cdef double matrix[9]
    if f.layout.tilted:
        rotation_matrix(w.memory.nominal.quaternion, matrix)
        times(matrix, vector, out)
    else:
        memcpy(out, vector, 3 * sizeof(double))


cdef inline void to_world(const Filter* f, Work* w, const double* v, double* out,
                          Sparse* jacobian) noexcept nogil:
    """Start a Jacobian with the three rows of the turned vector."""
    cdef double cosine = 1, sine = 0
    cdef int at = f.at.heading
    jacobian.count = 0
    if at >= 0:
        cosine, sine = w.mean[at], w.mean[at + 1]
        put(jacobian, 0, at, v[0])
        put(jacobian, 0, at + 1, -v[1])
        put(jacobian, 1, at, v[1])
        put(jacobian, 1, at + 1, v[0])
    out[0], out[1], out[2] = cosine * v[0] - sine * v[1], sine * v[0] + cosine * v[1], v[2]
    if f.layout.inertial:
        at = f.at.attitude
        put(jacobian, 0, at, sine * v[2])
        put(jacobian, 0, at + 1, cosine * v[2])
        put(jacobian, 0, at + 2, -out[1])
        put(jacobian, 1, at, -cosine * v[2])
        put(jacobian, 1, at + 1, sine * v[2])
        put(jacobian, 1, at + 2, out[0])
        put(jacobian, 2, at, v[1])
        put(jacobian, 2, at + 1, -v[0])


cdef inline void to_body(const Filter* f, Work* w, const double* v, double* out) noexcept nogil:
    cdef double cosine = f.layout.inertial, sine = 0
    cdef double matrix[9]
    cdef double levelled[3]
    if f.at.heading >= 0:
        cosine, sine = w.mean[f.at.heading], w.mean[f.at.heading + 1]
    out[0], out[1], out[2] = cosine * v[0] + sine * v[1], cosine * v[1] - sine * v[0], v[2]
    if f.layout.inertial:
        memcpy(levelled, out, sizeof(levelled))
        rotation_matrix(w.memory.nominal.quaternion, matrix)
        transposed_times(matrix, levelled, out)
