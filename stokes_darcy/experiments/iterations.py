"""Iteration counts of the fieldsplit preset."""

from typing import Any

from firedrake import Constant, as_tensor, conditional

import stokes_darcy as sd

from .examples import SECTION_5_2


def switched_on(domain: sd.Domain, step: float, **parameters: Any) -> sd.Problem:
    """Make section 5.2 with zero data in the first step, so that the second has a zero guess."""
    onset = Constant(1.5 * step)

    def late(field: Any) -> Any:
        def switched(x: Any, t: Any) -> Any:
            value = field(x, t)
            value = as_tensor(value) if isinstance(value, tuple) else value
            return conditional(t > onset, 1, 0) * value

        return switched

    return sd.Problem.from_exact(
        domain, **{name: late(f) for name, f in SECTION_5_2.items()}, **parameters
    )


def from_zero_guess(
    domain: sd.Domain, step: float, coupling: str = "coupled", **parameters: Any
) -> int:
    """Count the iterations that reduce the residual of one step by 1e-8."""
    result = sd.solve(
        switched_on(domain, step, **parameters),
        2 * step,
        steps=step,
        start="exact",
        scheme=sd.ThetaScheme(coupling=coupling),
        solver_parameters="fieldsplit",
    )
    return int(result.history["iterations"].iloc[-1])
