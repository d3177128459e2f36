"""Expressions: the parser, the graph's derivatives and the register machine, against SymPy."""

import pickle

import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st

from rgnp_fast.ops import extension, pointwise
from rgnp_fast.ops.pointwise import reference
from rgnp_fast.problem.parser import Parser
from rgnp_fast.problem.scope import Scope
from rgnp_fast.symbolic import graph
from rgnp_fast.symbolic.variables import coordinate

X, Y = sympy.symbols("x y", real=True)
UNARY = {
    **{f"{name}({{}})": getattr(sympy, name) for name in ("sin", "cos", "tanh", "erf")},
    **{
        f"{name}(sin({{}}))": lambda e, n=name: getattr(sympy, n)(sympy.sin(e))
        for name in ("tan", "sinh", "cosh", "exp")
    },
    "log(1 + ({})^2)": lambda e: sympy.log(1 + e**2),
    "sqrt(2 + cos({}))": lambda e: sympy.sqrt(2 + sympy.cos(e)),
    "softplus(sin({}))": lambda e: sympy.log(1 + sympy.exp(sympy.sin(e))),
    "chebyshev(3, {})": lambda e: 4 * e**3 - 3 * e,
    "-({})**2": lambda e: -(e**2),
    "dx({})": lambda e: e.diff(X),
    "dy({})": lambda e: e.diff(Y),
}
BINARY = {
    "{} + {}": lambda a, b: a + b,
    "({}) - ({})": lambda a, b: a - b,
    "({})*({})": lambda a, b: a * b,
    "({}) / (2 + sin({}))": lambda a, b: a / (2 + sympy.sin(b)),
    "(2 + sin({}))^-cos({})": lambda a, b: (2 + sympy.sin(a)) ** -sympy.cos(b),
}


def combined(table, *children):
    return st.tuples(st.sampled_from(list(table)), *children).map(
        lambda t: (t[0].format(*(c[0] for c in t[1:])), table[t[0]](*(c[1] for c in t[1:])))
    )


expressions = st.recursive(
    st.sampled_from(
        [("x", X), ("y", Y), ("x*y", X * Y), ("1.5", sympy.Rational(3, 2)), ("pi", sympy.pi)]
    ),
    lambda inner: combined(UNARY, inner) | combined(BINARY, inner, inner),
    max_leaves=5,
)


@given(expressions, expressions)
def test_values_and_gradients(first, second):
    scope = Scope({"x": (0, 1), "y": (0, 1)}, {"x": coordinate(0), "y": coordinate(1)})
    parsed = Parser(f"({first[0]}) * x + {second[0]}", "test", scope).expression()
    exact = first[1] * X + second[1]
    assert pickle.loads(pickle.dumps(parsed)) is parsed
    program = pointwise.Program([[coordinate(0)], [coordinate(1)]], [parsed])
    x = torch.rand(1, 3, 47).double().requires_grad_()
    y = torch.rand(1, 3, 1).double().requires_grad_()
    wanted = sympy.lambdify((X, Y), [exact, exact.diff(X), exact.diff(Y)], "scipy")(
        x.detach().numpy(), y.detach().numpy()
    )
    value, of_x, of_y = (torch.as_tensor(w, dtype=torch.float64).expand(1, 3, 47) for w in wanted)
    for backend in ("native", "reference"):
        out = pointwise.run(program, x, y, backend=backend)
        found = out, *torch.autograd.grad(out.sum() + 0 * (x.sum() + y.sum()), (x, y))
        torch.testing.assert_close(
            found, (value, of_x, of_y.sum(2, keepdim=True)), rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("isa", extension.native.instruction_sets())
@pytest.mark.parametrize("name", graph.FUNCTIONS)
def test_functions_over_their_whole_range(name, isa):
    sizes = torch.cat(
        [
            torch.logspace(-12, 2.8, 1024, dtype=torch.float64),
            torch.tensor([0, 1e4, 1e9, torch.inf, torch.nan]),
        ]
    )
    x = torch.cat([sizes, -sizes]).view(1, 1, -1)
    program = pointwise.Program([[coordinate(0)]], [graph.apply(name, coordinate(0))])
    before = extension.native.instruction_set()
    extension.native.use_instruction_set(isa)
    found = pointwise.run(program, x, backend="native")
    extension.native.use_instruction_set(before)
    expected = torch.where(x.isnan(), x, reference.apply(program, x))
    torch.testing.assert_close(found, expected, rtol=1e-13, atol=1e-15, equal_nan=True)
