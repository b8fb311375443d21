"""Wells: water that is added at a point, or along a segment."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._mesh.domain import layout_of
from ..timestepping.datatypes import Array
from .data import Reader, depends_on_place


@dataclass(frozen=True)
class Well:
    """A well in the porous medium.

    Parameters
    ----------
    position
        A point, or the two ends of a screen, along which the rate is shared by conductivity.
    rate
        Volume per time, and in 2D per unit depth. It is positive for injection, and may depend on
        time.
    """

    position: Any
    rate: Any


class Screen(NamedTuple):
    """A well with its rate as UFL. `ends` has one row for a point."""

    name: str
    ends: Array
    rate: Any


def read_wells(wells: Any, reader: Reader) -> tuple[Screen, ...]:
    screens, dim = [], reader.domain.dim
    taken = {"exchange", *(part.key for part in layout_of(reader.domain).boundaries)}
    for name, well in wells.items():
        if not isinstance(well, Well):
            raise TypeError(f"wells[{name!r}] must be a Well(position, rate), not {well!r}")
        if name in taken:
            raise ValueError(f"wells[{name!r}] has the name of a column of `fluxes`: rename it")
        try:
            ends = np.atleast_2d(np.array(well.position, dtype=float))
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.shape not in [(1, dim), (2, dim)] or not np.isfinite(ends).all():
            raise ValueError(
                f"the position of wells[{name!r}] must be {dim} finite coordinates, or two such "
                f"points, not {well.position!r}"
            )
        label = f"the rate of wells[{name!r}]"
        if depends_on_place(rate := reader.read(label, well.rate, "porous")):
            raise ValueError(f"{label} may depend on time, but not on place")
        screens.append(Screen(name, ends, rate))
    return tuple(sorted(screens, key=lambda screen: str(screen.name)))
