"""The exponents of a solution beside an edge, against Williams's, and what follows for an extreme there."""

import numpy as np
import pytest
from mesh_samples import written

from rgnp_fast import Problem, SolverError, solve
from rgnp_fast.solver.adaptivity.wedges import least_exponent

LAPLACE = np.eye(2)[None, :, None]


def plane_strain(nu):
    one = np.eye(2)
    shear = np.einsum("fg,ij->figj", one, one) + np.einsum("fj,ig->figj", one, one)
    return shear + 2 * nu / (1 - 2 * nu) * np.einsum("fi,gj->figj", one, one)


@pytest.mark.parametrize(
    "factors, degrees, held, exponent",
    [
        (LAPLACE, 270, (True, True), 2 / 3),
        (LAPLACE, 180, (True, False), 1 / 2),
        (LAPLACE, 90, (True, False), 1),
        (plane_strain(0.3), 270, (False, False), 0.5445),
        (plane_strain(0.3), 90, (True, False), 0.7112),
    ],
)
def test_the_least_exponent(factors, degrees, held, exponent):
    is_held = np.repeat(np.array(held)[:, None], len(factors), 1)
    assert least_exponent(factors, np.radians(degrees), is_held) == pytest.approx(
        exponent, abs=2e-4
    )


def steepest(tmp_path, conditions, output="maximum(norm(grad(T)))"):
    problem = Problem(
        geometry=written(tmp_path / "a.vtu", "tetra", (4, 2, 2), lambda x, y, z: (2 * x, y, z)),
        boundaries={"patch": "z < 0.001 and x < 1"},
        regions={"far": "x > 1.5"},
        fields=["T"],
        equations="laplacian(T) = 0",
        conditions=[*conditions, "T(x=2) = 1", "dn(T)(rest) = 0"],
        outputs={"steepest": output},
    )
    return solve(problem, None, outputs=["steepest"], tolerance=0.02).value.item()


def test_a_slope_is_infinite_where_a_held_patch_ends_on_a_flat_face(tmp_path):
    with pytest.raises(SolverError, match=r"steepest is infinite.*\(x=1(\.0\d*)?, y=.*z=0"):
        steepest(tmp_path, ["T(patch) = 0"])
    assert 0.5 < steepest(tmp_path, ["T(patch) = 0"], "maximum(norm(grad(T)), far)") < 1


def test_it_is_finite_where_a_held_face_meets_the_others_squarely(tmp_path):
    assert steepest(tmp_path, ["T(x=0) = 0"]) == pytest.approx(0.5, rel=1e-4)
