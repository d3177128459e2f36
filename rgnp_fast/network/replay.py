"""Records a step once and replays it on the same memory: as a list of calls, or as a CUDA graph.

Once the kernels are quick, Python, autograd, views and allocation are half of a step. A replay
makes only the calls that compute something.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..ops.nested import mapped, tensors_in
from . import recorders

_AGREEMENT = 1e-4  # between a recording and the function, relative to each result's largest entry
Result = TypeVar("Result")


class _Recording(NamedTuple):
    """Recorded calls, with the tensors that they read and fill."""

    inputs: list[Tensor]
    calls: recorders.Calls
    result: Any

    def play(self, inputs: list[Tensor]) -> Any:
        with torch.no_grad():
            for target, source in zip(self.inputs, inputs, strict=True):
                target.copy_(source)
            for call in self.calls:
                call()
        return self.result


class Replay(Generic[Result]):
    """Stands in for a function of one argument: a named tuple of tensors, or a hashable value, for
    each of which a recording is made. The result may hold tensors in tuples and lists.

    The function must change nothing but the generator, and read only tensors that are updated in
    place. Results are overwritten by the next call. A recording is used only after it has matched
    the function on other random numbers than it was made with.
    """

    def __init__(self, function: Callable[[Any], Result], generator: torch.Generator) -> None:
        self.function, self.generator = function, generator
        is_gpu = generator.device.type == "cuda"
        self.recorder = recorders.as_cuda_graph if is_gpu else recorders.on_cpu
        self.recordings: dict[Hashable, _Recording | None] = {}

    def _record(self, argument: Any) -> _Recording | None:
        start = self.generator.get_state()
        other = mapped(lambda t: t.flip(0), argument)
        expected = tensors_in(self.function(argument))
        end = self.generator.get_state()
        try:
            calls, result = self.recorder(partial(self.function, other), self.generator)
            recording = _Recording(tensors_in(other), calls, mapped(Tensor.detach, result))
            self.generator.set_state(start)
            replayed = tensors_in(recording.play(tensors_in(argument)))
            # Mirrored draws cancel, so stale random numbers would barely show in the results.
            agrees = torch.equal(self.generator.get_state(), end) and all(
                (a - b).abs().max() <= _AGREEMENT * b.abs().max()
                for a, b in zip(replayed, expected, strict=True)
            )
        # An operation that cannot be recorded, or a private part of torch that has changed.
        except (RuntimeError, TypeError, AttributeError):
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
