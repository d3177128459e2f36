"""The paper's Poisson problem in a loop of one's own: (k u')' = w on [-1, 1], with u = 0 at both ends."""

import torch
from torch.nn.functional import pad, softplus

from rgnp_fast import nn, optim


def residual(u, x, params):
    """k = softplus(u s) + 0.1, with s a Chebyshev series of five unknowns. w is scaled to [-1, 1]."""
    z, w, orders = params[:, None, :5], params[:, None, 5:], torch.arange(5.0)
    angle, value, u_x = x.clamp(-0.99999, 0.99999).acos(), u.value, u.d(0)
    s = (z * (orders * angle).cos()).sum(-1, keepdim=True)
    s_x = (z * orders * (orders * angle).sin()).sum(-1, keepdim=True) / angle.sin()
    k_x = torch.sigmoid(value * s) * (u_x * s + value * s_x)
    return (softplus(value * s) + 0.1) * u.d(0, 0) + k_x * u_x - (1.5 + w / 2)


def belief(networks, x, u, w):
    """GICNet reads how far u is from the field at z = 0. It trains on noisy readings with gaps."""
    emulator, inverse, scaling = networks
    anomaly = u - emulator(x, pad(w, (5, 0))).mean
    if not inverse.training:
        return inverse(x, scaling(anomaly), w)
    scaling.update(anomaly)
    sensors = nn.Sensors.draw(u.shape, scaling.spread)
    return inverse(x, sensors.read(scaling(anomaly)), w, sensors.noise)


def optimising(network, steps, **options):
    optimiser = optim.SOAP(network.parameters(), **options)
    schedule = optim.Schedule(optimiser, steps)
    for step in range(steps):
        yield step
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    network.requires_grad_(False).eval()


def train(steps=9000, updates=3000):
    emulator = nn.Emulator(dims=1, parameters=6, boundary=lambda x, _: (0, 1 - x * x))
    inverse = nn.GICNet(1, 1, 5, 1, box=[(-1, 1)], lattice=4, channels=4, modes=6, degree=14)
    networks, elbo = (emulator, inverse, nn.Scaling(1)), nn.ELBO(emulator, None, residual, [(0, 0)])
    for _ in optimising(emulator, steps, lr=0.015, betas=(0.99, 0.99)):
        p = 2 * torch.rand(256, 6) - 1  # these then lean to the ends, where the hard cases are
        (-elbo(2 * torch.rand(256, 2, 1) - 1, p.lerp(torch.sin(p * torch.pi / 2), 0.7))).backward()
    for step in optimising(inverse, updates, lr=8e-3, betas=(0.98, 0.99), refresh=50):
        x, p = 2 * torch.rand(64, nn.Sensors.count_at(step, 30), 1) - 1, 2 * torch.rand(64, 6) - 1
        (-belief(networks, x, emulator(x, p).mean, p[:, 5:]).log_prob(p[:, :5]).mean()).backward()
    return networks


if __name__ == "__main__":
    networks, x, p = train(), 2 * torch.rand(1, 30, 1) - 1, 2 * torch.rand(1, 6) - 1
    z = belief(networks, x, networks[0](x, p).mean, p[:, 5:])
    print(f"z       {p[0, :5]}\nfound   {z.mean[0]}\nwithin  {z.stddev[0]}")
