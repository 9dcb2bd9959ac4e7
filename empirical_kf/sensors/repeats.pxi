# The compiled twin of repeats.py.

cdef bint is_stale(const Filter* f, Work* w, int kind, int source,
                   const double* values) noexcept nogil:
    cdef Habits* h = &w.held.habits
    cdef double* last = h.repeats[kind - <int>ACCELEROMETER + source % 6]
    cdef double matrix[9]
    cdef double seen[3]
    cdef double turn[3]
    cdef double across[3]
    cdef double signature = values[0] + 2 * values[1] + 4 * values[2], angle
    cdef int other = <int>MAGNETOMETER if kind != MAGNETOMETER else <int>SUN, i
    if signature != last[0]:
        last[0], last[1], last[2], last[3] = signature, last[1] + 1, w.held.time, 0
        memcpy(last + 4, h.turned, sizeof(h.turned))
        return False
    last[3] += 1
    if last[1] < 2 or (f.at.gyro_bias < 0 and h.repeats[other - <int>ACCELEROMETER][2] <= last[2]):
        return False
    rotation_matrix(w.held.quaternion, matrix)
    if kind == ACCELEROMETER:
        memcpy(seen, matrix + 6, sizeof(seen))
    elif kind == MAGNETOMETER:
        transposed_times(matrix, w.held.field_reference, seen)
    else:
        transposed_times(matrix, w.held.sun_reference, seen)
    for i in range(3):
        turn[i] = h.turned[i] - last[4 + i]
    cross(turn, seen, across)
    angle = sqrt(dot(across, across) / max(dot(seen, seen), 1e-300))
    if (angle > f.repeats.stuck_angle and w.held.time - last[2] > f.repeats.stuck_time
            and last[3] >= f.repeats.stuck_count):
        h.stuck[kind] += 1
        h.stuck_time[kind] = w.held.time
        watch(f, w, kind)
        return True
    return kind != ACCELEROMETER and angle > f.repeats.stale_angle
