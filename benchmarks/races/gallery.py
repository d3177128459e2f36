"""The examples in one and two dimensions, trained to a target and with no settings.

    python -m benchmarks.races.gallery [NAME ...] [--sides target defaults] [--set seed=1]

target     `target = 1e-3` and `inverse = false`, with the audit
defaults   no settings

Each time is that of `fit`, on one thread. Both sides' models are scored on the same new cases.
"""

import argparse
import warnings

from benchmarks.accuracy import verdicts
from benchmarks.records import declare_settings

SIDES = {"target": {"target": 1e-3, "inverse": False}, "defaults": {}}
NAMES = sorted({*verdicts.REAL, *verdicts.FUNCTIONS, *verdicts.SOLVED, "heat"} - {"lynx"})


def known_as(name: str) -> str:
    return f"{name}.toml" if name in verdicts.SOLVED else name


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    declare_settings(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.names:
        for side in arguments.sides:
            settings = SIDES[side] | dict(arguments.set)
            verdicts.measure(known_as(name), f"gallery_{side}", **settings)
