"""`rgnp bench`"""

import dataclasses
import json
import sys
from argparse import ArgumentParser, Namespace
from typing import Any

import torch

from ...errors import BackendError, InputError, suggest
from ...forward.settings import usable_device
from ...ops import backends
from . import races, step, timing
from .size import Size
from .timing import OURS, Outcome

_RACES = {**races.OPS, "step": step.step}


def declare(command: ArgumentParser) -> None:
    command.add_argument(
        "ops", nargs="*", metavar="OP", help=f"{', '.join(_RACES)}; by default all"
    )
    command.add_argument(
        "--size",
        default="",
        metavar="NAME=VALUE,...",
        help="such as batch=3,points=700,dims=2,channels=5,lattice=17. The names are "
        + ", ".join(field.name for field in dataclasses.fields(Size)),
    )
    command.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    command.add_argument("--backend", choices=backends.BACKENDS, help="ours; by default the best")
    command.add_argument(
        "--no-compile",
        action="store_true",
        help="leave out the rivals under torch.compile, which are slow to start",
    )
    command.add_argument("--json", action="store_true", help="print the figures as JSON")


def _as_table(op: str, outcome: Outcome) -> str:
    checked = "its ops agree" if op == "step" else "agrees"
    lines = [f"{op}: {checked} with plain torch to {outcome.difference:.0e}"]
    width = max(map(len, [*outcome.timings, *outcome.left_out]))
    for name, (ms, mib) in sorted(outcome.timings.items(), key=lambda item: item[1].ms[1]):
        memory = "" if mib is None else f"{mib:,.0f} MiB"
        ratio = "" if name == OURS else f"{outcome.ratio(name):,.2f} times as long"
        time = f"{ms[1]:,.0f}" if ms[1] >= 100 else f"{ms[1]:#.3g}"
        lines.append(f"  {name:{width}}  {time:>7} ms  {memory:>10}  {ratio}".rstrip())
    lines += [f"  {name:{width}}  left out: {why}" for name, why in outcome.left_out.items()]
    return "\n".join(lines)


def _as_record(op: str, outcome: Outcome) -> dict[str, Any]:
    rival = outcome.fastest_rival
    return {
        "op": op,
        "difference": outcome.difference,
        "fastest_rival": rival,
        "ratio": None if rival is None else outcome.ratio(rival),
        "contenders": {
            name: {"ms": ms[1], "quartiles": ms[::2], "mib": mib}
            for name, (ms, mib) in outcome.timings.items()
        },
        "left_out": outcome.left_out,
    }


def run(arguments: Namespace) -> None:
    """Race each op, and the training step, against the best plain torch, forward and backward."""
    size = Size.parse(arguments.size)
    device = usable_device(arguments.device)
    backend = arguments.backend
    for op in arguments.ops:
        if op not in _RACES:
            raise InputError(f"there is no race of {op!r:.40}.{suggest(op, _RACES)}")
    chosen = list(dict.fromkeys(arguments.ops or _RACES))
    for op in list(chosen) if backend else ():
        if reason := backends.obstacle(backend, "nw_project" if op == "step" else op, device.type):
            if arguments.ops or len(chosen) == 1:
                raise BackendError(f"{op} cannot run on backend '{backend}': {reason}")
            print(f"note: {op} is left out on backend '{backend}': {reason}", file=sys.stderr)
            chosen.remove(op)
    conditions, records = races.Conditions(device, backend, not arguments.no_compile), []
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    for op in chosen:
        print(f"racing {op} on {where}, with {torch.get_num_threads()} thread(s)", file=sys.stderr)
        torch.manual_seed(0)
        with torch.cuda.device(device if device.type == "cuda" else -1):
            outcome = timing.run(_RACES[op](size, conditions), device)
        records.append(_as_record(op, outcome))
        if not arguments.json:
            print(_as_table(op, outcome), flush=True)
    if arguments.json:
        about = {"device": str(device), "backend": backend, "threads": torch.get_num_threads()}
        report = {**about, "torch": torch.__version__, "size": vars(size), "races": records}
        print(json.dumps(report, indent=1))
