# The compiled twin of ranging.py.

cdef inline double linearisation_variance(const double* direction, double length,
                                          const double* covariance, int n) noexcept nogil:
    cdef double along = 0, across = 0
    cdef int i
    for i in range(3):
        along += direction[i] * dot(covariance + i * n, direction)
        across += covariance[i * (n + 1)]
    across = (across - along) / length
    across *= across / 2
    return across * along / (across + along + 1e-300)


cdef inline void learn_noise_scales(const Filter* f, Work* w, const Update* result, double los,
                                    double interval) noexcept nogil:
    cdef const Solution* solution = &result.solution
    cdef double share = solution.noise_share, excess
    learn_process_noise(f, w, result, los, interval)
    excess = min(solution.distance * solution.distance, f.p.noise_scales.max_nis) - 1
    learn_scale(f, w, RANGE_NOISE, los * share * excess / 2, los * share * share / 2,
                interval)


cdef inline double put_error(Work* w, int at, double slope) noexcept nogil:
    put(&w.sparse, 0, at, slope)
    return slope * w.mean[at]


cdef inline void put_link(const Filter* f, Work* w, const End* end, double* known, double* bias,
                          double* omega) noexcept nogil:
    """Add a link's Jacobian to `w.sparse`, and its parts of the prediction to the three sums."""
    cdef const Link* link = f.links + end.index
    cdef double arm[3]
    cdef double away[3]
    cdef double held[3]
    cdef double length, held_length, skew, gain = 1 + f.ranges.scale
    cdef Sparse moves
    cdef int i
    level(f, w, link.lever, arm)
    to_world(f, w, arm, away, &moves)
    for i in range(3):
        away[i] += w.mean[i] - f.ranges.delay * w.mean[3 + i] - link.anchor[i]
    length = sqrt(dot(away, away) + 1e-12)
    linearisation_offset(f, w, held)
    add_scaled(held, away, 1, 3)
    held_length = sqrt(dot(held, held) + 1e-12)
    set_scaled(away, away, 1 / length, 3)
    known[0] += end.sign * (link.offset + gain * length + pattern_error(f, w, link.pattern, away))
    omega[0] += linearisation_variance(away, length, w.covariance, f.layout.size)
    if f.at.range_scale >= 0:
        gain += w.mean[f.at.range_scale]
        put(&w.sparse, 0, f.at.range_scale, end.sign * held_length)
        bias[0] += end.sign * length * w.mean[f.at.range_scale]
    gain *= end.sign / held_length
    for i in range(3):
        put(&w.sparse, 0, i, gain * held[i])
        put(&w.sparse, 0, 3 + i, -gain * held[i] * f.ranges.delay)
        put_row(&w.sparse, 0, &moves, i, gain * held[i])
    if f.at.range_common >= 0:
        bias[0] += put_error(w, f.at.range_common, end.sign)
    if end.slot >= 0 and f.at.link_bias >= 0:
        i = f.at.link_bias + end.slot
        skew = f.ranges.bias_skew * max(w.mean[i], 0.0)
        bias[0] += put_error(w, i, end.sign * (1 + 2 * skew)) - end.sign * skew * w.mean[i]
    if end.slot >= 0 and f.at.link_offset >= 0:
        bias[0] += put_error(w, f.at.link_offset + end.slot, end.sign)


cdef void measure_range(const Filter* f, Work* w, int kind, int index, const double* values,
                        double interval) noexcept nogil:
    cdef Memory* memory = w.memory
    cdef End ends[2]
    cdef Local local
    cdef Update result
    cdef Classification found
    cdef int count = 2 if values[1] > 0 else 1, i
    cdef double known = 0, bias = 0, omega = 0
    cdef double widening = exp(memory.noise_scales.log_factor[<int>RANGE_NOISE])
    cdef double square, failed
    ends[0].index, ends[0].sign, ends[1].index, ends[1].sign = index, 1, <int>values[1] - 1, -1
    local.noise = f.range_noise + (<int>f.links[index].shape if count == 1 else -1)
    w.sparse.count = 0
    for i in range(count):
        age_link(f, w, ends + i)
    if ends[0].slot >= 0 and (is_stuck(f, &memory.link, count - 1, ends[0].slot, values[0])
                              or index // <int>f.tags == memory.link.duplicate_anchor):
        if count == 1:
            memory.link.nlos_probability[ends[0].slot] = 1
        return
    for i in range(count):
        put_link(f, w, ends + i, &known, &bias, &omega)
        if ends[i].slot < 0:
            widening += (ends[i].bias_variance + ends[i].offset) / (
                local.noise.spread * local.noise.spread)
    local.widening[0], local.measured[0] = sqrt(widening), values[0] - known - bias
    project(f, w, &result, 0, 1)
    result.prior[0] += omega
    solve(f, &local, &result, 0, 1)

    found = classify(f, &memory.link, ends, count, &local, &result)
    memory.hypothesis.log_likelihood += found.evidence / f.tags
    square = result.solution.distance * result.solution.distance
    failed = 1 - found.los if square <= f.p.nis.bounds[0] else 1.0
    count_nis_failure(f, memory, RANGE, failed / 2 if found.residual > 0 or count == 2 else failed)
    if w.detail != NULL:
        w.detail[<int>BIAS], w.detail[<int>LIKELIHOOD] = bias, log(found.likelihood)
    interval = min(interval, 1.0)
    learn_noise_scales(f, w, &result, found.los, interval)
    if ends[0].slot >= 0 and f.at.link_bias >= 0 and f.at.link_offset >= 0:
        learn_link_size(f, w, ends[0].slot, ends[0].bias_variance, ends[0].offset, ends[0].ageing,
                   found.los, interval)
    result.solution.weights[0] *= found.los
    result.solution.information[0] *= found.los * max(1 - (1 - found.los) * square, 0.0)
    commit(f, w, RANGE, &local, &result, 0, 1)


APPLY[<int>RANGE] = measure_range
