# models/motion.py.

cdef inline void add_walk(Work* w, int n, int level, int levels, int rate, const double* gain,
                          int stride, double density, double span) noexcept nogil:
    """The noise of `Transition.integrate` for one rate, whose gains lie `stride` apart."""
    cdef double walk = density * span
    cdef int i, j
    add_noise(w, n, rate, rate, walk)
    for i in range(levels):
        add_noise(w, n, level + i, rate, gain[i * stride] * walk * span / 2)
        for j in range(i + 1):
            add_noise(w, n, level + i, level + j,
                      gain[i * stride] * gain[j * stride] * walk * span * span / 3)


cdef inline void move_position(const Filter* f, Work* w, double span) noexcept nogil:
    cdef int i
    for i in range(3):
        w.mean[f.at.position + i] += w.mean[f.at.velocity + i] * span
        put(&w.sparse, f.at.position + i, f.at.velocity + i, span)


cdef inline void add_position_noise(const Filter* f, Work* w, double span) noexcept nogil:
    cdef double one = 1, level = exp(w.held.level[<int>MOTION]), climb
    cdef double silence = w.held.time - w.held.heard[<int>ACCELEROMETER]
    cdef bint driven = f.at.drift >= 0 and silence < f.constants.accelerometer_timeout
    cdef int n = f.at.size, i
    level *= f.motion.inertial_noise if driven else f.motion.acceleration_noise
    for i in range(2):
        add_walk(w, n, f.at.position + i, 1, f.at.velocity + i, &one, 1, level, span)
    if f.axes[2] == 0:
        return
    if w.held.steady != 0:
        add_noise(w, n, f.at.position + 2, f.at.position + 2, f.constants.steady_noise * span)
    else:
        climb = f.motion.inertial_noise if driven else f.motion.vertical_noise
        add_walk(w, n, f.at.position + 2, 1, f.at.velocity + 2, &one, 1,
                 climb * exp(w.held.level[<int>CLIMB]), span)


cdef double move_heading(const Filter* f, Work* w, double span) noexcept nogil:
    """Return the variance that relaxing adds to each component."""
    cdef int at = f.at.heading, n = f.at.size, i
    cdef double* h = w.mean + at
    cdef double* spread = w.covariance + at * n + at
    cdef double square = h[0] * h[0] + h[1] * h[1], variance = spread[0] + spread[n + 1]
    cdef bint found = variance < f.constants.heading_found * square
    cdef double cosine = 1, sine = 0, relaxing = 0, kept, first, second
    if f.at.turn >= 0:
        cosine, sine = cos(w.mean[f.at.turn] * span), sin(w.mean[f.at.turn] * span)
        relaxing = min(w.covariance[f.at.turn * (n + 1)], 1.0)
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
    cdef int at = f.at.heading, n = f.at.size
    cdef double tangent[2]
    add_noise(w, n, at, at, relaxed)
    add_noise(w, n, at + 1, at + 1, relaxed)
    if f.at.turn >= 0:
        tangent[0], tangent[1] = -w.mean[at + 1], w.mean[at]
        add_walk(w, n, at, 2, f.at.turn, tangent, 1, f.motion.turn_noise, span)


cdef inline void level(const Filter* f, Work* w, const double* vector, double* out) noexcept nogil:
    cdef double matrix[9]
    if f.at.inertial:
        rotation_matrix(w.held.quaternion, matrix)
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
    if f.at.inertial:
        at = f.at.attitude
        put(jacobian, 0, at, sine * v[2])
        put(jacobian, 0, at + 1, cosine * v[2])
        put(jacobian, 0, at + 2, -out[1])
        put(jacobian, 1, at, -cosine * v[2])
        put(jacobian, 1, at + 1, sine * v[2])
        put(jacobian, 1, at + 2, out[0])
        put(jacobian, 2, at, v[1])
        put(jacobian, 2, at + 1, -v[0])


cdef void drive_velocity(const Filter* f, Work* w, const double* matrix, const double* body,
                         double span) noexcept nogil:
    """Add the step of `motion.drive_velocity` to `w.sparse`."""
    cdef double corrected[3]
    cdef double force[3]
    cdef double acceleration[3]
    cdef double column[3]
    cdef double cosine = 1, sine = 0
    cdef Sparse jacobian
    cdef int at = f.at.drift, i, j
    for i in range(3):
        corrected[i] = (1 + w.mean[at + 3]) * body[i] + w.mean[at + i]
    times(matrix, corrected, force)
    to_world(f, w, force, acceleration, &jacobian)
    acceleration[2] -= f.constants.gravity
    if f.at.heading >= 0:
        cosine, sine = w.mean[f.at.heading], w.mean[f.at.heading + 1]
    for j in range(4):
        for i in range(3):
            column[i] = matrix[3 * i + j] if j < 3 else dot(matrix + 3 * i, body)
        put(&jacobian, 0, at + j, cosine * column[0] - sine * column[1])
        put(&jacobian, 1, at + j, sine * column[0] + cosine * column[1])
        put(&jacobian, 2, at + j, column[2])
    for i in range(3 if f.axes[2] != 0 and w.held.steady == 0 else 2):
        w.mean[f.at.velocity + i] += acceleration[i] * span
        put_row(&w.sparse, f.at.velocity + i, &jacobian, i, span)
