import numpy as np
import pytest
import torch
from closed_forms import fin, fin_on_gauss_grid, ishigami, of_parameters, propagate, sensitivity
from problems import heat_exact
from scipy import stats

from rgnp_fast import InputError, RgnpWarning
from rgnp_fast.answers import response

NORMALS = {"a": "normal(1, 0.5)", "b": "normal(2, 0.3)", "c": "normal(0, 1)"}
ISHIGAMI_VARIANCE = 49 / 8 + 0.1 * np.pi**4 / 5 + 0.01 * np.pi**8 / 18 + 0.5
ISHIGAMI_FIRST = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0]) / ISHIGAMI_VARIANCE
ISHIGAMI_TOTAL = ISHIGAMI_FIRST + (1 - ISHIGAMI_FIRST.sum()) * np.array([1, 0, 1])


@pytest.fixture(params=["direct", "polynomial"])
def either_way(request, monkeypatch):
    if request.param == "polynomial":
        monkeypatch.setattr(response, "_PER_POINT", 2e-3)


def test_ishigamis_moments_and_indices(either_way):
    spread, indices = propagate(ishigami(), outputs=["f"]), sensitivity(ishigami(), outputs=["f"])
    assert spread.mean.item() == pytest.approx(3.5, rel=0.01)
    assert spread.stddev.item() == pytest.approx(ISHIGAMI_VARIANCE**0.5, rel=0.01)
    assert indices.names == ("a", "b", "c") and indices.first.shape == (1, 1, 3)
    assert indices.first[0, 0].tolist() == pytest.approx(ISHIGAMI_FIRST, rel=0.01, abs=0.003)
    assert indices.total[0, 0].tolist() == pytest.approx(ISHIGAMI_TOTAL, rel=0.01)


def test_a_fins_field_matches_gauss_quadrature(either_way):
    x = [0.0, 0.4, 1.0]
    spread, indices = propagate(fin(), x), sensitivity(fin(), x)
    for n, at in enumerate(x):
        values, w = fin_on_gauss_grid(at)
        mean = np.einsum("ijk,i,j,k", values, w, w, w)
        variance = np.einsum("ijk,i,j,k", (values - mean) ** 2, w, w, w)
        first = [w @ (np.moveaxis(values - mean, a, 0) @ w @ w) ** 2 / variance for a in range(3)]
        assert spread.mean[n, 0] == pytest.approx(mean, rel=1e-3)
        assert spread.stddev[n, 0] == pytest.approx(variance**0.5, rel=3e-3)
        assert indices.first[n, 0].tolist() == pytest.approx(first, abs=0.003)
    assert spread.quantile(0.95)[0, 0] == pytest.approx(97.5, rel=1e-3)


def test_fixed_parameters_and_new_priors():
    spread = propagate(
        fin(), outputs=["tip"], parameters={"h": 4, "k": "2/2", "base": "normal(75, 2)"}
    )
    exact = stats.norm(75 / np.cosh(2), 2 / np.cosh(2))
    assert spread.quantile(0.05).item() == pytest.approx(exact.ppf(0.05), rel=1e-4)
    assert spread.exceeds(20.5).item() == pytest.approx(exact.sf(20.5), rel=0.01)
    both = stats.norm(exact.mean() - 21, np.hypot(exact.std(), 0.3))
    assert spread.exceeds("normal(21, 0.3)").item() == pytest.approx(both.sf(0), rel=0.03)
    nothing = propagate(fin(), outputs=["tip"], parameters={"h": 4, "k": 1, "base": 75})
    assert nothing.stddev.item() < 1e-12 and nothing.exceeds(19).item() == 1
    assert sensitivity(fin(), outputs=["tip"], parameters={"k": 1}).names == ("h", "base")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("unknown", "formula", "limit"),
    [
        (NORMALS, "exp(a + b)", np.exp(3 + np.hypot(0.5, 0.3) * stats.norm.isf(1e-5))),
        (NORMALS, "c^2", stats.chi2.isf(1e-5, 1)),  # it can come about in two ways
        (NORMALS, "c^2 + 4 * (a - 1)^2", stats.chi2.isf(1e-5, 2)),  # or all round a ring
        (dict.fromkeys("abc", (0, 1)), "a + b + c", 3 - 6e-5 ** (1 / 3)),  # or in a corner
        (
            {f"z{i}": "normal(0, 1)" for i in range(25)},
            "+".join(f"z{i}" for i in range(25)),
            5 * stats.norm.isf(1e-5),
        ),
    ],
)
def test_a_probability_of_one_in_100_000(unknown, formula, limit, seed):
    spread = propagate(of_parameters(unknown, f=formula), outputs=["f"], seed=seed)
    assert spread.exceeds(limit).item() == pytest.approx(1e-5, rel=0.2)


def test_the_far_side_of_a_tail_and_a_limit_that_is_out_of_reach():
    spread = propagate(of_parameters(NORMALS, f="c"), outputs=["f"])
    assert 1 - spread.exceeds(stats.norm.ppf(1e-5)).item() == pytest.approx(1e-5, rel=0.2)
    spread = propagate(fin(), outputs=["tip"])
    assert spread.exceeds(200).item() == 0 and spread.exceeds_interval(200).high.item() < 1e-9


def test_intervals_cover_at_their_rate(monkeypatch):
    for module in ("propagation", "sensitivity"):
        monkeypatch.setattr(f"rgnp_fast.answers.{module}._DRAWS", 128)
    model, lognormal, held = ishigami(), of_parameters(NORMALS, f="exp(a)"), []
    exact = stats.lognorm(0.5, scale=np.e)
    for seed in range(60):
        spread, indices = (
            propagate(lognormal, outputs=["f"], seed=seed),
            sensitivity(model, outputs=["f"], seed=seed),
        )
        pairs = [
            (spread.mean_interval, exact.mean()),
            (spread.stddev_interval, exact.std()),
            (spread.quantile_interval(0.9), exact.ppf(0.9)),
            (spread.exceeds_interval(4), exact.sf(4)),
            ([end[..., 0] for end in indices.first_interval], ISHIGAMI_FIRST[0]),
            ([end[..., 2] for end in indices.total_interval], ISHIGAMI_TOTAL[2]),
        ]
        held.append([low.item() <= truth <= high.item() for (low, high), truth in pairs])
    assert np.mean(held, 0).min() >= 0.85 and 0.91 <= np.mean(held) <= 0.99


def test_joint_draws_keep_their_correlation(tmp_path):
    a = 1 + 0.1 * np.random.default_rng(0).standard_normal(3000)
    np.savetxt(
        path := tmp_path / "draws.csv", np.c_[a, 1 + a], delimiter=",", header="a,b", comments=""
    )
    model = of_parameters(NORMALS, f="b - a + c")
    for table in (path, {"a": a, "b": 1 + a}):
        spread = propagate(model, outputs=["f"], parameters=[table, {"c": "normal(0, 0.01)"}])
        assert spread.stddev.item() == pytest.approx(0.01, rel=0.01)
        with pytest.raises(InputError, match="may be correlated"):
            sensitivity(model, outputs=["f"], parameters=table)


def test_a_posterior_becomes_a_forecast(heat_basis):
    x = torch.rand(12, 2, dtype=torch.float64)
    belief = heat_basis.infer(
        x, heat_exact(x, 0.2, 1.5) + 0.02 * torch.randn(12, 1), {"amp": 1.5}, noise=0.02
    )
    at = torch.tensor([[0.5, 1.0]], dtype=torch.float64)
    spread, exact = (
        heat_basis.propagate(at, parameters=belief),
        heat_exact(at, belief.samples[:, 0, 0], 1.5),
    )
    assert spread.mean.item() == pytest.approx(exact.mean().item(), rel=1e-3)
    assert spread.stddev.item() == pytest.approx(exact.std().item(), rel=0.01)
    with pytest.warns(RgnpWarning, match="a normal distribution stands for them"):
        assert 0 < spread.exceeds(exact.max().item() * 1.02).item() < 1e-3


def test_draws_outside_the_trained_prior_are_counted():
    with pytest.warns(RgnpWarning, match="25% of the draws are outside the prior of h"):
        propagate(fin(), outputs=["tip"], parameters={"h": [3, 11]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outputs": ["tips"]}, "Did you mean 'tip'"),
        ({"outputs": ["u"]}, "needs points"),
        ({"parameters": {"bass": 1}}, "Did you mean 'base'"),
        ({"parameters": {"h": [2, 2]}}, "is empty"),
        ({"parameters": {"h": "gauss(2, 1)"}}, "unknown prior"),
        ({"parameters": {"h": [1, 2, np.nan]}}, "not finite"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        propagate(fin(), **{"outputs": ["tip"]} | arguments)
