"""The two engines, and the ways in which the built-in one solves a large system."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import HEAT, NEEDS_NGSOLVE, heat_exact

from rgnp_fast import InputError, Problem, SolverError, fit, solve
from rgnp_fast.forward.cases.source import Request
from rgnp_fast.forward.effort import Effort
from rgnp_fast.geometry.elements import Shape
from rgnp_fast.problem.problem import load_pde, pde_of
from rgnp_fast.solver.adaptivity.refinement import Refinement
from rgnp_fast.solver.assembly.unknowns import Unknowns
from rgnp_fast.solver.budget import Budget
from rgnp_fast.solver.form.case import Case
from rgnp_fast.solver.linear import krylov, memory
from rgnp_fast.solver.mesh.meshing import first_mesh
from rgnp_fast.solver.source import Solver
from rgnp_fast.solver.stepping.fixed_mesh import Discretisation, FixedMeshSolver

EXAMPLES = Path(__file__).parents[2] / "examples"
CUBE = {"domain": dict.fromkeys("xyz", (0, 1))}
# Kovasznay's flow behind a grid, which does not depend on z.
WAKE = CUBE | {
    "fields": ["u", "v", "w", "p"],
    "define": {
        "L": "5 - sqrt(25 + 4*pi^2)",
        "U": "[u, v, w]",
        "exact": "[1 - exp(L*x) * cos(2*pi*y), L / (2*pi) * exp(L*x) * sin(2*pi*y), 0]",
    },
    "equations": ["dot(grad(U), U) + grad(p) = laplacian(U) / 10", "div(U) = 0"],
    "conditions": ["U(rest) = exact", "p(x=0.5, y=0.5, z=0.5) = 0"],
}


def on_first_mesh(keys, degree):
    case, solver = Case(pde := pde_of(Problem(**keys)), np.zeros(0)), FixedMeshSolver(pde)
    at = Discretisation(first_mesh(solver.guides, case, 1e-2, True), 1e-3, degree)
    return solver.steady(case, at, Budget())[0]


@pytest.mark.parametrize("order", range(1, 12))
def test_a_tetrahedrons_rule_is_exact(order):
    x, weights = Shape(3, True).quadrature(order)
    assert weights.min() > 0
    assert weights @ (x @ [1, 1, 1]) ** order == pytest.approx(1 / (2 * (order + 3)))


@pytest.mark.parametrize("is_too_large", [False, True])
def test_a_flow_in_a_cube_by_factors_and_by_gmres(is_too_large, monkeypatch):
    solves, original = [], krylov.BlockKrylov.solve
    monkeypatch.setattr(
        krylov.BlockKrylov, "solve", lambda *args: solves.append(1) or original(*args)
    )
    if is_too_large:
        monkeypatch.setattr(memory, "_ALWAYS_FITS", 5000)
        monkeypatch.setattr(memory, "_MOST_BYTES", 1)
    found, x = on_first_mesh(WAKE, 4), np.random.default_rng(0).random((200, 3))
    decay = np.exp((5 - np.hypot(5, 2 * np.pi)) * x[:, 0])
    u, _, w, p = found.at_sites(*found.locate(x))
    assert bool(solves) == is_too_large and np.abs(w).max() < 1e-3
    np.testing.assert_allclose(u, 1 - decay * np.cos(2 * np.pi * x[:, 1]), atol=3e-3)
    assert np.std(p + decay**2 / 2) < 2e-3


def test_a_case_that_will_not_fit_is_refused_before_it_is_assembled(monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "_MOST_BYTES", 1e6)
    monkeypatch.setattr("rgnp_fast.solver.stepping.fixed_mesh.Discrete", None)
    with pytest.raises(SolverError, match="unknowns would take .* GiB"):
        solve(Problem(**WAKE), [[0.5, 0.5, 0.5]])


def test_a_flux_from_the_weak_residual_beats_the_slope():
    keys = {
        "domain": {"x": (0, 2), "y": (0, 1)},
        "fields": ["u"],
        "equations": "div(3 * grad(u)) = 0",
    }
    keys["conditions"] = ["u(x=0) = sin(3*pi*y)", "u(x=2) = 0", "u(y=0) = 0", "u(y=1) = 0"]
    keys["outputs"] = {"flux": "integral(-3 * dx(u)(x=0) * sin(3*pi*y), y)"}
    found = on_first_mesh(keys, 3)
    quantity, x = (
        found.form.pde.quantity(found.form.pde.outputs["flux"]),
        torch.zeros(1, 1, 2).double(),
    )
    by_slope, by_residual = (
        quantity(found.jet, x, x[0, :, :0], known=own).item() / (4.5 * np.pi) - 1
        for own in (None, found.integrals)
    )
    assert abs(by_residual) < min(3e-3, abs(by_slope) / 10)


def test_a_rod_is_meshed_in_layers_and_its_flux_is_right():
    keys = {
        "domain": {"x": (-2, 2), "y": (-2, 2), "z": (0, 3)},
        "fields": ["T"],
        "equations": "laplacian(T) = 0",
    }
    keys |= {
        "cut": {"rod": "x^2 + y^2 < 0.25"},
        "conditions": ["T(rod) = log(0.25) * z", "T(rest) = log(x^2 + y^2) * z"],
    }
    keys["outputs"] = {"flux": "integral(dn(T), rod)"}
    found = solve(
        Problem(**keys), [[1, 0.5, 2]], outputs=["T", "flux"], tolerance=3e-3, progress=False
    )
    assert found.value.flatten().tolist() == pytest.approx(
        [2 * np.log(1.25), -18 * np.pi], rel=3e-3
    )


def test_a_flow_that_stops_converging_is_named():
    keys = CUBE | {
        "fields": ["u"],
        "unknown": {"rate": (1, 12)},
        "equations": "laplacian(u) = -rate * exp(u)",
    }
    with pytest.raises(
        SolverError, match=r"found no solution.*\(for rate = 12\)"
    ):  # Bratu's fold is at 9.9
        fit(
            Problem(**keys, conditions="u(rest) = 0"), emulator="basis", target=0.01, progress=False
        )


@NEEDS_NGSOLVE
@pytest.mark.parametrize(
    "name", ["furnace", "beam", "lynx", "cooled_plate", "steady_cavity", "membrane", "inclusion"]
)
def test_the_engines_agree(name):
    pde = load_pde(path := EXAMPLES / f"{name}.toml")
    params = {n: p.centre_and_radius[0] for n, p in pde.parameters.items()}
    params = {n: np.exp(v) if pde.parameters[n].logarithmic else v for n, v in params.items()}
    unit = Case(pde, np.array([*params.values()])).inside(
        np.random.default_rng(0).random((50, pde.domain.dims))
    )
    x = pde.domain.from_unit(torch.from_numpy(unit))
    ours, theirs = (
        solve(path, x, params, tolerance=0.02, engine=e, progress=False).value
        for e in ("builtin", "ngsolve")
    )
    assert ((ours - theirs).abs().amax(1) < 1e-4 * ours.abs().amax(1)).all()


@NEEDS_NGSOLVE
def test_a_basis_is_built_on_ngsolve():
    model, x = (
        fit(Problem(**HEAT), engine="ngsolve", target=1e-3, inverse=False, progress=False),
        torch.rand(9, 2).double(),
    )
    assert (model.emulator, model.audit.status) == ("basis", "passed")
    torch.testing.assert_close(
        model.predict(x, [[0.2]], [[1.5]]).mean[0], heat_exact(x, 0.2, 1.5), rtol=0, atol=2e-3
    )


@NEEDS_NGSOLVE
@pytest.mark.parametrize("modules", ["ngsolve, torch", "torch, ngsolve"])
def test_ngsolve_and_torch_share_a_process(modules):
    script = (
        f"import {modules}, rgnp_fast; a = torch.ones(300, 300); "
        f"T = rgnp_fast.solve({str(EXAMPLES / 'cooled_plate.toml')!r}, [[0.6, 0.2]], [[750]], "
        "engine='ngsolve', tolerance=1e-3); print((a @ a)[0, 0].item(), T.value.item())"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert list(map(float, printed.split())) == pytest.approx([300, 18.25], rel=1e-3)


def test_an_engine_that_is_unknown_or_absent(monkeypatch):
    with pytest.raises(InputError, match="engine must be"):
        solve(Problem(**HEAT), [[0.5, 0.5]], [[0.2]], [[1]], engine="fenics")
    monkeypatch.setattr("rgnp_fast.solver.linear.solvers.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .*\[ngsolve\]"):
        fit(Problem(**HEAT), engine="ngsolve")


def test_a_box_is_graded_towards_the_edges_where_errors_do_not_count():
    keys = {
        "domain": dict.fromkeys("xyz", (0, 1)),
        "fields": ["u"],
        "equations": "laplacian(u) = 0",
    }
    solver = FixedMeshSolver(pde_of(Problem(**keys, conditions="u(rest) = x * y")))
    request = Request(["u"], is_judged=lambda x, _: np.hypot(x[:, 0], 1 - x[:, 1]) > 0.02)
    solved, at, *_ = Refinement(
        solver, np.zeros(0), np.array([[0.3, 0.6, 0.5]]), request, Effort(1e-3)
    ).run()
    assert solved.values.item() == pytest.approx(0.18)
    ends = [np.diff(line)[[0, -1]] for line in at.mesh.lines]
    np.testing.assert_allclose(ends, [[0.02, 1 / 3], [1 / 3, 0.02], [1 / 3, 1 / 3]])


def test_no_more_cases_are_solved_at_once_than_fit(monkeypatch):
    solver = FixedMeshSolver(load_pde(EXAMPLES / "hot_cube.toml"))
    mesh = first_mesh(solver.guides, Case(solver.pde, np.array([1e3])), 1e-2, False).halved()
    counts = []
    for gib in (1, 16, 256):
        monkeypatch.setattr(memory, "installed_memory", lambda gib=gib: gib * 2**30)
        counts.append(memory.side_by_side(Unknowns(solver.form, mesh, 4)))
    assert counts[0] == 1 < counts[1] < counts[2] / 8


def test_a_solve_says_how_it_is_going(monkeypatch):
    monkeypatch.setattr("rgnp_fast.solver.adaptivity.refinement._LONG", 0)
    keys = {"fields": ["T"], "equations": "laplacian(T) = 1", "conditions": "T(rest) = 0"}
    solver, notes = Solver(pde_of(Problem(domain=dict.fromkeys("xy", (0, 1)), **keys))), []
    solver.batch(Request(["T"], watch=notes.append), Effort(1e-5)).solve(
        np.zeros(0), np.full((1, 2), 0.5)
    )
    assert notes[0].endswith(" unknowns")
    assert "this try should take about" in notes[-1]


@pytest.mark.parametrize("is_held", [True, False])
def test_a_slender_beam_bends_as_the_closed_form_says(is_held, monkeypatch):
    """Single precision alone gets its bending wrong. With nu = 0, a moment gives a quadratic displacement."""
    monkeypatch.setattr("rgnp_fast.solver.assembly.discrete._LEFT_IN_CELLS", 0)
    keys = {
        "domain": {"x": (0, 60), "y": (-0.5, 0.5), "z": (-0.5, 0.5)},
        "fields": ["u", "v", "w"],
        "define": {"U": "[u, v, w]", "stress": "sym(grad(U))"},
        "equations": "div(stress) = 0",
        "conditions": [
            "U(x=0) = 0" if is_held else "dot(stress, normal)(x=0) = [-z, 0, 0]",
            "dot(stress, normal)(x=60) = [z, 0, 0]",
            "dot(stress, normal)(rest) = 0",
        ],
    }
    if not is_held:
        with pytest.raises(SolverError, match="not unique"):
            on_first_mesh(keys, 3)
        return
    found = on_first_mesh(keys, 3)
    tip = found.at_sites(*found.locate(np.array([[1, 0.5, 1]])))
    np.testing.assert_allclose(tip[:, 0], [30, 0, -1800], atol=1e-3)
