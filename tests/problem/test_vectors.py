"""Vectors, symmetries and `rest`: against the same problem by entries, SymPy, and closed forms."""

import math

import meshio
import numpy as np
import pytest
import sympy
import torch
from problems import Formulas

from rgnp_fast import Problem, ProblemError, RgnpWarning, fit, solve
from rgnp_fast.cli import main
from rgnp_fast.fitting.audit.auditor import Auditor
from rgnp_fast.fitting.audit.measuring import AuditTerms
from rgnp_fast.problem.problem import pde_of

SQUARE = {"x": (0, 1), "y": (0, 2)}
HEAT = {"domain": SQUARE, "fields": ["T"], "equations": ["laplacian(T) = 1"]}
ELASTIC = {
    "fields": ["u", "v"],
    "define": {
        "U": "[u, v]",
        "strain": "sym(grad(U))",
        "stress": "2 * strain + 1.5 * trace(strain) * identity",
    },
    "equations": ["div(stress) = 0"],
}


def pde(**keys):
    return pde_of(Problem(**keys))


def places(problem):
    """Where each condition on `rest` has gone."""
    return [c.text.partition("= 0, ")[2] for c in problem.conditions if ", on " in c.text]


def test_a_vector_problem_is_the_graph_of_its_entries():
    shared = {
        "domain": SQUARE | {"t": (0, 1)},
        "fields": ["u", "v", "p"],
        "unknown": {"nu": (1, 2)},
    }
    whole = pde(
        **shared,
        define={"U": "[u, v]"},
        equations=["dt(U) + dot(grad(U), U) + grad(p) = nu * laplacian(U)", "div(U) = 0"],
        conditions=["U(t=0) = 0", "U(y=2) = [t, 0]", "U(rest) = 0", "p(x=0, y=0) = 0"],
    )
    apart = pde(
        **shared,
        equations=[
            "dt(u) + (dx(u)*u + dy(u)*v) + dx(p) = nu * (dx(dx(u)) + dy(dy(u)))",
            "dt(v) + (dx(v)*u + dy(v)*v) + dy(p) = nu * (dx(dx(v)) + dy(dy(v)))",
            "dx(u) + dy(v) = 0",
        ],
        conditions=["u(y=2) = t", "v(y=2) = 0", "p(x=0, y=0) = 0"]
        + [f"{f}({at}) = 0" for f in "uv" for at in ("t=0", "x=0", "x=1", "y=0")],
    )
    assert whole.written == apart.written
    assert {c.residual for c in whole.conditions} == {c.residual for c in apart.conditions}


def value_of(text, at, **keys):
    """An expression in the coordinates, at one point."""
    keys = {"domain": dict.fromkeys(at, (0, 3)), "fields": ["f"], "outputs": {"it": text}} | keys
    model = Formulas(keys | {"equations": [f"d{next(iter(at))}(f) = 0"]}, "0")
    x = torch.tensor([[list(at.values())]], dtype=torch.float64)
    return model.evaluate(x, x.new_zeros(1, 0), list(model.pde.outputs)).mean[0, 0].numpy()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "text, expected",
    [
        ("grad([x*y, z^2, x])", [2, 1, 0, 0, 0, 5, 1, 0, 0]),
        ("div([[x, y*x, 0], [0, z, z*y]])", [2, 2]),
        ("curl([y^2, z*x, x*y])", [0, -2, -1.5]),
        ("cross([1, 2, 3], [x, y, z])", [-1, 0.5, 0]),
        ("dot([1, 2], [[x, y, z], [1, 0, 0]])", [3, 2, 2.5]),
        ("dot([[1, 2], [3, 4]], transpose([[x, y], [0, 1]]))", [5, 2, 11, 4]),
        ("inner(sym([[1, 4], [0, 2]]), [[x, y], [z, 1]]) + norm([3, 4])", [17]),
        ("-where(x < 2, [x, y], 0) / 2 + identity[1, 1] * [1, 0]", [0.5, -1]),
        ("[mean(x * y), integral(1), mean(z^2, z)]", [2.25, 27, 3]),
    ],
)
def test_algebra_and_calculus(text, expected):
    np.testing.assert_allclose(value_of(text, {"x": 1, "y": 2, "z": 2.5}), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("symmetry", ["axial", "spherical"])
def test_a_symmetry_is_the_cartesian_calculus_of_a_symmetric_field(symmetry):
    x, y, z = axes = sympy.symbols("x y z", positive=True)
    is_axial = symmetry == "axial"
    r = sympy.sqrt(x**2 + y**2 + (0 if is_axial else z**2))
    U = (
        sympy.Matrix([x, y, 0]) * r * z**2 + sympy.Matrix([0, 0, r**3 * z])
        if is_axial
        else sympy.Matrix(axes) * r**2
    )
    stress = (G := U.jacobian(axes)) + 2 * G.T + G.trace() * sympy.eye(3)
    force = [sum(stress[i, j].diff(axes[j]) for j in range(3)) for i in range(3)]
    at, shown = {x: 1.3, y: 0, z: 0.7 * is_axial}, [0, 2][: 1 + is_axial]
    define = {"U": "[r^2 * z^2, r^3 * z]" if is_axial else "[r^3]"}
    define["stress"] = "grad(U) + 2 * transpose(grad(U)) + div(U) * identity"
    point = {"r": 1.3} | ({"z": 0.7} if is_axial else {})
    for text, expected in {
        "div(stress)": [force[i] for i in shown],
        "dot(stress, U)": [(stress * U)[i] for i in shown],
        "stress[2, 2]": [stress[1, 1]],
        "integral(1)": [sympy.pi * (27 if is_axial else 36)],
    }.items():
        found = value_of(text, point, symmetry=symmetry, define=define)
        np.testing.assert_allclose(found, [float(e.subs(at)) for e in expected], rtol=1e-4)


def test_a_sphere_under_pressure_is_lames():
    problem = Problem(
        domain={"r": (1, 2)},
        symmetry="spherical",
        **ELASTIC | {"fields": ["u"], "define": ELASTIC["define"] | {"U": "[u]"}},
        conditions=["dot(stress, normal)(r=1) = -normal", "dot(stress, normal)(rest) = 0"],
        outputs={"hoop": "stress[2, 2]"},
    )
    r = np.linspace(1, 2, 7)
    found = solve(problem, r[:, None], tolerance=1e-5, outputs=["hoop"]).value.flatten()
    np.testing.assert_allclose(found, (1 + 4 / r**3) / 7, rtol=1e-4)


def test_a_heated_rod_gives_off_what_it_makes():
    problem = Problem(
        domain={"r": (0, 0.5), "z": (0, 2)},
        symmetry="axial",
        fields=["T"],
        equations=["-laplacian(T) = 4"],
        conditions=["T(r=0.5) = 0", "dn(T)(rest) = 0"],
        outputs={
            "lost": "integral(-dn(T)(r=0.5), z)",
            "average": "mean(T)",
            "end": "mean(T(z=0), r)",
        },
    )
    found = solve(problem, None, outputs=["lost", "average", "end"]).value.flatten()
    np.testing.assert_allclose(found, [4 * math.pi * 0.25 * 2, 0.125, 0.125], rtol=1e-4)


def test_rest_takes_what_is_left_of_each_field():
    problem = pde(
        domain=SQUARE,
        **ELASTIC,
        cut={"hole": "x^2 + y^2 < 0.25", "beyond": "y > 1.5"},
        conditions=[
            "u(x=0) = 0",
            "stress[1, 1](y=0) = 1",
            "dot(stress, normal)[1](hole) = 1",
            "U(beyond) = 0",
            "dot(stress, normal)(rest) = 0",
        ],
    )
    assert places(problem) == [
        *("entry [1], on x=0", "entry [0], on x=1", "entry [1], on x=1"),
        *("entry [0], on y=0", "entry [0], on hole"),
    ]


def test_rest_fills_the_gap_beside_a_part_and_leaves_periodic_faces():
    problem = pde(
        **HEAT, conditions=["T(x=0) = T(x=1)", "T(y=0) = 1 if x < 0.4", "dn(T)(rest) = 0"]
    )
    assert places(problem) == ["on y=0", "on y=2"]
    gap = problem.probe().points(problem.conditions[2].place)
    assert gap.x[gap.inside][:, 0].min() >= 0.4


@pytest.mark.parametrize(
    "name, equation, conditions, is_time",
    [
        ("tau", "dtau(T) = laplacian(T)", ["T(tau=0) = 1", "T(y=0) = 0", "T(y=1) = 0"], True),
        ("x", "dx(T) = laplacian(T)", ["T(x=0) = 1", "dn(T)(rest) = 0"], False),
        ("s", "laplacian(T) = 1", ["T(s=0) = 1", "dn(T)(rest) = 0"], False),
    ],
)
def test_time_is_chosen_before_grad_and_rest(name, equation, conditions, is_time):
    domain = dict.fromkeys((name, "y"), (0, 1))
    problem = pde(domain=domain, fields=["T"], equations=[equation], conditions=conditions)
    assert (problem.time == 0, problem.order(0, 0)) == (is_time, 1 if is_time else 2)


def test_a_doubt_about_time_is_a_warning():
    keys = {"domain": dict.fromkeys("sy", (0, 1)), "equations": ["ds(T) = laplacian(T)"]}
    problem = Problem(**HEAT | keys, conditions=["T(s=0) = sin(pi*y)", "T(rest) = 0"])
    with pytest.warns(RgnpWarning, match='write time = "s"'):
        solve(problem, [[0.1, 0.5]], tolerance=0.01)


def test_a_users_own_names_win():
    problem = pde(
        domain={"iv": (0, 1)},
        fields=["norm"],
        unknown=dict.fromkeys(("identity", "rest", "grad"), (1, 2)),
        equations=["div(div(norm)) = identity + grad"],
        conditions=["norm(iv=0) = rest", "norm(iv=1) = 0"],
    )
    assert problem.order(0, 0) == 2 and len(problem.conditions) == 2


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"equations": ["grad(T) = 1"]}, "are a vector of 2 and a scalar"),
        ({"equations": ["grad(T) * grad(T) = 1"]}, "use dot or inner"),
        ({"equations": ["dot(grad(T), [1, 2, 3]) = 1"]}, "a vector of 2 and a vector of 3"),
        ({"equations": ["sin(grad(T)) = 1"]}, "a scalar is needed here, not a vector of 2"),
        ({"equations": ["grad(T)[2] = 1"]}, r"has no entry \[2\]"),
        ({"equations": ["div([[1, T], [2]]) = 1"]}, "a vector of 2 and a vector of 1"),
        ({"equations": ["grad(T) = 0"]}, "there are 2 for 1 field"),
        ({"symmetry": "polar"}, "neither"),
        ({"symmetry": "spherical"}, "coordinates of space are a radius"),
        ({"outputs": {"a": "T(rest)"}}, "only in a condition"),
        ({"conditions": ["T(x=0) = T(x=1)", "T(y=0) = T(y=2)", "T(rest) = 0"]}, "leave no part"),
        ({"unknown": {"a": (0, 2)}, "outputs": {"b": "T(x=a)"}}, "x is outside the domain"),
        ({"unknown": {"a": (0, 1)}, "conditions": ["T(x=a) = 0"]}, "must be a fixed number"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**HEAT | keys)


STRETCHED = ELASTIC | {
    "domain": SQUARE,
    "unknown": {"a": (0.2, 0.8)},
    "conditions": ["U(rest) = [a * x, 1e-5 * y]"],
    "outputs": {
        "pull": "integral(dot(stress, normal)(x=1), y)",
        "stress": "stress",
        "there": "U(x=a, y=2*a)",
    },
}


def test_a_vector_is_judged_as_a_whole():
    def verdict(*fields):
        return Auditor(
            Formulas(STRETCHED | {"outputs": {}}, *fields), AuditTerms(cases=3)
        ).verdict()

    good, bad = verdict("a * x", "5e-5 * y"), verdict("a * x", "0.02 * a * y")
    assert good.status == "passed" and good.errors["v"] > 4 and "that is so of v" in good.reason
    assert bad.status == "failed" and bad.reason.startswith("U is")
    assert bad.error == pytest.approx(0.08, rel=0.1)


def test_vector_outputs_in_python_tables_and_vtk(tmp_path, capsys):
    model = fit(Problem(**STRETCHED), tmp_path / "m", target=1e-3, inverse=False, progress=False)
    found = model.predict(None, 0.5, outputs=["pull", "there"]).mean.flatten()
    np.testing.assert_allclose(found, [3.5 + 3e-5, 0, 0.25, 1e-5], atol=1e-6)
    flags = ["predict", str(tmp_path / "m"), "--set=a=0.5", "--grid=3"]
    assert main([*flags, "--outputs=stress[0, 0],u", f"--out={tmp_path / 'a.csv'}"]) == 0
    assert model.infer(tmp_path / "a.csv", noise=0.01).columns[-1] == "stress[0,0]"
    assert main([*flags, "--outputs=U,stress", f"--out={tmp_path / 'a.vtu'}"]) == 0
    mesh = meshio.read(tmp_path / "a.vtu")
    np.testing.assert_allclose(mesh.point_data["U"], mesh.points * [0.5, 1e-5, 0], atol=1e-6)
    np.testing.assert_allclose(
        mesh.point_data["stress"][4], np.diag([1.75, 0.75, 0]).ravel(), atol=1e-4
    )
