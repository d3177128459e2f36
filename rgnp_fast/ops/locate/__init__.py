"""Finds the curved triangle or tetrahedron that holds each point. Private to the package.

A cell is the quadratic map x = sum of w[i] w[j] controls[net[i, j]], in which w = (1 - sum(r), *r) for
reference coordinates r. That is Bezier's form, so a cell lies within the box around its control points.
"""

from torch import Tensor

from ..backends import ON_CPU, preferring
from ..dispatch import may_read_values
from ..torch_private import may_have_tangents
from . import native, reference
from .reference import Found


def locate(x: Tensor, controls: Tensor, nets: Tensor, backend: str | None = None) -> Found:
    """Each point's cell and its reference coordinates there, with no gradient.

    A point outside the mesh gets a cell near it.

    Args:
        x: [B, N, 2 or 3].
        controls: [B or 1, V, 2 or 3].
        nets: int32 [cells, dims + 1, dims + 1]. The kernel is quick if cells that are near each other
            are near in this order.
    """
    x, controls = x.detach(), controls.detach()
    is_native = (preferring(backend, "locate", x) or ON_CPU) == "native"
    # In an export too, for fixed points on a fixed mesh, so that its graph has the cells that `predict` finds.
    is_native &= (
        x.is_cpu and controls.is_cpu and may_read_values(x, controls) and not may_have_tangents()
    )
    return (native if is_native else reference).apply(x, controls, nets)
