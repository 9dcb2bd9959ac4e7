# Rotations (models/rotation.py), and sparse transitions of the covariance.

cdef inline double dot(const double* a, const double* b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


cdef inline void cross(const double* a, const double* b, double* out) noexcept nogil:
    out[0] = a[1] * b[2] - a[2] * b[1]
    out[1] = a[2] * b[0] - a[0] * b[2]
    out[2] = a[0] * b[1] - a[1] * b[0]


cdef inline void times(const double* matrix, const double* vector, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(3):
        out[i] = dot(matrix + 3 * i, vector)


cdef inline void transposed_times(const double* matrix, const double* vector,
                                  double* out) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i] = matrix[i] * vector[0] + matrix[3 + i] * vector[1] + matrix[6 + i] * vector[2]


cdef inline void cosine_and_sinc(double square, double* cosine, double* sinc) noexcept nogil:
    """Of the angle with this square. For small angles, a series that is exact to rounding."""
    cdef double angle
    if square < 0.01:
        cosine[0] = 1 + square * (-1 / 2.0 + square * (1 / 24.0 + square * (
            -1 / 720.0 + square * (1 / 40320.0))))
        sinc[0] = 1 + square * (-1 / 6.0 + square * (1 / 120.0 + square * (
            -1 / 5040.0 + square * (1 / 362880.0))))
    else:
        angle = sqrt(square)
        cosine[0] = cos(angle)
        sinc[0] = sin(angle) / angle


cdef inline void exponential(const double* vector, double factor, double* out) noexcept nogil:
    cdef double sinc
    cdef Py_ssize_t i
    cosine_and_sinc(dot(vector, vector) * factor * factor / 4, out + 3, &sinc)
    for i in range(3):
        out[i] = vector[i] * factor * sinc / 2


cdef inline void multiply(const double* a, const double* b, double* out) noexcept nogil:
    cdef double x = a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1]
    cdef double y = a[3] * b[1] - a[0] * b[2] + a[1] * b[3] + a[2] * b[0]
    cdef double z = a[3] * b[2] + a[0] * b[1] - a[1] * b[0] + a[2] * b[3]
    cdef double w = a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]
    # The product of unit quaternions is of unit length to rounding, so one Newton step restores it.
    cdef double unit = 1.5 - 0.5 * (x * x + y * y + z * z + w * w)
    out[0], out[1], out[2], out[3] = x * unit, y * unit, z * unit, w * unit


cdef inline void rotation_matrix(const double* q, double* out) noexcept nogil:
    cdef double x = q[0], y = q[1], z = q[2], w = q[3]
    out[0], out[1], out[2] = 1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)
    out[3], out[4], out[5] = 2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)
    out[6], out[7], out[8] = 2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)


cdef inline void add_scaled(double* out, const double* row, double factor,
                            Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += factor * row[i]


cdef inline void set_scaled(double* out, const double* row, double factor,
                            Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = factor * row[i]


cdef inline void put(Sparse* sparse, int row, int column, double value) noexcept nogil:
    if value != 0 and sparse.count < MAX_ENTRIES:
        sparse.row[sparse.count] = row
        sparse.column[sparse.count] = column
        sparse.value[sparse.count] = value
        sparse.count += 1


cdef inline void put_row(Sparse* sparse, int row, Sparse* source, int source_row,
                         double factor) noexcept nogil:
    """Add a multiple of one row of another sparse matrix."""
    cdef Py_ssize_t k
    for k in range(source.count):
        if source.row[k] == source_row:
            put(sparse, row, source.column[k], factor * source.value[k])


cdef inline void add_noise(Work* w, Py_ssize_t n, int i, int j, double value) noexcept nogil:
    w.covariance[i * n + j] += value
    if i != j:
        w.covariance[j * n + i] += value


cdef inline void begin_transition(Work* w, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    w.sparse.count = 0
    for i in range(n):
        w.scale[i] = 1


cdef int left_multiply(Work* w, Py_ssize_t n, const double* matrix, double* rows, int* changed,
                       int* place) noexcept nogil:
    """Work out the rows of F times a matrix that have sparse entries. Return their number."""
    cdef Py_ssize_t count = 0, k, i
    for i in range(n):
        place[i] = -1
    for k in range(w.sparse.count):
        i = w.sparse.row[k]
        if place[i] < 0:
            place[i], changed[count] = count, i
            set_scaled(rows + count * n, matrix + i * n, w.scale[i], n)
            count += 1
        add_scaled(rows + place[i] * n, matrix + w.sparse.column[k] * n, w.sparse.value[k], n)
    return count


cdef inline void scale_state(double* p, Py_ssize_t n, Py_ssize_t at, double factor) noexcept nogil:
    cdef Py_ssize_t j
    set_scaled(p + at * n, p + at * n, factor, n)
    p[at * n + at] *= factor
    for j in range(n):
        p[j * n + at] = p[at * n + j]


cdef void transform(Work* w, Py_ssize_t n, bint scaled) noexcept nogil:
    """P becomes F P F^T, where F is the diagonal `scale` plus `sparse`."""
    cdef double rows[MAX_CHANGED * MAX_STATES]
    cdef double corner[MAX_CHANGED * MAX_CHANGED]
    cdef int changed[MAX_CHANGED]
    cdef int place[MAX_STATES]
    cdef double* p = w.covariance
    cdef double* scale = w.scale
    cdef double* row
    cdef double value
    cdef Py_ssize_t count, i, j, k
    if w.record.transition != NULL:
        left_multiply(w, n, w.record.transition, rows, changed, place)
        for i in range(n):
            row = w.record.transition + i * n
            if place[i] < 0:
                set_scaled(row, row, scale[i], n)
            else:
                memcpy(row, rows + place[i] * n, n * sizeof(double))

    for i in range(w.gains):
        row = w.sensitivity + i * n
        memcpy(rows, row, n * sizeof(double))
        for j in range(n):
            row[j] *= scale[j]
        for k in range(w.sparse.count):
            row[w.sparse.row[k]] += w.sparse.value[k] * rows[w.sparse.column[k]]

    count = left_multiply(w, n, p, rows, changed, place)
    for i in range(count):
        for j in range(count):
            corner[i * count + j] = rows[j * n + changed[i]] * scale[changed[i]]
    for k in range(w.sparse.count):
        row = corner + place[w.sparse.row[k]] * count
        for j in range(count):
            row[j] += w.sparse.value[k] * rows[j * n + w.sparse.column[k]]
    if scaled:
        for i in range(n):
            if place[i] < 0 and scale[i] != 1:
                scale_state(p, n, i, scale[i])
    for k in range(count):
        i = changed[k]
        for j in range(n):
            value = rows[k * n + j] * scale[j]
            p[i * n + j] = value
            p[j * n + i] = value
    for i in range(count):
        for j in range(count):
            p[changed[i] * n + changed[j]] = (corner[i * count + j] + corner[j * count + i]) / 2


cdef inline void add_walk(Work* w, int n, int value, int values, int rate, const double* gain,
                          int stride, double density, double span) noexcept nogil:
    """The noise of `Transition.integrate` for one rate, whose gains lie `stride` apart."""
    cdef double walk = density * span
    cdef int i, j
    add_noise(w, n, rate, rate, walk)
    for i in range(values):
        add_noise(w, n, value + i, rate, gain[i * stride] * walk * span / 2)
        for j in range(i + 1):
            add_noise(w, n, value + i, value + j,
                      gain[i * stride] * gain[j * stride] * walk * span * span / 3)


cdef inline void add_outer(Work* w, int n, int at, const double* axis, double along,
                           double around) noexcept nogil:
    """Add to a block of three states a variance along an axis, and one in all directions."""
    cdef int i, j
    for i in range(3):
        for j in range(i + 1):
            add_noise(w, n, at + i, at + j, axis[i] * axis[j] * along + (i == j) * around)


cdef inline void age_state(Work* w, int n, int at, double kept, double variance) noexcept nogil:
    cdef int i
    w.mean[at] *= kept
    scale_state(w.covariance, n, at, kept)
    w.covariance[at * (n + 1)] += variance * (1 - kept * kept)
    for i in range(w.gains):
        w.sensitivity[i * n + at] *= kept
    if w.record.transition != NULL:
        set_scaled(w.record.transition + at * n, w.record.transition + at * n, kept, n)


cdef inline void watch(const Filter* f, Work* w, int kind) noexcept nogil:
    cdef double* until = w.memory.status.watch_until + kind
    until[0] = max(until[0], w.memory.nominal.time + WATCH_TIME)
