"""Fits the model's error bars after training, with no reference solution.

The variance that the bound gives the emulator reflects the residual noise, not the error. So the
error is estimated for fresh cases from their residuals (see `defect.py`), and a small network learns
where and for which parameters it is large.

Neither resolves a thin front. Shifting one costs almost no residual, and few points fall inside it.
A misplaced front's error is proportional to its slope, so the error bars are extended that way.
"""

import copy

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
_FRONT = (
    4  # a field has one if its steepest points are this many times steeper than the covered ones
)
_BUDGET = 0.06  # of training's arithmetic


def _examples(surrogate: Surrogate, sampler: Sampler) -> tuple[Tensor, Tensor, Tensor]:
    """Points [B, N, D], parameters [B, P], and the estimated errors there [F, B, N]."""
    s, fields = surrogate.settings, surrogate.fields
    hidden = min(s.width, 96)
    waves = max(16, min(_WAVES[surrogate.dims - 1], _MOST_UNKNOWNS // fields - hidden, s.steps))
    defect, points = Defect(surrogate, waves, sampler.generator), 6 * (waves + hidden)
    trained = 6 * s.steps * s.batch * s.points * len(surrogate.system.layout) * s.depth * s.width**2
    each = 6 * points * fields * (fields * (waves + hidden)) ** 2 + 6e8  # float64, and overheads
    least = min(48 if each < 3e9 else 18, 4 + s.steps // 25)
    cases = int(min(600, max(least, _BUDGET * trained / each)))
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


def _front(surrogate: Surrogate, sampler: Sampler) -> Tensor:
    """For each field with a front, 1 / the steepness at the front's foot."""
    x, params, valid = sampler.uniform(32, 1024)
    steepness = surrogate.emulator._steepness(x, params)
    if valid is not None:
        steepness = torch.where(valid, steepness, torch.nan)
    foot, peak = steepness.nanquantile(x.new_tensor([_COVERED, 0.999]), 2)
    sharpest = (peak / foot).nanquantile(0.9, 1)
    return torch.where(sharpest > _FRONT, 1 / _quantile(steepness, _COVERED), 0)


def estimate_error(surrogate: Surrogate, sampler: Sampler) -> None:
    """Sets the surrogate's `error`, `error_unit` and `front`."""
    system, network, dtype = surrogate.system, surrogate.error, surrogate.settings.torch_dtype
    x, params, error = _examples(surrogate, sampler)
    d = system.boundary(x, params, VALUE)[1][0].abs()
    # The network's own rounding is a floor under every error.
    target = (error.abs() / d + torch.finfo(dtype).eps).log()
    target = torch.where(target.isfinite(), target, torch.nan)
    level = _quantile(target, 0.7).nan_to_num()
    target = (target - level[:, None, None]).to(dtype)

    # Quantile regression on two thirds of the cases gives the shape. The others choose when to
    # stop, and set the size, so that it holds for cases that were not fitted.
    held, wanted = len(x) // 3, target[:, len(x) // 3 :].flatten(1)
    features = system.inputs(x[:held], params[:held], VALUE, dtype)[0].nan_to_num()
    # Blurring the parameters keeps a few cases from being learned by heart, with wild values between.
    priors, each = surrogate.priors, params[held:].repeat_interleave(x.shape[1], 0)
    z = priors.standard(each) + 1.5 * len(x) ** (-1 / 3) * (2 * sampler.rand(*each.shape) - 1)
    blurred = priors.physical(priors.reflected(z))
    inputs = system.inputs(x[held:].flatten(0, 1)[:, None], blurred, VALUE, dtype)[0]
    inputs = inputs.nan_to_num().flatten(2)

    def left() -> Tensor:
        return target[:, :held].flatten(1) - network.jet(features.flatten(2), VALUE)[0].detach()

    def held_out_loss() -> float:
        gap = left()
        gap = gap - _quantile(gap, 0.9)[:, None]
        return torch.maximum(0.9 * gap, -0.1 * gap).nanmean().item()

    layers = list(network.requires_grad_(True).parameters())
    with torch.no_grad():
        layers[-1].zero_()
    best = held_out_loss(), copy.deepcopy(network.state_dict())
    optimiser, steps = Optimiser(layers, "adam"), min(400, surrogate.settings.steps)
    for step in range(1, steps + 1):
        picks = (sampler.rand(1024) * wanted.shape[1]).long()
        out = network.jet(inputs[..., picks], VALUE)[0]
        gap = wanted[:, picks] - out.detach()
        slope = torch.where(gap > 0, -0.9, 0.1).masked_fill(gap.isnan(), 0).to(dtype)
        grads = torch.autograd.grad(out, layers, slope / 1024)
        optimiser.step(grads, 1e-2 * schedule(step, steps), step)
        if step % 10 == 0 and (loss := held_out_loss()) < best[0]:
            best = loss, copy.deepcopy(network.state_dict())
    network.requires_grad_(False).load_state_dict(best[1])
    surrogate.error_unit.copy_((level + _quantile(left(), _COVERED).nan_to_num()).exp() / 2)
    surrogate.front.copy_(_front(surrogate, sampler))
