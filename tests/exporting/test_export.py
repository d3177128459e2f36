"""A grid that is written in pieces, read back by NumPy and meshio."""

import io
import zipfile
from pathlib import Path

import meshio
import numpy as np
import pytest

from rgnp_fast import InputError, load
from rgnp_fast.api import results
from rgnp_fast.atomic import require_disk
from rgnp_fast.exporting import fields as export
from rgnp_fast.exporting import vtk

pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
SIZE = 13


@pytest.fixture(params=[7, 50, 1000])
def grid(request, monkeypatch):
    """Its rows in pieces, and the points and values that they should hold."""
    monkeypatch.setattr(results, "_PIECE", request.param)
    monkeypatch.setattr(vtk, "_AT_ONCE", request.param)
    model = load(Path(__file__).parents[1] / "fixtures" / "format-2-cuts")
    columns, surrogate = results.PredictedColumns(model), model._surrogate
    centre = surrogate.priors.centre
    fixed = dict(
        zip(surrogate.pde.parameters, surrogate.priors.physical(0 * centre).tolist(), strict=True)
    )
    lines = [np.linspace(*ends, SIZE) for ends in model.problem.domain.values()]
    x = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 2)
    rows = columns.in_pieces(SIZE, fixed)
    assert 0.3 < rows.inside.mean() < 1
    return (
        rows,
        x[rows.inside],
        model.predict(x[rows.inside], fixed).mean[0, :, 0].numpy(),
        columns.names[0],
    )


def test_npz(grid, tmp_path):
    rows, x, values, name = grid
    export.write_npz(tmp_path / "a.npz", rows)
    assert zipfile.ZipFile(tmp_path / "a.npz").testzip() is None
    with np.load(tmp_path / "a.npz") as found:
        np.testing.assert_array_equal(np.stack([found[key] for key in found.files[:2]], 1), x)
        np.testing.assert_allclose(found[name], values, atol=1e-6)


def test_csv(grid):
    rows, x, values, _ = grid
    export.print_csv(rows, text := io.StringIO())
    found = np.loadtxt(text.getvalue().splitlines()[1:], delimiter=",")
    np.testing.assert_allclose(found[:, :3], np.c_[x, values], atol=1e-6)


def test_vtu(grid, tmp_path):
    rows, x, values, name = grid
    vtk.write_vtu(tmp_path / "a.vtu", rows, [0, 1])
    mesh, inside = meshio.read(tmp_path / "a.vtu"), rows.inside.reshape(SIZE, SIZE)
    np.testing.assert_array_equal(mesh.points, np.c_[x, 0 * values])
    np.testing.assert_allclose(mesh.point_data[name], values, atol=1e-6)
    corners = mesh.points[mesh.cells_dict["quad"]][..., :2]
    whole = inside[1:, 1:] & inside[:-1, 1:] & inside[1:, :-1] & inside[:-1, :-1]
    assert len(np.unique(corners[:, 0], axis=0)) == len(corners) == whole.sum()
    steps = (corners - corners[:, :1]) * (SIZE - 1) / np.ptp(x, axis=0)
    assert (steps.round(9) == [[0, 0], [1, 0], [1, 1], [0, 1]]).all()


def test_a_file_with_no_room_is_not_begun(tmp_path):
    with pytest.raises(InputError, match="GiB free"):
        require_disk(tmp_path / "new" / "a.npz", 1 << 60)
