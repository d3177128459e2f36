"""Terms of a weak form, projected on the modes. They are functions of coefficients c [B, R] and parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...forward.arrays import Array, Arrays
from ...ops import pointwise
from ...symbolic import graph
from ...symbolic.calculus import partial
from ...symbolic.graph import ZERO, Expr, symbol
from ...symbolic.variables import coordinate, parameter

GIVEN, READ = "given", "read"  # the kinds of symbol for `Terms.given`, and for what the modes give
PIECE = 1 << 19  # numbers in a product that is meant to stay in cache


class Terms(Arrays):
    """Expressions at Q points, each of which is multiplied by its tests and summed.

    Attributes:
        slopes: the expressions' derivatives by what they read, each with the pairs (term, read) that have it.
    """

    x: Tensor  # [D, Q]
    given: Tensor  # [symbols, Q], such as a normal
    offsets: Tensor  # [symbols, Q]: the fields' values or slopes when every coefficient is 0
    tests: Tensor  # [terms, Q, R], with the quadrature's weights

    def __init__(self, terms: Sequence[Expr], parameters: int, **arrays: Array) -> None:
        super().__init__(**arrays)
        self.terms, read = list(terms), [symbol(READ, i) for i in range(len(self.offsets))]
        rows = [[coordinate(axis) for axis in range(len(self.x))]]
        rows += [[parameter(i) for i in range(parameters)]]
        rows += [[symbol(GIVEN, i) for i in range(len(self.given))], read]
        self.slopes: dict[Expr, list[tuple[int, int]]] = {}
        for t, term in enumerate(terms):
            for i, by in enumerate(read):
                if (slope := partial([term], by)[0]) is not ZERO:
                    self.slopes.setdefault(slope, []).append((t, i))
        self.is_linear = not set(graph.symbols(self.slopes)) & set(read)
        self._values = pointwise.Program(rows, self.terms)
        self._with_slopes = pointwise.Program(rows, [*terms, *self.slopes])

    def _run(self, program: pointwise.Program, read: Tensor, params: Tensor) -> Tensor:
        inputs = self.x[:, None], params.T[..., None], self.given[:, None], read
        return pointwise.run(program, *inputs).expand(-1, len(params), self.x.shape[1])

    def at_rest(self, params: Tensor) -> Tensor:
        """[terms + slopes, B, Q], when every coefficient is 0."""
        return self._run(self._with_slopes, self.offsets[:, None], params)

    @property
    def products(self) -> int:
        """The Jacobian's multiplications, over R^2."""
        raise NotImplementedError

    def residual(self, c: Tensor, params: Tensor) -> Tensor:
        raise NotImplementedError

    def linearised(self, c: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        """The residual [B, R], and its Jacobian [B, R, R]."""
        raise NotImplementedError


class QuadratureTerms(Terms):
    """Any terms, at every point of the mesh's quadrature."""

    reads: Tensor  # [symbols, Q, R]: the modes' values or slopes

    @property
    def products(self) -> int:
        return sum(map(len, self.slopes.values())) * self.x.shape[1]

    def _read(self, c: Tensor) -> Tensor:
        return c @ self.reads.mT + self.offsets[:, None]

    def matrices_of(self, slopes: Tensor, pairs: Sequence[tuple[int, int]]) -> Tensor:
        """[B, R, R]: the part of the Jacobian that these pairs give, if their slope has these values [B, Q]."""
        tests = torch.cat([self.tests[term] for term, _ in pairs]).T.contiguous()
        reads = torch.cat([self.reads[read] for _, read in pairs])
        pieces = slopes.repeat(1, len(pairs)).split(max(1, PIECE // tests.numel()))
        return torch.cat([(tests * some[:, None]) @ reads for some in pieces])

    def residual(self, c: Tensor, params: Tensor) -> Tensor:
        return (self._run(self._values, self._read(c), params) @ self.tests).sum(0)

    def linearised(self, c: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._run(self._with_slopes, self._read(c), params)
        values, slopes = rows.tensor_split([len(self.terms)])
        zero = c.new_zeros(*c.shape, c.shape[1])
        jacobian = sum(map(self.matrices_of, slopes, self.slopes.values()), zero)
        return (values @ self.tests).sum(0), jacobian


class InterpolatedTerms(Terms):
    """Linear terms, at only the few points from which their values everywhere else follow."""

    matrices: Tensor  # [slopes, Q, R, R]: the Jacobian for a unit of each slope at each point

    @property
    def products(self) -> int:
        return len(self.slopes) * self.x.shape[1]

    def residual(self, c: Tensor, params: Tensor) -> Tensor:
        return self.linearised(c, params)[0]

    def linearised(self, c: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = self.at_rest(params).tensor_split([len(self.terms)])
        jacobian = slopes.transpose(0, 1).flatten(1) @ self.matrices.flatten(2).flatten(0, 1)
        jacobian = jacobian.unflatten(1, self.matrices.shape[2:])
        return (values @ self.tests).sum(0) + (jacobian * c[:, None]).sum(2), jacobian
