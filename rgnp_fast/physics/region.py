"""Points inside the box but outside its cuts, and points on a condition's site."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import ProblemError
from ..ops import pointwise
from ..ops.pointwise.graph import Expr, evaluate
from .calculus import Site, along, coordinate, on_cut, parameter
from .priors import Priors
from .problem import Problem


class Region:
    """Points are unit coordinates [B, N, D], and parameters [B, P]. No shape depends on a value."""

    def __init__(self, problem: Problem) -> None:
        self.dims = len(problem.domain)
        self.symbols = [
            [coordinate(axis) for axis in range(self.dims)],
            [parameter(i) for i in range(len(problem._priors))],
        ]
        levels = list(problem._cuts.values())
        self._levels = self.program(levels) if levels else None
        self._slopes = [
            self.program([level, *(along([level], axis)[0] for axis in range(self.dims))])
            for level in levels
        ]

    def program(self, outputs: list[Expr], dtype: torch.dtype = torch.float64) -> pointwise.Program:
        return pointwise.Program(self.symbols, outputs, dtype)

    @staticmethod
    def run(
        program: pointwise.Program, x: Tensor, params: Tensor, backend: str | None = None
    ) -> Tensor:
        return pointwise.run(program, x.permute(2, 0, 1), params.T[..., None], backend=backend)

    @property
    def has_cuts(self) -> bool:
        return self._levels is not None

    def outside_cuts(self, x: Tensor, params: Tensor) -> Tensor:
        if self._levels is None:
            return torch.ones_like(x[..., 0], dtype=torch.bool)
        return (self.run(self._levels, x, params) >= 0).all(0)

    def depth_in_cuts(self, x: Tensor, params: Tensor) -> Tensor:
        """About how far inside each cut the points are, [cuts, B, N]; negative outside."""
        jets = [self.run(program, x, params) for program in self._slopes]
        return torch.stack([-jet[0] / jet[1:].norm(dim=0).clamp(min=1e-300) for jet in jets])

    def interior(self, draw: Callable[[], Tensor], params: Tensor) -> tuple[Tensor, Tensor | None]:
        """Redraws the points that fall in a cut. Returns them, and which ones got out."""
        x = draw()
        if not self.has_cuts:
            return x, None
        for _ in range(3):
            x = torch.where(self.outside_cuts(x, params)[..., None], x, draw())
        return x, self.outside_cuts(x, params)

    def onto(self, site: Site, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        """Moves points onto a site. Returns them, and which ones border the domain."""
        if not on_cut(site):
            x = x.clone()
            for axis, position in site:
                x[..., axis] = position
            return x, self.outside_cuts(x, params)
        for _ in range(14):  # Newton's method on the level function
            jet = self.run(self._slopes[site[1]], x, params)
            step = jet[0] * jet[1:] / jet[1:].square().sum(0).clamp(min=1e-300)
            x = (x - step.permute(1, 2, 0)).clamp(0, 1)
        depth = self.depth_in_cuts(x, params)
        return x, (depth[site[1]].abs() < 1e-10) & (depth < 1e-10).all(0)


class Probe:
    """Fixed random cases and points, on which expressions are examined before training."""

    def __init__(self, problem: Problem, points: int = 128) -> None:
        generator = torch.Generator().manual_seed(0)
        self.region, self.priors = Region(problem), Priors(problem._priors)
        cases = 32 + 4 * len(self.priors)
        self.params = self.priors.sample(cases, generator)
        shape = 1, points, self.region.dims
        self.x, valid = self.region.interior(
            lambda: torch.rand(shape, generator=generator, dtype=torch.float64).expand(
                cases, -1, -1
            ),
            self.params,
        )
        self._valid = torch.ones(self.x.shape[:2], dtype=torch.bool) if valid is None else valid
        if self._valid.float().mean() < 0.05:
            raise ProblemError(
                f"{problem.name}: the cuts leave next to nothing of the domain. A cut's inequality "
                "describes the part to remove"
            )
        self._sites: dict[Site, tuple[Tensor, Tensor]] = {None: (self.x, self._valid)}

    def points(self, site: Site = None) -> tuple[Tensor, Tensor]:
        if site not in self._sites:
            self._sites[site] = self.region.onto(site, self.x, self.params)
        return self._sites[site]

    def __call__(self, roots: list[Expr], site: Site = None, given: Any = None) -> np.ndarray:
        """Values [len(roots), cases, points] at a site; NaN where a point is not in the domain."""
        x, valid = (tensor.numpy() for tensor in self.points(site))
        params = self.params.numpy()

        def value(s: Expr) -> Any:
            kind, index = s.value[:2]
            return (
                x[..., index]
                if kind == "x"
                else params[:, index, None]
                if kind == "p"
                else given[s]
            )

        return np.stack([np.where(valid, v, np.nan) for v in evaluate(roots, value)])

    def size(self, roots: list[Expr], site: Site = None) -> float:
        """The largest finite magnitude."""
        values = np.abs(self(roots, site))
        return float(values[np.isfinite(values)].max(initial=0))
