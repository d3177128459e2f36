"""`CaseStream`: draws parameters and points, and has a source solve them."""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...errors import SolverError
from ...problem.priors import Priors
from ...progress import progress_bar, solve_progress
from ...ranks import Ranks
from ..effort import Effort
from ..model import ForwardModel
from ..sampling import Sampler, towards_ends
from .cases import FOCUSED, KINDS, STRETCHED, Cases, is_regular
from .rings import with_rings
from .source import Batch, CaseSource, Outcome, Request, Solved

# A point is drawn up to this many times, until it is in the domain.
_TRIES = 13
# The focused points are moved this share of the way to Chebyshev's density, and so towards the boundary.
_BOUNDARY_PULL = 0.7
# An audit chooses among this many cases, by their residuals at so many points.
_POOL, _POOL_POINTS = 2048, 32
# Resonances are looked for on this many ways from the prior's centre to its corners, and so many are tried.
_WAYS, _MOST_RESONANCES = 8, 4
# The model is tried these shares of such a way short of a resonance.
_OFF_RESONANCE = 1e-3, 1e-5
# The quantile that is an unbounded prior's extreme: two deviations out.
_TAIL = 0.023


def _seed_for(seed: int, purpose: str) -> int:
    return int.from_bytes(hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=4).digest())


class CaseStream:
    """One stream of cases. Streams with different purposes share none.

    Attributes:
        failures: why the source gave up, for each case that it did.
    """

    def __init__(
        self,
        model: ForwardModel,
        source: CaseSource,
        seed: int,
        purpose: str,
        ranks: Ranks,
        show: bool,
    ) -> None:
        self.model, self.purpose, self.ranks, self.show = model, purpose, ranks, show
        self.seed, self.priors = _seed_for(seed, purpose), Priors(model.pde.priors)
        self.source = source
        self._quantiles = SobolEngine(max(1, len(self.priors)), scramble=True, seed=self.seed)
        self._strata = SobolEngine(1, scramble=True, seed=self.seed)
        self._sampler = Sampler(model, self.seed)
        self.failures: list[SolverError] = []

    def follow(self, model: ForwardModel) -> None:
        """Goes on with a model that has changed, and so has its largest residuals elsewhere."""
        self.model, self._sampler.model = model, model
        self.__dict__.pop("_pool", None)

    def parameters(self, count: int, extremes: float = 0.0) -> Tensor:
        """Draws from the prior. With `extremes`, they are denser towards the ends of the priors."""
        u = self._quantiles.draw(count, dtype=torch.float64)[:, : len(self.priors)]
        leaning = towards_ends(u, extremes)
        leaning = torch.where(self.priors.bounded, leaning, (u + leaning) / 2)
        u = torch.where(self.priors.is_term, u, leaning)
        return self.priors.physical(self.priors.from_uniform(u))

    @cached_property
    @torch.no_grad()
    def _pool(self) -> tuple[Tensor, Tensor]:
        """Parameters from the prior in order of the model's `suspicion`, and their chances."""
        params, device = self.parameters(min(_POOL, self.model.most_ranked)), self.model.device
        x = self.points(params[:1], _POOL_POINTS).expand(len(params), -1, -1)
        pieces = zip(x.to(device).split(128), params.to(device).split(128), strict=True)
        squares = torch.cat([self.model.suspicion(*piece) for piece in pieces]).cpu()
        squares, order = self.ranks.from_first(squares + 1e-100).sort()
        return params[order], (squares / squares.sum() + 1 / len(params)) / 2

    def weighted_parameters(self, count: int) -> tuple[Tensor, Tensor]:
        """Parameters, half of them drawn where the residual is large, and their weights in the prior.

        A few cases hold most of a model's squared error, so even draws would miss it.
        """
        params, chances = self._pool
        at = self._strata.draw(count, dtype=torch.float64)[:, 0].contiguous()
        picks = torch.searchsorted(chances.cumsum(0), at).clamp(max=len(params) - 1)
        return params[picks], 1 / (len(params) * chances[picks])

    def of_largest_residual(self) -> Tensor:
        """[1, P]: the case of the pool in which the model meets the equations worst."""
        return self._pool[0][-1:]

    def at_ends(self, is_high: Tensor) -> Tensor:
        """Parameters [B, P], each at the high or the low end of its prior."""
        u = torch.where(self.priors.bounded, is_high.double(), _TAIL + (1 - 2 * _TAIL) * is_high)
        if self.priors.is_term.any():  # with every term at an end, a function would be far out
            u = torch.where(self.priors.is_term, self._sampler.rand(*u.shape).cpu(), u)
        return self.priors.physical(self.priors.from_uniform(u))

    def corners(self, count: int) -> Tensor:
        """Corners of the prior: all low, all high, and then random ones."""
        is_high = self._sampler.rand(count, len(self.priors)).cpu() > 0.5
        is_high[0], is_high[1] = False, True
        return self.at_ends(is_high).unique(dim=0)

    def near_resonances(self) -> Tensor:
        """[K, P]: cases just beside those in the prior at which the operator is singular."""
        size, moving = len(self.priors), self.source.resonant_parameters()
        centre = self.priors.physical(self.priors.from_uniform(torch.full((size,), 0.5).double()))
        beside = [centre.new_zeros(0, size)]
        if not moving:
            return beside[0]
        is_high = self._sampler.rand(_WAYS, size).cpu() > 0.5
        if 2 ** len(moving) <= _WAYS:
            every = torch.tensor(list(itertools.product((False, True), repeat=len(moving))))
            is_high = is_high[: len(every)].index_copy(1, torch.tensor(moving), every)
        ways = torch.zeros_like(is_high, dtype=centre.dtype)
        ways[:, moving] = (self.at_ends(is_high) - centre)[:, moving]
        with contextlib.suppress(SolverError), np.errstate(all="ignore"):
            singular = self.source.singular_between(centre.numpy(), (centre + ways).numpy())
            for way, share in itertools.islice(singular, _MOST_RESONANCES):
                beside.append(
                    centre + (share - ways.new_tensor(_OFF_RESONANCE))[:, None] * ways[way]
                )
        return self.ranks.from_first(torch.cat(beside))

    def points(self, params: Tensor, count: int) -> Tensor:
        """[B, count, D]: points of each kind in turn."""
        model, sampler, domain = self.model, self._sampler, self.model.domain
        even = SobolEngine(domain.dims, scramble=True, seed=self.seed)
        lattice = even.draw(count // KINDS, dtype=torch.float64).to(sampler.device)
        params = params.to(sampler.device)

        def draw() -> Tensor:
            shifts = sampler.rand(KINDS, len(params), 1, domain.dims)
            kinds = list((lattice + shifts) % 1)
            for kind in STRETCHED if model.ansatz.unstretched else ():
                kinds[kind] = domain.evaluate(
                    model.ansatz.unstretched, kinds[kind], params
                ).permute(1, 2, 0)
            for kind in FOCUSED:
                kinds[kind] = sampler.placed(towards_ends(kinds[kind], _BOUNDARY_PULL), params)
            return torch.stack(kinds, 2).flatten(1, 2).clamp(0, 1)

        return domain.sample(draw, params, _TRIES).x.cpu()

    def points_with_rings(self, params: Tensor, count: int) -> Tensor:
        """As `points`, with most of the focused ones in the rings about any singular points."""
        x = self.points(params, count)
        for kind in FOCUSED if self.model.ansatz.singular else ():
            x[:, kind::KINDS] = with_rings(
                self.model, x[:, kind::KINDS], params, self.seed + len(params)
            )
        return x

    def _outcomes(self, batch: Batch, params: Tensor, x: Tensor) -> list[Outcome]:
        """Each rank solves its share, after every one has solved the pilot."""
        ranks, outcomes = self.ranks, dict[int, Outcome]()
        first = int(batch.needs_pilot)
        share = [*range(first), *range(first + ranks.rank, len(params), ranks.size)]
        title = f"solving for the {self.purpose}"
        with progress_bar(title, len(share), self.show and ranks.rank == 0) as bar:
            for i, outcome in zip(
                share, batch.outcomes(params[share].numpy(), x[share].numpy()), strict=True
            ):
                if isinstance(outcome, SolverError) and i < first:
                    raise outcome
                outcomes[i] = outcome
                bar(len(outcomes), "")
        for theirs in ranks.gathered(outcomes):
            outcomes |= theirs
        return [outcomes[i] for i in range(len(params))]

    def watch(self, title: str) -> Callable[[str], None] | None:
        """What reports on a long solve, if progress is shown."""
        return solve_progress(title) if self.show and self.ranks.rank == 0 else None

    def batch(self, names: Sequence[str], effort: Effort) -> Batch:
        """A batch that solves for these fields and outputs, wherever the model is judged."""

        def is_judged(x: np.ndarray, params: np.ndarray) -> np.ndarray:
            at, case = (torch.from_numpy(array)[None] for array in (x, params))
            return is_regular(self.model, at, case)[0].numpy()

        watch = self.watch(f"solving for the {self.purpose}")
        return self.source.batch(Request(names, is_judged=is_judged, watch=watch), effort)

    def solve(
        self, batch: Batch, params: Tensor, x: Tensor, weights: Tensor | None = None
    ) -> Cases:
        """Solves cases at the points x. Raises if the pilot, or every one of them, cannot be solved."""
        outcomes = self._outcomes(batch, params, x)
        self.failures += [outcome for outcome in outcomes if isinstance(outcome, SolverError)]
        kept = [i for i, outcome in enumerate(outcomes) if isinstance(outcome, Solved)]
        if not kept:
            raise self.failures[-1]
        solved = [outcome for outcome in outcomes if isinstance(outcome, Solved)]
        weights = None if weights is None else weights[kept]
        return Cases.of(self.model.domain, x[kept], params[kept], solved, weights)
