"""A risk counts every way to fail, and is checked by the solver where it arises."""

import math
import warnings
from statistics import median

import numpy as np
import pytest
from closed_forms import Formulas, of_parameters, propagate
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks.accuracy import drawn
from rgnp_fast import Problem, RgnpWarning, fit

ROD = {"domain": {"x": (0, 1)}, "fields": ["u"]}
QUICK = {"inverse": False, "progress": False}


def holds(spread, limit, truth, span=1.5):
    low, high = (end.item() for end in spread.exceeds_interval(limit))
    return low <= truth <= high < span * low


def test_fifty_drawn_risks():
    """Each way is a plane at right angles to the others, in turned axes, and has a steepness of its own."""
    risks = []
    for seed in range(50):
        rng = np.random.default_rng(seed)
        ways = 1 + seed % 4
        chances = 10 ** rng.uniform(-7, -3) * rng.dirichlet(np.ones(ways))
        names = "abcdeg"[: ways + seed % 3]
        axes = np.linalg.qr(rng.normal(size=(len(names), len(names))))[0].tolist()
        worst = "-1e9"
        for axis, chance in zip(axes, chances, strict=False):
            along = " + ".join(f"{own!r} * {name}" for own, name in zip(axis, names, strict=True))
            worst = (
                f"max({worst}, {10 ** rng.uniform(-1, 1)!r} * ({along} + {float(ndtri(chance))!r}))"
            )
        model = of_parameters(dict.fromkeys(names, "normal(0, 1)"), f=worst)
        low, high = propagate(model, None, ["f"], seed=seed).exceeds_interval(0)
        risks.append(drawn.Risk(-math.expm1(np.log1p(-chances).sum()), low.item(), high.item()))
    assert sum(risk.is_held for risk in risks) >= 45 and median(risk.span for risk in risks) < 1.2


@pytest.mark.parametrize("seed", range(4))
def test_drawn_risks_of_fitted_models(seed):
    risk = drawn.risk(seed)
    assert risk.low / 1.03 < risk.truth < 1.03 * risk.high and risk.span < 2


def test_the_slower_of_two_ways_is_the_likelier():
    problem = Problem(
        **ROD,
        unknown={"a": "normal(70, 2)", "b": "normal(40, 10)"},
        equations="dx(dx(u)) = 0",
        conditions=["u(x=0) = a", "u(x=1) = b"],
        outputs={"top": "maximum(u)"},
    )
    assert holds(fit(problem, **QUICK).propagate(None, ["top"]), 82, ndtr(-6) + ndtr(-4.2))


def test_a_ring_a_corner_and_a_window_in_a_tail():
    normal = dict.fromkeys("abc", "normal(0, 1)")
    assert holds(
        propagate(of_parameters(normal, f="a^2 + b^2 + c^2"), None, ["f"]), 30, stats.chi2.sf(30, 3)
    )
    even = dict.fromkeys("abc", (0, 1))
    assert holds(propagate(of_parameters(even, f="a + b + c"), None, ["f"]), 2.98, 0.02**3 / 6)
    model = of_parameters({"a": (0, 1), "b": "normal(0, 1)"}, f="where(0.3 < a < 0.301, b, 0)")
    assert holds(propagate(model, None, ["f"]), 3, 1e-3 * ndtr(-3))


@pytest.mark.parametrize("sign", "+-")
def test_the_solver_mends_a_model_that_is_off_where_the_risk_arises(sign):
    keys = ROD | {
        "unknown": {"a": "normal(0, 1)", "b": "normal(0, 1)"},
        "equations": "dx(dx(u)) = 0",
    }
    keys |= {"conditions": ["u(x=0) = 0", "u(x=1) = 10 + a + b"], "outputs": {"end": "u(x=1)"}}
    model = Formulas(
        keys, f"x * (10 + a + b {sign} (a + b)^3 / 300)"
    )  # alone, it is 10 to 100 times off
    assert holds(propagate(model, None, ["end"]), 16.5, ndtr(-6.5 / 2**0.5), span=2)


@pytest.mark.parametrize("level", [1e5, 1e7])
@pytest.mark.filterwarnings("error::rgnp_fast.RgnpWarning")
def test_indices_of_a_small_variation_on_a_high_level(level):
    problem = Problem(
        **ROD,
        unknown={"a": (0, 1), "b": (0, 1)},
        equations="-dx(dx(u)) = 16 * b",
        conditions=[f"u(x=0) = {level} + 2 * a", f"u(x=1) = {level}"],
    )
    assert fit(problem, **QUICK).sensitivity([[0.5]]).total.flatten().tolist() == pytest.approx(
        [0.2, 0.8], abs=1e-3
    )


def test_rounding_gets_no_share():
    keys = {"domain": {"t": (0, 1)}, "fields": ["y"], "unknown": {"a": (0, 1), "b": (0, 1)}}
    model = fit(
        Problem(**keys, equations="dt(y) = a + 6 * b * t", conditions=["y(t=0) = 1"]), **QUICK
    )
    with pytest.warns(RgnpWarning, match="y varies too little at 1 of these points"):
        shares = model.sensitivity([[0.0], [1.0]]).total
    assert shares.flatten().tolist() == pytest.approx([0, 0, 0.1, 0.9], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_tail_is_told_and_a_light_one_is_not(seed):
    with pytest.warns(RgnpWarning, match="so heavy a tail"):
        spread = propagate(of_parameters({"q": "lognormal(0, 3)"}, f="q"), None, ["f"], seed=seed)
    assert spread.stddev_interval.high > 8103
    with warnings.catch_warnings(action="error"):
        propagate(of_parameters({"q": "lognormal(0, 0.6)"}, f="q"), None, ["f"], seed=seed)
