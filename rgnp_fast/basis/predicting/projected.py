"""Coefficients from the discrete equations, projected on the modes: one small system for each case."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...forward.arrays import Array, Arrays, under
from ...ops.dispatch import is_tracked, transforming
from ...symbolic import graph
from .coefficients import Coefficients
from .terms import PIECE, InterpolatedTerms, QuadratureTerms, Terms

_MOST_ITERATIONS, _HALVINGS = 40, 6
_CONVERGED = 1e-5  # a Newton step this small, beside the coefficients, leaves about its square
_TAIL = 0.2  # the share of the modes, the least ones, whose coefficients measure the error


class Projected(Arrays):
    """Solves matrix c + load + the sum of the terms = 0 by Newton's method, from the nearest solved case."""

    matrix: Tensor  # [R, R]: what is linear, and free of the parameters
    load: Tensor  # [R]
    cases: Tensor  # [N, P], in standard coordinates
    solved: Tensor  # [N, R]: their coefficients

    def __init__(self, groups: Sequence[Terms], **arrays: Array) -> None:
        super().__init__(**arrays)
        self.groups: Any = torch.nn.ModuleList(groups)
        self.is_linear = all(group.is_linear for group in groups)

    def dump(self) -> list[dict[str, Any]]:
        """Its expressions, for JSON."""
        return [graph.dump(group.terms) for group in self.groups]

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], prefix: str, dumped: Sequence[Any]) -> "Projected":
        """The one that was stored under this prefix."""
        stored = under(tensors, prefix)
        groups = []
        for i, terms in enumerate(dumped):
            arrays = under(tensors, f"{prefix}.groups.{i}")
            kind = InterpolatedTerms if "matrices" in arrays else QuadratureTerms
            groups.append(kind(graph.restore(terms), stored["cases"].shape[1], **arrays))
        return cls(groups, **stored)

    @property
    def cost(self) -> float:
        """Multiplications for one case."""
        products = sum(group.products for group in self.groups) + len(self.load)
        return float(products * self.matrix.numel() * (1 if self.is_linear else 5))

    def _residual(self, c: Tensor, params: Tensor) -> Tensor:
        return sum((g.residual(c, params) for g in self.groups), c @ self.matrix.T + self.load)

    def _linearised(self, c: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        residual, jacobian = c @ self.matrix.T + self.load, self.matrix.expand(len(c), -1, -1)
        for group in self.groups:
            part, slopes = group.linearised(c, params)
            residual, jacobian = residual + part, jacobian + slopes
        return residual, jacobian

    def _newton_step(self, c: Tensor, params: Tensor) -> tuple[Tensor, Any]:
        """The step, and the Jacobian's factors as `_solve` takes them."""
        residual, jacobian = self._linearised(c, params)
        factors = torch.linalg.lu_factor_ex(jacobian)[:2]
        return self._solve(factors, residual), factors

    @staticmethod
    def _solve(factors: Any, residual: Tensor) -> Tensor:
        return -torch.linalg.lu_solve(*factors, residual[..., None])[..., 0]

    def _damped(self, c: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        """The next iterate, by Deuflhard's natural test; and the relative length of the full step."""
        step, factors = self._newton_step(c, params)
        length, damping = step.norm(dim=1, keepdim=True), torch.ones_like(c[:, :1])
        relative = length / c.norm(dim=1, keepdim=True)
        for _ in range(_HALVINGS):
            following = self._solve(factors, self._residual(c + damping * step, params))
            passes = following.norm(dim=1, keepdim=True) <= (1 - damping / 4) * length
            passes = passes | (relative < _CONVERGED)
            damping = torch.where(passes, damping, damping / 2)
            if not transforming() and passes.all():
                break
        return c + damping * step, relative[:, 0]

    def _converged(self, params: Tensor, standard: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of nonlinear equations, and whether each case's have converged."""
        c = self.solved[(standard[:, None] - self.cases).square().sum(2).argmin(1)]
        left = torch.ones_like(c[:, 0])
        for _ in range(_MOST_ITERATIONS):
            if transforming():  # nothing may depend on a value there
                c, left = self._damped(c, params)
            elif len(going := (left >= _CONVERGED).nonzero()[:, 0]):
                c[going], left[going] = self._damped(c[going], params[going])
        return c, left < _CONVERGED

    def _coefficients(self, params: Tensor, standard: Tensor) -> tuple[Tensor, Tensor]:
        fixed, c = params.detach(), params.new_zeros(len(params), len(self.load))
        if self.is_linear and not any(
            isinstance(g, QuadratureTerms) and g.slopes for g in self.groups
        ):
            load, matrix = self._linearised(c, params)
            c = torch.linalg.solve_ex(matrix, -load[..., None]).result[..., 0]
            return c, c.isfinite().all(1)
        if self.is_linear:  # its Jacobian costs too much to differentiate
            c, factors = self._newton_step(c, fixed)
            is_found = c.isfinite().all(1)
        else:
            c, is_found = self._converged(fixed, standard.detach())
            if is_tracked(params):
                factors = self._newton_step(c, fixed)[1]
        for _ in range(2 * is_tracked(params)):  # each makes one more order of derivative exact
            c = c + self._solve(factors, self._residual(c, params))
        return c, is_found

    def forward(
        self, params: Tensor, standard: Tensor, with_indicator: bool = True
    ) -> Coefficients:
        widest = max((g.x.shape[1] * len(g.terms) for g in self.groups), default=0)
        together = max(1, 4 * PIECE // (widest + self.matrix.numel()))
        pieces = map(self._coefficients, params.split(together), standard.split(together))
        c, is_found = (torch.cat(column) for column in zip(*pieces, strict=True))
        tail = c.detach()[:, -1 - int(_TAIL * c.shape[1]) :].norm(dim=1) / c.detach().norm(dim=1)
        return Coefficients(c[:, None], torch.where(is_found, tail, torch.inf))
