"""Meshes as other tools write them."""

import warnings

import gmsh
import meshes
import numpy as np
import pytest

import stokes_darcy as sd
from stokes_darcy.experiments import examples

THROUGH = {10: sd.Traction(pressure=1), 11: sd.Head(0)}


def discharge(path, fluid=1, porous=2):
    problem = sd.Problem(sd.Domain.from_gmsh(path, fluid, porous), boundaries=THROUGH)
    return sd.solve_steady(problem).fluxes[11].item()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return discharge(meshes.write(tmp_path_factory.mktemp("mesh") / "plain.msh", *meshes.column()))


@pytest.mark.parametrize(
    "options",
    [
        dict(elementary=lambda group: 0),
        dict(elementary=lambda group: 1),
        dict(elementary=lambda group: None),
        dict(version="2"),
        dict(version="2.0"),
        dict(version="2.1"),
        dict(version="2.200000"),
        dict(place=lambda x, y: (x, 7, y)),
        dict(place=lambda x, y: (0, x, y)),
    ],
    ids=lambda options: next(iter(options)),
)
def test_spellings_of_one_mesh(plain, tmp_path, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*key collision in cache")  # loopy's, and harmless
        found = discharge(meshes.write(tmp_path / "other.msh", *meshes.column(), **options))
    assert found == pytest.approx(plain, rel=1e-10)


def test_region_zero_in_data_and_checkpoints(plain, tmp_path):
    nodes, elements = meshes.column()
    path = meshes.write(tmp_path / "zero.msh", nodes, [({2: 0}.get(g, g), n) for g, n in elements])
    assert discharge(path, porous=0) == pytest.approx(plain, rel=1e-10)
    problem = sd.Problem(sd.Domain.from_gmsh(path, 1, 0), source={0: 2}, boundaries=THROUGH)
    result = sd.solve(problem, 1.0, steps=0.5, checkpoint=tmp_path / "run.h5")
    assert result.budget["source"].iloc[-1] == pytest.approx(2)
    assert sd.load_domain(tmp_path / "run.h5").regions == {0: "porous", 1: "fluid"}


def test_format_4_0(tmp_path):
    old, new = (meshes.layers(tmp_path / f"{v}.msh", MshFileVersion=v) for v in (4.0, 4.1))
    assert len({str(sd.Domain.from_gmsh(path, **meshes.NAMES)) for path in (old, new)}) == 1


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0)])
def test_second_order_elements_are_straightened(tmp_path, version, binary):
    path = meshes.layers(tmp_path / "p2.msh", ElementOrder=2, MshFileVersion=version, Binary=binary)
    with pytest.warns(match="order 2: they are straightened"):
        domain = sd.Domain.from_gmsh(path, **meshes.NAMES)
    assert str(domain) == str(sd.Domain.from_gmsh(meshes.layers(path), **meshes.NAMES))


@pytest.mark.parametrize("region", [2, 3])
def test_layers_that_touch_without_sharing_nodes(tmp_path, region):
    nodes, elements = meshes.column()
    below = [(region, [n + len(nodes) for n in cell]) for _, cell in elements[:32]]
    path = meshes.write(tmp_path / "two.msh", [*nodes, *(nodes - [0, 1])], elements + below)
    with pytest.warns(match="cells of 2.* touch near .* a wall lies between them"):
        sd.Domain.from_gmsh(path, 1, {2, region})


def test_facets_that_match_no_cell(tmp_path):
    nodes, elements = meshes.column()
    with pytest.warns(match="1 of the 5 facets of boundary 10 match no cell"):
        sd.Domain.from_gmsh(
            meshes.write(tmp_path / "a.msh", nodes, [*elements, (10, [0, 2])]), 1, 2
        )


def test_a_number_that_is_both_a_region_and_a_boundary(tmp_path):
    nodes, elements = meshes.column()
    path = meshes.write(tmp_path / "a.msh", nodes, [({11: 2}.get(g, g), n) for g, n in elements])
    with pytest.warns(match="taken as the boundary 2, but a porous region is 2 too"):
        sd.Problem(sd.Domain.from_gmsh(path, 1, 2), boundaries={2: sd.Head(0)})


def test_points_on_a_sloping_interface_with_millimetre_cells_in_map_coordinates(tmp_path):
    def place(x, y):
        return 5e5 + 0.004 * x, 5.4e6 + 0.004 * (y + 0.3 * x), 0

    domain = sd.Domain.from_gmsh(
        meshes.write(tmp_path / "a.msh", *meshes.column(), place=place), 1, 2
    )
    result = sd.solve_steady(sd.Problem(domain, boundaries=THROUGH))
    assert result.at([place(x, 1)[:2] for x in np.linspace(0, 1, 101)]).notna().all(axis=None)
    assert result.at([place(0.5, 1.01)[:2]])["head"].isna().all()


def test_tetrahedra_without_a_free_node_are_refused(tmp_path):
    with meshes.model(tmp_path / "box.msh", dim=3) as occ:
        occ.fragment([(3, occ.addBox(0, 0, z, 1, 1, 1)) for z in (0, 1)], [])
        occ.synchronize()
        for _, curve in gmsh.model.getEntities(1):
            gmsh.model.mesh.setTransfiniteCurve(curve, 4)
        for _, surface in gmsh.model.getEntities(2):
            gmsh.model.mesh.setTransfiniteSurface(surface)
        for tag in (1, 2):
            gmsh.model.mesh.setTransfiniteVolume(tag)
            gmsh.model.addPhysicalGroup(3, [tag], tag)
    domain = sd.Domain.from_gmsh(tmp_path / "box.msh", 2, 1)
    with pytest.raises(ValueError, match="singular.*transfinite"):
        sd.solve_steady(sd.Problem(domain, source=1, boundaries={"porous": sd.Head(0)}))
    mini = examples.slip_channel(domain, elements="mini")
    assert sd.solve_steady(mini).errors(relative=True)["head"] < 0.2
