"""`extend_add` on the C++ kernel."""

import numpy as np

from .. import extension
from ..extension import launch
from .reference import Front


def apply(front: Front, values: np.ndarray, which: np.ndarray, places: np.ndarray) -> None:
    real = values.real.dtype
    kernels = extension.native.f32 if real == np.float32 else extension.native.f64
    numbers = (
        part if part is None else part.view(real) for part in (*front, np.ascontiguousarray(values))
    )
    indices = (np.ascontiguousarray(part, np.int64) for part in (which, places))
    launch(kernels.extend_add, *numbers, *indices)
