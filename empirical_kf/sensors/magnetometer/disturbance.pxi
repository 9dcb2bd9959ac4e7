# The compiled twin of disturbance.py.

cdef inline bint is_frozen(const Filter* f, const Work* w) noexcept nogil:
    return is_steady(f, w) and w.memory.field.unexplained_square == 0


cdef inline void freeze_disturbance(const Filter* f, Work* w) noexcept nogil:
    """Undo most of a step's decay of the disturbance, which is in `w.scale` and in the mean."""
    cdef int i
    cdef double kept
    for i in range(f.at.field_disturbance, f.at.field_disturbance + 3):
        kept = 1 - (1 - w.scale[i]) * f.p.field.rest_pace
        w.mean[i] *= kept / max(w.scale[i], 1e-300)
        w.scale[i] = kept


cdef inline void fold_strength(const Filter* f, Work* w, double* north) noexcept nogil:
    cdef double* reference = w.memory.field.reference
    cdef double* error = w.mean + f.at.field_strength
    cdef double level = sqrt(reference[0] * reference[0] + reference[1] * reference[1])
    north[0], north[1] = 0, 1
    if level > 0:
        north[0], north[1] = reference[0] / level, reference[1] / level
    level = max(level + error[0], f.p.field.min_error)
    reference[0], reference[1] = level * north[0], level * north[1]
    reference[2] += error[1]
    error[0] = error[1] = 0


cdef inline void adapt_north_variance(const Filter* f, Work* w, const double* field, double square,
                                      double span) noexcept nogil:
    cdef const FieldParameters* c = &f.p.field
    cdef FieldMemory* m = &w.memory.field
    cdef double x = w.memory.field.reference[0], y = w.memory.field.reference[1]
    cdef double least = c.min_error * c.min_error, level = max(x * x + y * y, least)
    cdef double likeness = level / (level + square / (c.suspect_share * c.suspect_share))
    cdef double angle = likeness * atan2(field[0] * y - field[1] * x, field[0] * x + field[1] * y)
    m.angle += (angle - m.angle) * span / (span + c.angle_time)
    m.unexplained_square = max(m.angle * m.angle - 4 * (square + least) / level, 0.0)
    if is_steady(f, w):
        w.covariance[(f.at.attitude + 2) * (f.layout.size + 1)] += (
            m.unexplained_square * span / c.return_time)
    m.peak_square = max(m.angle * m.angle,
                        m.peak_square * c.peak_time / (span + c.peak_time))
    w.memory.attitude.north_variance = min(
        c.north_share * (m.typical_variance + least) / level + m.peak_square, 1.0)


cdef void adapt_field_variances(const Filter* f, Work* w, const double* field,
                                double span) noexcept nogil:
    cdef const FieldParameters* c = &f.p.field
    cdef FieldMemory* m = &w.memory.field
    cdef const double* reference = w.memory.field.reference
    cdef const double* bias = w.mean + f.at.field_bias
    cdef const double* disturbance = w.mean + f.at.field_disturbance
    cdef double* errors = m.errors
    cdef double new[5]
    cdef double least = c.min_error * c.min_error, square, counted, expected, magnet, growth
    cdef double moved = span * (c.rest_pace if is_frozen(f, w) else 1)
    cdef int stride = f.layout.size + 1, i
    if f.layout.gravity:
        new[0] = (sqrt(field[0] * field[0] + field[1] * field[1])
                  - sqrt(reference[0] * reference[0] + reference[1] * reference[1]))
        new[1] = field[2] - reference[2]
    else:
        new[0] = new[1] = sqrt(dot(field, field)) - sqrt(dot(reference, reference))
    for i in range(3):
        new[2 + i] = field[i] - reference[i] - disturbance[i]
    for i in range(5):
        errors[i] += (new[i] - errors[i]) * span / (span + c.error_time)
    square = (errors[0] * errors[0] + errors[1] * errors[1]) / 2

    counted = c.typical_limit * (m.typical_variance + least)
    counted = square if square < counted else max(counted * counted / square, m.typical_variance)
    m.age += max(moved, c.rest_worth * span)
    m.typical_variance += (counted - m.typical_variance) * moved / (
        span + min(m.age + c.prior_time, c.typical_time))
    expected = (f.field_noise.spread * f.field_noise.spread
                + 2 * w.covariance[f.at.field_disturbance * stride])
    magnet = max(square - c.magnet_limit * (m.typical_variance + least), 0.0)
    if f.layout.gravity:
        magnet += c.jump_weight * max(dot(errors + 2, errors + 2) - expected, 0.0)
    m.transient_variance = max(f.magnetometer.disturbance_growth * magnet,
                      m.transient_variance * c.magnet_time / (span + c.magnet_time))

    growth = m.transient_variance * span + c.typical_weight * m.typical_variance * moved
    for i in range(3):
        w.covariance[(f.at.field_disturbance + i) * stride] += (
            2 * growth / (span + f.magnetometer.disturbance_time))
    for i in range(2 if f.at.field_strength >= 0 else 0):
        w.covariance[(f.at.field_strength + i) * stride] += (
            c.strength_walk * (m.typical_variance + least) * moved)
    if f.layout.gravity:
        adapt_north_variance(f, w, field, square, span)
    if (dot(bias, bias) + dot(disturbance, disturbance)
            > c.suspect_share * c.suspect_share * dot(reference, reference)):
        watch(f, w, MAGNETOMETER)
