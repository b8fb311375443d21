"""The developed profile with which a `Discharge` crosses a boundary of the fluid."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc
from ufl import dot, grad

from .._model import forms
from .._model.conditions import Discharge, Slip, Velocity
from .._model.model import Boundary, Model
from ..timestepping.datatypes import Array
from .directions import Normals
from .nodes import nodes_of, outflow_weights, owned_nodes


class Profile:
    """The velocity `shape` at this rank's `rows`, which carries a unit flow out.

    Its speed is that in a long duct of this cross-section: the Laplacian along the boundary is
    constant. The speed is zero at walls and at `shared_rows`, where another Discharge begins. It
    slips at Γ, and feels no shear at any other edge. At Γ and at a Slip it turns to run along them.
    `outflow` gives the flow out as its product with the velocity.
    """

    def __init__(self, model: Model, boundary: Boundary) -> None:
        space, dim, comm = model.space[0], model.domain.dim, model.domain.comm
        normals = Normals(model, list(boundary.tags))
        others = [b for b in model.boundaries_of(Discharge, side="fluid") if b is not boundary]
        own = ~np.isin(normals.nodes, nodes_of(model, 0, Velocity))
        shared = np.isin(normals.nodes, owned_nodes(space, [t for b in others for t in b.tags]))
        nodes, directions = normals.nodes[own & ~shared], normals.mean[own & ~shared]
        if not comm.allreduce(len(nodes)):
            raise ValueError(f"{boundary.name} has no node that is not on a wall: refine the mesh")
        shape = _speeds(model, boundary, nodes, directions)[:, None] * directions
        slip = [tag for wall in model.boundaries_of(Slip) for tag in wall.tags]
        shape = Normals(model, [*slip, *model.interface_tags]).along(nodes, shape)
        self.rows = (dim * nodes[:, None] + np.arange(dim)).ravel()
        self.shared_rows = (dim * normals.nodes[shared, None] + np.arange(dim)).ravel()
        self.outflow = outflow_weights(model, boundary.tags)
        self.shape: Array = shape.ravel() / comm.allreduce(self.outflow[self.rows] @ shape.ravel())


def _speeds(model: Model, boundary: Boundary, nodes: Any, normals: Array) -> Array:
    mesh, vectors = model.domain.fluid_mesh, model.space[0].collapse()
    space = fd.FunctionSpace(mesh, vectors.ufl_element().sub_elements[0])
    w, z, n = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(mesh)
    ds, size = fd.ds(boundary.tags, domain=mesh), sum(patch.size for patch in boundary.patches)
    # Where no edge has friction, this trace of it makes the profile uniform.
    trace = fd.Constant(1e-7 / size ** (2 / (model.domain.dim - 1)))
    laplacian = dot(grad(w), grad(z)) - dot(grad(w), n) * dot(grad(z), n) + trace * w * z
    whole = fd.assemble(laplacian * ds).petscmat
    rows = PETSc.IS().createGeneral(
        (nodes + whole.owner_range[0]).astype(PETSc.IntType), whole.comm
    )
    matrix = whole.createSubMatrix(rows, rows)
    speeds, load = matrix.createVecs()
    load.array_w[:] = _friction_at_the_bed(model, nodes, normals)
    matrix.setDiagonal(load, addv=True)
    load.array_w[:] = fd.assemble(z * ds).dat.data_ro[nodes]
    ksp = PETSc.KSP().create(whole.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(load, speeds)
    return np.array(speeds.array_r)


def _friction_at_the_bed(model: Model, nodes: Any, normals: Array) -> Array:
    """β / ν, integrated against each node's function along the edge that is shared with Γ."""
    mixed, n = model.space, fd.FacetNormal(model.domain.fluid_mesh)
    u, v = fd.TrialFunction(mixed[0].collapse()), fd.TestFunction(mixed[0].collapse())
    interface = model.domain.interface(degree=model.quadrature_degree)
    plain = fd.ds(model.interface_tags, domain=model.domain.fluid_mesh)
    # By the divergence theorem on Γ, this is the integral along its edge, times the edge's normal.
    edges = fd.assemble((fd.div(v) - dot(grad(v) * n, n)) * plain).dat.data_ro[nodes]
    weighted, areas = (
        fd.assemble(form, diagonal=True).dat.data_ro[nodes, 0]
        for form in (forms.slip_coefficient(model) * dot(u, v) * interface, dot(u, v) * plain)
    )
    on_bed = np.isin(nodes, owned_nodes(mixed[0], model.interface_tags))
    slip = np.divide(weighted, areas, out=np.zeros(len(nodes)), where=on_bed)
    return np.asarray(slip / float(model.viscosity) * np.abs(np.einsum("ni,ni->n", edges, normals)))
