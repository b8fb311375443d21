"""Checking that a water table is stated rightly, and that its linearisation holds."""

from typing import Any

import firedrake as fd
import numpy as np

from .._inputs.reader import compiling
from .._support.errors import warn
from .._system.nodes import node_positions, owned_nodes
from ..core.datatypes import Array
from . import forms
from .boundaries import WaterTable
from .model import Model

_STEEPEST = 0.1  # the least upward part of a top's normal, which is a slope of 84°
# Of the thickness. On average, a mound of this height adds a tenth to the transmissivity.
_FARTHEST = 0.2


def water_tables(model: Model) -> list[WaterTable]:
    return [boundary for boundary in model.boundaries if isinstance(boundary, WaterTable)]


def check_water_tables(model: Model) -> bool:
    """Refuse a table that is no top or has no physical yield, and tell whether any stores water."""
    stores = False
    for table in water_tables(model):
        ds, S = model.ds(table), table.specific_yield + fd.Constant(0)
        if fd.assemble(fd.conditional(forms.upward(model) < _STEEPEST, 1, 0) * ds):
            raise ValueError(
                f"{table.name} must lie on the top of the porous medium, but some of its facets "
                "face sideways or down. Give the top a name of its own. The last axis points up"
            )
        with compiling(name := f"the specific_yield of {table.name}"):
            if fd.assemble(fd.conditional(fd.And(S >= 0, S <= 1), 0, 1) * ds):
                raise ValueError(f"{name} must lie between 0 and 1: it is not in per cent")
            stores |= bool(fd.assemble(S * ds) > 0)
    return stores


class TableWatch:
    """A watch on the heads at the water tables, which warns once if they move too far.

    Heads may have any datum. So a head is compared with its own value in the `first` state, and
    its height above the top with that at other places.
    """

    def __init__(self, system: Any, first: Array) -> None:
        model, self._system, self._comm = system.model, system, system.model.domain.comm
        tables = water_tables(model)
        self.is_active = bool(tables)
        if not tables:
            return
        self._names = " and ".join(table.name for table in tables)
        self._nodes = owned_nodes(model.spaces["head"], [t for table in tables for t in table.tags])
        self._tops = node_positions(model.spaces["head"])[self._nodes, -1]
        self._first = self.heads(first)
        area = sum(fd.assemble(forms.upward(model) * model.ds(table)) for table in tables)
        volume = sum(region.size for region in model.layout.regions_on("porous"))
        height = self._largest(self._tops[None])[0] - model.layout.bounds[-1][0]
        self._thickness = min(volume / area, height)

    def heads(self, state: Array) -> Array:
        """Return the heads of a state at this rank's nodes of the tables."""
        return np.asarray(state[self._system.fields["head"]][self._nodes])

    def watch(self, heads: Array) -> None:
        """Look at rows of `heads`, one for each new result."""
        above = heads - self._tops
        spread = self._largest(above) + self._largest(-above)
        moved = max(spread.max(), self._largest(np.abs(heads - self._first)).max())
        if moved > _FARTHEST * self._thickness:
            self.is_active = False
            warn(
                f"the head on {self._names} departs by {moved:.3g} from the water table that the "
                f"mesh has, and the aquifer is only {self._thickness:.3g} thick. The condition is "
                "linearised about that fixed top, so its result is rough. Let the mesh's top "
                "follow the mean water table, and check initial_head"
            )

    def _largest(self, rows: Array) -> Array:
        return np.asarray(np.max(self._comm.allgather(rows.max(axis=1, initial=-np.inf)), axis=0))
