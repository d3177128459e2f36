"""Solutions made up first, with the sources and conditions that sympy derives for them."""

import numpy as np
import pytest
import sympy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rgnp_fast import Problem, solve
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver.budget import Budget
from rgnp_fast.solver.form.case import Case
from rgnp_fast.solver.form.weak_form import WeakForm
from rgnp_fast.solver.mesh.boxes import Boxes
from rgnp_fast.solver.mesh.meshing import first_mesh
from rgnp_fast.solver.mesh.simplices import Simplices, background
from rgnp_fast.solver.stepping import radau
from rgnp_fast.solver.stepping.fixed_mesh import Discretisation, FixedMeshSolver
from rgnp_fast.solver.stepping.narrow_bands import Bands
from rgnp_fast.solver.trajectories import Trajectories
from rgnp_fast.symbolic.jets import VALUE, closure

x, y, z, t = sympy.symbols("x y z t")
numbers = st.integers(-10, 10).map(lambda n: n / 10)
kinds = st.lists(st.sampled_from(["value", "slope", "robin"]), min_size=4, max_size=4)


def text(expression):
    return str(expression).replace("**", "^")


def condition(kind, u, c, end):
    slope = (2 * end - 1) * u.diff(c)
    left, right = {
        "value": ("u", u),
        "slope": ("dn(u)", slope),
        "robin": ("2*u + dn(u)", 2 * u + slope),
    }[kind]
    return f"{left}({c}={end}) = {text(right.subs(c, end))}"


def manufactured(u, space, time, k, drift, cubic, kinds):
    operator = u + drift * u.diff(x) + cubic * u**3 - sum((k * u.diff(c)).diff(c) for c in space)
    diffusion = " - ".join(f"d{c}(k * d{c}(u))" for c in space)
    faces = [(c, end) for c in space for end in (0, 1)]
    return Problem(
        domain={str(c): (0, 1) for c in space + [t] * time},
        fields=["u"],
        define={"k": text(k), "source": text(operator + u.diff(t))},
        equations=["dt(u) + " * time + f"u + {drift}*dx(u) + {cubic}*u^3 - {diffusion} = source"],
        conditions=[condition(kind, u, *face) for kind, face in zip(kinds, faces, strict=False)]
        + [f"u(t=0) = {text(u.subs(t, 0))}"] * time,
    )


@pytest.mark.parametrize("space, time", [([x], False), ([x], True), ([x, y], False)])
@settings(max_examples=8)
@given(numbers, numbers, numbers, numbers, kinds)
def test_random_equations_and_conditions(space, time, a, b, drift, cubic, kinds):
    other = y if len(space) == 2 else t if time else 0
    u = sympy.sin((4 + 2 * a) * x + 2 * other) + b * sympy.exp(x * other)
    problem = manufactured(u, space, time, 1.2 + a * x, drift, abs(cubic), kinds)
    points = np.random.default_rng(0).random((400, len(problem.domain)))
    exact = sympy.lambdify(space + [t] * time, u)(*points.T)
    found = solve(problem, points, tolerance=1e-4)
    error = np.sqrt(np.mean((found.value.flatten().numpy() - exact) ** 2)) / exact.std()
    assert error <= min(1e-4, 3 * found.error.item())


@pytest.mark.parametrize(
    "space, degree, is_simplex",
    [
        ([x], 3, False),
        ([x, y], 2, False),
        ([x, y], 3, True),
        ([x, y, z], 2, False),
        ([x, y, z], 2, True),
    ],
)
def test_the_error_falls_as_the_degree_plus_one(space, degree, is_simplex):
    u = sympy.sin(x + sum(space))
    pde = pde_of(manufactured(u, space, False, 1 + x, 1, 1, ["value", "robin"] * 3))
    solver, case, errors = FixedMeshSolver(pde), Case(pde, np.zeros(0)), []
    points = torch.rand(1, 3000, len(space)).double()
    exact = sympy.lambdify(space, u)(*points[0].T.numpy())
    for cells in (3, 6):
        mesh = Boxes([np.linspace(0, 1, cells + 1)] * len(space), case.contains)
        if is_simplex:
            mesh = Simplices(background(case, [cells] * len(space)), case, [], np.zeros((0, 3)))
        solution, _ = solver.steady(case, Discretisation(mesh, 1e-7, degree), Budget())
        errors.append(np.std(solution.jet(points, None, VALUE).flatten().numpy() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("left", ["dt(u) / u", "dt(log(u))"])
def test_the_error_of_the_time_steps_falls_as_their_fifth_power(left, monkeypatch):
    """Logistic growth, in equal steps that error control is made to accept."""
    keys = {"domain": {"t": (0, 4)}, "fields": ["u"], "conditions": ["u(t=0) = 0.1"]}
    pde = pde_of(Problem(equations=f"{left} = 1 - u", **keys))
    solver, case, errors = FixedMeshSolver(pde), Case(pde, np.zeros(0)), []
    monkeypatch.setattr(radau.Radau, "_defect", lambda self, u, *_: 0 * u)
    monkeypatch.setattr(radau, "_WHILE_CHEAP", radau._WHILE_CHEAP._replace(first_step=1.0))
    monkeypatch.setattr(radau, "_MOST_ITERATIONS", 50)
    at = Discretisation(first_mesh(solver.guides, case, 0.1, True), 1e-11, solver.guides.degree)
    for steps in (6, 12):
        times = radau.Timetable(np.array([0.0, 1.0]), np.linspace(0, 1, steps + 1), 0.01)
        history = solver.evolving(case, at, times, Budget(), Bands([], case), None).history
        assert len(history.states) == steps
        errors.append(
            np.abs(history.states[:, -1, 0] - 1 / (1 + 9 * np.exp(-4 * history.times[1:]))).max()
        )
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


def trajectories(equation, *conditions):
    problem = Problem(
        domain={"t": (0, 2)},
        fields=["u"],
        unknown={"k": (0.1, 9)},
        equations=[equation],
        conditions=conditions,
    )
    return Trajectories(WeakForm(pde_of(problem)))


def test_many_oscillators_at_once():
    k, s = torch.linspace(1, 9, 50).double()[:, None], torch.rand(20).double()
    system = trajectories("dt(dt(u)) + k^2 * u = 0", "u(t=0) = 0", "dt(u)(t=0) = k")
    jet = system.jet(s[None, :, None].expand(50, -1, -1), k, closure([(0, 0)]))[:, 0]
    exact = [(2 * k * s).sin(), 2 * k * (2 * k * s).cos(), -4 * k**2 * (2 * k * s).sin()]
    torch.testing.assert_close(jet, torch.stack(exact), rtol=1e-4, atol=1e-4)


def test_a_case_that_blows_up_spoils_no_other():
    k, end = torch.tensor([[0.25], [3.0], [0.4]]).double(), torch.ones(3, 1, 1).double()
    found = trajectories("dt(u) = k * u^2", "u(t=0) = 1").jet(end, k, VALUE).flatten()
    assert found[[0, 2]].tolist() == pytest.approx([2, 5], rel=1e-5) and found[1].isnan()
