"""Cases that the classical solver has solved, at points chosen for judging or teaching a model."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..ansatz.singular import CORE
from ..errors import SolverError
from ..problem.priors import Priors
from ..progress import progress_bar
from ..solver.adaptive import Request, Solved, Solver
from ..solver.batch import Batch, Outcome
from ..surrogate.sampling import Sampler, towards_ends
from ..surrogate.surrogate import Surrogate
from ..training.ranks import Ranks

# Point i of a case is of kind i % KINDS: even over the domain, even in the stretched coordinates,
# or where training puts its points.
KINDS, EVEN, STRETCHED, FOCUSED = 4, (0, 2), (1,), (3,)
_REDRAWS = 12  # of a point that falls in a cut
_POOL, _POOL_POINTS = 2048, 32  # cases among which an audit chooses, and points of each
_TAIL = 0.023  # the quantile that is an unbounded prior's extreme: two deviations out


@dataclass(frozen=True)
class Cases:
    """A column for each field, and then any outputs. Everything is on the CPU."""

    x: Tensor  # [B, N, D], in unit coordinates
    params: Tensor  # [B, P]
    weights: Tensor  # [B]: how much of the prior each stands for, up to a common factor
    values: Tensor  # [B, N, columns]; NaN where there is none
    errors: Tensor  # [B, columns]: the solver's own, relative
    is_flat: Tensor  # [B, columns]: it is a number, or hardly varies
    is_zero: Tensor  # [B, columns]
    half_waves: Tensor  # [B, D]: how often the fields swing along each axis
    work: Tensor  # [B]

    def __len__(self) -> int:
        return len(self.x)

    def __add__(self, more: "Cases") -> "Cases":
        return Cases(*(torch.cat([getattr(c, f.name) for c in (self, more)]) for f in fields(self)))

    def __getitem__(self, rows: slice) -> "Cases":
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})


def seed_for(seed: int, purpose: str) -> int:
    return int.from_bytes(hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=4).digest())


def is_regular(surrogate: Surrogate, x: Tensor, params: Tensor) -> Tensor:
    """[B, N]: False within `CORE` of a singular point, where errors are not counted."""
    if not surrogate.ansatz.singular:
        return torch.ones(x.shape[:2], dtype=torch.bool)
    return ~(surrogate.domain.evaluate(surrogate.ansatz.singular, x, params) < CORE).any(0)


class Draws:
    """One stream of cases. Streams with different purposes share none.

    Attributes:
        failures: why the solver gave up, for each case that it did.
    """

    def __init__(self, surrogate: Surrogate, purpose: str, ranks: Ranks, show: bool) -> None:
        self.surrogate, self.purpose, self.ranks, self.show = surrogate, purpose, ranks, show
        self.seed, self.priors = (
            seed_for(surrogate.settings.seed, purpose),
            Priors(surrogate.pde.priors),
        )
        self.solver = Solver(surrogate.pde)
        self._quantiles = SobolEngine(max(1, len(self.priors)), scramble=True, seed=self.seed)
        self._strata = SobolEngine(1, scramble=True, seed=self.seed)
        self._sampler = Sampler(surrogate, self.seed)
        self.failures: list[SolverError] = []

    def parameters(self, count: int, extremes: float = 0.0) -> Tensor:
        """With `extremes`, they are denser towards the ends of the priors."""
        u = self._quantiles.draw(count, dtype=torch.float64)[:, : len(self.priors)]
        leaning = towards_ends(u, extremes)
        leaning = torch.where(self.priors.bounded, leaning, (u + leaning) / 2)
        u = torch.where(self.priors.is_term, u, leaning)
        return self.priors.physical(self.priors.from_uniform(u))

    @cached_property
    @torch.no_grad()
    def _pool(self) -> tuple[Tensor, Tensor]:
        """Parameters from the prior in order of the model's residual, and their chances."""
        params, device = self.parameters(_POOL), self.surrogate.device
        x = self.points(params[:1], _POOL_POINTS).expand(_POOL, -1, -1)
        pieces = zip(x.to(device).split(128), params.to(device).split(128), strict=True)
        squares = torch.cat(
            [self.surrogate.residual(*piece).square().sum(0) for piece in pieces]
        ).cpu()
        squares = torch.where(self.surrogate.domain.contains(x, params), squares, 0)
        squares, order = self.ranks.from_first(squares.nan_to_num(0, 0, 0).mean(1) + 1e-100).sort()
        return params[order], (squares / squares.sum() + 1 / _POOL) / 2

    def suspects(self, count: int) -> tuple[Tensor, Tensor]:
        """Parameters, and weights that make them stand for the prior. A few cases hold most of a
        model's squared error, so half are drawn in proportion to its squared residual."""
        params, chances = self._pool
        at = self._strata.draw(count, dtype=torch.float64)[:, 0].contiguous()
        picks = torch.searchsorted(chances.cumsum(0), at).clamp(max=_POOL - 1)
        return params[picks], 1 / (_POOL * chances[picks])

    def corners(self, count: int) -> Tensor:
        """Of the prior: all low, all high, and then random ones."""
        high = self._sampler.rand(count, len(self.priors)).cpu() > 0.5
        high[0], high[1] = False, True
        u = torch.where(self.priors.bounded, high.double(), _TAIL + (1 - 2 * _TAIL) * high.double())
        if self.priors.is_term.any():  # with every term at an end, a function would be far out
            u = torch.where(self.priors.is_term, self._sampler.rand(*u.shape).cpu(), u)
        return self.priors.physical(self.priors.from_uniform(u.unique(dim=0)))

    def points(self, params: Tensor, count: int) -> Tensor:
        """[B, count, D]"""
        surrogate, sampler, domain = self.surrogate, self._sampler, self.surrogate.domain
        even = SobolEngine(domain.dims, scramble=True, seed=self.seed)
        lattice = even.draw(count // KINDS, dtype=torch.float64).to(sampler.device)
        params = params.to(sampler.device)

        def draw() -> Tensor:
            shifts = sampler.rand(KINDS, len(params), 1, domain.dims)
            kinds = list((lattice + shifts) % 1)
            for kind in STRETCHED if surrogate.ansatz.unstretched else ():
                kinds[kind] = domain.evaluate(
                    surrogate.ansatz.unstretched, kinds[kind], params
                ).permute(1, 2, 0)
            for kind in FOCUSED:
                kinds[kind] = sampler.placed(towards_ends(kinds[kind], 0.7), params)
            return torch.stack(kinds, 2).flatten(1, 2).clamp(0, 1)

        x = draw()
        for _ in range(_REDRAWS if domain.cuts else 0):
            x = torch.where(domain.contains(x, params)[..., None], x, draw())
        return x.cpu()

    def _outcomes(self, batch: Batch, params: Tensor, x: Tensor) -> list[Outcome]:
        """Each rank solves its share, after every one has solved the pilot."""
        ranks, found = self.ranks, dict[int, Outcome]()
        first = int(batch.needs_pilot)
        own = [*range(first), *range(first + ranks.rank, len(params), ranks.size)]
        title = f"solving for the {self.purpose}"
        with progress_bar(title, len(own), self.show and ranks.rank == 0) as bar:
            for i, outcome in zip(
                own, batch.outcomes(params[own].numpy(), x[own].numpy()), strict=True
            ):
                if isinstance(outcome, SolverError) and i < first:
                    raise outcome
                found[i] = outcome
                bar(len(found), "")
        for theirs in ranks.gathered(found):
            found |= theirs
        return [found[i] for i in range(len(params))]

    def batch(self, names: Sequence[str], tolerance: float, **limits: float) -> Batch:
        """See `Request` for the limits."""
        return Batch(
            self.solver,
            Request(
                self.solver.columns(names), tolerance, is_strict=False, every_point=False, **limits
            ),
        )

    def solve(
        self, batch: Batch, params: Tensor, x: Tensor, weights: Tensor | None = None
    ) -> Cases:
        """Raises if the pilot, or every one of these, cannot be solved."""
        outcomes = self._outcomes(batch, params, x)
        self.failures += [outcome for outcome in outcomes if isinstance(outcome, SolverError)]
        kept = [i for i, outcome in enumerate(outcomes) if isinstance(outcome, Solved)]
        if not kept:
            raise self.failures[-1]
        names = [f.name for f in fields(Cases)][3:]
        columns = (np.array([getattr(outcomes[i], name) for i in kept]) for name in names)
        weights = x.new_ones(len(x)) if weights is None else weights
        cases = Cases(x[kept], params[kept], weights[kept], *map(torch.from_numpy, columns))
        cases.values[~self.surrogate.domain.contains(cases.x, cases.params)] = torch.nan
        return cases
