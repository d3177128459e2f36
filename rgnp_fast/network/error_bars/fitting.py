"""Fits the model's error bars after training.

The variance that the bound gives the emulator reflects the residual noise, not the error. So a
small network learns where and for which parameters the error is large, from solved cases. Without
those, the error is estimated for fresh cases from their residuals (see `defect.py`).

Neither resolves a thin front. Shifting one costs almost no residual, and few points fall inside it.
A misplaced front's error is proportional to its slope, so the error bars are extended that way.
"""

import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...forward.coverage import COVERED, covering_factor
from ...forward.sampling import Sampler, towards_ends
from ...geometry.quadrature import COARSE
from ...nn.mlp import MLP
from ...nn.passes import steepness
from ...optim import SOAP, Schedule
from ...progress import progress_bar
from ...symbolic.jets import VALUE
from ..network import Network
from .defect import MOST_HIDDEN, ErrorEstimator, Estimate


@dataclass(frozen=True)
class ErrorBudget:
    """Limits on the work spent estimating errors after training. Work is in operations."""

    share_of_training: float = 0.06
    overhead_per_case: float = 6e8
    cheap_case: float = 3e9
    fewest_cheap_cases: int = 48
    fewest_expensive_cases: int = 18
    most_cases: int = 600
    steps_per_case: int = 25  # a short run gets fewer cases than the fewest above
    waves: tuple[int, ...] = (32, 200, 300, 300)  # in the basis, by the number of coordinates
    fewest_waves: int = 16
    most_coefficients: int = 1400  # of all fields together
    points_per_coefficient: int = 6
    examples: int = 16_000  # points at which the error is kept, over all cases
    fewest_examples_per_case: int = 64
    output_examples_per_case: int = 16


@dataclass(frozen=True)
class Regression:
    """How the network that gives the error's size is fitted."""

    quantile: float = 0.9  # of the error's logarithm
    starting_quantile: float = 0.7  # taken off first, so that the network starts near its target
    held_out: int = 3  # one case in this many chooses when to stop, and sets the overall size
    blur: float = 1.5  # of the parameters, in spacings between cases
    steps: int = 400
    batch: int = 1024
    rate: float = 1e-2
    check_every: int = 10


@dataclass(frozen=True)
class FrontTest:
    """A field has a front if, in a tenth of the cases, its steepest points are `ratio` times as
    steep as the steepest of the `COVERED` share."""

    ratio: float = 4.0
    steepest: float = 0.999
    sharpest_cases: float = 0.9
    cases: int = 32
    points: int = 1024


BUDGET, REGRESSION, FRONT = ErrorBudget(), Regression(), FrontTest()


class Errors(NamedTuple):
    """A model's errors at the points of some cases, real or estimated."""

    x: Tensor  # [B, N, D]
    params: Tensor  # [B, P]
    error: Tensor  # [F, B, N]; NaN in a cut
    of_outputs: Tensor  # [outputs, B, M], at the first M of the points


def _case_count(surrogate: Network, coefficients: int, points: int) -> int:
    s, fields = surrogate.settings, surrogate.fields
    per_point = 6 * len(surrogate.system.layout) * s.depth * s.width**2
    training = s.steps * s.batch * s.points * per_point
    # The normal equations, in float64.
    each = 6 * points * fields * (fields * coefficients) ** 2 + BUDGET.overhead_per_case
    fewest = (
        BUDGET.fewest_cheap_cases if each < BUDGET.cheap_case else BUDGET.fewest_expensive_cases
    )
    fewest = min(fewest, 4 + s.steps // BUDGET.steps_per_case)
    return int(min(BUDGET.most_cases, max(fewest, BUDGET.share_of_training * training / each)))


@torch.no_grad()
def _errors_of(
    surrogate: Network, estimate: Estimate, x: Tensor, case: Tensor
) -> tuple[Tensor, Tensor]:
    """One case's errors in the fields and in the outputs."""
    system, few = surrogate.system, x[:, : BUDGET.output_examples_per_case]
    mean = surrogate.jet
    mended = system.gauged(lambda *at: surrogate.ungauged_jet(*at) - estimate.error(*at))
    error = (mean(x, case, VALUE) - mended(x, case, VALUE))[0]
    of_outputs = x.new_zeros(len(surrogate.quantities), *few.shape[:2])
    for row, quantity in zip(of_outputs, surrogate.quantities.values(), strict=True):
        row += quantity(mean, few, case, COARSE) - quantity(mended, few, case, COARSE)
    # What the basis cannot follow is error too.
    return error * (1 + estimate.unexplained), of_outputs * (1 + estimate.unexplained)


def estimated_errors(surrogate: Network, sampler: Sampler, show: bool = False) -> Errors:
    """The errors in fresh cases, estimated from their residuals."""
    s = surrogate.settings
    hidden = min(s.width, MOST_HIDDEN)
    room = BUDGET.most_coefficients // surrogate.fields - hidden
    waves = max(BUDGET.fewest_waves, min(BUDGET.waves[surrogate.dims - 1], room, s.steps))
    defect = ErrorEstimator(surrogate, waves, sampler.generator)
    points = BUDGET.points_per_coefficient * (waves + hidden)
    cases = _case_count(surrogate, waves + hidden, points)
    kept = max(BUDGET.fewest_examples_per_case, BUDGET.examples // cases)
    x, params, inside = sampler.cases(cases, kept, focused=1.0)

    def half_near_faces(case: Tensor) -> Tensor:
        x = sampler.rand(1, points, surrogate.dims)
        x[:, ::2] = towards_ends(x[:, ::2], 1.0)
        return sampler.placed(x, case)

    rows = []
    with progress_bar("estimating errors", cases, show) as bar:
        for at, case in zip(x.split(1), params.split(1), strict=True):
            fitted = surrogate.domain.sample(partial(half_near_faces, case), case).x
            fitted = fitted[surrogate.domain.contains(fitted, case)][None]
            rows.append(_errors_of(surrogate, defect(fitted, case), at, case))
            bar(len(rows), "")
    error, of_outputs = (torch.cat(column, 1) for column in zip(*rows, strict=True))
    if inside is not None:
        error = torch.where(inside, error, torch.nan)
        of_outputs = torch.where(inside[:, : of_outputs.shape[2]], of_outputs, torch.nan)
    return Errors(x, params, error, of_outputs)


def _quantile(values: Tensor, level: float) -> Tensor:
    """For each field."""
    return values.flatten(1).nanquantile(level, 1)


def _front(surrogate: Network, sampler: Sampler) -> Tensor:
    """For each field with a front, 1 / the steepness at the front's foot."""
    x, params, inside = sampler.cases(FRONT.cases, FRONT.points)
    slope = steepness(surrogate.emulator, x, params)
    if inside is not None:
        slope = torch.where(inside, slope, torch.nan)
    foot, peak = slope.nanquantile(x.new_tensor([COVERED, FRONT.steepest]), 2)
    sharpest = (peak / foot).nanquantile(FRONT.sharpest_cases, 1)
    return torch.where(sharpest > FRONT.ratio, 1 / _quantile(slope, COVERED), 0)


class _Examples(NamedTuple):
    """Inputs and targets for the network that gives the error's size."""

    features: Tensor  # [1, I, M]
    target: Tensor  # [F, M]

    def left_by(self, network: MLP) -> Tensor:
        return self.target - network.jet(self.features, VALUE)[0].detach()


def _regress(surrogate: Network, fitted: _Examples, held: _Examples, sampler: Sampler) -> None:
    """Quantile regression, stopped where it does best on the held-out cases."""
    network, level = surrogate.error, REGRESSION.quantile

    def held_out_loss() -> float:
        gap = held.left_by(network)
        gap = gap - _quantile(gap, level)[:, None]
        return torch.maximum(level * gap, (level - 1) * gap).nanmean().item()

    layers = list(network.requires_grad_(True).parameters())
    with torch.no_grad():
        layers[-1].zero_()
    least, best = held_out_loss(), copy.deepcopy(network.state_dict())
    optimiser = SOAP(layers, betas=(0.9, 0.999), largest_side=0, quiet=True)  # which is Adam
    steps = min(REGRESSION.steps, surrogate.settings.steps)
    for step in range(1, steps + 1):
        picks = (sampler.rand(REGRESSION.batch) * fitted.target.shape[1]).long()
        out = network.jet(fitted.features[..., picks], VALUE)[0]
        gap = fitted.target[:, picks] - out.detach()
        slope = torch.where(gap > 0, -level, 1 - level).masked_fill(gap.isnan(), 0).to(out.dtype)
        ((out * slope).sum() / REGRESSION.batch).backward(inputs=layers)
        optimiser.param_groups[0]["lr"] = REGRESSION.rate * Schedule.share(step, steps)
        optimiser.step()
        network.zero_grad()
        if step % REGRESSION.check_every == 0 and (loss := held_out_loss()) < least:
            least, best = loss, copy.deepcopy(network.state_dict())
    network.requires_grad_(False).load_state_dict(best)


def fit_error_bars(surrogate: Network, sampler: Sampler, errors: Errors) -> None:
    """Sets the surrogate's `error`, `error_unit`, `front` and `output_unit`."""
    x, params, error, of_outputs = errors
    system, priors, dtype = surrogate.system, surrogate.priors, surrogate.settings.torch_dtype
    d = system.boundary(x, params, VALUE)[1][0].abs()
    # The network's own rounding is a floor under every error.
    target = (error.abs() / d + torch.finfo(dtype).eps).log()
    target = torch.where(target.isfinite(), target, torch.nan)
    level = _quantile(target, REGRESSION.starting_quantile).nan_to_num()
    target = (target - level[:, None, None]).to(dtype)

    def examples(x: Tensor, params: Tensor, target: Tensor) -> _Examples:
        features = system.inputs(x, params, VALUE, dtype)[0].nan_to_num()
        return _Examples(features.flatten(2), target.flatten(1))

    if len(x) < REGRESSION.held_out:  # points are held out, in place of cases
        x, params = torch.cat(x.chunk(4, 1)), params.repeat(4, 1)
        target = torch.cat(target.chunk(4, 2), 1)
        of_outputs = torch.cat([of_outputs, *[torch.nan * of_outputs] * 3], 1)
    split = len(x) // REGRESSION.held_out
    held = examples(x[:split], params[:split], target[:, :split])
    # Blurring the parameters keeps a few cases from being learned by heart, with wild values between.
    z = priors.standard(params[split:].repeat_interleave(x.shape[1], 0))
    z = z + REGRESSION.blur * len(x) ** (-1 / 3) * (2 * sampler.rand(*z.shape) - 1)
    blurred = priors.physical(priors.reflected(z))
    fitted = examples(x[split:].flatten(0, 1)[:, None], blurred, target[:, split:])
    _regress(surrogate, fitted, held, sampler)
    left = held.left_by(surrogate.error).double().exp()[:, None]
    surrogate.error_unit.copy_(
        level.exp() * covering_factor(left, left.new_ones(())).nan_to_num(0.5)
    )
    surrogate.front.copy_(_front(surrogate, sampler))
    for i, name in enumerate(surrogate.quantities):
        moved = surrogate.output_sensitivity(name, x[:, : of_outputs.shape[2]], params)
        surrogate.output_unit[i] = covering_factor(of_outputs[i, None], moved)[0].nan_to_num(1.0)
