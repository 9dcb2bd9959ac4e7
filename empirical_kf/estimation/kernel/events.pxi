# What one event does: the private methods of reference.py.

cdef inline void turn_to(const Filter* f, Work* w, double* memory, int index) noexcept nogil:
    memory += index * f.at.memory_size
    w.held = <Held*>memory
    w.mean = memory + sizeof(Held) // sizeof(double)
    w.covariance = w.mean + f.at.size
    w.sensitivity = w.covariance + f.at.size * f.at.size
    w.gains = f.at.gains


cdef inline bint advance(const Filter* f, Work* w, double* memory, int hypotheses, int shown,
                         const double* event, bint reviewed) noexcept nogil:
    """Take every hypothesis through an event, unless it needs a review. End on the one shown."""
    cdef double* detail = w.detail
    cdef double* transition = w.record.transition
    cdef bint due = not reviewed and (
        needs_review(f, <Held*>memory, event) or rivals_due(f, memory, hypotheses, event))
    cdef int count, index
    for count in range(hypotheses):
        index = count + (count >= shown) if count + 1 < hypotheses else shown
        turn_to(f, w, memory, index)
        w.detail = detail if index == shown else NULL
        w.record.transition = transition if index == shown else NULL
        predict(f, w, event[0])
        if not due:
            apply(f, w, event)
    return not due


cdef inline bint rivals_due(const Filter* f, const double* memory, int hypotheses,
                            const double* event) noexcept nogil:
    cdef const Held* leader = <const Held*>memory
    cdef const Held* rival
    cdef int index
    if event[1] >= POSE_0:
        return pose_due(f, memory, hypotheses, <int>event[1])
    if event[1] != RANGE:
        return False
    for index in range(1, hypotheses):
        rival = <const Held*>(memory + index * f.at.memory_size)
        if rival.weight + rival.favour > leader.weight + leader.favour + f.constants.overtaking:
            return True
    return event[0] >= leader.search_due


cdef inline bint needs_review(const Filter* f, const Held* held,
                              const double* event) noexcept nogil:
    cdef double time = event[0]
    cdef int kind = <int>event[1]
    if (kind == RANGE and f.at.slots > 0 and time > held.slots_full_until
            and (find_slot(f, held, event[2]) < 0
                 or (event[4] > 0 and find_slot(f, held, event[4] - 1) < 0))):
        return True
    return time >= held.review_after[kind] and (
        time < held.watch_until[kind]
        or held.surprise[kind] > f.constants.surprise_limit
        or time - held.heard[kind] > f.constants.silence)


cdef void predict(const Filter* f, Work* w, double time) noexcept nogil:
    cdef double span = min(time - w.held.time, f.constants.max_span)
    cdef double decay = 0, kept = 1
    cdef double relaxed = 0
    cdef double rate[3]
    cdef double average[9]
    cdef int n = f.at.size, i
    if not span > 0:
        return
    w.held.time = time
    w.sparse.count = 0
    for i in range(n):
        if f.decay[i] != decay:
            decay = f.decay[i]
            kept = exp(-decay * span)
        w.scale[i] = kept
        w.mean[i] *= kept
    if f.adapts and is_held(f, w):
        hold_disturbance(f, w)
    if f.at.position >= 0:
        move_position(f, w, span)
    if f.at.heading >= 0:
        relaxed = move_heading(f, w, span)
    if f.at.attitude >= 0:
        angular_rate(f, w, rate)
        move_attitude(f, w, span, average)
    transform(w, n, True)

    for i in range(f.at.reported, n):
        w.covariance[i * (n + 1)] += f.variance[i] * (1 - w.scale[i] * w.scale[i])
    if f.at.position >= 0:
        add_position_noise(f, w, span)
    if f.at.heading >= 0:
        add_heading_noise(f, w, span, relaxed)
    if f.at.attitude >= 0:
        add_attitude_noise(f, w, span, rate, average)


cdef void apply(const Filter* f, Work* w, const double* event) noexcept nogil:
    cdef Held* held = w.held
    cdef const double* values = event + 3
    cdef int kind = <int>event[1], source = <int>event[2]
    cdef double interval = event[0] - held.heard[kind]
    held.heard[kind] = event[0]
    if held.enabled[kind] == 0 and kind != GYRO:
        return
    if kind == RANGE:
        measure_range(f, w, source, values, interval)
    elif kind >= POSE_0:
        measure_pose(f, w, kind, source, values[0], interval)
    elif not (SEES[kind] and is_stale(f, w, kind, source, values)):
        APPLY[kind](f, w, source, values, interval)


cdef void write_mixture(const Filter* f, Work* w, double* memory, int hypotheses,
                        double* row) noexcept nogil:
    """Write the leader's row, with the mean square error over all hypotheses as its covariance."""
    cdef int count = f.at.reported, n = f.at.size, index, i, j
    cdef double* mean = row + <int>ROW_HEAD
    cdef double* covariance = mean + count
    cdef const double* own
    cdef double weights[MAX_HYPOTHESES]
    cdef double shift[6]
    cdef double total = 1, blended = 1, share, lead, favour, widening
    turn_to(f, w, memory, 0)
    write_row(f, w, row)
    if hypotheses == 1:
        return
    own, lead, favour, weights[0] = w.covariance, w.held.weight, w.held.favour, 1
    widening = sqrt(unseen_factor(f, w.held) * f.ranges.covariance_factor)
    memset(shift, 0, sizeof(shift))
    for index in range(1, hypotheses):
        turn_to(f, w, memory, index)
        weights[index] = exp(min(w.held.weight - lead, 50))
        total += weights[index]
        if w.held.blended != 0:
            share = weights[index] * exp(w.held.favour - favour)
            blended += share
            for i in range(6):
                shift[i] += share * (w.mean[i] - mean[i])
    add_scaled(mean, shift, 1 / blended, 6)
    for index in range(hypotheses):
        turn_to(f, w, memory, index)
        share = weights[index] / total
        for i in range(count):
            for j in range(count):
                covariance[count * i + j] += share * (
                    (w.covariance[n * i + j] - own[n * i + j])
                    * (widening if i < 3 else 1.0) * (widening if j < 3 else 1.0)
                    + (w.mean[i] - mean[i]) * (w.mean[j] - mean[j]))


cdef void write_row(const Filter* f, const Work* w, double* row) noexcept nogil:
    cdef int count = f.at.reported, i, j
    cdef double unseen = 0
    cdef double shift[3]
    row[0] = w.held.time
    memcpy(row + 1, w.held.quaternion, 4 * sizeof(double))
    if f.at.attitude >= 0:
        angular_rate(f, w, row + 5)
        unseen = unseen_variance(&f.inertial, row + 5)
    else:
        row[5] = row[6] = row[7] = 0
    row += <int>ROW_HEAD
    for i in range(count):
        row[i] = w.mean[i]
        for j in range(count):
            row[count * (i + 1) + j] = w.covariance[i * f.at.size + j]
    if f.at.attitude >= 0:
        for i in range(f.at.attitude, f.at.attitude + 3):
            row[count * (i + 1) + i] += unseen + w.held.habits.doubt[i - f.at.attitude]
        row[count * (f.at.attitude + 3) + f.at.attitude + 2] += w.held.habits.north_variance
    if f.at.position >= 0:
        unseen = sqrt(unseen_factor(f, w.held) * f.ranges.covariance_factor)
        for i in range(3):
            scale_state(row + count, count, i, unseen)
        set_scaled(shift, w.mean + f.at.velocity, f.ranges.delay_deviation, 3)
        for i in range(3):
            add_scaled(row + count * (f.at.position + i + 1) + f.at.position, shift, shift[i], 3)
