"""The reference solvers converge at their order, and solve the equations in the problem files."""

import numpy as np
import pytest

from rgnp_fast import Problem
from rgnp_fast.api.evaluation.references import beltrami, burgers, cavity, cavity3d, poisson
from rgnp_fast.symbolic.formula import evaluate

rng = np.random.default_rng(0)


def order(coarse, middle, fine):
    return np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine))


def test_poisson_is_second_order_and_meets_the_linear_case():
    x, z = rng.uniform(-1, 1, (200, 1)), np.array([0.8, -0.5, 0.3, 0.9, -0.7])
    assert order(*(poisson.solve(x, z, [1.7], n) for n in (128, 256, 512))) == pytest.approx(
        2, abs=0.05
    )
    np.testing.assert_allclose(
        poisson.solve(x, 0 * z, [1.7]), 1.7 * (x**2 - 1) / 2 / (np.log(2) + 0.1), atol=1e-9
    )


@pytest.mark.parametrize("unknown, known", [([0.01, 1], [0.5]), ([0.1, 0.5], [1.8])])
def test_burgers_has_converged(unknown, known):
    x = rng.random((300, 2))
    coarse, fine = (burgers.solve(x, unknown, known, *n) for n in ((), (4001,)))
    assert ((coarse - fine) ** 2).sum() < 1e-7 * (fine**2).sum()


def test_cavity_converges():
    x = rng.random((300, 3))
    assert order(*(cavity.solve(x, [1, 0.1], [], n, 4 * n)[:, :2] for n in (6, 12, 24))) > 1.9


def test_cavity3d_converges():
    x = rng.uniform(0.1, 0.9, (300, 4))
    assert order(*(cavity3d.on_grid(x, [1, 0.3], n)[:, :3] for n in (12, 24, 48))) > 1.7


@pytest.mark.parametrize(
    "name, solver, params, step, tolerance",
    [
        ("poisson", poisson.solve, [0.8, -0.5, 0.3, 0.9, -0.7, 1.7], 2e-3, 1e-3),
        ("burgers", lambda *a: burgers.solve(*a, 2001), [0.05, 0.8, 1.3], 5e-3, 1e-2),
        ("beltrami", beltrami.solve, [0.4], 1e-3, 1e-3),
        # Differences of an interpolated grid are rough, but a wrong term would leave about 1.
        ("cavity", cavity.solve, [0.8, 0.1], 0.02, 0.1),
        ("cavity3d", lambda *a: cavity3d.solve(*a, 24), [0.8, 0.1], 0.04, 0.1),
    ],
)
def test_solution_satisfies_the_problem_text(name, solver, params, step, tolerance):
    problem = Problem.load(name)
    low, high = np.array(list(problem.domain.values())).T
    unit, shifts = rng.uniform(0.25, 0.75, (30, len(low))), step * np.eye(len(low))
    stencil = np.concatenate([unit[None], unit + shifts[:, None], unit - shifts[:, None]])
    u = solver(
        low + (high - low) * stencil.reshape(-1, len(low)),
        *np.split(params, [len(problem.unknown)]),
    )
    (here,), ahead, behind = np.split(u.reshape(len(stencil), 30, -1), [1, 1 + len(low)])

    def value(symbol, first=1.0):
        kind, index, *rest = symbol.value
        if kind != "u":
            return unit[:, index] if kind == "x" else params[index]
        if not rest[0]:
            return here[:, index]
        a, b = ahead[rest[0][0], :, index], behind[rest[0][0], :, index]
        return (
            (a - b) / (2 * step) * first
            if len(rest[0]) == 1
            else (a + b - 2 * here[:, index]) / step**2
        )

    # Beside what is left when the first derivatives are dropped.
    residual = evaluate(problem._pde.equations, value)
    broken = evaluate(problem._pde.equations, lambda s: value(s, 0))
    assert np.linalg.norm(residual) < tolerance * np.linalg.norm(broken)
