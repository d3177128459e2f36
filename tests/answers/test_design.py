import itertools
import warnings

import numpy as np
import pytest
import torch
from closed_forms import FIN, FIN_FORMULA, fin, of_parameters, optimize, place_sensors
from problems import HEAT, Formulas, heat_exact
from scipy import stats

from rgnp_fast import InputError, Problem, RgnpWarning, fit
from rgnp_fast.answers import response

FIXED = {"h": 4, "base": 80}


@pytest.mark.parametrize("cost", [1e-6, 2e-3])
def test_the_poorest_conductor_that_keeps_a_fins_tip_warm(cost, monkeypatch):
    monkeypatch.setattr(response, "_PER_POINT", cost)
    best = optimize(fin(), "k", ["k"], ["tip >= 25"], FIXED)
    assert best.parameters["k"] == pytest.approx(4 / np.arccosh(80 / 25) ** 2, rel=1e-3)
    assert best.value == best.parameters["k"] and 25 <= best.solved["tip"] < 25.03


def test_two_variables_and_several_local_optima():
    can = of_parameters({"r": (0.1, 2), "H": (0.1, 3)}, area="2*pi*r*(r + H)", volume="pi*r^2*H")
    best = optimize(can, "area", ["r", "H"], ["volume >= 1"])
    assert [best.parameters[n] for n in "rH"] == pytest.approx(
        np.array([1, 2]) / (2 * np.pi) ** (1 / 3), rel=2e-3
    )
    waves = of_parameters({"a": (0, 10)}, f="a * sin(3 * a) * exp(-a / 7)")
    grid = np.linspace(0, 10, 100_001)
    exact = grid[(grid * np.sin(3 * grid) * np.exp(-grid / 7)).argmax()]
    assert optimize(waves, maximize="f", over="a").parameters["a"] == pytest.approx(exact, rel=1e-3)


def test_a_constraint_holds_with_its_confidence():
    best = optimize(
        fin(), "k", ["k"], ["tip >= 25"], {"h": 4, "base": "normal(80, 3)"}, confidence=0.99
    )
    assert best.parameters["k"] == pytest.approx(
        4 / np.arccosh(stats.norm.ppf(0.01, 80, 3) / 25) ** 2, rel=3e-3
    )
    assert best.probabilities["tip >= 25"] == pytest.approx(0.99, abs=0.002)
    best = optimize(fin(), "k", ["k"], ["tip >= 25"], FIXED, scatter={"k": 0.05})
    assert best.value == pytest.approx(
        4 / np.arccosh(80 / 25) ** 2 + 0.05 * stats.norm.ppf(0.95), rel=3e-3
    )


def test_the_solver_corrects_a_design_that_the_emulator_gets_wrong():
    best = optimize(Formulas(FIN, f"1.03 * {FIN_FORMULA}"), "k", ["k"], ["tip >= 25"], FIXED)
    assert best.corrections and best.solved["tip"] >= 25
    assert best.value == pytest.approx(4 / np.arccosh(80 / 25) ** 2, rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subject_to": ["tip >= 70"]}, "nearest is k = 2, which misses 'tip >= 70' by 33.27"),
        ({"minimize": "los"}, "Did you mean 'loss'"),
        ({"minimize": "u"}, "varies over the domain"),
        ({"subject_to": ["tip"]}, "expected a test"),
        ({"over": ["K"]}, "Did you mean 'k'"),
        ({"over": []}, "over must name"),
        ({"over": ["h"]}, "give it a range"),
        ({"parameters": {"k": [1, 1]}}, "is empty"),
        ({"maximize": "tip"}, "one goal"),
        ({"confidence": 95}, "confidence must be"),
    ],
)
def test_a_bad_brief_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        optimize(fin(), **{"minimize": "k", "over": ["k"], "parameters": FIXED} | arguments)


def test_sensors_have_nearly_the_information_of_the_best_set():
    x, draws = np.linspace(0, 1, 12), stats.qmc.Sobol(3, seed=1).random(512)
    h, base, k = (draws * [8, 50, 1.5] + [1, 50, 0.5]).T[..., None]

    def temperature(h, base):
        return base * np.cosh(np.sqrt(h / k) * (1 - x)) / np.cosh(np.sqrt(h / k))

    slopes = [temperature(h + 8e-6, base), temperature(h, base + 50e-6)] - temperature(h, base)
    whitened = np.moveaxis(slopes, 0, 2) / 1e-6 / 12**0.5 / 2

    def information(rows):
        return np.linalg.slogdet(np.eye(2) + whitened[:, rows].mT @ whitened[:, rows])[1].mean() / 2

    plan = place_sensors(fin(), 3, x, noise=2)
    best = max(information(list(rows)) for rows in itertools.combinations(range(12), 3))
    assert information(plan.indices.tolist()) > 0.99 * best
    assert plan.information[-1] == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("noise", [0.01, 0.5])
def test_the_expected_deviation_is_what_inference_gives(heat_basis, noise):
    places, times = torch.linspace(0, 1, 21).double(), torch.tensor([0.2, 0.6]).double()
    plan = heat_basis.place_sensors(1, places, noise, times=times)
    assert plan.indices.tolist() == [10]
    x, u = (
        torch.cartesian_prod(places[plan.indices], times),
        torch.quasirandom.SobolEngine(2, True, 0).draw(64).double(),
    )
    kappa, amp = 0.05 + 0.45 * u[:, :1], 0.5 + 1.5 * u[:, 1:]
    readings = heat_exact(x, kappa[:, None], amp[:, None]) + noise * torch.randn(64, 2, 1)
    with warnings.catch_warnings(action="ignore"):
        belief = heat_basis.infer(x, readings, amp, noise=noise)
    assert plan.stddev.item() == pytest.approx(belief.stddev.mean().item(), rel=0.15)


def test_too_many_sensors_and_an_unchecked_model():
    with pytest.raises(InputError, match="only 2 candidates"):
        place_sensors(fin(), 3, [0.1, 0.2])
    with pytest.raises(InputError, match="nothing for sensors to find"):
        place_sensors(fin(), 1, [0.1, 0.2], parameters=FIXED)
    model = fit(Problem(**HEAT), steps=2, audit=0, progress=False)
    for ask in (model.propagate, model.sensitivity, lambda x: model.place_sensors(1, x)):
        with pytest.warns(RgnpWarning, match="is unchecked, so this answer may be wrong"):
            ask([[0.5, 0.5]])
