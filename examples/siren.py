"""A SIREN under the bound, with a residual in `torch.autograd`: u'' = -k^2 sin(k x), u = sin(k x) at both ends."""

import torch

from rgnp_fast import nn, optim


class Siren(torch.nn.Module):
    """Sines of linear layers, with a high frequency in the first (Sitzmann et al., 2020)."""

    def __init__(self, inputs, width=48, frequency=6.0):
        super().__init__()
        self.frequency = frequency
        self.first, self.second = torch.nn.Linear(inputs, width), torch.nn.Linear(width, width)

    def forward(self, x):
        return torch.sin(self.second(torch.sin(self.frequency * self.first(x))))


def wavenumber(params):
    """From 4 to 12, for a parameter from -1 to 1."""
    return 8 + 4 * params[:, None]


def boundary(x, params):
    return x * torch.sin(wavenumber(params)), 1 - x * x


def residual(u, x, params):
    u_x = torch.autograd.grad(u.sum(), x, create_graph=True)[0]
    u_xx = torch.autograd.grad(u_x.sum(), x, create_graph=True)[0]
    return u_xx / wavenumber(params) ** 2 + torch.sin(wavenumber(params) * x)


def cases(count, points):
    return 2 * torch.rand(count, points, 1) - 1, 2 * torch.rand(count, 1) - 1


def main(steps=2000):
    emulator = nn.Emulator(dims=1, parameters=1, network=Siren(inputs=2), boundary=boundary)
    elbo = nn.ELBO(emulator, None, residual)
    optimiser = optim.SOAP(elbo.parameters(), lr=0.02)
    schedule = optim.Schedule(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (-elbo(*cases(64, 8))).backward()
        optimiser.step()
        schedule.step()

    x, params = cases(200, 100)
    exact = torch.sin(wavenumber(params) * x)
    error = ((emulator(x, params).mean - exact).norm() / exact.norm()).item()
    print(f"relative error {error:.1e}")
    return error


if __name__ == "__main__":
    main()
