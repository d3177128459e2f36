"""What the kernels race against: the same work as a careful user would write it in torch."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn


def dense_projection(
    x: Tensor, v: Tensor, length: Tensor, axes: Sequence[Tensor], kernel: str
) -> Tensor:
    nodes = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    square = (x[:, :, None] - nodes).square().sum(-1)[:, None]
    if kernel == "rbf":
        k = (square * (-0.5 / length**2)[:, None, None]).exp()
    else:
        a = (square + 1e-20).sqrt() * (math.sqrt(3) / length)[:, None, None]
        k = (1 + a) * (-a).exp()
    out = (k * v.mT[..., None]).sum(2) / (k.sum(2) + 1e-6)
    return out.unflatten(2, [len(axis) for axis in axes])


def factorised_projection(x: Tensor, v: Tensor, length: Tensor, axes: Sequence[Tensor]) -> Tensor:
    rate = (-0.5 / length**2)[:, None, None]
    *leading, last = [
        ((x[:, None, :, d, None] - a).square() * rate).exp() for d, a in enumerate(axes)
    ]
    left = torch.stack([v.mT, torch.ones_like(v.mT)], -1)
    for factor in leading:
        left = (left[..., None] * factor[..., None, :]).flatten(3)
    top, bottom = (left.mT @ last).view(len(x), len(length), 2, *map(len, axes)).unbind(2)
    return top / (bottom + 1e-6)


def mlp(*sizes: int, activation: type[nn.Module] = nn.SiLU) -> nn.Sequential:
    layers = [
        m for pair in zip(sizes, sizes[1:], strict=False) for m in (nn.Linear(*pair), activation())
    ]
    return nn.Sequential(*layers[:-1])


def gradient(u: Tensor, x: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def poisson(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    """Each problem gives u [B, N, F] from the network's output, and a function for its residual."""
    u = (1 - x**2) * n

    def residual() -> Tensor:
        basis = torch.cat([x**0, x, 2 * x**2 - 1, 4 * x**3 - 3 * x, 8 * x**4 - 8 * x**2 + 1], -1)
        k = nn.functional.softplus(u * (basis * p[..., :5]).sum(-1, keepdim=True)) + 0.1
        return gradient(k * gradient(u, x), x) - p[..., 5:]

    return u, residual


def burgers(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    s, t = x.split(1, -1)
    u = torch.sin(math.pi * s) * (torch.sin(2 * math.pi * p[..., 2:] * s) + t * n)

    def residual() -> Tensor:
        u_x, u_t = gradient(u, x).split(1, -1)
        return u_t + p[..., 1:2] * u * u_x - p[..., :1] * gradient(u_x, x)[..., :1]

    return u, residual


def cavity(x: Tensor, p: Tensor, n: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
    a, b, t = x.unbind(-1)
    d = 16 * a * (1 - a) * b * (1 - b) * t
    u, v, pressure = (1 - (2 * a - 1) ** 6) * t * b + d * n[..., 0], d * n[..., 1], n[..., 2]

    def residual() -> Tensor:
        du, dv, dp = gradient(u, x), gradient(v, x), gradient(pressure, x)
        rows = [
            p[..., 0] * (g[..., 2] + u * g[..., 0] + v * g[..., 1])
            + dp[..., i]
            - p[..., 1] * (gradient(g[..., 0], x)[..., 0] + gradient(g[..., 1], x)[..., 1])
            for i, g in enumerate((du, dv))
        ]
        return torch.stack([*rows, 10 * (du[..., 0] + dv[..., 1])], -1)

    return torch.stack([u, v, pressure], -1), residual


PHYSICS = {"poisson": poisson, "burgers": burgers, "cavity": cavity}


class Step(nn.Module):
    """The paper's training step, with a 4 x 64 network and a small GICNet."""

    def __init__(
        self, problem: object, batch: int, points: int, channels: int, lattice: int
    ) -> None:
        super().__init__()
        self.physics, self.shape = PHYSICS[problem.name], (batch, points, len(problem.domain))
        dims, fields, self.unknown = len(problem.domain), len(problem.fields), len(problem.unknown)
        self.register_buffer("box", torch.tensor(list(problem.domain.values())).T)
        self.register_buffer("prior", torch.tensor([(p.a, p.b) for p in problem._pde.priors]).T)
        self.register_buffer("axis", torch.linspace(0, 1, lattice))
        self.emulator = mlp(dims + len(problem._pde.priors), 64, 64, 64, 64, 2 * fields)
        self.lift = mlp(dims + fields, 32, channels)
        self.log_length = nn.Parameter(torch.linspace(math.log(1e-3), 0, channels))
        conv = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[dims - 1]
        self.convolve = nn.Sequential(
            conv(channels, 32, 3), nn.SiLU(), conv(32, 32, 3, 2, 1), nn.SiLU(), nn.Flatten()
        )
        self.head = mlp(
            32 * ((lattice - 1) // 2) ** dims + len(problem.known), 64, 2 * self.unknown
        )
        self.optimiser = torch.optim.Adam(self.parameters(), 1e-3)

    def forward(self) -> None:
        batch, points, dims = self.shape
        x = torch.lerp(*self.box, torch.rand(self.shape, device=self.axis.device)).requires_grad_()
        unit = torch.rand(batch, 1, self.prior.shape[1], device=x.device)
        mean, log_variance = self.emulator(
            torch.cat([x, (2 * unit - 1).expand(-1, points, -1)], -1)
        ).chunk(2, -1)
        noise, sd = torch.randn_like(mean), (log_variance / 2 - 4).exp()
        u, residual = self.physics(x, torch.lerp(*self.prior, unit), mean + sd * noise)
        at = ((x - self.box[0]) / (self.box[1] - self.box[0])).detach()
        lattice = factorised_projection(
            at, self.lift(torch.cat([u, at], -1)), self.log_length.exp(), [self.axis] * dims
        )
        z, log_sd = self.head(
            torch.cat([self.convolve(lattice), unit[:, 0, self.unknown :]], 1)
        ).chunk(2, 1)
        inverse = ((z - unit[:, 0, : self.unknown]) / log_sd.exp()).square() / 2 + log_sd
        loss = (residual().square().sum() / 2e-4 + inverse.sum() - sd.log().sum()) / batch
        self.optimiser.zero_grad()
        loss.backward(inputs=list(self.parameters()))
        nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        self.optimiser.step()
