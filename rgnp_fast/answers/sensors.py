"""Where to measure: the sensors that are expected to tell the most about the unknown parameters.

The readings are linearised about each of many draws from the prior, and the information is averaged over those.
Sensors are added one at a time, and then exchanged while that gains anything.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, RgnpWarning, warn
from ..forward.model import DIFFERENCE_STEP, by_differences
from ..limits import require_memory
from .inputs import Inputs, scrambled
from .response import BUDGET, Interval, Response

_DRAWS, _MOST_NUMBERS = (16, 128), 1 << 23  # the fewest and the most; and in their Jacobians
_POSTERIOR_DRAWS = 512
_EXCHANGES = 3  # rounds


@dataclass(frozen=True, repr=False)
class Plan:
    """What `place_sensors` returns.

    Attributes:
        indices: [count], rows of the candidates, best first.
        places: those rows.
        names: of the unknown parameters.
        stddev: [Z], the posterior deviation to expect, in the user's units.
        stddev_interval: (low, high), at 95%, from having averaged over only some cases.
        prior_stddev: [Z], the deviation with no readings.
        information: [count], the expected gain in nats, as each sensor is added.
    """

    indices: Tensor
    places: Tensor
    names: tuple[str, ...]
    stddev: Tensor
    stddev_interval: Interval
    prior_stddev: Tensor
    information: Tensor

    def __repr__(self) -> str:
        return f"Plan(rows {self.indices.tolist()}, {self.information[-1]:.3g} nats)"


class Sensing(NamedTuple):
    """What each candidate would read."""

    response: Response  # at the points of each candidate in turn
    candidates: Tensor  # [C, coordinates]
    noise: Tensor  # [F]


def _gains(factors: Tensor, chosen: list[int]) -> Tensor:
    """[C]: the mean information that each candidate would add, for whitened Jacobians [K, C, rows, Z]."""
    taken, eye = factors[:, chosen].flatten(1, 2), torch.eye(factors.shape[3], dtype=factors.dtype)
    # The square root of the precision, without squaring what may be very large.
    root = torch.linalg.qr(torch.cat([eye.expand(len(factors), -1, -1), taken], 1), mode="r").R
    left = torch.linalg.solve_triangular(
        root, factors.flatten(1, 2), upper=True, left=False
    ).view_as(factors)
    information = torch.eye(left.shape[2], dtype=left.dtype) + left @ left.mT
    gains = information.slogdet().logabsdet.mean(0) / 2
    return gains.index_fill(0, torch.tensor(chosen, dtype=torch.long), -1)


def _in_order(factors: Tensor, count: int) -> tuple[list[int], list[float]]:
    chosen, gains = list[int](), list[float]()
    for _ in range(count):
        gain, best = _gains(factors, chosen).max(0)
        chosen.append(int(best))
        gains.append(gain.item())
    return chosen, gains


def _chosen(factors: Tensor, count: int) -> tuple[list[int], list[float]]:
    chosen = _in_order(factors, count)[0]
    for _ in range(_EXCHANGES):
        before = set(chosen)
        for _ in range(count):
            chosen = [*chosen[1:], int(_gains(factors, chosen[1:]).argmax())]
        if set(chosen) == before:
            break
    order, gains = _in_order(factors[:, chosen], count)
    return [chosen[i] for i in order], gains


def _posterior_deviations(
    inputs: Inputs, free: list[int], z: Tensor, jacobian: Tensor, seed: int
) -> Tensor:
    """[K, Z]: in each case, for linear readings with their own noise, under the true prior with its bounds."""
    latent, generator = inputs.latent, torch.Generator().manual_seed(seed)
    precision, fisher = latent.precision()[free], jacobian.mT @ jacobian
    covariance = torch.linalg.inv(fisher + precision.diag())
    noise = torch.randn(*jacobian.shape[:2], 1, generator=generator, dtype=z.dtype)
    centres = (covariance @ (fisher @ z[:, free, None] + jacobian.mT @ noise)).mT
    normal = torch.special.ndtri(scrambled(_POSTERIOR_DRAWS, len(free), seed + 1))
    sizes, axes = torch.linalg.eigh(covariance)
    nearby = centres + normal @ (axes * sizes.clamp(min=0).sqrt()[:, None]).mT
    draws = z[:, None].repeat(1, _POSTERIOR_DRAWS, 1)
    draws[..., free] = nearby
    # They were drawn under a normal prior of the same variance, and are weighted back to the true one.
    weights = (latent.log_density(draws) + (precision * nearby.square()).sum(2) / 2).softmax(1)
    weights = weights * ((draws >= latent.low) & (draws <= latent.high)).all(2) + 1e-300
    weights, values = (weights / weights.sum(1, keepdim=True))[..., None], inputs.of_latent(draws)
    variance = (weights * (values - (weights * values).sum(1, keepdim=True)).square()).sum(1)
    return variance.sqrt()[:, : len(inputs.pde.unknown)]


def plan_sensors(sensing: Sensing, inputs: Inputs, count: int, seed: int) -> Plan:
    response, candidates, noise = sensing
    inputs, unknown = inputs.smoothed(), len(inputs.pde.unknown)
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count must be a whole number of sensors, from 1; not {count!r:.40}")
    if count > len(candidates):
        raise InputError(
            f"{count:,} sensors were asked for, and there are only {len(candidates):,} candidates"
        )
    free = [i for i, column in enumerate(inputs.independent) if column < unknown]
    if not (free := free + list(range(len(inputs.independent), inputs.dims))):
        raise InputError("no unknown parameter varies, so there is nothing for sensors to find")
    each = (1 + len(free)) * response.size
    require_memory(32 * _DRAWS[0] * each, "these candidates", "give fewer, or fewer times")
    most = min(BUDGET / response.cost.of_case / (2 + len(free)), _MOST_NUMBERS / each)
    z = inputs.latent.from_uniform(
        scrambled(1 << (int(np.clip(most, *_DRAWS)).bit_length() - 1), inputs.dims, seed)[0]
    )
    inputs.check(params := inputs.of_latent(z))
    domain = response.model.domain
    is_inside = domain.is_near(domain.to_unit(response.x).expand(len(z), -1, -1), params)
    if (is_lost := ~is_inside.view(len(z), len(candidates), -1).any(2).any(0)).any():
        if (~is_lost).sum() < count:
            raise InputError(
                f"{count} sensors were asked for, and only {(~is_lost).sum()} candidates are in the domain"
            )
        warn(f"{is_lost.sum()} of the candidates are outside the domain, and are left out")

    def readings(params: Tensor) -> Tensor:
        moved = z.repeat_interleave(1 + len(free), 0)
        moved[:, free] = params
        return torch.cat(response(inputs.of_latent(moved)), 1)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a point is ", RgnpWarning)
        means, stddevs = by_differences(readings, z[:, free], DIFFERENCE_STEP).chunk(2, 2)
    deviations = torch.hypot(stddevs[:, 0].view(-1, *response.shape), noise).clamp(min=1e-300)
    jacobian = means[:, 1:].mT * (is_inside[..., None] / deviations).flatten(1)[..., None]
    jacobian = jacobian.unflatten(1, (len(candidates), -1))[:, ~is_lost]
    jacobian = torch.linalg.qr(jacobian, mode="r").R if jacobian.shape[2] > len(free) else jacobian
    chosen, gains = _chosen(jacobian / inputs.latent.precision()[free].sqrt(), count)
    if sum(gains) < 1e-6:
        warn("no candidate's readings depend on the unknown parameters, beyond their noise")
    deviations = _posterior_deviations(inputs, free, z, jacobian[:, chosen].flatten(1, 2), seed)
    stddev, half = deviations.mean(0), 2 * deviations.std(0) / len(z) ** 0.5
    before = inputs.at(scrambled(4096, inputs.dims, seed)[0])[:, :unknown].std(0)
    rows = (~is_lost).nonzero()[chosen, 0]
    information = torch.tensor(gains, dtype=z.dtype).cumsum(0)
    unknowns, ends = tuple(inputs.pde.unknown), Interval(stddev - half, stddev + half)
    return Plan(rows, candidates[rows], unknowns, stddev, ends, before, information)
