"""The classical solver against closed forms and published values."""

from pathlib import Path

import numpy as np
import pytest
import torch
from problems import HEAT, heat_exact
from scipy import integrate

from benchmarks.accuracy import verdicts
from rgnp_fast import InputError, Problem, SolverError, solve

EXAMPLES = Path(__file__).parents[2] / "examples"
ONE = [
    "layers",
    "point_source",
    "tent",
    "slug",
    "korendijk",
    "beam",
    "helmholtz",
    "column",
    "poisson",
    "burgers",
    "ode_system",
    "logistic",
    "wall",
    "ring",
    "string",
    "clamped_beam",
    "dispersion",
    "radiation",
    "three_layers",
    "moving_joint",
    "doses",
    "hot_half",
    "late_switch",
    "logged_wall",
    "sphere",
    "outflow_layer",
    "catalyst",
    "quench",
    "stiff",
    "total_mass",
]
TWO = [
    "ell",
    "inclusion",
    "pipe",
    "cooled_plate",
    "mixed_derivative",
    "supported_plate",
    "heater_strip",
    "wedge",
]
ROD = {"domain": {"x": (0, 1)}, "fields": ["u"]}
SQUARE = {"domain": {"x": (0, 1), "y": (0, 1)}, "fields": ["u"]}
LAPLACE = "dx(dx(u)) + dy(dy(u))"
INSULATED = [f"d{c}(u)({c}={end}) = 0" for c in "xy" for end in (0, 1)]


@pytest.mark.parametrize("name", ONE + TWO)
def test_the_tolerance_is_met_and_the_estimate_is_honest(name):
    x, params, truth = next(verdicts.draws(name, 1))
    found = solve(verdicts.known(name).problem, x, params, tolerance=1e-3, outputs=list(truth))
    for column, exact in enumerate(truth.values()):
        unit = exact.std() if exact.std() > 1e-6 * verdicts.rms(exact) else verdicts.rms(exact)
        error = verdicts.rms(found.value[0, :, column].numpy() - exact) / unit
        assert error <= min(1e-3, 3 * found.error[0, column] + 2e-5)


def test_radiation_settles_above_absolute_zero():
    for x, params, truth in verdicts.draws("radiation", 12):
        found = solve(verdicts.known("radiation").problem, x, params).value.flatten()
        np.testing.assert_allclose(found, truth["u"], rtol=1e-4)


def test_robertsons_stiff_reaction():
    problem = Problem(
        domain={"t": (0, 40)},
        fields=["a", "b", "c"],
        equations=[
            "dt(a) = 1e4*b*c - 0.04*a",
            "dt(b) = 0.04*a - 1e4*b*c - 3e7*b^2",
            "dt(c) = 3e7*b^2",
        ],
        conditions=["a(t=0) = 1", "b(t=0) = 0", "c(t=0) = 0"],
    )

    def rate(_, u):
        first, third = 1e4 * u[1] * u[2] - 0.04 * u[0], 3e7 * u[1] ** 2
        return first, -first - third, third

    wanted = integrate.solve_ivp(rate, (0, 40), [1, 0, 0], "BDF", rtol=1e-8, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(solve(problem, [40]).value.flatten(), wanted, rtol=1e-4)


def test_nafems_t4():
    found = solve(EXAMPLES / "cooled_plate.toml", [[0.6, 0.2]], [750], tolerance=1e-3)
    assert found.value.item() == pytest.approx(18.25, abs=0.01)


def test_kovasznay_flow():
    k = 20 - (400 + 4 * np.pi**2) ** 0.5
    exact = {"u": "1 - exp(k*x) * cos(2*pi*y)", "v": "k/(2*pi) * exp(k*x) * sin(2*pi*y)"}
    problem = Problem(
        domain=SQUARE["domain"],
        fields=["u", "v", "p"],
        define={"k": k},
        equations=[
            *(
                f"u*dx({f}) + v*dy({f}) + d{c}(p) = (dx(dx({f})) + dy(dy({f}))) / 40"
                for f, c in ("ux", "vy")
            ),
            "dx(u) + dy(v) = 0",
        ],
        conditions=[f"{f}({c}={end}) = {exact[f]}" for f in "uv" for c in "xy" for end in (0, 1)]
        + ["p(x=0, y=0) = 0"],
    )
    x, y = np.random.default_rng(0).random((2, 300))
    u, _, p = solve(problem, np.c_[x, y], tolerance=1e-3).value[0].T.numpy()
    assert verdicts.rms(u - 1 + np.exp(k * x) * np.cos(2 * np.pi * y)) < 1e-3 * u.std()
    assert verdicts.rms(p - (1 - np.exp(2 * k * x)) / 2) < 1e-3 * p.std()


def test_three_coordinates_of_space():
    problem = Problem(
        domain=dict.fromkeys("xyz", (0, 1)),
        fields=["u"],
        equations=[f"{LAPLACE} + dz(dz(u)) = -3*pi^2 * sin(pi*x) * sin(pi*y) * sin(pi*z)"],
        conditions=[f"u({c}={end}) = 0" for c in "xyz" for end in (0, 1)],
    )
    x = torch.rand(300, 3).double()
    exact = (torch.pi * x).sin().prod(1)
    assert (solve(problem, x, tolerance=3e-2).value.flatten() - exact).std() < 3e-2 * exact.std()


def test_a_narrow_source_has_all_its_heat():
    source = "exp(-((x - 0.37)^2 + (y - 0.61)^2) / (2 * 0.003^2)) / (2*pi * 0.003^2)"
    problem = Problem(
        **SQUARE,
        equations=[f"-({LAPLACE}) = {source}"],
        conditions=["u(x=0) = 0", *INSULATED[1:]],
        outputs={"heat": "integral(dx(u)(x=0), y)"},
    )
    assert solve(problem, None, outputs=["heat"], tolerance=1e-2).value.item() == pytest.approx(
        1, abs=0.01
    )


def test_a_batch_on_two_cores_is_as_on_one():
    x, kappa = torch.rand(50, 2).double(), torch.linspace(0.05, 0.5, 12).double()[:, None]
    threads, found = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            found.append(solve(Problem(**HEAT), x, kappa, 1.5).value)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(found[0], found[1], rtol=0, atol=1e-12)
    torch.testing.assert_close(found[0], heat_exact(x, kappa[:, None], 1.5), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "keys, message",
    [
        (SQUARE | {"equations": [f"{LAPLACE} = 1"], "conditions": INSULATED}, "does not exist"),
        (SQUARE | {"equations": [f"{LAPLACE} = 0"], "conditions": INSULATED}, "not unique"),
        (
            SQUARE
            | {
                "equations": [f"{LAPLACE} = 0"],
                "conditions": ["u(x=0) = 0", "u(x=1) = 1", "u(y=0) = x"],
            },
            "y=1 has no condition",
        ),
        (
            ROD | {"equations": ["dx(u) = 2 * u^2"], "conditions": ["u(x=0) = 1"]},
            "blows up.*x = 0.5",
        ),
        (
            ROD
            | {
                "equations": ["-dx(dx(u)) = 5 * exp(u)"],
                "conditions": ["u(x=0) = 0", "u(x=1) = 0"],
            },
            "none may exist",
        ),
    ],
)
def test_what_cannot_be_solved_is_named(keys, message):
    with pytest.raises(SolverError, match=message):
        solve(Problem(**keys), [[0.5] * len(keys["domain"])], tolerance=1e-2)


def test_a_zero_solution_is_named():
    problem = Problem(
        **ROD, equations=["-dx(dx(u)) = 5*u"], conditions=["u(x=0) = 0", "u(x=1) = 0"]
    )
    with pytest.warns(UserWarning, match="zero everywhere"):
        solve(problem, [0.5])


@pytest.mark.parametrize(
    "x, tolerance, message", [([[2, 0]], 1e-3, "inside"), ([[0, 0]], 0, "tolerance")]
)
def test_bad_arguments(x, tolerance, message):
    with pytest.raises(InputError, match=message):
        solve(Problem(**HEAT), x, 0.2, 1, tolerance=tolerance)
