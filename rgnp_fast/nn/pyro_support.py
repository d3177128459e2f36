"""Makes a torch distribution one of Pyro's too, wherever Pyro has been imported."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution


def _mixin(kind: type) -> Any:
    """The class from which Pyro's own distributions have their methods, or None with no Pyro."""
    module = sys.modules.get("pyro.distributions.torch_distribution")
    if (mixin := getattr(module, "TorchDistributionMixin", None)) is not None:
        mixin.register(kind)
    return mixin


class ForPyro(Distribution):
    """Takes `to_event`, `mask`, `score_parts` and the like from Pyro, which is never imported here."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_compiling():
            _mixin(cls)
        return object.__new__(cls)

    def __call__(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        return self.rsample(shape) if self.has_rsample else self.sample(shape).detach()

    def __getattr__(self, name: str) -> Any:
        mixin = None if name.startswith("_") else _mixin(type(self))
        if mixin is None or not hasattr(mixin, name):
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")
        return getattr(mixin, name).__get__(self)
