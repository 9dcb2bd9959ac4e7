# What one event does: the private methods of reference.py.

cdef inline void turn_to(const Filter* f, Work* w, double* data, int index) noexcept nogil:
    data += index * f.layout.data_size
    w.memory = <Memory*>data
    w.mean = data + f.layout.memory_size
    w.covariance = w.mean + f.layout.size
    w.sensitivity = w.covariance + f.layout.size * f.layout.size
    w.gains = f.layout.gains


cdef inline bint advance(const Filter* f, Work* w, double* data, int hypotheses, int shown,
                         const double* event, bint reviewed) noexcept nogil:
    """Take every hypothesis through an event, unless it needs a review. End on the one shown."""
    cdef double* detail = w.detail
    cdef double* transition = w.record.transition
    cdef bint due = not reviewed and needs_review(f, data, hypotheses, event)
    cdef int count, index
    for count in range(hypotheses):
        index = count + (count >= shown) if count + 1 < hypotheses else shown
        turn_to(f, w, data, index)
        w.detail = detail if index == shown else NULL
        w.record.transition = transition if index == shown else NULL
        predict(f, w, event[0])
        if not due:
            apply(f, w, event)
    return not due


cdef inline bint needs_review(const Filter* f, const double* data, int hypotheses,
                              const double* event) noexcept nogil:
    cdef const Memory* best = <const Memory*>data
    cdef const Status* status = &best.status
    cdef double time = event[0]
    cdef int kind = <int>event[1]
    if time >= status.review_after[kind] and (
            time < status.watch_until[kind]
            or status.nis_failures[kind] > f.p.nis.review_share
            or time - status.last_stamp[kind] > SILENCE):
        return True
    if kind == RANGE:
        return bank_is_due(f, data, hypotheses, time) or lacks_slot(f, best, event)
    if (not (status.enabled[<int>RANGE] != 0 and time - status.last_stamp[<int>RANGE] <= SILENCE)
            and bank_is_due(f, data, hypotheses, time)):
        return True
    return kind >= POSE_0 and not f.uncompiled[kind] and has_stepped(f, data, hypotheses, kind)


cdef inline bint bank_is_due(const Filter* f, const double* data, int hypotheses,
                             double time) noexcept nogil:
    cdef const Hypothesis* best = &(<const Memory*>data).hypothesis
    cdef const Hypothesis* other
    cdef int index
    for index in range(1, hypotheses):
        other = &(<const Memory*>(data + index * f.layout.data_size)).hypothesis
        if (other.log_likelihood + other.log_prior
                > best.log_likelihood + best.log_prior + HYSTERESIS):
            return True
    return time >= best.next_review


cdef void predict(const Filter* f, Work* w, double time) noexcept nogil:
    cdef double span = min(time - w.memory.nominal.time, MAX_SPAN)
    cdef double decay = 0, kept = 1
    cdef double relaxed = 0, speed = 0
    cdef double rate[3]
    cdef double average[9]
    cdef int n = f.layout.size, i
    if not span > 0:
        return
    w.memory.nominal.time = time
    w.sparse.count = 0
    for i in range(n):
        if f.decay[i] != decay:
            decay = f.decay[i]
            kept = exp(-decay * span)
        w.scale[i] = kept
        w.mean[i] *= kept
    if f.adaptive_field and is_frozen(f, w):
        freeze_disturbance(f, w)
    if f.at.position >= 0:
        if w.memory.translation.constant_height != 0:
            speed = evident_speed(f, w)
        move_position(f, w, span)
    if f.at.heading >= 0:
        relaxed = move_heading(f, w, span)
    if f.at.dynamics >= 0:
        move_rigid_body(f, w, span, average)
    elif f.at.attitude >= 0:
        angular_rate(f, w, rate)
        move_attitude(f, w, span, average)
    if f.at.gyro_drift >= 0:
        move_gyro_bias(f, w, span)
    transform(w, n, True)

    for i in range(f.layout.reported, n):
        w.covariance[i * (n + 1)] += f.variance[i] * (1 - w.scale[i] * w.scale[i])
    if f.at.position >= 0:
        add_position_noise(f, w, span, speed)
    if f.at.heading >= 0:
        add_heading_noise(f, w, span, relaxed)
    if f.at.dynamics >= 0:
        add_torque_noise(f, w, span, average)
    elif f.at.attitude >= 0:
        add_attitude_noise(f, w, span, rate, average)
    if f.uncompiled_process:
        predict_uncompiled(f, w, span)


cdef inline void apply(const Filter* f, Work* w, const double* event) noexcept nogil:
    cdef Status* status = &w.memory.status
    cdef int kind = <int>event[1]
    cdef double interval = event[0] - status.last_stamp[kind]
    status.last_stamp[kind] = event[0]
    if interval != 0:
        status.interval[kind] = interval
    if status.enabled[kind] == 0:
        return
    if f.uncompiled[kind]:
        apply_uncompiled(f, w, interval)
    else:
        APPLY[kind](f, w, kind, <int>event[2], event + 3, interval)
