"""Expressions as a graph in which equal subexpressions are one node.

Sharing is what keeps derivatives of nested definitions small, and nothing here recurses, so the
cost of every operation is linear in the number of nodes.
"""

import importlib
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .curve import Curve
from .series import Modes, Series

MAX_NODES = 200_000

_IN_NUMPY = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "sign")


def _special(name: str) -> Callable[[Any], Any]:
    """One of SciPy's functions. The modules use graphs too, and must load without SciPy."""
    return lambda x: getattr(importlib.import_module("scipy.special"), name)(x)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _IN_NUMPY},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "step": lambda x: np.heaviside(x, 0),
    "softplus": lambda x: np.logaddexp(0, x),
    "sigmoid": _special("expit"),
}
_BINARY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
    # The second operand where the first is positive, and otherwise 0, even if it is not finite.
    "gate": lambda test, value: np.where(test > 0, value, np.minimum(test, 0) * 0),
}
# "outline" marks a polygon's level function, and changes nothing.
_NUMERIC: dict[str, Callable[..., Any]] = {**FUNCTIONS, **_BINARY, "outline": np.positive}
# Two more operations have no value at a point. They stand only in equations as they were written:
# "delta" is Dirac's, and "along" is a derivative that has not been carried out yet.


class TooLarge(ValueError):
    """An expression has more nodes than the limit."""

    pass


class Expr:
    """A number, a symbol or an operation. Build them with the functions below and with operators."""

    __slots__ = ("__weakref__", "args", "op", "value")
    __array_ufunc__ = None  # so that NumPy scalars defer to the operators here
    op: str
    args: tuple["Expr", ...]
    value: Any  # a number's value, a symbol's key, a lookup's curve, a `Series`, or `along`'s axis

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
    if op != "delta" and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_NUMERIC[op](*(arg.value for arg in args)))
    if len(args) == 1:
        return _node(op, args)
    a, b = args
    if op == "gate" and (a.op == "number" or b is ZERO):
        return b if b is ZERO or a.value > 0 else ZERO
    if op in ("gate", "min", "max", "atan2"):
        return _node(op, args)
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


def lookup(curve: Curve, x: Expr) -> Expr:
    return number(float(curve(x.value))) if x.op == "number" else _node("lookup", (x,), curve)


def series(of: Series, operands: Sequence[Expr]) -> Expr:
    return _node("series", tuple(operands), of)


def cellwise(function: Any, operands: Sequence[Expr]) -> Expr:
    """A function with one value in each cell of a mesh; see `geometry.part.CellFunction`. It is never stored."""
    return _node("cellwise", tuple(operands), function)


def unexpanded(x: Expr, axis: int) -> Expr:
    """The derivative along an axis, left for `calculus.expand` to carry out."""
    return ZERO if x.op == "number" else _node("along", (x,), axis)


def where(indicator: Expr, inside: "Expr | float", outside: "Expr | float") -> Expr:
    return apply("gate", indicator, inside) + apply("gate", 1 - indicator, outside)


def rebuilt(node: Expr, args: tuple[Expr, ...]) -> Expr:
    """The same operation on other operands."""
    if args == node.args:
        return node
    if node.op == "lookup":
        return lookup(node.value, args[0])
    if node.op in ("series", "cellwise"):
        return _node(node.op, args, node.value)
    return unexpanded(args[0], node.value) if node.op == "along" else apply(node.op, *args)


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
    """The roots, with some nodes replaced."""
    new = {old: number(value) for old, value in values.items()}
    for node in ordered(roots):
        if node not in new:
            new[node] = rebuilt(node, tuple(new[arg] for arg in node.args))
    return [new[root] for root in roots]


def function_of(node: Expr) -> Callable[..., Any]:
    """An operation in NumPy."""
    return node.value if node.op in ("lookup", "series", "cellwise") else _NUMERIC[node.op]


def dump(roots: Sequence[Expr]) -> dict[str, list[Any]]:
    """A form for JSON: each node names its operands by position."""
    position = {node: i for i, node in enumerate(ordered(roots))}
    nodes, modes = [], dict[Modes, int]()
    for node in position:
        value = node.value.dump() if node.op == "lookup" else node.value
        if node.op == "series":
            value = [modes.setdefault(value.modes, len(modes)), *value[1:]]
        nodes.append(
            [node.op, *(position[arg] for arg in node.args), *[value] * (value is not None)]
        )
    shared = {"modes": [each.dump() for each in modes]} if modes else {}
    return {"nodes": nodes, "roots": [position[root] for root in roots], **shared}


def restore(stored: Mapping[str, Any]) -> list[Expr]:
    """The expressions that `dump` stored."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    nodes, modes = list[Expr](), [Modes.restore(each) for each in stored.get("modes", ())]
    for op, *rest in stored["nodes"]:
        if op in ("number", "symbol"):
            nodes.append(number(rest[0]) if op == "number" else symbol(*frozen(rest[0])))
        elif op == "lookup":
            nodes.append(lookup(Curve(**rest[1]), nodes[rest[0]]))
        elif op == "series":
            *operands, (which, orders, gains) = rest
            of = Series(modes[which], tuple(orders), tuple(gains))
            nodes.append(series(of, [nodes[i] for i in operands]))
        elif op == "along":
            nodes.append(unexpanded(nodes[rest[0]], rest[1]))
        elif op in (*_NUMERIC, "delta") and len(rest) == (2 if op in _BINARY else 1):
            nodes.append(apply(op, *(nodes[i] for i in rest)))
        else:
            raise ValueError(f"unknown operation {op!r}")
    return [nodes[i] for i in stored["roots"]]


def _restore(stored: Mapping[str, Any]) -> Expr:
    return restore(stored)[0]
