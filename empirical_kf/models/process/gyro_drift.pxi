# The compiled twin of gyro_drift.py.

cdef inline void move_gyro_bias(const Filter* f, Work* w, double span) noexcept nogil:
    cdef int i
    for i in range(3):
        w.mean[f.at.gyro_bias + i] += w.mean[f.at.gyro_drift + i] * span
        put(&w.sparse, f.at.gyro_bias + i, f.at.gyro_drift + i, span)
