import copy

import pytest
import torch
from problems import heat_exact

from rgnp_fast import Data, InputError, Problem, fit, load


def heat_cases(count, points=100):
    x = torch.rand(count, points, 2).double()
    kappa, amp = 0.05 + 0.45 * torch.rand(count, 1), 0.5 + 1.5 * torch.rand(count, 1)
    return Data(x, heat_exact(x, kappa[:, None], amp[:, None]), kappa, amp)


def is_honest(error, stddev):
    covered = (error.abs() < 2 * stddev).double().mean()
    ratio = stddev.norm(dim=1) / error.norm(dim=1)  # case by case, not only on average
    return bool(
        0.9 < covered < 0.995 and ratio.median() < 4 and 0.15 < ratio.min() < ratio.max() < 15
    )


def test_heat_is_accurate_and_its_error_bars_follow_the_error(heat):
    cases = heat_cases(200)
    field = heat.predict(cases.x, cases.unknown, cases.known)
    error = field.mean - cases.readings
    assert (error.square().sum(1) / (100 * cases.readings.var(1))).mean() < 1e-5
    assert is_honest(error, field.stddev)
    assert not is_honest(error, 10 * field.stddev) and not is_honest(error, field.stddev / 10)


def test_a_draw_is_a_smooth_field_with_the_stated_deviation(heat):
    field = heat.predict([[0.4, 0.5], [0.4001, 0.5], [0.9, 0.1]], 0.2, 1)
    draws = ((field.sample(4000) - field.mean) / field.stddev)[:, 0, :, 0]
    assert (draws[:, 0] - draws[:, 1]).abs().max() < 0.01
    assert (draws.std(0) - 1).abs().max() < 0.05 and draws.T.corrcoef()[0, 2].abs() < 0.3


def test_calibration_needs_several_cases_of_the_fields_themselves(heat):
    model, cases = copy.deepcopy(heat), heat_cases(1, 500)
    cases.readings += 0.1
    with pytest.warns(UserWarning, match="one case is too few"):
        model.calibrate(cases)
    assert torch.equal(model._surrogate.calibration, heat._surrogate.calibration)
    cases.observe = lambda field: field("u", "x")
    with pytest.raises(InputError, match="cannot have observe"):
        model.calibrate(cases)


def test_calibration_holds_on_new_cases_and_is_stored(heat, tmp_path):
    model = copy.deepcopy(heat)
    model._surrogate.calibration.fill_(0.1)
    x = torch.rand(320, 100, 2).double()
    kappa = 0.05 + 0.45 * torch.rand(320, 1)
    amp = 0.5 + 1.5 * torch.rand(320, 1)
    truth = heat_exact(x, kappa[:, None], amp[:, None])
    model.calibrate(Data(x[:20], truth[:20], kappa[:20], amp[:20]))
    model.save(tmp_path)
    field = load(tmp_path).predict(x[20:], kappa[20:], amp[20:])
    assert 0.92 < ((field.mean - truth[20:]).abs() < 2 * field.stddev).double().mean() < 0.99


@pytest.mark.filterwarnings("ignore:training")
def test_error_bars_widen_inside_a_front_only(heat):
    assert not heat._surrogate.front.any()
    problem = Problem(
        domain={"x": (-1, 1)},
        fields=["u"],
        unknown={"c": (-0.1, 0.1)},
        equations="dx(u) = 50 / cosh(50*(x - c))^2",
        conditions=["u(x=-1) = -1"],
    )
    model = fit(problem, steps=400, batch=32, points=64, inverse_every=100, audit=0, progress=False)
    x = torch.linspace(-0.99, 1, 400, dtype=torch.float64)[:, None]
    widened = model.predict(x, [0.0]).stddev[0, :, 0]
    model._surrogate.front.zero_()
    ratio = widened / model.predict(x, [0.0]).stddev[0, :, 0]
    assert ratio[x[:, 0].abs() < 0.01].min() > 3
    assert (ratio[x[:, 0] > 0.2] == 1).all()
