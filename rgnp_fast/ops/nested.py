"""Tensors inside tuples, named tuples, lists and dicts."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def mapped(function: Callable[[Tensor], Any], nested: Any) -> Any:
    """The same structure, with the function applied to each tensor in turn."""
    if isinstance(nested, Tensor):
        return function(nested)
    if isinstance(nested, dict):
        return {key: mapped(function, part) for key, part in nested.items()}
    if not isinstance(nested, tuple | list):
        return nested
    parts = [mapped(function, part) for part in nested]
    return type(nested)(*parts) if hasattr(nested, "_fields") else type(nested)(parts)


def tensors_in(nested: Any) -> list[Tensor]:
    tensors: list[Tensor] = []
    mapped(tensors.append, nested)
    return tensors
