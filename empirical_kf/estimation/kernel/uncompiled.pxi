# Models that have no twin run in NumPy, on the same data, and borrow the compiled IPLF.

cdef class Call:
    """One call of a kernel, as the models in Python see it."""

    cdef object models, layout, data, events, details, trace, error
    cdef Py_ssize_t index

    cdef view(self, const Filter* f, const Work* w):
        """Return the hypothesis that is being worked on, and its rows of the details and trace."""
        cdef double[::1] data = self.data
        cdef Py_ssize_t start = <double*>w.memory - &data[0]
        trace = None
        if w.record.transition != NULL:
            trace = type(self.trace)(*[part[self.index] for part in self.trace])
        return (state.State(self.layout, self.data[start:start + f.layout.data_size]),
                None if w.detail == NULL else self.details[self.index], trace)


cdef void apply_uncompiled(const Filter* f, Work* w, double interval) noexcept with gil:
    cdef Call call = <Call>w.call
    try:
        hypothesis, detail, trace = call.view(f, w)
        call.models.apply(hypothesis, call.events[call.index], interval, detail, trace)
    except BaseException as error:
        call.error, w.failed = error, True


cdef void predict_uncompiled(const Filter* f, Work* w, double span) noexcept with gil:
    cdef Call call = <Call>w.call
    try:
        hypothesis, _, trace = call.view(f, w)
        call.models.predict_uncompiled(hypothesis, span, trace)
    except BaseException as error:
        call.error, w.failed = error, True


def solve_local(covariance, measurement, options):
    """`filtering.local.solve_local`, several times faster for a linear measurement."""
    cdef int m = len(measurement.measured), i, j
    if len(measurement.curved) or m > 3:
        return local.solve_local(covariance, measurement, options)
    cdef IplfOptions given = vars(options)
    cdef Spline noise[3]
    cdef Local problem
    cdef Solution solution
    cdef double prior[36]
    cdef const double[:, ::1] pieces
    jacobian, omega = measurement.linear, measurement.omega
    cross = jacobian @ covariance
    projected = cross @ jacobian.T + (omega if np.ndim(omega) else omega * np.eye(m))
    cdef const double[:, :] square = projected
    problem.noise = noise
    memset(&solution, 0, sizeof(solution))
    for i in range(m):
        model = measurement.noise[i]
        pieces = model.pieces
        noise[i].pieces, noise[i].knots = &pieces[0, 0], len(model.knots)
        noise[i].median, problem.measured[i] = model.median, measurement.measured[i]
        problem.widening[i] = 1
        for j in range(m):
            prior[6 * i + j] = square[i, j]
    iterate(&given, &problem, prior, &solution, 0, m)
    return local.LocalUpdate(
        jacobian, cross, np.reshape(solution.information, (3, 3))[:m, :m],
        np.array(solution.weights)[:m] @ jacobian, np.array(solution.innovation)[:m],
        solution.distance, measurement.measured, projected.diagonal(), solution.noise_share)
