# The compiled twin of field.py.

cdef inline bint is_held(const Filter* f, const Work* w) noexcept nogil:
    return is_still(f, w) and w.held.habits.field_turn == 0


cdef inline void hold_disturbance(const Filter* f, Work* w) noexcept nogil:
    """Undo most of a step's decay of the disturbance, which is in `w.scale` and in the mean."""
    cdef int i
    cdef double kept
    for i in range(f.at.field_disturbance, f.at.field_disturbance + 3):
        kept = 1 - (1 - w.scale[i]) * f.field.still_pace
        w.mean[i] *= kept / max(w.scale[i], 1e-300)
        w.scale[i] = kept


cdef inline void fold_strength(const Filter* f, Work* w, double* north) noexcept nogil:
    cdef double* reference = w.held.field_reference
    cdef double* error = w.mean + f.at.field_strength
    cdef double level = sqrt(reference[0] * reference[0] + reference[1] * reference[1])
    north[0], north[1] = 0, 1
    if level > 0:
        north[0], north[1] = reference[0] / level, reference[1] / level
    level = max(level + error[0], f.field.least_error)
    reference[0], reference[1] = level * north[0], level * north[1]
    reference[2] += error[1]
    error[0] = error[1] = 0


cdef inline void doubt_north(const Filter* f, Work* w, const double* seen, double square,
                             double span) noexcept nogil:
    cdef const FieldConstants* c = &f.field
    cdef Habits* h = &w.held.habits
    cdef double x = w.held.field_reference[0], y = w.held.field_reference[1]
    cdef double least = c.least_error * c.least_error, level = max(x * x + y * y, least)
    cdef double likeness = level / (level + square / (c.suspect_share * c.suspect_share))
    cdef double east = likeness * atan2(seen[0] * y - seen[1] * x, seen[0] * x + seen[1] * y)
    h.field_east += (east - h.field_east) * span / (span + c.east_time)
    h.field_turn = max(h.field_east * h.field_east - 4 * (square + least) / level, 0.0)
    if is_still(f, w):
        w.covariance[(f.at.attitude + 2) * (f.at.size + 1)] += h.field_turn * span / c.return_time
    h.north_doubt = max(h.field_east * h.field_east,
                        h.north_doubt * c.doubt_time / (span + c.doubt_time))
    h.north_variance = min(
        c.north_share * (h.field_usual + least) / level + c.doubt_share * h.north_doubt, 1.0)


cdef void follow_field(const Filter* f, Work* w, const double* seen, double span) noexcept nogil:
    cdef const FieldConstants* c = &f.field
    cdef Habits* h = &w.held.habits
    cdef const double* reference = w.held.field_reference
    cdef const double* bias = w.mean + f.at.field_bias
    cdef const double* disturbance = w.mean + f.at.field_disturbance
    cdef double* errors = h.field_errors
    cdef double new[5]
    cdef double least = c.least_error * c.least_error, square, counted, expected, magnet, growth
    cdef double moved = span * (c.still_pace if is_held(f, w) else 1)
    cdef int stride = f.at.size + 1, i
    if f.at.sway >= 0:
        new[0] = (sqrt(seen[0] * seen[0] + seen[1] * seen[1])
                  - sqrt(reference[0] * reference[0] + reference[1] * reference[1]))
        new[1] = seen[2] - reference[2]
    else:
        new[0] = new[1] = sqrt(dot(seen, seen)) - sqrt(dot(reference, reference))
    for i in range(3):
        new[2 + i] = seen[i] - reference[i] - disturbance[i]
    for i in range(5):
        errors[i] += (new[i] - errors[i]) * span / (span + c.error_time)
    square = (errors[0] * errors[0] + errors[1] * errors[1]) / 2

    counted = c.usual_limit * (h.field_usual + least)
    counted = square if square < counted else max(counted * counted / square, h.field_usual)
    h.field_age += max(moved, c.still_worth * span)
    h.field_usual += (counted - h.field_usual) * moved / (
        span + min(h.field_age + c.first_time, c.usual_time))
    expected = (f.field_noise.spread * f.field_noise.spread
                + 2 * w.covariance[f.at.field_disturbance * stride])
    magnet = max(square - c.magnet_limit * (h.field_usual + least), 0.0)
    if f.at.sway >= 0:
        magnet += c.jump_weight * max(dot(errors + 2, errors + 2) - expected, 0.0)
    h.field_now = max(f.magnetometer.disturbance_growth * magnet,
                      h.field_now * c.magnet_time / (span + c.magnet_time))

    growth = h.field_now * span + c.usual_weight * h.field_usual * moved
    for i in range(3):
        w.covariance[(f.at.field_disturbance + i) * stride] += (
            2 * growth / (span + f.magnetometer.disturbance_time))
    for i in range(2 if f.at.field_strength >= 0 else 0):
        w.covariance[(f.at.field_strength + i) * stride] += (
            c.strength_walk * (h.field_usual + least) * moved)
    if f.at.sway >= 0:
        doubt_north(f, w, seen, square, span)
    if (dot(bias, bias) + dot(disturbance, disturbance)
            > c.suspect_share * c.suspect_share * dot(reference, reference)):
        watch(f, w, MAGNETOMETER)
