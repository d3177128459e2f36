"""A mesh comes back with the shape and the names that its file has, in every format, or is refused."""

import importlib.util
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import assembly_files as files
import meshio
import numpy as np
import pytest
from mesh_samples import lattice, mesh_of, ring, sizes, written

from rgnp_fast import ProblemError, RgnpWarning
from rgnp_fast.cli import main

INPUTS = Path(__file__).parents[1] / "fixtures" / "meshes"
pytestmark = pytest.mark.filterwarnings("error::rgnp_fast.RgnpWarning")
needs_netgen = pytest.mark.skipif(
    not importlib.util.find_spec("netgen"), reason="Netgen has no wheel for Linux on aarch64"
)
NAMED = {"base": "base", "tower": "tower", "floor": "floor"}
NUMBERED = {"base": "region_1", "tower": "region_2", "floor": "boundary_3"}
NO_FLOOR = {"base": "region_1", "tower": "region_2"}
AS_NETGEN = {"base": "cd0_1", "tower": "cd0_2", "floor": "cd1_3"}  # the names that meshio writes
STRAIGHT = "tetra", "hexahedron", "wedge"
EVERY_KIND = *STRAIGHT, "tetra10", "hexahedron20", "wedge15"
BY_MESHIO = EVERY_KIND[:5]  # it cannot write the last
FORMATS = {
    "a.inp": (files.abaqus, NAMED, EVERY_KIND),
    "a.bdf": (files.nastran, NUMBERED, EVERY_KIND),
    "a.msh": (files.gmsh, NAMED, EVERY_KIND),
    "a.exo": (files.exodus, NAMED, EVERY_KIND),
    "pieces.vtu": (files.vtu_in_pieces, NO_FLOOR, BY_MESHIO),
    **dict.fromkeys(("a.vtu", "A.VTK"), (files.through_meshio, NUMBERED, BY_MESHIO)),
    "a.xdmf": (partial(files.cells_alone, has_groups=True), NO_FLOOR, BY_MESHIO),
    "a.med": (partial(files.through_meshio, key="cell_tags"), NUMBERED, BY_MESHIO),
    "a.vol": (partial(files.through_meshio, key="netgen:index"), AS_NETGEN, STRAIGHT),
    **dict.fromkeys(("a.mesh", "a.meshb", "a.avs"), (files.through_meshio, NUMBERED, STRAIGHT)),
    # meshio writes no names to these.
    **dict.fromkeys(("a.su2", "a.mdpa", "a.post"), (files.cells_alone, {}, STRAIGHT)),
    **dict.fromkeys(
        ("a.f3grid", "a.dat", "a.xml", "a.ele", "a.b8.ugrid"), (files.cells_alone, {}, ["tetra"])
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_an_assembly_comes_back_from_every_format(tmp_path, name):
    write, names, kinds = FORMATS[name]
    for seed in range(18 if len(kinds) == len(EVERY_KIND) else len(kinds)):
        write(tmp_path / name, assembly := files.Assembly(kinds[seed % len(kinds)], seed))
        found = sizes(mesh_of(tmp_path / name))
        for own, in_file in (names | {"": ""}).items():
            assert found[in_file] == pytest.approx(assembly.sizes[own], rel=1e-5), (seed, own)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_short_is_refused_or_whole(tmp_path, name):
    FORMATS[name][0](path := tmp_path / name, assembly := files.Assembly("tetra", 0))
    contents, refused = path.read_bytes(), 0
    for share in np.linspace(0, 0.99, 23):
        path.write_bytes(contents[: int(share * len(contents))])
        try:
            assert sizes(mesh_of(path))[""] == pytest.approx(assembly.sizes[""], rel=1e-5), share
        except ProblemError:
            refused += 1
    assert refused > 10


TOWER = {"": 3, "base": 2, "tower": 1, "floor": 2, "front": 3}
BY_NUMBER = {"": 3, "region_1": 2, "region_2": 1, "boundary_3": 2, "boundary_4": 3}


@pytest.mark.parametrize(
    "name, expected",
    {
        "two_parts.inp": {"": 3, "chip_all": 1, "sink_all": 2, "c": 1, "s": 2},
        "instances.inp": {"": 2, "p_all": 2, "a_p_all": 1, "b": 1},
        "two_node_blocks.inp": {"": 2},
        "comment.inp": {"": 3},
        "repeated_sets.inp": {"steel": 2, "ends": 2},
        "nested_sets.inp": {"ab": 2, "ll": 1},
        "reference_point.inp": {"": 1},
        "collapsed.inp": {"": 0.5},
        "from_gmsh.inp": {"body": 2, "pad": 2},
        "wedge15.inp": {"": 0.5},
        "save_all.msh": {"body": 2, "pad": 2, "both": 4},
        "wedge18.msh": {"": 2},
        "hex20.exo": {"": 1},
        "two_groups.msh": {"pad": 2, "boundary_7": 4, "both": 4},
        "local_axes.bdf": {"": 1},
        "properties.bdf": {"region_1": 1 / 6, "region_2": 1 / 3},
        # Gmsh 4.15 wrote these, of hexahedra, wedges, pyramids and tetrahedra.
        **{path.name: TOWER for path in INPUTS.glob("tower*") if path.suffix in ".msh.inp.med"},
        **dict.fromkeys(("tower_small.bdf", "tower_large.bdf", "tower.vtk"), BY_NUMBER),
    }.items(),
)
def test_files_that_other_programs_wrote(name, expected):
    found = sizes(mesh_of(INPUTS / name))
    assert {key: found[key] for key in expected} == pytest.approx(expected)


def test_instances_and_sets_are_where_the_deck_puts_them():
    x = mesh_of(INPUTS / "instances.inp").nodes[:, 0]
    assert (x.min(), x.max()) == (10, 12)
    mesh = mesh_of(INPUTS / "elset_shift.inp")
    assert np.array_equal(mesh.regions["insert"], mesh.nodes[mesh.cells][..., 0].mean(1) > 2)
    mesh = mesh_of(INPUTS / "face_sets.inp")
    assert not mesh.regions and sizes(mesh) == pytest.approx({"": 3, "pad": 1, "top": 3})


SQUARE = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE={}\n1,1,2,3,4\n"
CUBE = (INPUTS / "collapsed.inp").read_text().replace("3,3,5,6,7,7", "3,4,5,6,7,8")
TETRA = (INPUTS / "properties.bdf").read_text()


def read(folder, name, text):
    (folder / name).write_text(text)
    return mesh_of(folder / name)


@pytest.mark.parametrize(
    "kind", ["CPE4", "CAX4", "DC2D4", "cps4r", "S4R", "DC3D8", "C3D8T", "c3d8i"]
)
def test_abaqus_types(tmp_path, kind):
    text = CUBE.replace("C3D8", kind) if "3D" in kind.upper() else SQUARE.format(kind)
    assert sizes(read(tmp_path, "a.inp", text))[""] == pytest.approx(1)


@pytest.mark.parametrize("kind, nodes", [("T3D3", "2,5,3"), ("b22", "2,5,3"), ("B31", "2,3,5")])
def test_the_ends_of_a_line_with_a_third_node(tmp_path, kind, nodes):
    lines = f"*NODE\n5,1,0.5\n*ELEMENT,TYPE={kind},ELSET=right\n2,{nodes}\n"
    assert sizes(read(tmp_path, "a.inp", SQUARE.format("CPS4") + lines)) == pytest.approx(
        {"": 1, "right": 1}
    )


def test_local_axes_and_node_sets_of_abaqus(tmp_path):
    deck = "*SYSTEM\n5,0,0, 5,1,0\n*NODE,SYSTEM=C\n1,1,0\n2,2,0\n3,2,90\n4,1,90\n*SYSTEM\n"
    mesh = read(tmp_path, "a.inp", deck + "*ELEMENT,TYPE=CPS4\n1,1,2,3,4\n")
    assert (*mesh.nodes.min(0), *mesh.nodes.max(0)) == pytest.approx((3, 0, 5, 2))
    # Three corners of a face are no boundary, though the face is split along their diagonal.
    sets = "*NSET,NSET=three\n1,2,3\n*NSET,NSET=four,GENERATE\n1,4\n"
    assert sizes(read(tmp_path, "a.inp", CUBE + sets)) == pytest.approx({"": 1, "four": 1})


def test_a_name_that_two_parts_use_needs_its_instance(tmp_path):
    text = (
        (INPUTS / "two_parts.inp")
        .read_text()
        .replace("chip_all", "Set-1")
        .replace("sink_all", "Set-1")
    )
    found = sizes(read(tmp_path, "a.inp", text))
    assert "Set_1" not in found and (found["c_Set_1"], found["s_Set_1"]) == pytest.approx((1, 2))


def test_nastran_grids_in_spherical_axes_and_missing_nodes_on_edges(tmp_path):
    cards = [
        "CORD1S,7,11,12,13",
        "GRID,11",
        "GRID,12,,0.,0.,1.",
        "GRID,13,,1.",
        "GRID,2,7,2.,90.,0.",
    ]
    cards += ["GRID,3,7,3.,90.,90.", "GRID,4,,1.,0.,0.", "CTETRA,1,1,11,2,3,12,4"]
    assert sizes(read(tmp_path, "a.nas", "\n".join(cards)))[""] == pytest.approx(1)


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("a.inp", CUBE + "*ELGEN\n1,3,1,1", r"line 12: \*ELGEN changes the shape"),
        ("a.inp", CUBE.replace("C3D8", "U7"), "type U7 cannot be read"),
        ("a.inp", CUBE + "*NODE\n9,3,3,3\n*ELEMENT,TYPE=B31\n2,1,9", "B31 are not on the solid"),
        ("a.inp", CUBE + "*NODE\n8,3,3,3", "node 8 is defined twice"),
        ("a.inp", CUBE + "*ELSET,ELSET=a\nb", "no element set 'b'"),
        ("a.inp", CUBE + "*INCLUDE,INPUT=a.inp", "may include itself"),
        ("a.inp", CUBE + "*INCLUDE,INPUT=lost.inp", "no such file"),
        ("a.inp", "*PART,NAME=p\n" + CUBE, r"no \*END PART"),
        ("a.inp", CUBE.replace("1,1,2,3,4", "1,2,1,3,4"), "twisted|no volume"),
        ("a.bdf", TETRA.replace("CTETRA,2", "CIHEX1,2"), "CIHEX1 changes the shape"),
        ("a.bdf", TETRA.replace("GRID,5,,", "GRID,5,4,"), "system 4 is not defined"),
        ("a.bdf", TETRA.replace("1.0,1.0,1.0", "0.1,0.1,0.1"), "overlap"),
        ("a.bdf", (INPUTS / "truncated.bdf").read_text(), "truncated"),
        ("a.mesh", (INPUTS / "wedges.mesh").read_text(), "solid whose cells were not saved"),
        ("a.txt", "", "suffix"),
    ],
    ids=lambda value: value[-24:],
)
def test_what_changes_the_shape_and_cannot_be_read_is_named(tmp_path, name, text, message):
    with pytest.raises(ProblemError, match=message):
        read(tmp_path, name, text)


def test_cells_that_meshio_would_skip_are_refused(tmp_path):
    text = Path(written(tmp_path / "a.vtu", "tetra", (1, 1, 1), binary=False)).read_text()
    with pytest.raises(ProblemError, match="type 11"):
        read(tmp_path, "a.vtu", text.replace("\n10\n10\n10\n", "\n10\n10\n11\n", 1))


def test_a_folded_cell_is_straightened_if_that_changes_little_and_else_refused(tmp_path):
    for count, outcome in (
        (1, pytest.raises(ProblemError, match="is folded")),
        (40, pytest.warns(RgnpWarning, match="made straighter")),
    ):
        points, cells = lattice("triangle6", (count, count))
        points[cells[0, 3]] += [0, 0.3 / count]
        meshio.write(
            tmp_path / "a.vtu",
            meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), [("triangle6", cells)]),
        )
        with outcome:
            assert sizes(mesh_of(tmp_path / "a.vtu"))[""] == pytest.approx(1, rel=1e-3)


@needs_netgen
@pytest.mark.parametrize(
    "source, name, expected",
    [
        (
            "instances.step",
            "A.STP",
            {"": 12e-6, "blk": 12e-6, "region_1": 6e-6, "region_2": 6e-6, "pad": 6e-4},
        ),
        ("faces_only.iges", "a.igs", {"": 6e-6}),
        ("binary_solid.stl", "A.STL", {"": 27}),
    ],
)
def test_cad_files(tmp_path, source, name, expected):
    assert sizes(mesh_of(shutil.copy(INPUTS / source, tmp_path / name))) == pytest.approx(expected)


@needs_netgen
def test_loose_faces_keep_a_void_and_must_close(tmp_path):
    script = """
from netgen import occ
faces = list((occ.Box((0, 0, 0), (3, 3, 3)) - occ.Box((1, 1, 1), (2, 2, 2))).faces)
occ.Compound(faces).WriteBrep("void.brep")
occ.Compound(faces[1:]).WriteBrep("open.brep")"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
    assert sizes(mesh_of(tmp_path / "void.brep"))[""] == pytest.approx(26)
    with pytest.raises(ProblemError, match="faces do not close"):
        mesh_of(tmp_path / "open.brep")


@pytest.mark.parametrize(
    "kind, counts", [("hexahedron27", (1, 4, 1)), ("tetra10", (1, 4, 1)), ("quad9", (1, 4))]
)
def test_vtk_integrates_a_written_part_to_its_volume(tmp_path, kind, counts):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    written(tmp_path / "part.vtu", kind, counts, ring)
    (tmp_path / "p.toml").write_text(
        'geometry = "part.vtu"\nfields = ["T"]\nequations = ["laplacian(T) = 0"]\nconditions = ["T(rest) = 1 + x"]'
    )
    out = tmp_path / "T.vtu"
    assert (
        main(
            [
                "solve",
                str(tmp_path / "p.toml"),
                "--grid",
                "2",
                "--tolerance",
                "0.01",
                "--out",
                str(out),
            ]
        )
        == 0
    )
    reader, integrator = vtkXMLUnstructuredGridReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(out))
    integrator.SetInputConnection(reader.GetOutputPort())
    integrator.Update()
    whole = integrator.GetOutput()
    size = vtk_to_numpy(whole.GetCellData().GetArray("Volume" if len(counts) == 3 else "Area"))[0]
    # VTK takes each curved cell as a few straight ones.
    assert size == pytest.approx(3 * np.pi / 4, rel=0.01)
    assert vtk_to_numpy(whole.GetPointData().GetArray("T"))[0] == pytest.approx(
        size + 7 / 3, rel=0.02
    )
