# The compiled twin of noise_scales.py.

cdef inline void learn_scale(const Filter* f, Work* w, int scale, double gradient,
                             double information, double span) noexcept nogil:
    cdef const NoiseScaleParameters* c = &f.p.noise_scales
    cdef NoiseScales* m = &w.memory.noise_scales
    cdef double lost = span / c.memory_time[scale], variance = m.variance[scale]
    variance += (f.scale_variances[scale] - variance) * lost
    variance /= 1 + variance * information
    m.variance[scale] = variance
    cdef double value = m.log_factor[scale] * (1 - lost / 2) + variance * gradient
    cdef double excess = value - c.usual[scale]
    if excess > 0:
        excess -= 4 * log(max(sqrt(dot(w.mean + 3, w.mean + 3)) / c.usual_speed, 1.0))
        value -= max(excess, 0.0) * span / c.excess_time
    m.log_factor[scale] = min(max(value, c.lowest[scale]), c.highest[scale])


cdef inline void learn_process_noise(const Filter* f, Work* w, const Update* result, double sound,
                                     double interval) noexcept nogil:
    cdef const Solution* solution = &result.solution
    cdef double gain = sound * solution.information[0], innovation = solution.innovation[0]
    cdef double shift
    cdef double* sensitivity
    cdef int n = f.layout.size, scale, k
    for scale in range(w.gains):
        sensitivity, shift = w.sensitivity + scale * n, 0
        for k in range(w.sparse.count):
            shift += w.sparse.value[k] * sensitivity[w.sparse.column[k]]
        add_scaled(sensitivity, result.cross, -gain * shift, n)
        shift *= f.p.noise_scales.gain_power
        learn_scale(f, w, scale, shift * gain * innovation, shift * shift * gain, interval)
    for k in range(6):
        scale = VERTICAL if k % 3 == 2 else HORIZONTAL
        w.sensitivity[scale * n + k] += gain * innovation * result.cross[k]
