# models/motion.py, models/odometry.py and models/ranging.py.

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
    cdef double density, one = 1
    cdef double silence = w.held.time - w.held.heard[<int>ACCELEROMETER]
    cdef int i
    for i in range(3):
        density = f.motion.acceleration_noise if i < 2 else f.motion.vertical_noise
        if f.at.drift >= 0 and silence < f.constants.accelerometer_timeout:
            density = f.motion.inertial_noise
        add_walk(w, f.at.size, f.at.position + i, 1, f.at.velocity + i, &one, 1,
                 density * f.axes[i], span)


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


cdef void drive(const Filter* f, Work* w, const double* values, double interval) noexcept nogil:
    cdef double body[3]
    cdef double levelled[3]
    cdef double measured[3]
    cdef double tangent[2]
    cdef Sparse jacobian
    cdef int n = f.at.size, errors = f.at.odometry, turn = f.at.turn, at = f.at.heading
    cdef int axis, place, pace
    cdef double gain = 1 + w.mean[errors], lead = 0, rate = 0, change = 0, cosine, sine, density
    cdef double speed = hypot(values[0], values[1]) + f.constants.creep
    cdef double angle = -values[2] * f.motion.odometry_delay
    if not interval <= f.constants.odometry_interval:
        interval = 0
    if interval != 0:
        lead = interval / 2 + f.motion.odometry_delay
    if turn >= 0:
        rate = values[2] * (1 + w.mean[errors + 1]) + w.mean[errors + 2]
        change = (rate - w.mean[turn]) * lead
    cosine, sine = cos(angle + change), sin(angle + change)
    body[0], body[1] = cosine * values[0] - sine * values[1], sine * values[0] + cosine * values[1]
    body[2] = 0
    level(f, w, body, levelled)
    to_world(f, w, levelled, measured, &jacobian)

    begin_transition(w, n)
    for axis in range(2):
        place, pace = f.at.position + axis, f.at.velocity + axis
        w.mean[place] += (measured[axis] * gain - w.mean[pace]) * lead
        w.mean[pace] = measured[axis] * gain
        put_row(&w.sparse, place, &jacobian, axis, gain * lead)
        put(&w.sparse, place, errors, measured[axis] * lead)
        put(&w.sparse, place, pace, -lead)
        w.scale[pace] = 0
        put_row(&w.sparse, pace, &jacobian, axis, gain)
        put(&w.sparse, pace, errors, measured[axis])
    if turn >= 0:
        cosine, sine = cos(change), sin(change)
        tangent[0] = -(sine * w.mean[at] + cosine * w.mean[at + 1])
        tangent[1] = cosine * w.mean[at] - sine * w.mean[at + 1]
        w.mean[at], w.mean[at + 1], w.mean[turn] = tangent[1], -tangent[0], rate
        put(&w.sparse, at, at + 1, -sine)
        put(&w.sparse, at + 1, at, sine)
        for axis in range(2):
            w.scale[at + axis] = cosine
            put(&w.sparse, at + axis, errors + 1, tangent[axis] * values[2] * lead)
            put(&w.sparse, at + axis, errors + 2, tangent[axis] * lead)
            put(&w.sparse, at + axis, turn, -tangent[axis] * lead)
        w.scale[turn] = 0
        put(&w.sparse, turn, errors + 1, values[2])
        put(&w.sparse, turn, errors + 2, 1)
    transform(w, n, True)

    for axis in range(2):
        place, pace = f.at.position + axis, f.at.velocity + axis
        add_noise(w, n, place, place, f.motion.odometry_noise * speed * interval)
        add_noise(w, n, pace, pace, f.motion.odometry_noise * speed)
    if turn >= 0:
        density = f.motion.odometry_turn_noise * (fabs(values[2]) + speed)
        add_noise(w, n, at, at, tangent[0] * tangent[0] * density * interval)
        add_noise(w, n, at, at + 1, tangent[0] * tangent[1] * density * interval)
        add_noise(w, n, at + 1, at + 1, tangent[1] * tangent[1] * density * interval)
        add_noise(w, n, turn, turn, density)


cdef inline int find_slot(const Filter* f, const Held* held, double link) noexcept nogil:
    cdef int slot
    for slot in range(f.at.slots):
        if held.slot_link[slot] == link:
            return slot
    return -1


cdef void measure_range(const Filter* f, Work* w, int index, double distance) noexcept nogil:
    cdef const Link* link = f.links + index
    cdef double arm[3]
    cdef Local local
    cdef int slot = find_slot(f, w.held, index), first, i
    cdef double bias = 0
    level(f, w, link.lever, arm)
    to_world(f, w, arm, local.shape, &w.sparse)
    for i in range(3):
        local.shape[i] = (w.mean[f.at.position + i] - f.ranges.delay * w.mean[f.at.velocity + i]
                          + local.shape[i] - link.anchor[i])
        put(&w.sparse, i, f.at.position + i, 1)
        put(&w.sparse, i, f.at.velocity + i, -f.ranges.delay)
    local.shape[3] = 1 + f.ranges.scale
    local.noise = f.range_noise + <int>link.shape
    local.widening = 1

    first = w.sparse.count
    if f.at.range_common >= 0:
        put(&w.sparse, 3, f.at.range_common, 1)
    if slot < 0:
        local.widening = sqrt(1 + link.slow_variance / (local.noise.spread * local.noise.spread))
    else:
        w.held.slot_heard[slot] = w.held.time
        if f.at.link_bias >= 0:
            put(&w.sparse, 3, f.at.link_bias + slot, 1)
        if f.at.link_offset >= 0:
            put(&w.sparse, 3, f.at.link_offset + slot, 1)
    for i in range(first, w.sparse.count):
        bias += w.sparse.value[i] * w.mean[w.sparse.column[i]]
    if w.detail != NULL:
        w.detail[<int>BIAS] = bias
    local.measured[0] = distance - link.offset - bias
    update(f, w, RANGE, &local, 3, 1)
