"""What each observed vector is in the world frame: as given, or else as it was first seen."""

from __future__ import annotations

import numpy as np

from empirical_kf.arrays import Array
from empirical_kf.estimation.attitude import faults
from empirical_kf.estimation.attitude.recent_directions import Direction
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.diagnostics import attitude_setup
from empirical_kf.estimation.notices import Notices
from empirical_kf.models import rotation
from empirical_kf.models.state import Kind
from empirical_kf.sensors.catalogue import SUN_SENSORS
from empirical_kf.sensors.magnetometer.disturbance import FieldMemory
from empirical_kf.sensors.sun.measurement import SunMemory

_UP = np.array([0.0, 0.0, 1.0])


def given_field(belief: Belief) -> bool:
    """Say whether the true field comes from the user or a model, not from the first readings."""
    received = belief.state.status.last_stamp[Kind.FIELD_REFERENCE] > -np.inf
    return bool(received) or belief.tuning.magnetometer.reference is not None


def in_world(
    belief: Belief, observed: dict[Kind, Direction], notices: Notices
) -> dict[Kind, Array]:
    """Return what each observed vector is in the world frame, where that is known."""
    references = {}
    sun_memory, field_memory = SunMemory(belief.state), FieldMemory(belief.state)
    if Kind.ACCELEROMETER in observed:
        references[Kind.ACCELEROMETER] = _UP
    for kind in observed.keys() & SUN_SENSORS:
        if sun_memory.reference.any():
            references[kind] = sun_memory.reference.copy()
            notices.resolved('sun reference')
        elif belief.state.status.last_stamp[Kind.SUN_REFERENCE] == -np.inf:
            notices.problem(
                'sun reference',
                'the sun sensor is not used, because the direction to the Sun is not known; '
                'set sun_reference or tle_file, or provide reference vectors',
            )
    if Kind.MAGNETOMETER in observed:
        # Without gravity the dip was a guess, which the first sight of the Sun corrects.
        guessed = not given_field(belief) and Kind.ACCELEROMETER not in belief.mode.running
        if field_memory.reference.any() and not (
            guessed and references.keys() - belief.mode.running
        ):
            references[Kind.MAGNETOMETER] = field_memory.reference.copy()
        else:
            turn = rotation.mounting([0.0, 0.0, belief.tuning.declination])
            magnetic = {kind: turn @ vector for kind, vector in references.items()}
            _, north, up = field = _north(observed, magnetic, turn @ field_memory.reference)
            references[Kind.MAGNETOMETER] = field @ turn
            level = '' if references.keys() - {Kind.MAGNETOMETER} else ', and the body as level'
            dip = (
                attitude_setup.dip_hint(np.arctan2(up, north), belief.tuning.scales[1])
                if Kind.ACCELEROMETER in references
                else ''
            )
            dip = '' if 'field strength' in belief.mode.faults else dip
            notices.say(
                'north',
                'no field reference is given, so the field of the first readings is taken as '
                f'magnetic north (the y axis, but for declination){level}; set field_reference to '
                f'choose the frame{dip}',
            )
    return references


def _north(observed: dict[Kind, Direction], references: dict[Kind, Array], guess: Array) -> Array:
    """Return the field in a world whose y is north, with the dip that the other directions show.

    Where they show none, it is that of an earlier ``guess`` or, if that is zero, of a level body.
    """
    field = observed[Kind.MAGNETOMETER].body
    strength = np.linalg.norm(field)

    def cosine(vector: Array) -> float:
        return float(np.clip(field @ vector / (strength * np.linalg.norm(vector)), -1.0, 1.0))

    gravity = observed.get(Kind.ACCELEROMETER)
    elevation = np.arcsin(cosine(gravity.body if gravity else _UP))
    if gravity is None and guess.any():
        elevation = np.arctan2(guess[2], guess[1])
    for kind in sorted(references) if gravity is None else ():
        _, y, z = references[kind] / np.linalg.norm(references[kind])
        # A Sun near the x axis makes the same angle with every dip.
        if not observed[kind].cone and (reach := np.hypot(y, z)) > 0.2:
            apart = np.arccos(np.clip(cosine(observed[kind].body) / reach, -1.0, 1.0))
            both = np.arctan2(z, y) + np.array([-apart, apart])
            # Two dips make that angle. Prefer a northward one, then the nearer to the guess.
            elevation = both[np.argmax(np.cos(both - elevation) + 2 * (np.cos(both) >= 0))]
    return strength * np.array([0.0, np.cos(elevation), np.sin(elevation)])


def check_field(belief: Belief, observed: dict[Kind, Direction], notices: Notices) -> None:
    """Report a field whose strength or dip shows that it cannot give the heading."""
    field, reference = observed[Kind.MAGNETOMETER].body, FieldMemory(belief.state).reference
    strength = float(np.linalg.norm(field))
    given = float(np.linalg.norm(reference)) if given_field(belief) and reference.any() else None
    with faults.admitting(belief, notices) as findings:
        attitude_setup.check_strength(findings, strength, given)
    if given and (gravity := observed.get(Kind.ACCELEROMETER)):
        sine = field @ gravity.body / (strength * np.linalg.norm(gravity.body))
        seen, expected = np.arcsin(np.clip([sine, reference[2] / given], -1, 1))
        with faults.admitting(belief, notices) as findings:
            attitude_setup.check_dip(
                findings, seen, expected, gravity.variance**0.5, belief.tuning.scales[1]
            )
