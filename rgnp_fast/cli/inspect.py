"""`rgnp check` and `rgnp doctor`"""

import platform
from argparse import ArgumentParser, Namespace

import torch

from .. import __version__
from .._settings import resolve
from ..ops import __all__ as OPS
from ..ops import _backends, _extension
from ..physics.ansatz import derive
from ..physics.describe import describe
from ..physics.problem import Problem


def declare_check(command: ArgumentParser) -> None:
    command.add_argument("problem", help="a problem file, or a built-in's name")


def check(arguments: Namespace) -> None:
    """Show how a problem was understood: equations, B and D, scales and warnings."""
    problem = Problem.load(arguments.problem)
    print(describe(problem, derive(problem, resolve(problem, {}).fourier)))


def doctor(arguments: Namespace) -> None:
    """Show the back ends, instruction set and threads, and why one is unavailable."""
    print(
        f"rgnp-fast {__version__}, torch {torch.__version__}, Python {platform.python_version()}, {platform.machine()}"
    )
    if _extension.failure:
        print(f"native: {_extension.failure}")
    else:
        native = _extension.native
        print(
            f"instruction set: {native.instruction_set()} (this processor runs {', '.join(native.instruction_sets())})"
        )
    pool = "shared with torch" if _extension.shares_threads else "started for each call"
    print(f"threads: {torch.get_num_threads()}, {pool}")
    gpus = [torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())]
    print(f"GPUs: {', '.join(gpus) or 'none that torch can see'}")
    for device in ("cpu", "cuda"):
        print(f"\nOn {device}" + " (if there were a GPU)" * (device == "cuda" and not gpus))
        for op in OPS:
            large, small = (
                _backends.choose(None, op, device, size) for size in (_backends.SMALL, 0)
            )
            print(
                f"  {op}: uses {large}"
                + f", or {small} below {_backends.SMALL:,} numbers" * (small != large)
            )
            for backend in _backends.BACKENDS[1:]:
                if backend != large and op in _backends.IMPLEMENTS[backend]:
                    reason = _backends.obstacle(backend, op, device)
                    print(
                        f"    {backend}: "
                        + (
                            f"unavailable: {reason}"
                            if reason
                            else f"available by name; {large} is preferred"
                        )
                    )
