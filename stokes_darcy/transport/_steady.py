"""The steady state of a tracer, or of several species that react."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs import records
from .._inputs.series import Time, as_seconds, dated
from .._options import Parameters
from .._output.result import Result as FlowResult
from .._support import checks
from .._support.errors import SolveError
from .._support.parallel import anywhere
from .._system.options import SolverOptions
from .._system.steady import steady_state
from ..core.datatypes import Level
from ._bounds import extremes
from ._equations import Forms
from ._flow import Flow, check_flow
from ._mixture import Mixture
from ._reactions import read_species
from ._reporter import Reporter
from ._result import check_mesh_of
from ._species import MixtureReporter
from ._system import TracerSystem, presets
from ._tracer import Tracer

_IN_TIME = "follow it in time with transport.solve"


def solve_steady(
    flow: FlowResult,
    tracer: Tracer | Mapping[Any, Tracer],
    time: Time = 0.0,
    *,
    reactions: Any = None,
    solver_parameters: Parameters = "direct",
    solver_parameters_extra: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Any:
    """Solve for the steady state of a tracer, or of several species that react.

    Newton's method starts from the state without reactions, and turns them up in stages if it
    must. The initial values play no part, and the state that it finds need not be stable.

    Parameters
    ----------
    flow
        A steady result of `stokes_darcy.solve_steady`.
    tracer, reactions
        A `Tracer` or a dictionary of them, and their rates of reaction, as in `Stepper`.
    time
        The time whose data are held, in s or as a date. The default is 0.
    solver_parameters, solver_parameters_extra, options_prefix
        The options of the linear solver, as in `stokes_darcy.Stepper`. The default is ``"direct"``.

    Returns
    -------
    Result or Results
        The steady state. Its tables have one row, and its budget holds rates.

    Raises
    ------
    ValueError
        If no inflow, boundary value or decay fixes the level of a species.
    SolveError
        If no steady state is found. The message names the species.
    """
    checks.instance("flow", flow, FlowResult)
    models, symbols = read_species(tracer, reactions, check_flow(flow))
    domain, carrier = models[0].domain, Flow(flow)
    time = checks.number("time", as_seconds("time", time, dated(models[0].readings)))
    records.check_cover(models[0].variables.readings, time, time)
    solver = solver_parameters, solver_parameters_extra, options_prefix
    options = SolverOptions(presets(domain.dim, domain.comm.size), *solver)
    species = [TracerSystem(Forms(model, carrier, 0.0), options, True) for model in models]
    system, attempts = Mixture(species, symbols, options, is_judged=False), list[Any]()
    reporters = [_reporter(one, time, attempts) for one in species]
    reporter = MixtureReporter(system, reporters, Level(time, np.zeros(system.size)))
    try:
        values, solves, iterations = steady_state(system, system.data(time))
    except SolveError as error:
        if system.culprit is None:
            raise
        raise SolveError(
            f"no steady state was found for {system.culprit}. There may be none, as when it grows "
            "faster than the flow removes it, or when still water has no diffusivity. Check that, "
            f"and that its rate is finite and smooth, or {_IN_TIME}"
        ) from error
    finally:
        system.release()
    row = dict(t=time, step=math.inf, accepted=True, estimate=math.nan, iterations=iterations)
    attempts.append(row | dict(solves=solves, order=math.nan, damped=False))
    for own, stored in zip(reporters, system.stored(values), strict=True):
        own.stored_at_start = stored
    result = reporter.report(Level(time, values))
    check_mesh_of(result)
    return result


def _reporter(system: TracerSystem, time: float, attempts: list[Any]) -> Reporter:
    """Make the reporter of one species, or refuse one whose steady level nothing fixes."""
    matrices, model = system.matrices, system.model
    uniform = matrices.stiffness @ np.ones(matrices.size)
    if not anywhere(matrices.comm, np.abs(uniform) > 1e-10 * matrices.stiffness_diagonal):
        name = "the tracer" if model.name is None else f"the species {model.name!r}"
        raise ValueError(
            f"no water enters, and {name} has neither a boundary value nor a decay, so its steady "
            f"state depends on its start. Give it one of those, or {_IN_TIME}"
        )
    system.set_time(time)
    given = np.concatenate([np.empty(0), *system.inputs.boundaries()])
    low, high = extremes(matrices.comm, given)
    reporter = Reporter(system, (low, high) if low <= high else (0.0, 0.0), attempts, {}, 0.0)
    reporter.method = "steady"
    return reporter
