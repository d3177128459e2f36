"""What `infer` returns."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..nn.gaussian import sample_shape

SAMPLES = 2000


class Belief:
    """A distribution over the unknown parameters of each case, in the user's units.

    Attributes:
        names: of the parameters, in order.
        mean, stddev: [B, Z]
        effective_samples: [B], what the refinement's weighted draws are worth; None without it.
    """

    def __init__(
        self,
        names: Sequence[str],
        mean: Tensor,
        stddev: Tensor,
        draw: Callable[[], Tensor],
        effective_samples: Tensor | None = None,
    ) -> None:
        self.names, self.mean, self.stddev = tuple(names), mean, stddev
        self._draw, self.effective_samples = draw, effective_samples

    def __repr__(self) -> str:
        if len(self.mean) != 1:
            return f"Belief({len(self.mean)} cases of {', '.join(self.names)})"
        rows = zip(self.names, self.mean[0].tolist(), self.stddev[0].tolist(), strict=True)
        return f"Belief({', '.join(f'{name} = {mean:.5g} +- {sd:.2g}' for name, mean, sd in rows)})"

    @cached_property
    def samples(self) -> Tensor:
        """[2000, B, Z], equally weighted."""
        return self._draw()

    def sample(
        self, count: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """[*count, B, Z], drawn from `samples`."""
        cases, device = len(self.mean), self.mean.device
        picks = torch.randint(
            SAMPLES, (*sample_shape(count), cases), generator=generator, device=device
        )
        return self.samples[picks, torch.arange(cases, device=device)]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The low and high ends [B, Z] of the central interval that holds this probability."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level}")
        ordered, tail = self.samples.sort(0).values, int((1 - level) / 2 * SAMPLES)
        return ordered[tail], ordered[-1 - tail]
