"""The race of a whole training step: the emulator's, GICNet's and Adam's.

The two sides draw their own networks and points, so their values cannot be compared. The ops that
they spend their time in are checked instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from ...forward.settings import resolve
from ...limits import require_memory
from ...network.ansatz.derive import derive
from ...network.network import Network
from ...network.training.trainer import Trainer
from ...nn.readings import COUNTS
from ...ops.backends import preferring
from ...problem.pde import PDE
from ...problem.problem import Problem, pde_of
from . import races
from .plain_torch import factorised_sums, gradient, mlp, projection
from .races import Conditions
from .size import Size
from .timing import OURS, Race, difference

CYCLE = len(COUNTS)  # GICNet's count of readings repeats after this many steps
_CONVOLVED = 32  # channels

# From x, the parameters and the network's output: u [B, N, F], and a function for its residual.
Physics = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Callable[[], Tensor]]]


def reaction_diffusion(size: Size) -> tuple[PDE, Physics]:
    """A problem of any size: for each field, laplacian(u) = u^3 - the parameters' sum, and 0 on the walls."""
    axes, fields = "xyzs"[: size.dims], [f"u{i}" for i in range(size.fields)]
    names = [f"a{i}" for i in range(size.parameters)]
    equations = [
        " + ".join(f"d{a}(d{a}({u}))" for a in axes) + f" = {u}^3 - " + " - ".join(names)
        for u in fields
    ]
    problem = Problem(
        domain=dict.fromkeys(axes, (0, 1)),
        fields=fields,
        unknown=dict.fromkeys(names, (0.5, 1.5)),
        equations=equations,
        conditions=[f"{u}({a}={end}) = 0" for u in fields for a in axes for end in (0, 1)],
    )

    def physics(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        u = (4 * x * (1 - x)).prod(-1, keepdim=True) * n

        def laplacian(field: Tensor) -> Tensor:
            slopes = gradient(field, x).unbind(-1)
            return torch.stack([gradient(s, x)[..., a] for a, s in enumerate(slopes)]).sum(0)

        return u, lambda: torch.stack([*map(laplacian, u.unbind(-1))], -1) - u**3 + p.sum(-1, True)

    return pde_of(problem), physics


class PlainStep(nn.Module):
    """The paper's training step in plain torch, with a small GICNet."""

    box: Tensor
    prior: Tensor
    axis: Tensor

    def __init__(self, pde: PDE, physics: Physics, size: Size) -> None:
        super().__init__()
        self.physics, self.size, self.unknown = physics, size, len(pde.unknown)
        dims, fields, side = size.dims, len(pde.fields), size.nodes[0]
        corners = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, dims)
        self.register_buffer("box", pde.domain.from_unit(corners).float())
        self.register_buffer("prior", torch.tensor([(p.a, p.b) for p in pde.priors]).T)
        self.register_buffer("axis", torch.linspace(0, 1, side))
        self.emulator = mlp(dims + len(pde.priors), *[size.width] * size.depth, 2 * fields)
        self.lift = mlp(dims + fields, 32, size.channels)
        self.log_length = nn.Parameter(torch.linspace(math.log(1e-3), 0, size.channels))
        # torch convolves in up to three dimensions, so a fourth joins the channels.
        conv, self.folded = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[min(dims, 3) - 1], max(0, dims - 3)
        self.convolve = nn.Sequential(
            conv(size.channels * side**self.folded, _CONVOLVED, min(3, side)),
            nn.SiLU(),
            conv(_CONVOLVED, _CONVOLVED, 3, 2, 1),
            nn.SiLU(),
            nn.Flatten(),
        )
        features = _CONVOLVED * max(1, (side - 1) // 2) ** min(dims, 3)
        self.head = mlp(features + len(pde.known), 64, 2 * self.unknown)
        self.optimiser = torch.optim.Adam(self.parameters(), 1e-3)

    def forward(self) -> None:
        batch, points, dims = self.size.batch, self.size.points, self.size.dims
        at = torch.rand(batch, points, dims, device=self.axis.device)
        x = torch.lerp(self.box[0], self.box[1], at).requires_grad_()
        unit = torch.rand(batch, 1, self.prior.shape[1], device=x.device)
        inputs = torch.cat([x, (2 * unit - 1).expand(-1, points, -1)], -1)
        mean, log_variance = self.emulator(inputs).chunk(2, -1)
        noise, sd = torch.randn_like(mean), (log_variance / 2 - 4).exp()
        u, residual = self.physics(
            x, torch.lerp(self.prior[0], self.prior[1], unit), mean + sd * noise
        )
        lifted = self.lift(torch.cat([u, at], -1))
        lattice = projection(factorised_sums, at, lifted, self.log_length.exp(), [self.axis] * dims)
        features = self.convolve(lattice.flatten(1, 1 + self.folded))
        z, log_sd = self.head(torch.cat([features, unit[:, 0, self.unknown :]], 1)).chunk(2, 1)
        inverse = ((z - unit[:, 0, : self.unknown]) / log_sd.exp()).square() / 2 + log_sd
        loss = (residual().square().sum() / 2e-4 + inverse.sum() - sd.log().sum()) / batch
        self.optimiser.zero_grad()
        loss.backward(inputs=list(self.parameters()))
        nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        self.optimiser.step()


def trainer_for(pde: PDE, size: Size, conditions: Conditions, optimizer: str = "adam") -> Trainer:
    """Ours, with a GICNet that reads as much as the plain one does, on every step.

    It has taken the first steps, which record the rest.
    """
    given = {
        name: getattr(size, name) for name in ("batch", "points", "channels", "width", "depth")
    }
    given |= {"lattice": size.nodes[0], "optimizer": optimizer, "inverse_every": 1}
    given |= {
        "inverse_batch": size.batch,
        "readings": size.points,
        "inverse_modes": 0,
        "inverse_degree": 0,
    }
    settings = resolve(
        pde, given | {"device": str(conditions.device), "backend": conditions.backend}
    )
    trainer = Trainer(Network(pde, derive(pde), settings).moved_to(conditions.device))
    for _ in range(CYCLE):
        trainer.step()
    return trainer


def _check_its_ops(size: Size, conditions: Conditions) -> float:
    gaps, like = [], torch.empty(0, device=conditions.device)
    for op in ("nw_project", "mlp_jet"):
        backend = preferring(conditions.backend, op, like)
        race = races.OPS[op](size, conditions._replace(backend=backend, compiles=False))
        rival = list(race.rivals.values())[-1:]
        gaps.append(race.check() if race.check else difference(race.ours(), rival[0]()))
    return torch.tensor(gaps).max().item()


def step(size: Size, conditions: Conditions, problem: tuple[PDE, Physics] | None = None) -> Race:
    """Against nested autograd and the factorised projection. The lattice is a cube, and the kernel RBF."""
    size = replace(size, lattice=size.nodes[:1], kernel="rbf", activation="silu", laplacian=None)
    side, points = size.nodes[0], size.batch * size.points
    numbers = points * (
        12 * size.width * size.depth * (2 + size.dims) * size.fields
        + 8 * size.channels * side ** (size.dims - 1)
    )
    require_memory(
        4 * numbers, "the step in plain torch", "give it a smaller --size, or name the ops"
    )
    pde, physics = problem or reaction_diffusion(size)
    plain = PlainStep(pde, physics, size).to(conditions.device)
    ours = trainer_for(pde, size, conditions)
    return Race(
        lambda: [ours.step() for _ in range(CYCLE)],
        {"plain torch": plain},
        compares=False,
        check=partial(_check_its_ops, size, conditions),
        steps={OURS: CYCLE},
    )
