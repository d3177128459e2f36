"""Every example, trained to a target and with no settings, beside an earlier commit's defaults.

    python -m benchmarks.races.gallery [NAME ...] [--sides target defaults release] [--set seed=1]
                                       [--commit REV | --installed FOLDER]

target     `target = 1e-3` and `inverse = false`, with the audit
defaults   no settings
release    no settings, at the other commit

Each time is that of `fit`, on one thread. This checkout scores every side's model on the same new cases.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

from benchmarks.accuracy import verdicts
from benchmarks.races.against_release import RELEASE, install, python
from benchmarks.records import RUNS, declare_settings, record
from rgnp_fast import load

SIDES = {"target": {"target": 1e-3, "inverse": False}, "defaults": {}, "release": {}}
NAMES = sorted(
    path.stem for path in verdicts.EXAMPLES.glob("*.toml") if "geometry" not in path.read_text()
)
TRAINER = """
import sys, time, warnings, torch
from rgnp_fast import fit
warnings.simplefilter("ignore")
torch.set_num_threads(1)
start = time.process_time()
fit(sys.argv[1], sys.argv[2], overwrite=True, progress=False)
print(time.process_time() - start)
"""


def known_as(name: str) -> str:
    return f"{name}.toml" if name in verdicts.SOLVED else name


def measure_release(name: str, package: Path) -> None:
    folder = RUNS / f"{name}-gallery_release"
    seconds = float(python(package, "-c", TRAINER, verdicts.EXAMPLES / f"{name}.toml", folder)[0])
    figures = verdicts.true_errors(model := load(folder), known_as(name))
    record(
        "gallery_release",
        known_as(name),
        minutes=seconds / 60,
        status=model.audit.status,
        **figures,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--installed", type=Path, help="a folder that holds the other rgnp_fast")
    declare_settings(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        if "release" in arguments.sides:
            other = arguments.installed or install(arguments.commit, Path(scratch))
        for name in arguments.names:
            for side in arguments.sides:
                if side == "release":
                    measure_release(name, other)
                else:
                    verdicts.measure(
                        known_as(name), f"gallery_{side}", **SIDES[side] | dict(arguments.set)
                    )
