"""The commands of the analyses, and sweeps."""

import csv
import io
import json

import numpy as np
import pytest

from rgnp_fast.cli import main

FIN = """
domain = { x = [0, 1] }
fields = ["u"]
unknown = { h = [1, 9], base = [50, 100] }
known = { k = [0.5, 2] }
equations = ["k * dx(dx(u)) = h * u"]
conditions = ["u(x=0) = base", "dx(u)(x=1) = 0"]
outputs = { tip = "u(x=1)" }
"""


@pytest.fixture(scope="module")
def fin(tmp_path_factory):
    (path := tmp_path_factory.mktemp("fin") / "fin.toml").write_text(FIN)
    assert (
        main(
            [
                "train",
                str(path),
                "--out",
                str(path.with_suffix("")),
                "--target",
                "1e-4",
                "--no-inverse",
            ]
        )
        == 0
    )
    return path.with_suffix("")


@pytest.fixture
def rgnp(capsys):
    def run(*words, fails=False):
        assert main(list(map(str, words))) == fails
        return capsys.readouterr()[fails]

    return run


def test_propagate_takes_a_folder_or_a_problem(rgnp, fin, tmp_path):
    asked = "--set", "h=4", "--set", "k=1", "--set", "base=[60, 80]", "--exceeds", "20"
    for model in (fin, fin.with_suffix(".toml")):
        found = json.loads(rgnp("propagate", model, *asked, "--json"))
        assert found["mean"][0][0] == pytest.approx(70 / np.cosh(2), rel=2e-3)
        assert found["exceeds"][0][0] == pytest.approx((80 - 20 * np.cosh(2)) / 20, abs=0.01)
    assert "P(> 20)" in rgnp("propagate", fin, *asked, "--plot", tmp_path / "a.png")
    assert (tmp_path / "a.png").stat().st_size > 5000


def test_optimize_and_sensors(rgnp, fin, tmp_path):
    asked = (
        "optimize",
        fin,
        "--minimize",
        "k",
        "--over",
        "k",
        "--set",
        "h=4",
        "--set",
        "base=80",
        "--subject-to",
    )
    found = json.loads(rgnp(*asked, "tip >= 25", "--json", "--plot", tmp_path / "a.png"))
    assert (
        found["value"] == pytest.approx(4 / np.arccosh(3.2) ** 2, rel=2e-3)
        and found["solved"]["tip"] >= 25
    )
    assert "solver" in rgnp(*asked, "tip >= 25") and "no design meets" in rgnp(
        *asked, "tip >= 99", fails=True
    )
    found = json.loads(
        rgnp("sensors", fin, "--count", 2, "--noise", 1, "--json", "--plot", tmp_path / "b.png")
    )
    assert min(found["places"]) == [0] and max(found["places"])[0] > 0.4
    assert "only 3 candidates" in rgnp("sensors", fin, "--count", 4, "--grid", 3, fails=True)


@pytest.mark.parametrize("command", ["propagate", "sensitivity", "sensors --count 2"])
def test_fields_are_drawn_as_curves_and_as_maps(rgnp, fin, heat_basis, block, tmp_path, command):
    heat_basis.save(tmp_path / "heat"), block.save(tmp_path / "block")
    for model, field in ((fin, "u"), (tmp_path / "heat", "u"), (tmp_path / "block", "T")):
        name, *flags = command.split()
        assert "+-" in rgnp(
            name,
            model,
            *flags,
            "--outputs",
            field,
            "--plot",
            path := tmp_path / f"{model.name}.png",
        )
        assert path.stat().st_size > 5000


def test_sensitivity_of_a_field_at_a_tables_points(rgnp, fin, tmp_path):
    (tmp_path / "at.csv").write_text("x\n0\n1\n")
    found = json.loads(
        rgnp("sensitivity", fin, "--outputs", "u", "--at", tmp_path / "at.csv", "--json")
    )
    assert found["names"] == ["h", "base", "k"] and found["total"][0][0] == pytest.approx(
        [0, 1, 0], abs=1e-3
    )
    assert "Did you mean 'base'" in rgnp("sensitivity", fin, "--set", "bas=1", fails=True)


def test_export_writes_both_forms(rgnp, fin, tmp_path):
    rgnp("export", fin, tmp_path / "fin.html"), rgnp("export", fin, "--out", tmp_path / "fin.onnx")
    assert {path.name for path in tmp_path.iterdir()} == {"fin.html", "fin.onnx"}


def test_a_sweep_gives_a_row_for_each_case(rgnp, fin, tmp_path):
    asked = "--outputs", "tip", "--set", "base=80", "--set", "h=1:9:3"
    for command, source in (("predict", fin), ("solve", fin.with_suffix(".toml"))):
        rows = list(csv.DictReader(io.StringIO(rgnp(command, source, *asked, "--set", "k=1,2"))))
        h, k, tip = (np.array([float(row[name]) for row in rows]) for name in ("h", "k", "tip"))
        assert h.tolist() == [1, 1, 5, 5, 9, 9] and tip == pytest.approx(
            80 / np.cosh(np.sqrt(h / k)), rel=2e-3
        )
    rgnp("predict", fin, *asked, "--set", "k=1", "--out", tmp_path / "a.png")
    assert "FROM:TO:COUNT" in rgnp("predict", fin, *asked, "--set", "k=1:2", fails=True)
