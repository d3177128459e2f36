"""Priors over parameters, and the standard coordinates in which networks see them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError, suggest
from ..symbolic.graph import Expr, apply
from .parser import Parser, Scope

KINDS = ("uniform", "loguniform", "normal", "lognormal")
NORMAL_SPAN = 2.5  # deviations of a normal prior per standard unit


def constant(value: Any, where: str) -> float:
    """A finite number, given as one or as text such as "2*pi"."""
    if isinstance(value, str):
        return Parser(value, where, Scope({})).expression().value
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(str(value))) < 1e300:
        raise ProblemError(f"{where}: expected a finite number, not {value!r:.60}")
    return float(value)


def interval(value: Any, where: str) -> tuple[float, float]:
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

    @classmethod
    def parse(cls, value: Any, where: str) -> "Prior":
        if not isinstance(value, str):
            return cls("uniform", *interval(value, where))
        match = re.fullmatch(r"(\w+) *\(([^,]*),([^,]*)\)", value.strip()[:1000])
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
        return cls(kind, a, b)

    def __str__(self) -> str:
        return f"{self.kind}({self.a:g}, {self.b:g})"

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

        self.centre, self.radius = (
            column([p.centre_and_radius[i] for p in priors]) for i in (0, 1)
        )
        self.logarithmic = column([p.logarithmic for p in priors], torch.bool)
        self.bounded = column([p.bounded for p in priors], torch.bool)
        self._plain = all(p.kind == "uniform" for p in priors)

    def __len__(self) -> int:
        return len(self.centre)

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
        return torch.where(self.bounded, ((standard - 1) % 4 - 2).abs() - 1, standard)

    def from_uniform(self, u: Tensor) -> Tensor:
        """Standard coordinates at these quantiles."""
        if self._plain:
            return 2 * u - 1
        normal = torch.special.ndtri(u.clamp(1e-12, 1 - 1e-12)) / NORMAL_SPAN
        return torch.where(self.bounded, 2 * u - 1, normal)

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
        return (
            torch.where(self.logarithmic, mean, c),
            torch.where(self.logarithmic, mean * relative, linear),
        )
