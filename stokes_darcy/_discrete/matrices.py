"""The problem's matrices, assembled once, acting on this rank's part of a vector."""

from itertools import pairwise, product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from scipy.sparse import csr_array

from .._model import forms
from .._model.data import compiling
from .._model.model import Model
from .._support.internals import empty_matrix
from .._support.parallel import anywhere
from ..timestepping.records import Array

SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


def diagonal_matrix(values: Array, comm: Any) -> Any:
    sizes, starts = (len(values), None), np.arange(len(values) + 1, dtype=PETSc.IntType)
    columns = starts[:-1] + (comm.exscan(len(values)) or 0)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(starts, columns, values), comm=comm)


class Operator:
    """A PETSc matrix without its stored zeros, with ``@`` for NumPy arrays."""

    def __init__(self, form: Any, scratch: Any = None) -> None:
        assembled = fd.assemble(form, tensor=scratch, mat_type="aij").petscmat
        sizes, comm = assembled.sizes, assembled.comm.tompi4py()
        starts, columns, entries = assembled.getValuesCSR()
        rows = csr_array((entries, columns, starts), shape=(sizes[0][0], sizes[1][1]))
        rows.eliminate_zeros()
        self.mat = PETSc.Mat().createAIJ(
            sizes, csr=(rows.indptr, rows.indices, rows.data), comm=comm
        )
        self._in, self._out = self.mat.createVecs()

    def __matmul__(self, values: Array) -> Array:
        self._in.array_w[:] = values
        self.mat.mult(self._in, self._out)
        return self._out.array_r.copy()

    def vector(self, values: Array) -> Any:
        vector = self._in.duplicate()
        vector.array_w[:] = values
        return vector


class Matrices:
    """M, A within the sides, and the coupling C, all without boundary conditions.

    The user's terms are shared out between A and C, and `terms` has them alone.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.comm = model, model.domain.comm
        ends = np.cumsum([0, *(V.dof_dset.size * V.block_size for V in model.space)]).tolist()
        self.fields = [slice(*pair) for pair in pairwise(ends)]
        self.size: int = ends[-1]
        self.signs = np.where(np.arange(self.size) < self.fields[1].start, 1.0, -1.0)
        """Rows that are multiplied by these make the matrix symmetric, if anything does."""
        parts = [forms.mass(model), forms.stiffness(model), forms.coupling(model)]
        with compiling("conductivity or storativity"):
            # Laying out a mixed matrix takes longer than filling it, so all three use one layout.
            scratch = empty_matrix(sum(parts))
            self.mass, self.stiffness, self.coupling = (Operator(form, scratch) for form in parts)
        scratch.petscmat.destroy()
        self.mass_diagonal: Array = self.mass.mat.getDiagonal().array
        self.stiffness_diagonal: Array = self.stiffness.mat.getDiagonal().array
        self._squared_divergence = self.divergence()
        starts, columns, entries = self._squared_divergence.getValuesCSR()
        self._squared_divergence.setValuesCSR(starts, columns, entries**2)
        self._squared_divergence.assemble()

        self.unit_level = np.zeros(self.size)
        """The state of still water at a head of one."""
        self.unit_level[self.fields[1]], self.unit_level[self.fields[2]] = float(model.gravity), 1
        self.terms: Operator | None = None
        self.terms_at_unit_level, self.is_symmetric = np.zeros(self.size), True
        if model.terms is not None:
            self._add_terms()

    def divergence(self) -> Any:
        velocity, pressure, _ = self.model.space.dof_dset.field_ises
        return self.stiffness.mat.createSubMatrix(pressure, velocity)

    def terms_feel_the_level(self) -> bool:
        return anywhere(self.comm, self.terms_at_unit_level)

    def _add_terms(self) -> None:
        with compiling("terms"):
            terms = self.terms = Operator(self.model.terms)
        if not np.isfinite(terms.mat.norm()):
            raise ValueError("terms must be finite")
        in_fluid = (np.arange(self.size) < self.fields[2].start).astype(float)
        for rows, columns in product((in_fluid, 1 - in_fluid), repeat=2):
            block = terms.mat.copy()
            block.diagonalScale(terms.vector(rows), terms.vector(columns))
            within = not anywhere(self.comm, rows != columns)
            (self.stiffness if within else self.coupling).mat.axpy(1, block, structure=DIFFERENT)
        self.stiffness_diagonal += np.abs(terms.mat.getDiagonal().array)

        # A term in ∇φ gives still water rounding error, which must not pass for a load.
        random = np.random.default_rng(0).uniform(0.5, 1.5, (2, self.size))
        still, stirred = terms @ self.unit_level, terms @ (self.unit_level * random[0])
        self.terms_at_unit_level = np.where(np.abs(still) > 1e-11 * np.abs(stirred), still, 0)
        left, right = random * self.diagonal(1.0) ** -0.5
        one, other = self.signs * left * (terms @ right), self.signs * right * (terms @ left)
        skew, whole = self.comm.allreduce(np.array([(one - other).sum(), np.abs(one).sum()]))
        self.is_symmetric = bool(abs(skew) <= 1e-13 * whole)

    def diagonal(self, step: float) -> Array:
        """The diagonal of M / step + A, with that of the Schur complement for the pressure."""
        diagonal = self.mass_diagonal / step + self.stiffness_diagonal
        velocity, pressure = self._squared_divergence.createVecs()
        velocity.array_w[:] = 1 / diagonal[self.fields[0]]
        self._squared_divergence.mult(velocity, pressure)
        diagonal[self.fields[1]] += pressure.array_r
        return diagonal

    def dot(self, left: Array, right: Array) -> float:
        return float(self.comm.allreduce(left @ right))

    def norm(self, values: Array) -> float:
        return float(np.sqrt(self.dot(values, values)))
