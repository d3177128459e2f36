"""The audit and inversion, on a model that is a formula and no network."""

import pytest
import torch
from problems import HEAT, Formulas, heat_exact

from rgnp_fast.fitting.audit.auditor import Auditor
from rgnp_fast.fitting.audit.measuring import AuditTerms
from rgnp_fast.forward.verdict import Audit
from rgnp_fast.inversion.infer import InferenceOptions, infer
from rgnp_fast.observations.observation import observe

EXACT = "amp * exp(-kappa * pi^2 * t) * sin(pi*x)"
ENDS = ["u(x=0) = 0", "u(x=1) = 0"]
ROD = {"domain": {"x": (0, 1)}, "fields": ["u"], "conditions": ENDS}


def verdict(keys, formula, seed=0, cases=6):
    return Auditor(Formulas(keys, formula), AuditTerms(cases=cases, seed=seed)).verdict()


def test_the_audit_measures_a_known_error():
    assert verdict(HEAT, EXACT).status == "passed"
    keys = ROD | {"unknown": {"k": (1, 2)}, "equations": "dx(dx(u)) = -k * pi^2 * sin(pi*x)"}
    audit = verdict(keys, "1.02 * k * sin(pi*x)")
    assert audit.status == "failed"
    assert audit.error == pytest.approx(0.02 * (0.5 / (0.5 - 4 / torch.pi**2)) ** 0.5, rel=0.02)


def test_one_bad_corner_of_the_prior_fails_a_model_and_is_named():
    audit = verdict(HEAT, f"{EXACT} * (1 + exp((kappa - 0.5) * 1e5))")
    assert audit.error < 0.01 < 1 < audit.worst.error and audit.status == "failed"
    assert "but the worst case is" in audit.reason and "at kappa = 0.5" in audit.reason


@pytest.mark.parametrize("seed", range(10))
def test_a_resonance_is_found_however_well_the_rest_is_fitted(seed):
    equation = "dx(dx(u)) + k^2*u = sin(pi*x) + 3e-4*sin(2*pi*x)"
    keys = ROD | {"unknown": {"k": (5, 8)}, "equations": equation}
    audit = verdict(keys, "sin(pi*x) / (k^2 - pi^2)", seed)
    assert audit.status == "failed" and "resonance" in audit.reason
    assert audit.worst.parameters["k"] == pytest.approx(2 * torch.pi, abs=0.01)


def test_a_resonance_that_nothing_excites_is_no_fault():
    keys = ROD | {"unknown": {"k": (5, 8)}, "equations": "dx(dx(u)) + k^2*u = sin(pi*x)"}
    assert verdict(keys, "sin(pi*x) / (k^2 - pi^2)").status == "passed"


def test_a_double_resonance_in_a_plane_is_found():
    keys = {"domain": {"x": (0, 1), "y": (0, 1)}, "fields": ["u"], "unknown": {"k": (6, 8)}}
    keys["equations"] = "dx(dx(u)) + dy(dy(u)) + k^2*u = sin(pi*y) * (sin(pi*x) + 1e-3*sin(2*pi*x))"
    keys["conditions"] = [*ENDS, "u(y=0) = 0", "u(y=1) = 0"]
    audit = verdict(keys, "sin(pi*x) * sin(pi*y) / (k^2 - 2*pi^2)")
    assert audit.status == "failed"
    assert audit.worst.parameters["k"] == pytest.approx(5**0.5 * torch.pi, abs=0.01)


@pytest.mark.parametrize("output", ["1e6*(u(x=0.25) - u(x=0.75))", "dx(dx(u)) + k*pi^2*sin(pi*x)"])
def test_an_output_that_is_zero_is_judged_against_its_terms(output):
    keys = ROD | {"unknown": {"k": (1, 2)}, "equations": "dx(dx(u)) = -k * pi^2 * sin(pi*x)"}
    keys["outputs"] = {"gap": output}
    exact, off = (verdict(keys, f"k * (sin(pi*x) + {size} * sin(2*pi*x))") for size in (0, 0.001))
    assert exact.status == "passed" and "size of its terms" in exact.reason
    assert exact.errors["gap"] < 3e-4 and 1e-3 < off.errors["gap"] < 3e-3


def test_inversion_gives_bayes_posterior():
    model, x = Formulas(HEAT, EXACT), torch.rand(12, 2).double()
    y = heat_exact(x, 0.2, 1.3) + 0.05 * torch.randn(12, 1)
    seen = observe(model.pde, x, y, torch.tensor([[0.3, 1.3]]).double(), 0.05)
    belief = infer(model, Audit("passed"), seen, InferenceOptions())
    kappa = torch.linspace(0.05, 0.5, 4001).double()
    weights = (
        -((heat_exact(x, kappa[:, None, None], 1.3) - y) / 0.05).square().sum((1, 2)) / 2
    ).softmax(0)
    mean = weights @ kappa
    sd = (weights @ (kappa - mean) ** 2).sqrt()
    assert abs(belief.mean - mean) < 0.03 * sd and abs(belief.stddev / sd - 1) < 0.03
    forecast = belief.predict([[0.5, 1.0]]).mean.item()
    assert forecast == pytest.approx(
        float(weights @ (1.3 * (-kappa * torch.pi**2).exp())), rel=0.01
    )


def test_the_jacobian_is_the_formulas():
    x, params = torch.rand(1, 9, 2).double(), torch.tensor([[0.2, 1.3]]).double()
    u = heat_exact(x, 0.2, 1.3)
    wanted = torch.stack([-(torch.pi**2) * x[..., 1:] * u, u / 1.3], -1)
    torch.testing.assert_close(Formulas(HEAT, EXACT).jacobian(x, params), wanted, rtol=5e-3, atol=0)


@pytest.mark.parametrize("seed", range(3))
def test_both_of_two_peaks_are_kept_among_many_unknowns(seed):
    many = {f"b{i}": "normal(0, 1)" for i in range(12)}
    total = f"0.005 * ({' + '.join(many)})"
    keys = ROD | {
        "unknown": {"a": (-1, 1)} | many,
        "equations": f"-dx(dx(u)) = 1 + a^2 + x*{total}",
    }
    model = Formulas(keys, f"(1 + a^2) * x*(1 - x)/2 + {total} * (x - x^3)/6")
    x = torch.linspace(0.1, 0.9, 9).double()
    seen = observe(model.pde, x, 1.49 * x * (1 - x) / 2, x.new_zeros(1, 13), 0.002)
    with pytest.warns(UserWarning, match="two peaks.* a = -0.7 and 0.7"):
        a = infer(model, Audit("passed"), seen, InferenceOptions(seed=seed)).samples[:, 0, 0]
    assert 0.45 < (a > 0).double().mean() < 0.55 and abs(a.abs().mean() - 0.7) < 0.01
