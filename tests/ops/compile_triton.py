"""Compiles every Triton configuration that the ops can launch. It needs no GPU, but it must run in a
process of its own, without the interpreter."""

import itertools
import sys

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from rgnp_fast.ops.lowrank_log_prob import triton as density
from rgnp_fast.ops.mlp_jet import config as network_config
from rgnp_fast.ops.mlp_jet import triton as network
from rgnp_fast.ops.nw_project import config as projection_config
from rgnp_fast.ops.nw_project import triton as projection
from rgnp_fast.ops.nw_project import triton_linear
from rgnp_fast.ops.nw_project.layout import Tiles
from rgnp_fast.ops.nw_project.linear import Bell, Points
from rgnp_fast.ops.nw_project.plan import Stencil
from rgnp_fast.ops.pointwise import Program
from rgnp_fast.ops.pointwise import triton as pointwise
from rgnp_fast.symbolic.curve import Curve
from rgnp_fast.symbolic.graph import FUNCTIONS, apply, lookup
from rgnp_fast.symbolic.jets import closure
from rgnp_fast.symbolic.variables import coordinate

SHARED_BYTES = {75: 64 * 1024, 80: 163 * 1024, 90: 227 * 1024}
TYPES = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.int32: "*i32",
    torch.int8: "*i8",
    torch.int64: "*i64",
}
launches = {}


def note(kernel, programs, *arguments, **constants):
    types = [TYPES[a.dtype] if isinstance(a, torch.Tensor) else "i32" for a in arguments]
    signature = dict(zip(kernel.arg_names, types, strict=False)) | dict.fromkeys(
        constants, "constexpr"
    )
    launches[kernel, *types, *constants.items()] = ASTSource(kernel, signature, constants)


def exercise(module, config, *inputs):
    module.launch = note
    results = module.allocate(config, inputs, True)
    module.forward(config, inputs, results)
    module.backward(config, inputs, results, results[0], [True] * len(inputs))


def exercise_linear_time(dims, series):
    triton_linear.launch, kernels, axes = note, triton_linear.Kernels(), [np.arange(2.0)] * dims
    points = Points(torch.ones(1, 3, dims), torch.ones(1, 3, 1), None)
    stencil = Stencil([0], (Tiles(0.0, 2.0, 1),) * dims, 1.0, 1.0, series)
    sums = torch.ones(2, 1, *[2] * dims)
    kernels.spread(points, stencil, axes, sums)
    kernels.gather(points, stencil, axes, sums, points.v, None, True)
    kernels.blur(torch.ones(1, 2, 1), axes[0], axes[0], Bell(1.0, 1.0, 1.0), sums, True)


for dtype in (torch.float32, torch.float64):
    torch.set_default_dtype(dtype)
    for kernel, eps, dims in itertools.product(
        projection_config.KERNELS, (0.0, 1e-6), (1, 2, 3, 4)
    ):
        tensors = (
            torch.ones(2, 3, 2),
            torch.ones(2, 3, dims),
            torch.ones(2),
            *[torch.ones(2)] * dims,
        )
        exercise(projection, projection_config.Config(kernel, eps), *tensors)
    for rank in range(density.TRITON_RANK + 1):
        exercise(
            density,
            None,
            torch.ones(2, 3),
            torch.ones(2, 3),
            torch.ones(2, 3, rank),
            torch.ones(2, 3),
        )
    kinds = [(order, "silu") for order in range(9)] + [(2, a) for a in network_config.ACTIVATIONS]
    for order, activation in kinds:
        layout = closure([(0,) * order])
        exercise(
            network,
            network_config.Config(layout, activation=activation),
            torch.ones(len(layout), 1, 2),
            torch.ones(2, 2),
            torch.ones(3, 1),
        )

for dtype in (torch.float32, torch.float64):
    torch.set_default_dtype(dtype)
    for dims, series in itertools.product((1, 2, 3, 4), (None, np.ones((2, 3)))):
        exercise_linear_time(dims, series)

every = [apply(name, coordinate(0)) for name in FUNCTIONS]
every += [
    apply(name, coordinate(0), coordinate(1)) for name in ("pow", "atan2", "min", "max", "gate")
]
every.append(lookup(Curve([0, 1, 2], [0, 1, 4]), coordinate(0)))
program = Program([[coordinate(0), coordinate(1)]], every, torch.float32)
exercise(pointwise, program, torch.ones(2, 2, 3))

capability = int(sys.argv[1])
share, shares = map(int, sys.argv[2:])
chosen = [launch for i, launch in enumerate(launches.items()) if i // 2 % shares == share]
for key, source in chosen:
    compiled = triton.compile(
        source, GPUTarget("cuda", capability, 32), {"num_warps": 4, "num_stages": 1}
    )
    assert compiled.metadata.shared <= SHARED_BYTES[capability], key
    assert "tf32" not in compiled.asm["ptx"], key
print(len(chosen))
