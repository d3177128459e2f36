"""The Triton kernels that are generated from expressions."""

import numpy as np
import pytest
import torch

from rgnp_fast.ops import pointwise
from rgnp_fast.ops.pointwise import reference
from rgnp_fast.ops.pointwise.triton_source import source_of
from rgnp_fast.symbolic import graph
from rgnp_fast.symbolic.curve import Curve
from rgnp_fast.symbolic.variables import coordinate

GPU = "cuda" if torch.cuda.is_available() else "cpu"


def on_triton(program, *inputs):
    return pointwise.run(program, *(t.to(GPU) for t in inputs), backend="triton").cpu()


@pytest.mark.parametrize("name", [*graph.FUNCTIONS, "pow", "atan2", "min", "max", "gate"])
def test_a_generated_kernel_has_each_function_and_its_adjoint(name):
    x = torch.linspace(-2.1, 2.2, 3 * 47).double().view(1, 3, 47)
    x = (
        x / 2.5 if name in ("asin", "acos") else x.abs() if name in ("log", "sqrt", "pow") else x
    ).requires_grad_()
    y = torch.tensor([-0.7, 0.3, 1.9]).view(1, 3, 1).requires_grad_()  # float32, and broadcast
    operands = [coordinate(0), coordinate(1)][: 1 if name in graph.FUNCTIONS else 2]
    root = graph.apply(name, *operands) * coordinate(1) + 0.1
    program = pointwise.Program([[coordinate(0)], [coordinate(1)]], [root, graph.ONE])
    found, expected = on_triton(program, x, y), reference.apply(program, x, y)
    seed = torch.randn_like(expected)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-14)
    torch.testing.assert_close(
        *(
            torch.autograd.grad(out, (x, y), seed, materialize_grads=True)
            for out in (found, expected)
        )
    )


@pytest.mark.parametrize("knots", [2, 3, 8, 37])
def test_a_generated_kernel_reads_a_table(knots):
    places, values = np.sort(np.random.default_rng(0).random((2, knots)))
    root = graph.lookup(Curve(places, values), coordinate(0))
    x = torch.tensor([-np.inf, -1, *places, *np.linspace(0, 1, 50), 2, np.inf, np.nan])
    found = on_triton(pointwise.Program([[coordinate(0)]], [root]), x.view(1, 1, -1))
    np.testing.assert_allclose(found.flatten(), np.interp(x, places, values), atol=1e-12)


def test_a_generated_kernel_holds_none_of_the_programs_names_or_numbers():
    name = graph.symbol("import os")
    source = source_of([[name]], [[1234.5678 * name]])
    assert "os" not in source.text.split() and "1234" not in source.text
    assert source.table == [1234.5678]
