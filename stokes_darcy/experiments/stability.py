"""Where the schemes are stable: over the step and the medium, and under steps that keep growing."""

import bisect
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from scipy.linalg import null_space

import stokes_darcy as sd
from stokes_darcy.timestepping import Level, Request, Stage

from .examples import assembled, free_decay, unit_boxes, whatever_the_speed
from .outcome import Outcome, panels
from .runs import Compute, Record, Run, in_turn

STEPS_TRIED = 10.0 ** np.arange(-8, 2.1, 0.5)
FLUIDS = {"unit": (1.0, 1.0), "water": (1e-6, 9.81)}
"""The viscosity and gravity. With water the boxes are 1 m wide, and steps are in seconds."""
MEDIA = {
    "unit": ([1.0, 1e-2, 1e-4, 1e-6], [1.0, 1e-2, 1e-4, 1e-6]),
    "water": ([1e-2, 1e-4, 1e-6, 1e-8], [1e-3, 1e-4, 1e-5, 1e-6]),
}
"""The conductivities and the storativities."""
_ROUNDING = 1e-9
_PARTS = 32  # of the half decade in which the limit lies, so that it is found to 4%


def decays(problem: sd.Problem, storativity: float, scheme: sd.ThetaScheme, steps: Any) -> bool:
    """Tell whether a run with zero data ends with less energy than it began with."""
    stepper = sd.Stepper(problem, sum(steps), scheme=scheme, steps=steps)

    def energy() -> float:
        return (
            fd.norm(stepper.result.velocity) ** 2 + storativity * fd.norm(stepper.result.head) ** 2
        )

    initial = energy()
    try:
        whatever_the_speed(stepper)
    except sd.InstabilityError:
        return False
    return bool(energy() < initial)


@cache
def _matrices(n: int) -> dict[str, Any]:
    """Assemble the matrices for parameters of 1, in orthonormal, divergence-free bases."""
    domain = unit_boxes(n)
    space, normal = sd.Problem(domain).space, fd.FacetNormal(domain.fluid_mesh)
    (u, _, phi), (v, q, psi) = fd.TrialFunctions(space), fd.TestFunctions(space)
    fluid, porous = domain.dx("fluid"), domain.dx("porous")
    forms = {
        "mass": fd.dot(u, v) * fluid + phi * psi * porous,
        "viscous": fd.inner(fd.grad(u), fd.grad(v)) * fluid,
        "slip": u[0] * v[0] * domain.interface,
        "darcy": fd.dot(fd.grad(phi), fd.grad(psi)) * porous,
        "coupling": (phi * fd.dot(v, normal) - fd.dot(u, normal) * psi) * domain.interface,
        "divergence": fd.div(u) * q * fluid,
        "walls": fd.dot(u, v) * domain.ds("fluid") + phi * psi * domain.ds("porous"),
    }
    whole = {name: assembled(form).toarray() for name, form in forms.items()}
    bases = []
    for inside in (np.diag(whole["viscous"]) > 0, np.diag(whole["darcy"]) > 0):
        basis = np.eye(space.dim())[:, inside & (np.diag(whole["walls"]) < 1e-12)]
        basis = basis @ null_space(whole["divergence"] @ basis)
        bases.append(basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ whole["mass"] @ basis)).T)
    basis = np.hstack(bases)
    return {name: basis.T @ matrix @ basis for name, matrix in whole.items()}


class _Reduced:
    """The system y' + (A + C) y = 0 for the library's own step.

    Each column of a state is a solution.
    """

    pressure = slice(0)

    def __init__(self, n: int, fluid: str, conductivity: float, storativity: float) -> None:
        (nu, g), matrices = FLUIDS[fluid], _matrices(n)
        self.within = nu * matrices["viscous"] + (nu * g / conductivity) ** 0.5 * matrices["slip"]
        self.within += conductivity / storativity * matrices["darcy"]
        self.coupling = (g / storativity) ** 0.5 * matrices["coupling"]

    def data(self, time: float) -> float:
        return 0.0

    def solve(self, base: Any, step: float, data: Any, guess: Any, lagged: Any = None) -> Stage:
        matrix = np.eye(len(base)) + step * self.within
        if lagged is None:
            return Stage(np.linalg.solve(matrix + step * self.coupling, base))
        return Stage(np.linalg.solve(matrix, base - step * self.coupling @ lagged))


def spectral_radius(coupling: str, step: float, **medium: Any) -> float:
    """Return the spectral radius of a step's map of two levels, on equal steps with θ = 0.3."""
    system: Any = _Reduced(**medium)
    last, before = np.split(np.eye(2 * len(system.within)), 2)
    levels = [Level(t, y, 2, 0.0, y[:0], t) for t, y in ((-step, before), (0.0, last))]
    (new,) = sd.ThetaScheme(coupling=coupling).step(system, levels, Request(step)).levels
    return float(np.abs(np.linalg.eigvals(np.vstack([new.values, last]))).max())


def largest_stable_step(**medium: Any) -> Record:
    """Find the longest stable step of the partitioned scheme, within the range of `STEPS_TRIED`."""

    def grows(step: float) -> bool:
        return spectral_radius("partitioned", step, **medium) > 1 + _ROUNDING

    count = bisect.bisect(STEPS_TRIED, False, key=grows)
    if count in (0, len(STEPS_TRIED)):
        return {"largest_stable_step": float(STEPS_TRIED[-1]) if count else 0.0}
    between = np.geomspace(STEPS_TRIED[count - 1], STEPS_TRIED[count], _PARTS + 1)
    stable = bisect.bisect(between, False, 1, _PARTS, key=grows) - 1
    return {"largest_stable_step": float(between[stable])}


def trace_constant(n: int) -> Record:
    """Compute κ² of the report's Theorem C, with all parameters one and h = 1/n.

    It is the largest ratio of (φ, u·n)²_Γ to ‖∇φ‖² ‖u‖², over discretely divergence-free u.
    """
    matrices = _matrices(n)
    is_head = np.diag(matrices["darcy"]) > 0
    across = matrices["coupling"][~is_head][:, is_head]
    product = across @ np.linalg.solve(matrices["darcy"][is_head][:, is_head], across.T)
    return {"kappa_squared": float(np.linalg.eigvalsh(product)[-1])}


def coupled_radius(**medium: Any) -> Record:
    return {"radius": max(spectral_radius("coupled", step, **medium) for step in STEPS_TRIED[::4])}


def runs_agree(limit: float, n: int, fluid: str, conductivity: float, storativity: float) -> Record:
    """Tell whether real runs decay at the largest stable step, and do not at ten times it."""
    nu, g = FLUIDS[fluid]
    problem = free_decay(
        unit_boxes(n), viscosity=nu, gravity=g, conductivity=conductivity, storativity=storativity
    )
    scheme = sd.ThetaScheme(coupling="partitioned")
    below, above = (
        decays(problem, g * storativity, scheme, [k] * 200) for k in (limit, 10 * limit)
    )
    return {"agrees": below and not above}


def stability_map(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    sizes, kept = ((3,), slice(None, None, 3)) if quick else ((3, 6), slice(None))
    cases: list[Record] = [
        dict(fluid=fluid, n=n, storativity=s, conductivity=k)
        for fluid, (conductivities, storativities) in MEDIA.items()
        for n in sizes
        for s in storativities[kept]
        for k in conductivities[kept]
    ]
    coarse = [case for case in cases if case["n"] == sizes[0]]
    table = pd.DataFrame(compute([Run(largest_stable_step, case, case["n"]) for case in cases]))
    table = table[[*cases[0], "largest_stable_step"]]
    radii = [record["radius"] for record in compute([Run(coupled_radius, case) for case in coarse])]
    limit, water = table["largest_stable_step"], table["fluid"] == "water"
    tightest = [table[table["fluid"] == fluid].index[-1] for fluid in MEDIA]
    tried = compute([Run(runs_agree, cases[row] | dict(limit=limit[row])) for row in tightest])
    return Outcome(
        {"stability": table},
        {"stability": _picture(table)},
        {
            "The coupled step's spectral radius is at most 1, in every medium": max(radii)
            <= 1 + _ROUNDING,
            "The partitioned step is stable at every step tried for the paper's parameters": bool(
                limit[0] == STEPS_TRIED[-1]
            ),
            "With water, the partitioned step is unstable at 100 s in every medium": bool(
                (limit[water] < 100).all()
            ),
            "Real runs decay at the limit and grow at ten times it, in the tightest media": all(
                r["agrees"] for r in tried
            ),
        },
    )


class NeverRestarting(sd.ThetaScheme):
    """The recurrence as it is. A run would take a much longer step afresh, and hide its growth."""

    safe_ratio = np.inf


def growing_steps(theta: float, ratios: list[float]) -> Record:
    """Take sixty coupled steps, each `ratio` times the one before."""
    problem, scheme = free_decay(unit_boxes(4)), NeverRestarting(theta)
    return {
        "decays": [decays(problem, 1.0, scheme, list(1e-3 * r ** np.arange(60.0))) for r in ratios]
    }


def step_ratios(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    ratios = [1.5, 2.0, 3.0, 4.0, 6.0]
    records = compute(
        [Run(growing_steps, dict(theta=theta, ratios=ratios)) for theta in (0.0, 0.3)]
    )
    table = pd.DataFrame(
        {"theta": record["theta"], "ratio": ratio, "decays": decayed}
        for record in records
        for ratio, decayed in zip(ratios, record["decays"], strict=True)
    )
    theta, ratio = table["theta"], table["ratio"]
    table["parasitic_root"] = (1 - 2 * theta) * ratio**2 / (2 * (1 - theta) * ratio + 1)
    clear = (table["parasitic_root"] - 1).abs() > 0.1
    agrees = (table["decays"] == (table["parasitic_root"] < 1))[clear].all()
    return Outcome(
        {"step_ratios": table},
        checks={"Growing steps are stable while the parasitic root is below 1": bool(agrees)},
    )


def experiment(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    runs = [Run(trace_constant, dict(n=n)) for n in ((4,) if quick else (4, 8, 12))]
    traces = Outcome({"trace_constant": pd.DataFrame(compute(runs))[["n", "kappa_squared"]]})
    return stability_map(quick, compute) | step_ratios(quick, compute) | traces


def _picture(table: pd.DataFrame) -> Any:
    maps = table.groupby(["fluid", "n"], sort=False)
    picture, (row,) = panels(1, len(maps), (2.6 * len(maps) + 1, 3.0))
    for axes, ((fluid, n), rows) in zip(row, maps, strict=True):
        K, S0 = (
            [f"$10^{{{np.log10(value):.0f}}}$" for value in rows[name].unique()]
            for name in ("conductivity", "storativity")
        )
        limits = np.maximum(rows["largest_stable_step"].to_numpy(), STEPS_TRIED[0])
        limits = limits.reshape(len(S0), len(K))
        image = axes.imshow(np.log10(limits), vmin=-7, vmax=2, cmap="cividis")
        for (i, j), limit in np.ndenumerate(limits):
            short = f"{limit:.0e}".replace("e-0", "e-").replace("e+0", "e")
            label = "all" if limit == STEPS_TRIED[-1] else short
            colour = "black" if limit > 0.02 else "white"
            axes.text(j, i, label, ha="center", va="center", fontsize=9, color=colour)
        axes.set(xticks=range(len(K)), xticklabels=K, yticks=range(len(S0)), yticklabels=S0)
        axes.set(xlabel="K (m/s)" if fluid == "water" else "K")
        axes.set(ylabel="$S_0$ (1/m)" if fluid == "water" else "$S_0$")
        axes.set_title(f"{'water' if fluid == 'water' else 'ν = g = 1'}, h = 1/{n}", fontsize=10)
    picture.colorbar(image, ax=row, label="log₁₀ of the largest stable step", shrink=0.8, pad=0.02)
    return picture
