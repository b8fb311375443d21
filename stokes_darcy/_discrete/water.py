"""Where the water goes: the rate through each patch, in a way that closes the budget."""

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array, vstack

from .._model import forms
from .._model.conditions import Head
from ..timestepping.paper import Array
from .forcing import Forcing, owned_nodes
from .matrices import Matrices

SOURCE = 0  # the account of the source; each patch has the account of its tag


class Accounts:
    """Rates of flow: from the source, out through each outer patch, and into the porous medium.

    The flux through a prescribed head is the residual of its rows, not a derivative of the head,
    so the accounts balance as exactly as the system is solved.
    """

    def __init__(self, matrices: Matrices, forcing: Forcing) -> None:
        problem = matrices.problem
        patches, (velocity, _, head) = problem.domain._layout.patches, matrices.fields
        self._matrices, self._loads = matrices, forcing.loads
        self._gravity = float(problem._gravity)
        self.size = len(patches) + 1

        def row(field: slice, values: Array) -> csr_array:
            return csr_array(np.pad(values, (field.start, matrices.size - field.stop))[None])

        of_state, of_residual = ([csr_array((1, matrices.size))] * self.size for _ in range(2))
        for patch in problem.domain._patches("fluid", "interface"):
            weights = fd.assemble(forms.outflow(problem, (patch.tag,))).dat.data_ro
            of_state[patch.tag] = row(velocity, weights.ravel())
        heads = [boundary.patch.tag for boundary in problem._boundaries if boundary.kind is Head]
        touches = np.zeros((len(heads), head.stop - head.start), dtype=bool)
        for touched, tag in zip(touches, heads, strict=True):
            touched[owned_nodes(problem.space[2], [tag])] = True
        sharing = np.maximum(touches.sum(axis=0), 1)  # a node on two patches counts half for each
        for touched, tag in zip(touches, heads, strict=True):
            of_residual[tag] = row(head, touched / (-self._gravity * sharing))
        self._of_state, self._of_residual = vstack(of_state), vstack(of_residual)

        ones = np.zeros(matrices.size)
        ones[head] = 1
        self._capacity = (matrices.mass @ ones) / self._gravity

    def given(self, loads: list[Array]) -> Array:
        """The rates that the data prescribe."""
        rates = np.zeros(self.size)
        for term, vector in zip(self._loads, loads, strict=True):
            if term.field == 2:
                total = vector.sum() / self._gravity
                rates[term.patch or SOURCE] = -total if term.patch else total
        return self._matrices.comm.allreduce(rates)

    def computed(self, values: Array, residual: Array) -> Array:
        """The rates that follow from a solution."""
        return self._matrices.comm.allreduce(self._of_state @ values + self._of_residual @ residual)

    def stored(self, values: Array) -> float:
        """∫ S₀ φ"""
        return self._matrices.dot(self._capacity, values)
