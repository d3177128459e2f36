"""A part's faces by number, by a point and by their normal; and how a CAD file is meshed and kept."""

from pathlib import Path

import numpy as np
import pytest
from mesh_samples import mesh_of, ring, sizes, written

from rgnp_fast import ProblemError
from rgnp_fast.geometry.formats import cad
from rgnp_fast.geometry.meshes.faces import face_numbers
from rgnp_fast.geometry.meshes.measures import described, sizes_of

ROOT = Path(__file__).parents[2]
MESHES = ROOT / "tests" / "fixtures" / "meshes"


@pytest.fixture
def block(tmp_path):
    return written(tmp_path / "a.vtu", "hexahedron", (2, 2, 2), lambda x, y, z: (x, 2 * y, 4 * z))


@pytest.fixture
def occ():
    return pytest.importorskip("netgen.occ")


def test_a_mesh_is_parted_at_its_sharp_edges_and_not_along_a_curve(tmp_path):
    mesh = mesh_of(written(tmp_path / "a.vtu", "hexahedron27", (1, 2, 1), ring))
    areas = np.bincount(face_numbers(mesh), sizes_of(mesh)[1])[1:]
    quarter = np.pi / 2
    expected = [1, 1, quarter, 1.5 * quarter, 1.5 * quarter, 2 * quarter]
    assert np.sort(areas) == pytest.approx(expected, 2e-3)


def test_each_way_to_select(block):
    boundaries = {
        "listed": ["face_1", "face_6"],
        "top": {"near": [0.4, 0.3, 4.2]},
        "up": "normal[2] > 0.99",
        "right": "normal(x) > 0.6",
        "half": "face_1 and z < 2",
        "mixed": ["top", {"near": [0.5, 1, 0]}, "normal[1] < -0.9"],
    }
    mesh = mesh_of(block, boundaries=boundaries, conditions=["T(face_2) = 0"])
    expected = {"listed": 16, "top": 2, "up": 2, "right": 8, "half": 4, "mixed": 8, "face_2": 4}
    assert {name: sizes(mesh)[name] for name in expected} == pytest.approx(expected)
    assert "face_4: area 2, centre (0.5, 1, 4), in top, up, mixed" in described(mesh)


def test_a_declared_name_wins_over_a_face(block):
    mesh = mesh_of(block, boundaries={"face_1": "z > 3.9"}, conditions=["T(face_1) = 0"])
    assert sizes(mesh)["face_1"] == pytest.approx(2)


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"conditions": ["T(face_7) = 0"]}, "no face_7; its last is face_6"),
        ({"boundaries": {"a": {"near": [0, 0, 2]}}}, "equally near"),
        ({"boundaries": {"a": {"near": [0, 0, 2000]}}}, "far from the part"),
        ({"boundaries": {"a": {"near": [0, 0]}}}, "3 numbers"),
        ({"boundaries": {"a": {"Near": [0, 0, 0]}}}, "Did you mean 'near'"),
        ({"boundaries": {"a": [3]}}, "a list of those"),
        ({"regions": {"a": "normal[0] > 0"}}, "a region has no normal"),
    ],
)
def test_a_bad_selection_is_explained(block, keys, words):
    with pytest.raises(ProblemError, match=words):
        mesh_of(block, **keys)


@pytest.mark.parametrize(
    "path",
    [ROOT / "examples" / "angle.step", MESHES / "instances.step", MESHES / "faces_only.iges"],
    ids=lambda path: path.name,
)
def test_the_faces_of_a_cad_file_are_in_opencascades_order(occ, path):
    mesh = mesh_of({"file": str(path), "scale": 1000})
    numbers, areas = face_numbers(mesh), sizes_of(mesh)[1]
    middles = mesh.nodes[mesh.facet_nets].mean((1, 2))
    for number, face in enumerate(occ.OCCGeometry(str(path)).shape.faces, 1):
        is_own = numbers == number
        if path.name == "instances.step" and number in (2, 7):  # there its two blocks touch
            assert not is_own.any()
            continue
        assert areas[is_own].sum() == pytest.approx(face.mass, 2e-3)
        centre = np.average(middles[is_own], 0, areas[is_own])
        assert centre == pytest.approx(list(face.center), abs=0.01 * face.mass**0.5)


def test_glued_solids_keep_what_is_left_of_each_face(occ, tmp_path):
    base, stud = occ.Box((0, 0, 0), (4, 4, 1)), occ.Box((1, 1, 1), (2, 2, 3))
    occ.Compound([base, stud]).WriteStep(str(path := tmp_path / "a.step"))
    geometry = {"file": str(path), "scale": 1000}
    assert sizes(mesh_of(geometry, conditions=["T(face_6) = 0"]))["face_6"] == pytest.approx(15)
    with pytest.raises(ProblemError, match="face_11 lies inside the part"):
        mesh_of(geometry, conditions=["T(face_11) = 0"])


def test_a_file_is_meshed_once_for_its_content(occ, tmp_path, monkeypatch):
    monkeypatch.setenv("RGNP_CACHE", str(tmp_path))
    calls, mesh_into = [], cad._mesh_into
    monkeypatch.setattr(cad, "_mesh_into", lambda *given: calls.append(mesh_into(*given)))
    occ.Box((0, 0, 0), (1, 2, 3)).WriteBrep(str(first := tmp_path / "a.brep"))
    (renamed := tmp_path / "b.brep").write_bytes(first.read_bytes())
    assert sizes(mesh_of(first)) == sizes(mesh_of(renamed)) and len(calls) == 1
    (kept,) = (tmp_path / "meshes").iterdir()
    kept.write_bytes(kept.read_bytes()[:100])
    assert sizes(mesh_of(first))[""] == pytest.approx(6) and len(calls) == 2
    occ.Box((0, 0, 0), (1, 2, 4)).WriteBrep(str(first))
    assert sizes(mesh_of(first))[""] == pytest.approx(8)


def test_the_face_that_fails_is_named(occ, tmp_path, monkeypatch):
    """Netgen cannot mesh one of the plate's faces this coarsely."""
    script = cad._WORKER.read_text().replace('"segmentsperedge": 0.5', '"segmentsperedge": 0.3')
    (worker := tmp_path / "worker.py").write_text(script.replace('safety": 2.0', 'safety": 1.0'))
    monkeypatch.setattr(cad, "_WORKER", worker)
    monkeypatch.setattr(cad, "_ATTEMPTS", 1)
    with pytest.raises(ProblemError, match=r"fails on face_\d+,"):
        mesh_of(path := ROOT / "examples" / "thick_plate.step")
    monkeypatch.setattr(cad, "_ATTEMPTS", 2)
    assert mesh_of(path).misfit < 1e-3
