"""Pictures, by what is drawn in them."""

import os
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import torch
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from problems import TINY, heat_exact

from rgnp_fast import Problem, fit
from rgnp_fast.cli import main
from rgnp_fast.plots import parts
from rgnp_fast.problem.displacement import displacement_of
from rgnp_fast.problem.problem import load_pde

PLATE = """
domain = { x = [0, 2], y = [0, 1] }
fields = ["u"]
cut = { hole = "(x - 1)^2 + (y - 0.5)^2 < 0.2^2" }
equations = ["dx(dx(u)) + dy(dy(u)) = 0"]
conditions = ["u(x=0) = 0", "u(x=2) = 0", "u(y=0) = 0", "u(y=1) = 0", "u(hole) = 1 + x"]
"""
BLOCK = """
domain = { x = [0, 2], y = [0, 1], z = [0, 1] }
fields = ["u"]
cut = { ball = "(x - 1)^2 + (y - 0.5)^2 + (z - 0.5)^2 < 0.3^2" }
equations = ["dx(dx(u)) + dy(dy(u)) + dz(dz(u)) = 0"]
conditions = ["u(z=1) = 0", "u(ball) = 1"]
"""


@pytest.fixture
def draw(monkeypatch, tmp_path):
    """Runs a command in a fresh folder, and returns the figure that it saved."""
    figures, save = [], Figure.savefig
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))

    def run(command):
        assert main(command.split()) == 0
        return figures[-1]

    return run


def mesh_of(ax):
    (mesh,) = (part for part in ax.collections if isinstance(part, QuadMesh))
    return mesh.get_coordinates(), mesh.get_array()


def test_a_map_shows_the_field_at_its_coordinates(draw, heat_folder):
    ax = draw(f"predict {heat_folder} --set kappa=0.2 --set amp=1.5 --grid 21 --out u.png").axes[0]
    x, values = mesh_of(ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) == ("x", "t", "auto")
    np.testing.assert_allclose(
        values, heat_exact(torch.tensor(x.data), 0.2, 1.5)[..., 0], atol=5e-3
    )


def test_a_plate_has_true_proportions_a_round_hole_and_its_peak(draw, tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    ax = draw("solve plate.toml --tolerance 0.02 --grid 41 --out u.png").axes[0]
    x, values = mesh_of(ax)
    box, radii = ax.get_window_extent(), np.hypot(x[..., 0] - 1, x[..., 1] - 0.5)[~values.mask]
    assert box.width / box.height == pytest.approx(2, rel=0.02)
    assert radii.min() > 0.1999 and (radii < 0.2001).sum() > 30
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1.2, 0.5]], atol=1e-4)
    assert ax.get_title("right") == "peak 2.2"


def test_a_displacement_is_drawn_as_its_magnitude_on_the_deformed_shape(draw, warped):
    ax, *others = draw(f"predict {warped} --set a=2e-4 --grid 9 --out u.png").axes
    assert ax.get_title("left") == "|U|, from above\ndeformed \N{MULTIPLICATION SIGN} 50"
    peak, place = ax.get_title("right").removeprefix("peak ").split("\n")
    assert (float(peak), place) == (pytest.approx(2e-3, rel=0.01), "at (2, 1, 1)")
    np.testing.assert_allclose(np.ravel(ax.lines[0].get_data_3d()), [2.06, 1.08, 1], atol=1e-3)
    assert sum(each.get_title("left").startswith("|U|") for each in others) == 1


@pytest.mark.parametrize("height, is_hidden", [(-0.2, True), (0, False), (0.2, False)])
def test_a_peak_under_a_plate_is_hidden_from_above(height, is_hidden):
    plate = np.array([[[-2, -2, 0], [2, -2, 0], [0, 2, 0.0]]])
    assert parts._is_hidden(np.array([0, 0, height]), plate, parts.VIEWS["from above"]) == is_hidden


@pytest.mark.parametrize(
    "name, vector", [("thick_plate", "U"), ("warm_angle", "U"), ("elbow", None), ("hot_cube", None)]
)
def test_a_velocity_is_not_taken_for_a_displacement(name, vector):
    pytest.importorskip("netgen.occ")
    assert (
        displacement_of(load_pde(Path(__file__).parents[2] / "examples" / f"{name}.toml")) == vector
    )


@pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
def test_a_failed_models_picture_says_so(draw, tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    fit(Problem.load("plate.toml"), "model", **TINY | {"steps": 2, "audit": 1})
    assert (
        draw("predict model --grid 21 --out u.png").get_supxlabel().startswith("audit failed: u is")
    )


def test_a_solid_is_drawn_with_each_condition_in_its_place(draw, tmp_path):
    (tmp_path / "block.toml").write_text(BLOCK)
    ax, key = draw("check block.toml --plot shape.png").axes
    points = {line.get_color(): np.array(line.get_data_3d()).T for line in ax.lines}
    drawn = {text.get_text()[4:]: points[text.get_color()] for text in key.texts}
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == tuple("xyz")
    np.testing.assert_allclose(
        np.linalg.norm(drawn["u(ball) = 1"] - [1, 0.5, 0.5], axis=1), 0.3, 1e-5
    )
    assert (drawn["u(z=1) = 0"][:, 2] == 1).all() and np.ptp(drawn["u(z=1) = 0"][:, 0]) > 1.9
    assert sum("no condition" in text.get_text() for text in key.texts) == 5


def test_a_posteriors_picture_has_its_readings_and_its_interval(draw, heat_folder, tmp_path):
    t = np.linspace(0.1, 1, 10)
    u = np.exp(-0.2 * np.pi**2 * t)
    np.savetxt(tmp_path / "r.csv", np.c_[t, u], delimiter=",", header="t,u")
    flags = "--set x=0.5 --set amp=1 --noise 0.01 --plot p.png"
    marginal, fitted, _ = draw(f"infer {heat_folder} r.csv {flags}").axes
    low, high = (line.get_xdata()[0] for line in marginal.lines)
    sd = 0.01 / np.linalg.norm(np.pi**2 * t * u)
    assert (low, high) == pytest.approx((0.2 - 1.96 * sd, 0.2 + 1.96 * sd), abs=0.3 * sd)
    curve, readings = (line.get_xydata() for line in fitted.lines)
    np.testing.assert_allclose(readings, np.c_[t, u])
    np.testing.assert_allclose(curve[:, 1], np.exp(-0.2 * np.pi**2 * curve[:, 0]), atol=3e-3)


def test_a_vtu_is_utf8_under_any_locale(tmp_path):
    lines = ["domain = { t = [0, 1] }", 'fields = ["θ"]', 'equations = ["dt(θ) = 1"]']
    (tmp_path / "p.toml").write_text("\n".join([*lines, 'conditions = ["θ(t=0) = 0"]']), "utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "rgnp_fast", "solve", "p.toml", "--grid=3", "--out=u.vtu"]
    subprocess.run(command, env=plain, cwd=tmp_path, check=True)
    assert 'Name="θ"' in (tmp_path / "u.vtu").read_text("utf-8")
    np.testing.assert_allclose(
        meshio.read(tmp_path / "u.vtu").point_data["θ"], [0, 0.5, 1], atol=1e-6
    )
