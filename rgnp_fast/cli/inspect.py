"""`rgnp check` and `rgnp doctor`"""

import platform
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import torch

from .. import __version__
from ..atomic import replacing
from ..forward.settings import resolve
from ..network.ansatz.derive import derive_for_basis
from ..network.ansatz.describe import describe
from ..ops import __all__ as OPS
from ..ops import backends, extension
from ..problem.pde import PDE
from ..problem.problem import load_pde
from . import options


def declare_check(command: ArgumentParser) -> None:
    command.add_argument("problem", help="a problem file, or a built-in's name")
    command.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the domain with its conditions; or as .html, a page that names a part's faces",
    )


def _draw(pde: PDE, path: Path) -> None:
    if path.suffix.lower() != ".html":
        from ..plots import diagram

        return diagram.draw(pde.domain, pde, path)
    from ..exporting.faces_page import faces_page

    with replacing(path) as partial:
        partial.write_text(faces_page(pde.domain, pde.name), encoding="utf-8")


def check(arguments: Namespace) -> None:
    """Show how a problem was understood: equations, B and D, scales and warnings."""
    if arguments.plot:
        options.check_output(arguments.plot, (*options.PICTURES, ".html"))
    pde = load_pde(arguments.problem)
    print(describe(pde, derive_for_basis(pde, resolve(pde, {}).fourier)))
    if arguments.plot:
        _draw(pde, arguments.plot)
        print(f"wrote {arguments.plot}", file=sys.stderr)


def doctor(arguments: Namespace) -> None:
    """Show the back ends, instruction set and threads, and why one is unavailable."""
    print(
        f"rgnp-fast {__version__}, torch {torch.__version__}, Python {platform.python_version()}, {platform.machine()}"
    )
    if extension.failure:
        print(f"native: {extension.failure}")
    else:
        native = extension.native
        print(
            f"instruction set: {native.instruction_set()} (this processor runs {', '.join(native.instruction_sets())})"
        )
    pool = "shared with torch" if extension.shares_threads else "started for each call"
    print(f"threads: {torch.get_num_threads()}, {pool}")
    gpus = [torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())]
    print(f"GPUs: {', '.join(gpus) or 'none that torch can see'}")
    for device in ("cpu", "cuda"):
        print(f"\nOn {device}" + " (if there were a GPU)" * (device == "cuda" and not gpus))
        for op in OPS:
            large, small = (backends.choose(None, op, device, size) for size in (backends.SMALL, 0))
            print(
                f"  {op}: uses {large}"
                + f", or {small} below {backends.SMALL:,} numbers" * (small != large)
            )
            for backend in backends.BACKENDS[1:]:
                if backend != large and op in backends.IMPLEMENTS[backend]:
                    reason = backends.obstacle(backend, op, device)
                    by_name = f"available by name; {large} is preferred"
                    print(f"    {backend}: " + (f"unavailable: {reason}" if reason else by_name))
