"""Draws the gallery and the tutorials' pictures, training any model that is not in runs/ yet.

python examples/pictures.py [NAME ...]
"""

import os
import shutil
import sys
from pathlib import Path

from rgnp_fast import load
from rgnp_fast.cli import main
from rgnp_fast.plots import fields as plots

EXAMPLES = Path(__file__).parent
RUNS = Path(os.environ.get("RGNP_RUNS", EXAMPLES.parent / "runs"))
IMAGES = EXAMPLES.parent / "docs" / "images"
VALUES = {
    "heat_sink": "P=10 h=50 H=0.02",
    "heat": "kappa=0.21 amp=1.5",
    "wall": "k=1.4 h=10 q=1000",
    "shock": "nu=0.003",
    "allen_cahn": "rate=5",
    "schrodinger": "g=1",
    "cylinder": "nu=0.001",
    "steady_cavity": "a=8",
    "uniform_lid": "Re=100",
    "plate": "rim=1",
    "layers": "foam=0.04 inside=293",
    "inclusion": "r=0.4 g=1",
    "point_source": "at=0.44 power=1.8",
    "beam": "at=1.8 load=11000",
    "tent": "kappa=0.092",
    "furnace": "h=120",
    "patch": "loss=1.6",
    "ell": "twist=1",
    "pipe": "E=2e+11 p=4.4e+07",
    "holed_plate": "r=0.02",
    "void": "r=0.02 nu=0.3",
    "slug": "v=0.78 D=0.055",
    "korendijk": "k=66 Ss=2.5e-5",
    "cantilever": "E=2e11",
    "helmholtz": "k=50",
}
SOLIDS = {  # the values, and the columns that are drawn
    "thick_plate": ("nu=0.3", "w"),
    "cylinder3d": ("nu=0.001", "u,p"),
    "elbow": ("nu=2e-5 speed=0.06", "p"),
    "hot_cube": ("Ra=1e5", "T,w"),
}
DUTY = ["--set=P=normal(14, 1.5)", "--set=h=[25, 45]"]
ANSWERS = {  # on the heat sink
    "risk": ["propagate", *DUTY, "--set=H=0.02", "--outputs=peak", "--exceeds=85"],
    "shares": ["sensitivity", "--set=H=0.02", "--outputs=T"],
    "design": ["optimize", *DUTY, "--minimize=mass", "--over=H", "--subject-to=peak <= 85"],
    "sensors": ["sensors", "--count=3", "--noise=0.1", "--set=H=0.02"],
}
SHEET = "--time Date --time Clock --origin 08:30 --time-unit min --sensor P1=s(r=25) --sensor P2=s(r=80)"
POSTERIORS = {  # a picture's model, readings and flags
    "posterior": ("heat", "heat_readings.csv", "--noise 0.02 --set amp=1.5"),
    "pumping": ("pumping", "pumping_sheet.csv", f"{SHEET} --noise-model student"),
    "source_map": ("source_map", "source_readings.csv", "--noise 0.005"),
    "darcy": ("darcy", "darcy_readings.csv", "--noise 0.005"),
}


def rgnp(*arguments: object) -> None:
    if main([str(argument) for argument in arguments]):
        raise SystemExit(1)


def trained(name: str) -> Path:
    if not (RUNS / name / "model.json").exists():
        rgnp("train", EXAMPLES / f"{name}.toml", "--out", RUNS / name)
    return RUNS / name


def photograph(page: Path, path: Path) -> None:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1060, "height": 540})
        tab.goto(page.absolute().as_uri())
        tab.screenshot(path=path)


for picture in sys.argv[1:] or [
    *VALUES,
    *SOLIDS,
    *POSTERIORS,
    *ANSWERS,
    "page",
    "part",
    "training",
]:
    path = IMAGES / f"{picture}.png"
    if picture in VALUES:
        problem = load(trained(picture)).problem
        flags = [f"--set={value}" for value in VALUES[picture].split()]
        flags += ["--outputs", ",".join([*problem.fields, *problem.outputs])]
        rgnp("predict", RUNS / picture, *flags, "--grid=200", "--out", path)
    elif picture in POSTERIORS:
        name, readings, layout = POSTERIORS[picture]
        rgnp("infer", trained(name), EXAMPLES / readings, *layout.split(), "--plot", path)
    elif picture in SOLIDS:
        values, columns = SOLIDS[picture]
        flags = [*(f"--set={value}" for value in values.split()), f"--outputs={columns}"]
        rgnp("predict", trained(picture), *flags, "--grid=150", "--out", path)
    elif picture in ANSWERS:
        rgnp(*ANSWERS[picture], trained("heat_sink"), "--plot", path)
    elif picture == "page":
        rgnp("export", trained("heat_sink"), page := RUNS / "heat_sink.html")
        photograph(page, path)
    elif picture == "part":
        rgnp("check", EXAMPLES / "heat_sink.toml", "--plot", path)
    else:
        plots.training(path, load(trained("heat")).history, "estimated error")
