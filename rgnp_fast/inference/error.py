"""Fits the model's error bars after training, with no reference solution.

The variance that the bound gives the emulator reflects the residual noise, not the error. So the
error is estimated for fresh cases from their residuals (see `defect.py`), and a small network learns
where and for which parameters it is large.
"""

import torch
from torch import Tensor

from .._surrogate import Surrogate
from ..ops._jets import VALUE
from ..training.optimiser import Optimiser, schedule
from ..training.sampling import Sampler
from .defect import Defect

_COVERED = 0.96  # of the estimated errors lie within two deviations
_WAVES = (32, 200, 300, 300)  # by the number of coordinates
_MOST_UNKNOWNS = 1400
_BUDGET = 0.06  # of training's arithmetic


def _examples(surrogate: Surrogate, sampler: Sampler) -> tuple[Tensor, Tensor, Tensor]:
    """Points [B, N, D], parameters [B, P], and the estimated errors there [F, B, N]."""
    s, fields = surrogate.settings, surrogate.fields
    hidden = min(s.width, 96)
    waves = max(16, min(_WAVES[surrogate.dims - 1], _MOST_UNKNOWNS // fields - hidden, s.steps))
    defect, points = Defect(surrogate, waves, sampler.generator), 6 * (waves + hidden)
    trained = 6 * s.steps * s.batch * s.points * len(surrogate.system.layout) * s.depth * s.width**2
    each = 6 * points * fields * (fields * (waves + hidden)) ** 2 + 6e8  # float64, and overheads
    cases = int(min(600, max(min(16, 4 + s.steps // 100), _BUDGET * trained / each)))
    x, params, valid = sampler.uniform(cases, max(64, 16_000 // cases))
    errors = []
    for at, p in zip(x.split(1), params.split(1), strict=True):
        fitted, kept = surrogate.system.region.interior(lambda: sampler.half_near_faces(points), p)
        error, left = defect(fitted if kept is None else fitted[kept][None], p, at)
        errors.append(error * (1 + left))  # what the basis cannot follow is error too
    error = torch.stack(errors, 1)
    return x, params, error if valid is None else torch.where(valid, error, torch.nan)


def _quantile(values: Tensor, level: float) -> Tensor:
    return values.flatten(1).nanquantile(level, 1)


def estimate_error(surrogate: Surrogate, sampler: Sampler) -> None:
    """Sets `surrogate.error` and `surrogate.error_unit`."""
    system, network, dtype = surrogate.system, surrogate.error, surrogate.settings.torch_dtype
    x, params, error = _examples(surrogate, sampler)
    d = system.boundary(x, params, VALUE)[1][0].abs()
    # The network's own rounding is a floor under every error.
    target = (error.abs() / d + torch.finfo(dtype).eps).log()
    target = torch.where(target.isfinite(), target, torch.nan)
    level = _quantile(target, 0.7).nan_to_num()
    target = (target - level[:, None, None]).to(dtype)
    features = system.inputs(x, params, VALUE, dtype)[0].nan_to_num()

    # Quantile regression on two thirds of the cases gives the shape. The others then set the
    # size, so that it holds for cases that were not fitted.
    held = len(x) // 3
    inputs, wanted = features[:, :, held:].flatten(2), target[:, held:].flatten(1)
    layers = list(network.requires_grad_(True).parameters())
    with torch.no_grad():
        layers[-1].zero_()
    optimiser, steps = Optimiser(layers, "adam"), min(400, surrogate.settings.steps)
    for step in range(1, steps + 1):
        picks = (sampler.rand(1024) * wanted.shape[1]).long()
        out = network.jet(inputs[..., picks], VALUE)[0]
        gap = wanted[:, picks] - out.detach()
        slope = torch.where(gap > 0, -0.9, 0.1).masked_fill(gap.isnan(), 0).to(dtype)
        optimiser.step(
            torch.autograd.grad(out, layers, slope / 1024), 1e-2 * schedule(step, steps), step
        )
    network.requires_grad_(False)
    left = target[:, :held].flatten(1) - network.jet(features[:, :, :held].flatten(2), VALUE)[0]
    surrogate.error_unit.copy_((level + _quantile(left, _COVERED).nan_to_num()).exp() / 2)
