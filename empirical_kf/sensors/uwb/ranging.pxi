# The compiled twin of ranging.py, blockage.py and levels.py.

# One link of a range or of a time difference, with what is worked out for it on the way.
cdef struct End:
    int index, slot
    double sign, span, ageing, wander, offset

cdef struct Verdict:
    double trust, likelihood, evidence, residual


cdef inline int find_slot(const Filter* f, const Held* held, double link) noexcept nogil:
    cdef int slot
    for slot in range(f.at.slots):
        if held.slot_link[slot] == link:
            return slot
    return -1


cdef inline void age_state(Work* w, int n, int at, double kept, double variance) noexcept nogil:
    cdef int i
    w.mean[at] *= kept
    scale_state(w.covariance, n, at, kept)
    w.covariance[at * (n + 1)] += variance * (1 - kept * kept)
    for i in range(w.gains):
        w.sensitivity[i * n + at] *= kept
    if w.record.transition != NULL:
        set_scaled(w.record.transition + at * n, w.record.transition + at * n, kept, n)


cdef inline double bend_variance(const double* direction, double length, const double* covariance,
                                 int n) noexcept nogil:
    cdef double along = 0, across = 0
    cdef int i
    for i in range(3):
        along += direction[i] * dot(covariance + i * n, direction)
        across += covariance[i * (n + 1)]
    across = (across - along) / length
    across *= across / 2
    return across * along / (across + along + 1e-300)


cdef inline bint is_stuck(const Filter* f, Held* held, int paired, int slot,
                          double value) noexcept nogil:
    cdef bint same = value == held.slot_last[paired][slot]
    held.slot_last[paired][slot] = value
    held.slot_repeats[paired][slot] = held.slot_repeats[paired][slot] + 1 if same else 0
    held.repeat_share += (same - held.repeat_share) / 16
    return held.slot_repeats[paired][slot] * (1 - held.repeat_share) > f.blockage.STUCK_REPEATS


cdef inline Verdict judge(const Filter* f, Held* held, const End* ends, int count,
                          const Local* local, const Update* result) noexcept nogil:
    cdef const Blockage* c = &f.blockage
    cdef double distance = result.solution.distance
    cdef double residual = local.measured[0] - local.noise.median, square = residual * residual
    cdef double spread = local.widening * local.noise.spread
    cdef double total = result.prior[0] + spread * spread
    cdef double width = c.DETOUR * c.DETOUR + result.prior[0]
    cdef double lean = (0.5 - c.SHORT_SHARE) * residual / sqrt(square + total)
    cdef double broad = 2 / pi * sqrt(width) / (width + square)
    cdef double direct = 0, steady = 0, both, whole, density, fault, excess
    cdef double blocked[2]
    cdef double alone[2]
    cdef double sound[2]
    cdef Verdict verdict
    cdef int i, slot
    blocked[1] = alone[1] = 0
    for i in range(count):
        blocked[i], sound[i] = f.ranges.blocked_share, 1
        if ends[i].slot >= 0:
            blocked[i] += ((held.slot_blocked[ends[i].slot] - blocked[i])
                           * exp(-max(ends[i].span, c.LEAST_SPAN) / c.SPELL))
            sound[i] -= (count - 1) * min(held.slot_fault[ends[i].slot] / c.DETOUR_FAULT, 1.0)
    if distance <= f.constants.gate:
        direct = (sqrt(result.solution.information[0] / (2 * pi)) * exp(-distance * distance / 2)
                  * (1 - blocked[0]) * (1 - blocked[1]))
    for i in range(count):
        alone[i] = (blocked[i] * (1 - blocked[1 - i]) * broad
                    * (0.5 + ends[i].sign * lean * sound[i]))
    both = blocked[0] * blocked[1] * broad / 2
    whole = direct + alone[0] + alone[1] + both + 1e-300
    verdict.trust, density = direct / whole, whole + c.LEAST_DENSITY
    for i in range(count):
        slot, excess = ends[i].slot, ends[i].sign * residual
        if slot < 0:
            continue
        fault = (alone[i] + both + 1e-300) / whole
        held.slot_blocked[slot] = fault
        if excess > 0:
            steady += (c.STEADY_SHARE * blocked[i] * fault / sqrt(2 * pi * total)
                       * max(1 - held.slot_fault[slot] / c.DETOUR_FAULT, 0.0))
        steady += c.WILD_DENSITY * max(held.slot_fault[slot] - c.DETOUR_FAULT / 2, 0.0)
        if count == 2 or 0 < excess < c.LONGEST_DETOUR:
            fault *= c.DETOUR_FAULT
        held.slot_fault[slot] += (
            (fault - held.slot_fault[slot]) * min(ends[i].span / c.FAULT_TIME, 0.02))
    verdict.evidence = log(density + steady) * min(ends[0].span * c.EVIDENCE_RATE, c.EVIDENCE_SHARE)
    verdict.likelihood, verdict.residual = density, residual  # its log is taken only if wanted
    return verdict


cdef inline void step_level(const Filter* f, Held* held, int level, double slope,
                            double information, double span) noexcept nogil:
    cdef double lost = span / f.levels.TIMES[level], variance = held.level_variance[level]
    variance += (f.level_variances[level] - variance) * lost
    variance /= 1 + variance * information
    held.level_variance[level] = variance
    held.level[level] = min(max(held.level[level] * (1 - lost / 2) + variance * slope,
                                f.levels.LOWEST[level]), f.levels.HIGHEST[level])


cdef inline void learn_motion(const Filter* f, Work* w, const Update* result, double trust,
                              double interval) noexcept nogil:
    cdef const Solution* solution = &result.solution
    cdef double gain = trust * solution.information[0], innovation = solution.innovation[0]
    cdef double shift
    cdef double* sensitivity
    cdef int n = f.at.size, level, k
    for level in range(w.gains):
        sensitivity, shift = w.sensitivity + level * n, 0
        for k in range(w.sparse.count):
            shift += w.sparse.value[k] * sensitivity[w.sparse.column[k]]
        add_scaled(sensitivity, result.cross, -gain * shift, n)
        shift *= f.levels.GAIN_POWER
        step_level(f, w.held, level, shift * gain * innovation, shift * shift * gain, interval)
    for k in range(6):
        level = CLIMB if k % 3 == 2 else MOTION
        w.sensitivity[level * n + k] += gain * innovation * result.cross[k]


cdef inline void learn_levels(const Filter* f, Work* w, const Update* result, double trust,
                              double interval) noexcept nogil:
    cdef const Solution* solution = &result.solution
    cdef double share = solution.noise_share, excess
    learn_motion(f, w, result, trust, interval)
    excess = min(solution.distance * solution.distance, f.levels.MOST_SQUARE) - 1
    step_level(f, w.held, WHITE, trust * share * excess / 2, trust * share * share / 2, interval)


cdef inline void learn_slow(const Filter* f, Work* w, int slot, double bias, double offset,
                            double ageing, double trust, double interval) noexcept nogil:
    cdef int n = f.at.size, i = f.at.link_bias + slot, j = f.at.link_offset + slot
    cdef double* p = w.covariance
    cdef double* squares = w.held.slow_square
    cdef double expected = max(bias - p[i * (n + 1)], 0.05 * bias), found = w.mean[i] + w.mean[j]
    cdef double information = trust * min(ageing, 1.0) * expected / bias
    cdef double excess = min(w.mean[i] * w.mean[i] / expected, f.levels.MOST_SQUARE) - 1
    cdef double share = interval / f.levels.SLOW_TIME
    step_level(f, w.held, LINK_BIAS, information * excess, information, interval)
    expected = bias + offset - p[i * (n + 1)] - p[j * (n + 1)] - 2 * p[i * n + j]
    squares[0] += trust * share * (found * found - squares[0])
    squares[1] += trust * share * (expected - squares[1])
    w.held.murk += share * (1 - trust - w.held.murk)


cdef inline double unseen_factor(const Filter* f, const Held* held) noexcept nogil:
    cdef double murk = held.murk / f.levels.MURKY_SHARE
    if f.level_variances[<int>LINK_BIAS] == 0:
        return 1
    return min(max(held.slow_square[0] / (max(held.slow_square[1], 0.0) + 1e-5), murk * murk, 1.0),
               f.levels.MOST_SQUARE)


cdef inline void age_link(const Filter* f, Work* w, End* end) noexcept nogil:
    cdef const Ranges* model = &f.ranges
    cdef Held* held = w.held
    cdef double offset = max(f.links[end.index].offset_deviation, model.offset_deviation)
    cdef int slot = find_slot(f, held, end.index), n = f.at.size
    end.slot, end.span, end.offset = slot, 1, offset * offset
    end.wander = model.bias_deviation * model.bias_deviation * exp(held.level[<int>LINK_BIAS])
    if slot < 0:
        return
    end.span, held.slot_heard[slot] = held.time - held.slot_heard[slot], held.time
    end.ageing = end.span * (1 / model.bias_time
                             + model.bias_per_metre * sqrt(dot(w.mean + 3, w.mean + 3)))
    if f.at.link_bias >= 0:
        age_state(w, n, f.at.link_bias + slot, exp(-end.ageing), end.wander)
    if f.at.link_offset >= 0:
        age_state(w, n, f.at.link_offset + slot, 1 / (1 + end.span / f.constants.offset_time),
                  end.offset)


cdef inline double put_error(Work* w, int at, double slope) noexcept nogil:
    put(&w.sparse, 0, at, slope)
    return slope * w.mean[at]


cdef inline void put_link(const Filter* f, Work* w, const End* end, double* known, double* bias,
                          double* bend) noexcept nogil:
    """Add a link's slopes to `w.sparse`, and its parts of the prediction to the three sums."""
    cdef const Link* link = f.links + end.index
    cdef double arm[3]
    cdef double away[3]
    cdef double length, lean, gain = 1 + f.ranges.scale
    cdef Sparse moves
    cdef int i
    level(f, w, link.lever, arm)
    to_world(f, w, arm, away, &moves)
    for i in range(3):
        away[i] += w.mean[i] - f.ranges.delay * w.mean[3 + i] - link.anchor[i]
    length = sqrt(dot(away, away) + 1e-12)
    set_scaled(away, away, 1 / length, 3)
    known[0] += end.sign * (link.offset + gain * length)
    bend[0] += bend_variance(away, length, w.covariance, f.at.size)
    if f.at.range_scale >= 0:
        gain += w.mean[f.at.range_scale]
        bias[0] += put_error(w, f.at.range_scale, end.sign * length)
    gain *= end.sign
    for i in range(3):
        put(&w.sparse, 0, i, gain * away[i])
        put(&w.sparse, 0, 3 + i, -gain * away[i] * f.ranges.delay)
        put_row(&w.sparse, 0, &moves, i, gain * away[i])
    if f.at.range_common >= 0:
        bias[0] += put_error(w, f.at.range_common, end.sign)
    if end.slot >= 0 and f.at.link_bias >= 0:
        i = f.at.link_bias + end.slot
        lean = f.ranges.bias_skew * max(w.mean[i], 0.0)
        bias[0] += put_error(w, i, end.sign * (1 + 2 * lean)) - end.sign * lean * w.mean[i]
    if end.slot >= 0 and f.at.link_offset >= 0:
        bias[0] += put_error(w, f.at.link_offset + end.slot, end.sign)


cdef void measure_range(const Filter* f, Work* w, int index, const double* values,
                        double interval) noexcept nogil:
    cdef Held* held = w.held
    cdef End ends[2]
    cdef Local local
    cdef Update result
    cdef Verdict verdict
    cdef int count = 2 if values[1] > 0 else 1, i
    cdef double known = 0, bias = 0, bend = 0, widening = exp(held.level[<int>WHITE])
    cdef double square, doubt
    ends[0].index, ends[0].sign, ends[1].index, ends[1].sign = index, 1, <int>values[1] - 1, -1
    local.noise = f.range_noise + (<int>f.links[index].shape if count == 1 else -1)
    w.sparse.count = 0
    for i in range(count):
        age_link(f, w, ends + i)
    if ends[0].slot >= 0 and (is_stuck(f, held, count - 1, ends[0].slot, values[0])
                              or index // <int>f.tags == held.copy):
        if count == 1:
            held.slot_blocked[ends[0].slot] = 1
        return
    for i in range(count):
        put_link(f, w, ends + i, &known, &bias, &bend)
        if ends[i].slot < 0:
            widening += (ends[i].wander + ends[i].offset) / (local.noise.spread * local.noise.spread)
    local.widening, local.measured[0] = sqrt(widening), values[0] - known - bias
    project(f, w, &result, 0, 1)
    result.prior[0] += bend
    solve(f, &local, &result, 0, 1)

    verdict = judge(f, held, ends, count, &local, &result)
    held.weight += verdict.evidence / f.tags
    square = result.solution.distance * result.solution.distance
    doubt = 1 - verdict.trust if square <= f.constants.unlikely[0] else 1.0
    note_surprise(f, held, RANGE, doubt / 2 if verdict.residual > 0 or count == 2 else doubt)
    if w.detail != NULL:
        w.detail[<int>BIAS], w.detail[<int>LIKELIHOOD] = bias, log(verdict.likelihood)
    interval = min(interval, 1.0)
    learn_levels(f, w, &result, verdict.trust, interval)
    if ends[0].slot >= 0 and f.at.link_bias >= 0 and f.at.link_offset >= 0:
        learn_slow(f, w, ends[0].slot, ends[0].wander, ends[0].offset, ends[0].ageing,
                   verdict.trust, interval)
    result.solution.weights[0] *= verdict.trust
    result.solution.information[0] *= verdict.trust * max(1 - (1 - verdict.trust) * square, 0.0)
    commit(f, w, RANGE, &local, &result, 0, 1)
