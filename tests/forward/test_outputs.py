"""Outputs and integrals of a network's fields, against differences and sums of those fields."""

import math

import pytest
import torch
from problems import random_model

from rgnp_fast import InputError

PLATE = {
    "domain": {"x": (0, 2), "y": (0, 1)},
    "fields": ["u"],
    "unknown": {"r": (0.1, 0.3)},
    "cut": {"hole": "(x - 1)^2 + (y - 0.5)^2 < r^2"},
    "equations": ["dx(dx(u)) + dy(dy(u)) = 1"],
    "conditions": ["u(x=0) = y", "dn(u)(hole) = 0"],
    "outputs": {
        "flux": "-r * dx(u)",
        "rise": "u - u(x=0.5, y=0.5)",
        "across": "integral(u(x=2), y)",
        "area": "integral(1, x, y)",
        "hole_area": "-integral(x * normal(x), hole)",
        "around": "integral(u, hole)",
    },
}


@pytest.fixture
def model():
    return random_model(**PLATE)


def at(model, x, name="u", r=0.2):
    return model.predict(x, [r], outputs=[name]).mean[0, :, 0]


def test_derivatives_and_places(model):
    x = torch.tensor([[0.3, 0.4], [1.7, 0.9]], dtype=torch.float64)
    step = x.new_tensor([1e-5, 0])
    slope = (at(model, x + step) - at(model, x - step)) / 2e-5
    torch.testing.assert_close(at(model, x, "flux"), -0.2 * slope, rtol=1e-4, atol=1e-6)
    rise = at(model, x) - at(model, [[0.5, 0.5]])
    torch.testing.assert_close(at(model, x, "rise"), rise, rtol=1e-5, atol=1e-6)


def test_integrals(model):
    s = (torch.arange(2000).double() + 0.5) / 2000
    face = torch.stack([2 + 0 * s, s], 1)
    rim = torch.stack([1 + 0.2 * (2 * math.pi * s).cos(), 0.5 + 0.2 * (2 * math.pi * s).sin()], 1)
    wanted = {"across": at(model, face).mean(), "around": 0.4 * math.pi * at(model, rim).mean()}
    wanted |= {"area": 2 - 0.04 * math.pi, "hole_area": 0.04 * math.pi}
    for name, value in wanted.items():
        assert at(model, None, name).item() == pytest.approx(float(value), rel=1e-3), name


@pytest.mark.parametrize("name", ["across", "area", "around"])
def test_outputs_are_differentiable_in_the_parameters(model, name):
    r = torch.tensor([0.2], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(model.predict(None, r, outputs=[name]).mean.sum(), r)
    difference = (at(model, None, name, 0.201) - at(model, None, name, 0.199)) / 0.002
    assert slope.item() == pytest.approx(difference.item(), rel=0.03)


def test_a_varying_output_needs_points_and_a_right_name(model):
    with pytest.raises(InputError, match="needs points"):
        at(model, None, "flux")
    with pytest.raises(InputError, match="Did you mean 'flux'"):
        at(model, [[0.3, 0.4]], "flx")
