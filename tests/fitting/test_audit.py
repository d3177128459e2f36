"""Verdicts beside true errors, and teaching."""

from pathlib import Path

import numpy as np
import pytest
import torch
from problems import HEAT, TINY, Formulas, heat_exact, weights

from rgnp_fast import Data, Problem, fit, load
from rgnp_fast.api.model import surrogate_of
from rgnp_fast.fitting.audit.auditor import Auditor
from rgnp_fast.fitting.audit.measuring import AuditTerms
from rgnp_fast.forward.cases.source import Batch, CaseSource, Solved
from rgnp_fast.solver.adaptivity.refinement import Refinement

pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
AUDITED = TINY | {"audit": 4, "steps": 5}
LINE = {"domain": {"x": (0, 1)}, "fields": ["u"], "unknown": {"k": (1, 2)}}
SQUARE = LINE | {"domain": {"x": (0, 1), "y": (0, 1)}, "equations": ["dx(dx(u)) + dy(dy(u)) = 0"]}
WAVE = LINE | {"unknown": {"k": (37, 39)}, "equations": ["dx(dx(u)) + k^2 * u = 0"]}
WAVE |= {"conditions": ["u(x=0) = 0", "dx(u)(x=0) = k"]}


def true_error(model):
    x = torch.rand(300, 200, 2).double()
    kappa = 0.05 + 0.45 * torch.rand(300, 1)
    amp = 0.5 + 1.5 * torch.rand(300, 1)
    exact = heat_exact(x, kappa[:, None], amp[:, None])
    squares = (model.predict(x, kappa, amp).mean - exact).square().mean(1) / exact.var(1)
    return squares.mean().sqrt().item()


def test_a_good_model_passes_untaught(heat, heat_folder, monkeypatch):
    assert (heat.audit.status, heat.audit.taught) == ("passed", False)
    assert 0.5 < heat.audit.error / true_error(heat) < 2
    assert heat.audit.worst.error > heat.audit.error == heat.audit.errors["u"]
    monkeypatch.delattr(Refinement, "run")
    assert load(heat_folder).audit == heat.audit and heat.predict([[0.5, 0.5]], 0.2, 1).mean > 0


class ExactHeat(CaseSource, Batch):
    """The closed form, times a factor, as a source of cases."""

    def __init__(self, factor):
        self.factor = factor

    def batch(self, request, effort):
        Batch.__init__(self, request, effort)
        return self

    def outcomes(self, params, x):
        for case, at in zip(params, x, strict=True):
            u = self.factor * heat_exact(torch.from_numpy(at)[None], *case)[0].numpy()
            no, zero = np.zeros(1, bool), np.zeros(1)
            yield Solved(u, zero + 1e-9, u.std(0), no, no, zero, np.ones(2), 0.01)


@pytest.mark.parametrize(("factor", "status"), [(1, "passed"), (1.05, "failed")])
def test_an_audit_needs_only_a_source_of_cases(heat, monkeypatch, factor, status):
    monkeypatch.delattr(Refinement, "run")
    audit = Auditor(surrogate_of(heat), AuditTerms(source=ExactHeat(factor))).verdict()
    assert audit.status == status
    assert factor > 1 or 0.5 < audit.error / true_error(heat) < 2


def test_the_verdict_says_that_a_delta_was_widened(heat):
    spill = HEAT | {"conditions": ["u(x=0) = 0", "u(x=1) = 0", "u(t=0) = amp * delta(x - 0.3)"]}
    assert "Gaussian 0.4%" in fit(Problem(**spill), **AUDITED | {"audit": 1}).audit.reason
    assert "Gaussian" not in heat.audit.reason


def test_a_poor_model_fails_and_warns_when_used():
    model = fit(Problem(**HEAT), **AUDITED | {"audit": 12})
    assert model.audit.status == "failed" and model.audit.cases == 12
    assert 0.5 < model.audit.error / true_error(model) < 2
    with pytest.warns(UserWarning, match="failed its audit"):
        model.predict([[0.5, 0.5]], 0.2, 1)


@pytest.mark.parametrize(
    "keys, reason",
    [
        (
            LINE | {"equations": ["-dx(dx(u)) = k*u"], "conditions": ["u(x=0) = 0", "u(x=1) = 0"]},
            "zero",
        ),
        (
            LINE
            | {"equations": ["dx(dx(u)) = k"], "conditions": ["dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]},
            "not exist",
        ),
        (
            LINE
            | {"equations": ["dx(dx(u)) = k"], "conditions": ["dx(u)(x=0) = 0", "dx(u)(x=1) = k"]},
            "not unique",
        ),
        (
            SQUARE | {"conditions": ["u(x=0) = 0", "u(x=1) = k", "u(y=0) = k*x"]},
            "y=1 has no condition",
        ),
    ],
)
def test_an_unchecked_model_says_why(keys, reason):
    audit = fit(Problem(**keys), **AUDITED).audit
    assert (audit.status, audit.error) == ("unchecked", None) and reason in audit.reason


def test_a_model_on_another_branch_is_not_taught_away_from_it():
    keys = LINE | {"equations": ["dx(dx(u)) = 0"], "conditions": ["u(x=0) = 0", "u(x=1)^2 = k"]}
    data = Data([1.0], [-(1.5**0.5)], [1.5])
    audit = fit(Problem(**keys), data=data, noise=0.01, **AUDITED | {"steps": 150}).audit
    assert audit.status == "unchecked" and "not unique" in audit.reason


def test_a_model_that_data_have_corrected_is_neither_judged_nor_taught():
    data = Data([[0.5, 0.5]], [0.3], [0.2], [1.0])
    model = fit(
        Problem(**HEAT), data=data, noise=0.1, residual_noise="learn", teach="always", **AUDITED
    )
    assert (model.audit.status, model.audit.taught) == ("unchecked", False)
    assert not model.infer([[0.5, 0.5]], [0.3], 1, noise=1e-3).corrected.any()


def test_teaching_mends_what_physics_alone_cannot():
    model = fit(Problem(**WAVE), steps=1500, tolerance=0.05, inverse_every=100, progress=False)
    x = torch.rand(500, 1).double()
    assert (model.audit.status, model.audit.taught) == ("passed", True)
    assert model.history[-1]["step"] == 1500 and "taught" in str(model.audit)
    assert (model.predict(x, [38]).mean - (38 * x).sin()).std() < 0.05


def test_a_taught_run_is_repeatable_and_resumes_with_its_cases(tmp_path, monkeypatch):
    settings = TINY | {"steps": 12, "teach": "always", "dtype": "float64"}
    whole = fit(Problem(**HEAT), **settings)
    fit(Problem(**HEAT), tmp_path, callback=lambda step, _: step == 6, **settings)
    monkeypatch.delattr(Refinement, "run")
    resumed = fit(Problem(**HEAT), tmp_path, resume=True, **settings)
    assert resumed.audit.taught and torch.equal(weights(whole), weights(resumed))
    assert not torch.equal(
        weights(whole), weights(fit(Problem(**HEAT), **settings | {"teach": "never"}))
    )


def test_a_model_that_misses_a_flash_fails():
    flash = "exp(-((t - 0.4)/1e-5)^2) / (1e-5*sqrt(pi))"
    keys = {"domain": {"t": (0, 1)}, "fields": ["u"], "unknown": {"k": (1, 2)}}
    keys |= {"equations": f"dt(u) = k + {flash}", "conditions": ["u(t=0) = 0"]}
    audit = Auditor(Formulas(keys, "k * t"), AuditTerms(cases=3)).verdict()
    assert audit.status == "failed" and audit.error > 0.5


def test_after_more_training_the_cases_are_drawn_where_the_residual_is_now():
    keys = LINE | {"equations": ["dx(dx(u)) = 0"], "conditions": ["u(x=0) = 0", "u(x=1) = 1"]}
    low, high = (Formulas(keys, f"x + x*(1 - x) * (k - {end})^4") for end in (2, 1))
    measurer = Auditor(low, AuditTerms(cases=3)).measurer
    measurer.measure(3)
    assert measurer.draws.of_largest_residual() < 1.01
    measurer.follow(high, measurer.terms)
    assert measurer.draws.of_largest_residual() > 1.99


def test_two_meshes_that_differ_at_a_singular_corner_are_no_second_solution():
    """A poor model makes the audit look for another branch, from which it finds the same flow."""
    problem = Problem.load(Path(__file__).parents[2] / "examples" / "uniform_lid.toml")
    audit = fit(problem, **AUDITED | {"audit": 1, "tolerance": 0.1}).audit
    assert audit.status == "failed" and "not unique" not in audit.reason
