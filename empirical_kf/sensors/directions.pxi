# The compiled twin of directions.py.

cdef inline void transposed_times(const double* matrix, const double* vector,
                                  double* out) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i] = matrix[i] * vector[0] + matrix[3 + i] * vector[1] + matrix[6 + i] * vector[2]


cdef inline void sensor_view(const Filter* f, Work* w, double delay, const double* mounting,
                             double* view) noexcept nogil:
    """The matrix from the world's frame into a sensor's."""
    cdef double body[9]
    cdef int i, j
    attitude_before(f, w, delay, body)
    for i in range(3):
        for j in range(3):
            view[3 * i + j] = (body[3 * j] * mounting[i] + body[3 * j + 1] * mounting[3 + i]
                               + body[3 * j + 2] * mounting[6 + i])


cdef inline void read_vector(const VectorModel* model, Work* w, const double* values,
                             double scale, int bias, Local* local) noexcept nogil:
    """Correct a reading, take its bias off, and start the measurement's sparse rows."""
    cdef double centred[3]
    cdef int i
    for i in range(3):
        centred[i] = values[i] * scale - model.offset[i]
    times(model.matrix, centred, local.measured)
    w.sparse.count = 0
    if bias >= 0:
        for i in range(3):
            local.measured[i] -= w.mean[bias + i]
            put(&w.sparse, 2 + i, bias + i, 1)


cdef inline bint aim(const Filter* f, Work* w, const double* view, const double* reference,
                     Local* local, int m) noexcept nogil:
    """Set up the measurement of a direction. False if the reference is zero."""
    cdef double basis[9]
    cdef double length = sqrt(dot(reference, reference))
    cdef double* direction = basis + 6
    cdef int i, j
    if length < 1e-12:
        return False
    set_scaled(direction, reference, 1 / length, 3)
    if fabs(direction[2]) < 0.7:
        basis[0], basis[1], basis[2] = -direction[1], direction[0], 0
    else:
        basis[0], basis[1], basis[2] = 0, -direction[2], direction[1]
    set_scaled(basis, basis, 1 / sqrt(dot(basis, basis)), 3)
    cross(direction, basis, basis + 3)
    for j in range(3):
        put(&w.sparse, 0, f.at.attitude + j, basis[j])
        put(&w.sparse, 1, f.at.attitude + j, basis[3 + j])
        for i in range(m):
            local.shape[3 * j + i] = length * dot(basis + 3 * j, view + 3 * i)
    local.widening[0] = local.widening[1] = local.widening[2] = 1
    return True


cdef void update_vector(const Filter* f, Work* w, int kind, const Local* local) noexcept nogil:
    update(f, w, kind, local, 2, 3)
