"""A pass covers the whole prior: its windows, its leaps and its tails."""

import math
import warnings

import numpy as np
import pytest
import torch
from closed_forms import Formulas
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import ndtr

from benchmarks.accuracy import drawn
from rgnp_fast import Problem, RgnpWarning, fit, load
from rgnp_fast.api.model import surrogate_of
from rgnp_fast.fitting.audit.auditor import Auditor
from rgnp_fast.fitting.audit.measuring import AuditTerms, Measurer
from rgnp_fast.problem.prior_search import Searches
from rgnp_fast.problem.problem import pde_of

ROD = {
    "domain": {"x": (0, 1)},
    "fields": ["u"],
    "conditions": ["u(rest) = 0"],
    "outputs": {"middle": "u(x=0.5)"},
}
QUICK = {"inverse": False, "progress": False}


def loaded(source, **unknown):
    return ROD | {"unknown": unknown, "equations": f"-dx(dx(u)) = 8 * ({source})"}


def middle(model, **parameters):
    found = model.predict(None, parameters, outputs=["middle"])
    return found.mean.item(), found.stddev.item()


def test_drawn_windows_and_kinks_are_right_or_told():
    outcomes = [drawn.judged(drawn.in_the_prior(seed)) for seed in range(20)]
    assert [own for own in outcomes if own.kind == drawn.WRONG] == []
    assert sum(own.kind == drawn.RIGHT for own in outcomes) >= 18


@pytest.mark.parametrize(
    "source, is_rough",
    [
        ("exp(a) + 1 / (1 + b) + sqrt(b + 1) + sin(pi * x * b)", False),
        ("where(x < b, 1, 2) + exp(-((x - b) / 0.01)^2) + where(b > 2, 1, 2)", False),
        ("abs(a - 4)", True),
        ("tanh((a + b) / 1e-3)", True),
        ("exp(-((b - 0.3) / 1e-3)^2 - x)", True),
        ("1 / (1 + ((b - 0.3) / 1e-4)^2)", True),
        ("where(abs(b - 0.3) + x < 0.001, 1, 2)", True),
    ],
)
def test_what_counts_as_rough(source, is_rough):
    search = Searches(pde_of(Problem(**loaded(source, a="normal(0, 1)", b=(0, 1))))).of_solution
    assert bool(search.rough) == is_rough


@pytest.mark.filterwarnings("error::rgnp_fast.RgnpWarning")
def test_a_window_serves_a_prediction_a_risk_a_design_and_a_stored_model(tmp_path):
    keys = loaded(
        "where(0.6 < a < 0.65, 5, 1) / b + where(x < 0.5 and 0.2 < a < 0.20001, 12, 0)",
        a=(0, 1),
        b=(1, 2),
    )
    fit(Problem(**keys), tmp_path, **QUICK)
    model = load(tmp_path)
    assert middle(model, a=0.62, b=1)[0] == pytest.approx(5, rel=1e-4)
    spread = model.propagate(None, ["middle"])
    assert spread.exceeds(2).item() == pytest.approx(0.05, rel=0.02)
    assert spread.exceeds(6).item() == pytest.approx(1e-5, rel=0.1)
    assert model.optimize(maximize="middle", over=["a", "b"]).value == pytest.approx(7, rel=1e-4)


def test_the_audit_finds_a_window_that_a_model_lacks():
    keys = loaded("where(abs(a + b - 1.3) < 1e-4, 2, 1)", a=(0, 1), b=(0, 1))
    audit = Auditor(Formulas(keys, "4 * x * (1 - x)"), AuditTerms(cases=3)).verdict()
    assert audit.status == "failed" and sum(audit.worst.parameters.values()) == pytest.approx(
        1.3, abs=1e-4
    )


def test_the_audit_finds_by_the_residual_what_no_expression_shows():
    keys = loaded("1 + a + b", a=(0, 1), b=(0, 1))
    spoilt = "4 * x * (1 - x) * (1 + a + b + exp(-((a - 0.3)^2 + (b - 0.6)^2) / 0.02^2))"
    audit = Auditor(Formulas(keys, spoilt), AuditTerms(cases=3, seed=1))
    (found,) = (cases for cases in audit._searched(audit.measurer.measure(3)) if cases)
    assert found.params[0].tolist() == pytest.approx([0.3, 0.6], abs=0.02)


def heating(t, T):
    return -(T - 290) + 500 * (1 + np.tanh((T - 333) / 0.5))


@pytest.fixture(scope="module")
def ignition(tmp_path_factory):
    problem = Problem(
        domain={"t": (0, 1)},
        fields=["T"],
        unknown={"T0": "normal(300, 10)"},
        equations=["dt(T) = -(T - 290) + 500 * (1 + tanh((T - 333) / 0.5))"],
        conditions=["T(t=0) = T0"],
        outputs={"last": "T(t=1)"},
    )
    fit(problem, folder := tmp_path_factory.mktemp("ignition"), **QUICK)
    return load(folder)


def test_an_ignition_in_the_tail(ignition):
    assert ignition.audit.status == "passed" and "leaps" in ignition.audit.reason
    threshold = brentq(lambda T: heating(0, T), 330, 333)
    for start in (270, 320, 332.1, 332.3, 334, 344):
        truth = solve_ivp(heating, (0, 1), [start], "LSODA", rtol=1e-11, atol=1e-11).y[0, -1]
        found = ignition.predict(None, {"T0": start}, outputs=["last"])
        assert abs(found.mean.item() - truth) < 3 * found.stddev.item() < 5e-3 * truth
    low, high = ignition.propagate(None, ["last"]).exceeds_interval(400)
    assert low < ndtr((300 - threshold) / 10) < high < 1.2 * low


def test_at_the_leap_itself_it_says_that_it_cannot_tell(ignition):
    boxes = surrogate_of(ignition).coefficients
    (start,) = 300 + 25 * ((boxes.low + boxes.high) / 2)[boxes.unresolved > 0, 0]
    assert start.item() == pytest.approx(brentq(lambda T: heating(0, T), 330, 333), abs=1e-3)
    with pytest.warns(RgnpWarning, match="leaps"):
        assert ignition.predict(None, {"T0": start.item()}, outputs=["last"]).stddev > 300


def test_boxes_give_gradients_and_an_export(ignition, tmp_path):
    def last(start):
        return ignition.predict(None, start[None], outputs=["last"]).mean.sum()

    start = torch.tensor([310.0], dtype=torch.float64, requires_grad=True)
    for slope in (torch.autograd.grad(last(start), start)[0], torch.func.grad(last)(start)):
        assert slope.item() == pytest.approx(math.exp(-1), rel=1e-3)
    ignition.export(tmp_path / "a.onnx", outputs=["last"])
    import onnxruntime

    found = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(
        ["mean"], {"parameters": [[300.0], [334.0]]}
    )
    assert found[0].ravel() == pytest.approx([290 + 10 / math.e, 938.3], rel=1e-4)


def test_an_error_bar_grows_and_warns_beyond_what_was_solved(monkeypatch):
    keys = loaded("exp(a)", a="normal(0, 0.3)")
    with warnings.catch_warnings(action="error"):
        value, stddev = middle(fit(Problem(**keys), **QUICK), a=1.2)
    assert abs(value - math.exp(1.2)) < 3 * stddev < 0.01
    monkeypatch.setattr(Measurer, "spare_cases", 0)  # as if each case took minutes
    model = fit(Problem(**keys), **QUICK)
    with pytest.warns(RgnpWarning, match="no case was solved so far out: a was checked from"):
        value, stddev = middle(model, a=1.2)
    assert abs(value - math.exp(1.2)) < 3 * stddev
    assert stddev / value > 3 * middle(model, a=0)[1]  # beside the value there, which is 1
    with pytest.warns(RgnpWarning, match="may be off in .* of the draws"):
        model.propagate(None, ["middle"], {"a": "normal(0.6, 0.1)"})


@pytest.mark.filterwarnings("ignore:training has not")
def test_a_network_that_is_wrong_in_a_tail_says_so_there():
    keys = loaded("(1 + a / 10) * where(a > 4.2, 1.5, 1)", a="normal(0, 1)")
    model = fit(Problem(**keys), steps=600, teach="never", **QUICK)
    assert model.audit.status == "passed" and "far out in the prior" in model.audit.reason
    with warnings.catch_warnings(action="error"):
        assert middle(model, a=1)[1] < 0.01
    with pytest.warns(RgnpWarning, match="its audit found it"):
        value, stddev = middle(model, a=4.3)
    assert abs(value - 1.5 * 1.43) < 3 * stddev


def test_an_error_beside_a_singular_point_is_not_lost_between_the_points():
    keys = {"domain": {"x": (0, 1), "y": (0, 1)}, "fields": ["u"], "equations": "laplacian(u) = 0"}
    keys["conditions"] = ["u(y=0) = 0", "u(x=0) = pi / 2", "u(rest) = atan2(y, x)"]
    with warnings.catch_warnings(action="ignore"):
        model = Formulas(keys, "atan2(y, x) + 20 * exp(-(x^2 + y^2) / 0.01^2)")
    # The integral of the error's square beyond the core, x + y < 0.02, over the deviation of the angle.
    truth = math.sqrt(400 * math.pi / 2 * 1e-4 * ndtr(-(8**0.5))) / 0.4083
    for seed in range(3):
        assert Auditor(model, AuditTerms(seed=seed)).verdict().error == pytest.approx(
            truth, rel=0.25
        )
