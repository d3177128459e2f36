"""Whole fits in three dimensions, against closed forms."""

import torch

from rgnp_fast import Problem, fit

CUBE = dict.fromkeys("xyz", (0, 1))
QUICK = {"target": 3e-3, "inverse": False, "progress": False}


def relative_error(field, exact):
    gaps = field.mean[..., 0] - exact
    return (gaps / exact.std(1, keepdim=True)).square().mean().sqrt()


def covered(field, exact):
    return ((field.mean[..., 0] - exact).abs() <= 2 * field.stddev[..., 0]).double().mean()


def test_a_cube_that_cools_through_time():
    problem = Problem(
        domain=CUBE | {"t": (0, 1)},
        fields=["T"],
        unknown={"kappa": (0.1, 0.3)},
        equations="dt(T) = kappa * laplacian(T)",
        conditions=[
            "T(t=0) = cos(pi*x/2) * cos(pi*y/2) * cos(pi*z/2)",
            *(f"T({c}=1) = 0" for c in "xyz"),
            "dn(T)(rest) = 0",
        ],
    )
    model = fit(problem, **QUICK)
    x, kappa = torch.rand(500, 4).double(), torch.tensor([[0.11], [0.18], [0.29]]).double()
    exact = (torch.pi * x[:, :3] / 2).cos().prod(1) * (-0.75 * torch.pi**2 * kappa * x[:, 3]).exp()
    assert (model.emulator, model.audit.status) == ("basis", "passed")
    assert relative_error(field := model.predict(x, kappa), exact) < QUICK["target"]
    assert covered(field, exact) > 0.85


def test_a_conductivity_that_depends_on_the_temperature():
    """Kirchhoff's transform, T + b T^2 / 2, is harmonic."""
    problem = Problem(
        domain=CUBE,
        fields=["T"],
        unknown={"b": (0.2, 1.5)},
        equations="div((1 + b*T) * grad(T)) = 0",
        conditions="T(rest) = (sqrt(1 + 2*b*(x*y + z)) - 1) / b",
    )
    model = fit(problem, **QUICK)
    x, b = torch.rand(500, 3).double(), torch.tensor([[0.25], [0.7], [1.4]]).double()
    exact = ((1 + 2 * b * (x[:, 0] * x[:, 1] + x[:, 2])).sqrt() - 1) / b
    assert (model.emulator, model.audit.status) == ("basis", "passed")
    assert relative_error(field := model.predict(x, b), exact) < QUICK["target"]
    assert covered(field, exact) > 0.85
