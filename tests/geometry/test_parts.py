"""Problems on parts, against closed forms: the solver, a basis, and what is written and drawn."""

import math

import meshio
import numpy as np
import pytest
import torch
from mesh_samples import ring, written
from problems import ENGINES
from scipy import special

from rgnp_fast import InputError, Problem, ProblemError, RgnpWarning, fit, load, solve
from rgnp_fast.basis.predicting.shortcut import Shortcut
from rgnp_fast.cli import main
from rgnp_fast.problem.problem import pde_of
from rgnp_fast.solver.budget import Budget
from rgnp_fast.solver.form.case import Case
from rgnp_fast.solver.mesh.part_mesh import PartMesh
from rgnp_fast.solver.stepping.fixed_mesh import Discretisation, FixedMeshSolver

RIMS = {"bore": "x^2 + y^2 < 1.05", "rim": "x^2 + y^2 > 3.8"}
HALVES = {"left": "x < 0.5", "right": "not left"}
QUICK = {"target": 1e-3, "inverse": False, "progress": False}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind, counts", [("quad9", (2, 4)), ("hexahedron27", (1, 2, 1))])
def test_the_order_of_convergence_on_curved_cells(tmp_path, kind, counts, engine):
    exact = "sin(x) * exp(y)"
    keys = {
        "fields": ["u"],
        "equations": ["laplacian(u) = 0"],
        "conditions": [f"u(rest) = {exact}"],
    }
    errors = []
    for factor in (2, 4):
        path = written(tmp_path / f"{factor}.vtu", kind, [factor * n for n in counts], ring)
        case = Case(pde := pde_of(Problem(geometry=path, **keys)), np.zeros(0))
        found = FixedMeshSolver(pde, engine).steady(
            case, Discretisation(PartMesh(case), 1e-6, 2), Budget()
        )[0]
        unit = case.inside(np.random.default_rng(0).random((2000, len(counts))))
        x = pde.domain.from_unit(torch.from_numpy(unit)).numpy()
        errors.append(
            np.std(found.at_sites(*found.locate(unit))[0] - np.sin(x[:, 0]) * np.exp(x[:, 1]))
        )
    assert math.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.35)


@pytest.mark.parametrize("kind, counts", [("triangle6", (2, 10)), ("tetra10", (2, 10, 1))])
def test_fluxes_means_and_extremes_on_a_tube(tmp_path, kind, counts):
    problem = Problem(
        geometry=written(tmp_path / "a.vtu", kind, counts, ring),
        boundaries=RIMS,
        regions={"inner": "x^2 + y^2 < 1.5^2"},
        fields=["T"],
        equations=["div(where(inner, 2, 1) * grad(T)) = 0"],
        conditions=["T(bore) = 1", "-dn(T)(rim) = 3 * T", "dn(T)(rest) = 0"],
        outputs={
            "lost": "integral(-dot(grad(T), normal), rim)",
            "skin": "mean(T, rim)",
            "seam": "minimum(T, inner)",
            "size": "integral(1, inner)",
            "push": "integral(normal, bore)[0]",
            "side": f"integral(sign(T(y=0)), {'x, z' if len(counts) == 3 else 'x'})",
        },
    )
    q = 1 / (math.log(1.5) / 2 + math.log(2 / 1.5) + 1 / 6)
    expected = [math.pi / 2 * q, q / 6, 1 - q * math.log(1.5) / 2, 1.25 * math.pi / 4, -1, 1]
    found = solve(problem, None, tolerance=2e-3, outputs=problem.outputs).value.flatten()
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_pipe_under_pressure_slides_on_its_planes(tmp_path):
    problem = Problem(
        geometry=written(tmp_path / "a.vtu", "quad9", (2, 12), ring),
        boundaries=RIMS,
        fields=["u", "v"],
        define={"U": "[u, v]", "stress": "2 * sym(grad(U)) + div(U) * identity"},
        equations=["div(stress) = 0"],
        conditions=[
            "dot(U, normal)(x=0) = 0",
            "v(y=0) = 0",
            "dot(stress, normal)(bore) = -normal",
            "dot(stress, normal)(rest) = 0",
        ],
        outputs={"hoop": "stress[1, 1](x=1, y=0)"},
    )
    assert solve(problem, None, tolerance=1e-3, outputs=["hoop"]).value.item() == pytest.approx(
        5 / 3, rel=2e-3
    )


@pytest.mark.parametrize("kind, counts", [("quad", (4, 2)), ("hexahedron", (2, 2, 1))])
@pytest.mark.parametrize("equation", ["div(k * grad(T)) = 0", "0 = div(k * grad(T))"])
def test_two_blocks_with_a_contact(tmp_path, kind, counts, equation):
    problem = Problem(
        geometry={
            "file": written(
                tmp_path / "a.vtu", kind, counts, lambda x, *y: (x, *(0.3 * np.array(y)))
            ),
            "scale": 0.1,
        },
        regions={"left": "x < 0.05", "right": "not left"},
        contacts=[{"between": ["left", "right"], "field": "T", "resistance": "R"}],
        fields=["T"],
        unknown={"R": (0.005, 0.05)},
        define={"k": "where(left, 2, 5)"},
        equations=[equation],
        conditions=["T(x=0) = 1", "T(x=0.1) = 0", "dn(T)(rest) = 0"],
    )
    x, q = np.full((2, len(counts)), 0.01), 1 / (0.025 + 0.02 + 0.01)
    x[:, 0] = 0.04, 0.06
    expected = [1 - 0.02 * q, 0.008 * q]
    np.testing.assert_allclose(solve(problem, x, 0.02).value.flatten(), expected, rtol=1e-5)
    if kind == "quad":
        np.testing.assert_allclose(
            fit(problem, **QUICK).predict(x, 0.02).mean.flatten(), expected, rtol=1e-3
        )


def test_a_refined_contact_loses_no_heat(tmp_path):
    problem = Problem(
        geometry=written(tmp_path / "a.vtu", "hexahedron", (2, 1, 1)),
        regions=HALVES,
        contacts=[{"between": ["left", "right"], "field": "T", "resistance": 0.5}],
        fields=["T"],
        equations=["-laplacian(T) = where(left, exp(-3 * y * z), 0)"],
        conditions=["-dn(T)(x=1) = T", "dn(T)(rest) = 0"],
        outputs={"lost": "integral(T(x=1), y, z)"},
    )
    made = (np.euler_gamma + math.log(3) + special.exp1(3)) / 6
    found = solve(problem, [[0.25, 0, 0]], tolerance=3e-4, outputs=["lost", "T"]).value[0, 0, 0]
    assert found.item() == pytest.approx(made, rel=1e-5)


def test_a_part_in_time_with_an_axis_of_symmetry(tmp_path):
    problem = Problem(
        geometry=written(tmp_path / "a.vtu", "triangle", (3, 3)),
        domain={"t": (0, 1)},
        symmetry="axial",
        fields=["T"],
        unknown={"q": (1, 2)},
        equations=["dt(T) = laplacian(T)"],
        conditions=["T(t=0) = q * x^2", "dn(T)(x=1) = 2 * q", "dn(T)(rest) = 0"],
        outputs={"heat": "integral(T)", "peak": "maximum(maximum(T), t)"},
    )
    found = fit(problem, **QUICK).predict([[0.5, 0.5, 0.25]], 1.5, outputs=["T", "heat", "peak"])
    np.testing.assert_allclose(found.mean.flatten(), [1.875, 2.25 * math.pi, 7.5], rtol=1e-4)


FIN = """geometry = "a.vtu"
fields = ["T"]
unknown = { m = [1, 2] }
known = { L = [1, 2] }
regions = { tip = "x > 0.5" }
morph = { x = "where(x > 0.5, 0.5 + (x - 0.5) * (2 * L - 1), x)" }
equations = ["laplacian(T) = m^2 * T"]
conditions = ["T(x=0) = 1", "dn(T)(rest) = 0"]
outputs = { heat = "integral(T)", size = "integral(1, tip)" }
"""


@pytest.fixture(scope="module")
def fin(tmp_path_factory):
    """A model of a bar whose length is a parameter. Its mesh's file is then removed."""
    folder = tmp_path_factory.mktemp("fin")
    written(folder / "a.vtu", "hexahedron", (4, 1, 1), lambda x, y, z: (x, 0.2 * y, 0.5 * z))
    (folder / "fin.toml").write_text(FIN)
    assert fit(folder / "fin.toml", folder / "model", **QUICK).audit.status == "passed"
    assert (
        fit(folder / "fin.toml", folder / "model", resume=True, progress=False).emulator == "basis"
    )
    written(folder / "a.vtu", "hexahedron", (2, 1, 1))
    with pytest.raises(InputError, match="another mesh"):
        fit(folder / "fin.toml", folder / "model", resume=True)
    (folder / "a.vtu").unlink()
    return folder / "model"


def test_a_morphed_part_predicts_differentiates_and_infers(fin):
    model, length = load(fin), torch.tensor([[1.7]], dtype=torch.float64, requires_grad=True)
    x = torch.tensor([[0.3, 0.1, 0.1], [1.2, 0.2, 0.4], [1.7, 0, 0]], dtype=torch.float64)
    exact = torch.cosh(1.5 * (1.7 - x[:, 0])) / math.cosh(1.5 * 1.7)
    np.testing.assert_allclose(model.predict(x, 1.5, 1.7).mean.flatten(), exact, atol=5e-4)
    heat, size = model.predict(None, 1.5, length, outputs=["heat", "size"]).mean.flatten()
    assert (heat.item(), size.item()) == pytest.approx((math.tanh(2.55) / 15, 0.12), rel=1e-3)
    assert torch.autograd.grad(size, length)[0].item() == pytest.approx(0.1)
    belief = model.infer(x, exact, 1.7, noise=0.002)
    assert abs(belief.mean - 1.5) < belief.stddev < 0.02
    with pytest.warns(RgnpWarning, match="outside the part"):
        model.predict(x, 1.5, 1.2)


def test_its_outputs_are_polynomials_in_the_prior_and_integrals_beyond(fin):
    model, m = load(fin), torch.tensor([[1.0], [2.0], [2.1]], dtype=torch.float64)
    assert model._surrogate.is_quick("heat") and model._surrogate.is_quick("size")
    with pytest.warns(RgnpWarning, match="outside its prior"):
        found = model.predict(None, m, 2.0, outputs=["heat"]).mean[:, 0]
    torch.testing.assert_close(found, torch.tanh(2 * m) / m / 10, rtol=2e-3, atol=0)


def test_an_output_with_a_kink_gets_no_polynomial():
    params = torch.linspace(-1, 1, 96, dtype=torch.float64)[:, None]
    bars = torch.full((96,), 1e-5).double()
    assert Shortcut.fitted(params, params[:, 0].abs(), bars) is None
    smooth = Shortcut.fitted(params, params[:, 0].exp(), bars)
    assert smooth(params.new_tensor([[0.123]])).item() == pytest.approx(math.exp(0.123), abs=1e-7)


def test_its_files_hold_its_own_mesh(fin, tmp_path):
    for name in ("a.vtu", "a.png"):
        assert (
            main(["predict", str(fin), "--set=m=1", "--set=L=2", f"--out={tmp_path / name}"]) == 0
        )
    mesh = meshio.read(tmp_path / "a.vtu")
    cells = mesh.points[mesh.cells_dict["tetra10"]]
    assert np.abs(np.linalg.det(cells[:, 1:4] - cells[:, :1])).sum() / 6 == pytest.approx(0.2)
    np.testing.assert_allclose(cells[:, 9], cells[:, 2:4].mean(1), atol=1e-12)
    np.testing.assert_allclose(
        mesh.point_data["T"], np.cosh(2 - mesh.points[:, 0]) / np.cosh(2), atol=1e-3
    )


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"regions": {"far": "x > 2"}}, "selects nothing. The part has x from 0 to 1"),
        ({"morph": {"x": "x * (1 - a * x)"}}, "folds or flattens the part at a = "),
        ({"morph": {"z": "2 * z"}}, "no coordinate of the part"),
        ({"conditions": ["T(x=0.3) = 0"]}, "no outer facet"),
        ({"outputs": {"b": "integral(T, x)"}}, "name a boundary or a region"),
        ({"cut": {"hole": "x < 0.1"}}, "takes no 'cut'"),
        ({"domain": {"x": (0, 1)}}, "already a coordinate of the part"),
        (
            {
                "regions": HALVES,
                "contacts": [{"between": ["left", "top"], "field": "T", "resistance": 1}],
            },
            "no region",
        ),
        (
            {
                "regions": HALVES,
                "contacts": [{"between": ["left", "right"], "field": "T", "resistance": -1}],
            },
            "not be negative",
        ),
    ],
)
def test_mistakes(tmp_path, keys, message):
    shared = {"fields": ["T"], "unknown": {"a": (0, 1)}, "equations": ["laplacian(T) = a"]}
    with pytest.raises(ProblemError, match=message):
        Problem(geometry=written(tmp_path / "a.vtu", "quad", (4, 4)), **shared | keys)


def test_the_network_learns_on_a_part_by_physics_alone(tmp_path):
    keys = {
        "fields": ["T"],
        "unknown": {"q": (1, 2)},
        "equations": "laplacian(T) = 0",
        "boundaries": RIMS,
    }
    keys["conditions"] = ["T(bore) = 20", "dn(T)(rim) = q", "dn(T)(rest) = 0"]
    problem = Problem(geometry=written(tmp_path / "a.vtu", "quad9", (2, 8), ring), **keys)
    fit(problem, tmp_path / "model", teach="never", steps=1000, inverse=False, progress=False)
    model, r = load(tmp_path / "model"), torch.linspace(1.01, 1.99, 9).double()
    assert (model.emulator, model.audit.status, model.audit.taught) == ("network", "passed", False)
    found = model.predict(torch.stack([0.6 * r, 0.8 * r], 1), {"q": 1.5}).mean.flatten()
    torch.testing.assert_close(found, 20 + 3 * r.log(), rtol=0, atol=0.01)


def test_the_network_says_what_it_cannot_keep(tmp_path):
    keys = {
        "geometry": written(tmp_path / "a.vtu", "quad", (2, 2)),
        "fields": ["T"],
        "regions": HALVES,
    }
    keys |= {"equations": "div(where(left, 1, 3) * grad(T)) = 1", "conditions": "T(rest) = 0"}
    with pytest.warns(RgnpWarning) as caught:
        fit(Problem(**keys), steps=2, audit=0, progress=False)
    assert any("does not keep the flux continuous" in str(warning.message) for warning in caught)
    contacts = [{"between": ["left", "right"], "field": "T", "resistance": 1}]
    with pytest.raises(InputError, match="cannot jump across a contact"):
        fit(Problem(**keys, contacts=contacts), steps=2)


def test_a_point_just_outside_has_the_value_just_inside(block):
    x = torch.rand(400, 3, dtype=torch.float64)
    x[:, 0] = 1 + torch.logspace(-13, -7, 400, dtype=torch.float64)
    torch.testing.assert_close(
        block.predict(x, {"h": 2}).mean.flatten(), 1 - 2 * x[:, 0] / 3, rtol=0, atol=1e-4
    )


def test_many_points_are_sorted_into_near_and_far_by_their_radius(tmp_path):
    path = written(tmp_path / "tube.vtu", "hexahedron27", (2, 8, 1), ring)
    keys = {"fields": ["T"], "equations": "laplacian(T) = 1", "conditions": "T(rest) = 0"}
    domain = pde_of(Problem(geometry=path, **keys)).domain
    unit = torch.rand(1, 20_000, 3, dtype=torch.float64)
    gaps = (domain.from_unit(unit)[..., :2].norm(dim=2) - 1.5).abs() - 0.5
    is_near = domain.is_near(unit, unit.new_zeros(1, 0), 0.01)  # of the box, whose side is 2
    assert is_near[gaps < 0.001].all() and not is_near[gaps > 0.021].any()
