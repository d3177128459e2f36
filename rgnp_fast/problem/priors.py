"""Priors over parameters, and the standard coordinates in which networks see them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from scipy.special import ndtr
from torch import Tensor

from ..errors import ProblemError, suggest
from ..symbolic.graph import Expr, apply
from .parser import Parser
from .scope import Scope

KINDS = ("uniform", "loguniform", "normal", "lognormal")
NORMAL_SPAN = 2.5  # deviations of a normal prior per standard unit
NORMAL_REACH = 1.8  # in standard units, so 4.5 deviations: how far out a model is expected to hold
_LEAST_MASS = 1e-4  # of a normal prior, that its bounds must keep
_QUANTILES = 20_000  # over which a truncated prior's moments are taken
_TRIAL_CASES = 48  # half of them are at the prior's corners
_FAR = 1e-4  # the quantile that stands for the end of an unbounded prior in those


def constant(value: Any, where: str) -> float:
    """A finite number, given as one or as text such as "2*pi"."""
    if isinstance(value, str):
        return Parser(value, where, Scope({})).expression().value
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(str(value))) < 1e300:
        raise ProblemError(f"{where}: expected a finite number, not {value!r:.60}")
    return float(value)


def interval(value: Any, where: str) -> tuple[float, float]:
    """A range [low, high] that is not empty."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ProblemError(f"{where}: expected a range [low, high], not {value!r:.60}")
    low, high = (constant(end, where) for end in value)
    if low > high:
        raise ProblemError(
            f"{where}: the range [{low:g}, {high:g}] is reversed; put the low end first"
        )
    if high - low <= 1e-12 * max(abs(low), abs(high)):
        raise ProblemError(
            f"{where}: the range [{low:g}, {high:g}] is empty; a fixed number belongs in 'define'"
        )
    return low, high


@dataclass(frozen=True)
class Prior:
    """The standard coordinate is (value or its logarithm - centre) / radius. A bounded prior is
    uniform on [-1, 1] in it, and the others are normal with deviation 1 / NORMAL_SPAN."""

    kind: str
    a: float
    b: float
    low: float = -math.inf  # where a normal or log-normal prior is cut off
    high: float = math.inf
    is_term: bool = False  # the coefficient of one of a function's modes

    @classmethod
    def parse(cls, value: Any, where: str) -> "Prior":
        if not isinstance(value, str):
            return cls("uniform", *interval(value, where))
        match = re.fullmatch(r"(\w+) *\(([^,]*),([^,]*)((?:,[^,]*){0,2})\)", value.strip()[:1000])
        if match is None:
            raise ProblemError(
                f'{where}: expected [low, high] or, say, "normal(0, 1)", not {value!r:.60}'
            )
        kind, a, b = match[1], constant(match[2], where), constant(match[3], where)
        if kind not in KINDS:
            raise ProblemError(f"{where}: unknown prior '{kind}'.{suggest(kind, KINDS)}")
        if kind.endswith("uniform"):
            interval([a, b], where)
        elif b <= 0:
            raise ProblemError(f"{where}: the deviation must be positive, not {b:g}")
        if kind == "loguniform" and a <= 0:
            raise ProblemError(f"{where}: a loguniform range must be positive, not from {a:g}")
        if kind == "lognormal" and abs(a) + 8 * b > 600:
            raise ProblemError(f"{where}: lognormal takes the mean and deviation of the logarithm")
        return cls(kind, a, b)._truncated(match[4].split(",")[1:], where)

    def _truncated(self, options: list[str], where: str) -> "Prior":
        ends: dict[str, float] = {}
        for option in options:
            key, _, text = (part.strip() for part in option.partition("="))
            if key not in ("low", "high") or key in ends or not text or self.bounded:
                raise ProblemError(
                    f"{where}: only a normal or log-normal prior takes more than two numbers, as in "
                    '"normal(1, 0.5, low=0, high=3)"'
                )
            ends[key] = constant(text, where)
        prior = Prior(
            self.kind, self.a, self.b, ends.get("low", -math.inf), ends.get("high", math.inf)
        )
        low, high = (ndtr(NORMAL_SPAN * end) for end in prior.standard_ends)
        if not high - low > _LEAST_MASS:
            raise ProblemError(f"{where}: the bounds of {prior} leave next to nothing of it")
        return prior

    def __str__(self) -> str:
        ends = (
            f", {k}={v:g}" for k, v in (("low", self.low), ("high", self.high)) if math.isfinite(v)
        )
        return f"{self.kind}({self.a:g}, {self.b:g}{''.join(ends)})"

    @property
    def truncated(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def standard_ends(self) -> tuple[float, float]:
        if self.bounded:
            return -1.0, 1.0
        centre, radius = self.centre_and_radius
        ends = self.low, self.high
        low, high = (
            (math.log(e) if e > 0 else -math.inf for e in ends) if self.logarithmic else ends
        )
        return (low - centre) / radius, (high - centre) / radius

    @property
    def logarithmic(self) -> bool:
        return self.kind.startswith("log")

    @property
    def bounded(self) -> bool:
        return self.kind.endswith("uniform")

    @property
    def centre_and_radius(self) -> tuple[float, float]:
        if not self.bounded:
            return self.a, NORMAL_SPAN * self.b
        low, high = (math.log(self.a), math.log(self.b)) if self.logarithmic else (self.a, self.b)
        return (low + high) / 2, (high - low) / 2

    def standard(self, value: Expr) -> Expr:
        centre, radius = self.centre_and_radius
        return ((apply("log", value) if self.logarithmic else value) - centre) / radius


class Priors:
    """Several priors, acting on the last axis of float64 tensors."""

    def __init__(self, priors: Sequence[Prior], device: torch.device | str = "cpu") -> None:
        def column(values: list[Any], dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        self.each = list(priors)
        self.centre, self.radius = (
            column([p.centre_and_radius[i] for p in priors]) for i in (0, 1)
        )
        self.logarithmic = column([p.logarithmic for p in priors], torch.bool)
        self.bounded = column([p.bounded for p in priors], torch.bool)
        self.is_term = column([p.is_term for p in priors], torch.bool)
        self.low, self.high = (column([p.standard_ends[i] for p in priors]) for i in (0, 1))
        self._truncated = column([p.truncated for p in priors], torch.bool)
        self._any_truncated = any(p.truncated for p in priors)
        # The quantiles at which a normal prior is cut off.
        self._first, self._last = (
            torch.special.ndtr(NORMAL_SPAN * e) for e in (self.low, self.high)
        )
        self._plain = all(p.kind == "uniform" for p in priors)

    def __len__(self) -> int:
        return len(self.centre)

    @property
    def searched(self) -> tuple[Tensor, Tensor]:
        """The ends of the standard coordinates over which a model is checked."""
        return self.low.clamp(min=-NORMAL_REACH), self.high.clamp(max=NORMAL_REACH)

    def standard(self, values: Tensor) -> Tensor:
        if not self._plain:
            values = torch.where(
                self.logarithmic, torch.where(self.logarithmic, values, 1).log(), values
            )
        return (values - self.centre) / self.radius

    def physical(self, standard: Tensor) -> Tensor:
        values = torch.addcmul(self.centre, self.radius, standard)
        if self._plain:
            return values
        # The exponential of a large value would overflow, and spoil the gradient even if unused.
        exponential = torch.where(self.logarithmic, values, 0).exp()
        return torch.where(self.logarithmic, exponential, values)

    def reflected(self, standard: Tensor) -> Tensor:
        """What has strayed past a bound, mirrored back inside."""
        standard = torch.where(self.bounded, ((standard - 1) % 4 - 2).abs() - 1, standard)
        if not self._any_truncated:
            return standard
        beyond = standard - standard.clamp(self.low, self.high)
        return (standard - 2 * beyond).clamp(self.low, self.high)

    def log_density(self, standard: Tensor) -> Tensor:
        """The log-density of standard coordinates within the bounds, summed over the last axis."""
        normal = math.log(NORMAL_SPAN / math.sqrt(2 * math.pi)) - (NORMAL_SPAN * standard) ** 2 / 2
        normal = normal - (self._last - self._first).log()
        return torch.where(self.bounded, -math.log(2), normal).sum(-1)

    def _quantiles(self) -> Tensor:
        like = self.centre
        u = (torch.arange(_QUANTILES, dtype=like.dtype, device=like.device) + 0.5) / _QUANTILES
        return self.from_uniform(u[:, None])

    def precision(self) -> Tensor:
        """One over the variance, in standard coordinates."""
        whole = torch.where(self.bounded, 3.0, NORMAL_SPAN**2).double()
        if not self._any_truncated:
            return whole
        return torch.where(self._truncated, 1 / self._quantiles().var(0), whole)

    def from_uniform(self, u: Tensor) -> Tensor:
        """Standard coordinates at these quantiles."""
        if self._plain:
            return 2 * u - 1
        kept = torch.addcmul(self._first, self._last - self._first, u) if self._any_truncated else u
        normal = torch.special.ndtri(kept.clamp(1e-12, 1 - 1e-12)) / NORMAL_SPAN
        return torch.where(self.bounded, 2 * u - 1, normal)

    def to_uniform(self, standard: Tensor) -> Tensor:
        """The quantiles of standard coordinates."""
        below = torch.special.ndtr(NORMAL_SPAN * standard) - self._first
        normal = below / (self._last - self._first)
        return torch.where(self.bounded, (standard + 1) / 2, normal).clamp(0, 1)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        like = self.centre
        u = torch.rand(count, len(self), generator=generator, dtype=like.dtype, device=like.device)
        return self.physical(self.from_uniform(u))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the deviation, in the user's units."""
        c, r = self.centre, self.radius
        sd = r / NORMAL_SPAN
        mean = c.exp() * torch.where(self.bounded, r.sinh() / r, (sd**2 / 2).exp())
        relative = torch.where(self.bounded, r / r.tanh() - 1, (sd**2).expm1()).sqrt()
        linear = torch.where(self.bounded, r / math.sqrt(3), sd)
        mean, sd = (
            torch.where(self.logarithmic, mean, c),
            torch.where(self.logarithmic, mean * relative, linear),
        )
        if not self._any_truncated:
            return mean, sd
        values = self.physical(self._quantiles())
        return (
            torch.where(self._truncated, values.mean(0), mean),
            torch.where(self._truncated, values.std(0), sd),
        )


def trial_cases(priors: Sequence[Prior]) -> Tensor:
    """Parameters [K, P] from all over the prior."""
    joint, generator = Priors(priors), torch.Generator().manual_seed(0)
    u = torch.rand(
        _TRIAL_CASES, len(priors), generator=generator, dtype=torch.float64, device="cpu"
    )
    u[::2], u[0], u[2] = u[::2].round(), 0, 1
    return joint.physical(
        joint.from_uniform(torch.where(joint.bounded, u, u.clamp(_FAR, 1 - _FAR)))
    )
