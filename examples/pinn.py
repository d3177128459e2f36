"""An ordinary PINN, before and after `nn.jet`: u_t + u u_x = 0.05 u_xx, from u = -sin(pi x)."""

import time

import torch
from torch.nn import Linear, Sequential, Tanh

from rgnp_fast import nn


def before(network, points):
    """The residual at points (x, t), by nested autograd."""
    points = points.requires_grad_()
    u = network(points)[:, 0]
    u_x, u_t = torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)
    u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
    return u_t + u * u_x - 0.05 * u_xx


def after(network, points):
    """The same, with every derivative from one call."""
    u = nn.jet(network, points, [(1,), (0, 0)])
    return u.d(1) + u.value * u.d(0) - 0.05 * u.d(0, 0)


def train(residual, steps=2000):
    """Returns the last loss, and the seconds that training took."""
    torch.manual_seed(0)
    hidden = [module for _ in range(3) for module in (Linear(64, 64), Tanh())]
    network = Sequential(Linear(2, 64), Tanh(), *hidden, Linear(64, 1))
    optimiser, start = torch.optim.Adam(network.parameters(), 2e-3), time.perf_counter()
    for _ in range(steps):
        x, t = 2 * torch.rand(2000, 1) - 1, torch.rand(2000, 1)
        at_start, at_walls = torch.cat([x, 0 * t], 1)[:100], torch.cat([x.sign(), t], 1)[:100]
        loss = residual(network, torch.cat([x, t], 1)).square().mean()
        loss += (network(at_start) + torch.sin(torch.pi * x[:100])).square().mean()
        loss += network(at_walls).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    return loss.item(), time.perf_counter() - start


if __name__ == "__main__":
    for residual in (before, after):
        loss, seconds = train(residual)
        print(f"{residual.__name__}: loss {loss:.1e} in {seconds:.0f} s")
