"""Features that fall between samples: in time, in space, and in a field's value."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from rgnp_fast import Problem, SolverError, solve
from rgnp_fast.forward.effort import Effort

TOLERANCE = 1e-3
INSULATED = ["dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]
LINE = np.linspace(0.003, 0.997, 200)
# Each has an area of 1 in s: its text, and its integral from minus infinity.
SHAPES = {
    "bell": ("exp(-(s)^2) / sqrt(pi)", lambda s: (1 + special.erf(s)) / 2),
    "box": ("where(abs(s) < 0.5, 1, 0)", lambda s: np.clip(s + 0.5, 0, 1)),
    "round box": ("where((s)^2 < 0.25, 1, 0)", lambda s: np.clip(s + 0.5, 0, 1)),
    "sech": ("(1 - tanh(s)^2) / 2", lambda s: (1 + np.tanh(s)) / 2),
    "lorentz": ("1 / (pi * (1 + (s)^2))", lambda s: 0.5 + np.arctan(s) / np.pi),
}
features = st.tuples(
    st.sampled_from(list(SHAPES)),
    st.integers(200, 800).map(lambda n: n / 1009),
    st.integers(-70, -20).map(lambda n: 10 ** (n / 10)),
)


def pulse(shape, variable, centre, width):
    text, integral = SHAPES[shape]
    text = text.replace("(s)", f"(({variable} - {centre!r}) / {width!r})")
    return f"({text}) / {width!r}", lambda at: integral((at - centre) / width)


def error_of(equation, conditions, x, exact, **keys):
    domain = {c: (0, 1) for c in "xyt" if f"d{c}(" in equation}
    problem = Problem(
        domain=domain, fields=["u"], equations=equation, conditions=conditions, **keys
    )
    found = solve(problem, x, tolerance=TOLERANCE).value.flatten().numpy()
    return np.sqrt(np.mean((found - exact) ** 2)) / np.std(exact)


def in_time(*feature):
    text, heat = pulse(feature[0], "t", *feature[1:])
    equation, exact = f"dt(u) = dx(dx(u)) + 1 + {text}", LINE + heat(LINE) - heat(0)
    return error_of(equation, [*INSULATED, "u(t=0) = 0"], np.c_[LINE[::-1], LINE], exact)


def in_space(*feature):
    """The flux is the heat so far, and the field its integral."""
    text, heat = pulse(feature[0], "x", *feature[1:])
    near = feature[1] + feature[2] * np.sinh(np.linspace(-17, 17, 40001))
    x = np.unique(np.r_[0, 1, near[(near > 0) & (near < 1)]])
    flux = heat((x[1:] + x[:-1]) / 2) - heat(0) + (x[1:] + x[:-1]) / 2
    exact = np.interp(LINE, x, np.r_[0, np.cumsum(flux * np.diff(x))])
    return error_of(f"dx(dx(u)) = 1 + {text}", ["u(x=0) = 0", INSULATED[0]], LINE, exact)


def in_value(*feature):
    """A latent heat of 1: u plus the heat taken up so far rises at the rate 2."""
    text, heat = pulse(feature[0], "u", *feature[1:])
    exact = [optimize.brentq(lambda u, t=t: u + heat(u) - heat(0) - 2 * t, 0, 3) for t in LINE]
    return error_of(f"(1 + {text}) * dt(u) = 2", ["u(t=0) = 0"], LINE, exact)


def in_enthalpy(_, centre, width):
    def enthalpy(u):
        return u + np.tanh((u - centre) / width) / 2

    exact = [optimize.brentq(lambda u, t=t: enthalpy(u) - enthalpy(0) - 2 * t, 0, 3) for t in LINE]
    equation = f"dt(u + tanh((u - {centre!r}) / {width!r}) / 2) = 2"
    return error_of(equation, ["u(t=0) = 0"], LINE, exact)


@pytest.mark.parametrize("error", [in_time, in_space, in_value, in_enthalpy])
@settings(max_examples=7)
@given(features)
def test_a_narrow_feature_is_followed(error, feature):
    assert error(*feature) < 3 * TOLERANCE


def in_conductivity(*feature):
    """Kirchhoff's transform of the field is linear in x."""
    text, area = pulse(feature[0], "u", *feature[1:])
    total = 1 + area(1) - area(0)
    exact = [optimize.brentq(lambda u, x=x: u + area(u) - area(0) - total * x, 0, 1) for x in LINE]
    return error_of(f"dx((1 + {text}) * dx(u)) = 0", ["u(x=0) = 0", "u(x=1) = 1"], LINE, exact)


def test_a_narrow_band_of_conductivity_is_followed_and_seldom_refused(monkeypatch):
    """Newton's method can fail on a band that holds half of the flux in a hair's breadth."""
    monkeypatch.setattr(Effort, "limit", lambda *_: 3.0)
    errors, refused = [], []
    for feature in [
        ("bell", 0.41, 0.02),
        ("lorentz", 0.3, 0.01),
        ("sech", 0.55, 0.03),
        ("sech", 0.63, 1e-5),
    ]:
        try:
            errors.append(in_conductivity(*feature))
        except SolverError:
            refused.append(feature)
    assert max(errors) < 3 * TOLERANCE
    assert refused in ([], [("sech", 0.63, 1e-5)])


def test_a_faint_pulse_is_found_beside_a_strong_one():
    (first, early), (second, late) = pulse("bell", "t", 0.3, 1e-7), pulse("bell", "t", 0.7, 1e-4)
    exact = early(LINE) + late(LINE)
    assert error_of(f"dt(u) = {first} + {second}", ["u(t=0) = 0"], LINE, exact) < TOLERANCE


def test_one_row_of_a_long_table_is_found():
    t = np.linspace(0, 1, 20001)
    rows = np.c_[t, 1 + 20000 * (np.arange(len(t)) == 7777)].tolist()
    exact = LINE + (t[7777] < LINE)
    assert error_of("dt(u) = q(t)", ["u(t=0) = 0"], LINE, exact, tables={"q": rows}) < 3 * TOLERANCE


@pytest.mark.parametrize(
    "source",
    [
        "where((x - 0.37)^2 + (y - 0.61)^2 < 1e-10, 1e10 / pi, 0)",
        "exp(-((x - 0.37)^2 + (y - 0.61)^2) / 1e-10) * 1e10 / pi",
    ],
)
def test_a_tiny_source_in_a_plane_has_all_its_heat(source):
    problem = Problem(
        domain={"x": (0, 1), "y": (0, 1)},
        fields=["u"],
        equations=[f"-dx(dx(u)) - dy(dy(u)) = {source}"],
        conditions=["u(x=0) = 0", "dx(u)(x=1) = 0", "dy(u)(y=0) = 0", "dy(u)(y=1) = 0"],
        outputs={"heat": "integral(dx(u)(x=0), y)"},
    )
    assert solve(problem, None, outputs=["heat"], tolerance=1e-2).value == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.parametrize("shape", ["bell", "box"])
def test_a_thin_source_that_travels_is_refused(shape):
    source, _ = pulse(shape, "x", 0.0, 1e-6)
    equation = f"dt(u) = dx(dx(u)) + {source.replace('(x - ', '(x - 0.7*t - ')}"
    with pytest.raises(SolverError, match="narrow"):
        error_of(equation, [*INSULATED, "u(t=0) = 0"], [[0.5, 0.5]], 0)


@pytest.mark.parametrize("latent", [0.5, 2])
def test_latent_heat_as_a_band_of_capacity(latent):
    problem = Problem(
        domain={"x": (0, 1), "t": (0, 1)},
        fields=["u"],
        equations=f"(1 + where(abs(u) < 0.05, {latent}/0.1, 0)) * dt(u) = dx(dx(u)) + 4",
        conditions=[*INSULATED, "u(t=0) = -1"],
    )
    assert solve(problem, [[0.5, 1]]).value.item() == pytest.approx(3 - latent, abs=3e-4)


def test_a_freezing_slab_keeps_its_plateau():
    """It is thin enough to cool as one lump, whose times are an integral over its temperature."""
    problem = Problem(
        domain={"x": (0, 0.005), "t": (0, 2000)},
        fields=["T"],
        equations="dt(2.7e6*T + 2e8*(1 + tanh(T/0.1))/2) = dx(200*dx(T))",
        conditions=["dx(T)(x=0) = 0", "-200*dx(T)(x=0.005) = 20*(T(x=0.005) + 50)", "T(t=0) = 50"],
    )
    edges = np.linspace(50, -45, 400001)
    enthalpy = 2.7e6 * edges + 1e8 * np.tanh(edges / 0.1)
    times = np.cumsum(-0.005 * np.diff(enthalpy) / (20 * (edges[1:] + 50)))
    found = solve(problem, np.c_[0 * LINE, 2000 * LINE]).value.flatten()
    np.testing.assert_allclose(found, np.interp(2000 * LINE, times, edges[1:]), atol=0.03)


def test_a_melting_front_moves_as_neumanns():
    problem = Problem(
        domain={"x": (0, 2), "t": (0, 1)},
        fields=["u"],
        equations="dt(u + (1 + tanh(u/0.08))/2) = dx(dx(u))",
        conditions=["u(x=0) = 1", "u(x=2) = -0.2", "u(t=0) = -0.2"],
    )

    def stefan(k):
        fluxes = 1 / special.erf(k) - 0.2 / special.erfc(k)
        return np.exp(-k * k) * fluxes - k * np.sqrt(np.pi)

    k, x = optimize.brentq(stefan, 0.1, 2), np.array([0.2, 0.4, 0.6])
    found = solve(problem, np.c_[x, 0 * x + 0.5], tolerance=1e-2).value.flatten()
    np.testing.assert_allclose(found, 1 - special.erf(x / 2**0.5) / special.erf(k), atol=0.01)
