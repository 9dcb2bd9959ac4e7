# What the twins work on. The structs that mirror Python classes are derived, in structs.pxi.

include 'structs.pxi'

cdef enum:
    MAX_ENTRIES = 128  # of a sparse matrix
    MAX_CHANGED = 16  # rows of a transition that are more than a scaling

# Where each block that a twin reads starts, or -1.
cdef struct Blocks:
    int position, velocity, heading, turn, attitude, rate, gyro_bias, gyro_scale
    int pseudo_velocity, accelerometer_errors, odometry_errors
    int field_bias, field_disturbance, field_strength, field_delay, sun_bias
    int field_calibration, albedo, stray_light, dynamics, gyro_drift
    int range_common, range_scale, link_offset, link_bias

cdef struct Layout:
    int size, reported, slots, gains, memory_size, data_size
    bint gravity, gyro, inertial, tilted, in_orbit

cdef struct Spline:
    const double* pieces  # rows of origin and four coefficients
    int knots
    double median, spread

cdef struct PoseSensor:
    int at, components
    bint has_offset
    double jacobian[3]
    double delay, bias_time, offset_noise
    Spline* noise

cdef struct Cells:
    const double* normals
    Spline* noise

cdef struct Link:
    double anchor[3]
    double lever[3]
    double pattern[5]
    double offset, offset_deviation, shape

cdef struct Sparse:
    int count
    int row[MAX_ENTRIES]
    int column[MAX_ENTRIES]
    double value[MAX_ENTRIES]

# One event's rows of a Trace. The transition is NULL when none is kept.
cdef struct Record:
    double* transition
    double* jacobian
    double* cross
    double* information
    double* weights
    double* innovation

# A layout and a tuning.
cdef struct Filter:
    Layout layout
    Blocks at
    Parameters p
    MotionModel motion
    InertialModel inertial
    VectorModel magnetometer, sun
    RangeModel ranges
    PoseSensor pose_sensors[POSE_SENSORS]
    double axes[3]
    bint adaptive_field, adaptive_gyro_noise, has_patterns
    bint uncompiled[KINDS]
    bint uncompiled_process
    double scale_variances[4]
    int tags
    double gyro_to_body[9]
    double imu_mounting[9]
    double magnetometer_mounting[9]
    double sun_mounting[9]
    double dynamics[27]
    double inverse_inertia[9]
    double torque_noise, albedo
    const double* field_calibration
    const double* current_fields
    int currents
    double decay[MAX_STATES]
    double variance[MAX_STATES]
    double initial_variance[MAX_STATES]
    const Link* links
    Cells cells[KINDS]
    Spline* field_noise
    Spline* sun_noise
    Spline* pseudo_velocity_noise
    Spline* odometry_noise
    Spline* range_noise

# What one call works on: a `KalmanStep`. It is on the stack, so a Kernel can serve several threads.
cdef struct Work:
    Memory* memory
    double* mean
    double* covariance
    double* sensitivity
    int gains
    double* detail
    Record record
    Sparse sparse
    double scale[MAX_STATES]
    double distance  # the Mahalanobis length of the last update's innovation
    void* call  # the `Call`, for the models that have no twin
    bint failed  # whether one of those has raised

# The twin of each model's `apply`, which the sensor's own file enters here. It gets the event's
# kind, source and values, and the interval.
ctypedef void (*Apply)(const Filter*, Work*, int, int, const double*, double) noexcept nogil
cdef Apply APPLY[KINDS]

cdef double GRAVITY = tunings.GRAVITY, WATCH_TIME = state.WATCH_TIME
cdef double STATE_TOLERANCE = iplf.STATE_TOLERANCE
cdef double MAX_SPAN = protocol.MAX_SPAN, SILENCE = protocol.SILENCE
cdef double HYSTERESIS = protocol.HYSTERESIS, NEGLIGIBLE = protocol.NEGLIGIBLE
