# The compiled twin of nlos.py.

cdef struct Classification:
    double los, likelihood, evidence, residual


cdef inline bint is_stuck(const Filter* f, LinkMemory* m, int paired, int slot,
                          double value) noexcept nogil:
    cdef bint same = value == m.last_value[paired][slot]
    m.last_value[paired][slot] = value
    m.repeats[paired][slot] = m.repeats[paired][slot] + 1 if same else 0
    m.repeat_share += (same - m.repeat_share) / 16
    return m.repeats[paired][slot] * (1 - m.repeat_share) > f.p.nlos.stuck_repeats


cdef inline Classification classify(const Filter* f, LinkMemory* m, const End* ends, int count,
                                    const Local* local, const Update* result) noexcept nogil:
    cdef const NlosParameters* c = &f.p.nlos
    cdef double distance = result.solution.distance
    cdef double residual = local.measured[0] - local.noise.median, square = residual * residual
    cdef double spread = local.widening[0] * local.noise.spread
    cdef double total = result.prior[0] + spread * spread
    cdef double width = f.ranges.excess_path * f.ranges.excess_path + result.prior[0]
    cdef double skew = (0.5 - c.short_share) * residual / sqrt(square + total)
    cdef double broad = 2 / pi * sqrt(width) / (width + square)
    cdef double los = 0, granted = 0, both, whole, density, fault, excess
    cdef double nlos[2]
    cdef double alone[2]
    cdef double sound[2]
    cdef Classification found
    cdef int i, slot
    nlos[1] = alone[1] = 0
    for i in range(count):
        nlos[i], sound[i] = f.ranges.blocked_share, 1
        if ends[i].slot >= 0:
            nlos[i] += ((m.nlos_probability[ends[i].slot] - nlos[i])
                           * exp(-max(ends[i].span, c.min_span) / c.correlation_time))
            sound[i] -= (count - 1) * min(m.fault_share[ends[i].slot] / c.excess_fault, 1.0)
    if distance <= f.p.iplf.gate:
        los = (sqrt(result.solution.information[0] / (2 * pi)) * exp(-distance * distance / 2)
                  * (1 - nlos[0]) * (1 - nlos[1]))
    for i in range(count):
        alone[i] = (nlos[i] * (1 - nlos[1 - i]) * broad
                    * (0.5 + ends[i].sign * skew * sound[i]))
    both = nlos[0] * nlos[1] * broad / 2
    whole = los + alone[0] + alone[1] + both + 1e-300
    found.los, density = los / whole, whole + c.min_density
    for i in range(count):
        slot, excess = ends[i].slot, ends[i].sign * residual
        if slot < 0:
            continue
        fault = (alone[i] + both + 1e-300) / whole
        m.nlos_probability[slot] = fault
        if excess > 0:
            granted += (c.steady_share * nlos[i] * fault / sqrt(2 * pi * total)
                       * max(1 - m.fault_share[slot] / c.excess_fault, 0.0))
        granted += c.outlier_density * max(m.fault_share[slot] - c.excess_fault / 2, 0.0)
        if count == 2 or 0 < excess < c.max_excess * f.ranges.excess_path:
            fault *= c.excess_fault
        m.fault_share[slot] += (
            (fault - m.fault_share[slot]) * min(ends[i].span / c.fault_time, 0.02))
    found.evidence = log(density + granted) * evidence_share(f, ends[0].span)
    found.likelihood, found.residual = density, residual  # its log is taken only if wanted
    return found
