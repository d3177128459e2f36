"""The residual of the discrete equations, and its Jacobians, summed over blocks of points."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...symbolic.formula import Formula
from ...symbolic.graph import ZERO, Expr, symbols
from ...symbolic.variables import coordinate
from ..form.case import Case
from ..form.slopes import constant_part, slopes_of
from ..form.weak_form import IMPULSE
from ..mesh.factored import Factored, Shapes, at_points, cell_matrices, integrated, written_out
from .cell_jacobian import CellJacobian, CellMatrices

_IN_CACHE = 1 << 15  # numbers
# Times this factor, a state is so large that the loads of linear equations vanish beside it.
_VAST = 2.0**300


class Input(NamedTuple):
    """How a symbol's values at a block's points follow from the unknowns."""

    dofs: np.ndarray  # [C, n]
    values: Shapes  # [C or 1, Q or 1, n]
    of_rate: bool = False  # it takes their derivative in time


class Term(NamedTuple):
    """An expression, tested and summed into some rows."""

    expression: Expr
    rows: np.ndarray  # [C, m]
    tests: Shapes  # [C or 1, Q or 1, m]


class Instants(NamedTuple):
    """The unknowns and their rates, at K times at once."""

    u: np.ndarray  # [unknowns, K]
    rate: np.ndarray  # [unknowns, K]
    t: np.ndarray  # [K]
    impulse: float = 0.0


class Jacobians(NamedTuple):
    """The residual's derivatives by the unknowns, and by their rates."""

    by_value: Any  # sparse matrices
    by_rate: Any

    def for_step(self, factor: complex) -> Any:
        """The first, and this multiple of the second."""
        if isinstance(self.by_value, CellJacobian):
            return self.by_value.plus(factor, self.by_rate)
        return self.by_value + self.by_rate * factor


@dataclass
class Block:
    """Q points in each of C cells."""

    x: np.ndarray  # [C, Q, dims]
    weights: np.ndarray  # [C, Q]
    inputs: Mapping[Expr, Input]
    terms: Sequence[Term]
    fixed: dict[Expr, np.ndarray]  # normals and regions, each [C, Q or 1]


class Evaluator:
    """Some terms of a block.

    Attributes:
        rows: those of each piece of its residual, [C, m].
    """

    def __init__(self, case: Case, block: Block, terms: Sequence[Term]) -> None:
        self.block, self.terms, self.weights = block, terms, block.weights[..., None]
        self.time = None if case.time is None else coordinate(case.time)

        def fixed(symbol: Expr) -> Any:
            return case.value_of(symbol, block.x[:, :, None])

        roots = [term.expression for term in terms]
        reads: dict[object, dict[Expr, Input]] = defaultdict(dict)
        for s in (s for s in symbols(roots) if s in block.inputs):
            dofs, values, of_rate = read = block.inputs[s]
            reads[(id(dofs), of_rate) if isinstance(values, Factored) else s][s] = read
        tests: dict[object, list[int]] = defaultdict(list)
        for i, term in enumerate(terms):
            tests[id(term.rows), isinstance(term.tests, Factored) or -1 - i].append(i)
        # A field's factored values and slopes are read together, and tested together.
        self._reads, self._tests = list(reads.values()), list(tests.values())
        self.rows = [terms[group[0]].rows for group in self._tests]
        self.pairs = [(term, s) for term in terms for s in slopes_of(term.expression)]
        self._fixed = fixed
        self._known = {node: values[..., None] for node, values in block.fixed.items()}
        self.values = Formula(roots, fixed, self._known)

    @property
    def is_fixed(self) -> bool:
        """Whether its terms are the same for every state, and at every time."""
        return all(root in self.values.known for root in self.values.roots)

    @cached_property
    def slopes(self) -> Formula:
        return Formula(
            [slopes_of(term.expression)[s] for term, s in self.pairs], self._fixed, self._known
        )

    def inputs_at(self, state: Instants) -> dict[Any, Any]:
        """The values at the points of the symbols that change, as `values` and `slopes` take them."""
        inputs: dict[Any, Any] = {self.time: state.t, IMPULSE: state.impulse}
        for group in self._reads:
            (symbol, (dofs, values, of_rate)), *others = group.items()
            nodal = (state.rate if of_rate else state.u)[dofs]
            if others:
                shapes: list[Any] = [read.values for read in group.values()]
                inputs.update(zip(group, at_points(shapes, nodal), strict=True))
            else:
                inputs[symbol] = values @ nodal
        return inputs

    def residuals(self, state: Instants) -> list[np.ndarray]:
        """The residuals, [C * m, K] for each of `rows`."""
        values, count, pieces = self.values(self.inputs_at(state)), len(state.t), []
        weights = np.broadcast_to(self.weights, (*self.weights.shape[:2], count))
        for group in self._tests:
            tests: list[Any] = [self.terms[i].tests for i in group]
            if isinstance(tests[0], Factored):
                piece = integrated(tests, [values[i] * weights for i in group])
            else:
                piece = tests[0].swapaxes(1, 2) @ (values[group[0]] * weights)
            pieces.append(piece.reshape(-1, count))
        return pieces

    def entries(self, state: Instants, dtype: type = np.float64) -> list[CellMatrices]:
        """The entries of the Jacobians, cell by cell."""
        products: dict[Any, list[_Product]] = defaultdict(list)
        places, names = {}, defaultdict(list)
        for (term, symbol), slope in zip(
            self.pairs, self.slopes(self.inputs_at(state)), strict=True
        ):
            dofs, values, of_rate = self.block.inputs[symbol]
            key = of_rate, id(term.rows), id(dofs)
            products[key].append(_Product(term.tests, slope, values))
            names[key].append((id(term.tests), slopes_of(term.expression)[symbol], id(values)))
            places[key] = term.rows, dofs
        # The entries of a vector often have the same matrix.
        distinct = {tuple(names[key]): group for key, group in products.items()}
        sums = {name: _tested(group, self.weights, dtype) for name, group in distinct.items()}
        return [CellMatrices(key[0], *places[key], sums[tuple(names[key])]) for key in products]


class _Product(NamedTuple):
    """One part of a cell's matrix: test functions, a factor, and trial functions, each [C or 1, Q or 1, ...]."""

    tests: Any  # these are `Shapes`
    factor: Any
    trials: Any


def _tested(products: Sequence[_Product], weights: np.ndarray, dtype: type) -> np.ndarray:
    """The sum of these over each cell's points, [C, m, n]. It takes as many cells at once as a cache holds."""
    if all(isinstance(p.tests, Factored) and isinstance(p.trials, Factored) for p in products):
        flat = [
            p._replace(factor=np.broadcast_to(p.factor, weights.shape)[..., 0]) for p in products
        ]
        return cell_matrices(flat, weights[..., 0], dtype)
    products = [_Product(written_out(p.tests), p.factor, written_out(p.trials)) for p in products]
    (cells, points, _), width = weights.shape, products[0].trials.shape[2]
    matrices: np.ndarray = np.zeros((cells, products[0].tests.shape[2], width), dtype)
    by_tests = defaultdict(list)
    for product in products:
        by_tests[id(product.tests)].append(
            product._replace(factor=(product.factor * weights).astype(dtype))
        )

    def part(array: np.ndarray, some: slice) -> np.ndarray:
        return (array[some] if len(array) > 1 else array).astype(dtype, copy=False)

    for first in range(0, cells, step := max(1, _IN_CACHE // (points * width))):
        some = slice(first, first + step)
        for group in by_tests.values():
            trials = sum(p.factor[some] * part(p.trials, some) for p in group)
            matrices[some] += part(group[0].tests, some).swapaxes(1, 2) @ trials
    return matrices


def _summed(pieces: Sequence[CellMatrices], combine: Any) -> Any:
    """Each row of a piece is first a row of its own. One sparse product then adds them, with no sorting."""
    if not pieces:
        return sparse.csr_array((combine.shape[0],) * 2)
    rows = np.concatenate([piece.rows.ravel() for piece in pieces])
    lengths = np.concatenate([np.full(p.rows.size, p.columns.shape[1]) for p in pieces])
    kind = np.int32 if (count := lengths.sum()) < 1 << 31 else np.int64
    columns, values, start = np.empty(count, kind), np.empty(count), 0
    for piece in pieces:
        shape = (*piece.rows.shape, piece.columns.shape[1])
        span = slice(start, start := start + math.prod(shape))
        columns[span].reshape(shape)[:] = piece.columns[:, None]
        values[span].reshape(shape)[:] = piece.values
    apart = sparse.csr_array(
        (values, columns, np.r_[0, lengths.cumsum()].astype(kind)), (len(rows), combine.shape[0])
    )
    gather = combine[:, rows]
    gather.indices, gather.indptr = gather.indices.astype(kind), gather.indptr.astype(kind)
    return gather @ apart


def _jacobians(parts: Sequence[Evaluator], state: Instants, combine: Any) -> Jacobians:
    pieces = [piece for part in parts for piece in part.entries(state)]
    by_value = _summed([p for p in pieces if not p.of_rate], combine)
    return Jacobians(by_value, _summed([p for p in pieces if p.of_rate], combine))


def residual_rows(cases: Case, blocks: Sequence[Block], state: Instants, size: int) -> np.ndarray:
    """These blocks' terms, summed into their own rows, [size, K]."""
    sums = np.zeros((size, len(state.t)))
    for block in blocks:
        part = Evaluator(cases, block, block.terms)
        for rows, piece in zip(part.rows, part.residuals(state), strict=True):
            np.add.at(sums, rows.ravel(), piece)
    return sums


class Assembly:
    """F(t, u, du/dt). Terms that are linear with fixed factors are assembled once.

    Args:
        combine: a sparse matrix from the terms' rows to the equations.
        cell_dofs: those of each field, if the Jacobian is to be left in its cells. The first block is then
            over all of the cells, and nothing is assembled beforehand.
    """

    def __init__(
        self,
        case: Case,
        blocks: Sequence[Block],
        combine: Any,
        cell_dofs: Sequence[np.ndarray] = (),
    ) -> None:
        self.case, self.blocks, self.combine, self.size = case, blocks, combine, combine.shape[0]
        linear, self._nonlinear, loads = (list[Evaluator]() for _ in range(3))
        self._cell_dofs, self.is_in_cells, self.is_linear = cell_dofs, bool(cell_dofs), True
        for block in blocks:
            left = [(term, constant_part(term.expression, case.time)) for term in block.terms]
            self.is_linear &= all(rest is not None for _, rest in left)
            left = [(term, None if cell_dofs else rest) for term, rest in left]
            groups = (
                [term for term, rest in left if rest is not None],
                [term for term, rest in left if rest is None],
                [term._replace(expression=rest) for term, rest in left if rest not in (None, ZERO)],
            )
            for parts, terms in zip((linear, self._nonlinear, loads), groups, strict=True):
                parts += [Evaluator(case, block, terms)] if terms else []
        rest = self.at_rest(np.zeros(self.size))
        self._linear = _jacobians(linear, rest, combine)
        steady = [part for part in loads if part.is_fixed]
        self._load = self._sum(steady, self._scatter(steady), rest)
        self._changing = [part for part in loads if part not in steady] + self._nonlinear
        self._gather = self._scatter(self._changing)
        self.points = sum(part.weights.size * len(part.terms) for part in self._changing)

    @staticmethod
    def at_rest(u: np.ndarray, t: float = 0.0) -> Instants:
        return Instants(u[:, None], np.zeros((len(u), 1)), np.array([t]))

    def _scatter(self, parts: Sequence[Evaluator]) -> Any:
        rows = np.concatenate([[], *(rows.ravel() for p in parts for rows in p.rows)]).astype(int)
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return self.combine @ sparse.csr_array(entries, (self.combine.shape[1], len(rows)))

    @staticmethod
    def _sum(parts: Sequence[Evaluator], scatter: Any, state: Instants) -> Any:
        pieces = [piece for part in parts for piece in part.residuals(state)]
        return scatter @ np.concatenate(pieces) if pieces else 0.0

    def residual(self, state: Instants) -> np.ndarray:
        """The residual at K times, [unknowns, K]."""
        total = self._linear.by_value @ state.u + self._load
        if self._linear.by_rate.nnz:
            total += self._linear.by_rate @ state.rate
        return total + self._sum(self._changing, self._gather, state)

    def for_cases(self, cases: Case) -> Callable[[Instants], np.ndarray]:
        """The residual for other parameters [P, K]: one set for each of a state's K columns."""
        parts = [Evaluator(cases, block, block.terms) for block in self.blocks if block.terms]
        scatter = self._scatter(parts)
        return lambda state: self._sum(parts, scatter, state)

    def coefficients(self) -> list[np.ndarray]:
        """The sizes of a `CellJacobian`'s factors in each cell, with every unknown at 1."""
        state = self.at_rest(np.ones(self.size))
        slopes = (s for part in self._nonlinear for s in part.slopes(part.inputs_at(state)))
        return [np.abs(np.atleast_3d(slope)).mean((1, 2)) for slope in slopes]

    def _in_cells(
        self, state: Instants, kinds: Sequence[bool], dtype: type = np.float32
    ) -> list[CellJacobian]:
        """Those by the value, for False, and by the rate."""
        inside, *others = self._nonlinear
        pieces, rest = inside.entries(state, dtype), _jacobians(others, state, self.combine)
        is_free = self.combine.diagonal() != 0
        return [
            CellJacobian.of(
                self._cell_dofs,
                [piece for piece in pieces if piece.of_rate == of_rate],
                is_free,
                rest[of_rate],
                partial(lambda kind: self._in_cells(state, [kind], np.float64)[0], of_rate),
                dtype,
            )
            for of_rate in kinds
        ]

    def steady_jacobian(self, u: np.ndarray) -> Any:
        """A sparse matrix, or a `CellJacobian`."""
        if not self._cell_dofs:
            return self.jacobians(self.at_rest(u)).by_value
        (jacobian,) = self._in_cells(self.at_rest(u), [False])
        if self.is_linear:
            jacobian.product = lambda x: self.residual(self.at_rest(_VAST * x))[:, 0] / _VAST
        return jacobian

    def to_factorise(self, state: Instants) -> Jacobians:
        """As `jacobians`, but they may be `CellJacobian`s."""
        if self._cell_dofs:
            return Jacobians(*self._in_cells(state, [False, True]))
        return self.jacobians(state)

    def jacobians(self, state: Instants) -> Jacobians:
        """The Jacobians at one time."""
        if not self._nonlinear:
            return self._linear
        nonlinear = _jacobians(self._nonlinear, state, self.combine)
        return Jacobians(*(a + b for a, b in zip(nonlinear, self._linear, strict=True)))
