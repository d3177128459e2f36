"""An integral that involves no field stands wherever a number can."""

import numpy as np
import pytest
from mesh_samples import written

from rgnp_fast import Problem, ProblemError, SolverError, solve

LINE = {"domain": {"x": (0, 2)}, "fields": ["u"], "unknown": {"a": (1, 2)}}
ENDS = ["u(x=0) = 0", "u(x=2) = 0"]


@pytest.mark.parametrize(
    "equation, middle",
    [
        ("-dx(dx(u)) = 2 * integral(a * x + 1, x)", lambda a: 2 * a + 2),
        ("-dx(mean(x^2) * dx(u)) = 2", lambda a: 3 / 4),
        ("-dx(dx(u)) = 2 * integral(exp(a * x), x)", lambda a: np.expm1(2 * a) / a),
    ],
)
def test_in_an_equation(equation, middle):
    problem = Problem(equations=equation, conditions=ENDS, **LINE)
    assert solve(problem, [[1.0]], [1.3]).value.item() == pytest.approx(middle(1.3), 1e-5)


def test_an_interpolated_one_is_refused_far_beyond_the_prior():
    problem = Problem(equations="dx(dx(u)) = integral(exp(a * x), x)", conditions=ENDS, **LINE)
    with pytest.raises(SolverError):
        solve(problem, [[1.0]], [5.0])


def test_one_that_is_not_smooth_in_a_parameter_is_refused():
    with pytest.raises(ProblemError, match="cannot be worked out beforehand"):
        Problem(equations="dx(dx(u)) = integral(abs(2 * a - 3) ^ x, x)", conditions=ENDS, **LINE)


def test_a_definition_sees_the_cuts():
    problem = Problem(
        domain={"x": (0, 1), "y": (0, 1)},
        fields=["u"],
        cut={"hole": "(x - 0.5)^2 + (y - 0.5)^2 < 0.04"},
        define={"area": "integral(1)"},
        equations="laplacian(u) = 0",
        conditions=["u(rest) = area"],
    )
    assert solve(problem, [[0.1, 0.1]]).value.item() == pytest.approx(1 - 0.04 * np.pi, 1e-4)


def test_a_load_is_spread_over_a_face_that_a_morph_stretches(tmp_path):
    problem = Problem(
        geometry=written(tmp_path / "a.vtu", "hexahedron", (1, 1, 1)),
        fields=["T"],
        unknown={"P": (1, 2), "w": (1, 3)},
        morph={"y": "w * y"},
        equations="laplacian(T) = 0",
        conditions=["T(x=0) = 0", "dn(T)(face_6) = P / integral(1, face_6)", "dn(T)(rest) = 0"],
    )
    assert solve(problem, [[1.0, 0.5, 0.5]], [1.5, 2.5]).value.item() == pytest.approx(0.6, 1e-6)
