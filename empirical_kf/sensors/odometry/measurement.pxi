# The compiled twin of measurement.py.

cdef void drive(const Filter* f, Work* w, int kind, int source, const double* values,
                double interval) noexcept nogil:
    cdef double body[3]
    cdef double levelled[3]
    cdef double measured[3]
    cdef double tangent[2]
    cdef Sparse jacobian
    cdef int n = f.layout.size, errors = f.at.odometry_errors, turn = f.at.turn, at = f.at.heading
    cdef int axis, place, pace
    cdef double gain = 1 + w.mean[errors], lead = 0, rate = 0, change = 0, cosine, sine, density
    cdef double speed = hypot(values[0], values[1]) + f.p.odometry.creep
    cdef double slip = exp(w.memory.noise_scales.log_factor[<int>HORIZONTAL])
    cdef double angle = -values[2] * f.motion.odometry_delay
    if not interval <= f.p.odometry.max_interval:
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
        add_noise(w, n, place, place, slip * f.motion.odometry_noise * speed * interval)
        add_noise(w, n, pace, pace, slip * f.motion.odometry_noise * speed)
    if turn >= 0:
        density = slip * f.motion.odometry_turn_noise * (fabs(values[2]) + speed)
        add_noise(w, n, at, at, tangent[0] * tangent[0] * density * interval)
        add_noise(w, n, at, at + 1, tangent[0] * tangent[1] * density * interval)
        add_noise(w, n, at + 1, at + 1, tangent[1] * tangent[1] * density * interval)
        add_noise(w, n, turn, turn, density)


APPLY[<int>ODOMETRY] = drive
