"""Vectors and matrices in a problem's text. They are only written out, entry by entry, as scalar expressions."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

from ..symbolic.graph import ONE, ZERO, Expr, apply

AXIAL, SPHERICAL = SYMMETRIES = "axial", "spherical"
MOST_ENTRIES = 16  # of a vector, or of a matrix's row or column
Shape = tuple[int, ...]


class ShapeError(Exception):
    """An operation does not fit the shapes that it was given. The parser says where."""


@dataclass(frozen=True)
class Array:
    """A vector of expressions, or a matrix as a vector of its rows."""

    rows: tuple["Shaped", ...]


Shaped = Expr | Array


def array(rows: Iterable[Shaped]) -> Array:
    return Array(tuple(rows))


def shape_of(value: Shaped) -> Shape:
    return (len(value.rows), *shape_of(value.rows[0])) if isinstance(value, Array) else ()


def described(value: Shaped) -> str:
    """Its shape, in words."""
    match shape_of(value):
        case ():
            return "a scalar"
        case (size,):
            return f"a vector of {size}"
        case shape:
            return f"a {shape[0]} x {shape[1]} matrix"


def literal(rows: Sequence[Shaped]) -> Array:
    """What stands between square brackets."""
    if len(rows) > MOST_ENTRIES:
        raise ShapeError(f"a vector's entries are limited to {MOST_ENTRIES}")
    for row in rows:
        if shape_of(row) != shape_of(rows[0]) or len(shape_of(row)) > 1:
            raise ShapeError(
                "brackets hold scalars, or vectors of one length, and here are "
                f"{described(rows[0])} and {described(row)}"
            )
    return array(rows)


def entries(value: Shaped) -> dict[Shape, Expr]:
    """Each entry, by its index."""
    if not isinstance(value, Array):
        return {(): value}
    rows = enumerate(map(entries, value.rows))
    return {(i, *index): entry for i, row in rows for index, entry in row.items()}


def label(index: Shape) -> str:
    """What follows a name, to make an entry's."""
    return f"[{','.join(map(str, index))}]" if index else ""


def at(value: Shaped, *index: int) -> Shaped:
    entry = value
    for i in index:
        if not isinstance(entry, Array) or i >= len(entry.rows):
            raise ShapeError(f"{described(value)} has no entry {label(index)}; they count from 0")
        entry = entry.rows[i]
    return entry


def mapped(function: Callable[[Expr], Shaped], value: Shaped) -> Shaped:
    if isinstance(value, Array):
        return array(mapped(function, row) for row in value.rows)
    return function(value)


def paired(function: Callable[[Expr, Expr], Expr], a: Shaped, b: Shaped, what: str) -> Shaped:
    """A function of two values of one shape, entry by entry. A bare 0 fits any shape."""
    if a is ZERO or b is ZERO:
        a, b = (mapped(lambda _: ZERO, a if b is ZERO else b) if v is ZERO else v for v in (a, b))
    if shape_of(a) != shape_of(b):
        raise ShapeError(f"{what} must have one shape, and are {described(a)} and {described(b)}")
    if isinstance(a, Array) and isinstance(b, Array):
        return array(paired(function, *rows, what) for rows in zip(a.rows, b.rows, strict=True))
    assert isinstance(a, Expr) and isinstance(b, Expr)
    return function(a, b)


def arithmetic(mark: str, function: Callable[[Expr, Expr], Expr], a: Shaped, b: Shaped) -> Shaped:
    """One of + - * /, which `function` does on scalars."""
    if mark in "+-":
        return paired(function, a, b, f"the two sides of {mark}")
    if isinstance(b, Expr):
        return mapped(lambda entry: function(entry, b), a)
    if isinstance(a, Expr) and mark == "*":
        return mapped(lambda entry: function(a, entry), b)
    advice = (
        "needs a scalar on one side; use dot or inner" if mark == "*" else "divides by a scalar"
    )
    raise ShapeError(f"here are {described(a)} and {described(b)}, but {mark} {advice}")


def _sum(terms: Iterable[Expr]) -> Expr:
    return reduce(operator.add, terms)


def _vector(value: Shaped, what: str, *sizes: int) -> list[Expr]:
    if len(shape := shape_of(value)) != 1 or (sizes and shape[0] not in sizes):
        wanted = f" of {' or '.join(map(str, sizes))}" * bool(sizes)
        raise ShapeError(f"{what} takes a vector{wanted}, not {described(value)}")
    return list(entries(value).values())


def _matrix(value: Shaped, what: str, is_square: bool = False) -> list[list[Expr]]:
    if len(shape := shape_of(value)) != 2 or (is_square and shape[0] != shape[1]):
        raise ShapeError(f"{what} takes a {'square ' * is_square}matrix, not {described(value)}")
    return [_vector(at(value, i), what) for i in range(shape[0])]


def transpose(a: Shaped) -> Array:
    return array(map(array, zip(*_matrix(a, "transpose"), strict=True)))


def sym(a: Shaped) -> Shaped:
    _matrix(a, "sym", is_square=True)
    return paired(lambda p, q: p if p is q else (p + q) / 2, a, transpose(a), "")


def trace(a: Shaped) -> Expr:
    return _sum(row[i] for i, row in enumerate(_matrix(a, "trace", is_square=True)))


def inner(a: Shaped, b: Shaped) -> Expr:
    return _sum(entries(paired(operator.mul, a, b, "the arguments of inner")).values())


def norm(a: Shaped) -> Expr:
    only, *others = entries(a).values()
    return apply("sqrt", inner(a, a)) if others else apply("abs", only)


def cross(a: Shaped, b: Shaped) -> Shaped:
    """A vector in space, and in a plane its one entry out of that."""
    p = _vector(a, "cross", 2, 3)
    q = _vector(b, f"with {described(a)}, cross", len(p))
    if len(p) == 2:
        return p[0] * q[1] - p[1] * q[0]
    return array(p[j] * q[k] - p[k] * q[j] for j, k in ((1, 2), (2, 0), (0, 1)))


class Space(NamedTuple):
    """The calculus of vectors over a problem's coordinates of space.

    With a symmetry, the first is a radius, and a matrix is 3 x 3 with its hoop entries last.
    """

    axes: Sequence[int]
    derivative: Callable[[Expr, int], Expr]  # along an axis
    symmetry: str | None = None
    radius: Expr = ONE

    @property
    def _hoops(self) -> tuple[int, ...]:
        """The directions that turn with the angle."""
        return {None: (), AXIAL: (2,), SPHERICAL: (1, 2)}[self.symmetry]

    @property
    def _size(self) -> int:
        """Of a matrix."""
        return 3 if self.symmetry else len(self.axes)

    def identity(self) -> Array:
        every = range(self._size)
        return array(array(ONE if i == j else ZERO for j in every) for i in every)

    def _in_plane(self, a: Shaped) -> Shaped:
        """A matrix without the rows and columns that no vector has."""
        if not self.symmetry or shape_of(a) != (3, 3):
            return a
        return array(array(row[: len(self.axes)]) for row in _matrix(a, "")[: len(self.axes)])

    def dot(self, a: Shaped, b: Shaped) -> Shaped:
        """Sums over the last index of the first, and the first index of the second."""
        if (len(self.axes),) in (shape_of(a), shape_of(b)):
            a, b = self._in_plane(a), self._in_plane(b)
        if not isinstance(a, Array) or shape_of(a)[-1:] != shape_of(b)[:1]:
            if isinstance(a, Expr) and isinstance(b, Expr):
                return a * b
            raise ShapeError(f"dot cannot join {described(a)} and {described(b)}")
        if len(shape_of(a)) == 2:
            return array(self.dot(row, b) for row in a.rows)
        return (
            inner(a, b) if len(shape_of(b)) == 1 else array(inner(a, c) for c in transpose(b).rows)
        )

    def grad(self, a: Shaped) -> Array:
        if isinstance(a, Expr):
            return array(self.derivative(a, axis) for axis in self.axes)
        if not self.symmetry:
            return array(map(self.grad, _vector(a, "beside a scalar, grad")))
        vector = _vector(a, "beside a scalar, grad", len(self.axes))
        slopes = entries(array(map(self.grad, vector))) | {
            (i, i): vector[0] / self.radius for i in self._hoops
        }
        return array(array(slopes.get((i, j), ZERO) for j in range(3)) for i in range(3))

    def div(self, a: Shaped) -> Shaped:
        if len(shape_of(a)) < 2:
            vector = _vector(a, "beside a matrix, div", len(self.axes))
            flat = _sum(map(self.derivative, vector, self.axes))
            return flat + len(self._hoops) * vector[0] / self.radius if self.symmetry else flat
        if shape_of(a)[1] != self._size or (self.symmetry and shape_of(a)[0] != 3):
            raise ShapeError(f"div takes a matrix with {self._size} columns, not {described(a)}")
        first, *others = (self.div(array(row)) for row in _matrix(self._in_plane(a), "div"))
        if self.symmetry:
            assert isinstance(first, Expr)
            first -= _sum(entries(a)[i, i] for i in self._hoops) / self.radius
        return array([first, *others])

    def laplacian(self, a: Shaped) -> Shaped:
        return self.div(self.grad(a))

    def curl(self, a: Shaped) -> Shaped:
        """In a plane, a scalar stands for the entry out of it; with an axial symmetry, for the hoop entry."""
        d, axes = self.derivative, self.axes
        if len(axes) not in (2, 3):
            raise ShapeError("curl needs two or three coordinates of space")
        if len(axes) == 2 and isinstance(a, Expr):
            if self.symmetry:
                return array([-d(a, axes[1]), d(a, axes[0]) + a / self.radius])
            return array([d(a, axes[1]), -d(a, axes[0])])
        vector = _vector(a, "curl", len(axes))

        def turning(j: int, k: int) -> Expr:
            return d(vector[k], axes[j]) - d(vector[j], axes[k])

        if len(axes) == 2:
            return turning(1, 0) if self.symmetry else turning(0, 1)
        return array([turning(1, 2), turning(2, 0), turning(0, 1)])


# Each function's number of arguments.
OF_ARRAYS: dict[str, tuple[int, Callable[..., Shaped]]] = {
    "transpose": (1, transpose),
    "sym": (1, sym),
    "trace": (1, trace),
    "norm": (1, norm),
    "inner": (2, inner),
    "cross": (2, cross),
}
OVER_SPACE = {"grad": 1, "div": 1, "curl": 1, "laplacian": 1, "dot": 2}  # methods of `Space`
