# The compiled twin of link_errors.py.

cdef inline void linearisation_offset(const Filter* f, Work* w, double* offset) noexcept nogil:
    cdef const LinkErrorParameters* c = &f.p.link_errors
    cdef double* point = w.memory.link.parked_at
    cdef double variance = 0
    cdef int i
    for i in range(3):
        offset[i] = point[i] - w.mean[i]
        variance += w.covariance[(3 + i) * (f.layout.size + 1)]
    if (dot(w.mean + 3, w.mean + 3) > c.parked_sigmas * c.parked_sigmas * variance
            or dot(offset, offset) > c.parked_radius * c.parked_radius):
        memcpy(point, w.mean, 3 * sizeof(double))
        w.memory.link.parked_since = w.memory.nominal.time
    if not w.memory.nominal.time > w.memory.link.parked_since + c.parked_time:
        offset[0] = offset[1] = offset[2] = 0


cdef inline void learn_link_size(const Filter* f, Work* w, int slot, double bias, double offset,
                                 double ageing, double los, double interval) noexcept nogil:
    cdef int n = f.layout.size, i = f.at.link_bias + slot, j = f.at.link_offset + slot
    cdef double* p = w.covariance
    cdef double* squares = w.memory.link.slow_square
    cdef double expected = max(bias - p[i * (n + 1)], 0.05 * bias), found = w.mean[i] + w.mean[j]
    cdef double information = los * min(ageing, 1.0) * expected / bias
    cdef double excess = min(w.mean[i] * w.mean[i] / expected, f.p.noise_scales.max_nis) - 1
    cdef double share = interval / f.p.link_errors.average_time
    learn_scale(f, w, LINK_BIAS, information * excess, information, interval)
    expected = bias + offset - p[i * (n + 1)] - p[j * (n + 1)] - 2 * p[i * n + j]
    squares[0] += los * share * (found * found - squares[0])
    squares[1] += los * share * (expected - squares[1])
    w.memory.link.nlos_fraction += share * (1 - los - w.memory.link.nlos_fraction)


cdef inline double covariance_inflation(const Filter* f, const Memory* memory) noexcept nogil:
    cdef double found = memory.link.slow_square[0], expected = memory.link.slow_square[1]
    cdef double nlos = memory.link.nlos_fraction / f.p.link_errors.high_nlos_fraction, factor = 1
    if f.ranges.level_deviation != 0:
        factor = max(found / (max(expected, 0.0) + 1e-5), nlos * nlos, 1.0)
    return min(factor, f.p.noise_scales.max_nis) * f.ranges.covariance_factor


cdef inline void age_link(const Filter* f, Work* w, End* end) noexcept nogil:
    cdef const RangeModel* model = &f.ranges
    cdef Memory* memory = w.memory
    cdef double offset = max(f.links[end.index].offset_deviation, model.offset_deviation)
    cdef int slot = find_slot(f, memory, end.index), n = f.layout.size
    end.slot, end.span, end.offset = slot, 1, offset * offset
    end.bias_variance = model.bias_deviation * model.bias_deviation * exp(
        memory.noise_scales.log_factor[<int>LINK_BIAS])
    if slot < 0:
        return
    end.span = memory.nominal.time - memory.link.last_stamp[slot]
    memory.link.last_stamp[slot] = memory.nominal.time
    end.ageing = end.span * (1 / model.bias_time
                             + model.bias_per_metre * sqrt(dot(w.mean + 3, w.mean + 3)))
    if f.at.link_bias >= 0:
        age_state(w, n, f.at.link_bias + slot, exp(-end.ageing), end.bias_variance)
    if f.at.link_offset >= 0:
        age_state(w, n, f.at.link_offset + slot, 1 / (1 + end.span / f.p.link_errors.offset_time),
                  end.offset)
