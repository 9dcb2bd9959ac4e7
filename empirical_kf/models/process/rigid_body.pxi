# The compiled twin of rigid_body.py.

cdef inline void products(const double* v, double* out) noexcept nogil:
    cdef int i
    for i in range(3):
        out[i], out[3 + i] = v[(i + 1) % 3] * v[(i + 2) % 3], v[i] * v[i]


cdef inline void euler_slope(const double* gains, const double* outside, const double* gyroscopic,
                             const double* start, const double* slope, double span,
                             double* out) noexcept nogil:
    """The acceleration at the rate `start + slope span`."""
    cdef double rate[3]
    cdef double terms[9]
    cdef int i, j
    for i in range(3):
        rate[i], terms[6 + i] = start[i] + slope[i] * span, 0
    products(rate, terms)
    times(gyroscopic, rate, out)
    for i in range(3):
        for j in range(9):
            out[i] += gains[9 * i + j] * (terms[j] + outside[j])


cdef void runge_kutta(double* rate, const double* gains, const double* outside, double span,
                      const double* gyroscopic, double* turn) noexcept nogil:
    cdef double k[4][3]
    cdef double after[3]
    cdef int i
    euler_slope(gains, outside, gyroscopic, rate, rate, 0, k[0])
    for i in range(1, 4):
        euler_slope(gains, outside, gyroscopic, rate, k[i - 1], span if i == 3 else span / 2, k[i])
    for i in range(3):
        after[i] = rate[i] + (k[0][i] + 2 * k[1][i] + 2 * k[2][i] + k[3][i]) * span / 6
    cross(rate, after, turn)
    for i in range(3):
        turn[i] = rate[i] * span + ((k[0][i] + k[1][i] + k[2][i]) / 6 + turn[i] / 12) * span * span
        rate[i] = after[i]


cdef void move_rigid_body(const Filter* f, Work* w, double span, double* average) noexcept nogil:
    cdef const RigidBodyParameters* c = &f.p.rigid_body
    cdef const OrbitMemory* m = &w.memory.orbit
    cdef double* rate = w.mean + f.at.rate
    cdef double* quaternion = w.memory.nominal.quaternion
    cdef double gains[27]
    cdef double gyroscopic[9]
    cdef double to_world[9]
    cdef double outside[9]
    cdef double terms[9]
    cdef double change[9]
    cdef double inside[6]
    cdef double turn[4]
    cdef double start[3]
    cdef double middle[3]
    cdef double vector[3]
    cdef double speed = sqrt(dot(rate, rate)), square = max(dot(m.position, m.position), 1e12)
    cdef double free = m.level > 0 and speed < c.max_rate
    cdef double gradient = -3 * c.gravitational_parameter / (square * square * sqrt(square))
    cdef int count = <int>min(speed * span / c.step_angle + 1, c.max_steps), i, j, k
    for i in range(27):
        gains[i] = free * (f.dynamics[i] + w.mean[f.at.dynamics + i])
    for i in range(3):
        cross(f.inverse_inertia + 3 * i, m.momentum, gyroscopic + 3 * i)
    set_scaled(gyroscopic, gyroscopic, free, 9)
    memset(average, 0, sizeof(to_world))
    memset(terms, 0, sizeof(terms))
    memcpy(start, rate, sizeof(start))
    for k in range(count):
        exponential(rate, span / (2 * count), turn)
        multiply(quaternion, turn, turn)
        rotation_matrix(turn, to_world)
        transposed_times(to_world, m.position, vector)
        products(vector, outside)
        set_scaled(outside, outside, gradient, 6)
        transposed_times(to_world, m.field, outside + 6)
        set_scaled(middle, rate, 0.5, 3)
        runge_kutta(rate, gains, outside, span / count, gyroscopic, vector)
        add_scaled(middle, rate, 0.5, 3)
        products(middle, inside)
        add_scaled(terms, outside, 1.0 / count, 9)
        add_scaled(terms, inside, 1.0 / count, 6)
        add_scaled(average, to_world, 1.0 / count, 9)
        exponential(vector, 1, turn)
        multiply(quaternion, turn, quaternion)
        add_scaled(w.memory.attitude.integrated_rate, vector, 1, 3)

    for i in range(3):
        middle[i] = (start[i] + rate[i]) / 2
    for i in range(3):
        for j in range(3):
            change[3 * i + j] = span * (
                gyroscopic[3 * i + j] + 2 * gains[9 * i + 3 + j] * middle[j]
                + gains[9 * i + (j + 1) % 3] * middle[(j + 2) % 3]
                + gains[9 * i + (j + 2) % 3] * middle[(j + 1) % 3])
    for i in range(3):
        transposed_times(change, change + 3 * i, vector)
        for j in range(3):
            put(&w.sparse, f.at.attitude + i, f.at.rate + j, average[3 * i + j] * span)
            put(&w.sparse, f.at.rate + i, f.at.rate + j, change[3 * i + j] + vector[j] / 2)
        for j in range(9):
            put(&w.sparse, f.at.rate + i, f.at.dynamics + 9 * i + j, free * span * terms[j])


cdef void add_torque_noise(const Filter* f, Work* w, double span,
                           const double* average) noexcept nogil:
    cdef double density = max(
        f.inertial.rate_noise * exp(log(f.p.rigid_body.level_ratio) * w.memory.orbit.level),
        f.torque_noise)
    cdef int i
    for i in range(3):
        add_walk(w, f.layout.size, f.at.attitude, 3, f.at.rate + i, average + i, 3, density, span)
