"""The estimate of the error in space, as the user reads it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd

from .._mesh.domain import cell_centres, mesh_of, on_whole_mesh
from .._mesh.layout import SIDES
from .._physics.flow import FlowSystem
from .._support.checks import Sealed
from .._support.parallel import total
from ..core.datatypes import Array
from .balance import Balance
from .estimate import Estimate


class SpaceError(Sealed):
    """An automatic estimate of the error in space, which serves as an alarm and guides `refine`.

    It finds one relative error, that of the dominant flow through the bed, from the residuals of
    the equations. It is not a bound, and it does not see a small flow beside a large one. For the
    error of a number that you will publish, use `check_mesh`.

    Attributes
    ----------
    relative
        The error of the flow through the bed, as a share of that flow. It is at most 1.
    time
        When it was judged. In a run, that is when the flow through the bed was largest so far.
    causes
        The part of `relative` that each cause has, with the largest first.
    """

    _remedy = "it describes a result, which never changes"

    def __init__(self, balance: Balance, time: float, by_boundary: Callable[[Array], Any]) -> None:
        self._balance, self._by_boundary, self._domain = balance, by_boundary, balance.model.domain
        self._estimate, self.time = Estimate(balance), time
        self._shares = self._estimate.shares
        sums = total(self._domain.comm, np.array([share.cells.sum() for share in self._shares]))
        self._sums = sums + [share.unplaced for share in self._shares]
        self._scale = 1 / max(self._sums.sum(), 1.0)
        self.relative = float(self._scale * self._sums.sum())
        causes = pd.Series(self._scale * self._sums, [share.cause for share in self._shares])
        self.causes = causes.groupby(level=0).sum().sort_values(ascending=False)
        self._seal()

    @cached_property
    def fluxes(self) -> pd.Series:
        """The columns of `Result.fluxes` and `Result.exchange`, each scaled by the relative error.

        For a flux that is small beside the dominant flow, this may be thousands of times too small.
        """
        system, values, model = self._balance.system, self._balance.values, self._balance.model
        flux = system.exchange.flux(values[system.fields["velocity"]])
        gross, rates = self.relative * system.exchange.gross(flux[None])[0], values[system.rates]
        errors = np.zeros(len(rates))
        errors[model.interface_tags[0]] = gross.max()
        for boundary in model.boundaries:
            share, tags = self.causes.get(boundary.name, 0.0), list(boundary.tags)
            if boundary.is_open:
                share += self.causes["the flow in the fluid"]
                errors[tags] = gross.max() / len(tags)
            elif boundary.water_level(model) is not None:
                share = self.relative
            errors[tags] += share * np.abs(rates[tags])
        columns = {key: column[0] for key, column in self._by_boundary(errors[None]).items()}
        return pd.Series(columns | {"infiltration": gross[0], "exfiltration": gross[1]})

    @cached_property
    def cells(self) -> Any:
        """Each cell's part of `relative`, as a `Function` on `domain.mesh`."""
        cells = on_whole_mesh(self._domain, 0, self._by_side)
        cells.rename("space_error")
        return cells

    @cached_property
    def place(self) -> tuple[float, ...] | None:
        """The centre of the cell with the largest part, or None if the main cause has no place."""
        if self._shares[self._sums.argmax()].unplaced > self._sums.max() / 2:
            return None
        found = []
        for parts in self._by_side.values():
            centres, values = cell_centres(parts.function_space().mesh()), parts.dat.data_ro
            found += [(values.max(), centres[values.argmax()].tolist())] if len(values) else []
        return tuple(max(sum(self._domain.comm.allgather(found), []))[1])

    @cached_property
    def _by_side(self) -> dict[str, Any]:
        meshes = {side: mesh_of(self._domain, side) for side in SIDES}
        parts = {
            side: fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for side, mesh in meshes.items()
        }
        for share in self._shares:
            parts[share.side].dat.data[:] += self._scale * share.cells
        return parts

    def __repr__(self) -> str:
        return f"An error in space of about {self.relative:.2%}, at t = {self.time:.6g}"


class PeakFlowState:
    """The level of a run with the largest `flow`, whose error in space is estimated on request."""

    def __init__(
        self, system: FlowSystem, level: Any, by_boundary: Callable[[Array], Any], flow: float = 0.0
    ) -> None:
        self._system, self._level, self._variables = system, level, system.variables
        self._by_boundary, self.flow = by_boundary, flow

    @cached_property
    def space_error(self) -> SpaceError:
        level = self._level
        balance = Balance(self._system, level.values, level.time, self._variables)
        return SpaceError(balance, level.time, self._by_boundary)


def cells_by_side(error: SpaceError) -> dict[str, Any]:
    return error._by_side


def noise_flow(error: SpaceError) -> float:
    return error._estimate.noise_flow
