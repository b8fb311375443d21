"""The error that comes from conductivity which varies within a cell, as a thin layer does."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl import dot, grad

from .._inputs.reader import depends_on_place
from .._inputs.sampled import at_rule, fine_degree, rule, unsampled
from .._physics.model import Model
from .._support.internals import owned_count
from .._support.parallel import total
from .._system.nodes import owned_nodes
from .._system.operators import Inverse, matrix_of, selection
from ..core.datatypes import Array

_FOLLOWED = 1.0  # quadratics follow a K whose logarithm is linear and within this of its mean
_NEGLIGIBLE = 1e-3  # of the energy: a bound below this is not worth a solve


class Conductivity:
    """The conductivity K, both as the cells see it and as a finer quadrature does.

    Attributes
    ----------
    mean
        That of each cell, as the equations have it.
    across, along
        Each cell's true harmonic and arithmetic mean, over `mean`. A smooth trend is left out.
    """

    def __init__(self, model: Model) -> None:
        self._model, K = model, model.conductivity
        mesh, dim = model.domain.porous_mesh, model.domain.dim
        self._cells = fd.FunctionSpace(mesh, "DG", 0)
        self.mean = fd.Function(
            fd.TensorFunctionSpace(mesh, "DG", 0) if K.ufl_shape else self._cells
        )
        self.across, self.along = np.ones((2, owned_count(self._cells)))
        if not depends_on_place(K):
            self.mean.interpolate(K)
            return
        usual, rows = model.quadrature_degree, self._cells.cell_node_map().values[:, 0]
        fine = fine_degree(usual, dim, sum(r.cells for r in model.layout.regions_on("porous")))
        seen, true = (
            _by_cell(at_rule(k, mesh, d)) for k, d in [(K, usual), (unsampled(K, fine), fine)]
        )
        (points, weights), (fine_points, fine_weights) = rule(dim, usual), rule(dim, fine)
        self.mean.dat.data[rows] = np.einsum("p,cp...->c...", weights, seen)

        if K.ufl_shape:
            seen, true = (np.abs(np.linalg.det(k)) ** (1 / dim) for k in (seen, true))
        true = np.maximum(true, 1e-30 * seen.max(axis=1, keepdims=True))
        centred = [places - 1 / (dim + 1) for places in (points, fine_points)]
        weighted = centred[1] * fine_weights[:, None]
        slopes = np.log(true) @ weighted @ np.linalg.inv(weighted.T @ centred[1])
        seen, true = (
            k * np.exp(-np.clip(slopes @ places.T, -_FOLLOWED, _FOLLOWED))
            for k, places in zip((seen, true), centred, strict=True)
        )
        self.across[rows] = 1 / ((1 / true) @ fine_weights) / (seen @ weights)
        self.along[rows] = (true @ fine_weights) / (seen @ weights)

    def missed_energy(self, flux: Any, energies: Array) -> Array:
        """Estimate by cell how far the energy of the Darcy `flux` may be off.

        `energies` has it by cell.

        A layer along the flow adds to it in proportion. A layer across the flow takes away what a
        correction of the head, in linear elements, finds: little if the water can go round it.
        """
        comm, factors = self._model.domain.comm, np.minimum(self.across, 1)
        lost = (1 / factors - 1) * energies
        if total(comm, lost.sum()) > _NEGLIGIBLE * total(comm, energies.sum()):
            lost = (1 - factors) * energies + self._corrected(flux, factors)
        return _net(comm, lost) + _net(comm, (self.along - 1) * energies)

    def _corrected(self, flux: Any, factors: Array) -> Array:
        """Return -((1 - f) q, ∇δ) by cell, where (f K ∇δ, ∇χ) = -((1 - f) q, ∇χ) for all χ."""
        model, mesh, f = self._model, self._cells.mesh(), fd.Function(self._cells)
        f.dat.data_wo[:] = factors
        space, dx = fd.FunctionSpace(mesh, "CG", 1), fd.dx(mesh)
        delta, chi = fd.Function(space), fd.TestFunction(space)
        tied = [tag for boundary in model.tied("porous") for tag in boundary.tags]
        fixed = owned_nodes(space, [*model.interface_tags, *tied])
        free = np.setdiff1d(np.arange(owned_count(space)), fixed)
        if total(model.domain.comm, len(free)):
            whole = matrix_of(
                dot(f * self.mean * grad(fd.TrialFunction(space)), grad(chi)) * dx
            ).mat
            matrix = whole.ptap(selection(free, whole.createVecLeft()))
            matrix.setDiagonal((1 + 1e-12) * matrix.getDiagonal())  # a piece may have no fixed node
            loads = fd.assemble(dot((f - 1) * flux, grad(chi)) * dx).dat.data_ro
            delta.dat.data[free] = Inverse(matrix, pivots=True) @ loads[free]
        each = fd.TestFunction(self._cells)
        return np.asarray(fd.assemble(dot((f - 1) * flux, grad(delta)) * each * dx).dat.data_ro)


def _by_cell(function: Any) -> Array:
    return np.asarray(function.dat.data_ro[function.cell_node_map().values])


def _net(comm: Any, signed: Array) -> Array:
    """Divide the size of the sum of `signed` among its entries, by their own sizes."""
    net, gross = total(comm, np.array([signed.sum(), np.abs(signed).sum()]))
    return np.asarray(np.abs(signed) * (abs(net) / gross if gross else 0.0))
