"""Records a step once and replays it on the same memory, as a CUDA graph does on a GPU.

Once the kernels are quick, Python, autograd, views and allocation are half of a step. A replay
makes only the calls that compute something.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..ops import extension

_ALLOCATES = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_AGREEMENT = 1e-4  # between a recording and the function, relative to each result's largest entry
Result = TypeVar("Result")
_ZEROS = {"zeros", "zeros_like", "new_zeros"}


def _writing_into(op: Any, args: Any, kwargs: dict[str, Any], out: Tensor) -> Callable[[], Any]:
    name = op.overloadpacket.__name__
    if name in _ZEROS:
        return out.zero_
    if name in ("clone", "_to_copy"):
        return partial(out.copy_, args[0])
    if name in ("rand", "randn"):
        return partial(
            out.uniform_ if name == "rand" else out.normal_, generator=kwargs["generator"]
        )
    if name in ("add", "sub", "mul", "div") and not kwargs:
        # A Python number would be wrapped in a new tensor on every call.
        operands = [a if isinstance(a, Tensor) else torch.tensor(a, dtype=out.dtype) for a in args]
        return partial(getattr(torch, name), *operands, out=out)
    signature = [(a.name, str(a.type)) for a in op._schema.arguments]
    for overload in op.overloadpacket.overloads():
        other = getattr(op.overloadpacket, overload)
        *inputs, last = other._schema.arguments or [None]
        if last and last.is_out and [(a.name, str(a.type)) for a in inputs] == signature:
            return partial(other._op, *args, **kwargs, **{last.name: out})
    return lambda: out.copy_(op(*args, **kwargs))


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Callable[[], Any]] = []
        self.replayable = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would spend seconds importing its compiler

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        out = op(*args, **kwargs)
        name = op.overloadpacket.__name__
        if op.is_view or name in _ALLOCATES or name == "_unsafe_view":
            return out
        if not isinstance(out, Tensor) or torch.Tag.dynamic_output_shape in op.tags:
            self.replayable = False
        elif out.numel() and torch.Tag.inplace_view not in op.tags:
            # Aliases keep today's shapes and strides, and carry no autograd history.
            args, kwargs = tree_map_only(Tensor, Tensor.detach, (args, kwargs))
            mutates = op._schema.is_mutable
            self.calls.append(
                partial(op._op, *args, **kwargs)
                if mutates
                else _writing_into(op, args, kwargs, out.detach())
            )
        return out


class _Recording(NamedTuple):
    inputs: list[Tensor]
    calls: list[Callable[[], Any]]
    result: Any

    def play(self, inputs: list[Tensor]) -> Any:
        with torch.no_grad():
            for target, source in zip(self.inputs, inputs, strict=True):
                target.copy_(source)
            for call in self.calls:
                call()
        return self.result


def _tensors(nested: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


class Replay(Generic[Result]):
    """Stands in for a function of one argument: a named tuple of tensors, or a hashable value, for
    each of which a recording is made. The result may hold tensors in tuples and lists.

    The function must change nothing but the generator, and read only tensors that are updated in
    place. Results are overwritten by the next call. A recording is used only after it has matched
    the function on other random numbers than it was made with.
    """

    def __init__(self, function: Callable[[Any], Result], generator: torch.Generator) -> None:
        self.function, self.generator = function, generator
        self.recordings: dict[Hashable, _Recording | None] = {}

    def _record(self, argument: Any) -> _Recording | None:
        start = self.generator.get_state()
        other = tree_map_only(Tensor, lambda t: t.flip(0), argument)
        expected = self.function(argument)
        with _Recorder() as recorder, extension.recording(recorder.calls):
            result = self.function(other)
        result = tree_map_only(Tensor, Tensor.detach, result)
        recording = _Recording(_tensors(other), recorder.calls, result)
        self.generator.set_state(start)
        try:
            agrees = recorder.replayable and all(
                (a - b).abs().max() <= _AGREEMENT * b.abs().max()
                for a, b in zip(
                    _tensors(recording.play(_tensors(argument))), _tensors(expected), strict=True
                )
            )
        except (RuntimeError, TypeError):  # an operation whose `out=` form is stricter
            agrees = False
        self.generator.set_state(start)
        return recording if agrees else None

    def __call__(self, argument: Any) -> Result:
        has_tensors = isinstance(argument, tuple)
        key = None if has_tensors else argument
        if key not in self.recordings:
            self.recordings[key] = self._record(argument)
        if (recording := self.recordings[key]) is None:
            return self.function(argument)
        return recording.play([t for t in argument if t is not None] if has_tensors else [])
