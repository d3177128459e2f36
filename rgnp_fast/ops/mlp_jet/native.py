from collections.abc import Sequence

from torch import Tensor

from ..extension import empty_like, kernels, launch, native, view, workspace
from .config import Config


def _launch(
    config: Config,
    inputs: Sequence[Tensor],
    saved: Tensor | None,
    out: Tensor | None,
    grad: Tensor | None = None,
    grads: Sequence[Tensor | None] = (None,),
) -> None:
    def jet(tensor: Tensor | None) -> Tensor | None:
        return tensor.T[None] if config.rows and tensor is not None else tensor

    launch(
        kernels(inputs[0]).mlp_jet,
        jet(inputs[0]),
        None,
        [view(layer) for layer in inputs[1:]],
        *config.for_kernel,
        view(saved),
        jet(out),
        jet(grad),
        jet(grads[0]),
        [view(g) for g in grads[1:]],
    )


def room_for(like: Tensor, rows: int, widths: Sequence[int]) -> Tensor:
    """Where the forward pass saves hidden layers of these widths."""
    padding = native.SAVED_PADDING
    return workspace(like, (rows * sum((w + padding - 1) // padding * padding for w in widths),))


def allocate(config: Config, inputs: Sequence[Tensor], keep: bool) -> list[Tensor]:
    x, outputs = inputs[0], inputs[-1].shape[1]
    streams, points = (1, x.shape[0]) if config.rows else (x.shape[0], x.shape[2])
    out = x.new_empty((points, outputs) if config.rows else (streams, outputs, points))
    if not keep:
        return [out]
    return [out, room_for(x, streams * points, [layer.shape[1] for layer in inputs[1:-1]])]


def forward(config: Config, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> None:
    _launch(config, inputs, results[1] if len(results) > 1 else None, results[0])


def backward(
    config: Config,
    inputs: Sequence[Tensor],
    results: Sequence[Tensor],
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor | None]:
    grads = [empty_like(t) if i or needs[0] else None for i, t in enumerate(inputs)]
    _launch(config, inputs, results[1], None, grad, grads)
    return grads
