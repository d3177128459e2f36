import pytest
import torch
from problems import TINY, heat_exact

from rgnp_fast import InputError, Problem, fit

pytestmark = pytest.mark.filterwarnings("ignore:.*do not determine", "ignore:training")


def readings(count, kappa, noise=0.05):
    x = torch.rand(count, 2).double()
    return x, heat_exact(x, kappa, 1.2) + noise * torch.randn(count, 1)


@pytest.mark.parametrize("kappa", [0.051, 0.2, 0.499])
@pytest.mark.parametrize("count", [3, 20, 200])
def test_posterior_is_bayes_rule_by_quadrature(heat, count, kappa):
    x, y = readings(count, kappa)
    grid = torch.linspace(0.05, 0.5, 20_001).double()
    weights = (
        -(heat_exact(x, grid[:, None, None], 1.2) - y).square().sum((1, 2)) / (2 * 0.05**2)
    ).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    belief = heat.infer(x, y, 1.2, noise=0.05)
    assert abs(belief.mean - mean) < 0.25 * sd and abs(belief.stddev / sd - 1) < 0.15
    draws = belief.sample(500)
    assert draws.shape == (500, 1, 1) and draws.min() >= 0.05 and draws.max() <= 0.5


@pytest.mark.parametrize("refine", [False, True])
def test_padded_cases_are_as_if_alone_in_any_order(heat, refine):
    cases = [readings(count, 0.3) for count in (5, 60, 400)]
    x, y = (torch.full((4, 400, width), torch.nan).double() for width in (2, 1))
    for b, (at, values) in enumerate(cases):
        rows = torch.randperm(400)[: len(at)]
        x[b, rows], y[b, rows] = at, values
    with pytest.warns(UserWarning, match="no readings") if refine else torch.enable_grad():
        belief = heat.infer(x, y.requires_grad_(), 1.2, noise=0.05, refine=refine)
    for b, (at, values) in enumerate(cases):
        alone = heat.infer(at, values[:, 0], 1.2, noise=0.05, refine=refine)
        torch.testing.assert_close(
            (belief.mean[b], belief.stddev[b]), (alone.mean[0], alone.stddev[0]), rtol=1e-3, atol=0
        )
    assert [belief.mean[3].item(), belief.stddev[3].item()] == pytest.approx(
        [0.275, 0.45 / 12**0.5]
    )
    (grad,) = torch.autograd.grad(belief.mean.sum(), y)
    assert grad.isfinite().all() and grad.any()


def test_single_pass_is_told_the_noise(heat):
    x, y = readings(40, 0.3, 0)
    clean, noisy = (heat.infer(x, y, 1.2, noise=noise, refine=False) for noise in (0, 0.3))
    assert abs(clean.mean - 0.3) < 0.02 and noisy.stddev > 3 * clean.stddev


def test_sizes_must_agree(heat):
    with pytest.raises(InputError, match="20 points but 19 readings"):
        heat.infer(torch.rand(20, 2), torch.rand(19), 1.2)
    with pytest.raises(InputError, match="noise"):
        heat.infer(torch.rand(20, 2), torch.rand(20), 1.2, noise=-1)


def test_doubts_are_warnings(heat):
    with pytest.warns(UserWarning, match="fit no parameters"):
        heat.infer(*readings(50, 0.9, 0.01), 1.2, noise=0.01)
    with pytest.warns(UserWarning, match="do not determine kappa"):
        heat.infer([[0.5, 0.0]], [1.2], 1.2, noise=0.01)


def test_two_peaks_and_a_curved_ridge():
    """u = a^2 b x, which B gives exactly: the sign of a is lost, and only a^2 b is fixed."""
    keys = {
        "domain": {"x": (0, 1)},
        "fields": ["u"],
        "unknown": {"a": (-2, 2), "b": "loguniform(0.5, 2)"},
    }
    model = fit(
        Problem(**keys, equations=["dx(dx(u)) = 0"], conditions=["u(x=0) = 0", "u(x=1) = a^2*b"]),
        steps=2,
        **TINY,
    )
    with pytest.warns(UserWarning, match="two peaks"):
        a, b = model.infer([1.0], [1.0], noise=0.02).samples[:, 0].T
    assert 0.4 < (a > 0).double().mean() < 0.6 and a.abs().min() > 0.6
    assert (a**2 * b).std() == pytest.approx(0.02, rel=0.15)
    assert b.log().std() == pytest.approx(0.397, rel=0.1)  # the density of log b goes as b^(-1/2)
