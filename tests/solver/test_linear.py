"""Large systems: their factors against dense algebra, and whole cases against closed forms."""

import numpy as np
import pytest
import torch
from mesh_samples import written
from scipy import sparse

from rgnp_fast import Problem, fit
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver.budget import Budget
from rgnp_fast.solver.form.case import Case
from rgnp_fast.solver.linear import direct
from rgnp_fast.solver.linear.acceleration import accelerated
from rgnp_fast.solver.linear.dissection import Ordering
from rgnp_fast.solver.linear.structure import structure_of
from rgnp_fast.solver.mesh.meshing import first_mesh
from rgnp_fast.solver.stepping.fixed_mesh import Discretisation, FixedMeshSolver

SIZE = 90
ORDERING = Ordering(np.arange(SIZE), np.arange(SIZE) // 10)
ONE_FIELD, TWO_FIELDS = np.zeros(SIZE, int), np.arange(SIZE) % 2
# A bar that is warmed to g x and pulled. It is free to expand, so its stress is that of the pull.
BAR = {
    "domain": {"x": (0, 4), "y": (0, 1), "z": (0, 1)},
    "fields": ["u", "v", "w", "T"],
    "unknown": {"E": (1, 1000), "nu": (0.1, 0.4)},
    "define": {
        "U": "[u, v, w]",
        "strain": "sym(grad(U)) - T * identity",
        "stress": "E / (1 + nu) * (strain + nu / (1 - 2*nu) * trace(strain) * identity)",
        "exact": "[(x^2 - y^2 - z^2) / 2 + x / E, x*y - nu * y / E, x*z - nu * z / E]",
    },
    "equations": ["div(stress) = 0", "laplacian(T) = 0"],
    "conditions": [
        "U(x=0) = exact",
        "dot(stress, normal)(x=4) = [1, 0, 0]",
        "dot(stress, normal)(rest) = 0",
        "T(rest) = x",
    ],
}


def bar_exact(points, E, nu):
    x, y, z = points.T
    return np.array([(x**2 - y**2 - z**2) / 2 + x / E, x * y - nu * y / E, x * z - nu * z / E, x])


def banded(kind=float):
    values = np.random.default_rng(0).normal(size=(SIZE, SIZE, 2))
    return np.triu(np.tril(values @ [1, 1j if kind is complex else 0], 12), -12)


def positive():
    return banded() + banded().T + 30 * np.eye(SIZE)


def factors_checked(dense, fields):
    dense[40], dense[40, 40] = 0, 2  # a given value
    factors = direct.FrontalFactors(sparse.csr_array(dense), ORDERING, fields, Budget())
    b = np.random.default_rng(1).normal(size=(SIZE, 2))
    for solved, matrix in ((factors.solve, dense), (factors.solve_transposed, dense.T)):
        np.testing.assert_allclose(solved(b), np.linalg.solve(matrix, b), atol=1e-7)
        np.testing.assert_allclose(solved(b[:, 0]), np.linalg.solve(matrix, b[:, 0]), atol=1e-7)
    return factors


@pytest.fixture(params=["native", "reference"])
def either_backend(request, monkeypatch):
    monkeypatch.setattr("rgnp_fast.ops.extend_add.extend_add.__defaults__", (request.param,))


@pytest.fixture
def factorisations(monkeypatch):
    """The kind of each, with every Jacobian left in its cells."""
    kinds, original = [], direct.FrontalFactors.__init__
    monkeypatch.setattr("rgnp_fast.solver.assembly.discrete._LEFT_IN_CELLS", 0)
    monkeypatch.setattr(
        direct.FrontalFactors,
        "__init__",
        lambda *args: kinds.append(type(args[0])) or original(*args),
    )
    return kinds


@pytest.mark.parametrize("kind", [float, complex])
def test_a_saddle_point(kind, either_backend):
    dense = banded(kind)
    dense[:10, :10] = 0  # the first front has no pivot
    assert not factors_checked(dense, ONE_FIELD).is_positive


def test_a_symmetric_matrix_gets_choleskys_factors_in_any_units(either_backend):
    units = np.where(TWO_FIELDS, -1e3, 0.1)[:, None]
    assert factors_checked(units * positive(), TWO_FIELDS).is_positive


@pytest.mark.parametrize("change", [-29 * np.eye(SIZE), 1e-6 * banded()])
def test_one_that_is_indefinite_or_not_quite_symmetric_does_not(change):
    assert not factors_checked(positive() + change, ONE_FIELD).is_positive


def test_a_field_that_nothing_acts_back_on_is_solved_first():
    dense = positive()
    dense[np.ix_(TWO_FIELDS == 1, TWO_FIELDS == 0)] = 0
    first, second = structure_of(sparse.csr_array(dense), TWO_FIELDS).groups
    assert (first.has == TWO_FIELDS).all() and (second.has != TWO_FIELDS).all()
    assert factors_checked(dense, TWO_FIELDS).is_positive


def accelerate(matrix, inverse, b):
    def weights(x):
        return 1 / np.linalg.norm(x, axis=0, keepdims=True)

    return accelerated(lambda x: inverse @ (b - matrix @ x), 0 * b, weights, 1e-9, 25)


def test_acceleration_converges_where_the_plain_iteration_diverges():
    matrix, b = positive(), np.random.default_rng(2).normal(size=(SIZE, 3))
    outcome = accelerate(matrix, np.linalg.inv(matrix / 5 + 3 * np.eye(SIZE)), b)
    assert outcome.has_converged
    np.testing.assert_allclose(outcome.x, np.linalg.solve(matrix, b), atol=1e-8)


def test_acceleration_does_not_claim_what_has_no_solution():
    matrix = np.diag(np.r_[0, np.linspace(1, 2, SIZE - 1)])
    assert not accelerate(matrix, np.eye(SIZE), np.ones((SIZE, 1))).has_converged


def bar_errors(cases):
    solver, errors = FixedMeshSolver(pde := pde_of(Problem(**BAR))), []
    mesh = first_mesh(solver.guides, Case(pde, np.array(cases[0])), 1e-2, True)
    unit = np.random.default_rng(0).random((50, 3))
    for params in cases:
        solution, _ = solver.steady(
            Case(pde, np.array(params)), Discretisation(mesh, 1e-5, 3), Budget()
        )
        exact = bar_exact(unit * [4, 1, 1], *params)
        errors.append(np.abs(solution.at_sites(*solution.locate(unit)) - exact).max())
    return errors


def test_one_factorisation_serves_nearby_cases_and_not_a_far_softer_one(factorisations):
    assert max(bar_errors([(900.0, 0.3), (700.0, 0.28), (800.0, 0.32)])) < 1e-4
    assert factorisations == [direct.SingleFactors]
    assert max(bar_errors([(900.0, 0.3), (2.0, 0.3)])) < 1e-4
    assert factorisations == [direct.SingleFactors] * 3


def test_single_precision_falls_back_on_double(factorisations, monkeypatch):
    monkeypatch.setattr(direct.SingleFactors, "_recovers", lambda *_: False)
    assert max(bar_errors([(10.0, 0.3)])) < 1e-4
    assert factorisations == [direct.SingleFactors, direct.FrontalFactors]


def test_a_basis_on_shared_factors_meets_the_closed_form(factorisations, tmp_path, monkeypatch):
    monkeypatch.setattr("rgnp_fast.solver.stepping.anchors._FURTHER_ITERATIONS", 0)
    part = written(tmp_path / "bar.vtu", "tetra", (4, 2, 2), lambda x, y, z: (4 * x, y, z))
    keys = {key: value for key, value in BAR.items() if key != "domain"}
    keys |= {"geometry": part, "unknown": {"E": (1, 3), "nu": (0.1, 0.4)}}
    model = fit(Problem(**keys), inverse=False, progress=False)
    assert set(model.audit.verdicts.values()) == {"passed"}
    assert direct.SingleFactors in factorisations
    x = np.random.default_rng(1).random((40, 3)) * [4, 1, 1]
    predicted = model.predict(torch.from_numpy(x), {"E": 1.3, "nu": 0.37}).mean[0]
    np.testing.assert_allclose(predicted.T, bar_exact(x, 1.3, 0.37), atol=5e-3)
