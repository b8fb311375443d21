"""Reading a Gmsh file."""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.errors import warn
from ..._support.text import decoded
from ..tagged import Group, Indices, TaggedMesh, in_its_plane, split_quadrilaterals
from .msh2 import UNTAGGED, Listing, read_format_2
from .msh4 import checked_sections

_EXPORT = "Export it again with `gmsh model.geo -2 -order 1 -format msh41` (-3 for a volume)"


def read_msh(path: Path) -> TaggedMesh:
    if not path.is_file():
        raise FileNotFoundError(f"there is no mesh file {path}. Check the path")
    version, content = _checked_content(path)
    with tempfile.TemporaryDirectory() as folder, _scratch_model() as gmsh:
        # Gmsh goes by the file's ending, and runs what it does not recognise as a script.
        copy, describe = Path(folder) / "mesh.msh", gmsh.model.mesh.getElementProperties
        nodes_of = cache(lambda kind: describe(kind)[3])
        try:
            if version < 3:
                listing = read_format_2(content, nodes_of)
            else:
                copy.write_bytes(checked_sections(content, version, nodes_of))
                gmsh.merge(str(copy))
                listing = _listing(gmsh.model)
        except Exception as error:  # Gmsh raises nothing narrower
            cause = str(error).replace(str(copy), str(path))
            raise ValueError(f"cannot read {path}: {cause}. {_EXPORT}") from None
        return _tagged_mesh(listing, describe, path)


def _checked_content(path: Path) -> tuple[float, bytes]:
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    content = re.sub(rb"\A\$Comments.*?\$EndComments\s*", b"", content, flags=re.DOTALL)
    header = re.match(rb"\$MeshFormat\s+(\d+\.?\d*)\s+([01])\s", content)
    if not header:
        raise ValueError(f"{path} is not a Gmsh mesh: it must begin with $MeshFormat. {_EXPORT}")
    if (version := float(header[1])) not in (2.0, 2.1, 2.2, 4.0, 4.1):
        raise ValueError(f"{path} has format {version}; 2.0 to 2.2, 4.0 and 4.1 open. {_EXPORT}")
    if b"$EndElements" not in content:
        raise ValueError(f"{path} is cut short: its list of elements does not end. {_EXPORT}")
    if header[2] == b"0":
        content = b"\n".join(filter(None, (line.strip() for line in content.splitlines()))) + b"\n"
    names = re.search(rb"\$PhysicalNames.*?\$EndPhysicalNames", content, re.DOTALL)
    if names:
        # A wrong guess at the encoding shows in the list of known names.
        content = content.replace(names[0], decoded(names[0]).encode(), 1)
    return version, content


@contextmanager
def _scratch_model() -> Iterator[Any]:
    """Open an empty Gmsh model, and afterwards leave the user's own session as it was."""
    import gmsh

    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("stokes-darcy reader")
    try:
        yield gmsh
    finally:
        gmsh.model.remove()
        gmsh.model.setCurrent(current)
        gmsh.option.setNumber("General.Terminal", terminal)
        if ours:
            gmsh.finalize()


def _listing(model: Any) -> Listing:
    """List what Gmsh has read from a file of format 4, in which groups belong to entities."""
    tags, coordinates, _ = model.mesh.getNodes()
    blocks, names = [], {}
    for dim, entity in model.getEntities():
        # A minus sign only gives the entity's direction in the group.
        numbers = sorted({abs(int(n)) for n in model.getPhysicalGroupsForEntity(dim, entity)})
        for kind, members, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            for number in numbers or [UNTAGGED]:
                blocks.append((kind, number, nodes.reshape(len(members), -1)))
    for dim, number in model.getPhysicalGroups():
        names[dim, abs(number)] = model.getPhysicalName(dim, abs(number))
    return Listing(tags, coordinates.reshape(-1, 3), blocks, names)


def _tagged_mesh(listing: Listing, describe: Any, path: Path) -> TaggedMesh:
    kinds = {kind: describe(kind) for kind, _, _ in listing.blocks}  # name, dimension, order, ...
    dim = max((kind[1] for kind in kinds.values()), default=0)
    if dim < 2:
        raise ValueError(
            f"{path} has no triangles or tetrahedra. Put each region in a physical group. {_EXPORT}"
        )
    for name, d, *_, corners in kinds.values():
        if d == dim == 3 and corners != 4:
            raise ValueError(
                f"{path} has elements of type {name!r}; in 3D only tetrahedra are "
                f"supported, without Recombine. {_EXPORT}"
            )
    if (order := max(kind[2] for kind in kinds.values())) > 1:
        warn(f"{path} has elements of order {order}: they are straightened, to their corners")
    by_tag = np.argsort(listing.tags)
    tags, vertices = listing.tags[by_tag].astype(np.int64), listing.coordinates[by_tag]
    if not np.isfinite(vertices).all():
        raise ValueError(f"{path} has coordinates that are not finite. {_EXPORT}")

    def groups(d: int) -> list[Group]:
        members: dict[int, list[Indices]] = {}
        for kind, number, nodes in listing.blocks:
            if kinds[kind][1] == d:
                corners = nodes[:, : kinds[kind][-1]].astype(np.int64)
                if not np.isin(corners, tags).all():
                    raise ValueError(f"{path} has elements whose nodes are not listed. {_EXPORT}")
                rows: Indices = np.searchsorted(tags, corners)
                rows = split_quadrilaterals(vertices, rows) if rows.shape[1] > d + 1 else rows
                members.setdefault(number, []).append(rows)
        names = {n: listing.names.get((d, n), "").strip() or None for n in members}
        return [Group(n, names[n], np.concatenate(members[n])) for n in sorted(members)]

    regions = groups(dim)
    cells = np.concatenate([group.members for group in regions])
    # Among facets, format 2 writes 0 for those in no group.
    boundaries = [group for group in groups(dim - 1) if group.number > 0 or group.name]
    regions = [group for group in regions if group.number != UNTAGGED]
    if dim == 2:
        if (plane := in_its_plane(vertices, cells)) is None:
            raise ValueError(
                f"{path} is a surface that is not in a plane of constant x, y or z. For a 3D "
                f"model, put the volumes in physical groups. {_EXPORT}"
            )
        vertices = plane
    return TaggedMesh(vertices, cells, regions, boundaries)
