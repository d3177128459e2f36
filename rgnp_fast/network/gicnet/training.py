"""GICNet's term of the objective and its optimiser; and its training on an emulator that is finished."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import TrainingError
from ...forward.sampling import Grids, Sampler
from ...forward.surrogate import Surrogate
from ...nn import Gaussian, Sensors
from ...nn.readings import COUNTS
from ...ops import extension
from ...optim import SOAP, Schedule
from ..optimisers import descend, optimiser_for
from ..replay import Replay
from . import sensors

_REFRESH = 50  # updates between SOAP's new eigenvectors
_MEMORY = 0.98  # SOAP's, at most
_SPREAD_CASES = 256, 64  # the cases and points on which an emulator's spread is measured
_LOG_UPDATES = 50
# GICNet learns one case in the time that an emulator takes for this many multiplications.
_COST_OF_LEARNING = 4e5
# The batches that one draw of parameters may serve: with `_FEW_UNKNOWNS`, and with more.
_MOST_USES, _FEW_UNKNOWNS = (8, 3), 4
_MOST_LAYOUTS = 3  # sets of sensors, from whose points those batches take theirs
_READINGS_AT_ONCE = 1 << 14  # in one call of a finished emulator


class Imagined(NamedTuple):
    """What imagined sensors would read, in a batch of cases."""

    x: Tensor  # [B, N, D]
    readings: Tensor  # [B, N, F], less the typical fields, and scaled; NaN where there is none
    params: Tensor  # [B, P]
    noise: Tensor  # [B, F], scaled


def _read_by(drawn: sensors.Cases, anomaly: Tensor, surrogate: Surrogate) -> Imagined:
    readings = drawn.sensors.read(surrogate.scaling(anomaly))
    return Imagined(drawn.x, readings, drawn.params, drawn.sensors.noise)


def imagined(surrogate: Surrogate, drawn: sensors.Cases) -> tuple[Imagined, Tensor]:
    """The readings of these sensors, and the same with no noise or gaps."""
    with torch.no_grad():
        anomaly = surrogate.anomaly(drawn.x, drawn.params)
    return _read_by(drawn, anomaly, surrogate), anomaly


def _evened(belief: Gaussian, backend: str | None) -> Gaussian:
    """The same Gaussian, with each unknown's gradient in proportion to its deviation.

    The log-density's gradient goes as 1 / deviation, so that of an unknown which is already sharp
    would drown the others'. The optimum stays where it is (Seitzer et al., 2022).
    """
    size = belief.independent.detach()
    weight = size / size.mean(1, keepdim=True)

    def weighted(part: Tensor, by: Tensor) -> Tensor:
        return torch.addcmul(part.detach(), by, part - part.detach())

    parts = weighted(belief.mean, weight), weighted(belief.independent, weight)
    return Gaussian(*parts, weighted(belief.factor, weight[..., None]), backend)


def log_prob(surrogate: Surrogate, seen: Imagined) -> Tensor:
    """[B]: GICNet's log-density of the true unknown parameters."""
    belief = surrogate.read(*seen)
    if surrogate.unknown > 1 and not surrogate.settings.coupled:
        belief = _evened(belief, surrogate.settings.backend)
    truth = surrogate.priors.standard(seen.params)[:, : surrogate.unknown]
    return belief.log_prob(truth.to(belief.mean.dtype))


def gicnet_optimiser(surrogate: Surrogate, weights: list[Tensor]) -> SOAP:
    return optimiser_for(weights, surrogate.settings, _REFRESH, _MEMORY)


def _batches(surrogate: Surrogate, sampler: Sampler, count: int) -> Iterator[Imagined]:
    """Endless batches of cases, each case with `count` sensors.

    Where new parameters are expensive, each draw of them serves several batches, with other sensors in each.
    """
    batch = surrogate.settings.inverse_batch
    most_uses = _MOST_USES[surrogate.unknown > _FEW_UNKNOWNS]
    uses = int(min(max(surrogate.cost_of_a_case / _COST_OF_LEARNING, 1), most_uses))
    layouts = min(uses, _MOST_LAYOUTS)
    sets = max(1, _READINGS_AT_ONCE // (count * batch * layouts))
    while True:
        x, params, inside = sampler.cases(sets * batch, layouts * count, sensors.FOCUSED)
        with torch.no_grad():
            anomaly = surrogate.anomaly(x, params)
        # Points may come in the order of their kinds, so each use takes some from all along.
        steps = torch.arange(count, device=x.device)
        for turn, first_point in (divmod(use, layouts) for use in range(uses)):
            some = layouts * steps + (first_point + turn * steps) % layouts
            grids = Grids(x[:, some], params, None if inside is None else inside[:, some])
            seen = _read_by(sensors.at(grids, surrogate, sampler), anomaly[:, some], surrogate)
            for first in range(sets):
                yield Imagined(*(part[first::sets].contiguous() for part in seen))


@torch.no_grad()
def measure_spread(surrogate: Surrogate) -> None:
    """Sets the scale of GICNet's readings, from an emulator that is finished."""
    x, params, inside = Sampler(surrogate, surrogate.settings.seed).cases(*_SPREAD_CASES)
    anomaly = surrogate.anomaly(x, params)
    anomaly = anomaly.flatten(0, 1) if inside is None else anomaly[inside]
    surrogate.spread.copy_(anomaly.square().mean(0).sqrt().clamp(min=1e-100))


def train_gicnet(surrogate: Surrogate, updates: int) -> Iterator[tuple[int, float]]:
    """Trains GICNet alone. Now and then it yields the updates so far, and their recent mean log-density."""
    assert surrogate.gicnet is not None
    s, sampler = surrogate.settings, Sampler(surrogate, surrogate.settings.seed)
    weights = list[Tensor](surrogate.gicnet.requires_grad_(True).train().parameters())
    optimiser, recent = gicnet_optimiser(surrogate, weights), list[Tensor]()

    def gradient(seen: Imagined) -> list[Tensor]:
        mean = log_prob(surrogate, seen).mean()
        return [mean.detach(), *torch.autograd.grad(-mean, weights, materialize_grads=True)]

    is_native = s.backend in (None, "native") and not extension.failure
    may_replay = is_native and surrogate.device.type == "cpu" and isinstance(s.head, str)
    counts = [Sensors.count_at(update, s.readings) for update in range(len(COUNTS))]
    batches = {count: _batches(surrogate, sampler, count) for count in counts}
    gradients = {n: Replay(gradient, sampler.generator) if may_replay else gradient for n in counts}
    for update in range(1, updates + 1):
        count = Sensors.count_at(update, s.readings)
        mean, *slopes = gradients[count](next(batches[count]))
        if descend(optimiser, slopes, Schedule.share(update, updates) * s.inverse_rate) is False:
            raise TrainingError(f"{surrogate.pde.name}: GICNet's gradient is not finite")
        recent.append(mean.clone())
        if update % _LOG_UPDATES == 0 or update == updates:
            yield update, torch.stack(recent).mean().item()
            recent = []
    surrogate.gicnet.requires_grad_(False).eval()
