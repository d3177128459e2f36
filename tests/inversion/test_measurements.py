"""Posteriors from readings as they really come, against Bayes' rule by quadrature on closed forms."""

import warnings

import numpy as np
import pytest
import torch
from problems import HEAT, TINY, heat_exact

from rgnp_fast import Data, InputError, Problem, SolverError, fit

pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
KAPPA = torch.linspace(0.05, 0.5, 40_001).double()
OUTPUTS = {"flux": "-kappa * dx(u)(x=0)", "total": "integral(u, x)", "last": "u(x=0.5, t=1)"}


@pytest.fixture(scope="module")
def rough():
    """A few percent off, and failed for it."""
    return fit(Problem(**HEAT, outputs=OUTPUTS), steps=140, audit=6, progress=False)


@pytest.fixture(scope="module")
def useless():
    return fit(Problem(**HEAT), **TINY | {"steps": 2, "audit": 3})


def readings(count, noise, amp=1.2):
    x = 0.05 + 0.9 * torch.rand(count, 2).double()
    return x, heat_exact(x, 0.2, amp)[:, 0] + noise * torch.randn(count)


def misfits(x, y, amp=1.2):
    return heat_exact(x, KAPPA[:, None, None], amp)[..., 0] - y


def normal(r, noise):
    return -(r / noise).square().sum(1) / 2


def unknown(r):
    return -r.shape[1] / 2 * r.square().sum(1).log()


def assert_exact(belief, log_likelihood, grid=KAPPA):
    weights = log_likelihood.softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    assert abs(belief.mean - mean) < 0.25 * sd and abs(belief.stddev / sd - 1) < 0.15


def test_unknown_noise(heat):
    x, y = readings(12, 0.03)
    belief, r = heat.infer(x, y, 1.2, noise="unknown"), misfits(x, y)
    assert_exact(belief, unknown(r))
    # Given the squares, the mean deviation is their root over 2, times gamma(5.5) / gamma(6).
    noise = unknown(r).softmax(0) @ (r.square().sum(1) / 2).sqrt() * 52.3428 / 120
    assert (
        belief.noise.item() == pytest.approx(noise.item(), rel=0.03) and not belief.corrected.any()
    )


def test_a_deviation_for_each_reading(heat):
    noise = 0.01 * 30 ** torch.rand(30).double()
    x, y = readings(30, noise)
    for given in (noise, noise[None, :, None], {"u": noise}):
        assert_exact(heat.infer(x, y, 1.2, noise=given), normal(misfits(x, y), noise))


def test_lognormal_noise(heat):
    x, y = readings(30, 0)
    y = y * (0.2 * torch.randn(30)).exp()
    r = (misfits(x, y) + y).log() - y.log()
    assert_exact(heat.infer(x, y, 1.2, noise=0.2, noise_model="lognormal"), normal(r, 0.2))
    assert_exact(heat.infer(x, y, 1.2, noise="unknown", noise_model="lognormal"), unknown(r))
    with pytest.raises(InputError, match="above 0"):
        heat.infer(x, -y, 1.2, noise=0.2, noise_model="lognormal")


def test_outliers(heat):
    x, y = readings(30, 0.02)
    y[:3] += 1
    exact = -2.5 * ((misfits(x, y) / 0.02) ** 2 / 4).log1p().sum(1)
    assert_exact(heat.infer(x, y, 1.2, noise=0.02, noise_model="student"), exact)


def test_a_systematic_misfit_is_named_and_correlated_noise_allows_for_it(heat):
    x = torch.cartesian_prod(torch.tensor([0.3, 0.6]), torch.linspace(0, 1, 60)).double()
    y = (
        heat_exact(x, 0.2, 1.2)[:, 0]
        + 0.03 * (9 * x[:, 1] + 5 * x[:, 0]).sin()
        + 0.003 * torch.randn(120)
    )
    with pytest.warns(UserWarning, match='systematic.*noise_model="correlated"'):
        plain = heat.infer(x, y, 1.2, noise="unknown")
    with warnings.catch_warnings(action="error"):
        allowed = heat.infer(x, y, 1.2, noise="unknown", noise_model="correlated")
        heat.infer(x, heat_exact(x, 0.2, 1.2)[:, 0] + 0.03 * torch.randn(120), 1.2, noise="unknown")
    assert allowed.stddev > 2 * plain.stddev and abs(allowed.mean - 0.2) < 3 * allowed.stddev


def test_experiments_that_share_their_unknowns(heat):
    amps = [0.6, 1.9, 1.0]
    x, y = zip(
        *(readings(count, 0.05, amp) for count, amp in zip((8, 3, 20), amps, strict=True)),
        strict=True,
    )
    belief = heat.infer(x, y, amps, noise="unknown", shared=True)
    assert belief.mean.shape == belief.noise.shape == (1, 1)
    assert_exact(belief, unknown(torch.cat(list(map(misfits, x, y, amps)), 1)))
    assert belief.predict(x[0]).mean.shape == (3, 8, 1)


@pytest.mark.parametrize("noise", [1e-3, "unknown"])
def test_the_solver_corrects_a_rough_emulator(rough, noise):
    x, y = readings(40, 1e-3)
    belief, r = rough.infer(x, y, 1.2, noise=noise), misfits(x, y)
    assert belief.method == ("corrected",) and belief.corrected.all()
    assert_exact(belief, unknown(r) if noise == "unknown" else normal(r, noise))
    assert rough.infer(x, y, 1.2, noise=noise, correct=False).stddev > 2 * belief.stddev


def test_no_correction_at_noise_zero_unless_asked(rough):
    x, y = readings(10, 0)
    assert not rough.infer(x, y, 1.2).corrected.any()
    assert rough.infer(x, y, 1.2, correct=True).mean.item() == pytest.approx(0.2, abs=2e-5)


def test_outputs_as_sensors(rough):
    t = torch.linspace(0.1, 0.9, 6).double()

    def exact(kappa):
        peak = 1.2 * (-kappa * torch.pi**2 * t).exp()
        return torch.stack([-kappa * torch.pi * peak, 2 / torch.pi * peak], -1)

    y, x = exact(0.2) + 3e-3 * torch.randn(6, 2), {"x": torch.nan, "t": t}
    belief = rough.infer(x, y, 1.2, noise=3e-3, outputs=["flux", "total"])
    assert_exact(belief, normal((exact(KAPPA[:, None]) - y).flatten(1), 3e-3))
    belief = rough.infer(None, {"last": 0.17}, 1.2, noise=3e-3)
    assert_exact(belief, normal(1.2 * (-KAPPA[:, None] * torch.pi**2).exp() - 0.17, 3e-3))


def test_a_useless_emulator_gives_way_to_the_solver(useless):
    x, y = readings(20, 0.01)
    with pytest.warns(UserWarning, match="on the solver alone"):
        belief = useless.infer(x, y, 1.2, noise=0.01)
    assert_exact(belief, normal(misfits(x, y), 0.01))
    field = belief.predict(x, known=2.0)
    wanted = heat_exact(x, belief.samples[:, :, None, 0], 2.0)
    assert ((field.mean - wanted.mean(0)).abs() < 0.2 * wanted.std(0) + 1e-3).all()
    assert (field.stddev.norm() / wanted.std(0).norm()).item() == pytest.approx(1, abs=0.15)


def test_a_misfit_under_a_failed_model_blames_the_model(rough):
    x, y = readings(200, 0.01)
    with pytest.warns(UserWarning, match="model is the likely cause: it failed its audit"):
        rough.infer(x, y + 3, 1.2, noise=0.01, correct=False)


def test_an_oscillation_with_many_false_modes():
    keys = {"domain": {"t": (0, 10)}, "fields": ["u"], "unknown": {"w": (1, 9)}}
    keys |= {"equations": ["dt(dt(u)) = -w^2 * u"], "conditions": ["u(t=0) = 1", "dt(u)(t=0) = 0"]}
    t, w = 10 * torch.rand(25).double(), torch.linspace(1, 9, 200_001).double()
    y = (6.3 * t).cos() + 0.1 * torch.randn(25)
    belief = fit(Problem(**keys), steps=2, **TINY).infer(t, y, noise="unknown")
    assert belief.method == ("solver",)
    assert_exact(belief, unknown((w[:, None] * t).cos() - y), w)


def test_what_the_solver_cannot_correct_is_said():
    model = fit(Problem(**HEAT | {"conditions": HEAT["conditions"][1:]}), steps=2, **TINY)
    x, y = readings(10, 0.01)
    with pytest.warns(UserWarning, match="solver cannot remove it.*condition"):
        assert not model.infer(x, y, 1.2, noise="unknown").corrected.any()
    with pytest.raises(SolverError, match="cannot be corrected"):
        model.infer(x, y, 1.2, noise=0.01, correct=True)


def test_a_single_pass_that_does_not_fit_says_so(heat):
    with pytest.warns(UserWarning, match="single pass does not fit"):
        heat.infer(*readings(5000, 1e-4), 1.2, noise=1e-4, refine=False)
    with warnings.catch_warnings(action="error"):
        belief = heat.infer(*readings(40, 0.1), 1.2, noise="unknown", refine=False)
    assert belief.noise.item() == pytest.approx(0.1, rel=0.3)


def test_forecasts_and_arviz(heat):
    x, y = readings(15, 0.05)
    belief = heat.infer(x, y, 1.2, noise="unknown")
    for amp, field in ((1.2, belief.predict(x)), (0.7, belief.predict(x, {"amp": 0.7}))):
        wanted = heat_exact(x, belief.samples[:, :, None, 0], amp)
        torch.testing.assert_close(field.mean[0], wanted.mean(0), atol=2e-3, rtol=0)
        torch.testing.assert_close(field.stddev[0], wanted.std(0), atol=1e-3, rtol=0.05)
    posterior = belief.to_arviz().posterior
    np.testing.assert_array_equal(posterior["kappa"].values.ravel(), belief.samples.flatten())
    assert posterior["u_noise"].mean() == pytest.approx(belief.noise.item())


def test_outputs_in_training_data_fix_what_the_physics_leaves_open():
    keys = {"domain": {"x": (0, 1)}, "fields": ["u"], "unknown": {"a": (1, 2)}}
    keys |= {"equations": ["dx(dx(u)) = a"], "conditions": ["u(x=0) = 0"]}
    keys |= {"outputs": {"mean": "integral(u, x)"}}
    a = torch.linspace(1, 2, 12).double()[:, None]
    data = Data(None, (a / 6 + 0.25)[..., None], a, outputs=["mean"])  # u = a x^2 / 2 + x / 2
    model = fit(
        Problem(**keys),
        data=data,
        noise=1e-3,
        steps=300,
        audit=0,
        inverse_every=100,
        progress=False,
    )
    assert model.predict([1.0], [1.5]).mean.item() == pytest.approx(1.25, abs=0.01)
