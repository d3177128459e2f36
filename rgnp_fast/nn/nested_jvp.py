"""The jet of any function, by `torch.func` or else by autograd."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..ops.dispatch import may_read_values
from ..ops.torch_private import constant
from ..symbolic.jets import Axes, Layout, Stream

Function = Callable[[Tensor], Sequence[Tensor | float]]


@constant
def _passes(layout: Layout) -> list[tuple[Axes, list[Axes]]]:
    """The nested products that give every stream, each with the derivatives that it yields."""
    wanted = {axes for stream in layout.streams for axes, _ in stream}
    passes = []
    while wanted:
        longest, yielded = max(sorted(wanted), key=len), list[Axes]([()])
        for axis in reversed(longest):
            yielded += [(axis, *axes) for axes in yielded]
        passes.append((longest, yielded))
        wanted -= set(yielded)
    return passes


def layer_norm(
    input: Any,
    normalized_shape: Sequence[int],
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    *_: Any,
) -> Any:
    """Written out, since torch's own gives wrong higher derivatives, with no error."""
    axes = tuple(range(-len(normalized_shape), 0))
    centred = input - input.mean(axes, keepdim=True)
    out = centred * ((centred * centred).mean(axes, keepdim=True) + eps) ** -0.5
    out = out if weight is None else out * weight
    return out if bias is None else out + bias


class _WithOurLayerNorm(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_layer_norm = function in (torch.layer_norm, torch.nn.functional.layer_norm)
        return (layer_norm if is_layer_norm else function)(*args, **(kwargs or {}))


def _jvp_by_autograd(function: Callable[[Tensor], Any], at: Tensor, direction: Tensor) -> Any:
    """For what `torch.func` refuses: a function that calls autograd, or has only a backward pass."""
    with torch.enable_grad():
        at = at.clone().requires_grad_()
        return torch.autograd.functional.jvp(function, at, direction, create_graph=True)


def _jvp(function: Callable[[Tensor], Any], at: Tensor, direction: Tensor) -> Any:
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        return torch.func.jvp(function, (at,), (direction,))
    with torch.inference_mode(False), torch.no_grad():  # or torch 2.11 gives zeros, with no error
        return torch.func.jvp(function, (at.clone(),), (direction.clone(),))


def _slopes_are_lost(function: Function, x: Tensor, layout: Layout, jets: list[Tensor]) -> bool:
    """Whether a backward pass contradicts them. Optimised TorchScript gives `torch.func` zeros."""
    places = {axes[0]: place for axes, place in layout.plain.items() if len(axes) == 1}
    if not places or torch.is_inference_mode_enabled():
        return False
    weights = [torch.arange(jet[0].numel()).to(jet).cos().view(jet.shape[1:]) for jet in jets]
    with torch.enable_grad():
        at = x.detach().clone().requires_grad_()
        total = sum((w * result).sum() for w, result in zip(weights, function(at), strict=True))
        if not isinstance(total, Tensor) or not total.requires_grad:
            return False
        backward = torch.autograd.grad(total, at, materialize_grads=True)[0][..., list(places)]
    forward = [
        w * jet.detach()[list(places.values())] for w, jet in zip(weights, jets, strict=True)
    ]
    gap = sum(part.sum() for part in forward) - backward.sum()
    return bool(gap.abs() > 1e-3 * (backward.norm() + sum(part.norm() for part in forward)))


def by_nested_jvp(function: Function, x: Tensor, layout: Layout) -> list[Tensor]:
    """The jet [S, ...] of each of a function's results, along the last axis of x."""
    if torch.compiler.is_compiling() or not may_read_values(x):
        return _jets(_jvp, function, x, layout)
    with contextlib.suppress(RuntimeError):  # if the fault is the function's own, it comes up again
        jets = _jets(_jvp, function, x, layout)
        if not _slopes_are_lost(function, x, layout, jets):
            return jets
    jets = _jets(_jvp_by_autograd, function, x, layout)
    return jets if torch.is_grad_enabled() else [jet.detach() for jet in jets]


def _weighted_sum(by_axes: dict[Axes, tuple[Tensor, ...]], result: int, stream: Stream) -> Tensor:
    terms = [by_axes[axes][result] * weight for axes, weight in stream]
    return sum(terms[1:], terms[0])


def _jets(jvp: Callable[..., Any], function: Function, x: Tensor, layout: Layout) -> list[Tensor]:
    def along(axes: Axes, at: Tensor) -> Any:
        """The results, and then their derivatives along each subset of the axes."""
        if not axes:
            with _WithOurLayerNorm():
                results = function(at)
            return tuple(r if isinstance(r, Tensor) else at.new_full((), r) for r in results)
        direction = torch.zeros_like(at)
        direction[..., axes[0]] = 1
        lower, higher = jvp(lambda y: along(axes[1:], y), at, direction)
        return lower + higher

    by_axes = {}
    for axes, yielded in _passes(layout):
        flat = along(axes, x.contiguous())
        count = len(flat) // len(yielded)
        for i, derivative in enumerate(yielded):
            by_axes[derivative] = flat[i * count : (i + 1) * count]
    return [
        torch.stack([_weighted_sum(by_axes, i, s) for s in layout.streams]) for i in range(count)
    ]
