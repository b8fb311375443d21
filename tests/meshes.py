"""Gmsh models for the tests."""

from contextlib import contextmanager

import gmsh
import numpy as np

NAMES = dict(fluid="conduit", porous=["limestone", "clay"])


@contextmanager
def model(path, dim=2, size=0.25, **options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        options = {"MeshSizeMax": size, "MeshSizeMin": size / 4} | options
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model.occ
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def group(dim, name, low, high, number=-1):
    """Name what lies within a box."""
    low, high = ([*corner, 0][:3] for corner in (low, high))
    inside = gmsh.model.getEntitiesInBoundingBox(
        *(c - 1e-4 for c in low), *(c + 1e-4 for c in high), dim
    )
    gmsh.model.addPhysicalGroup(dim, [tag for _, tag in inside], number, name)


def layers(path, gap=0.0, joined=True, inlet="inlet", scale=1.0, **options):
    """A unit square of conduit over two layers. The interface and several sides have no tag."""
    with model(path, ScalingFactor=scale, **options) as occ:
        parts = [
            (2, occ.addRectangle(0, y, 0, 1, h)) for y, h in ((0, 0.5), (0.5, 0.5), (1 + gap, 1))
        ]
        occ.fragment(parts if joined else parts[:2], [])
        occ.synchronize()
        for tag, name in enumerate(["clay", "limestone", "conduit"], start=1):
            gmsh.model.addPhysicalGroup(2, [tag], tag, name)
        group(0, "corner", (0, 0), (0, 0), 10)
        group(1, inlet, (0, 1 + gap), (0, 2 + gap), 10)
        group(1, "outlet", (1, 1 + gap), (1, 2 + gap), 11)
        group(1, "base", (0, 0), (1, 0), 12)
        group(1, "top", (0, 2 + gap), (1, 2 + gap), 13)
    return path


def inclusions(path, centres, radius, dim=2, **options):
    """Porous discs, or balls, in a fluid box from -1 to 1."""
    with model(path, dim, **options) as occ:
        if dim == 2:
            box, grains = (
                occ.addRectangle(-1, -1, 0, 2, 2),
                [occ.addDisk(*c, 0, radius, radius) for c in centres],
            )
        else:
            box, grains = (
                occ.addBox(-1, -1, -1, 2, 2, 2),
                [occ.addSphere(*c, radius) for c in centres],
            )
        everything, _ = occ.fragment([(dim, box)], [(dim, grain) for grain in grains])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, grains, name="grains")
        gmsh.model.addPhysicalGroup(
            dim, [tag for _, tag in everything if tag not in grains], name="water"
        )
        group(dim - 1, "inlet", [-1] * dim, [-1] + [1] * (dim - 1))
        group(dim - 1, "outlet", [1] + [-1] * (dim - 1), [1] * dim)
    return path


def ring(path, core, size):
    """A ring of outer radius 1, around a disc of radius `core`, which is at most 0.5."""
    with model(path, size=size) as occ:
        occ.fragment([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, core, core))])
        occ.synchronize()
        group(2, "core", (-0.5, -0.5), (0.5, 0.5))
        gmsh.model.addPhysicalGroup(2, [3], name="ring")
    return path


def cylinder(path):
    """A porous cylinder in the first metre of Schäfer and Turek's channel."""
    with model(path, size=0.06, MeshSizeFromCurvature=16) as occ:
        parts = occ.addRectangle(0, 0, 0, 1, 0.41), occ.addDisk(0.2, 0.2, 0, 0.05, 0.05)
        occ.fragment([(2, parts[0])], [(2, parts[1])])
        occ.synchronize()
        group(2, "cylinder", (0.14, 0.14), (0.26, 0.26))
        gmsh.model.addPhysicalGroup(2, [3], name="water")
        group(1, "inlet", (0, 0), (0, 0.41))
        group(1, "outlet", (1, 0), (1, 0.41))
    return path


def column():
    """Fluid (1) over porous (2), with the top tagged 10 and the halves of the base 11 and 12.

    Returns the nodes, and the elements as (group, nodes).
    """
    nodes = np.array([(i / 4, j / 4) for j in range(9) for i in range(5)])
    corners = [5 * j + i for j in range(8) for i in range(4)]
    cells = [cell for a in corners for cell in ([a, a + 1, a + 6], [a, a + 6, a + 5])]
    elements = [(2 if index < 32 else 1, cell) for index, cell in enumerate(cells)]
    elements += [(10, [40 + i, 41 + i]) for i in range(4)]
    elements += [(11 + i // 2, [i, i + 1]) for i in range(4)]
    return nodes, elements


def write(path, nodes, elements, version="2.2", elementary=int, place=lambda x, y: (x, y, 0)):
    """Format 2, as a converter would write it."""
    lines = ["$MeshFormat", f"{version} 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [" ".join(map(str, [m, *place(*node)])) for m, node in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for m, (number, members) in enumerate(elements, 1):
        tags = [tag for tag in (number, elementary(number)) if tag is not None]
        row = [m, len(members) - 1, len(tags), *tags, *(node + 1 for node in members)]
        lines.append(" ".join(map(str, row)))
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return path
