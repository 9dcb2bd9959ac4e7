# The compiled twin of repeats.py.

cdef bint is_stale(const Filter* f, Work* w, int kind, int source, const double* values,
                   const double* reference) noexcept nogil:
    """With no reference it is gravity, whose readings are skipped only when they are stuck."""
    cdef const RepeatParameters* c = &f.p.repeat
    cdef RepeatMemory* m = &w.memory.repeat
    cdef const double* turned = w.memory.attitude.integrated_rate
    cdef double matrix[9]
    cdef double body[3]
    cdef double turn[3]
    cdef double across[3]
    cdef double signature = values[0] + 2 * values[1] + 4 * values[2], angle
    cdef double time = w.memory.nominal.time
    cdef int slot = kind - <int>ACCELEROMETER + source % 6, i
    cdef int other = (<int>MAGNETOMETER if kind != MAGNETOMETER else <int>SUN) - <int>ACCELEROMETER
    if signature != m.signature[slot]:
        m.signature[slot], m.last_change[slot], m.repeats[slot] = signature, time, 0
        m.changes[slot] += 1
        memcpy(m.integrated_rate[slot], turned, 3 * sizeof(double))
        return False
    m.repeats[slot] += 1
    if m.changes[slot] < 2 or (not f.layout.gyro and m.last_change[other] <= m.last_change[slot]):
        return False
    rotation_matrix(w.memory.nominal.quaternion, matrix)
    if reference == NULL:
        memcpy(body, matrix + 6, sizeof(body))
    else:
        transposed_times(matrix, reference, body)
    for i in range(3):
        turn[i] = turned[i] - m.integrated_rate[slot][i]
    cross(turn, body, across)
    angle = sqrt(dot(across, across) / max(dot(body, body), 1e-300))
    if (angle > c.stuck_angle and time - m.last_change[slot] > c.stuck_time
            and m.repeats[slot] >= c.stuck_count):
        w.memory.status.stuck[kind] += 1
        w.memory.status.last_stuck[kind] = time
        watch(f, w, kind)
        return True
    return reference != NULL and angle > c.stale_angle
