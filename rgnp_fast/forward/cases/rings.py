"""Rings about a problem's singular points, just beyond the core in which errors are not counted.

Most of a model's squared error can lie in the first of them, which holds a thousandth of the domain. Even
points would miss it. So each ring gets points of its own, and those count by the ring's size.
"""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ...symbolic.variables import PARAMETER, depends_on
from ..ansatz import CORE
from ..model import ForwardModel

_RADII = [CORE * ratio for ratio in (1, 1.4, 2.2, 4)]
RINGS = len(_RADII) - 1
_CLOUD, _CLOUD_IF_MOVING = 1 << 17, 1 << 15  # even points, among which those of the rings are found
_OUTSIDE = -1


def ring_of(model: ForwardModel, x: Tensor, params: Tensor) -> Tensor:
    """[B, N]: the ring that each point is in; `RINGS` beyond the last, and -1 in a core or a cut."""
    x, params = x.to(model.device), params.to(model.device)
    distances = model.domain.evaluate(model.ansatz.singular, x, params).amin(0)
    rings = torch.bucketize(distances.contiguous(), distances.new_tensor(_RADII)) - 1
    return torch.where(model.domain.contains(x, params), rings, _OUTSIDE).cpu()


def _clouds(model: ForwardModel, params: Tensor, seed: int) -> list[tuple[Tensor, Tensor]]:
    """For each case, even points [N, D] and their rings. Cases of one shape share them."""
    moves = depends_on(PARAMETER, *model.ansatz.singular, *model.domain.boundaries.values())
    even = SobolEngine(model.dims, True, seed).draw(
        _CLOUD_IF_MOVING if moves else _CLOUD, dtype=torch.float64
    )
    clouds = []
    for case in params[: len(params) if moves else 1].to(model.device).split(1):
        x = model.domain.sample(lambda: even[None].to(model.device), case, 1).x
        clouds.append((x[0].cpu(), ring_of(model, x, case)[0]))
    return clouds * (1 if moves else len(params))


def with_rings(model: ForwardModel, x: Tensor, params: Tensor, seed: int) -> Tensor:
    """Points [B, N, D], of which three in four are replaced by points of the rings, in turn."""
    x, generator = x.clone(), torch.Generator().manual_seed(seed)
    for row, (cloud, rings) in zip(x, _clouds(model, params, seed), strict=True):
        for ring in range(RINGS):
            in_ring, slots = cloud[rings == ring], row[ring :: RINGS + 1]
            in_ring = in_ring[torch.randperm(len(in_ring), generator=generator)[: len(slots)]]
            slots[: len(in_ring)] = in_ring
    return x


def point_weights(model: ForwardModel, x: Tensor, params: Tensor, is_even: Tensor) -> Tensor:
    """[B, N]: the share of the domain that each point stands for. Beyond the rings only the even ones [N] do."""
    rings_at, weights = ring_of(model, x, params), x.new_zeros(x.shape[:2])
    clouds = _clouds(model, params, 0)
    sizes = torch.stack([torch.bincount(ring + 1, minlength=RINGS + 2)[1:] for _, ring in clouds])
    for ring, size in enumerate(sizes.T):
        counts = (rings_at == ring) & (is_even | (ring < RINGS))
        weights += counts * (size / counts.sum(1).clamp(min=1))[:, None]
    return weights / weights.sum(1, keepdim=True)
