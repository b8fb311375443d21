"""The problem's matrices, assembled once, acting on this rank's part of a vector."""

from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from firedrake.assemble import get_assembler
from scipy.sparse import csr_array

from .._model import forms
from .._model.problem import Problem
from ..timestepping.paper import Array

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
    """M, A within the regions, and the coupling C, all without boundary conditions."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.comm = problem, problem.domain.comm
        ends = np.cumsum([0, *(V.dof_dset.size * V.block_size for V in problem.space)]).tolist()
        self.fields = [slice(*pair) for pair in pairwise(ends)]
        self.size: int = ends[-1]
        parts = [forms.mass(problem), forms.stiffness(problem), forms.coupling(problem)]
        # Laying out a mixed matrix takes longer than filling it, so all three use one layout.
        scratch = get_assembler(sum(parts), mat_type="aij").allocate()
        self.mass, self.stiffness, self.coupling = (Operator(form, scratch) for form in parts)
        scratch.petscmat.destroy()
        self.mass_diagonal: Array = self.mass.mat.getDiagonal().array
        self.stiffness_diagonal: Array = self.stiffness.mat.getDiagonal().array
        velocity, pressure, _ = problem.space.dof_dset.field_ises
        self._squared_divergence = self.stiffness.mat.createSubMatrix(pressure, velocity)
        starts, columns, entries = self._squared_divergence.getValuesCSR()
        self._squared_divergence.setValuesCSR(starts, columns, entries**2)
        self._squared_divergence.assemble()

    def diagonal(self, step: float) -> Array:
        """The diagonal of M / step + A, with that of the Schur complement for the pressure."""
        diagonal = self.mass_diagonal / step + self.stiffness_diagonal
        velocity, pressure = self._squared_divergence.createVecs()
        velocity.array_w[:] = 1 / diagonal[self.fields[0]]
        self._squared_divergence.mult(velocity, pressure)
        diagonal[self.fields[1]] = pressure.array_r
        return diagonal

    def dot(self, left: Array, right: Array) -> float:
        return float(self.comm.allreduce(left @ right))

    def norm(self, values: Array) -> float:
        return float(np.sqrt(self.dot(values, values)))
