"""Sobol's indices: each parameter's share of the variance of a field or an output."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError, warn
from .inputs import Inputs, scrambled
from .response import SETS, Interval, Response, Values, draws_for, interval
from .tails import share_of_farthest, warn_of_heavy_tails

_DRAWS, _WORK = 2048, 1 << 26  # in each set, at most; and numbers in all
_CONSTANT = 1e-11  # of its size: a deviation that is only rounding
_NOISY = 0.1  # of a deviation: an error bar beyond this may be all that varies


@dataclass(frozen=True, repr=False)
class Indices:
    """What `sensitivity` returns. Where a value hardly varies beside its error bar, its indices are 0.

    Attributes:
        names: the P parameters that vary. A function counts as one.
        columns: the F fields or outputs.
        first: [N, F, P], the share of the variance that each explains alone.
        total: the share that it has any part in.
        first_interval, total_interval: (low, high), at 95%, from the sampling and the emulator's error.
        stddev: [N, F], the deviation that is shared out.
    """

    names: tuple[str, ...]
    columns: tuple[str, ...]
    first: Tensor
    total: Tensor
    first_interval: Interval
    total_interval: Interval
    stddev: Tensor

    def __repr__(self) -> str:
        if self.total.shape[:2] != (1, 1):
            return f"Indices({', '.join(self.columns)} by {', '.join(self.names)}, at {len(self.total):,} point(s))"
        shares = zip(self.names, self.total[0, 0].tolist(), strict=True)
        return f"Indices({self.columns[0]}, in total: {', '.join(f'{n} {share:.2f}' for n, share in shares)})"


def _indices(values: Values) -> Tensor:
    """[9, P, M], from predictions [SETS, n, 2 + P, M]: the first by Saltelli's formula, the total by Jansen's."""
    level = values.mean[:, :, :2].mean((0, 1, 2))
    a, b, mixed = (values.mean - level).tensor_split([1, 2], 2)
    variances = ((a.square() + b.square()) / 2).mean(1)
    variance, indices = variances.mean(0), []
    varies = variance.sqrt() > _CONSTANT * level.abs()
    noise = (values.stddev.square().mean((0, 1, 2)) / variance).sqrt()
    is_lost = (variance > 0) & (~varies | (noise > _NOISY))
    for parts in ((b * (mixed - a)).mean(1), (mixed - a).square().mean(1) / 2):
        share = (parts.mean(0) / variance).clamp(0, 1)
        # An error of this size moves a share most if all of it goes with that parameter.
        of_model = noise * (share * (1 - share)).sqrt() + noise.square()
        indices += [share, *interval(share, parts / variances, of_model)]
    shares = torch.where(varies & ~is_lost, torch.stack(indices).clamp(0, 1), 0).nan_to_num()
    shares[2::3] += is_lost & varies  # nothing is known of such a share
    further = variance.sqrt()[0], is_lost[0].double(), share_of_farthest(a.flatten(0, 2))
    return torch.cat([shares, torch.stack(further)[:, None].expand(-1, shares.shape[1], -1)])


def sobol_indices(response: Response, inputs: Inputs, seed: int) -> Indices:
    names = inputs.pde.declared(inputs.names[i] for i in inputs.varying)
    joint = inputs.pde.declared(
        inputs.names[i] for i in (inputs.joint.columns if inputs.joint else ())
    )
    if len(joint) > 1:
        raise InputError(
            f"Sobol's indices share a variance out among independent parameters, and joint draws of "
            f"{' and '.join(joint)} "
            "may be correlated: what one explains, another then explains too. Give each a prior of its own"
        )
    if not names:
        raise InputError("every parameter is fixed, so there is no variance to share out")
    owners = [inputs.names[i].partition("[")[0] for i in inputs.independent] + joint
    is_own = torch.tensor([[owner == name for owner in owners] for name in names])
    count = draws_for(
        _DRAWS, response.size * (2 + len(names)) + len(inputs.names) * len(names), _WORK
    )
    a, b = scrambled(count, 2 * inputs.dims, seed, SETS)[:, :, None].chunk(2, 3)
    params = inputs.at(torch.cat([a, b, torch.where(is_own, b, a)], 2))
    inputs.check(params[:, :, 0].flatten(0, 1))
    indices = torch.cat([_indices(values) for _, values in response.sample(params).pieces()], 2)
    by_column = indices.mT.unflatten(1, response.shape)
    first, *of_first, total, low, high, stddev, is_lost, farthest = by_column
    warn_of_heavy_tails(farthest[..., 0], response.names, inputs)
    for name, count in zip(response.names, is_lost[..., 0].sum(0).tolist(), strict=True):
        if count:
            where = f" at {count:,.0f} of these points" * (response.shape[0] > 1)
            warn(
                f"{name} varies too little{where} to be told from the model's own error, so its indices are 0"
            )
    intervals = Interval(*of_first), Interval(low, high)
    return Indices(tuple(names), tuple(response.names), first, total, *intervals, stddev[..., 0])
