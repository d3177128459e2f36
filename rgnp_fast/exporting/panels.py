"""What a page shows: a table of numbers, curves, and a map on a plane or on a part's surface."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..forward.model import ForwardModel
from ..geometry.domain import Domain
from ..observations import arrays
from .graph import Unexportable

_ON_CURVE, _WITH_INTEGRALS, _ON_MAP = 161, 33, 41  # points, along each side
_ACROSS_PART, _MOST_POINTS = 14, 200_000


class Panel(NamedTuple):
    """Some columns at some points. A page's sliders are the parameters, and then every coordinate."""

    kind: str  # "numbers", "curve" or "map"
    names: list[str]
    axes: list[int]  # along which its points lie
    held: list[int]  # the further coordinates that matter to it, which sliders set
    points: Callable[[Tensor], Tensor]  # from the sliders' values [B, P + D], [B or 1, N, D]
    triangles: np.ndarray | None = None  # of a map, [T, 3]


def _placed(
    domain: Domain, along: Callable[[Tensor], Tensor], axes: list[int], held: list[int]
) -> Callable[[Tensor], Tensor]:
    """Points with these coordinates along `axes`, the sliders' along those `held`, and any along the rest."""

    def points(sliders: Tensor) -> Tensor:
        params, fixed = sliders.tensor_split([len(domain.parameters)], 1)
        points, (low, length) = along(params), domain.box()
        given = {a: fixed[:, a, None] for a in held} | {
            a: points[..., i] for i, a in enumerate(axes)
        }
        columns = [given.get(a, (low + length / 2)[a]) for a in range(domain.dims)]
        return torch.stack(
            torch.broadcast_tensors(*columns, points.new_zeros(points.shape[:2]))[:-1], 2
        )

    return points


def _grid(model: ForwardModel, axes: list[int], count: int) -> Tensor:
    """[1, count^len(axes), len(axes)], closer together in any layer."""
    domain, lines = model.domain, []
    for axis in axes:
        unit = torch.linspace(0, 1, count, dtype=torch.float64)
        if back := model.ansatz.unstretched:
            x = unit[None, :, None].expand(-1, -1, domain.dims)
            no_params = x.new_zeros(1, len(domain.parameters))
            unit = domain.evaluate([back[axis]], x, no_params)[0, 0].clamp(0, 1)
        lines.append(domain.box().low[axis] + domain.lengths[axis] * unit)
    return torch.cartesian_prod(*lines).view(1, -1, len(axes))


def _panel(model: ForwardModel, names: list[str], varying: list[int], has_integrals: bool) -> Panel:
    domain = model.domain
    if set(axes := domain.node_axes) <= set(varying) and (surface := domain.own_map(_ACROSS_PART)):
        if surface.triangles.max() >= _MOST_POINTS:
            raise Unexportable(
                f"its surface would take over {_MOST_POINTS:,} points; name only outputs, or give a coarser mesh"
            )
        held = [axis for axis in varying if axis not in axes]
        points = _placed(domain, surface.points, axes, held)
        return Panel("map", names, axes, held, points, surface.triangles)
    in_turn = sorted(varying, key=lambda axis: axis == model.pde.time)
    axes, held = in_turn[: 1 if has_integrals else 2], in_turn[1 if has_integrals else 2 :]
    count = _WITH_INTEGRALS if has_integrals else _ON_CURVE if len(axes) == 1 else _ON_MAP
    grid = _grid(model, axes, count) if axes else torch.zeros(1, 1, 0, dtype=torch.float64)
    corners = np.arange(count**2).reshape(count, count)[:-1, :-1].reshape(-1, 1, 1)
    halves = [[0, 1, count], [count + 1, count, 1]]
    triangles = (corners + halves).reshape(-1, 3) if len(axes) == 2 else None
    points = _placed(domain, lambda _: grid, axes, held)
    return Panel(("numbers", "curve", "map")[len(axes)], names, axes, held, points, triangles)


def panels_of(model: ForwardModel, names: Sequence[str], x: Tensor | None) -> list[Panel]:
    """One for each set of coordinates along which some of these vary; and a table of those at any points x."""
    groups: dict[tuple[tuple[int, ...], bool], list[str]] = {}
    for name, along in zip(names, arrays.varies(model.pde, names), strict=True):
        has_integrals = name in model.quantities and bool(
            model.quantities[name].integrals and along.any()
        )
        groups.setdefault((tuple(np.flatnonzero(along).tolist()), has_integrals), []).append(name)
    panels = [
        _panel(model, columns, list(varying), has_integrals)
        for (varying, has_integrals), columns in groups.items()
    ]
    if x is not None and (
        local := [name for (varying, _), group in groups.items() if varying for name in group]
    ):
        panels.append(Panel("numbers", local, list(range(model.dims)), [], lambda _: x[None]))
    return panels
