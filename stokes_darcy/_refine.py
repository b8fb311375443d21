"""Refining a problem's mesh until its fluxes are right."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd

from ._inputs.series import Time
from ._mesh.domain import refined
from ._output.result import Result
from ._output.space_error import noise_flow
from ._physics.problem import Problem, on_finer_domain
from ._run import solve, solve_steady
from ._support import checks
from ._support.errors import warn
from ._support.parallel import total
from ._support.terminal import progress_bar

_BULK = 0.7  # of the estimate, in the cells that are split: Dörfler's rule, at a usual value
_MOST_MESHES = 40  # each halves the smallest cell, and a double has no digits for more
_SOLVER_OPTIONS = ["solver_parameters", "solver_parameters_extra", "options_prefix"]
_RUN_OPTIONS = ["method", "scheme", "steps", "start", "output_times"]


def refine(
    problem: Problem,
    rtol: float = 0.02,
    t_end: Time | None = None,
    *,
    max_unknowns: int = 500_000,
    progress: bool | None = None,
    **options: Any,
) -> Problem:
    """The same problem, on a mesh that gives its fluxes to `rtol`.

    It solves, splits the cells that have most of `Result.space_error`, and repeats until that
    estimate is half of `rtol`. Then it splits every cell, to confirm that the fluxes stay as they
    are. The problem's functions are called again for each mesh. Curved boundaries stay the
    polygons that they are.

    Parameters
    ----------
    rtol
        As a share of the flow through the bed.
    t_end
        The end of the run that the mesh is for. Without it, the mesh is for the steady flow.
    max_unknowns
        It stops short of a larger mesh, warns of what it has reached, and returns the finest.
    progress
        Whether to show it. By default, when it takes long in a terminal or a notebook.
    **options
        Those of the solver. For a run also `method`, `scheme`, `steps`, `output_times`, and
        ``start="steady"``, which begins it from each mesh's steady flow.

    If it fails or is interrupted, the exception's `problem` is the finest one that was solved.
    """
    checks.instance("problem", problem, Problem)
    if not 0 < checks.number("rtol", rtol) < 1:
        raise ValueError(f"rtol must lie between 0 and 1, as 0.02 does for 2%, not {rtol}")
    checks.count("max_unknowns", max_unknowns)
    for name in options:
        known = _SOLVER_OPTIONS + (_RUN_OPTIONS if t_end is not None else [])
        checks.choice("an option of refine", name, known)
    if isinstance(options.get("start"), Result):
        raise ValueError(
            'a Result belongs to one mesh, so it cannot be the start: use start="steady"'
        )

    is_root, best = problem.domain.comm.rank == 0, problem
    bar = progress_bar(progress if is_root else False, None, bar_format="{desc} [{elapsed}]")
    try:
        with bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the user's own solve will give them
            change = 0.0  # when every cell was last halved
            unconfirmed = None  # the flows of `best`, if its estimate is small enough
            for count in range(1, _MOST_MESHES + 1):
                result = _solved(problem, t_end, options)
                error, flows = result.space_error, _flows(result)
                estimate = float(total(problem.domain.comm, error.cells.dat.data_ro.sum()))
                reached = f"{problem.space.dim():,} unknowns, with an error of about {estimate:.2%}"
                bar.set_description_str(f"mesh {count}: {reached}", refresh=False)
                bar.update()
                # Halving the cells at least halves the error, so the finer has at most the change.
                if unconfirmed is not None:
                    change = _change(flows, unconfirmed, least=noise_flow(error) / rtol)
                    if change <= rtol:
                        return best if change <= rtol / 2 else problem
                best, unconfirmed = problem, flows if estimate <= rtol / 2 else None
                is_uniform = unconfirmed is not None
                if is_uniform and 2**problem.domain.dim * problem.space.dim() > max_unknowns:
                    break  # before a mesh is made that may not fit in memory
                marks = _marked(error.cells, 1.0 if is_uniform else _BULK)
                problem = on_finer_domain(problem, refined(problem.domain, marks))
                if problem.space.dim() > max_unknowns:
                    break
    except BaseException as stop:
        vars(stop)["problem"] = best
        raise
    cause = f"That is mostly from {error.causes.index[0]}, near {error.place}"
    if unconfirmed is not None:
        cause = "No finer mesh has confirmed that"
    if change:
        cause += f", and halving every cell last changed the fluxes by {change:.2%}"
    remedy = f"The next mesh has more than max_unknowns = {max_unknowns:,}: raise that, or rtol"
    if count == _MOST_MESHES:
        remedy = "A flux may be infinite there, as it is where two different heads meet"
    warn(f"refine stopped at {reached}, where rtol is {rtol:.2%}. {cause}. {remedy}")
    return best


def _solved(problem: Problem, t_end: Time | None, options: dict[str, Any]) -> Result:
    if t_end is None:
        return solve_steady(problem, **options)
    if options.get("start") == "steady":
        solver = {name: value for name, value in options.items() if name in _SOLVER_OPTIONS}
        options = options | {"start": solve_steady(problem, **solver)}
    return solve(problem, t_end, progress=False, **options)


def _flows(result: Result) -> pd.DataFrame:
    """The fluxes and the gross exchange, by time."""
    return pd.concat([result.fluxes, result.exchange], axis=1)


def _change(flows: pd.DataFrame, before: pd.DataFrame, least: float) -> float:
    """The largest mean change of a column over the run, as a share of its own size or the bed's."""
    times = flows.index.to_numpy()
    earlier = np.transpose(
        [np.interp(times, before.index, column) for column in before.to_numpy().T]
    )
    weights = np.diff(times, prepend=0.0) if len(times) > 1 else np.ones(1)
    changes, sizes = (
        weights @ np.abs(flows.to_numpy() - earlier),
        weights @ np.abs(flows.to_numpy()),
    )
    return float(
        (changes / np.maximum(sizes, max(*sizes[-2:], least * weights.sum(), 1e-300))).max()
    )


def _marked(errors: Any, bulk: float) -> Any:
    """How often to halve each cell. Those with the `bulk` of the sum of `errors` are marked."""
    comm, values = errors.function_space().mesh().comm, errors.dat.data_ro
    wanted, low, high = bulk * total(comm, values.sum()), 1e-30, 1.0
    while high > 1.001 * low:  # so that cells which are alike are all marked, on any ranks
        middle = np.sqrt(low * high)
        is_enough = total(comm, values[values >= middle].sum()) >= wanted
        low, high = (middle, high) if is_enough else (low, middle)
    is_marked, marks = (values >= low) | (bulk == 1), fd.Function(errors.function_space())
    # A few cells, as at a corner, are halved twice, which at most doubles the mesh.
    children = 2 ** errors.function_space().mesh().topological_dimension
    are_few = total(comm, is_marked.sum()) * children**2 < total(comm, len(values))
    marks.dat.data_wo[:] = (1 + are_few) * is_marked
    return marks
