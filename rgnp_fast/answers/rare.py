"""The probability of a rare event, by importance sampling about every way in which it can come about.

The solver then solves the likeliest point of each way. What it finds mends the model there, and counts in the
interval. More cases are solved while the model's error is much of that interval.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import SolverError, warn
from .checking import SolverCheck
from .inputs import scrambled
from .margin import Margin
from .response import SETS, T95, Z95, Values
from .ways import FARTHEST, Ways, all_ways, wide_draws


@dataclass(frozen=True)
class RareLimits:
    """What one probability may cost, and how well it is wanted. Work is as `forward.effort` counts it."""

    wide_draws: tuple[int, int] = 512, 4096  # the fewest and the most
    draws: tuple[int, int, int] = 64, 512, 4096  # in each set: the fewest, the usual and the most
    cases_per_axis: int = 400  # that the search for the ways is expected to predict
    patience: float = 5.0  # times the budget, before a polynomial stands for the model
    good: float = 0.05  # of the probability: an error of sampling that more draws need not lower
    further_centres: int = 32  # from a first round's draws, which follow a curved edge of the event
    most_axes: int = 8  # with more, such a centre would be off along those that do not matter
    worth_solving: float = 0.01  # of the probability, in one way
    moved: float = 0.2  # deviations from any solved case: a likeliest point that is solved anew
    doubt: float = 0.1  # the share of the probability that the model's error may leave open
    rounds: int = 6
    solver_work: float = 40.0  # beyond which only the likeliest way of an event is solved
    farthest_solved: float = 5.5  # deviations, for an event that no point reaches
    unreached: float = 1e-12  # what is left of such an event, beyond the farthest draws


RARE = RareLimits()


def probabilities(margins: Values, weights: Tensor | float = 1.0) -> Tensor:
    """[3, ...]: that a margin [SETS, n, ...] is positive, and the ends of that probability's interval."""
    mean, stddev = margins
    likeliest = torch.special.ndtr(mean / stddev).nan_to_num()
    shares = likeliest, mean > Z95 * stddev, mean > -Z95 * stddev
    of_sets, least, most = ((weights * share).double().mean(1) for share in shares)
    estimate, half = of_sets.mean(0), T95 * of_sets.std(0) / SETS**0.5
    below, above = (torch.hypot(half, (end.mean(0) - estimate)) for end in (least, most))
    return torch.stack([estimate, estimate - below, estimate + above]).clamp(0, 1)


class _Mixture(NamedTuple):
    """Normal distributions with independent axes."""

    centres: Tensor  # [K, dims]
    widths: Tensor  # [K, dims]
    shares: Tensor  # [K]

    @classmethod
    def about(cls, ways: Ways, shares: Tensor) -> "_Mixture":
        """Each way has a part as wide as it is, and one as wide as the prior in case that is wrong."""
        shares = shares.sqrt() / shares.sqrt().sum()
        centres = torch.cat([ways.middles, ways.points])
        widths = torch.cat([ways.widths, torch.ones_like(ways.widths)])
        return cls(centres, widths, torch.cat([0.7 * shares, 0.3 * shares]))

    def log_densities(self, u: Tensor) -> Tensor:
        """[B, K], up to a constant."""
        precisions = self.widths**-2
        squares = u.square() @ precisions.T - 2 * u @ (self.centres * precisions).T
        squares = squares + (self.centres.square() * precisions).sum(1)
        return self.shares.log() - self.widths.log().sum(1) - squares / 2

    def draw(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Points [SETS * count, dims], and their weights."""
        quantiles = scrambled(count, 1 + self.centres.shape[1], seed, SETS).flatten(0, 1)
        parts = torch.searchsorted(self.shares.cumsum(0)[:-1], quantiles[:, 0].contiguous())
        u = self.centres[parts] + self.widths[parts] * torch.special.ndtri(quantiles[:, 1:])
        return u, (-u.square().sum(1) / 2 - self.log_densities(u).logsumexp(1)).exp()


class _Sample(NamedTuple):
    """Weighted draws about an event."""

    u: Tensor  # [SETS * n, dims]
    weights: Tensor
    margins: Values

    @property
    def probabilities(self) -> Tensor:
        return probabilities(
            Values(*(part.view(SETS, -1) for part in self.margins)), self.weights.view(SETS, -1)
        )

    @property
    def in_event(self) -> Tensor:
        """Each one's weight, if it may be in the event."""
        return self.weights * (self.margins.mean > -Z95 * self.margins.stddev)

    @property
    def in_doubt(self) -> Tensor:
        """Each one's weight, if the model's error leaves that open."""
        return self.weights * (self.margins.mean.abs() < Z95 * self.margins.stddev)

    @property
    def error_of_sampling(self) -> float:
        """As a share of the probability."""
        of_sets = self.in_event.view(SETS, -1).mean(1)
        return (T95 * of_sets.std() / SETS**0.5 / of_sets.mean()).nan_to_num(1).item()


class RareEvent:
    """One event, of which `probability` gives the chance.

    Args:
        check: the solver, unless the model does not follow its equations.
        budget: rough seconds, for its predictions.
    """

    def __init__(self, margin: Margin, check: SolverCheck | None, budget: float, seed: int) -> None:
        self.margin, self.check, self._budget, self._seed = margin, check, budget, 64 * seed
        self._dims, self._generator = margin.inputs.dims + 1, torch.Generator().manual_seed(seed)

    def _next_seed(self) -> int:
        self._seed += 1
        return self._seed

    def _affordable(self, u: Tensor) -> int:
        return int(
            self._budget / self.margin.response.cost_among(self.margin.parameters(u)).of_case
        )

    def _at_switches(self, like: Tensor) -> Tensor:
        """Draws like these, with some parameters moved into the problem's narrow windows."""
        searches, draws = self.margin.response.model.searches, [like[:0]]
        for search in (searches.of_solution, searches.of_outputs):
            if columns := sorted(
                {column for anchor in search.anchors for column in anchor.columns}
            ):
                normals = self.margin.inputs.normal_numbers(
                    search.cases_near(self._seed)[: len(like)], columns
                )
                normals = torch.nn.functional.pad(normals, (0, 1), value=math.nan)
                rest = like[: len(normals)] * torch.rand(len(normals), 1, generator=self._generator)
                draws.append(torch.where(normals.isnan(), rest, normals).clamp(-FARTHEST, FARTHEST))
        return torch.cat(draws)

    def _wide_draws(self) -> Tensor:
        u = wide_draws(RARE.wide_draws[1], self._dims, self._next_seed())
        count = min(max(self._affordable(u) // 4, RARE.wide_draws[0]), RARE.wide_draws[1])
        u = wide_draws(count, self._dims, self._seed)
        within = u * (RARE.farthest_solved / u.norm(dim=1, keepdim=True)).clamp(max=1)
        cases = count + RARE.cases_per_axis * self._dims
        self.margin.prepare(
            within if self._dims <= RARE.most_axes else u / 2, cases, RARE.patience * self._budget
        )
        return torch.cat([u, self._at_switches(u)])

    def _drawn(self, mixture: _Mixture, count: int) -> _Sample:
        u, weights = mixture.draw(count, self._next_seed())
        self.margin.prepare(u, len(u), RARE.patience * self._budget)
        return _Sample(u, weights, self.margin(u))

    def _sample(self, ways: Ways) -> tuple[_Sample, Tensor]:
        """Draws, and each way's share of the probability. A first round shows where to put the second."""
        fewest, usual, most = RARE.draws
        mixture = _Mixture.about(ways, ways.shares + 1e-3)
        first, shares = self._drawn(mixture, fewest), ways.shares
        if (weights := first.in_event).any():
            owners = mixture.log_densities(first.u).argmax(1) % len(ways.points)
            shares = (0.1 * shares).index_add(0, owners, 0.9 * weights / weights.sum())
            mixture = _Mixture.about(ways, shares + 1e-4)
            if self._dims <= RARE.most_axes:
                rows = torch.multinomial(
                    weights, RARE.further_centres, True, generator=self._generator
                )
                even = torch.full_like(weights[rows], 0.3 / len(rows))
                more = first.u[rows], ways.widths[owners[rows]], even
                earlier = mixture._replace(shares=0.7 * mixture.shares)
                mixture = _Mixture(*map(torch.cat, zip(earlier, more, strict=True)))
        room = 1 << max(self._affordable(first.u) // SETS, fewest).bit_length() - 1
        sample = self._drawn(mixture, min(usual, room))
        if sample.error_of_sampling > RARE.good and room > usual:
            sample = self._drawn(mixture, min(most, room))
        return sample, shares

    def _to_solve(self, ways: Ways, sample: _Sample, shares: Tensor) -> Tensor:
        """The likeliest points that are not solved yet; or else one where the model's error matters most."""
        points = ways.middles[shares > RARE.worth_solving]
        if not ways.is_reached:
            points = points * (RARE.farthest_solved / points.norm(dim=1, keepdim=True)).clamp(max=1)
        if len(solved := self.margin.solved):
            points = points[torch.cdist(points, solved).amin(1) > RARE.moved]
        if len(points) or not sample.in_doubt.sum() > RARE.doubt * sample.in_event.sum():
            return points
        return sample.u[
            torch.multinomial(sample.in_doubt, 2, True, generator=self._generator)
        ].unique(dim=0)

    def _solve(self, points: Tensor) -> bool:
        """False if no more can be solved."""
        assert self.check is not None
        name = self.margin.response.names[0]
        for point in points:
            if self.check.work > RARE.solver_work and len(self.margin.solved):
                return False
            try:
                self.margin.solve(point, self.check)
            except SolverError as error:
                warn(f"the solver could not check a way in which {name} passes its limit: {error}")
                return False
        return True

    def _ways_again(self, before: Ways, wide: Tensor) -> Ways:
        """Those of the mended model. One that is not found again is still drawn about."""
        if self.margin.is_fitted:  # that polynomial holds only near the ways so far
            wide = wide[:0]
        beyond = (before.points * share for share in (1, 1.03, 1.1, 1.25))
        ways = all_ways(
            torch.cat([wide, self.margin.solved, *beyond]).clamp(-FARTHEST, FARTHEST),
            self.margin.depth,
        )
        if not (ways.is_reached and before.is_reached):
            return ways
        is_lost = torch.cdist(before.points, ways.points).amin(1) > 1
        points, middles, widths = (
            torch.cat([new, old[is_lost]]) for new, old in zip(ways[:3], before[:3], strict=True)
        )
        return Ways(points, middles, widths, True)

    def probability(self) -> Tensor:
        """[3]: it, and the ends of its interval."""
        ways = all_ways(wide := self._wide_draws(), self.margin.depth)
        sample, shares = self._sample(ways)
        for _ in range(RARE.rounds if self.check is not None else 0):
            before = len(self.margin.solved)
            may_go_on = self._solve(self._to_solve(ways, sample, shares))
            if len(self.margin.solved) == before:
                break
            mended = sample._replace(margins=self.margin(sample.u))
            change = (mended.in_event - sample.in_event).abs().sum()
            if ways.is_reached and change <= RARE.doubt * sample.in_event.sum():
                sample = mended
            else:
                ways = self._ways_again(ways, wide)
                sample, shares = self._sample(ways)
            if not may_go_on:
                break
        return sample.probabilities + sample.u.new_tensor([0, 0, RARE.unreached])
