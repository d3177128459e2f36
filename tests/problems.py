"""Problems that several test files use."""

import torch

HEAT = {
    "domain": {"x": (0, 1), "t": (0, 1)},
    "fields": ["u"],
    "unknown": {"kappa": (0.05, 0.5)},
    "known": {"amp": (0.5, 2)},
    "equations": ["dt(u) = kappa * dx(dx(u))"],
    "conditions": ["u(x=0) = 0", "u(x=1) = 0", "u(t=0) = amp * sin(pi*x)"],
}
TINY = {"width": 8, "depth": 2, "batch": 6, "points": 5, "inverse_batch": 4, "inverse_width": 8}
TINY |= {"channels": 3, "lattice": 3, "readings": 6, "progress": False}


def heat_exact(x, kappa, amp):
    return amp * torch.exp(-kappa * torch.pi**2 * x[..., 1:]) * torch.sin(torch.pi * x[..., :1])


def weights(model):
    return torch.cat([p.flatten() for p in model._surrogate.parameters()])
