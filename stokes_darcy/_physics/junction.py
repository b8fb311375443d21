"""Where a `Head` reaches Γ.

A prescribed head takes away its node's balance of mass. Water that the fluid moves across Γ there
would leave through the Head without passing through the medium, and so without resistance.
"""

from typing import Any

import firedrake as fd
import numpy as np

from .._support.parallel import anywhere
from .._system.nodes import owned_nodes
from . import forms
from .model import Model

NAME = "the term beside a Head on Γ"


def heads_on_interface(model: Model) -> Any:
    """Return this rank's nodes of the head that lie on Γ and are prescribed."""
    on_interface = owned_nodes(model.spaces["head"], model.interface_tags)
    return np.intersect1d(on_interface, model.prescribed_nodes("head"))


def darcy_flux_term(model: Model) -> Any:
    """Return `forms.darcy_flux` where the velocity is free beside a given head on Γ, or None."""
    space, outer = model.spaces["velocity"], [p.tag for p in model.layout.patches_on("fluid")]
    free = np.setdiff1d(owned_nodes(space, outer), model.prescribed_nodes("velocity"))
    marked = {
        "velocity": np.intersect1d(free, owned_nodes(space, model.interface_tags)),
        "head": heads_on_interface(model),
    }
    if not all(anywhere(model.domain.comm, len(nodes)) for nodes in marked.values()):
        return None
    cells = fd.Function(fd.FunctionSpace(model.domain.porous_mesh, "DG", 0)).assign(1)
    for field, nodes in marked.items():
        marks = fd.Function(model.spaces[field])
        marks.dat.data[nodes] = 1
        test = fd.TestFunction(cells.function_space())
        form = (
            fd.inner(marks, marks) * test * model.domain.interface(degree=model.quadrature_degree)
        )
        touching = fd.assemble(form).dat.data_ro
        # A node's function is rounding error on the facets that do not touch it.
        least = 1e-12 * max(model.domain.comm.allgather(touching.max(initial=0.0)))
        cells.dat.data[:] *= touching > least
    return (
        forms.darcy_flux(model, cells) if anywhere(model.domain.comm, cells.dat.data_ro) else None
    )
