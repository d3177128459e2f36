"""Models that are formulas, so that every answer has an exact value."""

import numpy as np
from problems import Formulas

from rgnp_fast.answers.design import best_design
from rgnp_fast.answers.inputs import Inputs
from rgnp_fast.answers.propagation import Spread
from rgnp_fast.answers.sensitivity import sobol_indices
from rgnp_fast.answers.sensors import plan_sensors
from rgnp_fast.api.questions import brief_of, response_of, sensing_of

ROD = {"domain": {"x": (0, 1)}, "fields": ["u"]}
FIN = ROD | {
    "unknown": {"h": (1, 9), "base": (50, 100)},
    "known": {"k": (0.5, 2)},
    "equations": "k * dx(dx(u)) = h * u",
    "conditions": ["u(x=0) = base", "dx(u)(x=1) = 0"],
    "outputs": {"tip": "u(x=1)", "loss": "-k * dx(u)(x=0)"},
}
FIN_FORMULA = "base * cosh(sqrt(h/k) * (1 - x)) / cosh(sqrt(h/k))"


def fin():
    return Formulas(FIN, FIN_FORMULA)


def fin_on_gauss_grid(x, count=24):
    """The temperature [h, base, k], and the weights along one axis."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    h, base, k = np.meshgrid(5 + 4 * nodes, 75 + 25 * nodes, 1.25 + 0.75 * nodes, indexing="ij")
    return base * np.cosh(np.sqrt(h / k) * (1 - x)) / np.cosh(np.sqrt(h / k)), weights / 2


def of_parameters(unknown, **outputs):
    """Outputs that are these formulas, beside a field that is a straight line."""
    keys = ROD | {
        "unknown": unknown,
        "equations": "dx(dx(u)) = 0",
        "conditions": ["u(x=0) = 0", "u(x=1) = 1"],
    }
    return Formulas(
        keys | {"outputs": {name: f"u(x=1) * ({text})" for name, text in outputs.items()}}, "x"
    )


def ishigami():
    return of_parameters(
        dict.fromkeys("abc", ("-pi", "pi")), f="sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)"
    )


def propagate(model, x=None, outputs=None, parameters=None, seed=0):
    return Spread(response_of(model, x, outputs), Inputs(model.pde, parameters), seed)


def sensitivity(model, x=None, outputs=None, parameters=None, seed=0):
    return sobol_indices(response_of(model, x, outputs), Inputs(model.pde, parameters), seed)


def optimize(
    model,
    minimize=None,
    over=None,
    subject_to=None,
    parameters=None,
    maximize=None,
    scatter=None,
    confidence=0.95,
):
    brief = brief_of(model.pde, minimize, maximize, over, subject_to, scatter, confidence, 0)
    return best_design(model, Inputs(model.pde, parameters), brief)


def place_sensors(model, count, candidates, noise=0.1, parameters=None, times=None):
    return plan_sensors(
        sensing_of(model, candidates, noise, None, times), Inputs(model.pde, parameters), count, 0
    )
