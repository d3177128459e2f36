"""How far a surrogate's training has come."""

import uuid
from dataclasses import dataclass, field

from ..forward.verdict import Audit


@dataclass
class Record:
    """What is stored of a run, beside its weights."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)  # tells one model from another
    step: int = 0
    finished: bool = False  # the last step is done, and the error bars are fitted
    # Each entry has `step`, `seconds`, the scaled `residual` and GICNet's `log_prob`.
    history: list[dict[str, float]] = field(default_factory=list)
    data: str | None = None  # a digest of the user's training data
    audit: Audit = field(default_factory=Audit)
    stages: list[int] = field(
        default_factory=list
    )  # the step at which each stage of teaching began
    given: list[str] = field(default_factory=lambda: ["steps"])  # settings that the user chose
