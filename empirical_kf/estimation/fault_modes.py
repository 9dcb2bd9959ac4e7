"""Any sensor can lie, and the others decide whether it does.

A sensor with fault modes is a Markov chain over them. Each hypothesis is in one mode for each such
sensor, and the bank keeps the best hypothesis's neighbours: those that differ in one sensor's mode.
As in Viterbi's algorithm, a neighbour lives on while it is likelier than a switch made now would
be. Otherwise it is branched anew.
"""

from __future__ import annotations

from empirical_kf.estimation import bank
from empirical_kf.estimation.belief import Belief
from empirical_kf.estimation.kernel.protocol import SILENCE
from empirical_kf.models.interface import SWITCH, MeasurementModel
from empirical_kf.models.state import SOUND, Hypothesis


def propose(belief: Belief, time: float) -> None:
    """See that each mode to which a sensor may switch from the best hypothesis has one."""
    status, models = belief.state.status, belief.models
    active = [
        models[kind]
        for kind in sorted(belief.mode.running)
        if status.enabled[kind] and time - status.last_stamp[kind] < SILENCE
    ]
    if not any(model.fault_modes for model in active):
        return
    switches = []
    for model in active:
        if any(other.starts_position for other in active if other is not model):
            switches += [(model, *switch) for switch in model.switches(belief.state).items()]
        elif model.starts_position and model.fault_mode(belief.state) != SOUND:
            switches.append((model, SOUND, -SWITCH))  # Nothing else is left to place the body.
    log_likelihood, modes = Hypothesis(belief).log_likelihood, Hypothesis(belief).fault_mode
    kept, missing = set((modes == modes[0]).all(axis=1).nonzero()[0].tolist()), []
    for model, mode, penalty in switches:
        wanted = modes[0].copy()
        wanted[model.kind] = mode
        alive = (modes == wanted).all(axis=1) & (log_likelihood > log_likelihood[0] - penalty)
        kept.update(alive.nonzero()[0].tolist())
        if not alive.any():
            missing.append((model, mode, penalty))
    if len(kept) < len(belief):
        belief.select(sorted(kept))
    for model, mode, penalty in missing:
        _switch(belief, bank.branch(belief, 0, penalty, time), model, mode)


def faulty(belief: Belief) -> dict[MeasurementModel, int]:
    """Return the sensors that the best hypothesis does not hold to be sound, with their modes."""
    modes = Hypothesis(belief.state).fault_mode
    return {
        model: int(modes[kind]) for kind, model in belief.models.items() if modes[kind] != SOUND
    }


def _switch(belief: Belief, index: int, model: MeasurementModel, mode: int) -> None:
    state = belief[index]
    afresh = model.switch(state, belief.tuning, mode)
    Hypothesis(state).fault_mode[model.kind] = mode
    belief.restart_blocks(afresh, index)
