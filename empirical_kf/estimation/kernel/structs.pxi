# Written by structs.py, from the classes of the same names. Do not edit it.

CHECKSUM = 1585089920

cdef enum:
    KINDS = 22
    MAX_HYPOTHESES = 16
    MAX_SLOTS = 32
    MAX_STATES = 176
    POSE_SENSORS = 6
    SOUND = 0
    FAULTY = 1
    ROW_HEAD = 11

cdef enum:
    FIELD_REFERENCE = 0
    SUN_REFERENCE = 1
    ORBIT_POSITION = 2
    CURRENTS = 3
    WHEEL_MOMENTUM = 4
    GYRO = 5
    ODOMETRY = 6
    ACCELEROMETER = 7
    MAGNETOMETER = 8
    SUN = 9
    PHOTODIODES = 10
    STAR_TRACKER = 11
    RANGE = 12
    VIO = 13
    MAP_POSE = 14
    NAVSAT = 15
    POSE_0 = 16
    POSE_1 = 17
    POSE_2 = 18
    POSE_3 = 19
    POSE_4 = 20
    POSE_5 = 21

cdef enum:
    HORIZONTAL = 0
    VERTICAL = 1
    LINK_BIAS = 2
    RANGE_NOISE = 3

cdef enum:
    STATUS = 0
    DISTANCE = 1
    RESIDUAL = 2
    VARIANCE = 5
    BIAS = 8
    LIKELIHOOD = 9
    WIDTH = 10

cdef struct Nominal:
    double time
    double quaternion[4]

cdef struct Hypothesis:
    double log_likelihood
    double log_prior
    double fault_mode[22]
    double blended
    double merge_after
    double next_review

cdef struct Status:
    double last_stamp[22]
    double interval[22]
    double enabled[22]
    double nis_failures[22]
    double lasting_nis_failures[22]
    double rejected[22]
    double stuck[22]
    double last_stuck[22]
    double watch_until[22]
    double review_after[22]

cdef struct TranslationMemory:
    double constant_height
    double last_acceleration
    double last_velocity

cdef struct NoiseScales:
    double log_factor[4]
    double variance[4]

cdef struct HeadingMemory:
    double ambiguous

cdef struct AttitudeMemory:
    double gyro_rate[3]
    double gyro_interval
    double gyro_noise
    double integrated_rate[3]
    double fault_variance[3]
    double north_variance

cdef struct OrbitMemory:
    double position[3]
    double field[3]
    double momentum[3]
    double level

cdef struct FieldMemory:
    double reference[3]
    double hard_iron[3]
    double last_update
    double age
    double errors[5]
    double transient_variance
    double typical_variance
    double angle
    double unexplained_square
    double peak_square

cdef struct SunMemory:
    double reference[3]

cdef struct CurrentsMemory:
    double values[24]
    double count

cdef struct GyroMemory:
    double last_change[3]
    double last_reading[3]
    double peak
    double clip_slope[3]
    double clip_rate[3]
    double clip_angle[3]
    double clipped_at
    double scale_widened

cdef struct RestMemory:
    double fast_rate[3]
    double slow_rate[3]
    double fast_force[3]
    double slow_force[3]
    double slow_velocity[3]
    double rate_variance
    double last_motion
    double last_update
    double last_compass

cdef struct OdometryMemory:
    double confirmed_turn

cdef struct PseudoVelocityMemory:
    double last_update
    double age
    double acceleration_square
    double gravity_deficit
    double low_pass[2]
    double lasting[2]
    double peak_square
    double mean_square

cdef struct RepeatMemory:
    double signature[9]
    double changes[9]
    double repeats[9]
    double last_change[9]
    double integrated_rate[9][3]

cdef struct SpellMemory:
    double fault_probability[22]

cdef struct LinkMemory:
    double link[32]
    double last_stamp[32]
    double full_until
    double nlos_probability[32]
    double fault_share[32]
    double last_value[2][32]
    double repeats[2][32]
    double repeat_share
    double nlos_fraction
    double slow_square[2]
    double parked_at[3]
    double parked_since
    double floor_multipath
    double duplicate_anchor

cdef struct PoseMemory:
    double span[6]
    double gated[6]
    double raised[6]
    double last_value[6][6]
    double last_time[6][6]
    double last_change[6][6]
    double jitter[6][6]
    double last_variance[6][6]

cdef struct Memory:
    Nominal nominal
    Hypothesis hypothesis
    Status status
    TranslationMemory translation
    NoiseScales noise_scales
    HeadingMemory heading
    AttitudeMemory attitude
    OrbitMemory orbit
    FieldMemory field
    SunMemory sun
    CurrentsMemory currents
    GyroMemory gyro
    RestMemory rest
    OdometryMemory odometry
    PseudoVelocityMemory pseudo_velocity
    RepeatMemory repeat
    SpellMemory spell
    LinkMemory link
    PoseMemory pose

cdef struct IplfOptions:
    double iterations
    double kappa
    double spread
    double tolerance
    double gate

cdef struct NisTest:
    double bounds[3]
    double recent_weight
    double lasting_weight
    double review_share

cdef struct Evidence:
    double rate
    double most
    double looseness
    double pose_looseness
    double rate_looseness
    double fix_looseness
    double fix_time

cdef struct TranslationParameters:
    double initial_speed
    double climb_share
    double floor_noise
    double input_timeout
    double velocity_timeout
    double max_log_factor

cdef struct HeadingParameters:
    double found_share
    double shrinkage_cost
    double slow_speed
    double initial_rate
    double turn_time

cdef struct AttitudeParameters:
    double initial_rate
    double ground_rate_noise
    double least_scale_std
    double aided_scale_std
    double max_hold

cdef struct RigidBodyParameters:
    double gravitational_parameter
    double level_ratio
    double moment_spread
    double product_spread
    double step_angle
    double max_steps
    double max_rate

cdef struct SpellParameters:
    double fault_share
    double fault_time
    double fault_size

cdef struct AlbedoParameters:
    double earth_radius
    double rings
    double patches
    double brightest

cdef struct NoiseScaleParameters:
    double memory_time[4]
    double lowest[4]
    double highest[4]
    double usual[4]
    double excess_time
    double usual_speed
    double gain_power
    double max_nis

cdef struct GyroParameters:
    double max_interval
    double max_rate
    double noise_time
    double min_range
    double clip_flatness
    double reported_clip
    double suspect_sigmas
    double wrong_scale_std

cdef struct RestParameters:
    double fast_time
    double slow_time
    double steady_rate
    double steady_force
    double steady_speed
    double steady_time
    double max_bias
    double level_bias_factor
    double bias_slack
    double compass_bias

cdef struct PseudoVelocityParameters:
    double decay_time
    double initial_std
    double interval
    double force_time
    double gyroless_acceleration
    double gyroless_spread
    double aided_speed
    double low_pass_time
    double peak_time
    double mean_time
    double prior_speed
    double prior_time
    double correlated_samples
    double tilt_time
    double tilt_angle
    double steady_time
    double lasting_speed
    double tilt_share
    double bias_share
    double gross_speed
    double gross_deficit

cdef struct OdometryParameters:
    double error_std[3]
    double correlation_time
    double max_interval
    double creep
    double least_std
    double acceleration
    double angular_acceleration
    double sign_odds
    double max_confirmed
    double slow_turn

cdef struct FieldParameters:
    double assumed_strength
    double given_strength
    double unchecked_iron
    double delay_time
    double interval
    double error_time
    double prior_error
    double prior_time
    double typical_time
    double min_error
    double typical_limit
    double magnet_limit
    double typical_weight
    double jump_weight
    double max_time
    double magnet_time
    double sound_disturbance
    double strength_walk
    double rest_pace
    double rest_worth
    double north_share
    double angle_time
    double peak_time
    double return_time
    double suspect_share

cdef struct RepeatParameters:
    double stale_angle
    double stuck_angle
    double stuck_time
    double stuck_count

cdef struct NlosParameters:
    double short_share
    double correlation_time
    double min_span
    double steady_share
    double fault_time
    double max_excess
    double excess_fault
    double stuck_repeats
    double min_density
    double outlier_density

cdef struct LinkErrorParameters:
    double offset_time
    double parked_sigmas
    double parked_radius
    double parked_time
    double reckoned_persistence
    double scale_time
    double average_time
    double high_nlos_fraction
    double mismatch_scale

cdef struct PoseParameters:
    double step_gate
    double step_readings
    double outlier_density
    double raised_cost
    double max_span
    double noisy_share
    double stuck_time
    double least_share
    double first_deviations[4]

cdef struct MotionModel:
    double acceleration_noise
    double vertical_noise
    double inertial_noise
    double turn_noise
    double odometry_noise
    double odometry_turn_noise
    double odometry_delay
    double level_deviation

cdef struct InertialModel:
    double gyro_matrix[9]
    double gyro_noise
    double gyro_scale_noise
    double gyro_bias_deviation
    double gyro_bias_noise
    double gyro_delay
    double rate_noise
    double accelerometer_noise
    double accelerometer_delay
    double alignment_deviation
    double timing_deviation
    double common_delay
    double gyro_offset[3]
    double gyro_drift_deviation
    double gyro_drift_time
    double gyro_scale_deviation

cdef struct VectorModel:
    double delay
    double offset[3]
    double matrix[9]
    double bias_deviation
    double bias_time
    double disturbance_deviation
    double disturbance_time
    double disturbance_growth
    double delay_deviation

cdef struct RangeModel:
    double scale
    double scale_deviation
    double delay
    double delay_deviation
    double common_deviation
    double common_time
    double offset_deviation
    double bias_deviation
    double bias_time
    double bias_per_metre
    double bias_skew
    double blocked_share
    double excess_path
    double level_deviation
    double covariance_factor

cdef struct Parameters:
    IplfOptions iplf
    NisTest nis
    Evidence evidence
    TranslationParameters translation
    HeadingParameters heading
    AttitudeParameters attitude
    RigidBodyParameters rigid_body
    SpellParameters spell
    AlbedoParameters albedo
    NoiseScaleParameters noise_scales
    GyroParameters gyro
    RestParameters rest
    PseudoVelocityParameters pseudo_velocity
    OdometryParameters odometry
    FieldParameters field
    RepeatParameters repeat
    NlosParameters nlos
    LinkErrorParameters link_errors
    PoseParameters pose
