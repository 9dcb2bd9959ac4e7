# The structs that mirror models/habits.py, and the constants of the attitude's models.

cdef struct Habits:
    double gyro_step[3]
    double gyro_white
    double gyro_brief[3]
    double gyro_mean[3]
    double force_brief[3]
    double force_mean[3]
    double wobble, moved, rest_time
    double gyro_raw[3]
    double gyro_peak
    double clip_slope[3]
    double clip_rate[3]
    double clip_angle[3]
    double clipped
    double surge[2]
    double lean[2]
    double sag, sway_now, sway_usual, sway_age, field_time
    double field_errors[5]
    double field_now, field_usual, field_age, field_east, field_turn, north_doubt, north_variance
    double turned[3]
    double repeats[9][7]
    double stuck[KINDS]
    double stuck_time[KINDS]
    double iron[3]
    double doubt[3]

cdef struct GyroConstants:
    double watch_time, fastest, noise_time, brief_time, mean_time, steady_rate, steady_force
    double still_time, rest_rate, rest_factor, rest_slack, compass_rate, compass_disturbance
    double least_range, clip_flatness, clip_noticed

cdef struct SwayConstants:
    double sway_interval, sway_acceleration, agitation_time, turning_bias_noise
    double surge_time, now_time, first_time, usual_time, usual_limit, least_surge, level_weight
    double lean_time, lean_angle, steady_time, least_lean, lean_share, lean_tilt, lean_bias
    double gross_surge, gross_sag

cdef struct FieldConstants:
    double interval, error_time, first_time, usual_time, least_error, usual_limit, magnet_limit
    double usual_weight, jump_weight, magnet_time, strength_walk, still_pace, still_worth
    double north_share, east_time, doubt_time, doubt_share, return_time, suspect_share

cdef struct RepeatConstants:
    double stale_angle, stuck_angle, stuck_time, stuck_count
