"""What the filter has lately seen of the attitude's sensors, from which it sets their noise."""

from __future__ import annotations

import numpy as np

#: Slots for the last reading of the accelerometer, magnetometer and sun sensor, and of the diodes.
REPEAT_SLOTS = 9


def habits(kinds: int) -> np.dtype:
    """Return the record for this many kinds of event. kernel/habits.pxi declares the same."""
    return np.dtype(
        [
            # sensors/imu/gyro.py
            ('gyro_step', float, 3),  # the last change of the reading
            ('gyro_white', float),  # the angle random walk that the readings show
            ('gyro_brief', float, 3),  # the reading's mean over a moment
            ('gyro_mean', float, 3),  # and over about a second
            ('force_brief', float, 3),
            ('force_mean', float, 3),
            ('wobble', float),  # mean square of the difference of the gyro's two means
            ('moved', float),  # when either sensor was last unsteady
            ('rest_time', float),  # when rest was last considered
            ('gyro_raw', float, 3),
            ('gyro_peak', float),
            ('clip_slope', float, 3),  # how fast each axis last rose
            ('clip_rate', float, 3),  # how far it may be over its range
            ('clip_angle', float, 3),  # the turn that it may have missed
            ('clipped', float),  # the range, once it is known to clip
            # sensors/imu/inertial.py
            ('surge', float, 2),  # the sway, with shaking taken out
            ('lean', float, 2),  # its part that has lasted too long to be motion
            ('sag', float),  # what the upward force lacks of gravity
            ('sway_now', float),  # squares of the surge about the lean
            ('sway_usual', float),
            ('sway_age', float),
            # sensors/magnetometer/field.py
            ('field_time', float),  # when the field was last measured
            ('field_errors', float, 5),  # of its two strengths, and of its prediction
            ('field_now', float),  # variances of the disturbance
            ('field_usual', float),
            ('field_age', float),  # how long the reference has been moved through
            ('field_east', float),  # the angle from the reference to a field that is like it
            ('field_turn', float),  # the part of its square that no disturbance explains
            ('north_doubt', float),  # its largest square of late
            ('north_variance', float),  # reported for the heading, beside the Gaussian's
            # sensors/repeats.py
            ('turned', float, 3),  # the integral of the rate
            ('repeats', float, (REPEAT_SLOTS, 7)),  # a reading, changes, time, repeats, turned
            ('stuck', float, kinds),  # how many readings were skipped as stuck
            ('stuck_time', float, kinds),
            # Set by policy.
            ('iron', float, 3),  # hard iron that the motion has shown, in the sensor's frame
            ('doubt', float, 3),  # reported for the attitude while the set-up is wrong
        ]
    )
