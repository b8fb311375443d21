"""Files written by hand from the formats' specifications: each face must land where they say."""

import re

import firedrake as fd
import meshes
import meshio
import netCDF4
import numpy as np
import pytest

import stokes_darcy as sd

NODES = [(x, y) for y in (0, 1, 2) for x in (0, 1, 2)]
QUADS = [(1, 2, 5, 4), (2, 3, 6, 5), (4, 5, 8, 7), (5, 6, 9, 8)]  # two of sand, two of river
CORNERS = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)]
TETRAHEDRA = [(1, 2, 3, 4), (2, 3, 4, 5)]  # of sand, and of river


def centre(domain, boundary):
    mesh = getattr(domain, f"{domain.boundaries[boundary][0]}_mesh")
    size = fd.assemble(1 * domain.ds(boundary))
    return [fd.assemble(x * domain.ds(boundary)) / size for x in fd.SpatialCoordinate(mesh)]


def exodus(folder, kind, nodes, blocks, sides):
    """`sides` has an (element, side) pair for each of the side sets 10, 11 and so on."""
    with netCDF4.Dataset(path := folder / "case.exo", "w") as file:

        def put(name, values, dtype="i4"):
            axes = [f"{name}_{axis}" for axis in range(np.ndim(values))]
            for axis, size in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, size)
            (variable := file.createVariable(name, dtype, axes))[:] = values
            return variable

        put("coord", np.pad(nodes, ((0, 0), (0, 3 - len(nodes[0])))).T, "f8")
        put("eb_prop1", [1, 2]), put("ss_prop1", 10 + np.arange(len(sides)))
        for number, block in enumerate(blocks, 1):
            put(f"connect{number}", block).elem_type = kind
        for number, (element, side) in enumerate(sides, 1):
            put(f"elem_ss{number}", [element]), put(f"side_ss{number}", [side])
    return sd.Domain.from_file(path, 2, 1)


@pytest.mark.parametrize(("kind", "first"), [("QUAD4", 1), ("SHELL4", 3), ("shell", 3)])
def test_the_edges_of_quadrilaterals_and_shells_in_exodus(tmp_path, kind, first):
    sides = [(1, first), (2, first + 1), (4, first + 2), (3, first + 3)]
    domain = exodus(tmp_path, kind, NODES, [QUADS[:2], QUADS[2:]], sides)
    centres = np.array([centre(domain, key) for key in range(10, 14)])
    assert centres == pytest.approx(np.array([(0.5, 0), (2, 0.5), (1.5, 2), (0, 1.5)]))


@pytest.mark.parametrize("kind", ["TETRA", "TETRA4", "TET4"])
def test_the_faces_of_tetrahedra_in_exodus(tmp_path, kind):
    domain = exodus(
        tmp_path, kind, CORNERS, np.array(TETRAHEDRA)[:, None], [(1, 1), (1, 3), (1, 4)]
    )
    centres = np.array([centre(domain, key) for key in range(10, 13)])
    assert 3 * centres == pytest.approx(np.array([(1, 0, 1), (0, 1, 1), (1, 1, 0)]))


def test_a_side_that_does_not_exist_in_exodus(tmp_path):
    for side, message in [((1, 5), "a side that a QUAD4 does not have"), ((9, 1), "an element")]:
        with pytest.raises(ValueError, match=message):
            exodus(tmp_path, "QUAD4", NODES, [QUADS[:2], QUADS[2:]], [side])


def rows(table, first=1):
    return "\n".join(", ".join(map(str, [n, *row])) for n, row in enumerate(table, first))


def abaqus(folder, text):
    (path := folder / "case.inp").write_text(text + "\n")
    return sd.Domain.from_file(path, "river", "sand")


def section(kind="CPS4"):
    """One set is named on its *Element line, and one is listed after."""
    return f"""*Node\n{rows(NODES)}
*Element, type={kind}\n{rows(QUADS[:2])}
*Element, type={kind}, elset=river\n{rows(QUADS[2:], 3)}
*Elset, elset=sand, generate\n1, 2, 1
*Surface, type=ELEMENT, name=base\nsand, S1
*Surface, name=bank\n4, S2"""


@pytest.mark.parametrize("kind", ["CPS4", "CPE4P", "CPE4RPH", "DC2D4", "S4R", "cpe4"])
def test_element_types_inline_sets_and_surfaces_in_abaqus(tmp_path, kind):
    domain = abaqus(tmp_path, section(kind))
    assert domain.fluid_mesh.coordinates.dat.data_ro[:, 1].min() == 1
    assert [*centre(domain, "base"), *centre(domain, "bank")] == pytest.approx([1, 0, 2, 1.5])


def test_an_instance_is_moved_and_then_turned(tmp_path):
    placed = "*Instance, name=bed-1, part=bed\n10., 310., 0.\n10., 310., 0., 10., 310., 1., 90."
    text = f"*Part, name=bed\n{section()}\n*End Part\n*Assembly, name=a\n{placed}\n*End Instance"
    assert centre(abaqus(tmp_path, text + "\n*End Assembly"), "base") == pytest.approx([10, 311])


def test_two_instances_of_one_part_are_joined_where_they_touch(tmp_path):
    part = f"*Part, name=p\n*Node\n{rows(NODES[:6])}\n*Element, type=CPS4\n{rows(QUADS[:2])}"
    placed = [
        f"*Instance, name={name}, part=p\n0., {y}, 0.\n*End Instance"
        for name, y in [("sand", 0), ("river", 1)]
    ]
    domain = abaqus(tmp_path, "\n".join([part, "*End Part", "*Assembly", *placed, "*End Assembly"]))
    assert fd.assemble(1 * domain.interface) == pytest.approx(2)


def test_the_faces_of_tetrahedra_in_abaqus(tmp_path):
    lines = [f"*Node\n{rows(CORNERS)}"]
    for number, name in enumerate(["sand", "river"]):
        lines.append(
            f"*Element, type=C3D4P, elset={name}\n{rows([TETRAHEDRA[number]], number + 1)}"
        )
    lines += [f"*Surface, name=face{side}\n1, S{side}" for side in (1, 2, 4)]
    domain = abaqus(tmp_path, "\n".join(lines))
    centres = np.array([centre(domain, f"face{side}") for side in (1, 2, 4)])
    assert 3 * centres == pytest.approx(np.array([(1, 1, 0), (1, 0, 1), (0, 1, 1)]))


def test_nodes_made_by_a_rule_are_refused(tmp_path):
    with pytest.raises(ValueError, match="NGEN.*Write them all out"):
        abaqus(tmp_path, section() + "\n*Ngen\n1, 9")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("part", ["Nodes", "Elements"])
def test_a_count_that_the_file_cannot_hold(tmp_path, version, part):
    path = meshes.layers(tmp_path / "case.msh", MshFileVersion=version)
    before = r"\n.*\n\d+ \d+ \d+ " if version > 4 else r"\n"
    text, count = re.subn(rf"(\${part}{before})\d+", r"\g<1>1000000000000", path.read_text())
    assert count == 1 and path.write_text(text)
    with pytest.raises(ValueError, match="cannot read"):
        sd.Domain.from_file(path, **meshes.NAMES)


@pytest.mark.parametrize("ending", ["vtu", "xdmf"])
def test_boundaries_named_by_position(tmp_path, ending):
    points, path = np.pad(NODES, ((0, 0), (0, 1))) + [4.5e5, 300.0, 0], tmp_path / f"a.{ending}"
    cells = [("quad", np.array(QUADS) - 1)]
    meshio.Mesh(points, cells, cell_data={"zone": [[2, 2, 1, 1]]}).write(path)
    named = {"top": lambda x: x[1] > 301.99, "base": lambda x: x[1] < 300.01}
    domain = sd.Domain.from_file(path, 1, 2, boundaries=named)
    boundaries = {"fluid": sd.Slip(), "top": sd.Pressure(2), "base": sd.Head(0)}
    result = sd.solve_steady(sd.Problem(domain, conductivity=0.25, boundaries=boundaries))
    assert result.fluxes["base"].item() == pytest.approx(1)
    with pytest.raises(ValueError, match="'top'.*no whole facet.*spans"):
        sd.Domain.from_file(path, 1, 2, boundaries={"top": lambda x: x[1] == 2})


@pytest.mark.parametrize("name", ["_PickedSet2", "cost $5 or $6", r"a\b $\frac$", "x^2_{"])
def test_a_name_stays_plain_text_in_a_legend(tmp_path, name):
    path = meshes.write(tmp_path / "column.msh", *meshes.column())
    axes = sd.Domain.from_gmsh(path, 1, 2, boundaries={name: lambda x: x[0] == 0}).plot()
    axes.figure.savefig(tmp_path / "tags.png", dpi=20)
    (text,) = (text for text in axes.get_legend().get_texts() if name in text.get_text())
    assert not text.get_parse_math()
