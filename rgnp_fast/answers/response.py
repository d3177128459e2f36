"""A model's predictions at fixed points, for as many draws of the parameters as an analysis needs.

Where those would be slow, as a maximum over a moving part is, a polynomial through a few hundred stands for
the rest, and its error is added to the model's own. Costs are counted, not timed, so a seed gives one result.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..errors import InputError, warn
from ..forward.model import ForwardModel
from ..forward.polynomial import Polynomial, spread_among
from ..forward.verdict import percent
from ..symbolic.jets import Layout

SETS = 16  # independent sets of draws, whose spread gives the error of sampling
BUDGET = 3.0  # rough seconds of one core, for the predictions of one analysis
# Deviations either way, for 95%. A set's error is mostly that of its farthest draw, and so is skewed.
Z95, T95 = 1.96, float(stdtrit(SETS - 1, 0.992))
_PER_CALL, _PER_POINT, _PER_PRODUCT = 2e-3, 1e-6, 3e-10  # seconds
_MOST_HELD, _AT_ONCE = 1 << 24, 1 << 21  # numbers
_FEW_DOUBTED = 1e-3  # of the draws
_FITTED = 96, 640  # the fewest and the most predictions that a polynomial is fitted to
_GOOD_FIT, _POOR_FIT = 0.005, 0.05  # of the spread of the values


class Values(NamedTuple):
    """Predictions [..., M], with a column for each name at each point."""

    mean: Tensor
    stddev: Tensor


class Interval(NamedTuple):
    """The ends between which a result lies, 95 times in 100."""

    low: Tensor
    high: Tensor


def interval(estimate: Tensor, of_sets: Tensor, of_model: Tensor) -> Interval:
    """From the same result in each set of draws [SETS, ...], and the deviation that the model's error gives it."""
    half = torch.hypot(T95 * of_sets.std(0) / SETS**0.5, Z95 * of_model)
    return Interval(estimate - half, estimate + half)


class Cost(NamedTuple):
    """Rough seconds."""

    of_call: float
    of_case: float


class Fitted:
    """A polynomial that stands for a `Response` over a cloud of parameters.

    Attributes:
        error: relative to the spread of the values, for the name where that is largest.
    """

    def __init__(self, response: "Response", cloud: Tensor, budget: float) -> None:
        count = min(max(int(budget / response.cost_among(cloud).of_case), _FITTED[0]), _FITTED[1])
        mean, stddev = response(params := spread_among(cloud, count))
        largest = mean.abs().view(len(mean), *response.shape).amax((0, 1))
        variation = mean.std(0).view(response.shape).square().mean(0).sqrt()
        spreads = variation + 1e-12 * largest + 1e-300
        weights = torch.cat([(1 / spreads).repeat(response.shape[0]), 0 * mean[0]])
        self._polynomial = Polynomial(params, torch.cat([mean, stddev], 1), weights)
        self._columns = mean.shape[1]
        self._errors = self._polynomial.errors[: self._columns]
        self.error = (
            (self._errors.view(response.shape).square().mean(0).sqrt() / spreads).max().item()
        )

    def warn_if_poor(self) -> None:
        if self.error > _POOR_FIT:
            warn(
                "predictions are too slow to be made for every draw, and a polynomial through some is "
                f"{percent(self.error)} off. The intervals include that"
            )

    def __call__(self, params: Tensor, columns: slice = slice(None)) -> Values:
        both = self._polynomial.coefficients.unflatten(1, (2, self._columns))[..., columns]
        pieces = params.split(max(1, _AT_ONCE // 8 // len(both)))
        mean, stddev = torch.cat(
            [self._polynomial.terms(some) @ both.flatten(1) for some in pieces]
        ).chunk(2, 1)
        return Values(mean, torch.hypot(stddev, self._errors[columns]))


class Sample(NamedTuple):
    """Predictions for draws [SETS, n, ...]."""

    draws: int  # n
    pieces: Callable[[], Iterator[tuple[slice, Values]]]  # some of the columns at a time


class Response:
    """A model's fields or outputs at points x [N, D] in the user's units, as a function of the parameters."""

    def __init__(self, model: ForwardModel, x: Tensor, names: Sequence[str]) -> None:
        self.model, self.x, self.names = model, x.detach().double(), list(names)
        self.shape, self.size = (len(x), len(names)), len(x) * len(names)

    @cached_property
    def cost(self) -> Cost:
        """Within the model's own prior."""
        return self._cost([n for n in self.names if not self.model.is_quick(n)])

    @cached_property
    def _cost_beyond(self) -> Cost:
        return self._cost(self.names)

    def cost_among(self, cloud: Tensor) -> Cost:
        """For cases like these [B, P]. An output that is quick within the prior may be slow beyond it."""
        quick = [name for name in self.names if self.model.is_quick(name)]
        share = max(
            (1 - self.model.is_quick_in(n, cloud).double().mean().item() for n in quick), default=0
        )
        if not share:
            return self.cost
        return Cost(
            self._cost_beyond.of_call, self.cost.of_case + share * self._cost_beyond.of_case
        )

    @torch.no_grad()
    def _cost(self, slow: Sequence[str]) -> Cost:
        """From the points that one case reads."""
        model = self.model
        reads = [len(self.x)] * any(n in self.model.pde.fields for n in self.names)
        params = model.priors.physical(model.priors.centre.new_zeros(1, len(model.priors)))

        def counted(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
            reads.append(x.shape[1] * len(layout))
            return model.jet(x, params, layout)

        unit, points = model.domain.to_unit(self.x[None, :1].to(model.device)), sum(reads)
        for quantity in (model.quantities[name] for name in slow if name in model.quantities):
            before = sum(reads)
            quantity(counted, unit, params, cells=model.cells)
            points += (1 + sum(reads) - before) * (len(self.x) if quantity.varies_along else 1)
        moves = len(reads) * model.cost_of_a_read
        return Cost(
            _PER_CALL * max(len(reads), 1),
            _PER_POINT * (1 + points) + _PER_PRODUCT * (model.cost_of_a_case + moves),
        )

    @torch.no_grad()
    def where_finite(self, params: Tensor) -> Values:
        """The model's own predictions, for parameters [B, P]; NaN where it has none."""
        pieces = []
        for some in params.split(max(1, _AT_ONCE // max(self.size, 64))):
            field = self.model.evaluate(
                self.x.expand(len(some), -1, -1), some.to(self.model.device), self.names
            )
            pieces.append(torch.stack([field.mean, field.stddev]).flatten(2).cpu())
        return Values(*torch.cat(pieces, 1))

    def warn_of_doubts(self, params: Tensor) -> None:
        """Warns if the model is not to be relied on in more than a few of these draws [B, P]."""
        for cases, reason in self.model.doubts_about(params.to(self.model.device)):
            if (share := cases.double().mean().item()) > _FEW_DOUBTED:
                warn(f"the model may be off in {percent(share)} of the draws, since {reason}")

    def __call__(self, params: Tensor, columns: slice = slice(None)) -> Values:
        """As `where_finite`, but a value that is not finite is an error."""
        mean, stddev = self.where_finite(params)
        if not (is_finite := mean.isfinite()).all():
            case, column = (~is_finite).nonzero()[0].tolist()
            values = dict(zip(self.model.pde.parameters, params[case].tolist(), strict=True))
            raise InputError(
                f"{self.names[column % len(self.names)]} is not finite at {self.model.pde.describe(values)}"
            )
        return Values(mean[:, columns], stddev[:, columns])

    def standing_for(
        self, cloud: Tensor, budget: float, cases: int | None = None, calls: int = 1
    ) -> "Response | Fitted":
        """Itself, if it can afford this many cases and calls; or else a polynomial over the cloud."""
        cases = len(cloud) if cases is None else cases
        cost = self.cost_among(cloud)
        is_cheap = calls * cost.of_call + cases * cost.of_case <= budget
        if is_cheap or not self.model.is_smooth or (cloud == cloud[0]).all():
            return self
        return Fitted(self, cloud, min(budget, BUDGET))

    def sample(self, params: Tensor) -> Sample:
        """For draws [SETS, n, ..., P], or for the first few of each set if that is more accurate for its cost."""
        flat, each = params.flatten(0, -2), params[:, 0, ..., 0].numel()
        self.warn_of_doubts(flat[:: 1 + len(flat) // _AT_ONCE * 64])
        most = min(BUDGET / self.cost_among(flat).of_case, _MOST_HELD / self.size) / each
        count = min(params.shape[1], 1 << max(int(most).bit_length() - 1, 1))
        if 4 * count < params.shape[1] and self.model.is_smooth:
            fitted = Fitted(self, flat, BUDGET)
            if fitted.error < max(_GOOD_FIT, 0.5 / (SETS * count) ** 0.5):
                fitted.warn_if_poor()
                return self._in_pieces(params, lambda columns: fitted(flat, columns))
        values = self((params := params[:, :count]).flatten(0, -2))
        return self._in_pieces(
            params, lambda columns: Values(*(part[:, columns] for part in values))
        )

    def _in_pieces(self, params: Tensor, values: Callable[[slice], Values]) -> Sample:
        shape = params.shape[:-1]

        def pieces() -> Iterator[tuple[slice, Values]]:
            for first in range(0, self.size, step := max(1, 2 * _AT_ONCE // shape.numel())):
                columns = slice(first, first + step)
                yield columns, Values(*(part.unflatten(0, shape) for part in values(columns)))

        return Sample(shape[1], pieces)


def draws_for(most: int, numbers_per_draw: int, work: int) -> int:
    """A power of two: the draws in each set, so that a whole field takes no more than this many numbers."""
    return min(most, 1 << max((work // (SETS * numbers_per_draw)).bit_length() - 1, 5))
