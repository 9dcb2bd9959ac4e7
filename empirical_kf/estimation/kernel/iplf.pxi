# The augmented damped IPLF on a few combinations of the state (filtering/local.py and iplf.py).
#
# The routines are inlined with constant sizes, so that the compiler unrolls their loops. The size
# of u tells the function: 2 for a direction, 0 for none.

cdef struct Local:
    double measured[3]
    double shape[9]  # of a direction: the three viewed basis vectors
    double widening[3]  # of each noise about its median
    Spline* noise

cdef struct Solution:
    double jacobian[9]  # with respect to u, in rows of 3
    double information[9]
    double innovation[3]
    double weights[6]
    double distance
    double noise_share  # of the first component's variance

# The solution, with the covariances of [u, b] and of the measurement with the whole state.
cdef struct Update:
    Solution solution
    double prior[36]
    double projected[6 * MAX_STATES]
    double cross[3 * MAX_STATES]

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define ALWAYS_INLINE __attribute__((always_inline))
    #else
    #define ALWAYS_INLINE
    #endif
    #define inlined_void ALWAYS_INLINE void
    """
    ctypedef void inlined_void


cdef inline double spline(const Spline* model, double score) noexcept nogil:
    cdef const double* piece = model.pieces
    cdef int index = 0, k
    cdef double step
    # Counting has no branch to mispredict, and there are few knots.
    for k in range(1, model.knots + 1):
        index += piece[5 * k] <= score
    piece += 5 * index
    step = score - piece[0]
    return piece[1] + step * (piece[2] + step * (piece[3] + step * piece[4]))


cdef inline inlined_void function(const Local* local, const double* u, double* out, int d,
                                  int m) noexcept nogil:
    cdef double cosine, sinc
    cdef Py_ssize_t k
    if d == 2:
        cosine_and_sinc(u[0] * u[0] + u[1] * u[1], &cosine, &sinc)
        for k in range(m):
            out[k] = cosine * local.shape[6 + k] + sinc * (
                u[0] * local.shape[3 + k] - u[1] * local.shape[k])
    else:
        for k in range(m):
            out[k] = 0


cdef inline inlined_void linearise(const IplfOptions* c, const Local* local, const double* mean,
                                   const double* covariance, double* predicted, double* jacobian,
                                   double* omega, int d, int m) noexcept nogil:
    """filtering/sigma_points.py, over the covariance of u inflated by kappa."""
    cdef double root[9]
    cdef double inverse[3]
    cdef double point[3]
    cdef double ahead[3]
    cdef double behind[3]
    cdef double bend[3]
    cdef double shift[3]
    cdef double value, half = 0.5 / c.spread, curve = half / c.spread
    cdef Py_ssize_t i, j, k
    for j in range(d):
        value = covariance[4 * j] * (1 + c.kappa)
        for k in range(j):
            value -= root[3 * j + k] * root[3 * j + k]
        root[4 * j] = sqrt(value) if value > 0 else 0
        inverse[j] = 1 / root[4 * j] if value > 0 else 0
        for i in range(j + 1, d):
            value = covariance[3 * i + j]
            for k in range(j):
                value -= root[3 * i + k] * root[3 * j + k]
            root[3 * i + j] = value * inverse[j]
            root[3 * j + i] = 0

    function(local, mean, predicted, d, m)
    for i in range(m):
        shift[i] = 0
        for k in range(m):
            omega[3 * i + k] = 0
    for j in range(d):
        for i in range(d):
            point[i] = mean[i] + c.spread * root[3 * i + j]
        function(local, point, ahead, d, m)
        for i in range(d):
            point[i] = mean[i] - c.spread * root[3 * i + j]
        function(local, point, behind, d, m)
        for i in range(m):
            jacobian[3 * i + j] = (ahead[i] - behind[i]) * half
            bend[i] = (ahead[i] + behind[i] - 2 * predicted[i]) * curve
            shift[i] += bend[i]
        for i in range(m):
            for k in range(m):
                omega[3 * i + k] += c.spread * c.spread * bend[i] * bend[k]
    for i in range(m):
        predicted[i] += shift[i]
        for k in range(m):
            omega[3 * i + k] += 2 * shift[i] * shift[k]
        for j in range(d - 1, -1, -1):
            for k in range(j + 1, d):
                jacobian[3 * i + j] -= jacobian[3 * i + k] * root[3 * k + j]
            jacobian[3 * i + j] *= inverse[j]


cdef inline inlined_void invert(double* s, double* out, int m) noexcept nogil:
    """Invert a positive definite matrix in rows of 3, through its L D L^T factors."""
    cdef double first, second, third, l10, l20, l21, mixed
    cdef Py_ssize_t i
    for i in range(m):
        s[4 * i] += 1e-12 * s[4 * i] + 1e-300
    first = 1 / s[0]
    out[0] = first
    if m > 1:
        l10 = s[3] * first
        second = 1 / (s[4] - l10 * s[3])
        out[0] += l10 * l10 * second
        out[3], out[4] = -l10 * second, second
        if m > 2:
            l20 = s[6] * first
            l21 = (s[7] - l20 * s[3]) * second
            third = 1 / (s[8] - l20 * s[6] - l21 * (s[7] - l20 * s[3]))
            mixed = l10 * l21 - l20
            out[0] += mixed * mixed * third
            out[3] -= mixed * l21 * third
            out[4] += l21 * l21 * third
            out[6], out[7], out[8] = mixed * third, -l21 * third, third
            out[2], out[5] = out[6], out[7]
        out[1] = out[3]


cdef inline inlined_void iterate(const IplfOptions* c, const Local* local, const double* prior,
                                 Solution* out, int d, int m) noexcept nogil:
    """Algorithm 3. `prior` is the covariance of [u, b], in rows of 6."""
    cdef double mean[6]
    cdef double step[6]
    cdef double before[6]
    cdef double after[6]
    cdef double covariance[9]  # of u
    cdef double score[3]
    cdef double score_variance[3]
    cdef double score_slope[3]
    cdef double score_step[3]
    cdef double last_step[3]
    cdef double predicted[3]
    cdef double s[9]
    cdef double link[18]  # covariance of the measurement with [u, b], in rows of 6
    cdef double gain[18]
    cdef double pull[3]
    cdef double deviation, centre, ahead, behind, bend, largest, turned, reach, value
    cdef double half, limit = 1
    cdef bint settled
    cdef Py_ssize_t count, i, j, k
    for i in range(d + m):
        mean[i], after[i] = 0, prior[7 * i]
    for i in range(d):
        for j in range(d):
            covariance[3 * i + j] = prior[6 * i + j]
    for i in range(m):
        score[i], score_variance[i], last_step[i], pull[i] = 0, 1, 0, 0

    for count in range(<int>c.iterations):
        linearise(c, local, mean, covariance, predicted, out.jacobian, s, d, m)
        for i in range(m):
            half = 0.5 / c.spread * local.widening[i]
            deviation = sqrt(score_variance[i] * (1 + c.kappa))
            centre = spline(local.noise + i, score[i])
            ahead = spline(local.noise + i, score[i] + c.spread * deviation)
            behind = spline(local.noise + i, score[i] - c.spread * deviation)
            bend = (ahead + behind - 2 * centre) * (half / c.spread)
            score_slope[i] = (ahead - behind) * (half / deviation)
            s[4 * i] += (c.spread * c.spread + 2) * bend * bend + score_slope[i] * score_slope[i]
            centre += (local.widening[i] - 1) * (centre - local.noise[i].median)
            value = local.measured[i] - predicted[i] - centre - bend + score_slope[i] * score[i]
            for j in range(d):
                value += out.jacobian[3 * i + j] * mean[j]
            out.innovation[i] = value
            for j in range(d + m):
                link[6 * i + j] = prior[6 * (d + i) + j]
                for k in range(d):
                    link[6 * i + j] += out.jacobian[3 * i + k] * prior[6 * k + j]
            for j in range(i + 1):
                s[3 * i + j] += link[6 * i + d + j]
                for k in range(d):
                    s[3 * i + j] += link[6 * i + k] * out.jacobian[3 * j + k]
        invert(s, out.information, m)

        largest = turned = 0
        for i in range(m):
            pull[i] = 0
            for j in range(m):
                pull[i] += out.information[3 * i + j] * out.innovation[j]
            score_step[i] = score_slope[i] * pull[i] - score[i]
            score_variance[i] = max(
                1 - score_slope[i] * score_slope[i] * out.information[4 * i], 1e-6)
            largest = max(largest, fabs(score_step[i]))
            turned += score_step[i] * last_step[i]
            for j in range(d + m):
                gain[6 * i + j] = 0
                for k in range(m):
                    gain[6 * i + j] += out.information[3 * i + k] * link[6 * k + j]
        for j in range(d + m):
            before[j], after[j], step[j] = after[j], prior[7 * j], -mean[j]
            for i in range(m):
                step[j] += link[6 * i + j] * pull[i]
                after[j] -= link[6 * i + j] * gain[6 * i + j]

        if count > 0 and largest <= c.tolerance:
            settled = True
            for j in range(d + m):
                deviation = sqrt(fabs(after[j]))
                value = fabs(step[j]) + fabs(deviation - sqrt(fabs(before[j])))
                settled &= value <= STATE_TOLERANCE * c.tolerance * deviation
            if settled:
                break
        if turned < 0:
            limit /= 2
        value = limit / largest if largest > limit else 1
        for i in range(m):
            last_step[i] = value * score_step[i]
            score[i] += last_step[i]
        if value < 1:
            reach = 1
            for j in range(d + m):
                if prior[7 * j] > 0:
                    reach = max(reach, fabs(step[j]) / sqrt(prior[7 * j]))
            value = max(value, 1 / reach)
        for j in range(d + m):
            mean[j] += value * step[j]
        for j in range(d):
            covariance[4 * j] = after[j]
            for k in range(j):
                covariance[3 * j + k] = prior[6 * j + k]
                for i in range(m):
                    covariance[3 * j + k] -= link[6 * i + j] * gain[6 * i + k]

    value = 0
    for j in range(d):
        out.weights[j] = 0
    for i in range(m):
        value += pull[i] * out.innovation[i]
        out.weights[d + i] = pull[i]
        for j in range(d):
            out.weights[j] += out.jacobian[3 * i + j] * pull[i]
    out.noise_share = score_slope[0] * score_slope[0] * out.information[0]
    out.distance = 0 if value < 0 else sqrt(value)


cdef inline inlined_void project(const Filter* f, Work* w, Update* out, int d,
                                 int m) noexcept nogil:
    """Find the covariances of a measurement whose [u, b] are `w.sparse` times the state."""
    cdef double* projected = out.projected
    cdef Py_ssize_t n = f.layout.size, j, k
    memset(projected, 0, (d + m) * n * sizeof(double))
    memset(out.prior, 0, sizeof(out.prior))
    memset(&out.solution, 0, sizeof(Solution))
    for k in range(w.sparse.count):
        add_scaled(projected + w.sparse.row[k] * n, w.covariance + w.sparse.column[k] * n,
                   w.sparse.value[k], n)
    for k in range(w.sparse.count):
        for j in range(d + m):
            out.prior[6 * w.sparse.row[k] + j] += (
                w.sparse.value[k] * projected[j * n + w.sparse.column[k]])


cdef inline inlined_void solve(const Filter* f, const Local* local, Update* out, int d,
                               int m) noexcept nogil:
    cdef double* projected = out.projected
    cdef Py_ssize_t n = f.layout.size, i, j
    iterate(&f.p.iplf, local, out.prior, &out.solution, d, m)
    for i in range(m):
        memcpy(out.cross + i * n, projected + (d + i) * n, n * sizeof(double))
        for j in range(d):
            add_scaled(out.cross + i * n, projected + j * n, out.solution.jacobian[3 * i + j], n)


cdef inline double evidence_share(const Filter* f, double span) noexcept nogil:
    return min(span * f.p.evidence.rate, f.p.evidence.most)


cdef inline void count_nis_failure(const Filter* f, Memory* memory, int kind,
                                   double failed) noexcept nogil:
    cdef double* recent = memory.status.nis_failures + kind
    cdef double* lasting = memory.status.lasting_nis_failures + kind
    recent[0] += f.p.nis.recent_weight * (failed - recent[0])
    lasting[0] += f.p.nis.lasting_weight * (failed - lasting[0])


cdef inline inlined_void update(const Filter* f, Work* w, int kind, const Local* local, int d,
                                int m) noexcept nogil:
    cdef Update result
    cdef double distance
    project(f, w, &result, d, m)
    solve(f, local, &result, d, m)
    distance = result.solution.distance
    count_nis_failure(f, w.memory, kind, not distance * distance <= f.p.nis.bounds[m - 1])
    commit(f, w, kind, local, &result, d, m)
    w.distance = distance


cdef inline void weigh_omission(const Filter* f, Work* w, double span) noexcept nogil:
    cdef const Evidence* c = &f.p.evidence
    if w.memory.nominal.time - w.memory.status.last_stamp[<int>RANGE] < 1:
        w.memory.hypothesis.log_likelihood -= min(span, 1.0) * min(
            c.looseness / w.memory.status.interval[<int>RANGE], c.rate_looseness)
    elif w.memory.nominal.time - max(w.memory.status.last_stamp[<int>MAP_POSE],
                                     w.memory.status.last_stamp[<int>NAVSAT]) < c.fix_time:
        w.memory.hypothesis.log_likelihood -= min(span, 1.0) * c.fix_looseness


cdef inline void weigh_misfit(const Filter* f, Work* w, int kind, int m) noexcept nogil:
    cdef double excess = min(w.distance, f.p.iplf.gate) ** 2 - f.p.nis.bounds[m - 1]
    w.memory.hypothesis.log_likelihood -= (
        evidence_share(f, w.memory.status.interval[kind]) * max(excess, 0.0) / 2)


cdef inline inlined_void commit(const Filter* f, Work* w, int kind, const Local* local,
                                Update* result, int d, int m) noexcept nogil:
    cdef double turn[4]
    cdef Solution* solution = &result.solution
    cdef Memory* memory = w.memory
    cdef Py_ssize_t n = f.layout.size, j
    cdef bint accepted = solution.distance <= f.p.iplf.gate
    memory.status.rejected[kind] += not accepted
    if w.detail != NULL:
        describe(w.detail, local, solution, result.prior, accepted, d, m)
    if w.record.transition != NULL:
        keep_record(w, n, solution, result.cross, accepted, d, m)
    if not accepted:
        return

    for j in range(d + m):
        add_scaled(w.mean, result.projected + j * n, solution.weights[j], n)
    reduce_covariance(w.covariance, n, result.cross, solution.information, m)
    if f.at.attitude >= 0:
        exponential(w.mean + f.at.attitude, 1, turn)
        multiply(turn, memory.nominal.quaternion, memory.nominal.quaternion)
        memset(w.mean + f.at.attitude, 0, 3 * sizeof(double))


cdef inline inlined_void reduce_covariance(double* p, Py_ssize_t n, double* cross,
                                           double* information, int m) noexcept nogil:
    """Subtract cross^T information cross as a sum of squares, which keeps P exactly symmetric."""
    cdef double factors[3]
    cdef double* row
    cdef double pivot, value
    cdef Py_ssize_t i, j, k
    for j in range(m):
        pivot = sqrt(max(information[4 * j], 1e-300))
        set_scaled(cross + j * n, cross + j * n, pivot, n)
        for i in range(j + 1, m):
            factors[i] = information[3 * i + j] / pivot
            add_scaled(cross + j * n, cross + i * n, factors[i], n)
            for k in range(j + 1, i + 1):
                information[3 * i + k] -= factors[i] * factors[k]
    for i in range(n):
        row = p + i * n
        for j in range(m):
            factors[j] = cross[j * n + i]
        for k in range(n):
            value = factors[0] * cross[k]
            for j in range(1, m):
                value += factors[j] * cross[j * n + k]
            row[k] -= value


cdef void describe(double* detail, const Local* local, const Solution* solution,
                   const double* prior, bint accepted, int d, int m) noexcept nogil:
    cdef double origin[3]
    cdef double predicted[3]
    cdef const double* jacobian
    cdef Py_ssize_t i, j, k
    memset(origin, 0, sizeof(origin))
    function(local, origin, predicted, d, m)
    detail[STATUS], detail[DISTANCE] = 1 if accepted else 2, solution.distance
    for i in range(m):
        jacobian = solution.jacobian + 3 * i
        detail[RESIDUAL + i] = local.measured[i] - predicted[i]
        detail[VARIANCE + i] = prior[7 * (d + i)]
        for j in range(d):
            detail[VARIANCE + i] += 2 * jacobian[j] * prior[6 * (d + i) + j]
            for k in range(d):
                detail[VARIANCE + i] += jacobian[j] * jacobian[k] * prior[6 * j + k]


cdef void keep_record(Work* w, Py_ssize_t n, const Solution* solution, const double* cross,
                      bint accepted, int d, int m) noexcept nogil:
    cdef int i, k, row, column
    memcpy(w.record.cross, cross, m * n * sizeof(double))
    memcpy(w.record.innovation, solution.innovation, m * sizeof(double))
    for k in range(w.sparse.count):
        row, column = w.sparse.row[k], w.sparse.column[k]
        if row >= d:
            w.record.jacobian[(row - d) * n + column] += w.sparse.value[k]
        else:
            for i in range(m):
                w.record.jacobian[i * n + column] += (
                    solution.jacobian[3 * i + row] * w.sparse.value[k])
        if accepted:
            w.record.weights[column] += solution.weights[row] * w.sparse.value[k]
    if accepted:
        for i in range(m):
            memcpy(w.record.information + 3 * i, solution.information + 3 * i, m * sizeof(double))
