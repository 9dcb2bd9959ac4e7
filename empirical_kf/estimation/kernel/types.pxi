# The structs that mirror models/state.py, models/tuning.py and protocol.py.

cdef enum:
    FIELD_REFERENCE, SUN_REFERENCE, GYRO, ODOMETRY, ACCELEROMETER, MAGNETOMETER, SUN
    PHOTODIODES, RANGE, POSE_0, POSE_1, POSE_2, POSE_3, POSE_4, POSE_5, KINDS

cdef enum:
    MAX_SLOTS = 32
    MAX_HYPOTHESES = 16
    MAX_STATES = 136
    POSE_SENSORS = 6
    MAX_REPORTED = 15
    MAX_ENTRIES = 96  # of a sparse matrix
    MAX_CHANGED = 12  # rows of a transition that are more than a scaling
    ROW_HEAD = 8

cdef enum:
    STATUS = 0
    DISTANCE = 1
    RESIDUAL = 2
    VARIANCE = 5
    BIAS = 8
    LIKELIHOOD = 9
    DETAIL_WIDTH = 10

cdef enum:
    MOTION, CLIMB, LINK_BIAS, WHITE, LEVELS

include 'habits.pxi'

cdef struct LastReading:
    double value, time, change, jitter

cdef struct Held:
    double time
    double quaternion[4]
    double gyro[3]
    double gyro_interval
    double sway_time
    double agitation
    Habits habits
    double field_reference[3]
    double sun_reference[3]
    double heard[KINDS]
    double surprise[KINDS]
    double mismatch[KINDS]
    double rejected[KINDS]
    double enabled[KINDS]
    double watch_until[KINDS]
    double review_after[KINDS]
    double pose_span[POSE_SENSORS]
    double pose_doubts[POSE_SENSORS]
    double pose_raised[POSE_SENSORS]
    LastReading pose_last[POSE_SENSORS][3]
    double regression[2 + MAX_REPORTED]
    double slots_full_until
    double slot_link[MAX_SLOTS]
    double slot_heard[MAX_SLOTS]
    double slot_blocked[MAX_SLOTS]
    double slot_fault[MAX_SLOTS]
    double slot_last[2][MAX_SLOTS]
    double slot_repeats[2][MAX_SLOTS]
    double repeat_share
    double slow_square[2]
    double murk
    double search_due
    double level[LEVELS]
    double level_variance[LEVELS]
    double weight
    double favour
    double blended
    double steady, echoes
    double copy, merge_after

# Where each block starts, or -1.
cdef struct Blocks:
    int position, velocity, heading, turn, attitude, rate, gyro_bias, sway, drift, odometry
    int field_strength, field_delay
    int field_bias, field_disturbance, sun_bias, range_common, link_offset, link_bias
    int range_scale
    int size, reported, slots, gains, memory_size
    bint inertial

cdef struct Constants:
    int iterations
    double kappa, spread, tolerance, state_tolerance, gate
    double max_span, silence, surprise_weight, mismatch_weight, surprise_limit
    double unlikely[3]
    double gravity, heading_found, accelerometer_timeout
    double inertial_interval
    double offset_time, steady_noise, overtaking

# These two take the constants of their modules by name.
cdef struct Blockage:
    double DETOUR, SHORT_SHARE, SPELL, LEAST_SPAN, STEADY_SHARE, FAULT_TIME, LONGEST_DETOUR
    double DETOUR_FAULT, STUCK_REPEATS, EVIDENCE_RATE, EVIDENCE_SHARE, LEAST_DENSITY, WILD_DENSITY

cdef struct Levels:
    double TIMES[LEVELS]
    double LOWEST[LEVELS]
    double HIGHEST[LEVELS]
    double GAIN_POWER, MOST_SQUARE, SLOW_TIME, MURKY_SHARE

cdef struct Motion:
    double acceleration_noise, vertical_noise, inertial_noise, turn_noise
    double odometry_noise, odometry_turn_noise, odometry_delay

cdef struct Inertial:
    double gyro_offset[3]
    double gyro_noise, gyro_scale_noise, gyro_bias_noise, gyro_delay, rate_noise
    double accelerometer_noise, accelerometer_delay, alignment_deviation, timing_deviation

cdef struct Vector:
    double delay, disturbance_growth, disturbance_time
    double offset[3]
    double matrix[9]

cdef struct Ranges:
    double scale, delay, delay_deviation, bias_deviation, bias_time, bias_per_metre
    double bias_skew, offset_deviation, blocked_share, covariance_factor

cdef struct Spline:
    const double* pieces  # rows of origin and four coefficients
    int knots
    double median, spread

cdef struct PoseConstants:
    double DOUBTED, STEP_READINGS, WILD_DENSITY, RAISED_COST, LONGEST_SPAN, NOISY, STUCK_TIME

cdef struct PoseSensor:
    int at, components
    bint regressed, has_offset
    double slopes[3]
    double delay, bias_time, offset_noise
    Spline* noise

cdef struct Cells:
    const double* normals
    Spline* noise

cdef struct Link:
    double anchor[3]
    double lever[3]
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

cdef struct Filter:
    Blocks at
    Constants constants
    GyroConstants gyro
    SwayConstants sway
    FieldConstants field
    RepeatConstants repeats
    Blockage blockage
    Levels levels
    Motion motion
    Inertial inertial
    Vector magnetometer, sun
    Ranges ranges
    PoseConstants pose_constants
    PoseSensor pose_sensors[POSE_SENSORS]
    double axes[3]
    bint adapts, heeds_gyro
    double level_variances[LEVELS]
    int tags
    double gyro_to_body[9]
    double imu_mounting[9]
    double magnetometer_mounting[9]
    double sun_mounting[9]
    double decay[MAX_STATES]
    double variance[MAX_STATES]
    const Link* links
    Cells cells[KINDS]
    Spline* field_noise
    Spline* sun_noise
    Spline* sway_noise
    Spline* range_noise

# What one call works on. It lives on the stack, so that a Kernel can serve several threads.
cdef struct Work:
    Held* held
    double* mean
    double* covariance
    double* sensitivity
    int gains
    double* detail
    Record record
    Sparse sparse
    double scale[MAX_STATES]

# The twin of each declaration's `apply`, which the sensor's own file enters here.
ctypedef void (*Apply)(const Filter*, Work*, int, const double*, double) noexcept nogil
cdef Apply APPLY[KINDS]
cdef bint SEES[KINDS]
SEES[:] = [kind in catalogue.DIRECTIONS for kind in range(KINDS)]
