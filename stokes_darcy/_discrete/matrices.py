"""The problem's matrices, assembled once, acting on this rank's part of a vector."""

from itertools import pairwise, product
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from scipy.sparse import block_array, csr_array

from .._mesh.domain import check_unmoved
from .._model import forms
from .._model.data import compiling
from .._model.inputs import Snapshot
from .._model.medium import check_medium, check_resistances
from .._model.model import MATERIALS, Model
from .._support.internals import empty_matrix
from .._support.parallel import anywhere, total
from ..timestepping.datatypes import Array
from .junction import darcy_flux_term

SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
BY_BLOCKS = {"mat_type": "nest", "sub_mat_type": "baij"}
DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN


def diagonal_matrix(values: Array, comm: Any) -> Any:
    starts = np.arange(len(values) + 1)
    return local_matrix(csr_array((values, starts[:-1], starts), shape=[len(values)] * 2), comm)


def local_matrix(block: Any, comm: Any) -> Any:
    """The block-diagonal PETSc matrix that has a square SciPy `block` from each rank."""
    size = block.shape[0]
    columns = block.indices + (comm.exscan(size) or 0)
    csr = block.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), block.data
    return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=csr, comm=comm)


def selection(entries: Any, vector: Any) -> Any:
    """The columns of the identity that pick out these of this rank's entries of `vector`."""
    comm, rows = vector.comm.tompi4py(), vector.local_size
    starts = np.append(0, np.cumsum(np.isin(np.arange(rows), entries))).astype(PETSc.IntType)
    columns = np.arange(len(entries), dtype=PETSc.IntType) + (comm.exscan(len(entries)) or 0)
    csr = starts, columns, np.ones(len(entries))
    return PETSc.Mat().createAIJ(((rows, None), (len(entries), None)), csr=csr, comm=comm)


def local_rows(matrix: Any) -> csr_array:
    """This rank's rows of a PETSc matrix, without their stored zeros."""
    shape = matrix.local_size[0], matrix.size[1]
    rows = csr_array(matrix.getValuesCSR()[::-1], shape=shape)
    rows.eliminate_zeros()
    return rows


def _joined(nest: Any) -> csr_array:
    """The same for a matrix of blocks. In a state, each rank's fields follow one another."""
    fields, comm = nest.getNestISs()[1], nest.comm.tompi4py()
    places = np.concatenate([part for field in fields for part in comm.allgather(field.indices)])

    def block(i: int, j: int) -> csr_array:
        found = nest.getNestSubMatrix(i, j)
        return local_rows(found) if found else csr_array((fields[i].local_size, fields[j].size))

    rows = block_array([[block(i, j) for j in range(3)] for i in range(3)], format="csr")
    rows = csr_array((rows.data, places[rows.indices], rows.indptr), shape=rows.shape)
    rows.sort_indices()
    return rows


class Operator:
    """A PETSc matrix, with ``@`` for NumPy arrays."""

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self._in, self._out = mat.createVecs()

    @classmethod
    def of(cls, form: Any, scratch: Any = None) -> "Operator":
        """The matrix of `form`, without its stored zeros."""
        # Firedrake lays out a matrix of blocks several times faster than a whole one.
        is_mixed = len(form.arguments()[0].function_space()) > 1
        layout = BY_BLOCKS if is_mixed else {"mat_type": "aij"}
        assembled = fd.assemble(form, tensor=scratch, **layout).petscmat
        sizes, comm = assembled.sizes, assembled.comm.tompi4py()
        rows = _joined(assembled) if is_mixed else local_rows(assembled)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return cls(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))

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

    The user's terms are shared out between A and C, and `terms` has them alone. So is the term
    for a Head on Γ, which `plain_stiffness` and `crossing` lack.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.comm = model, model.domain.comm
        self.stores_water = check_medium(model)
        check_resistances(model)
        ends = np.cumsum([0, *(V.dof_dset.size * V.block_size for V in model.space)]).tolist()
        self.fields = [slice(*pair) for pair in pairwise(ends)]
        self.size: int = ends[-1]
        self.signs = np.where(np.arange(self.size) < self.fields[1].start, 1.0, -1.0)
        """Rows that are multiplied by these make the matrix symmetric, if anything does."""
        parts = [forms.mass(model), forms.stiffness(model), forms.coupling(model)]
        with compiling("conductivity or storativity"):
            # Laying out a mixed matrix takes longer than filling it, so all three use one layout.
            scratch = empty_matrix(sum(parts), **BY_BLOCKS)
            self.mass, self.stiffness, self.coupling = (
                Operator.of(form, scratch) for form in parts
            )
        scratch.petscmat.destroy()
        self.head_mass = Operator.of(forms.plain_mass(model.space[2].collapse()))
        self.mass_diagonal: Array = self.mass.mat.getDiagonal().array
        self.stiffness_diagonal: Array = self.stiffness.mat.getDiagonal().array
        self._squared_divergence = self.divergence()
        starts, columns, entries = self._squared_divergence.getValuesCSR()
        self._squared_divergence.setValuesCSR(starts, columns, entries**2)
        self._squared_divergence.assemble()

        self.unit_level = np.zeros(self.size)
        """The state of still water at a head of one."""
        self.unit_level[self.fields[1]], self.unit_level[self.fields[2]] = float(model.gravity), 1
        self.crossing = self.coupling
        """C without the user's terms."""
        self.terms: Operator | None = None
        self.terms_at_unit_level, self.is_symmetric = np.zeros(self.size), not model.inertia
        if model.terms is not None:
            self._add_terms()
        self.plain_stiffness = self.stiffness
        if (form := darcy_flux_term(model)) is not None:
            self.plain_stiffness = Operator(self.stiffness.mat.copy())
            self._share_out(Operator.of(form))

    def divergence(self) -> Any:
        velocity, pressure, _ = self.model.space.dof_dset.field_ises
        return self.stiffness.mat.createSubMatrix(pressure, velocity)

    def terms_feel_the_level(self) -> bool:
        return anywhere(self.comm, self.terms_at_unit_level)

    def _share_out(self, added: Operator) -> None:
        if self.crossing is self.coupling:
            self.crossing = Operator(self.coupling.mat.copy())
        in_fluid = (np.arange(self.size) < self.fields[2].start).astype(float)
        for rows, columns in product((in_fluid, 1 - in_fluid), repeat=2):
            block = added.mat.copy()
            block.diagonalScale(added.vector(rows), added.vector(columns))
            within = not anywhere(self.comm, rows != columns)
            (self.stiffness if within else self.coupling).mat.axpy(1, block, structure=DIFFERENT)
        self.stiffness_diagonal += np.abs(added.mat.getDiagonal().array)

    def _add_terms(self) -> None:
        with compiling("terms"):
            terms = self.terms = Operator.of(self.model.terms)
        if not np.isfinite(terms.mat.norm()):
            raise ValueError("terms must be finite")
        self._share_out(terms)

        # A term in ∇φ gives still water rounding error, which must not pass for a load.
        random = np.random.default_rng(0).uniform(0.5, 1.5, (2, self.size))
        still, stirred = terms @ self.unit_level, terms @ (self.unit_level * random[0])
        self.terms_at_unit_level = np.where(np.abs(still) > 1e-11 * np.abs(stirred), still, 0)
        left, right = random * self.diagonal(1.0) ** -0.5
        one, other = self.signs * left * (terms @ right), self.signs * right * (terms @ left)
        skew, whole = total(self.comm, np.array([(one - other).sum(), np.abs(one).sum()]))
        self.is_symmetric &= bool(abs(skew) <= 1e-13 * whole)

    def diagonal(self, step: float) -> Array:
        """The diagonal of M / step + A, with that of the Schur complement for the pressure."""
        diagonal = self.mass_diagonal / step + self.stiffness_diagonal
        velocity, pressure = self._squared_divergence.createVecs()
        velocity.array_w[:] = 1 / diagonal[self.fields[0]]
        self._squared_divergence.mult(velocity, pressure)
        diagonal[self.fields[1]] += pressure.array_r
        return diagonal

    def dot(self, left: Array, right: Array) -> float:
        with np.errstate(over="ignore"):  # the caller names what is not finite
            return float(total(self.comm, left @ right))

    def norm(self, values: Array) -> float:
        return float(np.sqrt(self.dot(values, values)))


def matrices_of(model: Model, inputs: Snapshot) -> Matrices:
    """Those of the model's last run, unless a material has been changed since."""
    check_unmoved(model.domain)
    kept = model.kept
    changed = model.inputs.changed(kept.get("inputs", inputs), inputs)
    if "matrices" not in kept or any(name.startswith(MATERIALS) for name in changed):
        kept.update(matrices=Matrices(model), inputs=inputs)
    matrices: Matrices = kept["matrices"]
    return matrices
