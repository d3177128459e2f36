"""Derivatives of expressions: forward, in reverse, and along the axes of a domain."""

import math
from collections.abc import Callable, Sequence

from .graph import ONE, ZERO, Expr, apply, lookup, ordered, rebuilt, series, symbol, total
from .jets import Axes, Layout
from .variables import FIELD, coordinate

_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {  # of y = f(x)
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "sqrt": lambda x, y: 0.5 / y,
    "abs": lambda x, y: apply("sign", x),
    # These three are zero at almost every point. `problem/interfaces.py` accounts for the rest.
    "sign": lambda x, y: ZERO,
    "step": lambda x, y: ZERO,
    "delta": lambda x, y: ZERO,
    "outline": lambda x, y: ONE,
    "asin": lambda x, y: 1 / apply("sqrt", 1 - x * x),
    "acos": lambda x, y: -1 / apply("sqrt", 1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
    "lookup": lambda x, y: lookup(y.value.slope, x) if y.value.slope else ZERO,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
    "softplus": lambda x, y: apply("sigmoid", x),
    "sigmoid": lambda x, y: y * (1 - y),
}


def _chain(node: Expr, index: int, change: Expr) -> Expr:
    """`change` times the node's partial derivative in one operand."""
    if change is ZERO or node.op == "add":
        return change
    if node.op == "cellwise":
        return ZERO
    if node.op in _SLOPES:
        slope = _SLOPES[node.op](node.args[0], node)
        return ZERO if slope is ZERO else change * slope
    if node.op == "series":
        dims = len(node.value.orders)
        if index < dims:
            return change * series(node.value.slope(index), node.args)
        alone = [ONE if i == index else ZERO for i in range(dims, len(node.args))]
        return change * series(node.value, [*node.args[:dims], *alone])
    a, b = node.args
    if node.op == "gate":
        return apply("gate", a, change) if index else ZERO
    if node.op in ("min", "max"):
        second_wins = apply("step", a - b if node.op == "min" else b - a)
        return apply("gate", second_wins if index else 1 - second_wins, change)
    if node.op == "atan2":
        return change * (-a if index else b) / (a * a + b * b)
    if node.op == "sub":
        return -change if index else change
    if node.op == "mul":
        return change * (a if index else b)
    if node.op == "div":
        return change * (1 / b) * (-node if index else 1)
    return change * (node * apply("log", a) if index else b * a ** (b - 1))


def derivative(roots: Sequence[Expr], of_symbol: Callable[[Expr], Expr]) -> list[Expr]:
    """The derivative of each root, given that of every symbol."""
    d: dict[Expr, Expr] = {}
    for node in ordered(roots):
        if node.op == "symbol":
            d[node] = of_symbol(node)
        elif all(d[arg] is ZERO for arg in node.args):
            d[node] = ZERO
        elif node.op == "mul" and node.args[0] is node.args[1]:
            d[node] = 2 * (node.args[0] * d[node.args[0]])
        else:
            d[node] = total(_chain(node, i, d[arg]) for i, arg in enumerate(node.args))
    return [d[root] for root in roots]


def partial(roots: Sequence[Expr], variable: Expr) -> list[Expr]:
    return derivative(roots, lambda s: ONE if s is variable else ZERO)


def adjoint(roots: Sequence[Expr], seeds: Sequence[Expr], variables: Sequence[Expr]) -> list[Expr]:
    """The gradient of sum(seed * root) in each variable, by one reverse sweep."""
    nodes, live = ordered(roots), set(variables)
    for node in nodes:
        if any(arg in live for arg in node.args):
            live.add(node)
    # A branch that was not taken may hold NaN, which its gradient of 0 must not pick up.
    branches = set(ordered(node.args[1] for node in nodes if node.op == "gate"))
    bar: dict[Expr, Expr] = {}
    for root, seed in zip(roots, seeds, strict=True):
        bar[root] = bar.get(root, ZERO) + seed
    for node in reversed(nodes):
        for i, arg in enumerate(node.args):
            if arg in live:
                change = _chain(node, i, bar.get(node, ZERO))
                if node in branches and node.op not in ("add", "sub"):
                    change = apply("gate", apply("abs", bar.get(node, ZERO)), change)
                bar[arg] = bar.get(arg, ZERO) + change
    return [bar.get(variable, ZERO) for variable in variables]


def along(roots: Sequence[Expr], *axes: int) -> list[Expr]:
    """The total derivative along each of `axes` in turn."""
    for axis in axes:

        def rule(s: Expr, axis: int = axis) -> Expr:
            if s.value[0] == FIELD:
                kind, field, taken, place = s.value
                return symbol(kind, field, tuple(sorted((*taken, axis))), place)
            return ONE if s is coordinate(axis) else ZERO

        roots = derivative(roots, rule)
    return list(roots)


def expand(root: Expr, done: dict[Expr, Expr] | None = None) -> Expr:
    """Carries out the derivatives that were left as written. `done` remembers earlier results."""
    done = {} if done is None else done
    for node in ordered([root]):
        if node not in done:
            args = tuple(done[arg] for arg in node.args)
            done[node] = along(args, node.value)[0] if node.op == "along" else rebuilt(node, args)
    return done[root]


def length(vector: Sequence[Expr]) -> Expr:
    return apply("sqrt", total(component * component for component in vector))


def gradient(root: Expr, dims: int) -> list[Expr]:
    return [along([root], axis)[0] for axis in range(dims)]


def jets(roots: Sequence[Expr], layout: Layout) -> list[Expr]:
    """Each stream of each root, stream by stream."""
    by_axes: dict[Axes, list[Expr]] = {(): list(roots)}

    def get(axes: Axes) -> list[Expr]:
        if axes not in by_axes:
            by_axes[axes] = along(get(axes[:-1]), axes[-1])
        return by_axes[axes]

    return [
        total(weight * get(axes)[i] for axes, weight in stream)
        for stream in layout.streams
        for i in range(len(roots))
    ]
