"""Where the water goes: the rate through each patch, in a way that closes the budget."""

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array, vstack

from .._model import forms
from .._model.conditions import Head, Leakage
from .._support.parallel import total
from ..timestepping.datatypes import Array
from .forcing import Forcing
from .matrices import Matrices
from .nodes import outflow_weights, owned_nodes

SOURCE = 0  # the account of the source; each patch has that of its tag, and the wells follow
TERMS = -1  # that of the user's terms, if there are any


class Accounts:
    """Rates of flow: from the source, out through each outer patch and well, and across Γ.

    The flux through a prescribed head is the residual of its rows, not a derivative of the head,
    so the accounts balance as exactly as the system is solved.
    """

    def __init__(self, matrices: Matrices, forcing: Forcing, datum: float) -> None:
        model = matrices.model
        patches, (velocity, _, head) = model.layout.patches, matrices.fields
        self._matrices, self._loads = matrices, forcing.loads
        self._gravity = float(model.gravity)
        self.wells = range(len(patches) + 1, len(patches) + 1 + len(model.wells))
        self.size = self.wells.stop + (matrices.terms is not None)

        def row(field: slice, values: Array) -> csr_array:
            return csr_array(np.pad(values, (field.start, matrices.size - field.stop))[None])

        of_state, of_residual = ([csr_array((1, matrices.size))] * self.size for _ in range(2))
        for patch in model.layout.patches_on("fluid", "interface"):
            of_state[patch.tag] = row(velocity, outflow_weights(model, (patch.tag,)))
        for boundary in model.boundaries_of(Leakage):
            for tag in boundary.tags:
                weights = fd.assemble(forms.leakage(model, boundary, tag)).dat.data_ro
                of_state[tag] = row(head, weights)
        outer = [of_state[patch.tag] for patch in model.layout.patches_on("fluid")]
        self.outflow_weights = sum(outer, csr_array((1, matrices.size))).toarray()[0]
        """Their product with a state is the flow out through the fluid's outer boundary."""
        # Still water at a head of 1 / g, as a test function, adds up the equations of mass.
        ones, self._added_at_datum = matrices.unit_level / self._gravity, 0.0
        if (terms := matrices.terms) is not None:
            adding = terms.vector(ones)
            terms.mat.multTranspose(terms.vector(-ones), adding)
            of_state[TERMS] = row(slice(0, matrices.size), adding.array_r)
            self._added_at_datum = -datum * float(ones @ matrices.terms_at_unit_level)
        heads = [tag for boundary in model.boundaries_of(Head) for tag in boundary.tags]
        touches = np.zeros((len(heads), head.stop - head.start), dtype=bool)
        for touched, tag in zip(touches, heads, strict=True):
            touched[owned_nodes(model.space[2], [tag])] = True
        sharing = np.maximum(touches.sum(axis=0), 1)  # a node on two patches counts half for each
        for touched, tag in zip(touches, heads, strict=True):
            of_residual[tag] = row(head, touched / (-self._gravity * sharing))
        self._of_state, self._of_residual = vstack(of_state), vstack(of_residual)

        self._capacity = matrices.mass @ ones

    def given(self, loads: list[Array], injections: list[Array]) -> Array:
        """The rates that the data prescribe."""
        rates = np.zeros(self.size)
        rates[TERMS] = self._added_at_datum
        rates[self.wells] = [-injection.sum() for injection in injections]
        for term, vector in zip(self._loads, loads, strict=True):
            if term.field == 2:
                added = vector.sum() / self._gravity
                rates[term.patch or SOURCE] = -added if term.patch else added
        return total(self._matrices.comm, rates)

    def computed(self, values: Array, residual: Array) -> Array:
        """The rates that follow from a solution."""
        return total(self._matrices.comm, self._of_state @ values + self._of_residual @ residual)

    def stored(self, values: Array) -> float:
        """∫ S₀ φ"""
        return self._matrices.dot(self._capacity, values)
