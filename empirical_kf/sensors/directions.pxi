# The compiled twin of directions.py.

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


cdef void update_in_orbit(const Filter* f, Work* w, int kind, const Local* local, int m,
                          double full_scale) noexcept nogil:
    cdef const SpellParameters* c = &f.p.spell
    cdef Update result
    cdef double detail[WIDTH]
    cdef double* faults = w.memory.spell.fault_probability + kind
    cdef double interval = w.memory.status.interval[kind], square = (c.fault_size * full_scale) ** 2
    cdef double prior = c.fault_share + (faults[0] - c.fault_share) * c.fault_time / (
        c.fault_time + interval)
    cdef double sound = 1 - prior, spread = 0, distance, residual, variance, tail, faulty
    cdef int i
    project(f, w, &result, 2, m)
    solve(f, local, &result, 2, m)
    describe(detail, local, &result.solution, result.prior, True, 2, m)
    distance = result.solution.distance
    for i in range(m):
        residual = detail[RESIDUAL + i]
        variance = fabs(detail[VARIANCE + i]) + local.noise[i].spread ** 2
        tail = 1 + (residual - local.noise[i].median) ** 2 / (4 * variance)
        sound *= 0.375 / (tail * tail * sqrt(variance * tail))
        square += 4 * variance
        spread += residual * residual
    spread = pi * (square + spread)
    faulty = prior * sqrt(square) / (spread * spread if m == 3 else spread)
    if not sound + faulty > 0:
        sound, faulty = 0, 1e-300
    faults[0] = faulty / (sound + faulty)
    w.memory.hypothesis.log_likelihood += evidence_share(f, interval) * log(
        (sound + faulty) * full_scale ** m + 1e-300)
    if faulty > sound:
        distance = result.solution.distance = max(distance, 2 * f.p.iplf.gate)
    count_nis_failure(f, w.memory, kind, not distance * distance <= f.p.nis.bounds[m - 1])
    commit(f, w, kind, local, &result, 2, m)


cdef void update_vector(const Filter* f, Work* w, int kind, const Local* local,
                        const double* reference) noexcept nogil:
    if f.layout.in_orbit:
        update_in_orbit(f, w, kind, local, 3, sqrt(dot(reference, reference)))
    else:
        update(f, w, kind, local, 2, 3)
