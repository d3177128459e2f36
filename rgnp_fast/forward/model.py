"""`ForwardModel`: anything that gives a problem's fields for given parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.domain import Points
from ..geometry.partition import Partition
from ..nn import Gaussian
from ..ops.dispatch import is_tracked, transforming
from ..problem.pde import PDE
from ..problem.prior_search import Searches
from ..problem.priors import Priors
from ..symbolic.jets import VALUE, Layout
from .ansatz import Ansatz
from .prediction import Prediction, warn_if_outside
from .system import System

_PIECE = 1 << 15  # points that are evaluated at once
_MOST_RANKED = 2048
DIFFERENCE_STEP = 2e-3  # in standard coordinates; float32 networks resolve it


class Doubt(NamedTuple):
    """A reason not to rely on a model in some cases."""

    cases: Tensor  # [B]: which
    reason: str  # it follows words for those cases


def by_differences(values: Callable[[Tensor], Tensor], z: Tensor, size: float) -> Tensor:
    """[K, 1 + Z, M]: a function's values at standard coordinates z [K, Z], and then its derivatives."""
    step = torch.where(z > 0, -size, size).double()  # towards the inside of the prior
    moved = torch.cat([z[:, None], z[:, None] + torch.diag_embed(step)], 1)
    nearby = values(moved.flatten(0, 1)).unflatten(0, (len(z), -1))
    return torch.cat([nearby[:, :1], (nearby[:, 1:] - nearby[:, :1]) / step[..., None]], 1)


class ForwardModel(ABC):
    """The audit, inversion and the plots work on any of these.

    A subclass must give `jet`. Everything else follows from that, with no error bars; it may override
    what it can do better. Points are unit coordinates [B, N, D], except in `evaluate` and `jacobian`.
    Parameters are [B, P], in the user's units.

    Args:
        ansatz: what was derived from the problem: its scales, layers and singular points.
    """

    def __init__(self, pde: PDE, ansatz: Ansatz, backend: str | None = None) -> None:
        self.pde, self.domain, self.ansatz = pde, pde.domain, ansatz
        self.dims, self.fields, self.unknown = pde.domain.dims, len(pde.fields), len(pde.unknown)
        self.system = System(pde, ansatz, backend)
        self.quantities = {name: pde.quantity(output) for name, output in pde.outputs.items()}
        self.priors, self.unknown_priors = Priors(pde.priors), Priors(list(pde.unknown.values()))
        self.searches = Searches(pde)

    @property
    def device(self) -> torch.device:
        return self.priors.centre.device

    @property
    def engine(self) -> str:
        """That of the solver which checks it."""
        return "auto"

    @property
    def cells(self) -> Partition | None:
        """Those on each of which its fields are one polynomial, if it has any."""
        return None

    @abstractmethod
    def jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        """The fields and the derivatives that `layout` lists, [S, F, B, N]."""

    def mean(self, x: Tensor, params: Tensor) -> Tensor:
        """The fields, [B, N, F]."""
        return self.jet(x, params, VALUE)[0].permute(1, 2, 0)

    def at_points(self, x: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """`mean`, for when it will be asked for at these same points [N, D] in very many cases."""
        return self.mean

    def as_guess(self, params: Tensor) -> Callable[[np.ndarray], np.ndarray]:
        """Its fields [N, F] at points [N, D] in one case [P], for a nonlinear solve to start from."""
        case = params[None].to(self.device)
        return lambda x: (
            self.mean(torch.from_numpy(x)[None].to(case), case)[0].detach().cpu().numpy()
        )

    def field(self, x: Tensor, params: Tensor) -> Gaussian:
        """The fields with their error bars."""
        mean = self.mean(x, params)
        return Gaussian(mean, torch.zeros_like(mean), mean.new_zeros(*mean.shape, 0))

    def output(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        """One output, [B, N]."""
        return self.quantities[name](self.jet, x, params, cells=self.cells)

    def output_stddev(self, name: str, x: Tensor, params: Tensor) -> Tensor:
        """The expected size of an output's error, [B, N]."""
        return x.new_zeros(x.shape[:2])

    def ungauged_jet(self, x: Tensor, params: Tensor, layout: Layout) -> Tensor:
        """As `jet`, but a field with a gauge may be off by a constant, if that is cheaper."""
        return self.jet(x, params, layout)

    def residual(self, x: Tensor, params: Tensor) -> Tensor:
        """The equations' scaled residuals, [E, B, N]."""
        u = self.ungauged_jet(x, params, self.system.layout)
        return self.system.residual(u[None], x, params)[0]

    def edge_residual(self, edges: Points, params: Tensor) -> Tensor:
        """The soft conditions' residuals [B, conditions, N]; 0 where a point does not count."""
        u = self.ungauged_jet(edges.x, params, self.system.edge_layout)
        residual = self.system.edge_residual(u, edges.x, params)
        return torch.where(edges.inside, residual.transpose(0, 1), 0)

    def suspicion(self, x: Tensor, params: Tensor) -> Tensor:
        """[B]: a number that is large in cases where the squared error is likely to be."""
        squares = self.residual(x, params).square().sum(0)
        return torch.where(self.domain.contains(x, params), squares, 0).nan_to_num(0, 0, 0).mean(1)

    @property
    def rounding(self) -> float:
        """The share of an output's value that its error bar is never below."""
        return 0.0

    @property
    def cost_of_a_case(self) -> float:
        """Multiplications that new parameters cost, before any point is read."""
        return 0.0

    @property
    def cost_of_a_read(self) -> float:
        """Those that a case costs each time that its points are read, as where its mesh moves."""
        return 0.0

    def is_quick(self, output: str) -> bool:
        """Whether it gives this output without reading the fields."""
        return False

    def is_quick_in(self, output: str, params: Tensor) -> Tensor:
        """[B]: the same, in each of these cases."""
        return torch.zeros(len(params), dtype=torch.bool)

    @property
    def most_ranked(self) -> int:
        """The number of cases for which `suspicion` is affordable."""
        return _MOST_RANKED

    @property
    def is_smooth(self) -> bool:
        """Whether a polynomial in the parameters may stand for it. One would miss a narrow window."""
        return not (self.searches.of_solution.rough or self.searches.of_outputs.rough)

    @property
    def varied(self) -> list[int]:
        """The parameters, and any further coordinates after them, along which it is not exact."""
        return list(range(len(self.priors)))

    def own_suspects(self) -> Tensor:
        """[K, P]: cases in which it has more reason than elsewhere to be off."""
        return torch.zeros(0, len(self.priors), dtype=torch.float64)

    def doubts_about(self, params: Tensor) -> list[Doubt]:
        """The reasons not to rely on it in some of these cases [B, P]."""
        return []

    def sensitivities(self) -> Tensor:
        """[F]: how far the unknown parameters typically move each field; 0 if that is not known."""
        return self.priors.centre.new_zeros(self.fields)

    def stretched(self, x: Tensor, params: Tensor) -> Tensor:
        """The points in the coordinates in which the fields vary evenly."""
        roots = self.ansatz.stretched
        return self.domain.evaluate(roots, x.clamp(0, 1), params).permute(1, 2, 0) if roots else x

    def evaluate(
        self, x: Tensor, params: Tensor, outputs: Sequence[str] | None = None
    ) -> Prediction:
        """The fields, or a column for each of these fields and outputs, at x in the user's units."""
        fields = self.pde.fields
        if outputs is None:
            return Prediction(self._fields_in_pieces(x, params), x, self.domain)
        field = self._fields_in_pieces(x, params) if set(outputs) & set(fields) else None
        if field is None and any(
            len(self.quantities[n].varies_along) == self.dims for n in outputs
        ):
            warn_if_outside(self.domain, self.domain.to_unit(x.to(params.device)), params)
        no_factor = params.new_zeros(*x.shape[:2], 0 if field is None else field.factor.shape[-1])
        columns, varies = [], params.new_ones(len(outputs), self.dims)
        for name, along in zip(outputs, varies, strict=True):
            if field is not None and name in fields:
                parts = field.mean, field.independent, field.factor
                columns.append([part[:, :, fields.index(name)] for part in parts])
                continue
            along[[a for a in range(self.dims) if a not in self.quantities[name].varies_along]] = 0
            columns.append([*self._output_in_pieces(name, x, params), no_factor])
        mean, stddev, factor = (torch.stack(column, 2) for column in zip(*columns, strict=True))
        return Prediction(Gaussian(mean, stddev, factor), x, self.domain, varies)

    def jacobian(self, x: Tensor, params: Tensor, outputs: Sequence[str] | None = None) -> Tensor:
        """The derivatives of `evaluate`'s mean by the parameters, [B, N, columns, P]."""
        priors, each = self.priors, x.repeat_interleave(1 + params.shape[1], 0)

        def means(z: Tensor) -> Tensor:
            return self.evaluate(each, priors.physical(z), outputs).mean.flatten(1)

        slopes = by_differences(means, priors.standard(params), DIFFERENCE_STEP)[:, 1:]
        slopes = slopes / (priors.radius * torch.where(priors.logarithmic, params, 1))[..., None]
        return slopes.unflatten(2, (x.shape[1], -1)).permute(0, 2, 3, 1)

    def _fields_in_pieces(self, x: Tensor, params: Tensor) -> Gaussian:
        """The fields at x of any precision, and on any device."""
        batch, count, _ = x.shape

        def piece(cases: slice, points: slice) -> list[Tensor]:
            some = x[cases, points]
            if some.stride(0) == 0:  # cases that share their points can share work
                unit = self.domain.to_unit(some[:1].to(params.device)).expand_as(some)
            else:
                unit = self.domain.to_unit(some.to(params.device))
            warn_if_outside(self.domain, unit, params[cases])
            field = self.field(unit, params[cases])
            return [field.mean, field.independent, field.factor]

        if 0 < batch * count <= _PIECE or transforming():
            parts = [part.contiguous() for part in piece(slice(None), slice(None))]
            return Gaussian(parts[0], parts[1], parts[2])
        shape, together = (batch, count, self.fields), max(1, _PIECE // max(count, 1))
        parts = [params.new_empty(s) for s in (shape, shape, (*shape, self.rank))]
        for b in range(0, batch, together):
            for n in range(0, count, _PIECE):
                at = slice(b, b + together), slice(n, n + _PIECE)
                for whole, part in zip(parts, piece(*at), strict=True):
                    whole[at] = part
        return Gaussian(parts[0], parts[1], parts[2])

    @property
    def rank(self) -> int:
        """The number of low-rank columns in `field`'s covariance."""
        return 0

    def _output_in_pieces(self, name: str, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        """An output's mean and deviation, [B, N]."""
        if not x.numel():
            return params.new_zeros(x.shape[:2]), params.new_zeros(x.shape[:2])
        varying, back = self.quantities[name].varies_along, None
        unit = self.domain.to_unit(x[:1] if x.stride(0) == 0 else x).to(params.device)
        if not varying:
            unit, back = unit[:, :1], torch.zeros_like(unit[0, :, 0], dtype=torch.long)
        elif len(varying) < self.dims and len(unit) == 1 and not is_tracked(unit):
            # On a grid, many points share the few coordinates that matter.
            distinct, back = unit[0][:, varying].unique(dim=0, return_inverse=True)
            unit = unit[:, : len(distinct)].clone()
            unit[0][:, varying] = distinct

        def piece(at: Tensor, some: Tensor) -> Tensor:
            value, stddev = self.output(name, at, some), self.output_stddev(name, at, some)
            return torch.stack([value, stddev.maximum(self.rounding * value.abs())])

        unit, together = unit.expand(len(x), -1, -1), max(1, _PIECE // unit.shape[1])
        rows = [
            torch.cat([piece(at, some) for at in points.split(_PIECE, 1)], 2)
            for points, some in zip(unit.split(together), params.split(together), strict=True)
        ]
        mean, stddev = torch.cat(rows, 1) if back is None else torch.cat(rows, 1)[..., back]
        return mean, stddev.detach()
