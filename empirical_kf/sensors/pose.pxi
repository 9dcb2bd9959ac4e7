# The compiled twin of pose.py.

cdef inline bint pose_due(const Filter* f, const double* memory, int hypotheses,
                          int kind) noexcept nogil:
    cdef const Held* held = <const Held*>memory
    cdef int index
    if held.enabled[kind] == 0:
        return False
    for index in range(hypotheses):
        held = <const Held*>(memory + index * f.at.memory_size)
        if held.pose_doubts[kind - <int>POSE_0] >= f.pose_constants.STEP_READINGS:
            return True
    return f.pose_sensors[kind - <int>POSE_0].regressed


cdef inline void age_pose(const Filter* f, Work* w, int index, double interval) noexcept nogil:
    cdef const PoseSensor* sensor = &f.pose_sensors[index]
    cdef double span = min(interval, f.pose_constants.LONGEST_SPAN)
    cdef double kept = exp(-span / sensor.bias_time)
    cdef int n = f.at.size, at
    w.held.pose_span[index] = span
    if sensor.has_offset:
        w.covariance[sensor.at * (n + 1)] += sensor.offset_noise * span
    for at in range(sensor.at + 1, sensor.at + 1 + sensor.components):
        age_state(w, n, at, kept, f.variance[at])


cdef inline bint is_stale_pose(const Filter* f, Held* held, int kind, int component,
                               double value) noexcept nogil:
    cdef LastReading* last = &held.pose_last[kind - <int>POSE_0][component]
    cdef double change = value - last.value, before = last.change
    cdef bint stale = last.jitter > f.pose_constants.NOISY, jitters
    if change == 0:
        if stale and component == 0 and held.time > last.time + f.pose_constants.STUCK_TIME:
            held.habits.stuck[kind] += 1
        return stale
    jitters = change * before < 0 and fabs(change + before) > 0.1 * fabs(before)
    last.jitter += (jitters - last.jitter) / 32
    last.value, last.time, last.change = value, held.time, change
    return False


cdef void measure_pose(const Filter* f, Work* w, int kind, int component, double value,
                       double interval) noexcept nogil:
    cdef int index = kind - <int>POSE_0, k
    cdef const PoseSensor* sensor = &f.pose_sensors[index]
    cdef const PoseConstants* c = &f.pose_constants
    cdef Held* held = w.held
    cdef double predicted = 0, omega = 0, residual, total, density, distance, information
    cdef Local local
    cdef Update result
    if interval > 0:
        age_pose(f, w, index, interval)
    if is_stale_pose(f, held, kind, component, value):
        return
    w.sparse.count = 0
    if sensor.regressed:
        predicted, omega = held.regression[0], held.regression[1]
        if predicted != predicted:
            return
        for k in range(f.at.reported):
            put(&w.sparse, 0, k, held.regression[2 + k])
    else:
        for k in range(3):
            put(&w.sparse, 0, k, sensor.slopes[k])
            put(&w.sparse, 0, 3 + k, -sensor.delay * sensor.slopes[k])
            predicted += sensor.slopes[k] * (w.mean[k] - sensor.delay * w.mean[3 + k])
    put(&w.sparse, 0, sensor.at, 1)
    put(&w.sparse, 0, sensor.at + 1 + component, 1)
    local.measured[0] = value - predicted - (w.mean[sensor.at] + w.mean[sensor.at + 1 + component])
    local.noise, local.widening = sensor.noise + component, 1
    project(f, w, &result, 0, 1)
    result.prior[0] += omega
    solve(f, &local, &result, 0, 1)
    if sensor.has_offset:
        residual = local.measured[0] - local.noise.median
        total = result.prior[0] + local.noise.spread * local.noise.spread
        if residual * residual > c.DOUBTED * c.DOUBTED * total:
            held.pose_doubts[index] += 1
            result.solution.distance = 2 * f.constants.gate
        else:
            held.pose_doubts[index] = 0
    distance, information = result.solution.distance, result.solution.information[0]
    density = c.WILD_DENSITY / local.noise.spread
    if distance <= f.constants.gate:
        density += sqrt(information / (2 * pi)) * exp(-distance * distance / 2)
        if w.gains:
            learn_motion(f, w, &result, 1, 0)
    held.weight += (
        min(held.pose_span[index] * f.blockage.EVIDENCE_RATE, f.blockage.EVIDENCE_SHARE)
        * (log(density) - c.RAISED_COST * held.pose_raised[index]))
    if w.detail != NULL:
        w.detail[<int>LIKELIHOOD] = log(density)
    note_surprise(f, held, kind, not distance * distance <= f.constants.unlikely[0])
    commit(f, w, kind, &local, &result, 0, 1)
