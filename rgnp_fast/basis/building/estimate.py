"""Estimates a basis's error over the prior, from cases that it had not yet been given.

A basis has an indicator of its error in any case, but not that indicator's scale. Each new case is first a
test, whose error over the indicator shows the scale. One ratio can be ten times off, so several are pooled.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.cases.comparison import Comparison
from ..basis import Basis

# The tests since the basis had this share of its cases are kept, within these limits.
_RECENT_SHARE, _FEWEST_KEPT, MOST_TESTS = 0.7, 5, 9
# Over 197 rounds of 35 fits, the true error was below this many times the estimate in nine out of ten.
_BOUND = 3.5
# The worst case may be this many times as far off as the prior as a whole.
_AT_WORST = 6.0
# The weight of an error at a switch, where cases may be far out in the tails too.
_AT_SWITCHES = 0.2
# Beside a solved case the indicator vanishes, but the solver's noise does not. So it may be taken to be
# this share of the other tests' at least, and the error to be at most so many times it.
_LEAST_INDICATOR, _MOST_RATIO = 0.3, 3.0


class Tests(NamedTuple):
    """The errors of a basis in cases that it had not yet been given."""

    x: Tensor  # [B, N, D + 1]; see `Basis.features`
    gaps: Tensor  # [B, N, columns], over the norm of the coefficients
    errors: Tensor  # [B]: the largest relative one
    indicators: Tensor  # [B]: the basis's own, at the time
    cases: Tensor  # [B]: how many it had then

    @property
    def floored_indicators(self) -> Tensor:
        indicators = self.indicators.clamp(1e-100, 1e3)
        return indicators.clamp(min=_LEAST_INDICATOR * indicators.quantile(0.75).item())


# Their names in a model folder.
_STORED = "x", "gaps", "errors", "doubts", "cases"


class ErrorEstimator:
    """Keeps the recent tests of one basis.

    Args:
        prior, at_switches: [K, P], draws from the prior, and cases that those may miss.
    """

    def __init__(self, basis: Basis, prior: Tensor, at_switches: Tensor) -> None:
        self._basis, self._prior = basis, prior
        self._watched = [(at_switches, _AT_SWITCHES)] * bool(len(at_switches))
        self.tests: Tests | None = None

    def watch(self, cases: Tensor, weight: float) -> None:
        """Counts these cases [K, P] too among the worst, with this weight."""
        self._watched.append((cases, weight))

    def test(self, comparison: Comparison) -> None:
        """Takes in cases that the basis has not been given."""
        basis, x, params = self._basis, comparison.cases.x, comparison.cases.params
        summands, counts = basis.summands(params), torch.full((len(x),), basis.cases)
        gaps, errors = comparison.gaps / summands.norms[:, None, None], comparison.by_case.amax(1)
        tests = Tests(basis.features(x, params), gaps, errors, summands.indicator, counts)
        if self.tests is not None:
            tests = Tests(*map(torch.cat, zip(self.tests, tests, strict=True)))
        recent = int((tests.cases >= _RECENT_SHARE * basis.cases).sum())
        self.tests = Tests(
            *(column[-min(max(recent, _FEWEST_KEPT), MOST_TESTS) :] for column in tests)
        )

    def indicators(self, params: Tensor) -> Tensor:
        """Those of the first cases, as many as it can afford."""
        return self._basis.summands(params[: self._basis.most_ranked]).indicator.clamp(max=1e3)

    def errors(self, goal: float) -> tuple[float, float]:
        """The likeliest error over the prior, and a bound on it that allows for the worst case too."""
        if (tests := self.tests) is None or len(tests.errors) < 2:
            return math.inf, math.inf
        ratios = tests.errors / tests.indicators.clamp(1e-100, 1e3)
        # Along a feature that takes few values, a new case may all but repeat an old one.
        if self._basis.lifting.features:
            of_noise = (tests.errors / tests.floored_indicators).clamp(max=_MOST_RATIO)
            ratios = torch.where(tests.errors < goal, of_noise, ratios)
        scale, over_prior = ratios.mean().item(), self.indicators(self._prior)
        worst = [over_prior.max().item()]
        worst += [weight * self.indicators(cases).max().item() for cases, weight in self._watched]
        error = scale * over_prior.square().mean().sqrt().item()
        return error, _BOUND * max(error, scale * max(worst) / _AT_WORST)

    def tensors(self) -> dict[str, Tensor]:
        """What `restore` needs."""
        return dict(zip(_STORED, self.tests or (), strict=False))

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.tests = Tests(*(tensors[name] for name in _STORED)) if tensors else None
