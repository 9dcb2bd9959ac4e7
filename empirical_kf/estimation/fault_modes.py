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
from empirical_kf.models.interface import ONSET, MeasurementModel
from empirical_kf.models.state import FAULTY, SOUND, Hypothesis, State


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
        elif _is_needed(model, belief.state):
            switches.append((model, SOUND, -ONSET))
    log_likelihood, modes = Hypothesis(belief).log_likelihood, Hypothesis(belief).fault_mode
    # One that trails by less than an onset is kept, whatever its modes: when two sensors conflict,
    # it takes a while to tell which is wrong, and one that recovers must first learn its states.
    alive = (log_likelihood > log_likelihood[0] - ONSET) | (modes == modes[0]).all(axis=1)
    if not alive.all():
        belief.select(alive.nonzero()[0].tolist())
    present = modes[alive].tolist()
    for model, mode, penalty in switches:
        wanted = [mode if kind == model.kind else own for kind, own in enumerate(present[0])]
        if wanted not in present and penalty < bank.PARAMETERS.hopeless:
            _switch(belief, bank.branch(belief, 0, penalty, time), model, mode)


def _is_needed(model: MeasurementModel, state: State) -> bool:
    """Say whether to take back a sensor that was left out, now that nothing can refute it.

    One that shows the position or the velocity is then better than none.
    """
    return model.fault_mode(state) == FAULTY and (model.starts_position or model.needs_heading)


def _switch(belief: Belief, index: int, model: MeasurementModel, mode: int) -> None:
    state = belief[index]
    afresh = model.switch(state, belief.tuning, mode)
    Hypothesis(state).fault_mode[model.kind] = mode
    belief.restart_blocks(afresh, index)
