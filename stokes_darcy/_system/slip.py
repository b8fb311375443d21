"""Solving with some directions of a vector field kept at zero, as on a slip wall."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from ..core.datatypes import Array
from ..core.matrices import Operator
from ..core.solver import SUBSET
from .equations import Field
from .matrices import Matrices
from .operators import local_matrix
from .solver import TunedSolver


class SlipSolver(TunedSolver):
    """A solver whose solutions have no part in the directions `blocked`.

    With B the projection on those directions and P = I - B, it inverts P X P + B in place of X.
    """

    def __init__(
        self, fields: Sequence[Field], blocked: csr_array, matrices: Matrices, **options: Any
    ) -> None:
        self._blocked = blocked
        self._vectors = [(matrices.fields[f.name], f.space.block_size) for f in fields]
        pair = csr_array(eye_array(matrices.size) - blocked), blocked
        self._projection, self._blocking = (local_matrix(m, matrices.comm) for m in pair)
        projected = copy(matrices)
        projected.mass, projected.stiffness, projected.coupling = (
            Operator(term.mat.ptap(self._projection))
            for term in (matrices.mass, matrices.stiffness, matrices.coupling)
        )
        super().__init__(projected, **options)

    def solve(self, step: float, rhs: Array, guess: Array) -> tuple[Array, int]:
        # Newton's method adds to the right side, so `residual` must project it in any case.
        return super().solve(
            step, rhs if self._newton else self._allowed(rhs), self._allowed(guess)
        )

    def residual(self, step: float, rhs: Array, values: Array) -> Array:
        return super().residual(step, self._allowed(rhs), values)

    def correction(self, residual: Array) -> tuple[Array, int]:
        correction, iterations = super().correction(residual)
        return self._allowed(correction), iterations

    def jacobian(self) -> Any:
        return super().jacobian().ptap(self._projection)

    def terms(self, step: float) -> list[tuple[float, Any]]:
        return [*super().terms(step), (0.0, self._blocking)]  # it is added after the scaling

    def sum_terms(self, diagonal: Array) -> None:
        # All components of a constrained node get one scale, which then commutes with B.
        is_blocked = np.diff(self._blocked.indptr) > 0
        for place, components in self._vectors:
            vectors = diagonal[place].reshape(-1, components)
            nodes = is_blocked[place].reshape(-1, components).any(axis=1)
            vectors[nodes] = vectors[nodes].mean(axis=1, keepdims=True)
        super().sum_terms(diagonal)
        self.matrix.axpy(1, self._blocking, structure=SUBSET)

    def _allowed(self, values: Array) -> Array:
        """Remove the parts of `values` in the blocked directions."""
        return values - self._blocked @ values
