"""Extremes and integrals see what lies between their points: jumps, walls, peaks and narrow weights."""

import math

import numpy as np
import pytest
import torch
from closed_forms import Formulas
from mesh_samples import written

from benchmarks.accuracy import drawn
from rgnp_fast import InputError, Problem, ProblemError, RgnpWarning, SolverError, fit, load, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*disagree")
ROD = {"domain": {"x": (0, 1)}, "fields": ["u"], "conditions": ["u(rest) = 0"]}
SQUARE = {"domain": {"x": (0, 1), "y": (0, 1)}, "fields": ["u"]}


def solved(parameters=None, tolerance=1e-4, **keys):
    found = solve(
        Problem(**keys), None, parameters, outputs=list(keys["outputs"]), tolerance=tolerance
    )
    return found.value.flatten().tolist()


def by_both(parameters, **keys):
    """The outputs from the solver, and from a basis."""
    model = fit(Problem(**keys), inverse=False, progress=False)
    assert model.audit.status == "passed"
    predicted = model.predict(None, parameters, outputs=list(keys["outputs"])).mean
    return solved(parameters, **keys), predicted.flatten().tolist()


def test_drawn_peaks_and_weights_are_right_or_told():
    outcomes = [drawn.judged(drawn.in_an_output(seed)) for seed in range(10)]
    assert [own for own in outcomes if own.kind == drawn.WRONG] == []
    assert sum(own.kind == drawn.RIGHT for own in outcomes) >= 9


def test_an_extreme_keeps_to_its_side_of_a_jump():
    for found in by_both(
        {"k": 9},
        domain={"x": (0, 2)},
        fields=["T"],
        unknown={"k": (5, 10)},
        regions={"A": "x < 1", "B": "x > 1"},
        equations=["dx(where(A, 1, k) * dx(T)) = 0"],
        conditions=["T(x=0) = 0", "T(x=2) = 100"],
        outputs={
            "a": "minimum(dx(T), A)",
            "b": "maximum(dx(T), B)",
            "flux": "maximum(where(A, 1, k) * dx(T))",
        },
    ):
        assert found == pytest.approx([90, 10, 90], rel=1e-5)


def test_an_extreme_keeps_to_its_side_of_a_curved_jump():
    # An inclusion three times as conductive in an even gradient has half of that gradient.
    outside = "x - (0.3^2 / 2) * x / (x^2 + y^2)"
    found = solved(
        tolerance=2e-3,
        domain={"x": (-1, 1), "y": (-1, 1)},
        fields=["u"],
        regions={"core": "x^2 + y^2 < 0.3^2"},
        equations=["div(where(core, 3, 1) * grad(u)) = 0"],
        conditions=[f"u(rest) = {outside}"],
        outputs={"inner": "maximum(dx(u), core)", "flux": "maximum(where(core, 3, 1) * dx(u))"},
    )
    assert found == pytest.approx([0.5, 1.5], rel=0.01)


def strip(folder, **keys):
    return {
        "geometry": written(folder / "strip.vtu", "quad", (2, 1), lambda x, y: (2 * x, y)),
        "fields": ["T"],
        "regions": {"hot": "x < 1", "cold": "x > 1"},
        "contacts": [{"between": ["hot", "cold"], "field": "T", "resistance": "R"}],
        "unknown": {"R": (0, 2)},
        "equations": ["div(2 * grad(T)) = 0"],
        "conditions": ["T(x=0) = 100", "T(x=2) = 0", "dn(T)(rest) = 0"],
    } | keys


@pytest.mark.parametrize("morph", [{}, {"y": "y * (1 + R^2)"}])
def test_an_extreme_keeps_to_its_side_of_a_contact_that_may_be_perfect(tmp_path, morph):
    keys = strip(tmp_path, morph=morph, outputs={"a": "minimum(T, hot)", "b": "maximum(T, cold)"})
    for found in by_both({"R": 1}, **keys):
        assert found == pytest.approx([75, 25], rel=1e-3)
    assert solved({"R": 0}, **keys) == pytest.approx([50, 50], rel=1e-6)


@pytest.mark.parametrize(
    "equation",
    [
        "dt(T) = div(2 * grad(T)) / 4",
        "4 * dt(T) = div(2 * grad(T))",
        "4 * dt(T) = 2 * laplacian(T)",
        "dt(T) = div(2 * grad(T)) / where(hot, 4, 0.5)",
    ],
)
def test_a_contact_takes_the_flux_under_div(tmp_path, equation):
    keys = strip(tmp_path, domain={"t": (0, 100)}, equations=[equation])
    keys["conditions"] += ["T(t=0) = 100 - 50 * x"]
    found = solve(Problem(**keys), [[0.5, 0.5, 100]], {"R": 1}, tolerance=1e-2)
    assert found.value.item() == pytest.approx(87.5, rel=1e-4)


def test_a_brief_peak_counts_in_a_design():
    problem = Problem(
        domain={"x": (0, 1), "t": (0, 10)},
        fields=["u"],
        unknown={"q": (0.5, 2)},
        equations=["dt(u) = dx(dx(u))"],
        conditions=[
            "u(t=0) = 0",
            "u(x=0) = q * (exp(-((t - 3.3) / 0.02)^2) + 0.05 * t)",
            "u(x=1) = 0",
        ],
        outputs={"peak": "maximum(u, x, t)"},
    )
    best = fit(problem, inverse=False, progress=False).optimize(
        maximize="q", over=["q"], subject_to=["peak <= 1"]
    )
    assert best.parameters["q"] == pytest.approx(1 / 1.165, rel=1e-4)
    assert best.solved["peak"] == pytest.approx(1, rel=1e-4)


def test_fields_with_no_mesh_have_the_peaks_of_their_data():
    spot = "exp(-((x - 0.37) / 0.0005)^2)"
    keys = SQUARE | {"equations": "laplacian(u) = 0", "outputs": {"top": "maximum(u)"}}
    model = Formulas(
        keys | {"conditions": [f"u(y=0) = {spot}", "dn(u)(rest) = 0"]}, f"{spot} * (1 - y) + x / 2"
    )
    assert model.output(
        "top", torch.zeros(1, 1, 2).double(), torch.zeros(1, 0).double()
    ).item() == pytest.approx(1.185)


def test_a_value_at_a_wall_is_read_on_it():
    keys = {
        "domain": {"r": (1e-7, 1)},
        "symmetry": "spherical",
        "fields": ["c"],
        "equations": "laplacian(c) = 0",
    }
    assert solved(
        **keys, conditions=["c(r=1e-7) = 1", "c(r=1) = 0"], outputs={"c0": "c(r=1e-7)"}
    ) == pytest.approx([1])
    layer = ROD | {"unknown": {"Pe": (1e6, 2e6)}, "equations": "dx(u) = dx(dx(u)) / Pe + 1"}
    for found in by_both(
        {"Pe": 1.8e6}, **layer, outputs={"slope": "dx(u)(x=1)", "least": "minimum(dx(u))"}
    ):
        assert found == pytest.approx([1 - 1.8e6] * 2, rel=1e-4)


@pytest.mark.parametrize("kind", [None, "triangle"])
def test_an_integral_follows_a_test_on_a_field_and_a_narrow_weight(tmp_path, kind):
    shape = (
        {"geometry": written(tmp_path / "a.vtu", kind, (2, 2)), "fields": ["u"]} if kind else SQUARE
    )
    found = solved(
        **shape,
        equations="laplacian(u) = 4",
        conditions=["u(rest) = (x - 0.4)^2 + (y - 0.5)^2"],
        outputs={
            "disc": "integral(where(u < 0.09, 1, 0))",
            "left": "integral(where(x < 0.31, 1 + 0 * u, 0) * (1 + u - u))",
            "spot": "integral(u * exp(-((x - 0.7)^2 + (y - 0.2)^2) / 1e-8)) / (pi * 1e-8)",
            "top": "maximum(u + 2 * exp(-((x - 0.7)^2 + (y - 0.2)^2) / 1e-8))",
        },
        tolerance=1e-3,
    )
    assert found == pytest.approx([0.09 * np.pi, 0.31, 0.18, 2.18], rel=2e-4)


def test_a_narrow_weight_in_a_solid_part(tmp_path):
    weight = "exp(-((x - 0.7)^2 + (y - 0.2)^2 + (z - {})^2) / 1e-6)"
    found = solved(
        geometry=written(tmp_path / "a.vtu", "hexahedron", (1, 1, 1)),
        boundaries={"top": "z > 0.99"},
        fields=["u"],
        equations="laplacian(u) = 0",
        conditions=["u(top) = x + z", "u(rest) = x + z"],
        outputs={
            "inside": f"integral(u * {weight.format(0.4)}) / (pi * 1e-6)^1.5",
            "on_top": f"integral(u * {weight.format(1)}, top) / (pi * 1e-6)",
        },
        tolerance=1e-2,
    )
    assert found == pytest.approx([1.1, 1.7], rel=1e-3)


def test_a_narrow_weight_that_moves_warns_where_it_cannot_be_followed():
    output = "integral(u * exp(-((x - s) / 1e-4)^2), x)"
    model = Formulas(
        ROD | {"unknown": {"s": (0, 1)}, "equations": "dx(dx(u)) = 0", "outputs": {"f": output}},
        "x",
    )

    def read(params):
        return model.output("f", params.new_zeros(1, 1, 1), params).sum()

    params = torch.tensor([[0.3]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(read(params), params)[0].item() == pytest.approx(
        1e-4 * math.sqrt(math.pi), rel=1e-3
    )
    with pytest.warns(RgnpWarning, match="only sampled"):
        torch.func.grad(read)(params)


ELL = {"domain": {"x": (-1, 1), "y": (-1, 1)}, "fields": ["u"], "conditions": ["u(rest) = 0"]}
ELL |= {"equations": "-laplacian(u) = 1", "outputs": {"steepest": "maximum(norm(grad(u)))"}}


def test_an_infinite_extreme_is_named_with_its_place_and_the_rest_is_delivered(tmp_path):
    keys = ELL | {"outputs": ELL["outputs"] | {"total": "integral(u)"}}
    problem, words = (
        Problem(**keys, cut={"notch": "x > 0 and y > 0"}),
        r"steepest is infinite.*\(x=0, y=0\)",
    )
    with pytest.warns(RgnpWarning, match=words):
        fit(problem, out=tmp_path / "model", inverse=False, progress=False)
    model = load(tmp_path / "model")
    assert model.audit.status == "failed"
    assert model.audit.verdicts == {"u": "passed", "total": "passed", "steepest": "failed"}
    # The energy of this classic problem is 0.2140758.
    assert model.predict(None, outputs=["total"]).mean.item() == pytest.approx(0.2140758, rel=2e-3)
    with pytest.raises(InputError, match=words):
        model.predict(None, outputs=["steepest"])
    with pytest.raises(SolverError, match=words):
        solve(problem, None, outputs=["steepest"], tolerance=1e-3)


def test_a_steep_extreme_that_is_finite_is_not():
    # Between circles of radii 0.002 and 1, the slope of log(r) is greatest on the inner one.
    keys = ELL | {"equations": "laplacian(u) = 0", "conditions": ["u(rest) = log(x^2 + y^2) / 2"]}
    assert solved(**keys, cut={"hole": "x^2 + y^2 < 0.002^2"}, tolerance=3e-3) == pytest.approx(
        [500], rel=0.01
    )


def test_a_point_that_a_morph_takes_out_of_the_part(tmp_path):
    keys = strip(tmp_path, morph={"x": "x * (1.2 - R / 4)"}, outputs={"probe": "T(x=1.9, y=0.5)"})
    keys["conditions"] = ["T(rest) = x"]
    with pytest.raises(
        ProblemError, match=r"probe is read at \(x=1.9, y=0.5\), which is outside the part for R"
    ):
        fit(Problem(**keys))
    with pytest.raises(SolverError, match="outside the part"):
        solved({"R": 2}, **keys)
