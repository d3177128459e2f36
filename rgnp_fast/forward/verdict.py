"""The verdict on a model: how it compares with the classical solver."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

PASSED, FAILED, UNCHECKED = "passed", "failed", "unchecked"
_FROM_BEST = PASSED, UNCHECKED, FAILED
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


class Verdict(str):
    """That on one field or output. It is the text "passed", "failed" or "unchecked".

    Attributes:
        reason: why, in words.
        error: its relative error; that of the whole, for an entry of a vector. None if it is not known.
    """

    reason: str
    error: float | None

    def __new__(cls, status: str, reason: str = "", error: float | None = None) -> Self:
        if status not in _FROM_BEST:
            raise ValueError(f"unknown verdict {status!r}")
        verdict = super().__new__(cls, status)
        verdict.reason, verdict.error = reason, error
        return verdict

    @property
    def status(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Audit:
    """The verdict on a model.

    Attributes:
        status: "passed", "failed" or "unchecked"; the worst of `verdicts`.
        reason: why, in words.
        error: the largest of `errors`; None if unchecked.
        errors: the relative error of each field and output, over cases drawn from the prior.
        worst: the worst single case, the prior's extremes included.
        cases: how many were drawn from the prior and solved.
        taught: whether solved cases joined the training.
        is_expensive: whether solving those cases ten times as accurately would be.
        verdicts: that on each field, output and vector.
    """

    status: str = UNCHECKED
    reason: str = "its training has not finished"
    error: float | None = None
    errors: dict[str, float] = field(default_factory=dict)
    worst: Worst | None = None
    cases: int = 0
    taught: bool = False
    is_expensive: bool = False
    verdicts: dict[str, Verdict] = field(default_factory=dict)

    def of_columns(
        self,
        names: Sequence[str],
        vectors: Mapping[str, Sequence[str]],
        infinite: Mapping[str, str],
    ) -> "Audit":
        """With a verdict on each of these, and on the outputs that the model lacks since they are `infinite`."""
        verdicts = {
            name: self.verdicts.get(name, Verdict(self.status, self.reason, self.errors.get(name)))
            for name in names
        }
        for name, entries in vectors.items():
            verdicts[name] = max((verdicts[entry] for entry in entries), key=_FROM_BEST.index)
        verdicts |= {name: Verdict(FAILED, reason) for name, reason in infinite.items()}
        if not infinite:
            return replace(self, verdicts=verdicts)
        rest = f"The rest {'is ' * (self.status == UNCHECKED)}{self.status}: {self.reason}"
        reason = f"{'; '.join(dict.fromkeys(infinite.values()))}. {rest}"
        return replace(self, status=FAILED, reason=reason, verdicts=verdicts)

    def __str__(self) -> str:
        how = "taught by solved cases" if self.taught else "not taught"
        return f"{self.status}: {self.reason} ({how})"

    def stored(self) -> dict[str, Any]:
        verdicts = {
            name: {"status": each.status, "reason": each.reason, "error": each.error}
            for name, each in self.verdicts.items()
        }
        return asdict(self) | {"worst": self.worst and self.worst._asdict(), "verdicts": verdicts}

    @classmethod
    def restore(cls, stored: Mapping[str, Any] | None) -> "Audit":
        if stored is None:
            return cls(reason="it was stored before models were audited; run `rgnp audit` on it")
        if stored["status"] not in _FROM_BEST:
            raise ValueError(f"unknown verdict {stored['status']!r}")
        verdicts = {name: Verdict(**each) for name, each in stored.get("verdicts", {}).items()}
        worst = stored["worst"] and Worst(**stored["worst"])
        return cls(**{**stored, "worst": worst, "verdicts": verdicts})
