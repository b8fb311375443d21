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
    """The fluid's velocity on a boundary."""

    side = "fluid"


@dataclass(frozen=True)
class Traction(Condition):
    """The kinematic stress on a fluid boundary: σn = value - pressure n, with n outward."""

    _: KW_ONLY
    pressure: Any = 0
    side = "fluid"


@dataclass(frozen=True)
class Head(Condition):
    """The hydraulic head on a porous boundary."""

    side = "porous"


@dataclass(frozen=True)
class Flux(Condition):
    """The Darcy flux *out* through a porous boundary, -K∇φ·n. Recharge is negative."""

    side = "porous"


@dataclass(frozen=True)
class Slip(Condition):
    """A fluid boundary with no flow across it and no shear: a plane of symmetry or a rigid lid."""

    value: Any = field(default=0, init=False, repr=False)
    side = "fluid"


@dataclass(frozen=True)
class Pressure(Condition):
    """A fluid boundary with the kinematic normal stress -value, and no tangential velocity."""

    side = "fluid"


@dataclass(frozen=True, init=False)
class Leakage(Condition):
    """A porous boundary that leaks towards an outer `head`: q·n = conductance (φ - head)."""

    conductance: Any = None
    side = "porous"

    def __init__(self, head: Any, conductance: Any) -> None:
        vars(self).update(value=head, conductance=conductance)

    @property
    def head(self) -> Any:
        return self.value


@dataclass(frozen=True)
class Discharge(Condition):
    """The total flow *out* through a boundary of either side. It may depend on time alone.

    The fluid gets a developed profile. The porous medium shares it by its conductivity.
    """

    side = "either"


_FITS = {
    "fluid": "Velocity or Traction, or Slip, Pressure or Discharge",
    "porous": "Head or Flux, or Leakage or Discharge",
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
            f"Slip(), Pressure(...), Leakage(...) or Discharge(...), not {condition!r}"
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
