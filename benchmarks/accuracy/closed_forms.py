"""Problems with closed forms, which `verdicts.py` and `regress.py` train.

MNSE is measured on each field's variation about its mean, over 300 draws of 200 points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, cos, cosh, exp, pi, sin, sinh, tanh

from rgnp_fast import Model, Problem, fit

UNIT = (0, 1)


class ClosedForm(NamedTuple):
    keys: dict[str, Any]
    exact: Callable[..., Any]  # of the coordinates, then the parameters; NaN inside a cut

    def solution(self, x: Tensor, params: Tensor) -> Tensor:
        """[B, N, F], from points [B, N, D] and parameters [B, P]."""
        fields = self.exact(*x.unbind(-1), *params[:, None].unbind(-1))
        return torch.stack(fields if isinstance(fields, tuple) else [fields], -1)


def case(
    exact: Any, domain: dict, unknown: dict, equations: Any, *conditions: str, **more: Any
) -> ClosedForm:
    keys = {"domain": domain, "fields": ["u"], "unknown": unknown, "equations": equations}
    return ClosedForm(keys | {"conditions": conditions} | more, exact)


CASES = {
    "heat": case(
        lambda x, t, kappa, amp: amp * exp(-kappa * pi**2 * t) * sin(pi * x),
        {"x": UNIT, "t": UNIT},
        {"kappa": (0.05, 0.5)},
        "dt(u) = kappa * dx(dx(u))",
        "u(x=0) = 0",
        "u(x=1) = 0",
        "u(t=0) = amp * sin(pi*x)",
        known={"amp": (0.5, 2)},
    ),
    "ode_system": case(
        lambda t, w, g: (exp(-g * t) * cos(w * t), 1e4 * exp(-g * t) * sin(w * t)),
        {"t": (0, 4)},
        {"w": (1, 3), "g": (0.1, 0.5)},
        ["dt(u) = -g*u - w*v/1e4", "dt(v) = 1e4*w*u - g*v"],
        "u(t=0) = 1",
        "v(t=0) = 0",
        fields=["u", "v"],
    ),
    "logistic": case(
        lambda t, r, K: K / (1 + (K / 20 - 1) * exp(-r * t)),
        {"t": (0, 10)},
        {"r": (0.3, 1), "K": (500, 1000)},
        "dt(u) = r*u*(1 - u/K)",
        "u(t=0) = 20",
    ),
    "moving_front": case(
        lambda x, t, nu, c: c - tanh((x - c * t) / (2 * nu)),
        {"x": (-1, 1), "t": UNIT},
        {"nu": (0.15, 0.5), "c": (0.2, 0.8)},
        "dt(u) + u*dx(u) = nu*dx(dx(u))",
        "u(x=-1) = front",
        "u(x=1) = front",
        "u(t=0) = front",
        define={"front": "c - tanh((x - c*t) / (2*nu))"},
    ),
    "mixed_derivative": case(
        lambda x, y, a: sin(pi * x) * sin(pi * y) * a + x * y,
        {"x": UNIT, "y": UNIT},
        {"a": (0.5, 2)},
        "dx(dx(u)) + dx(dy(u)) + dy(dy(u)) = 1 + a*pi^2*(cos(pi*x)*cos(pi*y) - 2*sin(pi*x)*sin(pi*y))",
        "u(x=0) = 0",
        "u(y=0) = 0",
        "u(x=1) = y",
        "u(y=1) = x",
    ),
    "shifted_si": case(
        lambda x, t, alpha, A: (
            101325 + A * exp(-alpha * (pi / 0.002) ** 2 * (t - 1e6)) * sin(pi * (x - 5000) / 0.002)
        ),
        {"x": (5000, 5000.002), "t": (1e6, 1e6 + 400)},
        {"alpha": "loguniform(2e-10, 2e-9)"},
        "dt(u) = alpha*dx(dx(u))",
        "u(x=5000) = 101325",
        "u(x=5000.002) = 101325",
        "u(t=1e6) = 101325 + A*sin(pi*(x - 5000)/0.002)",
        known={"A": (0.01, 0.02)},
    ),
    "wall": case(
        lambda x, k, h, q: 283.15 + q * 0.2 / h + q * (0.04 - x**2) / (2 * k),
        {"x": (0, 0.2)},
        {"k": (0.8, 2.5), "h": "loguniform(5, 50)"},
        "k*dx(dx(u)) + q = 0",
        "dx(u)(x=0) = 0",
        "k*dx(u)(x=0.2) + h*(u(x=0.2) - 283.15) = 0",
        known={"q": (500, 2000)},
    ),
    "insulated_rod": case(
        lambda x, t, a: 300 + 20 * exp(-a * (pi / 0.1) ** 2 * t) * cos(pi * x / 0.1),
        {"x": (0, 0.1), "t": (0, 60)},
        {"a": (1e-5, 5e-5)},
        "dt(u) = a*dx(dx(u))",
        "dx(u)(x=0) = 0",
        "dx(u)(x=0.1) = 0",
        "u(t=0) = 300 + 20*cos(pi*x/0.1)",
    ),
    "ring": case(
        lambda x, t, c, nu: exp(-nu * t) * sin(x - c * t),
        {"x": (0, "2*pi"), "t": (0, 2)},
        {"c": (0.5, 2), "nu": (0.01, 0.3)},
        "dt(u) + c*dx(u) = nu*dx(dx(u))",
        "u(x=0) = u(x=2*pi)",
        "u(t=0) = sin(x)",
    ),
    "string": case(
        lambda x, t, c: 1e-3 * sin(pi * x / 0.65) * cos(pi * c * t / 0.65),
        {"x": (0, 0.65), "t": (0, 0.005)},
        {"c": (150, 300)},
        "dt(dt(u)) = c^2*dx(dx(u))",
        "u(x=0) = 0",
        "u(x=0.65) = 0",
        "u(t=0) = 1e-3*sin(pi*x/0.65)",
        "dt(u)(t=0) = 0",
    ),
    "two_kinds": case(
        lambda x, m: (cosh(m * x) / cosh(m), sinh(m * x) / sinh(m) + x * (1 - x)),
        {"x": UNIT},
        {"m": (0.5, 3)},
        ["dx(dx(u)) = m^2*u", "dx(dx(v)) = m^2*(v - x*(1 - x)) - 2*u*cosh(m)/cosh(m*x)"],
        "dx(u)(x=0) = 0",
        "u(x=1) = 1",
        "v(x=0) = 0",
        "v(x=1) = 1",
        fields=["u", "v"],
    ),
    "clamped_beam": case(
        lambda x, E, q: q * x**2 * (3 - x) ** 2 / (24 * E * 8e-6),
        {"x": (0, 3)},
        {"E": (7e10, 2.1e11)},
        "E*8e-6*dx(dx(dx(dx(u)))) = q",
        "u(x=0) = 0",
        "dx(u)(x=0) = 0",
        "u(x=3) = 0",
        "dx(u)(x=3) = 0",
        known={"q": (1e3, 5e3)},
    ),
    "loaded_beam": case(
        lambda x, E, q: q * x**2 * (54 - 12 * x + x**2) / (24 * E * 8e-6),
        {"x": (0, 3)},
        {"E": (7e10, 2.1e11)},
        "E*8e-6*dx(dx(dx(dx(u)))) = q",
        "u(x=0) = 0",
        "dx(u)(x=0) = 0",
        "dx(dx(u))(x=3) = 0",
        "dx(dx(dx(u)))(x=3) = 0",
        known={"q": (1e3, 5e3)},
    ),
    "supported_plate": case(
        lambda x, y, S: sin(pi * x) * sin(pi * y) / (4 * pi**4 * S),
        {"x": UNIT, "y": UNIT},
        {"S": (1, 3)},
        "S*(dx(dx(L)) + dy(dy(L))) = sin(pi*x)*sin(pi*y)",
        *(f"u({c}={end}) = 0" for c in "xy" for end in UNIT),
        *(f"d{c}(d{c}(u))({c}={end}) = 0" for c in "xy" for end in UNIT),
        define={"L": "dx(dx(u)) + dy(dy(u))"},
    ),
    "dispersion": case(
        lambda x, t, b: sin(x + b * t),
        {"x": (0, "2*pi"), "t": (0, 2)},
        {"b": (0.5, 1.5)},
        "dt(u) + b*dx(dx(dx(u))) = 0",
        "u(x=0) = u(x=2*pi)",
        "u(t=0) = sin(x)",
    ),
    "radiation": case(
        lambda x, k, q: (q * 0.05 / 5.67e-8 + 300**4) ** 0.25 + q * (0.0025 - x**2) / (2 * k),
        {"x": (0, 0.05)},
        {"k": (1, 3)},
        "k*dx(dx(u)) + q = 0",
        "dx(u)(x=0) = 0",
        "-k*dx(u)(x=0.05) = 5.67e-8*(u^4 - 300^4)",
        known={"q": (5e4, 2e5)},
    ),
    "potential_flow": case(
        lambda x, y, U: torch.where(
            x**2 + y**2 < 0.25, torch.nan, U * x * (1 + 0.25 / (x**2 + y**2))
        ),
        {"x": (-1, 1), "y": (-1, 1)},
        {"U": (1, 2)},
        "dx(dx(u)) + dy(dy(u)) = 0",
        "u(x=-1) = far",
        "u(x=1) = far",
        "u(y=-1) = far",
        "u(y=1) = far",
        "dn(u)(body) = 0",
        define={"far": "U*x*(1 + 0.25/(x^2 + y^2))"},
        cut={"body": "x^2 + y^2 < 0.25"},
    ),
}


def at_quantiles(priors: list[Any], quantiles: Tensor) -> Tensor:
    """Parameters [B, P] at quantiles [B, P] of uniform or log-uniform priors."""
    columns = [
        p.a * (p.b / p.a) ** q if p.kind == "loguniform" else p.a + (p.b - p.a) * q
        for p, q in zip(priors, quantiles.T, strict=True)
    ]
    return torch.stack(columns, 1)


def draw(problem: Problem, form: ClosedForm, cases: int, points: int) -> tuple[Tensor, ...]:
    """Points outside the cuts, parameters, and the exact fields there."""
    like = {"generator": torch.Generator().manual_seed(1), "dtype": torch.float64}
    priors = [*problem.unknown.values(), *problem.known.values()]
    params = at_quantiles(priors, torch.rand(cases, len(priors), **like))
    low, high = torch.tensor(list(problem.domain.values()), dtype=torch.float64).T
    x = low + (high - low) * torch.rand(cases, 3 * points, len(low), **like)
    in_cut = form.solution(x, params).isnan().any(-1)
    x = x.take_along_dim(in_cut.int().argsort(dim=1, stable=True)[:, :points, None], 1)
    return x, params, form.solution(x, params)


def errors(model: Model, form: ClosedForm, cases: int = 300, points: int = 200) -> dict[str, float]:
    x, params, truth = draw(model.problem, form, cases, points)
    field = model.predict(x, *params.tensor_split([len(model.problem.unknown)], 1))
    error = field.mean - truth
    nse = error.square().sum(1) / (truth - truth.mean(1, keepdim=True)).square().sum(1)
    covered = (error.abs() <= 2 * field.stddev).double().mean()
    return {"mnse": nse.mean(0).max().item(), "within_2_sigma": covered.item()}


def posterior_errors(model: Model, form: ClosedForm, cases: int = 8) -> dict[str, float]:
    """How far `infer` is from Bayes' rule by quadrature, for 20 readings at a noise of 5% of each
    field's variation: the worst case's mean, in exact deviations, and its deviation, as a share."""
    unknown = list(model.problem.unknown.values())
    side = 20_000 if len(unknown) == 1 else 500
    line = (torch.arange(side, dtype=torch.float64) + 0.5) / side
    grid = at_quantiles(
        unknown, torch.cartesian_prod(*[line] * len(unknown)).view(-1, len(unknown))
    )
    generator, shifts, widths = torch.Generator().manual_seed(2), [], []
    for x, params, truth in zip(*draw(model.problem, form, cases, 20), strict=True):
        noise, known = 0.05 * truth.std(0), params[len(unknown) :]
        readings = truth + noise * torch.randn(truth.shape, generator=generator)
        fields = form.solution(x[None], torch.cat([grid, known.expand(len(grid), -1)], 1))
        weights = (-((fields - readings) / noise).square().sum((1, 2)) / 2).softmax(0)
        mean = weights @ grid
        deviation = (weights @ (grid - mean).square()).sqrt()
        belief = model.infer(x, readings, known, noise=noise)
        shifts.append(((belief.mean[0] - mean).abs() / deviation).max().item())
        widths.append((belief.stddev[0] / deviation - 1).abs().max().item())
    return {"posterior_shift": max(shifts), "posterior_width": max(widths)}


def measure(name: str, **settings: Any) -> dict[str, float]:
    model = fit(Problem(**CASES[name].keys), progress=False, **settings)
    return errors(model, CASES[name]) | posterior_errors(model, CASES[name])
