"""What a run may use, and what it may not share."""

import runpy
import sys
from pathlib import Path

import h5py
import pytest
from problems import HEAT

from rgnp_fast import InputError, Problem, fit, load
from rgnp_fast.cli import main
from rgnp_fast.limits import installed_memory

ROOT = Path(__file__).parents[1]
GIB = 1 << 30


@pytest.mark.parametrize(
    "entry, files",
    [
        ("0::/", {"memory.max": GIB}),
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": GIB}),
        ("5:cpu,memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": GIB}),
        ("5:memory:/docker/abc", {"memory/memory.limit_in_bytes": GIB}),
    ],
)
def test_a_control_group_limits_the_memory(tmp_path, entry, files):
    assert installed_memory(tmp_path) > GIB
    for name, text in {
        "proc/self/cgroup": entry,
        **{f"sys/fs/cgroup/{n}": v for n, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert installed_memory(tmp_path) == GIB


@pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
def test_a_second_run_in_one_folder_is_refused(tmp_path):
    folder, brief, refused = tmp_path / "new", {"steps": 2, "audit": 0, "progress": False}, []

    def meanwhile(step, model):
        with pytest.raises(InputError, match="another run is writing") as error:
            fit(Problem(**HEAT), folder, overwrite=True, **brief)
        refused.append(error)

    model = fit(Problem(**HEAT), folder, callback=meanwhile, **brief)
    assert refused and load(folder).history == model.history
    fit(Problem(**HEAT), folder, overwrite=True, **brief)


def test_an_hdf5_file_is_named_as_one(heat_basis, tmp_path):
    with h5py.File(tmp_path / "readings.h5", "w") as file:
        file["u"] = [1.0, 2.0]
    with pytest.raises(InputError, match="is an HDF5 file"):
        heat_basis.infer(tmp_path / "readings.h5")


def test_a_piped_solve_reports_on_stderr(monkeypatch, capsys):
    monkeypatch.setattr("rgnp_fast.progress._Lines.is_due", True)
    assert (
        main(
            [
                "solve",
                str(ROOT / "examples/heat.toml"),
                "--set",
                "kappa=0.1",
                "--set",
                "amp=1",
                "--grid",
                "2",
            ]
        )
        == 0
    )
    printed = capsys.readouterr()
    assert "solving" in printed.err and "solving" not in printed.out


SCRIPTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "benchmarks").rglob("*.py"))
    if "__main__" in path.read_text()
]


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("script", SCRIPTS)
def test_a_benchmark_gives_help(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, "--help"])
    try:
        with pytest.raises(SystemExit, match="^0$"):
            runpy.run_module(script, run_name="__main__")
    except ModuleNotFoundError as error:
        pytest.skip(f"it needs {error.name}")
    assert capsys.readouterr().out.startswith("usage:")
