"""Domains from boxes, Gmsh files and Firedrake meshes, and the files that must be refused."""

import unicodedata

import firedrake as fd
import gmsh
import meshes
import numpy as np
import pytest
from helpers import halving_rates

import stokes_darcy as sd
from stokes_darcy.experiments import examples


def load(path, **names):
    return sd.Domain.from_gmsh(path, **meshes.NAMES | names)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return meshes.layers(tmp_path_factory.mktemp("mesh") / "plain.msh")


def test_printing_lists_names_sides_and_sizes(plain):
    lines = [line.split() for line in str(load(plain)).splitlines()]
    rows = [line[:-4] + line[-2:] for line in lines]  # without the counts
    assert ["inlet", "(10)", "fluid", "size", "1"] in rows
    assert ["Γ", "interface", "size", "1"] in rows
    assert [line[-1] for line in lines if line[0] in ("clay", "(untagged)")] == ["0.5", "2"]


def test_plot_labels_the_tags(plain):
    labels = {text.get_text() for text in load(plain).plot().get_legend().get_texts()}
    assert {"inlet", "interface", "untagged", "clay (porous)"} <= labels


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_formats_agree(plain, tmp_path, version, binary):
    domain = load(
        meshes.layers(tmp_path / "other.msh", MshFileVersion=version, Binary=binary), fluid=3
    )
    assert str(domain) == str(load(plain))
    assert max(sd.solve_steady(examples.slip_channel(domain)).errors().values()) < 1e-10


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\r\n"), ("utf-8-sig", "\n"), ("utf-16", "\r\n"), ("cp1252", "\n")],
)
def test_files_as_editors_save_them(plain, tmp_path, encoding, newline):
    path = tmp_path / "my mesh.MSH"
    path.write_text(plain.read_text().replace("inlet", "entrée nord"), encoding, newline=newline)
    domain = load(path)
    assert domain.boundaries["entrée nord"] == ("fluid",)
    decomposed = unicodedata.normalize("NFD", "entrée nord")
    result = sd.solve_steady(
        sd.Problem(domain, boundaries={decomposed: sd.Traction(pressure=1), 11: sd.Traction()})
    )
    assert result.fluxes["entrée nord"].item() < -0.05


def test_reading_leaves_the_users_gmsh_session_alone(plain, tmp_path):
    with meshes.model(tmp_path / "mine.msh") as occ:
        occ.addDisk(0, 0, 0, 1, 1)
        occ.synchronize()
        load(plain)
        assert gmsh.model.getEntities(2) == [(2, 1)]


def test_closed_curved_interface_converges_to_a_closed_form(tmp_path):
    """Radial flow from a porous disc with a source: u = c x / r², φ quadratic, p = 0."""
    radius, errors = 0.5, []
    c = radius**2 / 2
    for size in (0.2, 0.1, 0.05):
        path = meshes.inclusions(tmp_path / f"{size}.msh", [(0, 0)], radius, size=size)
        problem = sd.Problem.from_exact(
            sd.Domain.from_gmsh(path, "water", "grains"),
            velocity=lambda x, t: c * x / fd.dot(x, x),
            pressure=0,
            head=lambda x, t: (radius**2 - fd.dot(x, x)) / 4 + c / radius**2,
            natural="outlet",
        )
        errors.append(sd.solve_steady(problem).errors(relative=True)["velocity"])
    assert halving_rates(errors) == pytest.approx([2, 2], abs=0.4)  # the polygon limits the order


@pytest.mark.parametrize(("dim", "centres"), [(2, [(-0.45, 0), (0.45, 0.2)]), (3, [(0, 0, 0)])])
def test_interface_in_pieces_and_in_3d(tmp_path, dim, centres):
    path = meshes.inclusions(
        tmp_path / "grains.msh", centres, 0.35, dim, size=0.15 if dim == 2 else 0.5
    )
    domain = sd.Domain.from_gmsh(path, "water", "grains")
    result = sd.solve_steady(sd.Problem(domain, source=1.0, boundaries={"outlet": sd.Traction()}))
    volume = fd.assemble(1 * fd.dx(domain.porous_mesh))
    assert (
        result.fluxes["outlet"].item() == pytest.approx(volume) == -result.fluxes["exchange"].item()
    )
    labels = {text.get_text() for text in domain.plot().get_legend().get_texts()}
    assert {"outlet", "interface"} <= labels


def test_from_a_firedrake_mesh():
    mesh = fd.RectangleMesh(4, 8, 1, 2)
    y, cells = fd.SpatialCoordinate(mesh)[1], fd.FunctionSpace(mesh, "DG", 0)
    sides = [fd.Function(cells).interpolate(fd.conditional(c, 1, 0)) for c in (y > 1, y < 1)]
    mesh = fd.RelabeledMesh(mesh, sides, [7, 8])
    domain = sd.Domain(mesh, "river", 8, regions={"river": 7}, boundaries={"left": 1})
    assert domain.regions == {"river": "fluid", 8: "porous"}
    assert domain.boundaries == {
        "left": ("fluid", "porous"),
        2: ("fluid", "porous"),
        3: ("porous",),
        4: ("fluid",),
    }
    ends = {"left": (sd.Traction(pressure=1), sd.Head(1)), 2: (sd.Traction(), sd.Head(0))}
    fluxes = sd.solve_steady(sd.Problem(domain, boundaries=ends)).fluxes
    assert fluxes[2].item() == pytest.approx(1 + 5 / 24)  # Darcy's, and the slip channel's


@pytest.mark.parametrize(
    ("fluid", "length"),
    [
        (((1, 2), (0, 1)), 1),
        (((-1, 0), (0, 1)), 1),
        (((0, 1), (-2, 0)), 1),
        (((0.7, 3), (1, 2)), 0.3),
    ],
)
def test_boxes_share_any_face_or_part_of_one(fluid, length):
    domain = sd.Domain.boxes(fluid=fluid, porous=((0, 1), (0, 1)), n=3)
    assert fd.assemble(1 * domain.interface) == pytest.approx(length)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(gap=0.1), "do not touch"),
        (dict(joined=False), "do not share their nodes"),
        (dict(joined=False, gap=-0.2), "regions overlap"),
        (dict(MshFileVersion=2.2, SaveAll=1), "Mesh.SaveAll"),
    ],
    ids=str,
)
def test_unusable_meshes(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        load(meshes.layers(tmp_path / "bad.msh", **options))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (dict(fluid="condiut"), "Did you mean 'conduit'. Known: 'clay' .1., 'limestone'"),
        (dict(porous="clay"), "neither region.*Add 'limestone'"),
        (dict(porous=["clay", "limestone", 3]), "overlap"),
    ],
)
def test_wrong_regions(plain, names, message):
    with pytest.raises(ValueError, match=message):
        load(plain, **names)


@pytest.mark.parametrize("binary", [0, 1])
def test_missing_cut_short_and_foreign_files(tmp_path, binary):
    path = meshes.layers(tmp_path / "mesh.msh", Binary=binary)
    content = path.read_bytes()
    for length in np.linspace(0, len(content) - 5, 6).astype(int):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="(cut short|not a Gmsh mesh).*Export it again"):
            load(path)
    with pytest.raises(FileNotFoundError, match="no mesh file"):
        load(tmp_path / "absent.msh")
