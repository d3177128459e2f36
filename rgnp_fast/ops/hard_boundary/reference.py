import torch
from torch import Tensor

from ...symbolic.jets import Layout
from ..layouts import product_terms


def apply(layout: Layout, b: Tensor, d: Tensor, n: Tensor) -> Tensor:
    axis = n.ndim - b.ndim
    u, ds, ns = list(b.unbind()), d.unbind(), n.unbind(axis)
    for (out, i, j), weight in product_terms(layout).items():
        u[out] = torch.addcmul(u[out], ds[i], ns[j], value=weight)
    return torch.stack(u, axis)
