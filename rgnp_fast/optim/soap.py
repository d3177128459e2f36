"""SOAP (Vyas et al., 2024) as a torch optimiser."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..errors import warn
from ..ops.backends import check_name, choose
from ..ops.dispatch import eager
from ..ops.soap import LARGEST_SIDE, State, Update, batched, native, reference
from ..ops.torch_private import without_compiler

SHORT_MEMORY = 0.95
# A longer memory averages out the noise of small batches, but overshoots along stiff directions.
# This share of the latest gradient damps that (Ma and Yarats, 2019).
_LEAD = 0.02
_FIRST_REFRESHES = 3  # steps at the start, each of which renews the eigenvectors


def _as_matrix(tensor: Tensor) -> Tensor:
    """A view if it can be, of real numbers in float32 or float64, with the first axis as rows."""
    rows = len(tensor) if tensor.ndim > 1 else 1
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return (real if real.dtype == torch.float64 else real.float()).contiguous().view(rows, -1)


class _Batch:
    """Parameters of one group, type, device and step count, which one call updates."""

    def __init__(
        self, parameters: list[Tensor], states: list[dict[str, Any]], backend: str | None
    ) -> None:
        self.parameters, self.states = parameters, states
        values = [_as_matrix(p.detach()) for p in parameters]
        pairs = zip(parameters, values, strict=True)
        self.copies = [(p, value) for p, value in pairs if value.data_ptr() != p.data_ptr()]
        matrices = [State.of(value, state) for value, state in zip(values, states, strict=True)]
        module: Any = reference
        if backend != "reference" and not values[0].is_cpu:
            module = batched
        elif backend != "reference" and choose(None, "soap", "cpu", 0) == "native":
            module = native
        self.update = module.Updater(matrices)
        for state, matrix in zip(states, matrices, strict=True):
            state.update(matrix.moments())  # an updater may have moved them
        self.is_plain = not self.copies and not parameters[0].is_complex()

    def step(self, update: Update, decay: float, scale: Tensor | None) -> Tensor | bool:
        grads: list[Any] = [p.grad for p in self.parameters]
        if any(grad.is_sparse for grad in grads):
            grads = [grad.to_dense() for grad in grads]
        if not self.is_plain:
            grads = [_as_matrix(grad) for grad in grads]
        if scale is not None:
            grads = [grad * scale.to(grad) for grad in grads]
        for p, value in self.copies:
            value.copy_(_as_matrix(p))
        finite = self.update(grads, update)
        if finite is False:
            return False
        for p, value in self.copies:
            numbers = torch.view_as_real(p) if p.is_complex() else p
            numbers.copy_(value.view(numbers.shape))
        for p in self.parameters if decay else ():
            p.mul_(1 - decay * finite)
        torch.autograd.graph.increment_version(self.parameters)
        for state in self.states:
            state["step"] = update.step
        return finite


class SOAP(Optimizer):
    """Adam in the eigenvectors of each weight's gradient, with each group's gradient clipped.

    It takes physics losses to far smaller errors than Adam does. A weight of more than two axes
    counts as a matrix whose rows are its first axis, and a vector gets plain Adam.

    Args:
        betas: how much of the gradient's mean, and of its square, is kept from step to step. For
            small batches, raise the first to 0.99.
        weight_decay: as `AdamW`'s.
        clip: the greatest length of a group's gradient, or None. Give each network its own group.
        refresh: steps between updates of the eigenvectors.
        largest_side: a matrix's longer sides are not rotated. With 0, this is Adam.
        backend: "reference" for plain torch.
        quiet: gives no warning when a gradient is not finite.

    Attributes:
        finite: whether the last gradient was. If a group's was not, its weights have not moved. On
            a GPU this is a tensor, and there is no warning, since looking would stall the stream.
    """

    finite: Tensor | bool = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 3e-3,
        betas: tuple[float, float] = (SHORT_MEMORY, 0.99),
        weight_decay: float = 0.0,
        *,
        clip: float | None = 1.0,
        refresh: int = 20,
        largest_side: int = LARGEST_SIDE,
        backend: str | None = None,
        quiet: bool = False,
    ) -> None:
        self._batches: dict[int, tuple[list[Any], list[_Batch]]] = {}
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "clip": clip}
        defaults |= {"refresh": refresh, "largest_side": largest_side}
        super().__init__(params, defaults | {"backend": backend, "quiet": quiet})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._batches = {}

    @eager
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        for name, is_valid, rule in (
            ("lr", group["lr"] >= 0, "0 or more"),
            ("betas", all(0 <= beta < 1 for beta in group["betas"]), "from 0 to below 1"),
            ("weight_decay", group["weight_decay"] >= 0, "0 or more"),
            ("clip", group["clip"] is None or group["clip"] > 0, "positive, or None"),
            ("refresh", group["refresh"] >= 1, "1 or more"),
        ):
            if not is_valid:
                raise ValueError(f"{name} must be {rule}, not {group[name]!r}")
        check_name(group["backend"])
        without_compiler(Optimizer.add_param_group)(self, param_group)

    @eager
    def zero_grad(self, set_to_none: bool = True) -> None:
        without_compiler(Optimizer.zero_grad)(self, set_to_none)

    @eager
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Takes a copy of the state. Moments stay in float32 for weights of less precision."""
        without_compiler(Optimizer.load_state_dict)(self, state_dict)
        numbers = [n for group in state_dict["param_groups"] for n in group["params"]]
        parameters = [p for group in self.param_groups for p in group["params"]]
        for number, p in zip(numbers, parameters, strict=True):
            for name, saved in state_dict["state"].get(number, {}).items():
                if isinstance(saved, Tensor):
                    self.state[p][name] = saved.to(p.device, copy=True)

    def _batches_of(self, index: int) -> list[_Batch]:
        """A group's parameters that have gradients. They are sorted anew only when those change."""
        group = self.param_groups[index]
        moving = [p for p in group["params"] if p.grad is not None and p.numel()]
        states = [self.state[p] for p in moving]

        def key() -> list[Any]:
            pairs = zip(moving, states, strict=True)
            return [(id(s), id(s.get("mean")), p.data_ptr(), p.dtype) for p, s in pairs]

        if index not in self._batches or self._batches[index][0] != key():
            kinds: dict[Any, list[Tensor]] = {}
            for p, state in zip(moving, states, strict=True):
                if not state:
                    fresh = State.fresh(
                        _as_matrix(p.detach()), group["largest_side"] * (p.ndim > 1)
                    )
                    state.update(fresh.moments(), step=0)
                kinds.setdefault((p.dtype, p.device, state["step"]), []).append(p)
            made = [
                _Batch(weights, [self.state[p] for p in weights], group["backend"])
                for weights in kinds.values()
            ]
            self._batches[index] = key(), made
        return self._batches[index][1]

    @eager
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Updates the weights. `closure` computes the loss and its gradient, as for any optimiser."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self.finite = True
        with torch.no_grad():
            for index, group in enumerate(self.param_groups):
                self._step(group, self._batches_of(index))
        return loss

    def _step(self, group: dict[str, Any], batches: Sequence[_Batch]) -> None:
        rate, (beta1, beta2), clip = float(group["lr"]), group["betas"], group["clip"] or math.inf
        lead, scale = _LEAD if beta1 > SHORT_MEMORY else 0.0, None
        # Decay shrinks the move too, unless that is allowed for.
        decay = min(rate * group["weight_decay"], 0.999)
        if len(batches) > 1:  # each call sees only its own part of the gradient
            scale, clip = _clipping([p for b in batches for p in b.parameters], clip), math.inf
        for batch in batches:
            step = batch.states[0]["step"] + 1
            refresh = step <= _FIRST_REFRESHES or step % group["refresh"] == 0
            update = Update(rate / (1 - decay), beta1, beta2, lead, step, clip, refresh)
            finite = batch.step(update, decay, scale)
            self.finite = finite if self.finite is True else self.finite & finite
            if not group["quiet"] and batch.parameters[0].is_cpu and not finite:
                warn("a gradient is not finite, so SOAP left its group's weights as they were")


def _clipping(parameters: Sequence[Any], clip: float) -> Tensor:
    """The factor that shortens their gradient to `clip`. It is NaN if that is not finite."""
    lengths = [_as_matrix(p.grad.to_dense()).double().norm() for p in parameters]
    length = torch.stack([each.to(lengths[0].device) for each in lengths]).norm()
    return (clip / length).clamp(max=1) + 0 * length
