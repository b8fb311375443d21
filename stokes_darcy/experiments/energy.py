"""Our own stability theorems for Algorithm 1, checked in exact arithmetic.

On y' + λ y = 0, with the differences d₂ = y₂ - y₁ and d₁ = y₁ - y₀ of the three newest levels, the
energy of a step k that ends at y₁ is V = y₁² + q y₀² + (c + g / (λ k)) d₁². The step, tested with
d₂ + q d₁, says that V falls by P + Q / (λ k), where P and Q are quadratic forms of d₂ and d₁.
"""

from typing import Any, NamedTuple

import pandas as pd
import sympy as sp
from sympy import Rational

from .lemma import one_leg
from .outcome import Outcome
from .runs import Compute, in_turn

THETA, TAU = sp.symbols("theta tau", positive=True)


class Energy(NamedTuple):
    q: Any
    c: Any
    g: Any


SIMPLE = Energy(0, 1 - 2 * THETA, 1)
SHARP = Energy(Rational(103, 200), Rational(73, 200), Rational(3, 2))
"""For θ = 3/10. A numerical search found it, and `certificate` proves it."""


def losses(theta: Any, energy: Energy) -> list[Any]:
    """Return the matrices of P and of Q, as functions of τ."""
    y1, d2, d1, w = sp.symbols("y1 d2 d1 w")  # w = 1 / (λ k)
    (q, c, g), levels = energy, [y1 + d2, y1, y1 - d1]
    a, b = (weights @ levels for weights in one_leg(theta, TAU))
    old = y1**2 + q * (y1 - d1) ** 2 + (c + g * w * TAU) * d1**2
    new = (y1 + d2) ** 2 + q * y1**2 + (c + g * w) * d2**2
    loss = old - new + 2 * (w * a + b) * (d2 + q * d1)
    if sp.cancel(sp.diff(loss, y1)) != 0:
        raise ArithmeticError("the loss of energy depends on more than the differences")
    parts = loss.subs(w, 0), sp.diff(loss, w)
    return [(sp.hessian(part, [d2, d1]) / 2).applyfunc(sp.factor) for part in parts]


def certificate(theta: Any, energy: Energy, low: Any, high: Any) -> pd.DataFrame:
    """Find for each leading minor of P and Q its sign at τ = 1, and its roots from `low` to `high`.

    The roots are counted by Sturm's theorem. If there are none, and the signs are positive, then
    both forms are positive definite for every such τ.
    """
    rows = []
    for name, matrix in zip("PQ", losses(theta, energy), strict=True):
        for size in (1, 2):
            minor = sp.Poly(sp.cancel(matrix[:size, :size].det() * (1 + TAU) ** size), TAU)
            roots, is_positive = minor.count_roots(low, high), bool(minor.eval(1) > 0)
            rows.append(dict(form=name, minor=size, positive=is_positive, roots=int(roots)))
    return pd.DataFrame(rows)


def alternating_limit(theta: Any) -> Any:
    """Find the least ratio at which alternating steps amplify a stiff mode, exactly."""

    def step(ratio: Any) -> Any:
        newest, *older = one_leg(theta, ratio)[1]
        return sp.Matrix([[-weight / newest for weight in older], [1, 0]])

    both = step(TAU) * step(1 / TAU)
    limits = [(both - sign * sp.eye(2)).det() for sign in (1, -1)] + [both.det() - 1]
    roots = (root for limit in limits for root in sp.real_roots(sp.numer(sp.cancel(limit))))
    return min(root for root in roots if root > 1)


def experiment(quick: bool = True, compute: Compute = in_turn) -> Outcome:
    cubic = 2 * (1 + TAU) - (1 - THETA) * TAU**3
    expected = (1 - 2 * THETA) ** 2 * (1 - THETA) * TAU * cubic / (1 + TAU) ** 2
    theta, bound = Rational(3, 10), Rational(10, 3)
    signs, unstable = certificate(theta, SHARP, 1 / bound, bound), alternating_limit(theta)
    limits = pd.DataFrame({"proved_to": [float(bound)], "alternating_from": [float(unstable)]})
    return Outcome(
        {"certificate": signs, "sharpness": limits},
        checks={
            "The simple energy's loss is semidefinite just where (1 - θ) τ³ ≤ 2 (1 + τ)": bool(
                sp.cancel(losses(THETA, SIMPLE)[0].det() - expected) == 0
            ),
            "At θ = 3/10 an energy falls for all τ from 3/10 to 10/3, by exact counts": bool(
                signs["positive"].all() and not signs["roots"].any()
            ),
            "Alternating steps are unstable only beyond that": bool(unstable > bound),
        },
    )
