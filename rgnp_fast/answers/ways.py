"""Finds every way in which a rare event can come about, and the likeliest point of each.

Points are standard normal numbers u, from which the parameters follow. Draws from a much wider distribution
land in each way. From some of those a search goes towards the origin, and the draws that its end explains are
set aside, until none is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.lifting import far_apart
from .inputs import scrambled

# From points [B, dims], how far each may be into the event, [B]. It is positive inside.
Depth = Callable[[Tensor], Tensor]
FARTHEST = 7.0  # deviations along any axis, beyond which a quantile is lost to rounding


@dataclass(frozen=True)
class WayLimits:
    """How widely ways are looked for. Distances are in deviations."""

    widths: tuple[float, ...] = 1.5, 2.2, 3.0  # of the first draws
    starts: int = 8  # in one round
    rounds: int = 5
    steps: int = 12  # of one search
    difference: float = 0.01  # for a slope
    settled: float = 0.01  # a search ends once no point comes this much nearer
    same: float = 0.5  # two points this close are in one way
    negligible: float = 1e-4  # of the likeliest way's density
    most_axes: int = 12  # along which a point is moved singly


WAYS = WayLimits()
_STRIDES = 1.02, 1.003, 0.5, 0.2
_SHRINKS = 0.5, 0.8, 0.93, 0.98, 0.995
_ALONG_AXIS = 0.0, 0.7, 0.95
_OFFSETS = 2.0 ** -torch.arange(-1, 18, dtype=torch.float64)


class Ways(NamedTuple):
    """The likeliest first."""

    points: Tensor  # [K, dims]: the likeliest of each; or if there is no way, the point that comes nearest
    middles: Tensor  # [K, dims]: the centres of the draws
    widths: Tensor  # the draws' deviations: 1, except across a narrow window
    is_reached: bool

    @property
    def shares(self) -> Tensor:
        """[K]: a first guess at each one's share of the probability."""
        return (self.widths.log().sum(1) - self.points.square().sum(1) / 2).softmax(0)


def wide_draws(count: int, dims: int, seed: int) -> Tensor:
    """[about count, dims], with points along each axis if there are few."""
    u = torch.special.ndtri(scrambled(count, dims, seed)[0])
    u = u * u.new_tensor(WAYS.widths).repeat(count)[:count, None]
    axes = torch.eye(dims, dtype=u.dtype)[: dims * (dims <= WAYS.most_axes)]
    on_axes = (far * axes for far in (-6, -4, 4, 6))
    return torch.cat([0 * u[:1], u, *on_axes]).clamp(-FARTHEST, FARTHEST)


def _moves(u: Tensor, depths: Tensor, depth: Depth) -> Tensor:
    """[K, moves, dims]: towards the likeliest point of the linearised event, and towards the origin."""
    dims, eye = u.shape[1], torch.eye(u.shape[1], dtype=u.dtype)
    steps = torch.where(u < 0, -WAYS.difference, WAYS.difference).double()
    beside = depth((u[:, None] + steps[:, :, None] * eye).flatten(0, 1)).view(-1, dims)
    slopes = ((beside - depths[:, None]) / steps).nan_to_num(0, 0, 0)
    # Along an axis on which one step leaves the event, or changes nothing, the point may be in a window.
    is_held = (slopes == 0) | ((depths[:, None] > 0) & (beside < -depths[:, None]))
    moves = [u * share for share in (1, *_SHRINKS)]
    for held in (torch.zeros_like(is_held), is_held):
        free = slopes * ~held
        nearest = free * (((free * u).sum(1) - depths) / (free.square().sum(1) + 1e-300))[:, None]
        moves += [torch.where(held, u, u.lerp(nearest * max(s, 1), min(s, 1))) for s in _STRIDES]
    singly = eye[u.abs().topk(min(dims, WAYS.most_axes), 1).indices]
    each = [u[:, None] * (1 - (1 - share) * singly) for share in _ALONG_AXIS]
    return torch.cat([torch.stack(moves, 1), *each], 1).clamp(-FARTHEST, FARTHEST)


def _descended(u: Tensor, depth: Depth) -> tuple[Tensor, Tensor]:
    """Points [K, dims] moved into the event, and then as near to the origin as it allows; with their depths."""
    u, depths, going = u.clone(), depth(u), torch.arange(len(u))
    for _ in range(WAYS.steps):
        moves = _moves(u[going], depths[going], depth)
        reached, radii = depth(moves.flatten(0, 1)).view(moves.shape[:2]), moves.norm(dim=2)
        inside = torch.where(reached > 0, radii, torch.inf)
        best = torch.where(inside.isfinite().any(1), inside.argmin(1), reached.argmax(1))
        rows = torch.arange(len(going))
        has_moved = (moves[rows, best] - u[going]).norm(dim=1) > WAYS.settled
        u[going], depths[going] = moves[rows, best], reached[rows, best]
        if not len(going := going[has_moved]):
            break
    return u, depths


def _distinct(points: Tensor, same: float) -> Tensor:
    kept = list[Tensor]()
    for point in points[points.norm(dim=1).argsort()]:
        if all((point - other).norm() > same for other in kept):
            kept.append(point)
    return torch.stack(kept)


def _extents(points: Tensor, depth: Depth) -> tuple[Tensor, Tensor]:
    """How far the event reaches from each point along each axis: its middle [K, dims], and its width."""
    count, dims = points.shape
    if dims > WAYS.most_axes:
        return points, torch.ones_like(points)
    unit_vectors = torch.eye(dims, dtype=points.dtype)
    steps = torch.stack([-_OFFSETS, _OFFSETS])[..., None, None] * unit_vectors
    trials = (points[:, None, None, None] + steps).clamp(-FARTHEST, FARTHEST)
    is_in = depth(trials.flatten(0, 3)).view(count, 2, len(_OFFSETS), dims) > 0
    below, above = (is_in.flip(2).cumprod(2) * _OFFSETS.flip(0)[:, None]).amax(2).unbind(1)
    widths = (below + above).clamp(_OFFSETS[-1].item(), 1)
    return points + torch.where(widths < 1, 0.7 * (above - below), 0), widths


def _ways_from(starts: Tensor, depth: Depth, same: float = WAYS.same) -> Ways:
    """Those that searches from these points end in."""
    points, depths = _descended(starts, depth)
    if not (depths > 0).any():
        nearest = points[depths.argmax()][None]
        return Ways(nearest, nearest, torch.ones_like(nearest), False)
    points = _distinct(points[depths > 0], 1e-3 * same)
    kept = Ways(points, *_extents(points, depth), True)
    rows = list[int]()
    for k in kept.shares.argsort(descending=True).tolist():
        gaps = (kept.middles[rows] - kept.middles[k]) / (kept.widths[rows] + kept.widths[k])
        is_likely = kept.shares[k] > WAYS.negligible * kept.shares.max()
        if (gaps.norm(dim=1) > same / 2).all() and is_likely:
            rows.append(k)
    return Ways(points[rows], kept.middles[rows], kept.widths[rows], True)


def _is_explained(u: Tensor, ways: Ways) -> Tensor:
    """[B]: whether a point lies beyond the tangent plane of some way, and within any window of it."""
    gaps = u[:, None] - ways.middles
    is_within = ((gaps.abs() < 2 * ways.widths) | (ways.widths == 1)).all(2)
    outwards = ways.points * (ways.widths == 1)
    return (
        is_within & (((u[:, None] - ways.points) * outwards).sum(2) > -0.2 * outwards.norm(dim=1))
    ).any(1)


def all_ways(u: Tensor, depth: Depth) -> Ways:
    """From draws [B, dims] that reach far out."""
    depths, radii = depth(u), u.norm(dim=1)
    nearness = depths - 1e-9 * depths.nan_to_num(0, 0, 0).abs().max() * radii
    outside = u[depths <= 0][nearness[depths <= 0].argsort(descending=True)[:64]]
    # A way that no draw is in may be found by climbing from those that come nearest.
    starts = torch.cat([0 * u[:1], outside[far_apart(outside, WAYS.starts // 2, 0 * u[:1])]])
    left, ways = u[depths > 0][radii[depths > 0].argsort()], None
    for _ in range(WAYS.rounds):
        likeliest = left[: 16 * WAYS.starts]
        more = left
        if len(left):
            more = likeliest[[0, *far_apart(likeliest, WAYS.starts - 1, likeliest[:1])]]
        ways = _ways_from(torch.cat([starts, more]), depth)
        is_left = ~_is_explained(left, ways) & ~(left[:, None] == more).all(2).any(1)
        if not len(left := left[is_left]) or not ways.is_reached:
            break
        starts = ways.points
    assert ways is not None
    return ways
