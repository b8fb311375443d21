"""The error in space of any number, from a second solve on cells of half the size."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import pandas as pd

from .._inputs.series import Time
from .._mesh.domain import refined
from .._output.result import Result
from .._physics.problem import Problem, on_finer_domain
from .._run import solve, solve_steady
from .._support import checks
from .._support.errors import warn

_SOLVER_OPTIONS = ["solver_parameters", "solver_parameters_extra", "options_prefix"]
_RUN_OPTIONS = ["method", "scheme", "steps", "start", "output_times"]


class MeshCheck(NamedTuple):
    """The numbers that `check_mesh` has compared. All three have the same shape and units.

    Attributes
    ----------
    value
        The numbers on the problem's own mesh.
    finer
        The same numbers with every cell halved.
    error
        The estimated error of `value`, which is twice its distance from `finer`.
    """

    value: Any
    finer: Any
    error: Any


def check_mesh(
    problem: Problem,
    t_end: Time | None = None,
    study: Callable[[Problem], Any] | None = None,
    *,
    max_unknowns: int = 500_000,
    **options: Any,
) -> MeshCheck:
    r"""Estimate the error in space of each flux, or of any numbers, by halving every cell.

    The problem is solved on its own mesh and on the finer one. A number :math:`q` gets the error
    :math:`2 |q_{h/2} - q_h|`, which is Richardson's estimate for convergence of the first order.
    The check costs about five solves in 2D, and seven or more in 3D.

    A feature that both meshes miss, such as a thin barrier, changes nothing between them. So if
    the finer mesh still warns that it is too coarse, the error may be larger than stated.

    Parameters
    ----------
    problem
        The problem, on the mesh that is to be checked.
    t_end
        The end of the run to check, in units of time. By default, the steady flow is checked.
    study
        A function that solves the problem that it is given, and returns a number, an array or a
        table, such as a travel time or a tracer's breakthrough. By default, the numbers are the
        columns of `Result.fluxes` and `Result.exchange`, at each time of the run.
    max_unknowns
        The largest finer mesh to solve on. The default is 500,000 unknowns.
    **options
        The solver's options. With `t_end`, also `method`, `scheme`, `steps`, `output_times`, and
        ``start="steady"``, which begins each run from its own mesh's steady flow.

    Returns
    -------
    MeshCheck
        The numbers as `value`, those of the finer mesh as `finer`, and the `error` of `value`.

    Raises
    ------
    ValueError
        If the finer mesh is too large, or the study's two answers have different shapes. Any error
        on the finer mesh carries the numbers of the first as its `value`.
    """
    checks.instance("problem", problem, Problem)
    check_options("check_mesh", options, t_end)
    if study is not None and not callable(study):
        raise TypeError(f"study must be a function of a Problem, not {study!r}")
    if study and (options or t_end is not None):
        raise TypeError("a study does its own solving: give t_end and the options there")
    if (size := unknowns_if_halved(problem)) > checks.count("max_unknowns", max_unknowns):
        raise ValueError(f"the finer mesh has about {size:,} unknowns: raise max_unknowns")
    finer = halved(problem)  # first, since it refuses inputs that have changed
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the mesh is too coarse")  # the error will say how much
        value = _numbers(study(problem)) if study else flows_of(solved(problem, t_end, options))
    try:
        if not study:
            return check_flows(value, finer, t_end, options)[0]
        check = _compared(value, _numbers(study(finer)))
    except BaseException as stop:
        vars(stop)["value"] = value
        raise
    if not np.any(np.asarray(check.error)):
        warn(
            "the study has returned the very same numbers on both meshes, so their error is "
            "unknown. Check that it solves the problem that it is given, and does not round"
        )
    return check


def check_flows(
    flows: pd.DataFrame, finer: Problem, t_end: Time | None, options: dict[str, Any]
) -> tuple[MeshCheck, Result]:
    """Solve the `finer` problem, and compare it with the `flows` at their times."""
    times = {} if t_end is None else {"output_times": flows.index}
    result = solved(finer, t_end, options | times)
    return _compared(flows, flows_of(result).reindex(flows.index, method="nearest")), result


def halved(problem: Problem) -> Problem:
    """Return the same problem, with every cell divided into cells of half its size."""
    every = fd.Function(fd.FunctionSpace(problem.domain.mesh, "DG", 0)).assign(1)
    return on_finer_domain(problem, refined(problem.domain, every))


def unknowns_if_halved(problem: Problem) -> int:
    """Estimate the unknowns of `halved(problem)`, before a mesh is made that may not fit."""
    return int(2**problem.domain.dim * problem.space.dim())


def solved(problem: Problem, t_end: Time | None, options: dict[str, Any]) -> Result:
    """Solve for the steady flow, or if there is a `t_end`, for the run."""
    if t_end is None:
        return solve_steady(problem, **options)
    if options.get("start") == "steady":
        solver = {name: value for name, value in options.items() if name in _SOLVER_OPTIONS}
        options = options | {"start": solve_steady(problem, **solver)}
    return solve(problem, t_end, progress=False, **options)


def flows_of(result: Result) -> pd.DataFrame:
    """Join the fluxes and the gross exchange into one table by time."""
    return pd.concat([result.fluxes, result.exchange], axis=1)


def check_options(function: str, options: dict[str, Any], t_end: Time | None) -> None:
    """Refuse the options of `solve` that cannot serve several meshes."""
    for name in options:
        known = _SOLVER_OPTIONS + (_RUN_OPTIONS if t_end is not None else [])
        checks.choice(f"an option of {function}", name, known)
    if isinstance(options.get("start"), Result):
        raise ValueError(
            'a Result belongs to one mesh, so it cannot be the start: use start="steady"'
        )


def _numbers(answer: Any) -> Any:
    """Return a study's answer as a number, an array or a table, or refuse it."""
    answer = pd.Series(answer) if isinstance(answer, Mapping) else answer
    is_table = isinstance(answer, pd.Series | pd.DataFrame)
    try:
        array = np.array(answer, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or answer is None:
        raise TypeError(
            "a study must return a number, or an array, a dictionary or a table of numbers alone, "
            f"not {answer!r:.80}"
        )
    return answer if is_table else array[()]


def _compared(value: Any, finer: Any) -> MeshCheck:
    """Estimate the error of `value` from the same numbers on the `finer` mesh."""
    axes = zip(getattr(value, "axes", []), getattr(finer, "axes", []), strict=False)
    if np.shape(value) != np.shape(finer) or not all(ours.equals(theirs) for ours, theirs in axes):
        raise ValueError(
            "the study's answers on the two meshes have other rows or shapes. Of a table by time, "
            "keep the rows at its output_times, and of particles return a quantile or a mean"
        )
    return MeshCheck(value, finer, 2 * abs(finer - value))
