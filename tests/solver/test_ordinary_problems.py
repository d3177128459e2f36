"""Problems from textbooks, written as their readers would, against closed forms."""

import numpy as np
import pytest
from scipy import special

from rgnp_fast import Problem, ProblemError, SolverError, solve

LINE = np.linspace(0.02, 0.98, 25)
UNIT = {"x": (0, 1), "t": (0, 1)}


def solved(x, tolerance=1e-4, **keys):
    names = keys.get("outputs")
    return solve(Problem(**keys), x, tolerance=tolerance, outputs=names).value[0].numpy().T


@pytest.mark.parametrize(
    "equation, exact",
    [
        ("dr(dr(u)) + dr(u)/r - u/r^2 = 0", LINE),
        ("dr(dr(u)) + dr(u)/r - 4*u/r^2 = 0", LINE**2),
        ("dr(dr(u)) + dr(u)/r = 4", LINE**2),
        ("dr(dr(u)) + dr(u)/r = 1/r", LINE),
        ("dr(dr(u)) + 2*dr(u)/r + 2*u/r = u", np.exp(1 - LINE)),
    ],
)
def test_the_centres_condition_comes_from_the_equation(equation, exact):
    keys = {"domain": {"r": (0, 1)}, "fields": ["u"], "conditions": ["u(r=1) = 1"]}
    np.testing.assert_allclose(solved(LINE, equations=equation, **keys)[0], exact, atol=3e-4)


@pytest.mark.parametrize("a", [4])
def test_ponding_on_dry_soil(a):
    """K itself obeys a linear equation, which a sine series solves."""
    (h,) = solved(
        np.c_[LINE, 0 * LINE + 0.1],
        5e-3,
        domain={"z": (0, 1), "t": (0, 0.2)},
        fields=["h"],
        define={"K": f"exp({a}*h)"},
        equations="dt(0.05 + 0.4*K) = dz(K*(dz(h) + 1))",
        conditions=["h(t=0) = -2", "h(z=0) = -2", "h(z=1) = 0"],
    )
    dry, k = np.exp(-2 * a), np.pi * np.arange(1, 60)[:, None]
    rates = k**2 + a * a / 4
    series = (2 * k * np.cos(k) / rates * np.sin(k * LINE) * np.exp(-rates * 0.1 / (0.4 * a))).sum(
        0
    )
    share = np.exp(a * (1 - LINE) / 2) * (np.sinh(a * LINE / 2) / np.sinh(a / 2) + series)
    np.testing.assert_allclose(h, np.log(dry + (1 - dry) * share) / a, atol=5e-3)


@pytest.mark.parametrize("sign, start", [("-", 0), ("", 1)])
def test_black_scholes_with_no_curvature_far_out(sign, start):
    s = 60 + 100 * LINE
    (value,) = solved(
        np.c_[s, 0 * s + 1 - start],
        3e-3,
        domain={"S": (0, 400), "t": (0, 1)},
        fields=["V"],
        equations=f"{sign}dt(V) + 0.02*S^2*dS(dS(V)) + 0.05*S*dS(V) - 0.05*V = 0",
        conditions=[f"V(t={start}) = max(S - 100, 0)", "V(S=0) = 0", "dS(dS(V))(S=400) = 0"],
    )
    d = (np.log(s / 100) + 0.07) / 0.2
    exact = s * special.ndtr(d) - 100 * np.exp(-0.05) * special.ndtr(d - 0.2)
    np.testing.assert_allclose(value, exact, atol=0.1)


def test_terzaghis_column_needs_only_its_first_pressure():
    _, p = solved(
        np.c_[LINE, 0 * LINE + 0.2],
        1e-3,
        domain={"z": (0, 1), "t": (0, 0.5)},
        fields=["w", "p"],
        equations=["dz(dz(w) - p) = 0", "dt(dz(w)) = dz(dz(p))"],
        conditions=[
            "w(z=1) = 0",
            "dz(p)(z=1) = 0",
            "p(z=0) = 0",
            "(dz(w) - p)(z=0) = -1",
            "p(t=0) = 1",
        ],
    )
    k = np.pi * (np.arange(20)[:, None] + 0.5)
    np.testing.assert_allclose(
        p, (2 / k * np.sin(k * LINE) * np.exp(-0.2 * k * k)).sum(0), atol=1e-3
    )


def test_a_contact_resistance_makes_the_temperature_jump():
    x = 0.1 * LINE + 0.001
    temperature, flux = solved(
        x,
        domain={"x": (0, 0.1)},
        fields=["T", "q"],
        equations=["dx(T) = -q/50 - 0.003*q*delta(x - 0.05)", "dx(q) = 0"],
        conditions=["T(x=0) = 100", "T(x=0.1) = 0"],
    )
    np.testing.assert_allclose(flux, 2e4, rtol=1e-4)
    np.testing.assert_allclose(temperature, 100 - 400 * x - 60 * (x > 0.05), atol=0.01)


def test_the_form_that_is_advised_for_an_integral_in_an_equation_works():
    keys = {"domain": UNIT, "conditions": ["n(t=0) = 2*x"]}
    with pytest.raises(ProblemError, match=r"dx\(m\) = 0 and the condition m\(x=0\) = integral"):
        Problem(fields=["n"], equations="dt(n) = -n*integral(n, x)", **keys)
    keys["conditions"].append("m(x=0) = integral(n, x)")
    n, _ = solved(
        np.c_[LINE, LINE], fields=["n", "m"], equations=["dt(n) = -n*m", "dx(m) = 0"], **keys
    )
    np.testing.assert_allclose(n, 2 * LINE / (1 + LINE), atol=1e-4)


def test_the_form_that_is_advised_for_a_faces_value_in_an_equation_works():
    keys = {"domain": UNIT, "conditions": ["u(x=0) = 0", "u(x=1) = 1 + t", "s(t=0) = 1"]}
    equations = ["dx(dx(u)) = 0", "s*dt(s) = dx(u)(x=1)"]
    with pytest.raises(ProblemError, match=r"dx\(g\) = 0, and a condition such as g\(x=1\) = dx"):
        Problem(fields=["u", "s"], equations=equations, **keys)
    keys["conditions"].append("g(x=1) = dx(u)(x=1)")
    equations[1:] = "s*dt(s) = g", "dx(g) = 0"
    s = solved(np.c_[LINE, LINE], fields=["u", "s", "g"], equations=equations, **keys)[1]
    np.testing.assert_allclose(s, 1 + LINE, atol=1e-4)


def test_a_travelling_jump_is_named():
    conditions = ["u(t=0) = 0", "u(x=0) = 1"]
    with pytest.raises(SolverError, match="a jump travels"):
        solved(
            [[0.5, 0.9]],
            domain=UNIT,
            fields=["u"],
            equations="dt(u) + 0.7*dx(u) = 0",
            conditions=conditions,
        )


def test_an_edge_is_integrated_over_space_whatever_time_is_called():
    faces = [f"d{c}(u)({c}={end}) = 0" for c in "xy" for end in (-1, 1)]
    (total,) = solved(
        [[1, 1, 0.5], [1, 1, 3]],
        1e-2,
        domain={"x": (-1, 1), "y": (-1, 1), "tau": (0, 3)},
        fields=["u"],
        cut={"hole": "x^2 + y^2 < 0.25"},
        equations="dtau(u) = dx(dx(u)) + dy(dy(u)) + 1",
        conditions=[*faces, "dn(u)(hole) = 0", "u(tau=0) = 0"],
        outputs={"rim": "integral(u, hole)"},
    )
    np.testing.assert_allclose(total, [0.5 * np.pi, 3 * np.pi], rtol=1e-3)


@pytest.mark.parametrize("rate, half", [(10, 0.05), (100, 0.05), (30, 0.002)])
def test_saturating_uptake_is_not_solved_beyond_its_pole(rate, half):
    c, slope = solved(
        LINE[:, None],
        domain={"x": (0, 1)},
        fields=["c"],
        equations=f"dx(dx(c)) = {rate} * c / ({half} + c)",
        conditions=["c(x=1) = 1", "dx(c)(x=0) = 0"],
        outputs={"value": "c", "slope": "dx(c)"},
    )
    # The first integral, for a c that has died out by x = 0.
    assert c.min() > -1e-4
    exact = 2 * rate * (c - half * np.log1p(c / half))
    np.testing.assert_allclose(slope**2, exact, atol=2e-3 * exact.max())


def test_a_denominator_may_change_sign_where_its_term_stays_finite():
    factor, exact = "sin(u - 0.5) / (u - 0.5)", "1 - 6 * x * (1 - x)"
    keys = {
        "equations": f"dx(dx(u)) + {factor} = 12 + {factor.replace('u', 'exact')}",
        "conditions": ["u(x=0) = 1", "u(x=1) = 1"],
    }
    (u,) = solved(
        LINE[:, None], domain={"x": (0, 1)}, fields=["u"], define={"exact": exact}, **keys
    )
    np.testing.assert_allclose(u, 1 - 6 * LINE * (1 - LINE), atol=1e-3)


def test_data_with_an_angle_that_reaches_its_branch_cut():
    exact = "(x^2 + y^2)^(1/3) * sin(2 * atan2(y, x) / 3)"
    keys = {"domain": {"x": (-2, 2), "y": (0, 1)}, "fields": ["u"], "equations": "laplacian(u) = 0"}
    found = solve(Problem(**keys, conditions=[f"u(rest) = {exact}"]), [[-0.3, 0.4]], tolerance=1e-3)
    assert found.value.item() == pytest.approx(
        0.25 ** (1 / 3) * np.sin(2 * np.arctan2(0.4, -0.3) / 3), rel=1e-3
    )


def test_a_source_that_is_capped_by_its_field():
    keys = {"domain": {"t": (0, 2)}, "fields": ["u"], "conditions": ["u(t=0) = 0"]}
    found = solve(Problem(**keys, equations="dt(u) = where(u > 0.8, 0.8 / u, 1)"), [[2.0]])
    assert found.value.item() == pytest.approx(np.sqrt(0.8**2 + 1.6 * 1.2), rel=1e-4)
