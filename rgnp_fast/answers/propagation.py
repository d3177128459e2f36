"""`Spread`: the distribution of fields and outputs over that of the parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..observations import arrays
from ..problem.priors import Prior, Priors
from .checking import SolverCheck
from .inputs import Inputs, prior_or_number, scrambled
from .margin import Margin
from .rare import RareEvent, probabilities
from .response import BUDGET, SETS, T95, Z95, Interval, Response, Values, draws_for, interval
from .tails import share_of_farthest, warn_of_heavy_tails

_DRAWS, _WORK = 2048, 1 << 24  # in each set, at most; and numbers in all
_FEW = 100  # draws beyond a limit, below which the event is rare
_NEIGHBOURS = 0.005  # of the draws, either side of a quantile, whose error is that quantile's
_MOST_RARE = 8  # columns for which a rare event is sought


class Spread:
    """What `propagate` returns. Each result is [N, F], and includes the emulator's own error.

    An interval holds its result 95 times in 100. It counts the error of sampling, and that of the emulator
    as if it had one sign in every draw.

    Attributes:
        names: of the F columns.
        mean, stddev: over the parameters.
        mean_interval, stddev_interval: each is (low, high).
        emulator_error: the emulator's mean deviation, alone.
    """

    def __init__(
        self, response: Response, inputs: Inputs, seed: int, may_solve: bool = True
    ) -> None:
        self._check = SolverCheck(response.model) if may_solve else None
        self._risks: dict[tuple[int, int, str], Tensor] = {}
        self.names = tuple(response.names)
        self._response = response
        self._inputs = inputs
        self._seed = seed
        count = draws_for(_DRAWS, response.size, _WORK)
        u = scrambled(count, inputs.dims + 2, seed, SETS)
        inputs.check((params := inputs.at(u[..., :-2])).flatten(0, 1))
        self._sample = response.sample(params if inputs.dims else params[:, :32])
        # The last two stand for the emulator's error, and for a limit.
        self._error, self._of_limit = u[:, : self._sample.draws, -2:].split(1, 2)
        moments = self._over_columns(self._moments)
        self.mean, self.stddev, self.emulator_error = moments[0], moments[3], moments[6]
        self.mean_interval = Interval(*moments[1:3])
        is_heavy = warn_of_heavy_tails(moments[7], self.names, inputs)
        self.stddev_interval = Interval(
            moments[4].clamp(min=0), moments[5].masked_fill(is_heavy, torch.inf)
        )

    def __repr__(self) -> str:
        if len(self.mean) != 1:
            return f"Spread({', '.join(self.names)} at {len(self.mean):,} points)"
        rows = zip(self.names, self.mean[0].tolist(), self.stddev[0].tolist(), strict=True)
        return f"Spread({', '.join(f'{name} = {mean:.5g} +- {sd:.2g}' for name, mean, sd in rows)})"

    def _over_columns(self, results: Callable[[slice, Values], Tensor]) -> Tensor:
        joined = torch.cat([results(*piece) for piece in self._sample.pieces()], -1)
        return joined.unflatten(-1, self._response.shape)

    @staticmethod
    def _moments(_: slice, values: Values) -> Tensor:
        means, error = values.mean.mean(1), values.stddev.mean((0, 1))
        stddevs = ((values.mean - means.mean(0)).square() + values.stddev.square()).mean(1).sqrt()
        mean, stddev = means.mean(0), stddevs.square().mean(0).sqrt()
        of_mean = mean, *interval(mean, means, error)
        of_stddev = stddev, *interval(stddev, stddevs, error / 2)
        farthest = share_of_farthest(values.mean.flatten(0, 1))
        return torch.stack([*of_mean, *of_stddev, error, farthest])

    def _draws(self, values: Values) -> Tensor:
        return values.mean + values.stddev * torch.special.ndtri(self._error)

    def samples(self) -> Tensor:
        """The draws themselves, [S, N, F]."""
        return self._over_columns(lambda _, values: self._draws(values).flatten(0, 1))

    def _quantile(self, level: Any) -> Tensor:
        if isinstance(level, bool) or not isinstance(level, int | float) or not 0 < level < 1:
            raise InputError(f"a quantile is between 0 and 1, not {level!r:.40}")
        if min(level, 1 - level) * self._sample.draws < 0.5 and self._inputs.dims:
            warn(
                f"the quantile {level:g} rests on very few draws; for so far a tail, use `exceeds`"
            )

        def results(_: slice, values: Values) -> Tensor:
            ordered, order = (draws := self._draws(values)).flatten(0, 1).sort(0)

            def at(levels: Tensor) -> Tensor:
                place = (levels * len(ordered) - 0.5).clamp(0, len(ordered) - 1)
                ends = (
                    ordered.gather(0, end.long()[None])[0] for end in (place.floor(), place.ceil())
                )
                return torch.lerp(next(ends), next(ends), place % 1)

            estimate = at(levels := torch.full_like(ordered[0], level))
            # How far the share below that is in doubt, as a range of quantiles.
            half = T95 * (draws <= estimate).double().mean(1).std(0) / SETS**0.5 + 1 / len(ordered)
            rank, reach = int(level * len(order)), int(_NEIGHBOURS * len(order))
            near = order[max(rank - reach, 0) : rank + reach + 1]
            error = Z95 * values.stddev.flatten(0, 1).gather(0, near).mean(0)
            below, above = (
                torch.hypot(at(levels + sign * half) - estimate, error) for sign in (-1, 1)
            )
            return torch.stack([estimate, estimate - below, estimate + above])

        return self._over_columns(results)

    def quantile(self, level: float) -> Tensor:
        """The value that this share of the draws is below."""
        return self._quantile(level)[0]

    def quantile_interval(self, level: float) -> Interval:
        return Interval(*self._quantile(level)[1:])

    def _limits(self, limit: Any) -> Callable[[Tensor], Tensor]:
        """From uniform numbers [..., 1], the limit of each column, [..., M]."""
        shape = self._response.shape
        is_prior = isinstance(limit, str) or (
            isinstance(limit, list | tuple) and len(limit) == 2 != shape[1]
        )
        if is_prior and isinstance(limit := prior_or_number(limit, "the limit"), Prior):
            priors = Priors([limit])
            return lambda u: priors.physical(priors.from_uniform(u)).expand(
                *u.shape[:-1], self._response.size
            )
        values = arrays.tensor(limit, "the limit").detach().cpu().double()
        if values.isnan().any() or values.shape not in ((), (1,), shape[1:], shape, (shape[0], 1)):
            raise InputError(f"the limit is a number, a prior, or an array that fits {list(shape)}")
        return lambda u: values.expand(shape).flatten().expand(*u.shape[:-1], -1)

    def _rare(
        self, column: int, sign: int, limits: Callable[[Tensor], Tensor], budget: float
    ) -> Tensor:
        """As `probabilities`, of being beyond the limit on this side."""
        point, name = divmod(column, len(self.names))
        one = Response(
            self._response.model, self._response.x[point : point + 1], [self.names[name]]
        )

        def limit(quantiles: Tensor) -> Tensor:
            return limits(quantiles[:, None])[:, column]

        key = column, sign, str(limit(self._of_limit[0, :2, 0]).tolist())
        if key not in self._risks:  # its interval is often asked for next, and it has cost solves
            margin = Margin(one, self._inputs.smoothed(), limit, sign)
            self._risks[key] = RareEvent(margin, self._check, budget, self._seed).probability()
        return self._risks[key]

    def _exceeds(self, limit: Any) -> Tensor:
        limits = self._limits(limit)

        def results(columns: slice, values: Values) -> Tensor:
            margins = values.mean - limits(self._of_limit)[..., columns]
            nearness = margins.mean((0, 1)).abs() / (margins.flatten(0, 1).std(0) + 1e-300)
            return torch.cat([probabilities(Values(margins, values.stddev)), nearness[None]])

        *rows, nearness = self._over_columns(results).flatten(1)
        shares, count = torch.stack(rows), SETS * self._sample.draws
        is_rare = torch.minimum(shares[0], 1 - shares[0]) * count < _FEW
        is_rare &= (nearness < 1e6) | (not self._response.model.is_smooth)
        rare = sorted(is_rare.nonzero()[:, 0].tolist(), key=lambda column: nearness[column].item())
        # For those that are not sought: none in so many draws shows no more than this.
        shares[1:, rare] = (shares[1:, rare] + shares.new_tensor([[-3], [3]]) / count).clamp(0, 1)
        if len(rare) > _MOST_RARE:
            warn(
                f"a probability within {_FEW / count:.1g} of 0 or 1 is only rough at {len(rare) - _MOST_RARE:,} of "
                f"these points; it is worked out finely at the {_MOST_RARE} that are nearest to the limit"
            )
        if rare and self._inputs.joint is not None:
            warn(
                "so far into its tail there are too few draws, so a normal distribution stands for them"
            )
        of_rare = partial(self._rare, limits=limits, budget=BUDGET / max(len(rare[:_MOST_RARE]), 1))
        for column in rare[:_MOST_RARE]:
            if shares[0, column] < 0.5:
                shares[:, column] = of_rare(column, 1)
            else:
                shares[:, column] = 1 - of_rare(column, -1)[[0, 2, 1]]
        return shares.unflatten(1, self._response.shape)

    def exceeds(self, limit: Any) -> Tensor:
        """The probability of being above a limit. A small one is found by importance sampling, and checked
        by the solver at the likeliest point of each way to pass the limit.

        Args:
            limit: a number, an array that fits [N, F], or a prior such as "normal(85, 2)".
        """
        return self._exceeds(limit)[0]

    def exceeds_interval(self, limit: Any) -> Interval:
        return Interval(*self._exceeds(limit)[1:])


def exceeds_with_interval(spread: Spread, limit: Any) -> Tensor:
    """[3, N, F]: the probability and its interval, for the cost of one."""
    return spread._exceeds(limit)
