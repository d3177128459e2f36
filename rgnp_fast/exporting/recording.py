"""Records a function of tensors as a `Graph`, by running it once.

Only what depends on the inputs is recorded. All else is worked out and stored, so at fixed points there is
no mesh to search and no quadrature to lay out. A value is followed by its memory, so views and assignments
need no rules of their own. Where the code reads a value to decide something, the graph checks that the
decision still holds, and otherwise gives NaN.
"""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..errors import RgnpWarning
from ..ops.dispatch import recording
from ..ops.torch_private import DispatchMode, is_view
from .graph import BINARY, UNARY, Graph, Node, Shape, Unexportable, indices_of
from .lowering import RULES

_MOST_NODES = 150_000
_BY_SHAPE = {
    "zeros_like",
    "ones_like",
    "empty_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_empty",
    "new_full",
}
_CHANGES_SHAPE = {"nonzero", "masked_select", "unique_dim", "_unique2", "equal"}


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, list | tuple):
        for part in value:
            yield from _tensors(part)
    elif isinstance(value, Tensor):
        yield value


def _strides(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) * (size > 1) for axis, size in enumerate(shape))


class _Recorder(DispatchMode):
    def __init__(self, most_work: float) -> None:
        super().__init__()
        self.graph, self.guards, self._work_left = Graph(), list[int](), most_work
        # The node that each piece of memory holds.
        self._held: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._known: dict[Any, int] = {}

    def add(
        self,
        op: str,
        inputs: Sequence[int],
        shape: Sequence[int],
        detail: Any = None,
        name: Any = None,
    ) -> int:
        node = Node(op, tuple(inputs), tuple(shape), detail)
        if (key := node if name is None else (name, node.shape)) not in self._known:
            self._known[key], self._work_left = (
                len(self.graph.nodes),
                self._work_left - self.graph.work_of(node),
            )
            self.graph.nodes.append(node)
        if len(self.graph.nodes) > _MOST_NODES or self._work_left < 0:
            raise Unexportable(
                "one prediction takes too many steps, as iterating on nonlinear equations does"
            )
        return self._known[key]

    def _shape(self, node: int) -> Shape:
        return self.graph.nodes[node].shape

    def view(
        self, node: int, shape: Sequence[int], strides: Shape | None = None, offset: int = 0
    ) -> int:
        """By default, the same numbers in another shape."""
        shape = tuple(shape)
        strides = (
            _strides(shape)
            if strides is None
            else tuple(s * (n > 1) for s, n in zip(strides, shape, strict=True))
        )
        is_same = shape == self._shape(node) and strides == _strides(shape) and not offset
        return node if is_same else self.add("view", [node], shape, (strides, offset))

    def is_live(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and tensor.untyped_storage() in self._held

    def read(self, value: Any, may_broadcast: bool = False) -> int:
        """The node of a tensor or a number. With `may_broadcast`, an axis along which it repeats has size 1."""
        value = (
            value if isinstance(value, Tensor) else torch.tensor(float(value), dtype=torch.float64)
        )
        compact = [
            1 if step == 0 else size for size, step in zip(value.shape, value.stride(), strict=True)
        ]
        if self.is_live(value):
            shape = compact if may_broadcast else value.shape
            held = self._held[value.untyped_storage()]
            return self.view(held, shape, value.stride(), int(value.storage_offset()))
        array = value.detach().as_strided(compact, value.stride()).double().numpy().copy()
        node = self.add("constant", [], compact, array, hashlib.blake2b(array.tobytes()).digest())
        return node if may_broadcast else self.view(node, value.shape, _strides(tuple(compact)))

    def bind(self, result: Tensor, node: int) -> Tensor:
        """A copy of a result, which holds this node."""
        if math.prod(shape := self._shape(node)) != result.numel():
            node = self.view(
                node, result.shape, (0,) * (result.ndim - len(shape)) + _strides(shape)
            )
        result = result.clone(memory_format=torch.contiguous_format)
        self._held[result.untyped_storage()] = node
        return result

    def each(self, op: str, *operands: int) -> int:
        return self.add(op, operands, torch.broadcast_shapes(*map(self._shape, operands)))

    def _along(self, op: str, x: Tensor, dims: Any, count: int = 1) -> int:
        dims = [dims] if isinstance(dims, int) else list(dims or range(x.ndim))
        moved = x.movedim(dims, list(range(-len(dims), 0))) if x.ndim else x
        length = math.prod(x.shape[dim] for dim in dims) if x.ndim else 1
        rows = self.view(self.read(moved), (x.numel() // length, length))
        if length <= 1 and op in ("sum", "amax"):
            return rows
        return self.add(op, [rows], (x.numel() // length, count))

    def _primitive(
        self, name: str, args: Sequence[Any], options: dict[str, Any], result: Tensor
    ) -> int | None:
        """The node of an operation that a graph has itself."""
        if name in (*UNARY, *BINARY, "where") and not options.get("rounding_mode"):
            operands = [self.read(arg, True) for arg in args]
            if options.get("alpha", 1) != 1:
                operands[1] = self.each("mul", operands[1], self.read(options["alpha"]))
            if name == "pow" and not isinstance(args[1], Tensor) and args[1] in (2, 0.5):
                if args[1] == 2:
                    return self.each("mul", operands[0], operands[0])
                return self.each("sqrt", operands[0])
            return self.each(
                "maximum" if name == "add" and result.dtype == torch.bool else name, *operands
            )
        if name in ("clone", "_to_copy"):
            node, source = self.read(args[0]), args[0].dtype
            if result.dtype == torch.bool != source:
                return self.each("gt", self.each("abs", node), self.read(0))
            if source.is_floating_point and not result.dtype.is_floating_point:
                return self.each(
                    "mul", self.each("sign", node), self.each("floor", self.each("abs", node))
                )
            return node
        if name in ("sum", "amax", "argmax"):
            return self._along(name, args[0], args[1] if len(args) > 1 else None)
        if name == "cat":
            dim, parts = args[1] if len(args) > 1 else 0, [part for part in args[0] if part.numel()]
            moved = result.movedim(dim, 0).shape
            node = self.add("cat", [self.read(part.movedim(dim, 0)) for part in parts], moved)
            back = torch.empty(moved, device="meta").movedim(0, dim)
            return self.view(node, back.shape, back.stride())
        if name in ("take", "put", "bmm"):
            return self.add(
                "matmul" if name == "bmm" else name, [self.read(arg) for arg in args], result.shape
            )
        return None

    def _assign(self, target: Tensor, value: Tensor) -> None:
        storage = target.untyped_storage()
        whole = target.as_strided((storage.nbytes() // target.element_size(),), (1,), 0)
        new = self.read(value.expand_as(target))
        if not (target.is_contiguous() and target.numel() == len(whole)):
            at = torch.from_numpy(
                indices_of(tuple(target.shape), target.stride(), int(target.storage_offset()))
            )
            # What has not been filled yet may be anything.
            before = self.read(
                whole if self.is_live(whole) else whole.nan_to_num(0, math.inf, -math.inf)
            )
            new = self.add("put", [before, self.read(at), new], whole.shape)
        self._held[storage] = new

    def _recorded(
        self, name: str, args: Sequence[Any], options: dict[str, Any], result: Any
    ) -> Any:
        """The result of an operation that changes nothing, as tensors that hold its nodes."""
        if (
            isinstance(result, Tensor)
            and (node := self._primitive(name, args, options, result)) is not None
        ):
            return self.bind(result, node)
        if name == "topk" and args[3:4] in ((), (True,)):
            dim = args[2] if len(args) > 2 else -1
            order = self.bind(
                result[1].movedim(dim, -1), self._along("largest", args[0], dim, args[1])
            ).movedim(-1, dim)
            with self:
                return args[0].gather(dim, order), order
        is_masked = name.startswith("index") and any(
            t.dtype == torch.bool and self.is_live(t) for t in _tensors(args[1])
        )
        if name not in RULES or is_masked:
            changes_size = name in _CHANGES_SHAPE or is_masked
            why = "an array's size depends on the parameters" if changes_size else "it has no rule"
            raise Unexportable(f"it uses torch's {name}, and {why}")
        with self:
            recorded = RULES[name](*args, **options)
        is_one = isinstance(result, Tensor)
        tuples = ((value,) if is_one else value or () for value in (result, recorded))
        pairs = zip(*tuples, strict=True)
        bound = [real if node is None else self.bind(real, self.read(node)) for real, node in pairs]
        return bound[0] if isinstance(result, Tensor) else tuple(bound) or None

    def __torch_dispatch__(
        self, op: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, options = op.overloadpacket.__name__, kwargs or {}
        if name in _BY_SHAPE or not any(
            map(self.is_live, _tensors([args, list(options.values())]))
        ):
            return op(*args, **options)
        with self:  # a reshape, say, is a view or a copy
            if (
                name not in RULES
                and (decomposed := op.decompose(*args, **options)) is not NotImplemented
            ):
                return decomposed
        if is_view(op):
            return op(*args, **options)
        if name.endswith("_") and not name.endswith("__"):
            result = op(args[0].clone(), *args[1:], **options)
            if result.numel():
                self._assign(args[0], self._recorded(name[:-1], args, options, result))
            return args[0].copy_(result)
        result = op(*args, **options)
        if name == "_local_scalar_dense":
            self.guards.append(
                self.view(self.each("eq", self.read(args[0]), self.read(result)), ())
            )
            return result
        is_empty = isinstance(result, Tensor) and not result.numel()
        return result if is_empty else self._recorded(name, args, options, result)


def record(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], most_work: float = 3e10
) -> Graph:
    """The graph of a function, for inputs with the shapes of these examples. Raises `Unexportable`."""
    recorder = _Recorder(most_work)
    inputs = [
        recorder.bind(x, recorder.add("input", [], x.shape, i)) for i, x in enumerate(examples)
    ]
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RgnpWarning)
        with recording(recorder.is_live), recorder:
            results = function(*inputs)
    outputs = [recorder.read(result) for result in results]
    for guard in dict.fromkeys(recorder.guards):
        outputs = [recorder.each("where", guard, node, recorder.read(math.nan)) for node in outputs]
    return recorder.graph.pruned(outputs)
