"""Takes the noise out of a crowd of readings, before GICNet lifts them.

A crowd counts as fewer readings with less noise. But the lift is not linear, so noise that passed
through it would not average out, and would bias the answer. So the readings are parted into cells, and
fitted in each by a quadratic. The fits together have as many terms as training had readings, which
leaves just the noise that GICNet is told of.
"""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

CROWD = 2  # readings, as a multiple of the most that training saw
_RIDGE = 1e-6  # for a cell whose points lie in a plane, or at a few places


def _in_cells(x: Tensor, parts: int) -> Tensor:
    """The rows [B, cells, size] of x [B, N, D], cut into equal shares along each axis in turn.

    A cell's spare places hold N.
    """
    batch, points, dims = x.shape
    rows = torch.arange(points, device=x.device).expand(batch, 1, -1)
    for d in range(dims):
        # The other coordinates break ties, so that the order of the rows does not.
        weights = 1e-4 ** torch.arange(dims, dtype=torch.float64, device=x.device)
        key = x.double() @ weights.roll(d)
        key = pad(key, (0, 1), value=math.inf).gather(1, rows.flatten(1)).view(rows.shape)
        # NumPy sorts several times as fast.
        order = torch.from_numpy(key.numpy().argsort(2)) if key.is_cpu else key.argsort(2)
        rows = pad(rows.gather(2, order), (0, -rows.shape[2] % parts), value=points)
        rows = rows.view(batch, rows.shape[1] * parts, -1)
    return rows


def _denoised(x: Tensor, u: Tensor, seen: Tensor, noise: Tensor, most: int) -> Tensor:
    batch, points, dims = x.shape
    products = list(itertools.combinations_with_replacement(range(dims + 1), 2))
    rows = _in_cells(x.detach(), max(1, round((most / len(products)) ** (1 / dims))))
    flat = (rows + (points + 1) * torch.arange(batch, device=x.device)[:, None, None]).flatten()

    def by_cell(column: Tensor) -> Tensor:
        return pad(column, (0, 1)).flatten().index_select(0, flat).view(rows.shape).double()

    exists = (rows < points).double()
    linear = [exists]
    for place in map(by_cell, x.unbind(2)):
        place = (place - place.sum(2, True) / exists.sum(2, True).clamp(min=1)) * exists
        linear.append(place / place.detach().abs().amax(2, True).clamp(min=1e-6))
    design = torch.stack([linear[i] * linear[j] for i, j in products], 2)  # [B, cells, terms, size]
    ridge = _RIDGE * torch.eye(len(products), dtype=design.dtype, device=x.device)
    fields = []
    for read, is_seen, sd in zip(u.unbind(2), seen.unbind(2), noise.unbind(1), strict=True):
        if is_seen.any():
            values, weights = by_cell(read), by_cell(is_seen)
            weighted = design if is_seen.all() else design * weights[:, :, None]
            gram, moments = weighted @ design.mT + ridge, weighted @ values[..., None]
            misfit = values - (torch.linalg.solve_ex(gram, moments).result.mT @ weighted)[:, :, 0]
            free = (weights.sum(2, True) - len(products)).clamp(min=1)
            # Where the misfit is more than noise, most of it is kept (James and Stein).
            is_noise = sd[:, None, None] ** 2 * free / misfit.square().sum(2, True).clamp(min=1e-30)
            beyond = 1 - CROWD * most / is_seen.sum(1)[:, None, None].clamp(min=CROWD * most)
            taken = (misfit * is_noise.clamp(max=1) * beyond).flatten(1).to(u.dtype)
            read = (
                read - read.new_zeros(batch, points + 1).scatter(1, rows.flatten(1), taken)[:, :-1]
            )
        fields.append(read)
    return torch.stack(fields, 2)


def denoised(x: Tensor, u: Tensor, seen: Tensor, noise: Tensor, most: int) -> Tensor:
    """The readings u [B, N, F], which are 0 where not `seen`, with less of their `noise` [B, F].

    A field with up to `CROWD * most` readings is left as it is, and so is one with no noise.
    """
    is_crowded = ((seen.sum(1) > CROWD * most) & (noise > 0)).any(1)
    if not is_crowded.any():
        return u
    is_read = seen.any(2)
    if is_read.all():
        return _denoised(x, u, seen, noise, most)
    u = u.clone()
    for b in is_crowded.nonzero()[:, 0].tolist():  # a case's padding must not fill its cells
        rows = slice(b, b + 1), is_read[b]
        u[rows] = _denoised(x[rows], u[rows], seen[rows], noise[b : b + 1], most)
    return u
