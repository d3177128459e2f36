"""GICNet as the encoder of a supervised model, with no PDE: where is a plume's centre, from scattered readings?"""

import torch

from rgnp_fast import nn, optim

BOX = [(5.0, 8.0), (-1.0, 0.0)]


def within_box(*shape):
    low, high = torch.tensor(BOX).T
    return low + (high - low) * torch.rand(*shape, 2)


def labelled(cases, readings):
    """Stands in for a data set: positions, noisy readings, and each case's centre, scaled to [-1, 1]."""
    x, centre = within_box(cases, readings), within_box(cases, 1)
    u = 3 * torch.exp(-2 * (x - centre).square().sum(-1, keepdim=True))
    low, high = torch.tensor(BOX).T
    return x, u + 0.1 * torch.randn_like(u), 2 * (centre[:, 0] - low) / (high - low) - 1


def main(steps=1500):
    encoder = nn.GICNet(dims=2, fields=1, unknown=2, box=BOX, lattice=(12, 4), channels=8, modes=6)
    optimiser = optim.SOAP(encoder.parameters(), lr=8e-3)
    schedule = optim.Schedule(optimiser, steps)
    for step in range(steps):
        x, u, centre = labelled(32, nn.Sensors.count_at(step, typical=30))
        optimiser.zero_grad()
        (-encoder(x, u).log_prob(centre).mean()).backward()
        optimiser.step()
        schedule.step()

    x, u, centre = labelled(500, 50)
    belief = encoder.eval()(x, u)
    error = ((belief.mean - centre).norm() / centre.norm()).item()
    covered = ((belief.mean - centre).abs() < 2 * belief.stddev).float().mean()
    print(f"relative error {error:.3f}; two deviations hold the truth {covered:.0%} of the time")
    return error


if __name__ == "__main__":
    main()
