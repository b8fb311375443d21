"""Where the paper's text and its numbers part, each place shown by a computation."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd

import stokes_darcy as sd

from . import adaptive_tables, examples, spatial_tables
from .outcome import FIELDS, Outcome, published, rates
from .runs import Compute, Record, Run, in_turn

CHOICES: dict[str, Record] = {
    "all four choices": {},
    "Taylor-Hood and P2": {"elements": "taylor-hood"},
    "the other diagonal": {"diagonal": "left"},
    "the pressure at t = 1": {"multiplier": False},
    "lagged interface data": {"extrapolation": 1},
}


def table_6_with(
    elements: str = "mini", diagonal: str = "right", multiplier: bool = True, extrapolation: int = 2
) -> Record:
    """Return the relative difference from Table 6 at h = 1/16, with one choice undone."""
    mesh = fd.RectangleMesh(16, 32, 1, 2, diagonal=diagonal)
    height, cells = fd.SpatialCoordinate(mesh)[1], fd.FunctionSpace(mesh, "DG", 0)
    sides = [
        fd.Function(cells).interpolate(fd.conditional(c, 1, 0)) for c in (height > 1, height < 1)
    ]
    domain = sd.Domain(fd.RelabeledMesh(mesh, sides, [1, 2]), fluid=1, porous=2)
    problem = sd.Problem.from_exact(domain, elements=elements, **examples.SECTION_5_2)
    scheme = replace(spatial_tables.SCHEMES[6], extrapolation=extrapolation)
    result = sd.solve(problem, 1.0, scheme=scheme, steps=0.01, start="exact")
    errors = result.errors(multiplier=multiplier)
    return {f"{name}_difference": errors[name] / published(6)[name][2] - 1 for name in FIELDS}


def slip_residual(section: str, viscous_form: str) -> Record:
    """Return the L² norm on Γ of what the example leaves in the slip condition at t = 0."""
    first = section == "5.1"
    domain = examples.wide_boxes(16) if first else examples.unit_boxes(16)
    solution = examples.SECTION_5_1 if first else examples.SECTION_5_2
    u = fd.as_vector(solution["velocity"](fd.SpatialCoordinate(domain.fluid_mesh), 0.0))
    shear = u[0].dx(1) + (u[1].dx(0) if viscous_form == "stress" else 0)
    return {
        "residual": float(np.sqrt(fd.assemble((shear - u[0]) ** 2 * domain.interface(degree=8))))
    }


def controller_faults() -> Record:
    """Show what the printed rules of rejection and of acceptance do in Algorithm 3."""
    problem, tolerance, scheme = examples.section_5_2(16), 1e-5, adaptive_tables.SCHEMES[3]
    # With this factor our first retry is the printed one, which would then be tried for ever.
    steps = sd.PaperController(tolerance, first_step=0.05, rejection_safety=0.6 / 0.9)
    results = list(sd.Stepper(problem, 1.0, scheme=scheme, steps=steps, start="exact"))
    accepted = results[-1].history["accepted"]
    worst = [
        max(_estimate(results[m - 3 : m + 1], name) for name in ("velocity", "head")) / tolerance
        for m in range(3, len(results))
    ]
    return {
        "second rejections of one step": sum(not (a or b) for a, b in pairwise(accepted)),
        "accepted steps": len(results),
        "accepted with one field over the tolerance": sum(ratio > 1 for ratio in worst),
        "largest accepted estimate over the tolerance": max(worst),
    }


def _estimate(results: list[sd.Result], name: str) -> float:
    times, fields = np.array([r.time for r in results]), [getattr(r, name) for r in results]
    difference = fields[0].copy(deepcopy=True)
    values = np.array([field.dat.data_ro.ravel() for field in fields])
    difference.dat.data_wo.flat = np.polyfit(times - times[-1], values, 3)[0]
    ages = times[-1] - times[:-1]
    return float(ages[1:].prod() / (1 / ages).sum() * fd.norm(difference))


def missing_storativity() -> Record:
    """Compare Algorithm 2 with Algorithm 1 at S₀ = 0.1. As printed, it solves for S₀ = 1."""
    domain = examples.unit_boxes(8)

    def head(storativity: float, coupling: str) -> Any:
        problem = examples.free_decay(domain, storativity=storativity)
        return sd.solve(problem, 0.02, scheme=sd.ThetaScheme(coupling=coupling), steps=2e-4).head

    coupled = head(0.1, "coupled")
    return {
        f"difference from the coupled head {label}": fd.norm(head(value, "partitioned") - coupled)
        / fd.norm(coupled)
        for label, value in (("with S0", 0.1), ("without S0", 1.0))
    }


def step_counts_by_chi() -> pd.DataFrame:
    """Count the equal steps over (0, 1) at which χδ³ meets ε, for a third derivative of 1."""
    ages, tolerances = np.array([1.0, 2.0, 3.0]), np.array(adaptive_tables.TOLERANCES)
    readings = {"sum": (2 / (1 / ages).sum(), 3), "product": (2 / (1 / ages).prod(), 5)}
    counts = {
        name: np.ceil((chi / 6 / tolerances) ** (1 / power)).astype(int)
        for name, (chi, power) in readings.items()
    }
    return pd.DataFrame({"tolerance": tolerances, **counts, "paper": published(3)["inverse"]})


def misprinted_rates() -> pd.DataFrame:
    """Return the printed rates that differ by over 0.02 from those of the printed errors."""
    rows = []
    for number in range(1, 9):
        table = published(number)
        for name in FIELDS:
            pairs = zip(table[f"{name}_rate"], rates(table[name], table["inverse"]), strict=True)
            rows += [
                dict(table=number, row=row, field=name, printed_rate=printed, implied_rate=implied)
                for row, (printed, implied) in enumerate(pairs, start=1)
                if abs(printed - implied) > 0.02
            ]
    return pd.DataFrame(rows)


def first_counts_by_rate() -> pd.DataFrame:
    """Infer the steps of Table 3's first row from each printed rate of the second."""
    printed, implied = published(3)["inverse"][0], adaptive_tables.implied_first_counts()
    return pd.DataFrame({"field": FIELDS, "printed": printed, "implied": implied})


def experiment(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    """Check the misprints. The runs are small, so `quick` changes nothing."""
    choices = pd.DataFrame(compute([Run(table_6_with, undone) for undone in CHOICES.values()]))
    choices = choices.filter(like="_difference")
    choices.insert(0, "run", list(CHOICES))
    cases = [
        dict(section=s, viscous_form=f) for s in ("5.1", "5.2") for f in ("gradient", "stress")
    ]
    slip = pd.DataFrame(compute([Run(slip_residual, case) for case in cases]))
    slip = slip[["section", "viscous_form", "residual"]]
    norm_run = adaptive_tables.runs(quick, [3])[-1]
    controller, storativity, norms = compute(
        [Run(controller_faults, {}), Run(missing_storativity, {}), norm_run]
    )
    facts = {
        name: value
        for name, value in (controller | storativity).items()
        if name not in ("seconds", "peak_gb")
    }
    facts["Table 3 velocity with the squares"] = norms["velocity"]
    facts["Table 3 velocity without the squares"] = norms["velocity_without_squares"]

    worst = choices.filter(like="_difference").abs().max(axis=1)
    one_form = (slip["residual"] < 1e-10).tolist() == [False, True, True, False]
    return Outcome(
        tables={
            "choices": choices,
            "misprint_slip": slip,
            "misprint_chi": step_counts_by_chi(),
            "misprint_rates": misprinted_rates(),
            "misprint_first_count": first_counts_by_rate(),
            "misprint_facts": pd.DataFrame(
                {"quantity": list(facts), "value": list(facts.values())}
            ),
        },
        checks={
            "Undoing any one choice moves Table 6 ten times further off": bool(
                (worst[1:] > 10 * worst[0]).all()
            ),
            "Each example meets the slip condition in one viscous form only": one_form,
        },
    )
