"""Predicting."""

import copy

import numpy as np
import pytest
import torch
from problems import HEAT, TINY, heat_exact, weights

from rgnp_fast import InputError, Problem, fit, ops

X = torch.tensor([[0.3, 0.2], [0.7, 0.9]], dtype=torch.float64)


def test_every_form_of_input_gives_one_result(heat):
    expected = heat.predict(X, [[0.25]], [[1.5]])
    assert expected.mean.shape == expected.stddev.shape == (1, 2, 1) and expected.sample(
        5
    ).shape == (5, 1, 2, 1)
    for arguments in (
        (X.numpy()[::-1][::-1], np.float32([0.25]), 1.5),
        (X.float()[None], {"kappa": 0.25}, {"amp": torch.tensor([1.5])}),
        ({"t": X[:, 1], "x": X[:, 0].tolist()}, {"amp": 1.5, "kappa": 0.25}),
        (X.T.contiguous().T, torch.tensor([0.25, 0.25]), [1.5]),
    ):
        torch.testing.assert_close(
            heat.predict(*arguments).mean[:1], expected.mean, atol=1e-6, rtol=0
        )
    assert heat.predict(np.empty((0, 2)), [0.25, 0.3], 1.5).stddev.shape == (2, 0, 1)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((X, [0.2]), "known needs a value for amp"),
        ((X, {"kapa": 1}, 1), "Did you mean 'kappa'"),
        ((X[:, :1], 0.2, 1), r"\[N, 2\]"),
        ((X, [0.1, 0.2], [1, 1, 1]), "unknown 2, known 3"),
        ((X * torch.nan, 0.2, 1), "holds nan"),
        (("x", 0.2, 1), "real numbers"),
        ((X[:1].expand(10**12, 2), 0.2, 1), "GiB"),
    ],
)
def test_bad_input(heat, arguments, message):
    with pytest.raises(InputError, match=message):
        heat.predict(*arguments)


def test_outside_the_domain_or_the_prior_warns(heat):
    with pytest.warns(UserWarning, match="t = 1.2 is outside the domain"):
        heat.predict([0.5, 1.2], 0.2, 1)
    with pytest.warns(UserWarning, match="amp = 3 is outside its prior"):
        heat.predict(X, 0.2, 3)


def test_a_point_alone_or_among_a_million(heat):
    x = torch.rand(1_000_000, 2)
    many, one = heat.predict(x, 0.2, 1), heat.predict(x[777_777], 0.2, 1)
    torch.testing.assert_close(
        (many.mean[0, 777_777], many.stddev[0, 777_777]), (one.mean[0, 0], one.stddev[0, 0])
    )


def test_torch_modes_and_gradients(heat):
    def call(kappa, model=heat):
        return model.predict(X, kappa, [1.5]).mean

    kappa = torch.tensor([0.2], requires_grad=True)
    expected = call(kappa).detach()
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            assert torch.equal(call(kappa), expected)
    assert torch.equal(call(kappa, copy.deepcopy(heat)), expected)
    assert torch.equal(torch.compile(call, backend="aot_eager")(kappa), expected)
    torch.testing.assert_close(torch.vmap(call)(kappa.expand(3, 1))[2], expected, atol=1e-5, rtol=0)
    slopes = [
        torch.autograd.grad(u.sum(), kappa)[0] for u in (call(kappa), heat_exact(X, kappa, 1.5))
    ]
    torch.testing.assert_close(*slopes, rtol=0.01, atol=0)


@pytest.mark.filterwarnings("ignore")
def test_a_trace_is_refused_or_right(heat):
    with pytest.raises(InputError, match="torch.jit.trace cannot record predict"):
        torch.jit.trace(lambda x: heat.predict(x, 0.2, 1).mean, X)
    traced = torch.jit.trace(lambda b, d, n: ops.hard_boundary(b, d, n), (torch.ones(1, 5),) * 3)
    b, d, n = torch.rand(3, 1, 5)
    torch.testing.assert_close(traced(b, d, n), b + d * n)


@pytest.mark.filterwarnings("ignore:training")
@pytest.mark.parametrize("device", ["meta", "cpu"])
def test_torchs_default_device_changes_nothing(device):
    expected = fit(Problem(**HEAT), steps=4, **TINY)
    torch.set_default_device(device)
    try:
        model = fit(Problem(**HEAT), steps=4, **TINY)
        mean = model.predict(X.tolist(), 0.2, 1).mean
    finally:
        torch.set_default_device(None)
    assert torch.equal(weights(model), weights(expected))
    assert torch.equal(mean, expected.predict(X, 0.2, 1).mean)
