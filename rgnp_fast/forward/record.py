"""How far a surrogate's training has come."""

import uuid
from dataclasses import dataclass, field

from ..errors import InputError
from .verdict import Audit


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
    stages: list[int] = field(default_factory=list)  # where each stage of teaching began
    restarts: list[int] = field(default_factory=list)  # and each further one towards a target
    most_steps: int | None = None  # the user's `steps`, if a target may end the run sooner
    given: list[str] = field(default_factory=lambda: ["steps"])  # settings that the user chose

    def take_data(self, digest: str | None, is_resumed: bool) -> None:
        if is_resumed and digest != self.data:
            raise InputError(
                "cannot resume: the data or their noise are not those of the saved run"
            )
        self.data = digest
