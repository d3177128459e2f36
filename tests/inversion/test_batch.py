"""Large batches are refined together. The truth is Bayes' rule on the closed form, by quadrature."""

import warnings

import pytest
import torch
from problems import heat_exact

from rgnp_fast.inversion.refine import Refiner

CASES, NOISE = 40, 0.05


@pytest.fixture
def alone(monkeypatch):
    """The cases that were refined one by one."""
    seen, refine = [], Refiner.__call__
    monkeypatch.setattr(Refiner, "__call__", lambda *given: seen.append(given[1]) or refine(*given))
    return seen


def readings(count=12):
    x, amp = torch.rand(CASES, count, 2).double(), 0.5 + 1.5 * torch.rand(CASES, 1).double()
    kappa = torch.linspace(0.05, 0.5, CASES).double()  # up to the prior's edges
    y = heat_exact(x, kappa[:, None, None], amp[:, None])
    return x, y + NOISE * torch.randn_like(y), amp


def exact(x, y, amp, noise):
    kappa = torch.linspace(0.05, 0.5, 4001).double()
    misfit = (heat_exact(x, kappa.view(-1, 1, 1, 1), amp[:, None]) - y) / noise
    weights = (-misfit.square().nansum((2, 3)) / 2).softmax(0)
    mean = kappa @ weights
    return mean, (weights * (kappa[:, None] - mean) ** 2).sum(0).sqrt()


@pytest.mark.parametrize("is_ragged", [False, True])
def test_a_batch_has_the_exact_posteriors(heat, alone, is_ragged):
    (x, y, amp), noise = readings(), NOISE
    if is_ragged:
        y[torch.rand(y.shape) < 0.3] = torch.nan
        noise = NOISE * (1 + torch.rand_like(y))
    belief, (mean, sd) = heat.infer(x, y, amp, noise=noise), exact(x, y, amp, noise)
    assert len(alone) < CASES / 4
    assert ((belief.mean[:, 0] - mean).abs() < 0.1 * sd).all()
    assert ((belief.stddev[:, 0] / sd - 1).abs() < 0.05).all()
    assert ((belief.samples[..., 0].mean(0) - mean).abs() < 0.1 * sd).all()
    assert (belief.effective_samples > 160).all()


def test_cases_that_need_more_are_refined_alone(heat, alone):
    x, y, amp = readings()
    y[3], y[7] = y[3] + 1, torch.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        heat.infer(x, y, amp, noise=NOISE, correct=False)
    said = "\n".join(str(w.message) for w in caught)
    assert "(index 3), the readings fit no parameters" in said
    assert "(index 7), there are no readings" in said
    assert len(alone) == 2


def test_readings_more_precise_than_the_emulator_still_get_the_solver(heat):
    x, _, amp = readings(4)
    noise = torch.full((CASES, 4, 1), NOISE)
    noise[5] = 1e-5
    belief = heat.infer(x, heat_exact(x, 0.2, amp[:, None]), amp, noise=noise)
    assert belief.corrected[5] and belief.corrected.sum() < CASES / 4


def test_a_case_does_not_depend_on_its_neighbours(heat):
    x, y, amp = readings()
    forward, backward = (
        heat.infer(x[i], y[i], amp[i], noise=NOISE)
        for i in (slice(None), torch.arange(CASES).flip(0))
    )
    assert ((forward.mean - backward.mean.flip(0)).abs() < 0.01 * forward.stddev).all()


@pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
def test_a_case_is_the_same_alone_and_in_a_batch_of_any_size(heat, alone):
    x, y, amp = readings()
    found = [heat.infer(x[:n], y[:n], amp[:n], noise=NOISE) for n in (32, 31, 3)]
    assert 3 <= len(alone) < 12
    figures = [torch.stack([b.mean, b.stddev, *b.interval()])[:, :3] for b in found]
    assert all(((other - figures[0]).abs() < 0.01 * figures[0][1]).all() for other in figures)
