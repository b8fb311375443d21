"""Test problems. In each, keywords such as `elements` or `viscosity` go on to `Problem`."""

import math
import warnings
from typing import Any

import numpy as np
from firedrake import Constant, as_vector, assemble, cos, dot, exp, pi, sin
from scipy.sparse import csr_array

import stokes_darcy as sd


def unit_boxes(n: int, dim: int = 2) -> sd.Domain:
    """Make a unit box of fluid on top of a unit box of porous medium."""
    sides = [(0, 1)] * (dim - 1)
    return sd.Domain.boxes(fluid=[*sides, (1, 2)], porous=[*sides, (0, 1)], n=n)


def wide_boxes(n: int) -> sd.Domain:
    return sd.Domain.boxes(fluid=((0, pi), (0, 1)), porous=((0, pi), (-1, 0)), n=n)


def section_5_1(n: int, viscous_form: str = "stress", **options: Any) -> sd.Problem:
    """Return the example of Figures 2-4. It meets the slip condition only in the stress form."""
    return sd.Problem.from_exact(wide_boxes(n), viscous_form=viscous_form, **SECTION_5_1, **options)


def section_5_2(n: int, **options: Any) -> sd.Problem:
    """Return the example of Tables 1-8. It meets the slip condition only in the gradient form."""
    return sd.Problem.from_exact(unit_boxes(n), **SECTION_5_2, **options)


SECTION_5_1: dict[str, Any] = dict(
    velocity=lambda x, t: (
        sin(2 * pi * x[1]) / pi * cos(x[0]) * exp(t),
        (sin(pi * x[1]) ** 2 / pi**2 - 2) * sin(x[0]) * exp(t),
    ),
    pressure=0,
    head=lambda x, t: (exp(x[1]) - exp(-x[1])) * sin(x[0]) * exp(t),
)
SECTION_5_2: dict[str, Any] = dict(
    velocity=lambda x, t: (
        (x[0] ** 2 * (x[1] - 1) ** 2 + x[1]) * cos(t),
        (2 - pi * sin(pi * x[0]) - 2 / 3 * x[0] * (x[1] - 1) ** 3) * cos(t),
    ),
    pressure=lambda x, t: (2 - pi * sin(pi * x[0])) * sin(pi * x[1] / 2) * cos(t),
    head=lambda x, t: (2 - pi * sin(pi * x[0])) * (1 - x[1] - cos(pi * x[1])) * cos(t),
)


def travelling_pulse(n: int, dim: int = 2, **options: Any) -> sd.Problem:
    """Return a Gaussian that moves along Γ, so that the solution is not separable in time.

    In 3D it slips in both tangential directions. All parameters are 1.
    """
    direction = (1.0, -0.6)[: dim - 1]

    def pulse(x: Any, t: Any) -> tuple[Any, Any]:
        """Return the pulse, and its derivative along `direction`."""
        offsets = [x[0] - t, x[1] - 0.5][: dim - 1]
        bump = exp(-2 * sum(offset**2 for offset in offsets))
        return bump, -4 * bump * sum(d * o for d, o in zip(direction, offsets, strict=True))

    def velocity(x: Any, t: Any) -> tuple[Any, ...]:
        (bump, slope), z = pulse(x, t), x[dim - 1] - 1
        return (*(d * bump * (cos(z) + sin(z)) for d in direction), -slope * (2 + sin(z) - cos(z)))

    def pressure(x: Any, t: Any) -> Any:
        bump, slope = pulse(x, t)
        return (bump - slope) * cos(x[dim - 1] - 1)

    def head(x: Any, t: Any) -> Any:
        (bump, slope), z = pulse(x, t), x[dim - 1] - 1
        return bump * cos(z) + slope * sin(z)

    domain = unit_boxes(n, dim)
    return sd.Problem.from_exact(domain, velocity=velocity, pressure=pressure, head=head, **options)


def chen_gunzburger_hua_wang(
    n: int, viscosity: float = 1.0, conductivity: float = 1.0, alpha: float = 1.0, **options: Any
) -> sd.Problem:
    """Make the problem of Chen, Gunzburger, Hua and Wang, times cos t, for any ν, K and α."""
    slip = alpha * math.sqrt(viscosity / conductivity)
    a, b, c = map(
        Constant,
        (-conductivity, -1 / (2 * viscosity), conductivity / 2 - slip / (4 * viscosity**2)),
    )
    return sd.Problem.from_exact(
        wide_boxes(n),
        velocity=lambda x, t: (
            (b + 2 * c * x[1]) * cos(x[0]) * cos(t),
            (a + b * x[1] + c * x[1] ** 2) * sin(x[0]) * cos(t),
        ),
        pressure=0,
        head=lambda x, t: exp(x[1]) * sin(x[0]) * cos(t),
        viscosity=viscosity,
        conductivity=conductivity,
        alpha=alpha,
        viscous_form="stress",
        **options,
    )


def slip_channel(
    domain: sd.Domain,
    viscosity: float = 1.0,
    conductivity: Any = 1.0,
    alpha: float = 1.0,
    gravity: float = 1.0,
    along: tuple[float, ...] | None = None,
    up: tuple[float, ...] | None = None,
    **options: Any,
) -> sd.Problem:
    """Make a Beavers-Joseph-Saffman flow under a unit pressure gradient, in either viscous form.

    The bed is at x·up = 1 and the wall at x·up = 2, as in `unit_boxes`; the flow is `along` them.
    """
    axes = np.eye(domain.dim)
    along_bed, normal = Constant(along or axes[0]), Constant(up or axes[-1])
    mean_conductivity = np.trace(np.dot(conductivity, axes)) / domain.dim
    slip = alpha * math.sqrt(viscosity * gravity / mean_conductivity)
    nu, g, slip_length = map(Constant, (viscosity, gravity, viscosity / (viscosity + slip)))

    def velocity(x: Any, t: Any) -> Any:
        height = dot(x, normal) - 1
        return (1 - height) * (height + slip_length) / (2 * nu) * along_bed

    return sd.Problem.from_exact(
        domain,
        velocity=velocity,
        pressure=lambda x, t: -dot(x, along_bed),
        head=lambda x, t: -dot(x, along_bed) / g,
        viscosity=viscosity,
        conductivity=conductivity,
        alpha=alpha,
        gravity=gravity,
        **options,
    )


def storm(n: int, **options: Any) -> sd.Problem:
    """Return a channel over a bed, at rest until a pulse of inflow at t = 1.

    It drains by t = 100.
    """

    def inflow(x: Any, t: Any) -> Any:
        return as_vector([4 * (x[1] - 1) * (2 - x[1]) * exp(-(((t - 1) / 0.2) ** 2)), 0])

    boundaries = {
        "fluid_left": sd.Velocity(inflow),
        "fluid_right": sd.Traction(),
        "porous_right": sd.Head(0),
    }
    options = {"viscosity": 0.1, "conductivity": 0.01, **options}
    return sd.Problem(unit_boxes(n), boundaries=boundaries, **options)


def storm_in_si_units(n: int, stage: Any = None, **options: Any) -> sd.Problem:
    """Return a lake over 30 m of sand.

    It rises by a metre within hours after one day, and then recedes.

    Each box has n × n cells. A run of 20 days sees the whole recession. A `stage`, as a function
    of t, replaces the storm.
    """
    domain = sd.Domain.boxes(fluid=((0, 30), (30, 60)), porous=((0, 30), (0, 30)), n=(n, n))

    def storm(t: Any) -> Any:
        return exp((1 - t / 86400) / 3) / (1 + exp((86400 - t) / 3600))

    return sd.Problem(
        domain,
        viscosity=1e-6,
        gravity=9.81,
        conductivity=lambda x: 1e-4 * exp(cos(pi * x[0] / 30)),
        storativity=1e-2,
        boundaries={
            "fluid_top": sd.Traction(pressure=lambda t: 9.81 * (stage or storm)(t)),
            "porous_bottom": sd.Head(0),
        },
        **options,
    )


def cavity(n: int, reynolds: float, inertia: bool = True, **options: Any) -> sd.Problem:
    """Make the unit square under a lid of unit speed, over a tight bed."""
    return sd.Problem(
        unit_boxes(n),
        viscosity=1 / reynolds,
        conductivity=1e-10,
        inertia=inertia,
        boundaries={"fluid_top": sd.Velocity((1, 0)), "porous_bottom": sd.Head(0)},
        **options,
    )


def stirred(n: int, **options: Any) -> sd.Problem:
    """Make a problem whose force grows smoothly from rest, between constant boundaries."""
    return sd.Problem(
        unit_boxes(n),
        force=lambda x, t: (sin(pi * x[1]) * sin(2 * t) ** 3, x[0] * sin(2 * t) ** 3),
        boundaries={"porous": sd.Head(0)},
        **options,
    )


def whatever_the_speed(run: sd.Stepper) -> list[sd.Result]:
    """Collect all results of a study of the linear equations, in which speeds mean nothing."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Stokes flow does not hold|at a Reynolds number")
        return list(run)


def assembled(form: Any) -> csr_array:
    """Return the matrix of a bilinear form, for SciPy."""
    matrix = assemble(form, mat_type="aij").petscmat
    return csr_array(matrix.getValuesCSR()[::-1], shape=matrix.size)


def free_decay(domain: sd.Domain, **options: Any) -> sd.Problem:
    """Make a problem with zero data, from a start that crosses Γ.

    Every true solution of it decays.
    """
    return sd.Problem(
        domain,
        initial_velocity=lambda x, t: (0, sin(2 * pi * x[0]) * (2 - x[1])),
        initial_head=lambda x, t: sin(pi * x[0]) * x[1],
        boundaries={"porous": sd.Head(0)},
        **options,
    )
