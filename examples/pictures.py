"""Draws the gallery and the tutorial's pictures, training any model that is not in runs/ yet."""

from pathlib import Path

from rgnp_fast import load
from rgnp_fast.cli import main
from rgnp_fast.io import plots

EXAMPLES = Path(__file__).parent
RUNS, IMAGES = EXAMPLES.parent / "runs", EXAMPLES.parent / "docs" / "images"
VALUES = {
    "heat": ["kappa=0.21", "amp=1.5"],
    "wall": ["k=1.4", "h=10", "q=1000"],
    "shock": ["nu=0.003"],
    "allen_cahn": ["rate=5"],
    "steady_cavity": ["a=8"],
    "uniform_lid": ["Re=100"],
    "plate": ["rim=1"],
}


def rgnp(*arguments: object) -> None:
    if main([str(argument) for argument in arguments]):
        raise SystemExit(1)


for name, values in VALUES.items():
    if not (RUNS / name / "model.json").exists():
        rgnp("train", EXAMPLES / f"{name}.toml", "--out", RUNS / name)
    rgnp(
        "predict",
        RUNS / name,
        *(f"--set={v}" for v in values),
        "--grid=200",
        "--out",
        IMAGES / f"{name}.png",
    )
rgnp(
    "infer",
    RUNS / "heat",
    EXAMPLES / "heat_readings.csv",
    "--noise=0.02",
    "--set=amp=1.5",
    "--plot",
    IMAGES / "posterior.png",
)
plots.training(IMAGES / "training.png", load(RUNS / "heat").history)
