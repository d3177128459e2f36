"""The settings `causal` and `robust`, and the growth of errors that chooses them."""

import math

import pytest
import torch
from problems import FRONT, HEAT, MIXED, ansatz_of, trainer, untrained

from rgnp_fast import InputError, Problem, fit
from rgnp_fast.forward.settings import resolve
from rgnp_fast.network.training.emphasis import Causal, robust
from rgnp_fast.problem.problem import pde_of

LOGISTIC = {"domain": {"t": (0, 3)}, "fields": ["u"], "conditions": ["u(t=0) = 0.1"]}
SWING = {
    "domain": {"t": (0, 5)},
    "fields": ["u", "v"],
    "equations": ["dt(u) = v", "2 * dt(v) = -8 * sin(u)"],
    "conditions": ["u(t=0) = 0", "v(t=0) = 1"],
}


@pytest.mark.parametrize(
    "keys, e_folds",
    [
        (LOGISTIC | {"equations": ["dt(u) = 2 * u * (1 - u)"]}, 3 * 2 * (1 - 2 * 0.1)),
        (LOGISTIC | {"equations": ["dt(u) = -20 * u^2"]}, 0),
        (LOGISTIC | {"equations": ["dt(u) = 2 * u"]}, 0),
        (SWING, 5 * math.sqrt(8 / 2)),
        (HEAT, 0),
        (MIXED, 0),
    ],
)
def test_growth_is_that_of_the_linearised_equations(keys, e_folds):
    assert ansatz_of(**keys).growth == pytest.approx(e_folds)


def test_growth_chooses_only_the_settings_that_were_left_open():
    def settings(keys, **given):
        return resolve(pde_of(Problem(**keys)), given, ansatz_of(**keys))

    chosen, plain = settings(FRONT), settings(HEAT)
    assert (chosen.causal, chosen.robust, chosen.depth) == (4.5, True, 6)
    assert (plain.causal, plain.robust, plain.depth) == (0, False, 4)
    own = settings(FRONT, width=80, causal=1)
    assert (own.causal, own.robust, own.width, own.depth) == (1, True, 80, 4)


def test_causal_weights_fall_as_asked_and_keep_the_residuals_scale():
    x = torch.rand(1, 4000, 2).double()
    x[..., 1] = (torch.arange(4000) + 0.5) / 4000
    weights = Causal(untrained(HEAT, causal=3))(x, torch.tensor([[0.1, 1.0]]).double())[0]
    assert weights.square().mean().item() == pytest.approx(1, rel=1e-4)
    assert (weights[0] / weights[-1]).item() == pytest.approx(math.exp(3), rel=1e-3)


def test_causal_needs_a_time():
    with pytest.raises(InputError, match="causal needs a time"):
        trainer(MIXED, causal=1)


def test_a_robust_square_has_the_gradient_of_hubers_smooth_loss():
    residual, noise = (3 * torch.randn(1, 4, 5, 2).double()).requires_grad_(), torch.tensor(0.5)
    huber = 2 * noise**2 * (1 + residual.square().mean(3) / noise**2).sqrt()
    torch.testing.assert_close(
        torch.autograd.grad(robust(residual, noise).square().mean(3).sum(), residual),
        torch.autograd.grad(huber.sum(), residual),
    )


@pytest.mark.filterwarnings("ignore:training")
def test_a_population_that_takes_off_is_followed_by_physics_alone():
    keys = LOGISTIC | {"known": {"r": (3, 5)}, "equations": ["dt(u) = r * u * (1 - u)"]}
    keys |= {"conditions": ["u(t=0) = 0.01"]}
    model = fit(Problem(**keys), steps=1200, teach="never", audit=0, progress=False)
    t = torch.linspace(0, 3, 50).double()
    exact = 1 / (1 + 99 * torch.exp(-4 * t))
    assert (model.predict(t, None, [4]).mean.flatten() - exact).abs().max() < 0.02
