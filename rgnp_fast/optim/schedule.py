"""The schedule of the learning rate."""

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

WARM_UP = 100


class Schedule(LRScheduler):
    """Raises each group's rate to its `lr` over 100 steps, and lowers it to 0 over the last 70%.

    Call its `step()` after each of the optimiser's.
    """

    def __init__(self, optimizer: Optimizer, steps: int, last_epoch: int = -1) -> None:
        if steps < 1:
            raise ValueError(f"steps must be 1 or more, not {steps}")
        self.steps = steps
        super().__init__(optimizer, last_epoch)

    @staticmethod
    def share(step: int, steps: int) -> float:
        """The share of the peak rate at a step, counted from 1."""
        start = max(WARM_UP, 0.3 * steps)
        if step > steps:
            return 0.0
        return min(step / WARM_UP, 1) if step <= start else (steps + 1 - step) / (steps + 1 - start)

    def get_lr(self) -> list[float | Tensor]:
        return [peak * self.share(self.last_epoch + 1, self.steps) for peak in self.base_lrs]
