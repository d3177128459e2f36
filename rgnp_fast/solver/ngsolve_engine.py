"""NGSolve as an engine: it integrates and linearises the weak form on each cell, and UMFPACK factorises.

It is given the same curved cells, but parted from each other, so that each has the same shape functions.
Their matrices are then changed to the nodal basis, in which the conditions are imposed.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import ngsolve as ng
import numpy as np
from netgen import meshing
from scipy import sparse

from ..errors import SolverError
from ..problem.terms import field_terms
from ..symbolic.graph import Expr, ordered
from ..symbolic.variables import COORDINATE, PARAMETER
from .assembly import Block, Evaluator, Instants, Integrator, Term
from .budget import Budget
from .case import Case
from .cell_jacobian import CellMatrices
from .dissection import Ordering
from .engine import Engine
from .linear import Factors
from .mesh import Mesh
from .unknowns import Unknowns
from .weak_form import IMPULSE

# The corners of a box in Netgen's order, by their steps along each axis.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_BOX = {1: [(1,), (0,)], 2: _SQUARE, 3: [(*corner, k) for k in (0, 1) for corner in _SQUARE]}
_MOST_KNOTS = 200

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(ng, name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "exp", "log", "sqrt")
    },
    **{name: getattr(ng, name) for name in ("asin", "acos", "atan", "atan2", "erf")},
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: ng.exp(b * ng.log(a)),
    "abs": lambda x: ng.IfPos(x, x, -x),
    "sign": lambda x: ng.IfPos(x, 1, ng.IfPos(-x, -1, 0)),
    "step": lambda x: ng.IfPos(x, 1, 0),
    "erfc": lambda x: 1 - ng.erf(x),
    "sigmoid": lambda x: ng.IfPos(x, 1 / (1 + ng.exp(-x)), ng.exp(x) / (1 + ng.exp(x))),
    "tanh": lambda x: 2 * _OPERATIONS["sigmoid"](2 * x) - 1,
    "softplus": lambda x: ng.IfPos(x, x + ng.log(1 + ng.exp(-x)), ng.log(1 + ng.exp(x))),
    "min": lambda a, b: ng.IfPos(a - b, b, a),
    "max": lambda a, b: ng.IfPos(a - b, a, b),
    "gate": lambda test, value: ng.IfPos(test, value, 0),
    "outline": lambda x: x,
}


def _looked_up(curve: Any, x: Any) -> Any:
    held, found = (
        _OPERATIONS["min"](_OPERATIONS["max"](x, ng.CF(curve.x[0])), ng.CF(curve.x[-1])),
        None,
    )
    for knot, (a, b, c, d) in zip([curve.x[0], *curve.x], curve.pieces.tolist(), strict=True):
        s = held - knot
        piece = a + s * (b + s * (c + s * d))
        found = piece if found is None else ng.IfPos(knot - x, found, piece)
    return found


class _Cells:
    """A mesh's cells in NGSolve. Each is the reference cell, moved to its place by a deformation."""

    def __init__(self, mesh: Mesh) -> None:
        self.shape, self.count, dims = mesh.shape, len(mesh), mesh.shape.dims
        corners = (
            np.r_[np.eye(dims), np.zeros((1, dims))]
            if self.shape.is_simplex
            else np.array(_BOX[dims], float)
        )
        plain = meshing.Mesh(dim=dims)
        plain.AddPoints(np.tile(np.pad(corners, ((0, 0), (0, 3 - dims))), (self.count, 1)))
        numbers = np.arange(self.count * len(corners), dtype=np.int32).reshape(self.count, -1)
        plain.AddElements(dim=dims, index=plain.AddRegion("inside", dim=dims), data=numbers, base=0)
        self.mesh, self.to_modal = ng.Mesh(plain), cache(self._to_modal)
        self.to_modal(degree := mesh.geometry_degree)
        self.deformation = ng.GridFunction(ng.L2(self.mesh, order=degree) ** dims)
        moves = self.to_modal(degree) @ (mesh.geometry - self.shape.nodes(degree))
        for component, values in zip(
            self.deformation.components, np.moveaxis(moves, 2, 0), strict=True
        ):
            component.vec.FV().NumPy()[:] = values.ravel()

    def _to_modal(self, degree: int) -> np.ndarray:
        """The matrix from a cell's values at its nodes to NGSolve's coefficients."""
        element = ng.L2(self.mesh, order=degree).GetFE(ng.ElementId(ng.VOL, 0))
        return np.linalg.inv(
            [np.array(element.CalcShape(*node)) for node in self.shape.nodes(degree)]
        )

    def constant(self, values: np.ndarray) -> Any:
        """The function with these values in the cells."""
        found = ng.GridFunction(ng.L2(self.mesh, order=0))
        found.vec.FV().NumPy()[:] = values.ravel()
        return found


class _Forms:
    """Some terms over all of the cells, as a form of NGSolve's. It does what an `Evaluator` does."""

    def __init__(self, cells: _Cells, unknowns: Unknowns, own: Evaluator, case: Case) -> None:
        self.terms, self.weights, self.is_fixed, self._cells = (
            own.terms,
            own.weights,
            own.is_fixed,
            cells,
        )
        self.rows = [term.rows for term in self.terms]
        self._time, self._impulse = ng.Parameter(0.0), ng.Parameter(0.0)
        read = {
            (term.field, case.time in term.axes)
            for term in field_terms(*(t.expression for t in self.terms))
        }
        tested = {(term.tested.field, False) for term in self.terms if term.tested}
        self._parts = sorted(read | tested)  # each is a field, and whether it is its rate
        self._degrees = [unknowns.degrees[f] for f, _ in self._parts]
        self._dofs = [
            unknowns.starts[f] + unknowns.mesh.numbering(unknowns.degrees[f])
            for f, _ in self._parts
        ]
        space = ng.FESpace([ng.L2(cells.mesh, order=degree) for degree in self._degrees])
        self._state, self._ends = (
            ng.GridFunction(space),
            np.cumsum([dofs.size for dofs in self._dofs]),
        )
        trials, tests = space.TrialFunction(), space.TestFunction()

        def slope(functions: Sequence[Any], field: int, axes: Sequence[int]) -> Any:
            own = functions[self._parts.index((field, case.time in axes))]
            if len(along := [case.space.index(axis) for axis in axes if axis != case.time]) > 1:
                raise SolverError(
                    "the engine ngsolve cannot take a second derivative that is in no flux"
                )
            return ng.grad(own)[along[0]] if along else own

        known = {node: cells.constant(values) for node, values in own.block.fixed.items()}
        known |= {
            t.symbol: slope(trials, t.field, t.axes)
            for t in field_terms(*(t.expression for t in self.terms))
        }
        values = self._translated([term.expression for term in self.terms], known, case)
        total = sum(
            value * slope(tests, *term.tested[:2])
            for term, value in zip(self.terms, values, strict=True)
            if term.tested
        )
        kind = cells.mesh[ng.ElementId(ng.VOL, 0)].type
        measure = ng.dx(
            intrules={kind: ng.IntegrationRule(kind, unknowns.order)}, deformation=cells.deformation
        )
        self._form = ng.BilinearForm(space, check_unused=False)
        # The last term is there so that a load, too, has a trial function.
        self._form += (total + 1e-300 * trials[0] * tests[0]).Compile() * measure

    def _translated(self, roots: Sequence[Expr], known: dict[Expr, Any], case: Case) -> list[Any]:
        for node in (node for node in ordered(roots) if node not in known):
            args = [known[arg] for arg in node.args]
            if node.op == "number":
                known[node] = ng.CF(node.value)
            elif node is IMPULSE:
                known[node] = self._impulse
            elif node.op == "symbol" and node.value[0] == PARAMETER:
                known[node] = ng.CF(float(case.params[node.value[1]]))
            elif node.op == "symbol" and node.value[0] == COORDINATE:
                axis = node.value[1]
                known[node] = (
                    self._time if axis == case.time else (ng.x, ng.y, ng.z)[case.space.index(axis)]
                )
            elif node.op == "lookup" and len(node.value.x) <= _MOST_KNOTS:
                known[node] = _looked_up(node.value, args[0])
            elif node.op in _OPERATIONS:
                known[node] = _OPERATIONS[node.op](*args)
            else:
                raise SolverError(
                    f"the engine ngsolve cannot take a function parameter, or a table of over {_MOST_KNOTS} rows"
                )
        return [known[root] for root in roots]

    def _take(self, state: Instants, k: int) -> None:
        self._time.Set(float(state.t[k])), self._impulse.Set(float(state.impulse))
        parts = zip(self._parts, self._degrees, self._dofs, strict=True)
        self._state.vec.FV().NumPy()[:] = np.concatenate(
            [
                ((state.rate if is_rate else state.u)[dofs, k] @ self._cells.to_modal(d).T).ravel()
                for (_, is_rate), d, dofs in parts
            ]
        )

    def residuals(self, state: Instants) -> list[np.ndarray]:
        """All of a field's residual goes with the first of its terms."""
        found, result = (
            [np.zeros((term.rows.size, len(state.t))) for term in self.terms],
            self._state.vec.CreateVector(),
        )
        firsts = {
            term.tested.field: own
            for term, own in zip(self.terms[::-1], found[::-1], strict=True)
            if term.tested
        }
        for k in range(len(state.t)):
            self._take(state, k)
            self._form.Apply(self._state.vec, result)
            for (f, is_rate), degree, modal in zip(
                self._parts,
                self._degrees,
                np.split(result.FV().NumPy(), self._ends[:-1]),
                strict=True,
            ):
                if f in firsts and not is_rate:
                    firsts[f][:, k] = (
                        modal.reshape(self._cells.count, -1) @ self._cells.to_modal(degree)
                    ).ravel()
        return found

    def entries(self, state: Instants, dtype: type = np.float64) -> list[CellMatrices]:
        self._take(state, 0)
        self._form.AssembleLinearization(self._state.vec)
        values, found, count = self._form.mat.AsVector().FV().NumPy(), [], self._cells.count
        widths = np.cumsum([dofs.shape[1] for dofs in self._dofs])
        # Every row has its own cell's unknowns, and no others.
        for i, rows in enumerate(np.split(values, widths[-1] * self._ends[:-1])):
            for j, block in enumerate(
                np.split(rows.reshape(count, -1, widths[-1]), widths[:-1], 2)
            ):
                if np.abs(block).max() > 1e-290 and not self._parts[i][1]:
                    left, right = (self._cells.to_modal(self._degrees[k]) for k in (i, j))
                    found.append(
                        CellMatrices(
                            self._parts[j][1], self._dofs[i], self._dofs[j], left.T @ block @ right
                        )
                    )
        return found


class _Umfpack:
    """NGSolve's direct solver. A complex matrix is given to it as a real one of twice the size."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._is_complex, self.nnz = matrix, np.iscomplexobj(matrix.data), matrix.nnz
        self._inverses: dict[str, tuple[Any, Any]] = {}
        self._inverse("N")

    def _inverse(self, trans: str) -> Any:
        if trans not in self._inverses:
            matrix = self._matrix if trans == "N" else self._matrix.T
            if self._is_complex:
                matrix = sparse.block_array(
                    [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
                )
            entries = (
                matrix + 1e-15 * sparse.eye_array(matrix.shape[0])
            ).tocoo()  # it refuses a singular one
            given = ng.la.SparseMatrixd.CreateFromCOO(
                entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), *entries.shape
            )
            self._inverses[trans] = given, given.Inverse(inverse="umfpack")
        return self._inverses[trans][1]

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        inverse, columns = self._inverse(trans), b.reshape(len(b), -1)
        columns = np.r_[columns.real, columns.imag] if self._is_complex else columns.astype(float)
        given, found = inverse.CreateRowVector(), inverse.CreateColVector()
        for column in columns.T:
            given.FV().NumPy()[:] = column
            inverse.Mult(given, found)
            column[:] = found.FV().NumPy()
        return (
            columns[: len(b)] + 1j * columns[len(b) :] if self._is_complex else columns
        ).reshape(b.shape)


class _UmfpackFactors(Factors):
    def _factorise(self, ordering: Ordering | None, budget: Budget) -> None:
        self._lu, size = _Umfpack(self.matrix), self.matrix.shape[0]
        budget.factored(
            size, int(self.matrix.nnz * math.log2(size) / 2), np.iscomplexobj(self.matrix.data)
        )


class NGSolveEngine(Engine):
    leaves_in_cells = False

    def integrator(self, unknowns: Unknowns, case: Case, inside: Block) -> Integrator:
        if not case.space:  # there are no cells
            return Evaluator
        cells = _Cells(unknowns.mesh)

        def integrate(case: Case, block: Block, terms: Sequence[Term]) -> Any:
            own = Evaluator(case, block, terms)
            return _Forms(cells, unknowns, own, case) if block is inside else own

        return integrate

    def factors(self, matrix: Any, ordering: Ordering | None, budget: Budget) -> Factors:
        return _UmfpackFactors(matrix, ordering, budget)
