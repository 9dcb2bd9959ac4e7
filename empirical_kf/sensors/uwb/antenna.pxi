# The compiled twin of antenna.py.

cdef inline double pattern_error(const Filter* f, Work* w, const double* pattern,
                                 const double* direction) noexcept nogil:
    cdef double b[3]
    if not f.has_patterns:
        return 0
    to_body(f, w, direction, b)
    return pattern[0] * (b[0] * b[0] - b[1] * b[1]) + 2 * (
        pattern[1] * b[0] * b[1] + (pattern[2] * b[0] + pattern[3] * b[1] + pattern[4] * b[2]) * b[2])
