"""Functions as parameters: their modes, their values in expressions, and what users give for them."""

import copy
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import TINY, ansatz_of, random_model
from scipy import optimize

from rgnp_fast import InputError, Problem, ProblemError, fit, load, solve
from rgnp_fast.problem import functions
from rgnp_fast.problem.spectrum import leading_modes

F = {"over": ["x"], "mean": 1, "sd": 2, "lengthscale": 0.6, "terms": 12}
ROD = {"domain": {"x": (1, 3)}, "fields": ["u"], "equations": ["dx(dx(u)) = f"], "known": {"f": F}}
ROD |= {"conditions": ["u(x=1) = 0", "u(x=3) = 0"]}
X = np.linspace(1, 3, 41)


@pytest.mark.parametrize(
    "kernel, lengths, correlation",
    [
        ("rbf", (0.2,), lambda r: np.exp(-r * r / 2)),
        ("rbf", (0.6, 0.3, 0.5), lambda r: np.exp(-r * r / 2)),
        ("matern32", (0.3,), lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)),
        (
            "matern52",
            (0.5, 0.5),
            lambda r: (1 + 5**0.5 * r + 5 * r * r / 3) * np.exp(-(5**0.5) * r),
        ),
    ],
)
def test_the_modes_give_the_kernels_covariance(kernel, lengths, correlation):
    modes = leading_modes(kernel, lengths, None, 256)
    lines = [np.linspace(0.1, 0.9, 5)] * len(lengths)
    x = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))
    values = modes.on_grid(lines)
    wanted = correlation(np.linalg.norm((x - x[:, None]) / lengths, axis=2))
    assert np.abs(values.T @ values - wanted).max() < 0.005
    assert modes.squares()[:-1].sum() < 0.999 <= modes.squares().sum()


def test_the_exponential_kernels_variances_are_the_closed_forms():
    roots = [
        optimize.brentq(lambda w, n=n: w + 2 * np.arctan(w / 2) - n * np.pi, 0, 30)
        for n in range(1, 7)
    ]  # noqa: B023
    np.testing.assert_allclose(
        leading_modes("matern12", (0.5,), 6, 6).squares(), 4 / (4 + np.square(roots)), rtol=1e-3
    )


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_rounding_changes_neither_order_nor_sign(kernel):
    lines = [np.linspace(0, 1, 7)] * 2
    a, b = (
        leading_modes(kernel, (0.5 + e, 0.5 - e), 20, 20).on_grid(lines) for e in (1e-12, -1e-12)
    )
    np.testing.assert_allclose(a, b, atol=1e-6)


def test_derivatives_places_and_gradients():
    g = {"over": ["t", "x"], "sd": 1, "lengthscale": [0.5, 1], "terms": 9}
    outputs = {"mixed": "dx(dt(g))", "edge": "g(x=3)"}
    keys = ROD | {"domain": {"x": (1, 3), "t": (0, 1)}, "unknown": {"g": g}, "outputs": outputs}
    model, z = random_model(**keys), torch.randn(2, 9).double().requires_grad_()

    def at(name, x, t, z=z):
        return model.predict([[x, t]], z, torch.ones(12), [name]).mean.flatten()

    corners = [a * b * at("g", 2.2 + a * 1e-3, 0.4 + b * 1e-3) for a in (-1, 1) for b in (-1, 1)]
    torch.testing.assert_close(at("mixed", 2.2, 0.4), sum(corners) / 4e-6, rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(at("edge", 1.5, 0.4), at("g", 3, 0.4), rtol=1e-5, atol=1e-5)
    assert torch.autograd.gradcheck(lambda z: at("u", 2.2, 0.4, z) + at("mixed", 2.2, 0.4, z), z)
    assert torch.equal(
        copy.deepcopy(model).predict([[2.2, 0.4]], z, torch.ones(12)).mean.flatten(),
        at("u", 2.2, 0.4),
    )


def test_a_known_function_in_every_form(tmp_path):
    fine = np.linspace(1, 3, 400)
    np.savetxt(
        tmp_path / "f.csv",
        np.c_[np.sin(2 * fine), fine][::-1],
        delimiter=",",
        header="f,x",
        comments="",
    )
    exact = (np.interp(X, [1, 3], np.sin([2, 6])) - np.sin(2 * X)) / 4
    for given in (lambda x: np.sin(2 * x[:, 0]), lambda x: torch.sin(2 * x), tmp_path / "f.csv"):
        with warnings.catch_warnings(action="error"):
            found = solve(Problem(**ROD), X, known={"f": given}).value.flatten()
        np.testing.assert_allclose(found, exact, atol=1e-4)
    both = random_model(**ROD).predict(X, known={"f": [np.sin, np.cos]}, outputs=["f"]).mean[..., 0]
    np.testing.assert_allclose(both, [np.sin(X), np.cos(X)], atol=2e-3)


@pytest.mark.parametrize(
    "given, message",
    [(lambda x: np.sin(25 * x), "poorly represented"), (lambda x: 40 + x, "far outside its prior")],
)
def test_a_function_that_the_prior_does_not_hold_gets_a_warning(given, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        random_model(**ROD).predict(X, known={"f": given})
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "known, message",
    [
        (None, "needs a value for f$"),
        ({"f": [1, 2]}, "12 coefficients"),
        ({"f": lambda x: x[:3]}, "must take points"),
    ],
)
def test_mistakes_in_a_known_function(known, message):
    with pytest.raises(InputError, match=message):
        random_model(**ROD).predict(X, known=known)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"over": ["y"]}, "no coordinate"),
        ({"terms": 257}, "from 1 to 256"),
        ({"lengthscale": [1, 2]}, "one for each of x"),
        ({"lengthscale": 0}, "lengthscale must be from"),
        ({"kernel": "matern"}, "Did you mean 'matern"),
        ({"std": 1}, "Did you mean 'sd'"),
        ({"terms": 250}, "limit of 256 in all"),
    ],
)
def test_mistakes_in_a_declaration(change, message):
    with pytest.raises(ProblemError, match=message):
        Problem(**ROD | {"unknown": {"g": F | change}})


def test_too_few_terms_get_a_warning():
    assert "keep only" in ansatz_of(**ROD | {"known": {"f": F | {"terms": 2}}}).warnings[0]


@pytest.mark.filterwarnings("ignore:training")
def test_a_model_stores_its_modes(tmp_path, monkeypatch):
    model, z = fit(Problem(**ROD), Path(tmp_path), steps=2, **TINY), torch.randn(3, 12)
    monkeypatch.delattr(functions, "leading_modes")
    found, wanted = (
        m.predict(X, known=z, outputs=["u", "f"]).mean for m in (load(tmp_path), model)
    )
    assert torch.equal(found, wanted)
