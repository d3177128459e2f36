"""The network by physics alone, with no other settings, on parts from mesh files whose solutions are known.

python -m benchmarks.accuracy.parts_by_physics [NAME ...]
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skfem
import torch

from benchmarks.accuracy.verdicts import rms
from benchmarks.records import clock, record
from rgnp_fast import Problem, fit
from rgnp_fast.api.model import surrogate_of


def annulus() -> skfem.Mesh:
    strip = skfem.MeshTri2.from_mesh(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, n) for n in (4, 25)])
    )
    r, angle = 1 + strip.doflocs[0], 2 * np.pi * strip.doflocs[1]
    return skfem.MeshTri2(np.array([r * np.cos(angle), r * np.sin(angle)]), strip.t)


def block() -> skfem.Mesh:
    return skfem.MeshHex.init_tensor(
        np.linspace(0, 2, 5), np.linspace(0, 1, 3), np.linspace(0, 1, 3)
    )


class Part(NamedTuple):
    mesh: Callable[[], skfem.Mesh]
    keys: dict
    exact: Callable  # of points [N, D], and the one parameter


PARTS = {
    "annulus": Part(
        annulus,
        {
            "boundaries": {"bore": "x^2 + y^2 < 1.1"},
            "equations": "laplacian(T) = 0",
            "conditions": ["T(bore) = 100", "-dn(T)(rest) = h * (T - 20)"],
        },
        lambda x, h: 100 - 80 * np.log(np.hypot(*x.T)) / (np.log(2) + 0.5 / h),
    ),
    "ball": Part(
        lambda: skfem.MeshTet2.init_ball(2),
        {"equations": "laplacian(T) = -6", "conditions": "-dn(T)(rest) = h * T"},
        lambda x, h: 1 + 2 / h - (x * x).sum(1),
    ),
    "block": Part(
        block,
        {
            "equations": "laplacian(T) = h * T",
            "conditions": ["T(x=0) = cos(pi * y)", "dn(T)(rest) = 0"],
        },
        lambda x, h: (
            np.cos(np.pi * x[:, 1])
            * np.cosh((m := (h + np.pi**2) ** 0.5) * (2 - x[:, 0]))
            / np.cosh(2 * m)
        ),
    ),
}


def measure(name: str, folder: Path) -> None:
    part, start = PARTS[name], clock()
    part.mesh().save(path := folder / f"{name}.vtu")
    problem = Problem(geometry=path, fields=["T"], unknown={"h": (0.5, 4)}, **part.keys)
    model = fit(problem, teach="never", progress=False)
    seconds, domain, errors = clock() - start, surrogate_of(model).domain, []
    unit = torch.rand(1, 4000, domain.dims, generator=torch.Generator().manual_seed(0)).double()
    x = domain.from_unit(unit[domain.contains(unit, unit.new_ones(1, 1))]).numpy()
    for h in np.linspace(0.5, 4, 15):
        exact = part.exact(x, h)
        errors.append(rms(model.predict(x, [h]).mean.flatten().numpy() - exact) / exact.std())
    audit = model.audit
    record(
        "parts_by_physics",
        name,
        seconds=seconds,
        error=rms(errors),
        status=audit.status,
        audit=audit.error,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PARTS))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for name in parser.parse_args().names:
            measure(name, Path(scratch))
