"""Carries a jet through a user's own `forward`, by standing in for its input tensor.

Linear layers and their activations are only noted as they come, and go to the kernel together once
anything else needs their result. Other operations follow the rules of differentiation at once. One
that has no rule here raises `NotImplementedError`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops.backends import preferring
from ..ops.dispatch import floating
from ..ops.hard_boundary import op as product_rule
from ..ops.mlp_jet import activations, through_layers
from ..ops.mlp_jet.config import ACTIVATIONS, MAX_LAYERS, Config
from ..ops.mlp_jet.reference import seed
from ..symbolic.jets import Layout
from .nested_jvp import layer_norm


class Passage:
    """What all the jets of one call share. They are derivatives along the last axis of `x`."""

    def __init__(self, x: Tensor, layout: Layout, backend: str | None) -> None:
        self.x, self.layout, self.backend = x, layout, backend
        self.tracks = torch.is_grad_enabled()

    def jet_of(self, given: Any) -> Tensor:
        """The jet [S, ...] of a result, which may be a constant."""
        if isinstance(given, Carried):
            return given.jet
        value = given if isinstance(given, Tensor) else self.x.new_full((), given)
        return torch.cat([value[None], value.new_zeros(len(self.layout) - 1, *value.shape)])


class Layers(NamedTuple):
    """Linear layers that are yet to be applied."""

    parameters: tuple[Tensor, ...] = ()  # each one's weight [out, in], and then its bias
    activation: str | None = None  # between them
    ends_activated: bool = False

    @property
    def ends_linear(self) -> bool:
        return len(self.parameters) > 0 and not self.ends_activated


class Carried:
    """Stands in for a tensor: what `layers` make of the jet `start`, or with None, of x itself."""

    __array_ufunc__ = None  # NumPy's numbers then leave the arithmetic to this class

    def __init__(
        self, start: Tensor | None, passage: Passage, layers: Layers | None = None
    ) -> None:
        if torch.is_grad_enabled() != passage.tracks:
            raise NotImplementedError("it turns gradients on or off")
        self.start, self.passage = start, passage
        self.layers = Layers() if layers is None else layers

    @property
    def jet(self) -> Tensor:
        """[S, *shape], with any layers applied."""
        if self.layers.parameters:
            self.start, self.layers = self._through_layers(), Layers()
        elif self.start is None:
            self.start = seed(self.passage.x.movedim(-1, 0), self.passage.layout).movedim(1, -1)
        return self.start

    def _through_layers(self) -> Tensor:
        (parameters, activation, ends_activated), shape = self.layers, self.shape
        layout, rows = self.passage.layout, self._held
        if ends_activated:  # the kernel ends with a linear layer
            ones = parameters[-1].new_ones(shape[-1])
            parameters = (*parameters, torch.diag(ones), torch.zeros_like(ones))
        if len(shape) != 2:
            streams = () if self.start is None else (len(layout),)
            rows = rows.reshape(*streams, math.prod(shape[:-1]), rows.shape[-1])
        config = Config(layout, activation=activation or "silu")
        out = through_layers(
            config, preferring(self.passage.backend, "mlp_jet", rows), rows, parameters
        )
        return out if len(shape) == 2 else out.view(len(layout), *shape)

    def holding(self, jet: Tensor) -> "Carried":
        return Carried(jet, self.passage)

    @property
    def _held(self) -> Tensor:
        return self.passage.x if self.start is None else self.start

    @property
    def width(self) -> int:
        """The length of its last axis."""
        return (self.layers.parameters[-1] if self.layers.parameters else self._held).shape[-1]

    @property
    def shape(self) -> torch.Size:
        shape = self.passage.x.shape if self.start is None else self.start.shape[1:]
        return shape[:-1] + self.layers.parameters[-1].shape if self.layers.parameters else shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self._held.dtype

    @property
    def device(self) -> torch.device:
        return self._held.device

    def __len__(self) -> int:
        return self.shape[0]

    def __getattr__(self, name: str) -> Any:
        if name not in _RULES:
            raise AttributeError(f"there is no rule for the tensor's `{name}`")
        return partial(_RULES[name], self)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.__name__
        name = name[2:-2] if name[:2] == "__" else name
        if name not in _RULES:
            raise NotImplementedError(f"there is no rule for `{name}`")
        return _RULES[name](*args, **(kwargs or {}))

    def __getitem__(self, index: Any) -> "Carried":
        parts = index if isinstance(index, tuple) else (index,)
        if sum(isinstance(part, (list, tuple, Tensor)) for part in parts) > 1:
            raise NotImplementedError("there is no rule for an index of several lists")
        return self.holding(self.jet[(slice(None), *parts)])

    def __add__(self, other: Any) -> "Carried":
        return _add(self, other)

    def __sub__(self, other: Any) -> "Carried":
        return _add(self, -other)

    def __rsub__(self, other: Any) -> "Carried":
        return _add(-self, other)

    def __mul__(self, other: Any) -> "Carried":
        return _multiply(self, other)

    def __truediv__(self, other: Any) -> "Carried":
        return _divide(self, other)

    def __rtruediv__(self, other: Any) -> "Carried":
        return _divide(other, self)

    def __neg__(self) -> "Carried":
        return _multiply(self, -1)

    def __pow__(self, exponent: float) -> "Carried":
        return _power(self, exponent)

    def __matmul__(self, matrix: Tensor) -> "Carried":
        return _times_matrix(self, matrix)

    def __eq__(self, other: object) -> bool:
        raise NotImplementedError("there is no rule for a comparison")

    def __bool__(self) -> bool:
        raise NotImplementedError("there is no rule for a choice that depends on a value")

    __radd__, __rmul__, __hash__ = __add__, __mul__, object.__hash__


def _linear(input: Carried, weight: Tensor, bias: Tensor | None = None) -> Carried:
    bias = weight.new_zeros(weight.shape[0]) if bias is None else bias
    if not (isinstance(weight, Tensor) and isinstance(bias, Tensor)) or weight.is_complex():
        raise NotImplementedError("there is no rule for such weights")
    if bias.ndim != 1 or weight.shape != (bias.shape[0], input.width):
        raise NotImplementedError(f"a weight {list(weight.shape)} does not fit its input")
    layers = input.layers
    if layers.ends_activated and len(layers.parameters) < 2 * (MAX_LAYERS - 1):
        more = Layers((*layers.parameters, weight, bias), layers.activation)
        return Carried(input.start, input.passage, more)
    start = input.jet if layers.parameters else input.start
    return Carried(start, input.passage, Layers((weight, bias)))


def _times_matrix(a: Carried, matrix: Tensor) -> Carried:
    if not isinstance(a, Carried) or not isinstance(matrix, Tensor) or matrix.ndim != 2:
        raise NotImplementedError("there is no rule for such a product of matrices")
    return _linear(a, matrix.T)


def _activate(name: str, a: Carried, inplace: bool = False, approximate: str = "none") -> Carried:
    if approximate != "none":
        return a * _activate("tanh", math.sqrt(2 / math.pi) * (a + 0.044715 * a**3)) / 2 + a / 2
    if a.layers.ends_linear and a.layers.activation in (None, name):
        return Carried(a.start, a.passage, Layers(a.layers.parameters, name, True))
    return a.holding(activations.activated(name, a.passage.layout, a.jet))


def _function(derivatives: Callable[[Tensor, int], list[Tensor]], a: Carried) -> Carried:
    """f(a), given what finds f's derivatives from order 0 to another."""
    layout, jet = a.passage.layout, a.jet
    return a.holding(activations.chained(layout, jet, derivatives(jet[0], layout.order)))


def _power_derivatives(exponent: float, z: Tensor, order: int) -> list[Tensor]:
    derivatives, factor = [z**exponent], 1.0
    for k in range(order):
        factor *= exponent - k
        derivatives.append(factor * z ** (exponent - k - 1) if factor else torch.zeros_like(z))
    return derivatives


def _power(a: Carried, exponent: float) -> Carried:
    if not isinstance(exponent, (int, float)):
        raise NotImplementedError("there is no rule for an exponent that is not a number")
    return a * a if exponent == 2 else _function(partial(_power_derivatives, exponent), a)


def _of_last_layer(a: Carried, other: Any) -> bool:
    """Whether a constant is one number, or one for each output of a layer yet to be applied."""
    if isinstance(other, Tensor):
        return a.layers.ends_linear and other.shape in ((), (1,), a.shape[-1:])
    return a.layers.ends_linear and isinstance(other, (int, float))


def _with_last_layer(a: Carried, weight: Tensor, bias: Tensor) -> Carried:
    parameters = (*a.layers.parameters[:-2], weight, bias)
    return Carried(a.start, a.passage, Layers(parameters, a.layers.activation))


def _aligned(a: Carried, other: Any) -> Tensor:
    """The jet of a, with as many axes as it needs to broadcast against another operand."""
    missing = other.ndim - a.ndim if isinstance(other, (Tensor, Carried)) else 0
    return a.jet[(slice(None), *[None] * missing)] if missing > 0 else a.jet


def _add(a: Any, b: Any) -> Carried:
    a, b = (a, b) if isinstance(a, Carried) else (b, a)
    if _of_last_layer(a, b):
        return _with_last_layer(a, a.layers.parameters[-2], a.layers.parameters[-1] + b)
    jet = _aligned(a, b)
    if isinstance(b, Carried):
        return a.holding(jet + _aligned(b, a))
    value = jet[:1] + b
    return a.holding(torch.cat([value, jet[1:].expand(-1, *value.shape[1:])]))


def _multiply(a: Any, b: Any) -> Carried:
    a, b = (a, b) if isinstance(a, Carried) else (b, a)
    if _of_last_layer(a, b):
        weight, bias = a.layers.parameters[-2:]
        by_row = b[:, None] if isinstance(b, Tensor) and b.ndim else b
        return _with_last_layer(a, weight * by_row, bias * b)
    if not isinstance(b, Carried):
        return a.holding(_aligned(a, b) * b)
    left, right = torch.broadcast_tensors(*floating(a=_aligned(a, b), b=_aligned(b, a)))
    backend = preferring(a.passage.backend, "hard_boundary", left)
    return a.holding(product_rule(a.passage.layout, backend, torch.zeros_like(left), left, right))


def _divide(a: Any, b: Any) -> Carried:
    if isinstance(b, Carried):
        return _multiply(a, _power(b, -1))
    return _multiply(
        a, 1 / b.to(a.dtype) if isinstance(b, Tensor) and not b.is_floating_point() else 1 / b
    )


def _joined(join: Callable[..., Tensor], tensors: Any, dim: int = 0, axis: Any = None) -> Carried:
    first, dim = [t for t in tensors if isinstance(t, Carried)][0], dim if axis is None else axis
    jets = [first.passage.jet_of(t) for t in tensors]
    return first.holding(join(jets, dim + 1 if dim >= 0 else dim))


def _of_each_stream(name: str, a: Carried, *args: Any, **kwargs: Any) -> Any:
    """A linear operation, which every stream undergoes alike."""
    out = torch.vmap(lambda stream: getattr(stream, name)(*args, **kwargs))(a.jet)
    return a.holding(out) if isinstance(out, Tensor) else tuple(a.holding(part) for part in out)


def _to(a: Carried, *args: Any, **kwargs: Any) -> Carried:
    if not (jet := a.jet.to(*args, **kwargs)).is_floating_point():
        raise NotImplementedError(f"there is no rule for {jet.dtype}")
    return a.holding(jet)


def _like(make: Callable[..., Tensor], a: Carried, *args: Any, **kwargs: Any) -> Tensor:
    """A constant, which takes only the shape, precision or device of a."""
    return make(torch.empty((), dtype=a.dtype, device=a.device).expand(a.shape), *args, **kwargs)


def _dropout(a: Carried, p: float = 0.5, training: bool = True, inplace: bool = False) -> Carried:
    if training and p:
        raise NotImplementedError("there is no rule for dropout in training")
    return a


_RULES: dict[str, Callable[..., Any]] = {
    "linear": _linear,
    "matmul": _times_matrix,
    "mm": _times_matrix,
    **{name: partial(_activate, name) for name in ACTIVATIONS},
    "sigmoid": partial(_function, activations.sigmoid_derivatives),
    "cos": partial(_function, lambda z, order: activations.derivatives("sin", z, order + 1)[1:]),
    "exp": partial(_function, lambda z, order: [z.exp()] * (order + 1)),
    "log": partial(_function, lambda z, order: [z.log(), *_power_derivatives(-1, z, order - 1)]),
    "pow": _power,
    "square": lambda a: _power(a, 2),
    "sqrt": lambda a: _power(a, 0.5),
    "add": _add,
    "sub": lambda a, b: _add(a, -b),
    "neg": lambda a: -a,
    "mul": _multiply,
    "div": _divide,
    "truediv": _divide,
    # Under `torch.compile`, `carried - tensor` comes as the tensor's `__rsub__`.
    "rsub": lambda a, b: _add(b, -a),
    "radd": _add,
    "rmul": _multiply,
    **dict.fromkeys(("rdiv", "rtruediv"), lambda a, b: _divide(b, a)),
    **{name: partial(_joined, torch.cat) for name in ("cat", "concat", "concatenate")},
    "stack": partial(_joined, torch.stack),
    **{
        name: partial(_of_each_stream, name)
        for name in ("split", "chunk", "unbind", "sum", "mean", "squeeze", "unsqueeze", "flatten")
    },
    **{name: partial(_of_each_stream, "reshape") for name in ("reshape", "view")},
    "to": _to,
    "float": lambda a: a if a.dtype == torch.float32 else _to(a, torch.float32),
    "double": lambda a: a if a.dtype == torch.float64 else _to(a, torch.float64),
    **dict.fromkeys(("clone", "contiguous", "requires_grad_"), lambda a, *_, **__: a),
    "dropout": _dropout,
    "layer_norm": layer_norm,
    "dim": lambda a: a.ndim,
    "size": lambda a, dim=None: a.shape if dim is None else a.shape[dim],
    **{n: partial(_like, getattr(torch, n)) for n in ("zeros_like", "ones_like", "full_like")},
    **{n: partial(_like, getattr(Tensor, n)) for n in ("new_zeros", "new_ones", "new_tensor")},
}
