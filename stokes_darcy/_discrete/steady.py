"""The steady state of a system."""

import math

import numpy as np

from .._model import forms
from ..timestepping.datatypes import Array
from .matrices import Operator
from .newton import continue_from_stokes
from .system import FlowSystem

# With water's viscosity, the flow is a tiny remainder of the pressure: refine to rounding.
_PASSES = 3
_MOST_IMBALANCE = 1e-3  # of the flow through a closed cavity; interpolating its data leaves some


def steady_state(system: FlowSystem, time: float) -> tuple[Array, int, int]:
    """The state under the data at `time`, and the solves and the iterations that it took."""
    data, rest = system.data(time), np.zeros(system.rates.start + system.accounts.size)
    if system.is_floating:
        _check_balance(system, data)
    values, solves, iterations, convection = rest, 0, 0, system.convection

    def refine(passes: int) -> None:
        nonlocal values, solves, iterations
        for _ in range(passes):
            stage = system.solve(rest, math.inf, data, values)
            values, solves, iterations = stage.values, solves + 1, iterations + stage.iterations

    try:
        if convection:
            convection.strength.assign(0)
        refine(_PASSES)
        if convection:
            values[system.flow], more_solves, more_iterations = continue_from_stokes(
                system.solver_for(coupled=True), convection, data[system.flow], values[system.flow]
            )
            solves, iterations = solves + more_solves, iterations + more_iterations
            refine(1)  # for the water accounts
    finally:
        system.release()
    if system.is_floating:
        model, matrices, (_, pressure, head) = system.model, system.matrices, system.fields
        ones = np.ones_like(values[pressure])
        weights = Operator.of(forms.plain_mass(model.space[1].collapse())) @ ones
        mean = matrices.dot(weights, values[pressure]) / matrices.dot(weights, ones)
        values[pressure] -= mean
        values[head] -= mean / float(model.gravity)
    return values, solves, iterations


def _check_balance(system: FlowSystem, data: Array) -> None:
    """Where no boundary is open, what goes in must come out."""
    matrices, head = system.matrices, system.fields[2]
    prescribed = np.zeros(matrices.size)
    prescribed[system.forcing.fixed] = data[system.boundary]
    through_fluid = system.accounts.outflow_weights * prescribed
    gains = np.concatenate([data[head] / float(system.model.gravity), -through_fluid])
    net, gross = matrices.comm.allreduce(np.array([gains.sum(), np.abs(gains).sum()]))
    # Along a curved or tilted lid, the flow across is rounding error of the flow along.
    along = np.abs(system.accounts.outflow_weights).max(initial=0) * np.abs(prescribed).sum()
    if abs(net) > _MOST_IMBALANCE * gross + 1e-9 * matrices.comm.allreduce(along):
        raise ValueError(
            f"there is no steady flow: the data add water at the net rate {net:.3g}, and it has "
            "no way out. Balance them, or give a Head or a Traction on some boundary, which also "
            "fixes the level of the pressure"
        )
