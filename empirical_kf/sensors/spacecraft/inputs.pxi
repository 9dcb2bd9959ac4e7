# The compiled twin of `OrbitPosition` in inputs.py.

cdef void hold_position(const Filter* f, Work* w, int kind, int source, const double* values,
                        double interval) noexcept nogil:
    memcpy(w.memory.orbit.position, values, 3 * sizeof(double))


APPLY[<int>ORBIT_POSITION] = hold_position
