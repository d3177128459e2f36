"""The modules in a hand-written loop, with no `Problem`: u'' = -a sin(pi x) - w, u(0) = u(1) = 0."""

import torch
from torch import Tensor

from rgnp_fast import nn


def boundary(x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
    return torch.zeros_like(x), x * (1 - x)


def residual(u: nn.Jet, x: Tensor, params: Tensor) -> Tensor:
    a, w = params[:, None].split(1, -1)
    return u.d(0, 0) + a * torch.sin(torch.pi * x) + w


def main(steps: int = 3000) -> float:
    torch.manual_seed(0)
    emulator = nn.Emulator(dims=1, parameters=2, width=32, depth=3, rank=2, boundary=boundary)
    inverse = nn.GICNet(dims=1, fields=1, unknown=1, known=1)
    elbo = nn.ELBO(emulator, inverse, residual, derivatives=[(0, 0)])
    optimiser = torch.optim.Adam(elbo.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    for _ in range(steps):
        x, a, w = torch.rand(32, 16, 1), 1 + 4 * torch.rand(32, 1), torch.rand(32, 1)
        optimiser.zero_grad()
        (-elbo(x, a, w)).backward()
        for network in (emulator, inverse):
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()

    x = torch.rand(1, 16, 1)
    exact = 3 * torch.sin(torch.pi * x) / torch.pi**2 + 0.5 * x * (1 - x) / 2
    field, belief = (
        emulator(x, torch.tensor([[3.0, 0.5]])),
        inverse(x, exact, torch.tensor([[0.5]])),
    )
    error = ((field.mean - exact).square().sum() / exact.square().sum()).item()
    print(
        f"MNSE u {error:.1e}; a = {belief.mean.item():.2f} +- {belief.stddev.item():.2f} (truly 3)"
    )
    return error


if __name__ == "__main__":
    main()
