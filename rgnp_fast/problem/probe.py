"""Fixed random cases and points, on which a problem's expressions are examined."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..geometry.boundary import Boundary
from ..geometry.domain import Domain, Points
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr
from ..symbolic.variables import COORDINATE, PARAMETER
from .priors import Prior, Priors
from .terms import AT

_LEAST_LEFT = 0.05  # the share of the points that must get out of the cuts


class Probe:
    """Evaluates expressions at fixed random cases and points.

    `placement` moves uniform points [B, N, D], given the parameters, to where they matter.
    """

    def __init__(
        self,
        name: str,
        domain: Domain,
        priors: Sequence[Prior],
        points: int = 128,
        placement: Callable[[torch.Tensor, torch.Tensor, torch.Generator], torch.Tensor]
        | None = None,
    ) -> None:
        generator = torch.Generator().manual_seed(0)
        self.domain, self.priors = domain, Priors(priors)
        cases = 32 + 4 * sum(not prior.is_term for prior in priors)
        self.params = self.priors.sample(cases, generator)

        def draw() -> torch.Tensor:
            x = torch.rand(1, points, self.domain.dims, generator=generator, dtype=torch.float64)
            x = x.expand(cases, -1, -1)
            return placement(x, self.params, generator) if placement else x

        x = self.domain.sample(draw, self.params).x
        interior = Points(x, self.domain.contains(x, self.params))
        if interior.inside.float().mean() < _LEAST_LEFT:
            raise ProblemError(
                f"{name}: the cuts leave next to nothing of the domain. A cut's inequality "
                "describes the part to remove"
            )
        self.x = interior.x
        self._points: dict[Boundary | None, Points] = {None: interior}

    def points(self, place: Boundary | None = None) -> Points:
        if place is not None and place not in self._points:
            self._points[place] = place.project(self.domain, self.x, self.params)
        return self._points[place]

    def __call__(
        self,
        roots: Sequence[Expr],
        place: Boundary | None = None,
        fields: Mapping[Expr, ArrayLike] | None = None,
    ) -> np.ndarray:
        """Values [len(roots), cases, points] at a place; NaN where a point is not in the domain.

        `fields` gives a value to every symbol that is not a coordinate or a parameter.
        """
        x, inside = (tensor.numpy() for tensor in self.points(place))
        params = self.params.numpy()

        def value(symbol: Expr) -> ArrayLike:
            kind, index = symbol.value[:2]
            if kind == COORDINATE:
                return x[..., index]
            if kind == AT:
                return self.points(symbol.value[2]).x.numpy()[..., index]
            return params[:, index, None] if kind == PARAMETER else (fields or {})[symbol]

        return np.stack([np.where(inside, v, np.nan) for v in evaluate(roots, value)])

    def size(self, roots: Sequence[Expr], place: Boundary | None = None) -> float:
        """The largest finite magnitude."""
        values = np.abs(self(roots, place))
        return float(values[np.isfinite(values)].max(initial=0))
