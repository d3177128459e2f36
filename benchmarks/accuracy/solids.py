"""Parts and flows in three dimensions, fitted with no settings, beside published values.

    python -m benchmarks.accuracy.solids [NAME ...] [--runs N]

Each fit is a process of its own, from start to end, and a seed of its own. The figures are the medians.
"""

import argparse
import os
import tempfile
import warnings
from statistics import median

import torch

from benchmarks.accuracy.verdicts import EXAMPLES
from benchmarks.races.against_release import ROOT, python
from benchmarks.records import RUNS, record
from rgnp_fast import load

# Each example's parameters, and its outputs there. The sources are in the files' first lines.
VALUES = {
    "bare_heat_sink": [
        (
            {"P": 10, "h": 50, "k": 200, "H": 0.02},
            {"peak": 45.08, "junction": 44.56, "mass": 0.03888},
        )
    ],
    "thick_plate": [({"nu": 0.3}, {"syy": -5.38e6})],
    "thermal_bridge": [({"iron": 50}, {"flow": 0.540, "warmest": 0.805})],
    "hot_cube": [
        ({"Ra": Ra}, {"nusselt": nusselt})
        for Ra, nusselt in ((1e3, 1.0700), (1e4, 2.0542), (1e5, 4.3370))
    ],
    "cylinder3d": [({"nu": 0.001}, {"force[0]": 6.18533, "force[1]": 0.009401, "drop": 0.1708})],
    "elbow": [({"nu": 4e-5, "speed": 0.04}, {"drop": 0.021581})],
}


def measure(name: str, runs: int) -> None:
    rows, verdicts = [], []
    for seed in range(runs):
        flags = ["--out", folder := RUNS / name, "--overwrite", f"--seed={seed}"]
        with tempfile.TemporaryDirectory() as os.environ["RGNP_CACHE"]:  # so it is meshed anew
            path = EXAMPLES / f"{name}.toml"
            _, seconds, mib = python(ROOT, "-m", "rgnp_fast", "train", path, *flags)
        model = load(folder)
        found = [
            model.predict(None, at, outputs=list(own)).mean.flatten() for at, own in VALUES[name]
        ]
        rows.append([seconds, mib / 1024, model.audit.error, *torch.cat(found).tolist()])
        verdicts.append(model.audit.status)
    seconds, gib, error, *values = map(median, zip(*rows, strict=True))
    published = [pair for _, own in VALUES[name] for pair in own.items()]
    outputs = [[*pair, value] for pair, value in zip(published, values, strict=True)]
    figures = {"seconds": seconds, "gib": gib, "audit": error, "outputs": outputs}
    record("solids", name, emulator=model.emulator, verdicts=verdicts, **figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(VALUES))
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.names:
        measure(name, arguments.runs)
