import csv
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from problems import TINY, heat_exact

from rgnp_fast import load
from rgnp_fast.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = (
    " ".join(
        f"--{key.replace('_', '-')} {value}" for key, value in TINY.items() if key != "progress"
    )
    + " --steps 3"
)
SET = "--set kappa=0.2 --set amp=1"


@pytest.fixture
def rgnp(capsys, heat_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(heat_folder, "heat")
    shutil.copytree(EXAMPLES, "examples")

    def run(line, status=0):
        found, printed = main(line.split()), capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return run


def solved(path, kappas):
    x = torch.rand(50, 2).double()
    rows = [[f"=c{k}", *p.tolist(), heat_exact(p, k, 1).item(), k, 1] for k in kappas for p in x]
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([["case", "x", "t", "u", "kappa", "amp"], *rows])
    return np.array([row[3] for row in rows])


def test_predict_writes_one_field_in_every_format(rgnp):
    for suffix in ("csv", "npz", "vtu", "png"):
        assert rgnp(f"predict heat {SET} --grid 9 --out u.{suffix}") == ""
    table = np.loadtxt("u.csv", delimiter=",", skiprows=1)
    arrays = np.load("u.npz")
    mesh = meshio.read("u.vtu")
    exact = heat_exact(torch.from_numpy(table[:, :2]), 0.2, 1)[:, 0]
    for found in (table[:, 2], arrays["u"], mesh.point_data["u"]):
        np.testing.assert_allclose(found, exact, atol=5e-3)
    assert mesh.cells_dict["quad"].shape == (64, 4) and imread("u.png").std() > 0.1


def test_tables_of_cases(rgnp):
    truth = solved("cases.csv", [0.1, 0.2, 0.3, 0.4, 0.45])
    rgnp("predict heat --at cases.csv --out u.csv")
    rows = list(csv.DictReader(Path("u.csv").read_text().splitlines()))
    assert rows[0]["case"] == "'=c0.1"
    np.testing.assert_allclose([float(row["u"]) for row in rows], truth, atol=5e-3)
    found = json.loads(rgnp("infer heat cases.csv --noise 0.01 --json"))
    assert found["=c0.3"]["kappa"]["mean"] == pytest.approx(0.3, abs=0.003)
    model = load("heat")
    model._surrogate.calibration.fill_(0.01)
    model.save("heat")
    before = json.loads(rgnp("evaluate heat --against cases.csv --json"))
    rgnp("calibrate heat --against cases.csv")
    after = json.loads(rgnp("evaluate heat --against cases.csv --json"))
    assert before["fields"]["u"]["mnse"] < 1e-5
    assert before["within_2_sigma"] < 0.2 and 0.9 < after["within_2_sigma"] < 0.98
    assert "3 steps" in rgnp(
        f"train examples/heat.toml --out fitted --data cases.csv --noise 0.01 {SMALL}"
    )


def test_the_tutorial(rgnp):
    command = "infer heat examples/heat_readings.csv --noise 0.02 --set amp=1.5"
    kappa = json.loads(rgnp(f"{command} --json --plot posterior.png"))["kappa"]
    assert kappa["low"] < 0.21 < kappa["high"] and imread("posterior.png").std() > 0.05
    assert "95% interval" in rgnp(command) and "dt(u) = kappa" in rgnp("evaluate heat")
    assert "exact (value)" in rgnp("check examples/heat.toml")


def test_built_in_is_evaluated_beside_the_paper(rgnp):
    rgnp(f"train poisson --out p {SMALL} --residual-noise 0.01 --rank 1")
    assert "9.21e-05" in rgnp("evaluate p --cases 2")
    assert "5 steps" in rgnp("train poisson --out p --resume --steps 5")


def test_time_series_and_holes(rgnp):
    rgnp(f"train beltrami --out b {SMALL}")
    rgnp("predict b --set nu=0.5 --grid 3 --out flow.vtu")
    rgnp("predict b --set nu=0.5 --grid 5 --out flow.png")
    frames = ElementTree.parse("flow.pvd").findall(".//DataSet")
    mesh = meshio.read(frames[1].get("file"))
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    assert [f.get("timestep") for f in frames] == ["0.0", "0.5", "1.0"]
    np.testing.assert_allclose(np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]), np.ones(8))
    rgnp(f"train examples/plate.toml --out plate {SMALL}")
    rgnp("predict plate --set rim=1 --grid 21 --out plate.vtu")
    points = meshio.read("plate.vtu").points[:, :2]
    assert 350 < len(points) < 441 and np.linalg.norm(np.abs(points) - 0.3, axis=1).min() > 0.0999


@pytest.mark.parametrize(
    "line, message",
    [
        ("train poison --out m", "Did you mean 'poisson'"),
        ("train poisson --out heat", "already holds a model"),
        ("train poisson --out m --steps many", "steps must be"),
        ("predict heat --set kappa=0.2 --grid 5 --out u.csv", "--set amp=VALUE"),
        (f"predict heat {SET} --grid 1000000 --out u.csv", "GiB"),
        (f"predict heat {SET} --grid 5 --out u.xls", "must end in"),
        (
            f"predict heat {SET} --at examples/heat_readings.csv --out examples/heat_readings.csv",
            "also the input",
        ),
        ("infer heat examples/heat_readings.csv --noise 0.02", "no column 'amp'"),
        ("infer heat absent.csv --noise 0.02", "cannot read"),
        ("evaluate absent", "holds no model"),
    ],
)
def test_mistakes_get_a_short_message(rgnp, line, message):
    assert message in rgnp(line, 1)


def test_a_failed_formula_in_any_column_loses_that_reading_alone(rgnp):
    rows = Path("examples/heat_readings.csv").read_text()
    Path("spoilt.csv").write_text(rows + "#DIV/0!,0.4,0.4\n0.4,#REF!,0.4\n0.4,0.4,#VALUE!\n")
    command = "infer heat {} --noise 0.02 --set amp=1.5"
    assert rgnp(command.format("spoilt.csv")) == rgnp(command.format("examples/heat_readings.csv"))


def test_solve_and_audit(rgnp):
    rgnp(f"solve examples/heat.toml {SET} --grid 7 --out u.csv")
    table = np.loadtxt("u.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        table[:, 2], heat_exact(torch.from_numpy(table[:, :2]), 0.2, 1)[:, 0], atol=1e-4
    )
    assert (
        "audit passed" in rgnp("audit heat --cases 3 --plot audit.png")
        and imread("audit.png").std() > 0.1
    )
    assert json.loads(rgnp("audit heat --cases 3 --tolerance 2e-5 --json"))["status"] == "failed"
    assert json.loads(rgnp("evaluate heat --json"))["audit"]["status"] == "failed"


def test_outputs_and_the_domains_picture(rgnp):
    assert (
        rgnp(f"train examples/layers.toml --out wall {SMALL} --audit 3")
        .splitlines()[-1]
        .startswith("audit failed")
    )
    values = "--set foam=0.04 --set inside=290 --outputs loss"
    assert rgnp(f"predict wall {values} --grid 3").splitlines()[0].endswith("loss,loss_stddev")
    assert (
        rgnp("solve examples/ell.toml --set twist=1 --outputs torque --tolerance 0.01").count("\n")
        == 2
    )
    rgnp("check examples/patch.toml --plot domain.png")
    assert imread("domain.png").std() > 0.02


def test_two_loggers_files_give_one_posterior(rgnp):
    hours = torch.linspace(0, 0.75, 10).double()
    for name, amp in (("a.csv", 1.0), ("b.csv", 2.0)):
        u = [heat_exact(torch.stack([x + 0 * hours, hours], 1), 0.2, amp) for x in (0.3, 0.6)]
        rows = (torch.cat(u, 1) + 0.01 * torch.randn(10, 2)).tolist()
        lines = [f"21.12.2026 14:{5 * i:02},{a},{b}" for i, (a, b) in enumerate(rows)]
        Path(name).write_text("\n".join(["Logger 7", "When,P1,P2", "date,K,K", *lines]))
    flags = "--time When --origin 14:00 --time-unit h --sensor P1=u(x=0.3) --sensor P2=u(x=0.6) --set amp=1,2"
    found = json.loads(
        rgnp(f"infer heat a.csv b.csv {flags} --shared --json --plot p.png --draws d.csv")
    )
    assert found["kappa"]["mean"] == pytest.approx(0.2, abs=0.004) and imread("p.png").std() > 0.05
    assert found["u_noise"]["mean"] == pytest.approx(0.01, rel=0.4)
    draws = np.genfromtxt("d.csv", delimiter=",", names=True)
    assert draws["kappa"].std() == pytest.approx(found["kappa"]["stddev"], rel=0.1)
    assert set(json.loads(rgnp(f"infer heat a.csv b.csv {flags} --json"))) == {"a.csv", "b.csv"}
