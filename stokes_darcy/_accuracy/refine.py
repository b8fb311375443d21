"""Refining a problem's mesh until its fluxes are right."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np

from .._inputs.series import Time
from .._mesh.domain import refined
from .._physics.problem import Problem, on_finer_domain
from .._support import checks
from .._support.errors import warn
from .._support.parallel import total
from .._support.terminal import progress_bar
from .check import (
    MeshCheck,
    check_flows,
    check_options,
    flows_of,
    halved,
    solved,
    unknowns_if_halved,
)
from .space_error import noise_flow

_BULK = 0.7  # of the estimate, in the cells that are split: Dörfler's rule, at a usual value
_MOST_MESHES = 40  # each halves the smallest cell, and a double has no digits for more


def refine(
    problem: Problem,
    rtol: float = 0.02,
    t_end: Time | None = None,
    *,
    max_unknowns: int = 500_000,
    progress: bool | None = None,
    **options: Any,
) -> Problem:
    """Refine a problem's mesh until its fluxes are right to `rtol`.

    It solves, splits the cells that have most of `Result.space_error`, and repeats until that
    estimate is half of `rtol`. Then it confirms the fluxes as `check_mesh` does. The problem's
    functions are called again for each mesh. A curved boundary stays the polygon that it is.

    Parameters
    ----------
    problem
        The problem, on the mesh to begin from.
    rtol
        The tolerance, as a fraction of the flow through the bed. The default is 0.02.
    t_end
        The end of the run that the mesh is for, in s or as a date. By default, the mesh is for the
        steady flow.
    max_unknowns
        The largest mesh to solve on. If that is not enough, it warns of what it has reached. The
        default is 500,000.
    progress
        Whether to show a progress bar. By default, it appears on long runs in a terminal or a
        notebook.
    **options
        The solver's options. With `t_end`, also `method`, `scheme`, `steps`, `output_times`, and
        ``start="steady"``, which begins each run from its own mesh's steady flow.

    Returns
    -------
    Problem
        The same problem on the refined mesh, or the problem itself if its mesh is fine enough.

    Raises
    ------
    SolveError, KeyboardInterrupt
        If a solve fails or is interrupted. The exception's `problem` is the finest that was solved.
    """
    checks.instance("problem", problem, Problem)
    if not 0 < checks.number("rtol", rtol) < 1:
        raise ValueError(f"rtol must lie between 0 and 1, as 0.02 does for 2%, not {rtol}")
    checks.count("max_unknowns", max_unknowns)
    check_options("refine", options, t_end)

    is_root, best = problem.domain.comm.rank == 0, problem
    bar = progress_bar(progress if is_root else False, None, bar_format="{desc} [{elapsed}]")
    try:
        with bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the user's own solve will give them
            change, result = 0.0, solved(problem, t_end, options)  # when all cells were last halved
            for count in range(1, _MOST_MESHES + 1):
                best, error = problem, result.space_error
                estimate = float(total(problem.domain.comm, error.cells.dat.data_ro.sum()))
                reached = f"{problem.space.dim():,} unknowns, with an error of about {estimate:.2%}"
                bar.set_description_str(f"mesh {count}: {reached}", refresh=False)
                bar.update()
                is_to_confirm = estimate <= rtol / 2
                if (
                    count == _MOST_MESHES
                    or is_to_confirm
                    and unknowns_if_halved(best) > max_unknowns
                ):
                    break
                if is_to_confirm:
                    problem = halved(best)
                else:
                    problem = on_finer_domain(best, refined(best.domain, _marked(error.cells)))
                if problem.space.dim() > max_unknowns:
                    break
                if not is_to_confirm:
                    result = solved(problem, t_end, options)
                    continue
                check, result = check_flows(flows_of(result), problem, t_end, options)
                change = _mean_change(check, least=noise_flow(result.space_error) / rtol)
                # Halving the cells at least halves the error, so the finer has at most the change.
                if change <= rtol:
                    return best if change <= rtol / 2 else problem
    except BaseException as stop:
        vars(stop)["problem"] = best
        raise
    cause = f"That is mostly from {error.causes.index[0]}, near {error.place}"
    if is_to_confirm:
        cause = "No finer mesh has confirmed that"
    if change:
        cause += f", and halving every cell last changed the fluxes by {change:.2%}"
    remedy = f"The next mesh has more than max_unknowns = {max_unknowns:,}: raise that, or rtol"
    if count == _MOST_MESHES:
        remedy = "A flux may be infinite there, as it is where two different heads meet"
    warn(f"refine stopped at {reached}, where rtol is {rtol:.2%}. {cause}. {remedy}")
    return best


def _mean_change(check: MeshCheck, least: float) -> float:
    """Return the largest mean change of a flux over the run, as a fraction of a flow.

    That flow is the largest of the flux itself, the gross exchange and `least`.
    """
    times = check.finer.index.to_numpy()
    weights = np.diff(times, prepend=0.0) if len(times) > 1 else np.ones(1)
    changes, sizes = (weights @ np.abs(t.to_numpy()) for t in (check.error / 2, check.finer))
    return float(
        (changes / np.maximum(sizes, max(*sizes[-2:], least * weights.sum(), 1e-300))).max()
    )


def _marked(errors: Any) -> Any:
    """Count how often to halve each cell, so that those with most of the `errors` are halved."""
    comm, values = errors.function_space().mesh().comm, errors.dat.data_ro
    wanted, low, high = _BULK * total(comm, values.sum()), 1e-30, 1.0
    while high > 1.001 * low:  # so that cells which are alike are all marked, on any ranks
        middle = np.sqrt(low * high)
        is_enough = total(comm, values[values >= middle].sum()) >= wanted
        low, high = (middle, high) if is_enough else (low, middle)
    is_marked, marks = values >= low, fd.Function(errors.function_space())
    # A few cells, as at a corner, are halved twice, which at most doubles the mesh.
    children = 2 ** errors.function_space().mesh().topological_dimension
    are_few = total(comm, is_marked.sum()) * children**2 < total(comm, len(values))
    marks.dat.data_wo[:] = (1 + are_few) * is_marked
    return marks
