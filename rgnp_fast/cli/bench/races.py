"""Each op's race, at any size."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ... import nn, ops
from ...limits import require_memory
from ...symbolic.jets import Derivative
from . import plain_torch
from .size import Size
from .timing import Contender, Race, both_ways, difference

_MOST_ENTRIES = 1 << 26  # in one of a rival's tensors; with more, it takes the points in pieces
# Points x nodes x channels that each rival of the projection does in about ten seconds on two cores.
_MOST_PAIRS = {"dense": 3e8, "factorised": 2e10}
_GPU_SPEED = 200  # beside those cores; a guess


class Conditions(NamedTuple):
    """Where a race is run, and which rivals are in it.

    Attributes:
        patience: multiplies the work beyond which a rival is left out.
    """

    device: torch.device
    backend: str | None = None
    compiles: bool = True
    patience: float = 1.0


def _leaves(conditions: Conditions, *tensors: Tensor) -> list[Tensor]:
    return [tensor.to(conditions.device).requires_grad_() for tensor in tensors]


def _require_memory(numbers: float, op: str) -> None:
    require_memory(int(4 * numbers), f"the race of {op}", "give it a smaller --size")


def _with_compiled(
    conditions: Conditions, rivals: dict[str, Callable[..., Tensor]], inputs: Sequence[Tensor]
) -> dict[str, Contender]:
    """Each rival as it is, and under `torch.compile`."""
    if conditions.compiles:
        torch.compiler.reset()
        rivals = rivals | {
            f"{name}, compiled": torch.compile(f, dynamic=False) for name, f in rivals.items()
        }
    return {name: both_ways(function, inputs) for name, function in rivals.items()}


def _check_on_a_few_nodes(
    project: Callable[..., Tensor], inputs: list[Tensor], axes: list[Tensor], kernel: str
) -> float:
    """Against the dense formula in float64, which sees three nodes of each axis."""
    chosen = [
        torch.linspace(0, len(axis) - 1, min(3, len(axis))).long().to(axis.device) for axis in axes
    ]

    def at_those(*given: Tensor) -> Tensor:
        out = project(*given)
        for d, nodes in enumerate(chosen):
            out = out.index_select(2 + d, nodes)
        return out

    few = [axis[nodes].double() for axis, nodes in zip(axes, chosen, strict=True)]
    piece = max(1, _MOST_ENTRIES // 8 // (inputs[1][:, 0].numel() * 3 ** len(axes)))
    sums = partial(plain_torch.dense_sums, kernel=kernel)
    dense = partial(plain_torch.projection, sums, axes=few, piece=piece)
    exact = [tensor.detach().double().requires_grad_() for tensor in inputs]
    return difference(both_ways(at_those, inputs)(), both_ways(dense, exact)())


def nw_project(size: Size, conditions: Conditions) -> Race:
    """Against the dense formula and, for the RBF kernel, its product over the axes."""
    per_point, nodes = size.batch * size.channels, math.prod(size.nodes)
    _require_memory(per_point * (6 * size.points + 14 * nodes), "nw_project")
    inputs = _leaves(
        conditions,
        torch.rand(size.batch, size.points, size.dims),
        torch.randn(size.batch, size.points, size.channels),
        torch.logspace(math.log10(size.shortest), 0, size.channels),
    )
    axes = [torch.linspace(0, 1, n, device=conditions.device) for n in size.nodes]
    ours = partial(ops.nw_project, axes=axes, kernel=size.kernel, backend=conditions.backend)
    race = Race(both_ways(ours, inputs), {})
    # Each way to sum, and the entries of its largest tensor for one point and channel.
    ways: dict[str, tuple[Callable[..., Tensor], int]] = {
        "dense": (partial(plain_torch.dense_sums, kernel=size.kernel), nodes)
    }
    if size.kernel == "rbf":
        ways["factorised"] = (
            plain_torch.factorised_sums,
            max(2 * nodes // size.nodes[-1], *size.nodes),
        )
    speed = conditions.patience * (_GPU_SPEED if conditions.device.type == "cuda" else 1)
    whole: dict[str, Callable[..., Tensor]] = {}
    for name, (sums, entries) in ways.items():
        piece = max(1, _MOST_ENTRIES // (per_point * entries))
        if per_point * size.points * nodes > speed * _MOST_PAIRS[name]:
            race.left_out[name] = "it would take too long at this size"
        elif piece * 2 >= size.points:
            whole[name] = partial(plain_torch.projection, sums, axes=axes)
        else:
            forms = {f"{name}, in pieces": sums}
            if conditions.compiles:
                forms[f"{name}, in compiled pieces"] = torch.compile(sums, dynamic=False)
            for label, form in forms.items():
                in_pieces = partial(
                    plain_torch.projection, form, axes=axes, piece=max(1, piece // 4)
                )
                race.rivals[label] = both_ways(in_pieces, inputs)
    race.rivals |= _with_compiled(conditions, whole, inputs)
    if not race.rivals:
        race.check = partial(_check_on_a_few_nodes, ours, inputs, axes, size.kernel)
    return race


def lowrank_log_prob(size: Size, conditions: Conditions) -> Race:
    """Against `torch.distributions`, which needs a rank of at least 1."""
    shape, rank = (size.batch, size.points * size.fields), max(1, size.rank)
    _require_memory(math.prod(shape) * 8 * (3 + rank), "lowrank_log_prob")
    factor = torch.randn(*shape, rank) / math.sqrt(shape[1])
    inputs = _leaves(
        conditions, torch.randn(shape), torch.randn(shape), factor, 0.5 + torch.rand(shape)
    )
    rivals = _with_compiled(
        conditions, {"torch.distributions": plain_torch.distribution_log_prob}, inputs
    )
    return Race(
        both_ways(partial(ops.lowrank_log_prob, backend=conditions.backend), inputs), rivals
    )


def hard_boundary(size: Size, conditions: Conditions) -> Race:
    """Against the product rule in torch's own operations."""
    derivatives = [*((a,) for a in range(size.dims)), *((a, a) for a in size.second_axes)]
    shape = 1 + len(derivatives), size.batch, size.points, size.fields
    _require_memory(20 * math.prod(shape), "hard_boundary")
    inputs = _leaves(conditions, *(torch.randn(shape) for _ in range(3)))
    on = partial(ops.hard_boundary, derivatives=derivatives)
    rivals = _with_compiled(conditions, {"product rule": partial(on, backend="reference")}, inputs)
    return Race(both_ways(partial(on, backend=conditions.backend), inputs), rivals)


def network_and_points(size: Size, device: torch.device) -> tuple[torch.nn.Module, Tensor]:
    """Those of `mlp_jet`'s race, the same on every call."""
    inputs = size.dims + size.parameters
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        network = plain_torch.mlp(
            inputs, *[size.width] * size.depth, size.fields, activation=size.activation
        )
        return network.to(device), torch.randn(size.batch * size.points, inputs).to(device)


def mlp_jet(size: Size, conditions: Conditions) -> Race:
    """As `nn.jet`, against nested autograd and against the same derivatives written out by hand."""
    layers = size.width * size.depth
    per_point = layers * 12 * (2 + size.dims) * size.fields
    _require_memory(size.batch * size.points * per_point + 8 * layers * size.width, "mlp_jet")
    network, x = network_and_points(size, conditions.device)
    wanted, inputs = (size.dims, size.second_axes), list[Tensor](network.parameters())
    derivatives: list[Derivative] = [(a,) for a in range(size.dims)]
    derivatives.append({(a, a): 1.0 for a in size.second_axes})
    by_hand = partial(plain_torch.jet_by_hand, torch, torch.special, size.activation, x, *wanted)
    rivals = _with_compiled(conditions, {"by hand": by_hand}, inputs)
    rivals["nested autograd"] = both_ways(
        lambda *_: plain_torch.nested_jet(network, x, *wanted), inputs
    )
    ours = partial(nn.jet, network, x, derivatives, backend=conditions.backend)
    return Race(both_ways(lambda *_: ours().streams, inputs), rivals)


OPS = {race.__name__: race for race in (nw_project, mlp_jet, lowrank_log_prob, hard_boundary)}
