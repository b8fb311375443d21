"""Boundary conditions, and which of them applies on each patch of the boundary.

A value is a number, a tuple, or a function ``(x, t)`` that returns UFL or a tuple of it.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from .._mesh.layout import SIDES, Layout, Patch, find
from .._mesh.tagged import Key
from .._support.errors import warn


@dataclass(frozen=True)
class Condition:
    value: Any = 0
    side: ClassVar[str]


@dataclass(frozen=True)
class Velocity(Condition):
    r"""A Dirichlet condition on the fluid, which prescribes its velocity: :math:`u = \text{value}`.

    Parameters
    ----------
    value
        The velocity, in m/s, as a vector input. The default of 0 is a no-slip wall.
    """

    side = "fluid"


@dataclass(frozen=True)
class Traction(Condition):
    r"""A Neumann condition on the fluid, which prescribes the stress on an open boundary.

    With n the outward normal, :math:`\sigma n = \text{value} - \text{pressure}\; n`.

    Parameters
    ----------
    value
        The kinematic traction, in m²/s², as a vector input. The default is 0.
    pressure
        The kinematic pressure outside, in m²/s², as an input. Water that stands at the level H has
        g H. The default is 0.
    """

    _: KW_ONLY
    pressure: Any = 0
    side = "fluid"


@dataclass(frozen=True)
class Head(Condition):
    r"""A Dirichlet condition on the porous medium, or specified head: :math:`\phi = \text{value}`.

    Parameters
    ----------
    value
        The hydraulic head, in m, as an input. The default is 0.
    """

    side = "porous"


@dataclass(frozen=True)
class Flux(Condition):
    r"""A Neumann condition on the porous medium, or specified flux.

    With n the outward normal, :math:`-K\nabla\phi\cdot n = \text{value}`.

    Parameters
    ----------
    value
        The Darcy flux *out* of the medium, in m/s, as an input. So recharge is negative. The
        default of 0 is a no-flow boundary.
    """

    side = "porous"


@dataclass(frozen=True)
class Slip(Condition):
    r"""A free-slip condition on the fluid, as at a plane of symmetry or under a rigid lid.

    No water crosses it, so :math:`u\cdot n = 0`, and it has no shear stress. It takes no argument.
    """

    value: Any = field(default=0, init=False, repr=False)
    side = "fluid"


@dataclass(frozen=True)
class Pressure(Condition):
    r"""An open boundary of the fluid, with a given pressure and no tangential velocity.

    With n the outward normal, :math:`n\cdot\sigma n = -\text{value}`.

    Parameters
    ----------
    value
        The kinematic pressure, in m²/s², as an input. Water that stands at the level H has g H. The
        default is 0.
    """

    side = "fluid"


@dataclass(frozen=True, init=False)
class Leakage(Condition):
    r"""A Robin condition on the porous medium, also called a general-head or Cauchy boundary.

    With n the outward normal, :math:`-K\nabla\phi\cdot n = C\,(\phi - \text{head})`.

    Parameters
    ----------
    head
        The head outside, in m, as an input.
    conductance
        The conductance C per unit area, in 1/s. For a layer, it is its conductivity over its
        thickness. It is an input that does not depend on time.
    """

    conductance: Any = None
    side = "porous"

    def __init__(self, head: Any, conductance: Any) -> None:
        vars(self).update(value=head, conductance=conductance)

    @property
    def head(self) -> Any:
        """The head outside, as it was given."""
        return self.value


@dataclass(frozen=True, init=False)
class WaterTable(Condition):
    r"""A phreatic surface on the top of the porous medium, for an unconfined aquifer.

    The condition is linearised, so the mesh's top stays where it is. The flux down through it, per
    horizontal area, is

    .. math:: \text{recharge} - S_y\,\phi_t.

    The water that the table stores counts in the budget's `storage`, so the boundary's column of
    `Result.fluxes` has the recharge alone. A run warns if the head there moves by over a fifth of
    the aquifer's thickness.

    Parameters
    ----------
    specific_yield
        The drainable porosity :math:`S_y`, from 0 to 1, as an input that does not depend on time.
    recharge
        The flux from above, in m/s, as an input. It is negative for evaporation. The default is 0.
    """

    specific_yield: Any = None
    side = "porous"

    def __init__(self, specific_yield: Any, recharge: Any = 0) -> None:
        vars(self).update(value=recharge, specific_yield=specific_yield)

    @property
    def recharge(self) -> Any:
        """The flux from above, as it was given."""
        return self.value


@dataclass(frozen=True)
class Discharge(Condition):
    """A condition on either side that prescribes the total flow through a boundary.

    The fluid gets the velocity profile of a long duct. In the porous medium, the flux is in
    proportion to the conductivity across the boundary.

    Parameters
    ----------
    value
        The flow *out* of the domain, in m³/s, or in m²/s in 2D. So an inflow is negative. It may
        depend on time, but not on place. The default is 0.
    """

    side = "either"


_FITS = {
    "fluid": "Velocity or Traction, or Slip, Pressure or Discharge",
    "porous": "Head or Flux, or Leakage, WaterTable or Discharge",
}
Assignment = dict[Patch, tuple[Key, Condition]]


def assign(layout: Layout, boundaries: Mapping[Key, Any]) -> Assignment:
    """Return the condition on each outer patch, with walls on those that are left."""
    assigned: Assignment = {}
    ranks: dict[Patch, int] = {}
    for key in sorted(boundaries, key=lambda key: layout.select(key)[0]):
        rank, patches = layout.select(key)
        if rank == 0 and (region := find(key, layout.regions)) is not None:
            warn(
                f"boundaries[{key!r}] is taken as the boundary {key!r}, but a {region.side} region "
                f"is {key!r} too. Use names, or numbers that differ, to tell them apart"
            )
        given = boundaries[key]
        for condition in given if isinstance(given, tuple | list) else [given]:
            for patch in _fitting(key, condition, patches):
                if ranks.setdefault(patch, rank) == rank:
                    if patch in assigned:
                        raise ValueError(
                            f"boundaries {assigned[patch][0]!r} and {key!r} give two conditions "
                            "to the same facets: keep one"
                        )
                    assigned[patch] = (key, condition)
    for side, wall in zip(SIDES, (Velocity(), Flux()), strict=True):
        for patch in layout.patches_on(side):
            assigned.setdefault(patch, (side, wall))
    return dict(sorted(assigned.items(), key=lambda item: item[0].tag))


def _fitting(key: Key, condition: Any, patches: list[Patch]) -> list[Patch]:
    if not isinstance(condition, Condition):
        raise TypeError(
            f"boundaries[{key!r}] must be Velocity(...), Traction(...), Head(...), Flux(...), "
            f"Slip(), Pressure(...), Leakage(...), WaterTable(...) or Discharge(...), "
            f"not {condition!r}"
        )
    sides = {patch.side for patch in patches}
    given = f"boundaries[{key!r}] is a {type(condition).__name__}"
    fitting = sides.intersection(SIDES if condition.side == "either" else [condition.side])
    if len(fitting) > 1:
        raise ValueError(f"{given}, but that lies on both sides: tag each side's part on its own")
    if fitting:
        return [patch for patch in patches if patch.side in fitting]
    for side in sides.intersection(SIDES):
        raise ValueError(f"{given}, but that is a {side} boundary: use {_FITS[side]}")
    raise ValueError(f"{given}, but no part of it is on the outer boundary: leave it out")
