"""A basis against closed forms, on each kind of problem: its error, its verdict and its error bars."""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch
from problems import HEAT
from torch import cosh, exp, log, pi, sin

from rgnp_fast import Problem, fit
from rgnp_fast.api.model import surrogate_of
from rgnp_fast.basis.predicting.projected import Projected

LINE = {"domain": {"x": (0, 1)}, "fields": ["u"]}
SQUARE = {"domain": {"x": (0, 1), "y": (0, 1)}, "fields": ["u"]}


class Kind(NamedTuple):
    keys: dict
    solution: Callable  # of the coordinates, and then the parameters
    target: float = 1e-3
    is_projected: bool = False


def potential(x, a, b, c, d):
    return a * x + b * x**2 + c * sin(3 * x) + d * x**3


KINDS = {
    "in time": Kind(HEAT, lambda x, t, k, amp: amp * sin(pi * x) * exp(-k * pi**2 * t), 1e-5),
    "no space": Kind(
        {"domain": {"t": (0, 4)}, "fields": ["u"], "unknown": {"r": (0.5, 2), "start": (0.1, 0.4)}}
        | {"equations": ["dt(u) = r * u * (1 - u)"], "conditions": ["u(t=0) = start"]},
        lambda t, r, start: 1 / (1 + (1 / start - 1) * exp(-r * t)),
    ),
    "a layer": Kind(
        LINE
        | {"unknown": {"m": "loguniform(1, 30)"}, "equations": ["dx(dx(u)) = m^2 * u"]}
        | {"conditions": ["u(x=0) = 1", "dx(u)(x=1) = 0"]},
        lambda x, m: cosh(m * (1 - x)) / cosh(m),
    ),
    "a moving interface": Kind(
        LINE
        | {"unknown": {"s": (0.3, 0.7), "k": (2, 9)}, "conditions": ["u(x=0) = 0", "u(x=1) = 1"]}
        | {"equations": ["dx(where(x < s, 1, k) * dx(u)) = 0"]},
        lambda x, s, k: (x.minimum(s) + (x - s).relu() / k) / (s + (1 - s) / k),
    ),
    "a moving hole": Kind(
        SQUARE
        | {"unknown": {"r": (0.2, 0.5)}, "equations": ["dx(dx(u)) + dy(dy(u)) = 0"]}
        | {"cut": {"hole": "x^2 + y^2 < r^2", "rim": "x^2 + y^2 > 0.9^2"}}
        | {"conditions": ["u(hole) = 1", "u(rim) = 0", "dx(u)(x=0) = 0", "dy(u)(y=0) = 0"]},
        lambda x, y, r: log(x.hypot(y) / 0.9) / log(r / 0.9),
    ),
    "nonlinear, with many parameters": Kind(
        LINE
        | {"unknown": dict.fromkeys("abcd", (0.1, 0.6))}
        | {"define": {"g": "a*x + b*x^2 + c*sin(3*x) + d*x^3"}}
        | {"equations": ["dx(exp(-g) * dx(u)) - u^3 = dx(dx(g)) - exp(3*g)"]}
        | {"conditions": ["u(x=0) = 1", "u(x=1) = exp(a + b + c*sin(3) + d)"]},
        lambda *arguments: exp(potential(*arguments)),
        1e-5,
        True,
    ),
}


@pytest.mark.filterwarnings("error::rgnp_fast.RgnpWarning")
@pytest.mark.parametrize("name", KINDS)
def test_the_target_is_met_and_the_bars_cover(name):
    kind = KINDS[name]
    model = fit(Problem(**kind.keys), target=kind.target, inverse=False, progress=False)
    basis = surrogate_of(model)
    assert (model.emulator, model.audit.status, model.audit.taught) == ("basis", "passed", True)
    assert isinstance(basis.coefficients, Projected) == kind.is_projected
    params, relative, covered, widths = (
        basis.priors.sample(40, torch.Generator().manual_seed(0)),
        [],
        [],
        [],
    )
    for values in params:
        unit = torch.rand(1, 300, basis.dims, dtype=torch.float64)
        x = basis.domain.from_unit(unit[basis.domain.contains(unit, values[None])])
        exact = kind.solution(*x.T, *values)
        field = model.predict(x, dict(zip(basis.pde.parameters, values.tolist(), strict=True)))
        gaps, stddev = field.mean.flatten() - exact, field.stddev.flatten()
        relative.append(gaps / exact.std())
        widths.append(stddev / exact.std())
        covered.append(gaps.abs() <= 2 * stddev)
    error, width = (torch.cat(each).square().mean().sqrt() for each in (relative, widths))
    assert error < kind.target and width < 5 * error
    assert torch.cat(covered).double().mean() > 0.88


def test_a_function_that_enters_linearly_takes_one_solve():
    q = {"over": ["x"], "mean": 1, "sd": 1, "lengthscale": 0.2, "terms": 12}
    problem = Problem(
        **LINE,
        unknown={"q": q},
        equations=["-dx(dx(u)) = q"],
        conditions=["u(x=0) = 0", "dx(u)(x=1) = 0"],
        outputs={"flux": "dx(u)(x=0)", "source": "integral(q, x)"},
    )
    model = fit(problem, target=1e-4, inverse=False, progress=False)
    assert "1 solved case," in repr(model)
    flux, source = model.predict(None, torch.randn(20, 12), outputs=["flux", "source"]).mean.unbind(
        2
    )
    torch.testing.assert_close(flux, source, rtol=0, atol=2e-4)


def test_derivatives_are_the_closed_forms(heat_basis):
    x = torch.tensor([[0.3, 0.2], [0.8, 0.7]], dtype=torch.float64)
    kappa, amp = (torch.tensor([[value]], dtype=torch.float64) for value in (0.2, 1.5))

    def ours(x, kappa, amp):
        return heat_basis.predict(x, kappa, amp).mean.flatten()

    def exact(x, kappa, amp):
        return KINDS["in time"].solution(*x.T, kappa[0], amp[0])

    expected = torch.autograd.functional.jacobian(exact, (x, kappa, amp))
    for found in (
        torch.autograd.functional.jacobian(ours, (x, kappa, amp)),
        torch.func.jacrev(ours, (0, 1, 2))(x, kappa, amp),
        torch.func.jacfwd(ours, (0, 1, 2))(x, kappa, amp),
    ):
        torch.testing.assert_close(found, expected, rtol=2e-3, atol=1e-4)
    many = torch.func.vmap(lambda k: ours(x, k, amp))(torch.stack([kappa, 2 * kappa]))
    torch.testing.assert_close(many[1], exact(x, 2 * kappa, amp), rtol=1e-4, atol=0)
    compiled = torch.compile(ours, backend="aot_eager")
    torch.testing.assert_close(compiled(x, kappa, amp), ours(x, kappa, amp))


@pytest.mark.parametrize("name", ["a moving hole", "nonlinear, with many parameters"])
def test_derivatives_by_the_parameters_follow_the_mesh_and_the_equations(name):
    kind, problem = KINDS[name], Problem(**KINDS[name].keys)
    model = fit(problem, target=kind.target, inverse=False, audit=0, progress=False)
    x = torch.tensor([[0.45, 0.3], [0.1, 0.7]], dtype=torch.float64)[:, : len(problem.domain)]
    params = torch.full((len(problem.unknown),), 0.3, dtype=torch.float64)
    found = torch.func.jacrev(lambda p: model.predict(x, p[None]).mean.flatten())(params)
    expected = torch.func.jacrev(lambda p: kind.solution(*x.T, *p))(params)
    torch.testing.assert_close(found, expected, rtol=0.02, atol=1e-3)


def test_posteriors_are_the_exact_ones(heat_basis):
    x = torch.rand(30, 2, dtype=torch.float64)
    kappas = torch.linspace(0.05, 0.5, 4001, dtype=torch.float64)
    every = KINDS["in time"].solution(*x.T, kappas[:, None], 1.0)
    readings = every[1500] + 0.02 * torch.randn(30)
    weights = (-(every - readings).square().sum(1) / (2 * 0.02**2)).softmax(0)
    mean = weights @ kappas
    stddev = (weights @ (kappas - mean) ** 2).sqrt()
    refined = heat_basis.infer(x, readings, 1.0, noise=0.02)
    assert abs(refined.mean - mean) < 0.2 * stddev and abs(refined.stddev / stddev - 1) < 0.15
    quick = heat_basis.infer(x, readings, 1.0, noise=0.02, refine=False)
    assert abs(quick.mean - mean) < 3 * quick.stddev < 0.06
