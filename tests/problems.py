"""Problems that several test files use."""

from importlib.util import find_spec

import pytest
import torch

from rgnp_fast import Model, Problem
from rgnp_fast.forward.model import ForwardModel
from rgnp_fast.forward.settings import resolve
from rgnp_fast.network.ansatz.derive import derive
from rgnp_fast.network.network import Network
from rgnp_fast.network.training.trainer import Trainer
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.symbolic.calculus import jets

HEAT = {
    "domain": {"x": (0, 1), "t": (0, 1)},
    "fields": ["u"],
    "unknown": {"kappa": (0.05, 0.5)},
    "known": {"amp": (0.5, 2)},
    "equations": ["dt(u) = kappa * dx(dx(u))"],
    "conditions": ["u(x=0) = 0", "u(x=1) = 0", "u(t=0) = amp * sin(pi*x)"],
}
TINY = {"width": 8, "depth": 2, "batch": 6, "points": 5, "inverse_batch": 4, "inverse_width": 8}
TINY |= {"channels": 3, "lattice": 3, "readings": 6, "audit": 0, "progress": False}
SIZES = {key: value for key, value in TINY.items() if key != "progress"}
MIXED = {  # a cut, a soft condition, a gauge, and fields on different networks
    "domain": {"x": (0, 1), "y": (0, 1)},
    "fields": ["u", "p"],
    "unknown": {"k": "lognormal(0, 0.3)"},
    "cut": {"hole": "(x - 0.5)^2 + (y - 0.5)^2 < 0.04"},
    "equations": ["dx(dx(u)) + dy(dy(u)) = k", "dx(p) + dy(p) = u"],
    "conditions": ["u(x=0) = 0", "dx(u)(x=1) = 1", "dn(u)(hole) = 0", "p(x=0, y=0) = 0"],
}
FRONT = {  # it amplifies an early error, and has a soft condition
    "domain": {"x": (0, 1), "t": (0, 1)},
    "fields": ["u"],
    "unknown": {"r": (5, 6)},
    "equations": ["dt(u) = 0.01 * dx(dx(u)) + r * u * (1 - u)"],
    "conditions": ["u(x=0) = 0", "dx(u)(x=1) = -u(x=1)^2", "u(t=0) = 0.1 * sin(pi*x)^2"],
}


NEEDS_NGSOLVE = pytest.mark.skipif(not find_spec("ngsolve"), reason="NGSolve is not installed")
ENGINES = ["builtin", pytest.param("ngsolve", marks=NEEDS_NGSOLVE)]


class Formulas(ForwardModel):
    """A model whose fields are these expressions."""

    def __init__(self, keys, *fields):
        pde = pde_of(Problem(**keys))
        super().__init__(pde, derive(pde))
        named = {f"formula{i}": text for i, text in enumerate(fields)}
        self.roots = list(pde_of(Problem(**keys | {"outputs": named})).outputs.values())

    def jet(self, x, params, layout):
        found = self.domain.evaluate(jets(self.roots, layout), x, params)
        return found.unflatten(0, (len(layout), self.fields))


def heat_exact(x, kappa, amp):
    return amp * torch.exp(-kappa * torch.pi**2 * x[..., 1:]) * torch.sin(torch.pi * x[..., :1])


def weights(model):
    return torch.cat([p.flatten() for p in model._surrogate.parameters()])


def ansatz_of(**keys):
    return derive(pde_of(Problem(**keys)))


def untrained(keys, **settings):
    pde = pde_of(Problem(**keys))
    return Network(pde, derive(pde), resolve(pde, settings))


def trainer(keys, device="cpu", **settings):
    return Trainer(untrained(keys, **SIZES | settings).moved_to(device))


def random_model(**keys):
    surrogate = untrained(keys, width=6, depth=2, dtype="float64")
    for parameter in surrogate.requires_grad_(False).parameters():
        parameter.normal_(0, 0.5)
    return Model(surrogate)
