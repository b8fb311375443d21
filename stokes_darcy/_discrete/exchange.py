"""The gross flows across Γ."""

import firedrake as fd
import numpy as np
from scipy.sparse import vstack
from scipy.sparse.linalg import splu

from ..timestepping.datatypes import Array
from .matrices import Matrices, Operator, local_rows, selection
from .nodes import owned_nodes


class Exchange:
    """Infiltration and exfiltration, from the flux that the porous medium's equation receives.

    That is u·n projected on the head's elements. On a curved Γ, u·n itself also holds a part of
    the slip that goes in and out again at each facet, and may be far larger.
    """

    def __init__(self, matrices: Matrices) -> None:
        model, comm = matrices.model, matrices.comm
        space, tags = model.space[2].collapse(), model.interface_tags
        self._comm, nodes = comm, owned_nodes(space, tags)
        rows = selection(matrices.fields[2].start + nodes, matrices.mass.mat.createVecLeft())
        self._received = Operator(rows.transpose().matMult(matrices.crossing.mat))
        self._received.mat.scale(-1 / float(model.gravity))
        form = fd.TrialFunction(space) * fd.TestFunction(space) * fd.ds(tags, domain=space.mesh())
        mass = fd.assemble(form).petscmat
        numbers = np.concatenate(comm.allgather(nodes + mass.owner_range[0]))
        whole = vstack(comm.allgather(local_rows(mass)[nodes])).tocsc()[:, numbers]
        self._factors, self._weights = splu(whole), whole.sum(axis=0)

    def flux(self, state: Array) -> Array:
        """Into the porous medium, at each node of Γ."""
        received = np.concatenate(self._comm.allgather(self._received @ state))
        return np.asarray(self._factors.solve(received))

    def gross(self, fluxes: Array) -> Array:
        """The two flows, for each row of `fluxes`."""
        return np.abs(np.column_stack([np.maximum(s * fluxes, 0) @ self._weights for s in (1, -1)]))
