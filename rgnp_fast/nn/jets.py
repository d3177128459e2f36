"""A network's value with its derivatives along the inputs."""

import weakref
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..errors import BackendError
from ..ops.backends import check_name
from ..ops.dispatch import may_read_values
from ..ops.layouts import check_axes, closure_of, place_of
from ..ops.torch_private import constant
from ..symbolic.jets import Axes, Derivative, Layout
from .carried import Carried, Passage
from .nested_jvp import Function, by_nested_jvp

_AGREEMENT = 0.02  # between two ways to one value, relative to the largest; any precision meets it
# For each module that has been checked, and each `training`: whether jets can be carried through it.
_checked: "weakref.WeakKeyDictionary[torch.nn.Module, dict[bool, bool]]"
_checked = weakref.WeakKeyDictionary()


class Jet:
    """A value with its derivatives, which all have its shape.

    Attributes:
        streams: all of them in one tensor, [S, ...], with the value first.
    """

    def __init__(self, streams: Tensor, layout: Layout) -> None:
        self.streams, self._layout = streams, layout

    @property
    def value(self) -> Tensor:
        return self.streams[0]

    def d(self, *axes: "int | Mapping[Axes, float]") -> Tensor:
        """A derivative: `d(0, 0)` is the second derivative along axis 0.

        A weighted sum is named by its dict.
        """
        wanted = axes[0] if axes and isinstance(axes[0], Mapping) else axes
        return self.streams[place_of(self._layout, wanted)]


def jets_of(
    function: Function,
    x: Tensor,
    layout: Layout,
    backend: str | None = None,
    fallback: bool = True,
) -> list[Tensor]:
    """The jet [S, ...] of each of a function's results, along the last axis of x."""
    passage = Passage(x, layout, backend)
    try:
        return [passage.jet_of(each) for each in function(Carried(None, passage))]  # type: ignore[arg-type]
    except (BackendError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # if the fault is the function's own, it comes up again below
        if not fallback:
            raise BackendError(f"the module cannot run on the kernel: {error}") from error
    return by_nested_jvp(function, x, layout)


def _agree(result: Tensor, expected: Tensor) -> bool:
    result, expected = result.detach().nan_to_num(0, 0, 0), expected.detach().nan_to_num(0, 0, 0)
    return bool((result - expected).abs().max() <= _AGREEMENT * expected.abs().max() + 1e-6)


def _check(module: torch.nn.Module, x: Tensor) -> bool:
    """Refuses a module that couples its points. Returns whether it treats a jet as it does a tensor."""
    value, half = module(x), (len(x) + 1) // 2
    if not isinstance(value, Tensor):
        raise TypeError(f"the module must return one tensor, not a {type(value).__name__}")
    try:
        alone = module(x[:half]) if x.ndim > 1 else value
    except (RuntimeError, ValueError):  # it holds something of its own for each point
        alone = module(x)
    if alone.shape[1:] == value.shape[1:] and alone.ndim and not _agree(alone, value[: len(alone)]):
        raise ValueError(
            "the module does not act point by point: a point's value is random, or depends on the "
            "others, as with dropout or batch normalisation. Call its `eval()`, or leave those out"
        )
    (carried,) = jets_of(lambda at: [module(at)], x, closure_of([]))
    return carried.shape[1:] == value.shape and _agree(carried[0], value)


def _carries(module: torch.nn.Module, x: Tensor) -> bool:
    known = _checked.setdefault(module, {})
    if module.training not in known:
        with torch.enable_grad():  # its `forward` may take derivatives of its own
            known[module.training] = _check(module, x.detach().clone().requires_grad_())
    return known[module.training]


@constant
def _carries_when_compiled(
    module: torch.nn.Module, axes: int, inputs: int, dtype: torch.dtype, device: torch.device
) -> bool:
    """The compiler has no values, so this checks the module at points of its own."""
    x = torch.linspace(0.1, 0.9, 8 * inputs, dtype=dtype, device=device).view(
        8, *[1] * (axes - 2), inputs
    )
    try:
        return _carries(module, x)
    except (RuntimeError, IndexError):  # it needs the shape of the real ones
        return True


def streams_of(
    module: Callable[[Tensor], Tensor],
    x: Tensor,
    layout: Layout,
    backend: str | None = None,
    fallback: bool = True,
) -> Tensor:
    """A module's jet [S, ..., O]. Its first call also checks the module."""

    def results(at: Tensor) -> list[Tensor]:
        return [module(at)]

    if not isinstance(module, torch.nn.Module):
        carries = True
    elif torch.compiler.is_dynamo_compiling():
        carries = _carries_when_compiled(module, x.ndim, int(x.shape[-1]), x.dtype, x.device)
    else:
        carries = not x.numel() or not may_read_values(x) or _carries(module, x)
    if carries:
        return jets_of(results, x, layout, backend, fallback)[0]
    if not fallback:
        raise BackendError("the module cannot run on the kernel: it asks if its input is a tensor")
    return by_nested_jvp(results, x, layout)[0]


def jet(
    module: Callable[[Tensor], Tensor],
    x: Tensor,
    derivatives: Sequence[Derivative],
    *,
    backend: str | None = None,
    fallback: bool = True,
) -> Jet:
    """A module's value and derivatives, in place of nested calls of `torch.autograd.grad`.

    Its `Linear` layers with SiLU, tanh, sine or GELU between them run on the `mlp_jet` kernel, with
    the module's own parameters. Arithmetic, slices and common functions may come before, between
    and after them. Any other module goes through `torch.func`, which gives the same numbers.

    Args:
        module: a module or function that acts point by point, from [..., I] to [..., O].
        x: [..., I]. It need not require a gradient.
        derivatives: each is the columns of x to differentiate along, up to eight: (0,), (0, 0),
            (0, 1). A dict is a weighted sum at the cost of one: {(0, 0): 1, (1, 1): 1}. Lower
            derivatives come with higher ones.
        fallback: False refuses a module that would go through `torch.func`, and says why.
    """
    check_name(backend)
    if not isinstance(x, Tensor) or not x.is_floating_point() or not x.ndim:
        raise TypeError("x must be a floating-point tensor [..., I]")
    layout = closure_of(derivatives)
    check_axes(layout, int(x.shape[-1]))
    return Jet(streams_of(module, x, layout, backend, fallback), layout)
