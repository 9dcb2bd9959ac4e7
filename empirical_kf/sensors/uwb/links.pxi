# The compiled twin of links.py.

# One link of a range or of a time difference, with what is worked out for it on the way.
cdef struct End:
    int index, slot
    double sign, span, ageing, bias_variance, offset


cdef inline int find_slot(const Filter* f, const Memory* memory, double link) noexcept nogil:
    cdef int slot
    for slot in range(f.layout.slots):
        if memory.link.link[slot] == link:
            return slot
    return -1


cdef inline bint lacks_slot(const Filter* f, const Memory* memory,
                            const double* event) noexcept nogil:
    return f.layout.slots > 0 and event[0] > memory.link.full_until and (
        find_slot(f, memory, event[2]) < 0
        or (event[4] > 0 and find_slot(f, memory, event[4] - 1) < 0))
