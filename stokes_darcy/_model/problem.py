"""The Stokes/Darcy model on a domain: its parameters, data and finite elements."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from .._mesh.domain import Domain
from .._mesh.layout import Patch
from .._mesh.tagged import Key
from .._support import checks
from .conditions import Condition, Flux, Head, Traction, Velocity, assign
from .data import Clock, as_expression
from .medium import check_medium, porous_property

FIELDS = ("velocity", "pressure", "head")


class Boundary(NamedTuple):
    """A condition on one patch, with its value as UFL."""

    patch: Patch
    name: str
    kind: type[Condition]
    value: Any


class Problem:
    """Unsteady Stokes flow beside Darcy flow, with the Beavers-Joseph-Saffman condition.

    A datum is a number, a tuple, a Firedrake `Function`, or a function ``(x, t)`` that returns
    UFL or a tuple of it, where `x` is the region's own coordinate.

    Parameters
    ----------
    viscosity, gravity, alpha
        The kinematic viscosity ν, g, and the slip parameter α.
    conductivity, storativity
        K (scalar, or symmetric positive definite) and S₀ (zero allowed). Each may be a datum
        that does not depend on time, or a dictionary with one for each porous region.
    viscous_form
        ``"gradient"`` for the stress ν∇u - pI, or ``"stress"`` for 2νD(u) - pI.
    elements
        ``"taylor-hood"`` with a P2 head, or ``"mini"`` with a P1 head.
    force, source
        The acceleration of the fluid, and the water added per volume of porous medium and time.
    boundaries
        A `Velocity`, `Traction`, `Head` or `Flux` for each boundary's name or number. A region's
        name means the rest of its outer boundary. What is left is a wall.
    jumps
        Times at which data jump or have a kink. A run lands on them and restarts.
    """

    def __init__(
        self,
        domain: Domain,
        *,
        viscosity: float = 1.0,
        conductivity: Any = 1.0,
        storativity: Any = 1.0,
        gravity: float = 1.0,
        alpha: float = 1.0,
        viscous_form: str = "gradient",
        elements: str = "taylor-hood",
        force: Any = 0,
        source: Any = 0,
        initial_velocity: Any = 0,
        initial_head: Any = 0,
        boundaries: Mapping[Any, Any] | None = None,
        jumps: Iterable[float] = (),
        _solution: tuple[Any, ...] | None = None,
    ) -> None:
        checks.instance("domain", domain, Domain)
        checks.choice("viscous_form", viscous_form, ["gradient", "stress"])
        checks.choice("elements", elements, ["taylor-hood", "mini"])
        checks.instance("boundaries", boundaries or {}, Mapping)
        self.domain, self.viscous_form, self.elements = domain, viscous_form, elements
        self.jumps = checks.times("jumps", jumps)
        self._viscosity = fd.Constant(checks.positive("viscosity", viscosity))
        self._gravity = fd.Constant(checks.positive("gravity", gravity))
        self._alpha = fd.Constant(checks.non_negative("alpha", alpha))
        dim = domain.dim
        self._conductivity = porous_property("conductivity", conductivity, domain, (), (dim, dim))
        self._storativity = porous_property("storativity", storativity, domain, ())
        self._stores_water = check_medium(self._conductivity, self._storativity, domain)

        self._clock = Clock(0.0)
        self._exact: tuple[Any, ...] | None = None
        self._force = self._datum("force", force, "fluid", dim)
        self._source = self._datum("source", source, "porous")
        self._initial = (
            self._datum("initial_velocity", initial_velocity, "fluid", dim),
            ufl.zero(),
            self._datum("initial_head", initial_head, "porous"),
        )
        self._boundaries = self._resolve(boundaries or {})
        self.space = _mixed_space(domain, elements)
        """The mixed space of the velocity, the pressure and the head."""
        if _solution is not None:
            self._derive_data(*_solution)
        self._check_pressure_level(self._stores_water)

    @classmethod
    def from_exact(
        cls,
        domain: Domain,
        *,
        velocity: Any,
        pressure: Any,
        head: Any,
        natural: Iterable[Key] = (),
        **parameters: Any,
    ) -> "Problem":
        """The problem that these three functions of ``(x, t)`` solve, if they fit on Γ.

        Loads, initial values and boundary values follow from them. Nothing is added on the
        interface, so a solution that breaks an interface condition shows as an error.

        Parameters
        ----------
        natural
            Boundaries that get the solution's `Traction` or `Flux`, not its `Velocity` or `Head`.
        **parameters
            The physical parameters, `viscous_form`, `elements` and `jumps` of `Problem`.
        """
        for derived in ("force", "source", "initial_velocity", "initial_head", "boundaries"):
            if derived in parameters:
                raise TypeError(f"from_exact derives {derived} from the solution: leave it out")
        natural = [natural] if isinstance(natural, Key) else list(natural)
        return cls(domain, _solution=(velocity, pressure, head, natural), **parameters)

    def _derive_data(self, velocity: Any, pressure: Any, head: Any, natural: list[Key]) -> None:
        domain, t = self.domain, ufl.variable(self._clock)
        self._exact = self._initial = (
            as_expression("velocity", velocity, domain.fluid_mesh, t, (domain.dim,)),
            as_expression("pressure", pressure, domain.fluid_mesh, t, ()),
            as_expression("head", head, domain.porous_mesh, t, ()),
        )
        # UFL cannot differentiate what has no mesh, so tie uniform fields to theirs.
        u, p, phi = (
            field + fd.Constant(np.zeros(field.ufl_shape)) * fd.SpatialCoordinate(mesh)[0]
            for field, mesh in zip(self._exact, self.space.mesh(), strict=True)
        )
        stress = self._viscous_stress(u) - p * ufl.Identity(domain.dim)
        flux = self._darcy_velocity(phi)
        self._force = ufl.diff(u, t) - ufl.div(stress)
        self._source = self._storativity * ufl.diff(phi, t) + ufl.div(flux)

        values = {
            Velocity: self._exact[0],
            Head: self._exact[2],
            Traction: stress * fd.FacetNormal(domain.fluid_mesh),
            Flux: ufl.dot(flux, fd.FacetNormal(domain.porous_mesh)),
        }
        natural_patches = {patch for key in natural for patch in domain._select(key)[1]}
        self._boundaries = []
        for side, essential, loaded in (("fluid", Velocity, Traction), ("porous", Head, Flux)):
            for patch in domain._patches(side):
                kind = loaded if patch in natural_patches else essential
                self._boundaries.append(Boundary(patch, "the exact solution", kind, values[kind]))

    def _viscous_stress(self, u: Any) -> Any:
        strain = ufl.grad(u) if self.viscous_form == "gradient" else 2 * ufl.sym(ufl.grad(u))
        return self._viscosity * strain

    def _darcy_velocity(self, phi: Any) -> Any:
        return -self._conductivity * ufl.grad(phi)

    def _datum(self, name: str, datum: Any, side: str, *shape: int) -> Any:
        return as_expression(name, datum, self.domain._mesh(side), self._clock, shape)

    def _resolve(self, boundaries: Mapping[Key, Any]) -> list[Boundary]:
        values: dict[int, Any] = {}
        resolved = []
        assigned = assign(self.domain, boundaries)
        for patch, (key, condition) in assigned.items():
            name = f"the {type(condition).__name__} on {key!r}"
            if id(condition) not in values:
                shape = [self.domain.dim] if patch.side == "fluid" else []
                value = self._datum(name, condition.value, patch.side, *shape)
                if isinstance(condition, Traction):
                    pressure = self._datum(f"the pressure on {key!r}", condition.pressure, "fluid")
                    value = value - pressure * fd.FacetNormal(self.domain.fluid_mesh)
                values[id(condition)] = value
            resolved.append(Boundary(patch, name, type(condition), values[id(condition)]))
        return resolved

    def _check_pressure_level(self, storage: bool) -> None:
        """Each connected piece of the mesh needs something that a constant pressure would upset."""
        patches = self.domain._layout.patches
        fixed = {b.patch.piece for b in self._boundaries if b.kind in (Traction, Head)}
        if storage:
            fixed |= {patch.piece for patch in patches if patch.side in ("porous", "interface")}
        if floating := {patch.piece for patch in patches} - fixed:
            regions = {patch.region for patch in patches if patch.piece in floating}
            names = [
                region.key for region in self.domain._layout.regions if region.number in regions
            ]
            raise ValueError(
                f"nothing fixes the level of the pressure in {names}: give a Head or a Traction on "
                "some boundary there, or, for an unsteady run, a positive storativity"
            )


def _mixed_space(domain: Domain, elements: str) -> Any:
    cell = domain.mesh.ufl_cell()
    linear = fd.FiniteElement("CG", cell, 1)
    if elements == "mini":
        bubble = fd.FiniteElement("B", cell, domain.dim + 1)
        velocity, head = fd.NodalEnrichedElement(linear, bubble), linear
    else:
        velocity = head = fd.FiniteElement("CG", cell, 2)
    return (
        fd.FunctionSpace(domain.fluid_mesh, fd.VectorElement(velocity))
        * fd.FunctionSpace(domain.fluid_mesh, linear)
        * fd.FunctionSpace(domain.porous_mesh, head)
    )
