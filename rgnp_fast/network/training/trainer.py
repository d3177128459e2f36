"""One training step, and the state that resuming needs."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ...forward.arrays import under
from ...forward.sampling import Grids, Sampler
from ...nn import Sensors
from ...ops import extension
from ...ops.backends import SMALL, choose
from ...ops.nested import mapped, tensors_in
from ...optim import Schedule
from ...ranks import Ranks
from ...symbolic.jets import VALUE
from .. import optimisers
from ..gicnet.training import gicnet_optimiser
from ..network import Network
from ..replay import Replay
from .data_term import DataTerm
from .grids import TrainingGrids
from .objective import InverseTerm, Objective
from .solved_cases import SolvedCases, SolvedCasesTerm

_EMULATOR_REFRESH = 20  # updates between SOAP's new eigenvectors
_FIRST_SPREAD = 0.1  # of D: a guess at how far the unknown parameters move a field
_SOLVED = "lessons"  # the prefix of the solved cases in a model folder
_GPU_VOTE_STEPS = 50  # reading the ranks' votes to stop makes a GPU wait


class InverseGradients(NamedTuple):
    """The gradient of GICNet's term."""

    weights: list[Tensor]
    inverse_term: InverseTerm


class Gradients(NamedTuple):
    """This rank's part of the gradient of minus the objective, and of its statistics."""

    emulator: list[Tensor]
    mean_square: Tensor
    inverse: InverseGradients | None  # None on a step that leaves GICNet alone
    misfit: Tensor | None = None  # on any solved cases


class StepOutcome(NamedTuple):
    """How a step ended."""

    finite: Tensor | bool  # on a GPU, a tensor that is best read seldom
    stop: bool  # some rank has asked to


class Totals(NamedTuple):
    """Sums over the steps since the history's last entry."""

    mean_square: Tensor
    log_prob: Tensor
    inverse_updates: Tensor


def _gradient(loss: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    return list(torch.autograd.grad(loss, parameters, materialize_grads=True))


def _trained(network: torch.nn.Module | None) -> list[Tensor]:
    return [] if network is None else [p for p in network.parameters() if p.requires_grad]


def stored_solved_cases(tensors: Mapping[str, Tensor]) -> SolvedCases | None:
    """The solved cases among what `Trainer.tensors` gave, if there are any."""
    if "misfit" not in tensors:
        return None
    return SolvedCases(*(tensors[f"{_SOLVED}.{n}"] for n in SolvedCases._fields))


class Trainer:
    """Takes steps on one model.

    `origin` is the step after which its optimisers and their schedule start.
    """

    def __init__(
        self,
        surrogate: Network,
        data: DataTerm | None = None,
        ranks: Ranks | None = None,
        solved_cases: SolvedCases | None = None,
        origin: int = 0,
    ) -> None:
        self.surrogate, self.data, self.ranks = surrogate, data, ranks or Ranks()
        s = self.settings = surrogate.settings
        for name in ("batch", "inverse_batch"):
            if getattr(s, name) < self.ranks.size:
                raise InputError(
                    f"{name} is {getattr(s, name)}, too few to share among {self.ranks.size} ranks"
                )
        self.sampler = Sampler(surrogate, s.seed)
        self.grids = TrainingGrids(surrogate, self.sampler, marches=solved_cases is None)
        self.solved_term = (
            None if solved_cases is None else SolvedCasesTerm(surrogate, self.sampler, solved_cases)
        )
        self.objective = Objective(surrogate, self.sampler, data, self.ranks, self.solved_term)
        self.weights = _trained(surrogate.emulator)
        self.inverse_weights = _trained(surrogate.gicnet)
        self.optimiser = optimisers.optimiser_for(self.weights, s, _EMULATOR_REFRESH)
        self.inverse_optimiser = None
        if self.inverse_weights:
            self.inverse_optimiser = gicnet_optimiser(surrogate, self.inverse_weights)
        self.inverse_every = 1 if s.coupled else s.inverse_every
        self.physics: Callable[[Grids], Gradients] = self._physics
        self.inverse: Callable[[int], InverseGradients] = self._inverse
        self._replay_where_safe()
        self.done = self.origin = origin
        self.failed_at = torch.zeros((), dtype=torch.long, device=surrogate.device)  # 0 if none has
        self.totals = Totals(*torch.zeros(3, dtype=torch.float64, device=surrogate.device))

    def _replay_where_safe(self) -> None:
        """A user's own code may do anything, so it is never replayed."""
        s, generator = self.settings, self.sampler.generator
        is_native = s.backend in (None, "native") and not extension.failure
        device = self.surrogate.device.type
        # KeOps launches on a stream of its own, which a graph does not capture.
        if not (is_native if device == "cpu" else device == "cuda" and s.backend != "keops"):
            return
        may_use_keops = device == "cuda" and choose(None, "nw_project", device, SMALL) == "keops"
        is_opaque_head = not isinstance(s.head, str) or may_use_keops
        own_code = (is_opaque_head and s.coupled) or (self.data is not None and self.data.observe)
        # A quadrature's shapes can change from step to step.
        read = [readings.name for readings in self.data.outputs] if self.data else []
        integrates = any(self.surrogate.quantities[name].integrals for name in read)
        if not own_code and not integrates and not self.surrogate.system.integral:
            self.physics = Replay(self._physics, generator)
        if not is_opaque_head:
            self.inverse = Replay(self._inverse, generator)

    def _physics(self, grids: Grids) -> Gradients:
        bound, count = self.objective.bound(grids), len(self.weights)
        if bound.inverse_term is None:
            return Gradients(
                _gradient(-bound.value, self.weights), bound.mean_square, None, bound.misfit
            )
        both = _gradient(-bound.value, self.weights + self.inverse_weights)
        inverse = InverseGradients(both[count:], bound.inverse_term)
        return Gradients(both[:count], bound.mean_square, inverse, bound.misfit)

    def _inverse(self, readings: int) -> InverseGradients:
        log_prob, moved = self.objective.inverse_term(readings)
        weights = _gradient(-log_prob, self.inverse_weights)
        return InverseGradients(weights, InverseTerm(log_prob.detach(), moved))

    def gradients(self, step: int) -> Gradients:
        surrogate, s = self.surrogate, self.settings
        self.sampler.start(step)
        grids = self.grids.at(step)
        if step == self.origin + 1:
            surrogate.scaling.updates.zero_()
        if step == 1 or (step == self.origin + 1 and not surrogate.spread.any()):
            d = surrogate.system.boundary(grids.x, grids.params, VALUE)[1][0]
            surrogate.spread.copy_(_FIRST_SPREAD * d.square().mean((1, 2)).sqrt())
        gradients = self.physics(grids)
        if s.coupled or not self.inverse_weights or (step - self.origin - 1) % self.inverse_every:
            return gradients
        readings = Sensors.count_at(step // self.inverse_every, s.readings)
        return gradients._replace(inverse=self.inverse(readings))

    def add_up(self, gradients: Gradients, stop: bool = False) -> tuple[Gradients, Tensor]:
        """The sum over the ranks, and how many of them ask to stop."""
        parts = tensors_in(gradients)
        *sums, votes = self.ranks.add_up([*parts, parts[0].new_full((), float(stop))])
        return mapped(lambda _: sums.pop(0), gradients), votes

    def _update_inverse(self, gradients: InverseGradients, rate: float) -> Tensor | bool:
        assert self.inverse_optimiser is not None
        finite = optimisers.descend(self.inverse_optimiser, gradients.weights, rate)
        self.surrogate.scaling.update(gradients.inverse_term.moved.sqrt() * self.surrogate.spread)
        self.totals.log_prob.add_(gradients.inverse_term.log_prob)
        self.totals.inverse_updates.add_(1)
        return finite

    def step(self, stop: bool = False) -> StepOutcome:
        step, s = self.done + 1, self.settings
        gradients = self.gradients(step)
        if self.ranks.size > 1:
            gradients, votes = self.add_up(gradients, stop)
            stop = (votes.is_cpu or step % _GPU_VOTE_STEPS == 0) and bool(votes)
        own_step = step - self.origin
        share = Schedule.share(own_step, s.steps - self.origin)
        finite = optimisers.descend(self.optimiser, gradients.emulator, share * s.learning_rate)
        if finite is False:
            return StepOutcome(finite, stop)
        if gradients.inverse is not None:
            finite = finite & self._update_inverse(gradients.inverse, share * s.inverse_rate)
        misfit = gradients.misfit
        if isinstance(finite, Tensor):  # a failure is read later, and must spoil nothing until then
            if self.solved_term is not None and misfit is not None:
                misfit = torch.where(finite, misfit, self.solved_term.misfit**2)
            self.failed_at.copy_(torch.where(finite | (self.failed_at > 0), self.failed_at, step))
        self.objective.elbo.update_noise(gradients.mean_square)
        if self.solved_term is not None and misfit is not None:
            self.solved_term.update(misfit)
        self.totals.mean_square.add_(gradients.mean_square)
        if self.ranks.size > 1 and (own_step % _EMULATOR_REFRESH == 0 or step == s.steps):
            # Processors of different kinds round differently, and SOAP's eigenvectors amplify that.
            state = self.surrogate.state_dict() | self._optimiser_state()
            self.ranks.copy_from_first(list(state.values()))
        self.done = step
        return StepOutcome(finite, stop)

    def _optimiser_state(self) -> dict[str, Tensor]:
        return {
            f"optimiser{i}.{name}": tensor
            for i, optimiser in enumerate([self.optimiser, self.inverse_optimiser])
            if optimiser is not None
            for name, tensor in optimisers.moments_of(optimiser).items()
        }

    def tensors(self) -> dict[str, Tensor]:
        pool = {f"pool.{name}": tensor for name, tensor in self.grids.pool.items()}
        if self.solved_term is not None:
            pool |= {
                f"{_SOLVED}.{name}": part
                for name, part in self.solved_term.solved_cases._asdict().items()
            }
            pool["misfit"] = self.solved_term.misfit
        return {**self._optimiser_state(), **pool, "noise": self.objective.elbo.noise}

    def restore(self, tensors: dict[str, Tensor], done: int) -> None:
        steps = done - self.origin
        taken = {self.optimiser: steps, self.inverse_optimiser: -(-steps // self.inverse_every)}
        for i, (optimiser, count) in enumerate(taken.items()):
            prefix = f"optimiser{i}."
            moments = {
                n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)
            }
            if optimiser is not None:
                optimisers.restore(optimiser, moments, count)
        pool = under(tensors, "pool")
        self.grids.pool = {name: tensor.to(self.surrogate.device) for name, tensor in pool.items()}
        if self.objective.elbo.learns:
            self.objective.elbo.set_noise(tensors["noise"])
        if self.solved_term is not None:
            self.solved_term.misfit.copy_(tensors["misfit"])
        self.done = done
