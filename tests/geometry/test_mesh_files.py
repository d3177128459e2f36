"""Mesh and CAD files as people save them: their sizes, their names, and what is wrong with them."""

import contextlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh_samples import KEYS, lattice, mesh_of, ring, sizes, written

from rgnp_fast import Problem, ProblemError, RgnpWarning, SolverError, solve
from rgnp_fast.cli import main
from rgnp_fast.geometry.meshes import drawing
from rgnp_fast.geometry.meshes.measures import sizes_of

THEIRS = Path(os.environ.get("RGNP_DATA", "")) / "meshes"
needs_netgen = pytest.mark.skipif(
    not importlib.util.find_spec("netgen"), reason="Netgen has no wheel for Linux on aarch64"
)


@pytest.mark.filterwarnings("error::rgnp_fast.RgnpWarning")
@pytest.mark.parametrize(
    "kind",
    [*("triangle", "triangle6", "quad", "quad8", "quad9", "tetra", "tetra10")]
    + ["hexahedron", "hexahedron20", "hexahedron27", "wedge", "wedge18"],
)
def test_every_kind_of_cell_keeps_its_shape_and_fits_its_neighbours(tmp_path, kind):
    points, cells = lattice(kind, (2, 6) if kind[:2] in ("tr", "qu") else (2, 6, 2), ring)
    order = np.random.default_rng(0).permutation(len(points))
    points = np.r_[np.pad(points[order], ((0, 0), (0, 3 - points.shape[1]))), [[9, 9, 9]]]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [(kind, order.argsort()[cells])]))
    mesh, is_curved = mesh_of(tmp_path / "a.vtu"), kind[-1].isdigit()
    area = 3 * np.pi / 4 if is_curved else 9 * np.sin(np.pi / 12)
    outline = 2 + (3 * np.pi / 2 if is_curved else 36 * np.sin(np.pi / 24))
    cells, facets = sizes_of(mesh)
    assert cells.sum() == pytest.approx(area, rel=1e-4)
    assert facets.sum() == pytest.approx(outline + 2 * area * (mesh.dims == 3), rel=1e-4)


GMSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n4\n1 1 "hot wall"\n2 2 "T"\n2 3 "steel-304"\n1 4 "middle"\n$EndPhysicalNames
$Nodes\n7\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n7 5 5 0\n$EndNodes
$Elements\n8\n1 15 2 9 1 1\n2 1 2 1 1 1 4\n3 1 2 7 2 3 6\n4 1 2 4 3 2 5
5 3 2 2 1 1 2 5 4\n6 2 2 3 2 2 3 6\n7 2 2 3 2 2 5 6\n8 2 2 8 2 2 5 6\n$EndElements\n"""
ABAQUS = """*HEADING\n*NODE\n1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 1\n5, 1, 1\n6, 2, 1
*ELEMENT, TYPE=CPS4, ELSET=left\n1, 1, 2, 5, 4\n*ELEMENT, TYPE=CPS4, ELSET=right\n2, 2, 3, 6, 5
*NSET, NSET=Top-Side\n4, 5, 6\n"""


@pytest.mark.parametrize(
    "saved", [str, lambda text: text.replace("\n", "\r\n"), lambda text: "\ufeff" + text]
)
def test_names_are_kept_and_made_usable(tmp_path, capsys, saved):
    (tmp_path / "a.msh").write_bytes(saved(GMSH).encode())
    expected = {
        "": 2,
        "T_region": 1,
        "steel_304": 1,
        "region_8": 0.5,
        "hot_wall": 1,
        "boundary_7": 1,
    }
    assert sizes(mesh_of(tmp_path / "a.msh")) == pytest.approx(expected)
    (tmp_path / "p.toml").write_text(
        'geometry = { file = "a.msh", scale = 0.001 }\nfields = ["T"]\nequations = ["laplacian(T) = 1"]'
    )
    assert main(["check", str(tmp_path / "p.toml"), "--plot", str(tmp_path / "a.png")]) == 0
    printed = capsys.readouterr().out
    assert "boundary hot_wall: length 0.001; the file calls it 'hot wall'" in printed
    assert "x from 0 to 0.002" in printed and "'middle' lies inside the part" in printed


def test_abaqus_sets_and_names_from_tests(tmp_path):
    (tmp_path / "a.inp").write_text(ABAQUS)
    mesh = mesh_of(
        tmp_path / "a.inp",
        regions={"all": "left or x > 1"},
        boundaries={"end": "right and x > 1.9"},
    )
    assert sizes(mesh) == pytest.approx(
        {"": 2, "left": 1, "right": 1, "all": 2, "Top_Side": 2, "end": 1}
    )


@pytest.mark.parametrize(
    "name, options",
    [
        ("a.msh", {"file_format": "gmsh22"}),
        ("a.msh", {"file_format": "gmsh"}),
        ("a.xdmf", {}),
        ("a.med", {}),
    ],
)
def test_binary_formats(tmp_path, name, options):
    assert sizes(mesh_of(written(tmp_path / name, "tetra", (2, 2, 2), **options)))[
        ""
    ] == pytest.approx(1)


@pytest.mark.skipif(not THEIRS.is_dir(), reason="RGNP_DATA is not set")
@pytest.mark.parametrize(
    "name, expected",
    [
        ("quadratic_tri", {"": np.pi / 4}),
        ("cube_oriented_sub", {"": 0.125, "subdom": 0.125, "subdomif": 1.5}),
        ("oriented_squares", {"poly_box": 0.04, "background": 0.96}),
        ("cylinder_stokes", {"left": 8, "right": 10, "top": 5, "bottom": 5}),
    ],
)
def test_other_peoples_files(name, expected):
    found = sizes(mesh_of(THEIRS / f"{name}.msh"))
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-4)


def two_squares(path, gap, counts):
    (points, cells), (more, others) = lattice("quad", (2, 2)), lattice("quad", counts)
    points = np.pad(np.r_[points, more + [1 + gap, 0]], ((0, 0), (0, 1)))
    meshio.write(path, meshio.Mesh(points, [("quad", np.r_[cells, others + cells.size])]))
    return path


def test_an_open_seam_is_a_warning_and_a_loose_piece_an_error(tmp_path):
    with pytest.warns(RgnpWarning, match=r"a seam is left open at \(1,"):
        mesh_of(two_squares(tmp_path / "a.vtu", 0, (3, 3)))
    problem = Problem(
        geometry=two_squares(tmp_path / "b.vtu", 1, (2, 2)),
        **KEYS,
        conditions=["T(x=0) = 0", "dn(T)(rest) = 0"],
    )
    with pytest.raises(SolverError, match="one of the part's 2 separate pieces"):
        solve(problem, [[0.5, 0.5]])


def test_files_that_cannot_be_used(tmp_path, monkeypatch):
    (tmp_path / "short.msh").write_text(GMSH[:-40])
    (tmp_path / "flat.msh").write_text(GMSH.replace("6 2 1 0", "6 3 0 0"))
    (tmp_path / "bent.msh").write_text(GMSH.replace("6 2 1 0", "6 2 1 1"))
    (tmp_path / "huge.msh").write_text(GMSH.replace("$Elements\n8", "$Elements\n900000000"))
    (tmp_path / "junk.vtu").write_text("<a>")
    for name, message in {
        "short.msh": "truncated",
        "flat.msh": "has no area",
        "bent.msh": "surface in space",
        "huge.msh": "the limit is 5,000,000",
        "junk.vtu": "damaged",
        "none.msh": "there is no file",
    }.items():
        with pytest.raises(ProblemError, match=message):
            mesh_of(tmp_path / name)
    monkeypatch.setattr(drawing, "MOST_CELLS", 7)
    with pytest.raises(ProblemError, match="8 cells; the limit is 7"):
        mesh_of(written(tmp_path / "a.vtu", "triangle", (2, 2)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name, text", [("a.msh", GMSH), ("a.inp", ABAQUS)])
def test_an_edited_file_is_read_or_refused(tmp_path, name, text):
    rng, words, read = np.random.default_rng(0), text.replace("\n", " \n ").split(" "), 0
    for _ in range(150):
        edited = list(words)
        edited[rng.integers(len(words))] = rng.choice(
            [*words, "-1", "99", "nan", "", '"ν 1"', '""']
        )
        (tmp_path / name).write_text(" ".join(edited).replace(" \n ", "\n"), encoding="utf-8")
        with contextlib.suppress(ProblemError):
            mesh = mesh_of(tmp_path / name)
            read += 1
            assert all(n.isidentifier() and size > 0 for n, size in sizes(mesh).items() if n)
    assert 10 < read < 150


@needs_netgen
def test_a_cad_file_is_in_metres_with_its_names(tmp_path):
    script = """
from netgen import occ
ball, block = occ.Sphere((0, 0, 0), 10), occ.Box((20, 0, 0), (30, 10, 10))
ball.name, ball.faces.name, block.name = "ball", "skin", "block"
occ.Compound([ball, block]).WriteStep("a.step")"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    ball = 4e-6 * np.pi / 3
    expected = {"": ball + 1e-6, "ball": ball, "block": 1e-6, "skin": 4e-4 * np.pi}
    assert sizes(mesh_of(tmp_path / "a.step")) == pytest.approx(expected, rel=2e-3)
    with pytest.raises(SolverError, match=r"follows the CAD file only to \d.\de-0[34]"):
        solve(
            Problem(geometry=tmp_path / "a.step", **KEYS, conditions=["T(rest) = 0"]), [[0, 0, 0]]
        )
    (tmp_path / "short.step").write_bytes((tmp_path / "a.step").read_bytes()[:3000])
    with pytest.raises(ProblemError, match="cannot be meshed"):
        mesh_of(tmp_path / "short.step")


@needs_netgen
def test_a_closed_surface_is_filled(tmp_path):
    corners = np.r_[np.zeros((1, 3)), np.eye(3)]
    meshio.write(
        tmp_path / "a.stl",
        meshio.Mesh(corners, [("triangle", [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])]),
    )
    assert sizes(mesh_of(tmp_path / "a.stl"))[""] == pytest.approx(1 / 6)
