"""`optim.SOAP` as the settings ask for it, stepped with gradients that were taken apart from it."""

from collections.abc import Sequence

from torch import Tensor

from ..forward.settings import Settings
from ..optim import SOAP


def optimiser_for(
    weights: Sequence[Tensor], s: Settings, refresh: int, most_memory: float = 1.0
) -> SOAP:
    backend = s.backend if s.backend == "reference" else None
    if s.optimizer == "adam":
        return SOAP(weights, betas=(0.9, 0.999), largest_side=0, backend=backend, quiet=True)
    betas = min(s.momentum, most_memory), 0.99
    return SOAP(weights, betas=betas, refresh=refresh, backend=backend, quiet=True)


def descend(optimiser: SOAP, grads: Sequence[Tensor], rate: float) -> Tensor | bool:
    """Takes a step. Returns whether the gradient was finite; if it was not, no weight has moved."""
    (group,) = optimiser.param_groups
    group["lr"] = rate
    for weight, grad in zip(group["params"], grads, strict=True):
        weight.grad = grad
    optimiser.step()
    for weight in group["params"]:
        weight.grad = None
    return optimiser.finite


def moments_of(optimiser: SOAP) -> dict[str, Tensor]:
    """Its live state, as a model folder names it."""
    return {
        f"{i}.{name}": moment
        for i, weight in enumerate(optimiser.param_groups[0]["params"])
        for name, moment in optimiser.state[weight].items()
        if isinstance(moment, Tensor)
    }


def restore(optimiser: SOAP, moments: dict[str, Tensor], steps: int) -> None:
    """Gives it what `moments_of` gave after that many steps."""
    weights = optimiser.param_groups[0]["params"]
    state: dict[int, dict[str, Tensor | int]] = {}
    for key, moment in moments.items():
        number, name = key.split(".")
        state.setdefault(int(number), {"step": steps})[name] = moment
    if steps and len(state) != len(weights):
        raise KeyError("the optimiser's state does not fit the weights")
    group = optimiser.param_groups[0] | {"params": list(range(len(weights)))}
    optimiser.load_state_dict({"state": state, "param_groups": [group]})
