"""The verdict on a model: how it compares with the classical solver."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

PASSED, FAILED, UNCHECKED = "passed", "failed", "unchecked"
# No model passes with a case in the bulk of its prior that is more than this many times the tolerance off.
WORST_ALLOWED = 10.0


class Worst(NamedTuple):
    """The worst case that an audit found."""

    error: float
    parameters: dict[str, float]


def percent(share: float) -> str:
    """A share as text, to two figures."""
    if share > 100:
        return "over 10,000%"
    return (
        f"{share:,.0%}"
        if share >= 0.0995
        else f"{float(f'{100 * share:.2g}'):.8f}".rstrip("0").rstrip(".") + "%"
    )


@dataclass(frozen=True)
class Audit:
    """The verdict on a model.

    Attributes:
        status: "passed", "failed" or "unchecked".
        reason: why, in words.
        error: the largest of `errors`; None if unchecked.
        errors: the relative error of each field and output, over cases drawn from the prior.
        worst: the worst single case, the prior's extremes included.
        cases: how many were drawn from the prior and solved.
        taught: whether solved cases joined the training.
        is_expensive: whether solving those cases ten times as accurately would be.
    """

    status: str = UNCHECKED
    reason: str = "its training has not finished"
    error: float | None = None
    errors: dict[str, float] = field(default_factory=dict)
    worst: Worst | None = None
    cases: int = 0
    taught: bool = False
    is_expensive: bool = False

    def __str__(self) -> str:
        how = "taught by solved cases" if self.taught else "not taught"
        return f"{self.status}: {self.reason} ({how})"

    def stored(self) -> dict[str, Any]:
        return asdict(self) | {"worst": self.worst and self.worst._asdict()}

    @classmethod
    def restore(cls, stored: Mapping[str, Any] | None) -> "Audit":
        if stored is None:
            return cls(reason="it was stored before models were audited; run `rgnp audit` on it")
        if stored["status"] not in (PASSED, FAILED, UNCHECKED):
            raise ValueError(f"unknown verdict {stored['status']!r}")
        return cls(**{**stored, "worst": stored["worst"] and Worst(**stored["worst"])})
