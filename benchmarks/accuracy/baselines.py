"""The paper's three baselines in plain torch, from its description, with networks of our size.

As in the paper, they train with Adam on a fixed grid and a fixed set of parameter draws, in batches
of 50 (Poisson) or 25 (Burgers). The emulator and the inverse network train together.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.kernels.paper_physics import PHYSICS
from benchmarks.records import clock
from rgnp_fast import Problem
from rgnp_fast.api.evaluation.metrics import score, solver_for
from rgnp_fast.cli.bench.plain_torch import factorised_sums, mlp, projection
from rgnp_fast.observations.observation import Observation
from rgnp_fast.problem.problem import pde_of

SETUP = {
    "poisson": (50, 30, 1000, 20),
    "burgers": (25, 15, 10_000, 10),
}  # batch, grid, draws, lattice


class Baseline(nn.Module):
    """Networks see x and the parameters scaled to [-1, 1]."""

    probabilistic = False

    def __init__(self, name: str) -> None:
        super().__init__()
        problem = Problem.load(name)
        self.name, self.dims, self.unknown = name, len(problem.domain), len(problem.unknown)
        self.box = torch.tensor(list(problem.domain.values())).T
        self.prior = torch.tensor([(p.a, p.b) for p in pde_of(problem).priors]).T
        self.batch, self.side, draws, self.lattice = SETUP[name]
        self.axis = torch.linspace(-1, 1, self.side + 2)[1:-1]
        self.grid = torch.cartesian_prod(*[self.axis] * self.dims).view(-1, self.dims)
        self.draws = 2 * torch.rand(draws, self.unknown + 1) - 1

    def convolutional(self, channels: int, side: int) -> None:
        conv = (nn.Conv1d, nn.Conv2d)[self.dims - 1]
        self.convolve = nn.Sequential(
            conv(channels, 32, 3), nn.SiLU(), conv(32, 32, 3, 2, 1), nn.SiLU(), nn.Flatten()
        )
        self.head = mlp(32 * ((side - 1) // 2) ** self.dims + 1, 64, 64, 2 * self.unknown)

    def features(self, x: Tensor, u: Tensor) -> Tensor:
        """Readings on the fixed grid as they are, and others by kernel interpolation onto it."""
        if x.shape[1:] == self.grid.shape and torch.allclose(x[0], self.grid, atol=1e-5):
            return u.mT.reshape(len(u), 1, *[self.side] * self.dims)
        k = (-torch.cdist(self.grid.expand(len(x), -1, -1), x).square() * self.side**2 / 2).softmax(
            -1
        )
        return (k @ u).reshape(len(u), 1, *[self.side] * self.dims)

    def invert(self, x: Tensor, u: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_sd = self.head(torch.cat([self.convolve(self.features(x, u)), w], 1)).chunk(2, 1)
        return mean, log_sd.exp()

    def scaled(self, values: Tensor, ends: Tensor) -> Tensor:
        return 2 * (values - ends[0]) / (ends[1] - ends[0]) - 1

    def field(self, x: Tensor, p: Tensor, noise: float | Tensor = 0.0) -> tuple:
        """u, a function for its residual, and the deviation of N. x is in the user's units."""
        out = self.network(self.scaled(x, self.box), p[:, None])
        sd = (out[..., 1:] - 4).exp() if self.probabilistic else torch.zeros_like(out)
        return *PHYSICS[self.name](
            x, torch.lerp(*self.prior, (p[:, None] + 1) / 2), out[..., :1] + sd * noise
        ), sd

    def loss(self, data: Observation | None) -> Tensor:
        p = self.draws[torch.randint(len(self.draws), (self.batch,))]
        grid = self.grid.expand(self.batch, -1, -1)
        x = torch.lerp(*self.box, (grid + 1) / 2).requires_grad_()
        u, residual, sd = self.field(x, p, torch.randn(*x.shape[:2], 1))
        z, z_sd = self.invert(grid, u if self.probabilistic else u.detach(), p[:, -1:])
        if self.probabilistic:
            inverse = ((z - p[:, :-1]) / z_sd).square() / 2 + z_sd.log()
            loss = (residual().square().sum() / 2e-4 + inverse.sum() - sd.log().sum()) / self.batch
        else:  # the paper found the absolute residual steadier on Burgers
            loss = (
                residual().abs().pow(2 if self.dims == 1 else 1).mean()
                + (z - p[:, :-1]).square().mean()
            )
        if data is not None:
            chosen = torch.randperm(len(data.x))[: self.batch]
            at, y, params = (t[chosen].float() for t in (data.x, data.values, data.params))
            misfit = (self.field(at, self.scaled(params, self.prior))[0] - y).square()
            loss = loss + (
                misfit.sum() / (2 * 0.05**2) * len(data.x) / self.batch
                if self.probabilistic
                else misfit.mean()
            )
        return loss

    def fit(self, seconds: float, data: Observation | None = None) -> "Baseline":
        optimiser, start = torch.optim.Adam(self.parameters()), clock()
        while (done := (clock() - start) / seconds) < 1:
            optimiser.param_groups[0]["lr"] = 3e-3 * min(1, (1 - done) / 0.7)
            optimiser.zero_grad()
            self.loss(data).backward(inputs=list(self.parameters()))
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimiser.step()
        return self

    def on_grid(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The reference solutions at the points that the inverse network was trained on."""
        x, solver = torch.lerp(*self.box, (self.grid + 1) / 2), solver_for(pde_of(self.name))
        fields = [solver.solve(x.double().numpy(), p[:-1], p[-1:]) for p in params.numpy()]
        return x.expand(len(params), -1, -1), torch.from_numpy(np.stack(fields)).float()

    @torch.no_grad()
    def scores(self, cases: Observation, readings: int) -> dict:
        x, truth, params = (t.float() for t in (cases.x, cases.values, cases.params))
        p, (low, high) = self.scaled(params, self.prior), self.prior[:, :-1]

        def scored(mean: Tensor, sd: Tensor, truth: Tensor) -> dict:
            return score(mean, sd, truth) | (
                {} if self.probabilistic else {"within_2_sigma": math.nan}
            )

        def inverted(at: Tensor, values: Tensor) -> dict:
            z, sd = self.invert(self.scaled(at, self.box), values, p[:, -1:])
            return scored(torch.lerp(low, high, (z + 1) / 2), sd * (high - low) / 2, params[:, :-1])

        mean, upper = self.field(x, p)[0], self.field(x, p, 1.0)[0]
        return {
            "fields": {"u": scored(mean, (upper - mean).abs(), truth)},
            "z_one_pass": inverted(*self.on_grid(cases.params)),
            "z_scattered": inverted(x[:, :readings], truth[:, :readings]),
        }


class PDDLVM(Baseline):
    """The same bound as ours on one fixed grid, with a convolutional inverse network on that grid."""

    probabilistic = True

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.emulator = mlp(self.dims + self.unknown + 1, 64, 64, 64, 64, 2)
        self.convolutional(1, self.side)

    def network(self, x: Tensor, p: Tensor) -> Tensor:
        return self.emulator(torch.cat([x, p.expand(-1, x.shape[1], -1)], -1))


class FourierNet(Baseline):
    """Random Fourier features of x, with a GICNet."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.frequencies = 2 * torch.randn(self.dims, 16)
        self.emulator = mlp(32 + self.unknown + 1, 64, 64, 64, 64, 1)
        self.lift = mlp(self.dims + 1, 32, 20)
        self.log_length = nn.Parameter(torch.linspace(math.log(0.02), 0, 20))
        self.convolutional(20, self.lattice)

    def network(self, x: Tensor, p: Tensor) -> Tensor:
        angle = x @ self.frequencies
        return self.emulator(
            torch.cat([angle.sin(), angle.cos(), p.expand(-1, x.shape[1], -1)], -1)
        )

    def features(self, x: Tensor, u: Tensor) -> Tensor:
        axes = [torch.linspace(-1, 1, self.lattice)] * self.dims
        return projection(
            factorised_sums, x, self.lift(torch.cat([u, x], -1)), self.log_length.exp(), axes
        )


class DeepONet(Baseline):
    """A branch for the parameters times a trunk for x, with kernel interpolation for inversion."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.branch = mlp(self.unknown + 1, 64, 64, 64, 64)
        self.trunk = mlp(self.dims, 64, 64, 64, 64)
        self.convolutional(1, self.side)

    def network(self, x: Tensor, p: Tensor) -> Tensor:
        return (self.branch(p) * self.trunk(x)).sum(-1, keepdim=True)


BASELINES = {"pddlvm": PDDLVM, "ffnet": FourierNet, "deeponet": DeepONet}
