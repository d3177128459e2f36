"""Expressions as a graph in which equal subexpressions are one node.

Sharing is what keeps derivatives of nested definitions small, and nothing here recurses, so the
cost of every operation is linear in the number of nodes.
"""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

MAX_NODES = 200_000
Key = tuple[Any, ...]

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in [
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "exp",
            "log",
            "sqrt",
            "abs",
            "sign",
        ]
    },
    "erf": special.erf,
    "softplus": lambda x: np.logaddexp(0, x),
    "sigmoid": special.expit,
}
_NUMERIC: dict[str, Any] = {**FUNCTIONS, "add": np.add, "sub": np.subtract, "mul": np.multiply}
_NUMERIC |= {"div": np.divide, "pow": np.power}


class TooLarge(ValueError):
    pass


class Expr:
    """A number, a symbol or an operation. Build them with the functions below and with operators."""

    __slots__ = ("__weakref__", "args", "op", "value")
    __array_ufunc__ = None  # so that NumPy scalars defer to the operators here
    op: str
    args: tuple["Expr", ...]
    value: Any  # a number's value, or a symbol's key

    def __add__(self, other: "Expr | float") -> "Expr":
        return apply("add", self, other)

    def __sub__(self, other: "Expr | float") -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: "Expr | float") -> "Expr":
        return apply("mul", self, other)

    def __truediv__(self, other: "Expr | float") -> "Expr":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Expr":
        return apply("div", other, self)

    def __pow__(self, other: "Expr | float") -> "Expr":
        return apply("pow", self, other)

    def __neg__(self) -> "Expr":
        return apply("mul", -1.0, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (dump([self]),)


_nodes: "weakref.WeakValueDictionary[Any, Expr]" = weakref.WeakValueDictionary()


def _node(op: str, args: tuple[Expr, ...], value: Any = None) -> Expr:
    key = (op, value, *map(id, args))
    node = _nodes.get(key)
    if node is None:
        node = _nodes[key] = Expr()
        node.op, node.args, node.value = op, args, value
    return node


def number(value: "Expr | float") -> Expr:
    return value if isinstance(value, Expr) else _node("number", (), float(value) + 0.0)


def symbol(*key: Any) -> Expr:
    return _node("symbol", (), key)


ZERO, ONE = number(0), number(1)


def _power(base: Expr, exponent: int) -> Expr:
    if exponent < 2:
        return 1 / _power(base, -exponent) if exponent < 0 else base if exponent else ONE
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1)


def apply(op: str, *operands: "Expr | float") -> Expr:
    """An operation, with constants folded. A constant factor or term always comes first."""
    args = tuple(map(number, operands))
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_NUMERIC[op](*(arg.value for arg in args)))
    if len(args) == 1:
        return _node(op, args)
    a, b = args
    if b.op == "number":
        if op == "pow":
            if b.value.is_integer() and abs(b.value) <= 64:
                return _power(a, int(b.value))
            return apply("sqrt", a) if b.value == 0.5 else _node(op, args)
        if op == "sub":
            op, b = "add", -b
        if op == "div":
            op, b = "mul", 1 / b
        a, b = b, a
    if a is ZERO and op != "pow":
        return b if op == "add" else -b if op == "sub" else ZERO
    if op == "mul" and a.op == "number":
        if b.op == "mul" and b.args[0].op == "number":
            return a * b.args[0] * b.args[1]
        if a is ONE:
            return b
    return ZERO if op == "sub" and a is b else _node(op, (a, b))


def total(terms: Iterable["Expr | float"]) -> Expr:
    return sum(terms, ZERO)  # type: ignore[return-value]


def product(factors: Iterable["Expr | float"]) -> Expr:
    result = ONE
    for factor in factors:
        result = result * factor
    return result


def ordered(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under the roots, each after its operands."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack += reversed(waiting)
        else:
            done[stack.pop()] = None
    if len(done) > MAX_NODES:
        raise TooLarge(f"it grows past the limit of {MAX_NODES:,} operations")
    return list(done)


def symbols(roots: Iterable[Expr]) -> list[Expr]:
    return [node for node in ordered(roots) if node.op == "symbol"]


def substitute(roots: Sequence[Expr], values: Mapping[Expr, "Expr | float"]) -> list[Expr]:
    new = {old: number(value) for old, value in values.items()}
    for node in ordered(roots):
        if node not in new:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else apply(node.op, *args)
    return [new[root] for root in roots]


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
    "sign": lambda x, y: ZERO,
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -(x * x)),
    "softplus": lambda x, y: apply("sigmoid", x),
    "sigmoid": lambda x, y: y * (1 - y),
}


def _chain(node: Expr, index: int, change: Expr) -> Expr:
    """`change` times the node's partial derivative in one operand."""
    if change is ZERO or node.op == "add":
        return change
    if node.op in _SLOPES:
        return change * _SLOPES[node.op](node.args[0], node)
    a, b = node.args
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
    bar: dict[Expr, Expr] = {}
    for root, seed in zip(roots, seeds, strict=True):
        bar[root] = bar.get(root, ZERO) + seed
    for node in reversed(nodes):
        for i, arg in enumerate(node.args):
            if arg in live:
                bar[arg] = bar.get(arg, ZERO) + _chain(node, i, bar.get(node, ZERO))
    return [bar.get(variable, ZERO) for variable in variables]


def evaluate(roots: Sequence[Expr], of_symbol: Callable[[Expr], Any]) -> list[np.ndarray]:
    """Values in NumPy, for analysis before training. Training runs a `Program` instead."""
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in ordered(roots):
            if node.args:
                values[node] = _NUMERIC[node.op](*(values[arg] for arg in node.args))
            else:
                values[node] = node.value if node.op == "number" else of_symbol(node)
    return [np.asarray(values[root], float) for root in roots]


def dump(roots: Sequence[Expr]) -> dict[str, list[Any]]:
    """A form for JSON: each node names its operands by position."""
    position = {node: i for i, node in enumerate(ordered(roots))}
    nodes = [[n.op, *([position[a] for a in n.args] if n.args else [n.value])] for n in position]
    return {"nodes": nodes, "roots": [position[root] for root in roots]}


def restore(stored: Mapping[str, Any]) -> list[Expr]:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

    nodes: list[Expr] = []
    for op, *rest in stored["nodes"]:
        if op in ("number", "symbol"):
            nodes.append(number(rest[0]) if op == "number" else symbol(*frozen(rest[0])))
        elif op in _NUMERIC and len(rest) == (1 if op in FUNCTIONS else 2):
            nodes.append(apply(op, *(nodes[i] for i in rest)))
        else:
            raise ValueError(f"unknown operation {op!r}")
    return [nodes[i] for i in stored["roots"]]


def _restore(stored: Mapping[str, Any]) -> Expr:
    return restore(stored)[0]
