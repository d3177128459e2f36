"""The paper's Poisson problem in a loop of one's own: (k u')' = w on [-1, 1], with u = 0 at both ends."""

import torch

from rgnp_fast import nn, optim


def residual(u, x, params):
    """k = softplus(u s) + 0.1, where s is the Chebyshev series of the five unknowns."""
    z, w, orders = params[:, None, :5], params[:, None, 5:], torch.arange(5.0)
    angle = x.clamp(-0.9999, 0.9999).acos()
    s = (z * (orders * angle).cos()).sum(-1, keepdim=True)
    s_x = (z * orders * (orders * angle).sin()).sum(-1, keepdim=True) / angle.sin()
    value, u_x = u.value, u.d(0)
    k_x = torch.sigmoid(value * s) * (u_x * s + value * s_x)
    return (torch.nn.functional.softplus(value * s) + 0.1) * u.d(0, 0) + k_x * u_x - (1.5 + w / 2)


def belief(networks, x, u, w, sensors=None):
    """GICNet reads how far u is from the field at z = 0. The known w is scaled to [-1, 1]."""
    emulator, inverse, scaling = networks
    with torch.no_grad():
        anomaly = u - emulator(x, torch.cat([w.new_zeros(len(w), 5), w], 1)).mean
    if sensors is None:
        return inverse(x, scaling(anomaly), w)
    scaling.update(anomaly)
    return inverse(x, sensors.read(scaling(anomaly)), w, sensors.noise)


def train(steps=8000):
    emulator = nn.Emulator(dims=1, parameters=6, boundary=lambda x, _: (0, 1 - x * x))
    inverse = nn.GICNet(1, 1, 5, 1, box=[(-1, 1)], channels=8, lattice=8, width=64, modes=6, degree=14)
    networks = emulator, inverse, scaling = emulator, inverse, nn.Scaling(fields=1)
    elbo = nn.ELBO(emulator, None, residual, derivatives=[(0, 0)])
    groups = [{"params": emulator.parameters()}, {"params": inverse.parameters(), "lr": 8e-3}]
    optimiser = optim.SOAP(groups, lr=0.015, betas=(0.99, 0.99))
    schedule = optim.Schedule(optimiser, steps)
    for step in range(steps):
        draws = 2 * torch.rand(256, 6) - 1  # leaning to the prior's ends, where the hard cases are
        loss = -elbo(2 * torch.rand(256, 2, 1) - 1, draws.lerp(torch.sin(draws * torch.pi / 2), 0.7))
        if step % 2:
            count = nn.Sensors.count_at(step // 2, typical=30)
            x, params = 2 * torch.rand(64, count, 1) - 1, 2 * torch.rand(64, 6) - 1
            with torch.no_grad():
                u = emulator(x, params).mean
            sensors = nn.Sensors.draw(u.shape, scaling.spread)
            loss = loss - belief(networks, x, u, params[:, 5:], sensors).log_prob(params[:, :5]).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return networks


if __name__ == "__main__":
    networks, x, params = train(), 2 * torch.rand(1, 30, 1) - 1, 2 * torch.rand(1, 6) - 1
    z = belief(networks, x, networks[0](x, params).mean, params[:, 5:])
    print("z", params[0, :5], "is found as", z.mean[0].data, "+-", z.stddev[0].data, sep="\n")
