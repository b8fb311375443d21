"""The paper's Lemma 3.1, its coefficients, and the step ratios that its scheme can bear.

On y' + λ y = 0, a step of Algorithm 1 is A(y) + z B(y) = 0 with z = λ k, where A and B weigh the
three newest levels. No mesh is needed here. Weights are listed newest first.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from stokes_darcy.timestepping import ThetaScheme

from .outcome import Outcome
from .runs import Compute, Record, Run, in_turn

Weights = Callable[[Any], tuple[Any, Any]]
THETAS = (0.02, 0.1, 0.2, 0.3, 0.4)
ROUNDING = 1e-9


def one_leg(theta: Any, ratio: Any) -> tuple[Any, Any]:
    """Return the weights of A and of B, from the filter solved for the unfiltered value."""
    strength = (1 - 2 * theta) * ratio
    hat = [(2 * (1 - theta) * ratio + 1) / (ratio + 1), -strength, strength * ratio / (ratio + 1)]
    a, b = np.array(hat), (1 - theta) * np.array(hat)
    a[1], b[1] = a[1] - 1, b[1] + theta
    return a, b


def dln(ratio: Any, delta: float = 2 / 3) -> tuple[Any, Any]:
    """Return the weights of A and of B for the method of Dahlquist, Liniger and Nevanlinna."""
    unevenness = (ratio - 1) / (ratio + 1)
    q = (1 - delta**2) / (1 + unevenness * delta) ** 2
    lean, a = delta * (1 + unevenness**2 * q), np.array([delta + 1, -2 * delta, delta - 1]) / 2
    return a / (a[0] - a[2] / ratio), np.array([1 + q + lean, 2 - 2 * q, 1 + q - lean]) / 4


def printed(theta: Any, tau: Any) -> dict[str, Any]:
    """Return the paper's coefficients D to I, as printed before its section 3.2."""
    old, gap, below = 1 - theta, 1 - 2 * theta, 2 * (tau + 1) ** 2
    lead, cross = (
        2 * (2 - 3 * theta) * tau**2 + (3 - 2 * theta) * tau + 1,
        6 * old * tau**2 + (5 - 2 * theta) * tau + 1,
    )
    middle = 4 * theta**2 - 16 * theta + 11
    return {
        "D": (2 * old * (5 - 6 * theta) * tau**2 + middle * tau + 3 - 2 * theta) / below,
        "H": (2 * (3 - 4 * theta) * tau**2 + 8 * old * tau + 2) / below,
        "E": gap * lead / below,
        "F": 2 * gap * cross / below,
        "G": gap * cross**2 / (below * lead),
        "I": (tau + 1) * (2 * old * tau + 1) / lead,
    }


def coefficients() -> pd.DataFrame:
    """Check each printed formula against the filter and the lemma, by symbolic algebra."""
    theta, tau, hat, *levels = sp.symbols("theta tau yhat y2 y1 y0", positive=True)
    new, last, before = levels
    weight = (1 - 2 * theta) * (1 + tau) * tau / (2 * (1 - theta) * tau + 1)
    filtered = hat - weight * (hat / (1 + tau) - last + tau * before / (1 + tau))
    (unfiltered,) = sp.solve(filtered - new, hat)
    a, b = one_leg(theta, tau)
    delta, theirs = b[0] - a[0] / 2, printed(theta, tau)
    ours = {"D": a[0] ** 2 + delta, "H": 2 * a[0] - 1, "E": (a[0] - 1) ** 2 + delta}
    ours["F"] = 2 * (a[0] * (a[0] - 1) + delta)
    ours["G"] = ours["F"] ** 2 / (4 * ours["E"])
    ours["I"] = ours["D"] - ours["G"]
    differences = {
        "A": unfiltered - last - a @ levels,
        "B": (1 - theta) * unfiltered + theta * last - b @ levels,
        **{name: ours[name] - theirs[name] for name in theirs},
    }
    agree = [sp.cancel(difference) == 0 for difference in differences.values()]
    return pd.DataFrame({"coefficient": list(differences), "as_printed": agree})


def sides(theta: float, ratio: float, levels: Any, norms: bool = False) -> tuple[Any, Any]:
    """Evaluate both sides of the lemma, newest vector first. `norms` gives the proof's form."""
    (a, b), c = one_leg(theta, ratio), printed(theta, ratio)
    gram = np.einsum("...id,...jd->...ij", levels, levels)
    left, squares = 2 * np.einsum("i,...ij,j->...", a, gram, b), np.einsum("...ii->...i", gram)
    if norms:
        gram = np.sqrt(squares[..., None] * squares[..., None, :])
    return left, squares @ [c["D"], -c["H"], -c["E"]] - c["F"] * (gram[..., 0, 1] - gram[..., 1, 2])


def least_eigenvalue(theta: float, ratio: float) -> float:
    """Return the least eigenvalue of the lemma's left side less its right.

    If it is negative, the lemma fails.
    """
    (a, b), c = one_leg(theta, ratio), printed(theta, ratio)
    right = np.array([[c["D"], -c["F"], 0], [0, -c["H"], c["F"]], [0, 0, -c["E"]]])
    form = 2 * np.outer(a, b) - right
    least = float(np.linalg.eigvalsh(form + form.T)[0] / 2)
    return least if abs(least) > ROUNDING else 0.0


def inequalities() -> pd.DataFrame:
    """Count how often the inequality fails on 10,000 seeded triples of levels, for θ = 0.3."""
    levels = np.random.default_rng(0).normal(size=(10_000, 3, 2))
    rows = []
    for ratio in (0.5, 0.9, 1.0, 1.1, 2.0):
        row = {"ratio": ratio}
        for name, norms in (("lemma_fails", False), ("with_norms_fails", True)):
            row[name] = float(np.mean(np.subtract(*sides(0.3, ratio, levels, norms)) < -ROUNDING))
        row["least_eigenvalue"] = least_eigenvalue(0.3, ratio)
        left, right = sides(0.3, ratio, np.array([[2.0], [1.0], [0.0]]))
        rows.append(row | {"left_at_2_1_0": float(left), "right_at_2_1_0": float(right)})
    return pd.DataFrame(rows)


def step_matrix(weights: Weights, ratio: float, z: Any) -> Any:
    """Return the matrix that takes the two newest levels to the next two, for each of `z`."""
    a, b = weights(ratio)
    row = a + np.multiply.outer(z, b)
    top = -row[..., 1:] / row[..., :1]
    return np.stack([top, np.broadcast_to([1.0, 0.0], top.shape)], axis=-2)


def periodic_growth(weights: Weights, bound: float, direction: complex) -> float:
    """Return the most that a step amplifies, for one λ along `direction`, on steps that repeat.

    The patterns have periods up to 6, and each ratio is `bound`, 1 or 1 / `bound`.
    """
    z, worst = direction * np.geomspace(1e-3, 1e6, 361), 0.0
    for period in (2, 3, 4, 5, 6):
        for powers in itertools.product((-1, 0, 1), repeat=period):
            if sum(powers) or powers != max(powers[i:] + powers[:i] for i in range(period)):
                continue
            product = np.eye(2)
            for power, total in zip(powers, np.cumsum(powers), strict=True):
                product = step_matrix(weights, bound**power, z * bound**total) @ product
            worst = max(worst, np.abs(np.linalg.eigvals(product)).max() ** (1 / period))
    return float(worst)


def growth_and_drop(weights: Weights, bound: float) -> float:
    """Find the largest growth for imaginary λ, on up to 24 steps that grow by `bound` and drop.

    A controller that limits the growth alone may take these.
    """
    z, worst = 1j * np.geomspace(1e-2, 1e3, 401), 0.0
    for period in range(2, 25):
        product = step_matrix(weights, bound ** (1 - period), z * bound ** (1 - period))
        for power in range(2 - period, 1):
            product = step_matrix(weights, bound, z * bound**power) @ product
        worst = max(worst, np.abs(np.linalg.eigvals(product)).max() ** (1 / period))
    return float(worst)


def _largest(holds: Callable[[float], bool], most: float = 30.0) -> float:
    low, high = 1.0, most
    if holds(most):
        return np.inf
    while high > 1.001 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _weights(theta: float | None) -> Weights:
    return dln if theta is None else lambda ratio: one_leg(theta, ratio)


def safe_ratios(theta: float | None) -> Record:
    """Find the safe ratios of Algorithm 1, or with None those of the DLN method."""
    weights = _weights(theta)

    def steadily_growing(ratio: float) -> bool:
        a, _ = weights(ratio)
        return bool(abs(a[2] / a[0]) <= 1)

    def repeating(direction: complex) -> float:
        return _largest(lambda bound: periodic_growth(weights, bound, direction) <= 1 + ROUNDING)

    return {
        "proved_to": np.inf if theta is None else ThetaScheme(theta).stable_ratio,
        "diffusion_grows_from": repeating(1),
        "oscillation_grows_from": repeating(1j),
        "with_a_drop_from": _largest(lambda bound: growth_and_drop(weights, bound) <= 1 + ROUNDING),
        "growing_steps_from": _largest(steadily_growing),
    }


def experiment(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    thetas = [*((0.1, 0.3) if quick else THETAS), None]
    records = compute([Run(safe_ratios, dict(theta=theta)) for theta in thetas])
    limits = pd.DataFrame(records).drop(columns=["seconds", "peak_gb"], errors="ignore")
    limits.insert(0, "method", ["DLN" if theta is None else "Algorithm 1" for theta in thetas])
    found, unstable = limits["proved_to"], limits.filter(like="_from")

    formulas, failures = coefficients(), inequalities()
    even = failures["ratio"] == 1
    return Outcome(
        {"lemma_coefficients": formulas, "lemma_inequalities": failures, "safe_ratios": limits},
        checks={
            "The printed coefficients follow from the filter and the lemma": bool(
                formulas["as_printed"].all()
            ),
            "Lemma 3.1 holds on equal steps, and on no other ratio tried": bool(
                ((failures["least_eigenvalue"] >= 0) == even).all()
            ),
            "Algorithm 1 is unstable for some bound on the ratio, and DLN for none": bool(
                (np.isfinite(unstable).any(axis=1) == (limits["method"] != "DLN")).all()
            ),
            "No pattern tried is unstable on ratios within the proved bound": bool(
                (found <= unstable.min(axis=1)).all()
            ),
        },
    )
