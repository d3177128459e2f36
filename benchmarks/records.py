"""Where the end-to-end runs keep their figures: a JSON file each, under `runs/results`."""

import argparse
import json
import os
import platform
import re
import time
from pathlib import Path
from typing import Any

import torch

RUNS = Path(os.environ.get("RGNP_RUNS", Path(__file__).parents[1] / "runs"))


def clock() -> float:
    """Seconds. A run on one thread counts processor time, so that it can share the machine."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def processor() -> str:
    """The processor's family where Linux names it, and otherwise its architecture."""
    info = Path("/proc/cpuinfo")
    family = re.search(r"EPYC|Ryzen|Xeon|Core\b", info.read_text() if info.exists() else "")
    return family[0] if family else platform.machine()


def record(group: str, name: str, start: float | None = None, **figures: Any) -> None:
    """`start` is a `clock()` from which to count the minutes."""
    if start is not None:
        figures["minutes"] = (clock() - start) / 60
    figures |= {"threads": torch.get_num_threads(), "processor": processor()}
    folder = RUNS / "results" / group
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(figures))
    print(
        name,
        json.dumps(json.loads(json.dumps(figures), parse_float=lambda s: float(f"{float(s):.3g}"))),
        flush=True,
    )


def recorded(group: str) -> dict[str, Any]:
    return {
        p.stem: json.loads(p.read_text()) for p in sorted((RUNS / "results" / group).glob("*.json"))
    }


def declare_settings(parser: argparse.ArgumentParser) -> None:
    """Adds `--set NAME=VALUE`, whose values are (name, value) pairs for `fit`."""

    def setting(text: str) -> tuple[str, float | str]:
        name, _, value = text.partition("=")
        return name, float(value) if value[:1].isdigit() else value

    parser.add_argument("--set", action="append", default=[], type=setting, metavar="NAME=VALUE")


def command_line(description: str | None, takes_names: bool = False) -> list[str]:
    """For a script with no options: gives help if that is asked for, and returns any names."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    if takes_names:
        parser.add_argument("names", nargs="*")
    return getattr(parser.parse_args(), "names", [])
