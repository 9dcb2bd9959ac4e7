# The compiled twin of pose.py, for a linear sensor.

cdef inline bint has_stepped(const Filter* f, const double* data, int hypotheses,
                             int kind) noexcept nogil:
    cdef const Memory* memory = <const Memory*>data
    cdef int index
    if memory.status.enabled[kind] == 0:
        return False
    for index in range(hypotheses):
        memory = <const Memory*>(data + index * f.layout.data_size)
        if memory.pose.gated[kind - <int>POSE_0] >= f.p.pose.step_readings:
            return True
    return False


cdef inline void age_pose(const Filter* f, Work* w, int index, double interval) noexcept nogil:
    cdef const PoseSensor* sensor = &f.pose_sensors[index]
    cdef double span = min(interval, f.p.pose.max_span)
    cdef double kept = exp(-span / sensor.bias_time)
    cdef int n = f.layout.size, at
    w.memory.pose.span[index] = span
    if sensor.has_offset:
        w.covariance[sensor.at * (n + 1)] += sensor.offset_noise * span
    for at in range(sensor.at + 1, sensor.at + 1 + sensor.components):
        age_state(w, n, at, kept, f.variance[at])


cdef inline bint is_stale_pose(const Filter* f, Memory* memory, int kind, int component,
                               double value) noexcept nogil:
    cdef PoseMemory* m = &memory.pose
    cdef int index = kind - <int>POSE_0
    cdef double change = value - m.last_value[index][component]
    cdef double before = m.last_change[index][component]
    cdef bint noisy = m.jitter[index][component] > f.p.pose.noisy_share, jitters
    if change == 0:
        if (noisy and component == 0
                and memory.nominal.time > m.last_time[index][0] + f.p.pose.stuck_time):
            memory.status.stuck[kind] += 1
        return noisy
    jitters = change * before < 0 and fabs(change + before) > 0.1 * fabs(before)
    m.jitter[index][component] += (jitters - m.jitter[index][component]) / 32
    m.last_value[index][component], m.last_time[index][component] = value, memory.nominal.time
    m.last_change[index][component] = change
    return False


cdef void measure_pose(const Filter* f, Work* w, int kind, int component, const double* values,
                       double interval) noexcept nogil:
    cdef int index = kind - <int>POSE_0, k
    cdef const PoseSensor* sensor = &f.pose_sensors[index]
    cdef const PoseParameters* c = &f.p.pose
    cdef Memory* memory = w.memory
    cdef double value = values[component], predicted = 0
    cdef double residual, total, density, distance, information
    cdef Local local
    cdef Update result
    if interval > 0:
        age_pose(f, w, index, interval)
    if is_stale_pose(f, memory, kind, component, value):
        return
    w.sparse.count = 0
    for k in range(3):
        put(&w.sparse, 0, k, sensor.jacobian[k])
        put(&w.sparse, 0, 3 + k, -sensor.delay * sensor.jacobian[k])
        predicted += sensor.jacobian[k] * (w.mean[k] - sensor.delay * w.mean[3 + k])
    put(&w.sparse, 0, sensor.at, 1)
    put(&w.sparse, 0, sensor.at + 1 + component, 1)
    local.measured[0] = value - predicted - (w.mean[sensor.at] + w.mean[sensor.at + 1 + component])
    local.noise, local.widening[0] = sensor.noise + component, 1
    project(f, w, &result, 0, 1)
    solve(f, &local, &result, 0, 1)
    if sensor.has_offset:
        residual = local.measured[0] - local.noise.median
        total = result.prior[0] + local.noise.spread * local.noise.spread
        if residual * residual > c.step_gate * c.step_gate * total:
            memory.pose.gated[index] += 1
            result.solution.distance = 2 * f.p.iplf.gate
        else:
            memory.pose.gated[index] = 0
    distance, information = result.solution.distance, result.solution.information[0]
    density = c.outlier_density / local.noise.spread
    if distance <= f.p.iplf.gate:
        density += sqrt(information / (2 * pi)) * exp(-distance * distance / 2)
        if w.gains:
            learn_process_noise(f, w, &result, 1, 0)
    memory.hypothesis.log_likelihood += (
        evidence_share(f, memory.pose.span[index])
        * (log(density) - c.raised_cost * memory.pose.raised[index]))
    if w.detail != NULL:
        w.detail[<int>LIKELIHOOD] = log(density)
    count_nis_failure(f, memory, kind, not distance * distance <= f.p.nis.bounds[0])
    commit(f, w, kind, &local, &result, 0, 1)


for _kind in range(POSE_0, KINDS):
    APPLY[<int>_kind] = measure_pose
