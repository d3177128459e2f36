"""Posteriors over a whole function, against the exact Gaussian one."""

import json

import arviz
import meshio
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from problems import TINY
from scipy import integrate, signal

from rgnp_fast import Problem, fit
from rgnp_fast.cli import main
from rgnp_fast.inversion import chains, drawing

pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
TERMS, NOISE, LINE = 16, 2e-4, np.linspace(0, 1, 2001)
ROD = {"domain": {"x": (0, 1)}, "fields": ["u"], "equations": ["dx(dx(u)) = q"]}
ROD |= {"conditions": ["u(x=0) = 0", "u(x=1) = 0"]}
ROD |= {"unknown": {"q": {"over": ["x"], "sd": 1, "lengthscale": 0.1, "terms": TERMS}}}


@pytest.fixture(scope="module")
def model():
    return fit(Problem(**ROD), steps=300, width=32, audit=6, progress=False)


def test_the_diagnostics_are_arvizs():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(500, 8)), axis=0)
    assert chains.effective_samples(draws[..., None]) == pytest.approx(
        arviz.ess(draws.T, method="mean"), rel=0.1
    )
    draws[:, 0] += 4
    assert chains.r_hat(draws[..., None]) == pytest.approx(arviz.rhat(draws.T, method="split"))


def test_a_source_is_recovered(model):
    modes = model.predict(LINE, np.eye(TERMS), outputs=["q"]).mean[..., 0].numpy()
    u = integrate.cumulative_simpson(
        integrate.cumulative_simpson(modes, x=LINE, initial=0), x=LINE, initial=0
    )
    responses, rng = (u - LINE * u[:, -1:])[:, 100::200], np.random.default_rng(0)
    y = rng.normal(size=TERMS) @ responses + NOISE * rng.normal(size=10)
    covariance = np.linalg.inv(np.eye(TERMS) + responses @ responses.T / NOISE**2)
    mean = covariance @ responses @ y / NOISE**2 @ modes
    sd = np.sqrt((covariance @ modes * modes).sum(0))
    with torch.inference_mode():
        belief = model.infer(LINE[100::200], y, noise=NOISE)
    found = belief.predict(LINE, outputs=["q"])
    assert belief.corrected and belief.r_hat < 1.1 and belief.effective_samples > 300
    assert np.mean(((found.mean.flatten().numpy() - mean) / sd) ** 2) < 0.25**2
    assert np.mean((found.stddev.flatten().numpy() / sd - 1) ** 2) < 0.15**2


def test_chains_that_have_not_mixed_say_so(model, monkeypatch):
    monkeypatch.setattr(chains, "CHAINS", chains.Chains(first_length=4, most_gradients=1))
    monkeypatch.setattr(chains._ChainBatch, "advance", lambda run: 0.8)
    monkeypatch.setattr(drawing, "sample_by_optimization", lambda *_: None)
    with pytest.warns(UserWarning, match="not mixed"):
        model.infer([0.5], [0.05], noise=0.01, correct=False)


def test_a_thin_curved_valley():
    """B is exact, and the reading fixes only s * exp(q(1)). So s keeps its prior, times that of q(1)."""
    keys = ROD | {
        "equations": ["dx(dx(u)) = 0"],
        "conditions": ["u(x=0) = 0", "u(x=1) = s * exp(q)"],
    }
    keys["unknown"] = ROD["unknown"] | {"s": (0.3, 3)}
    model, s = fit(Problem(**keys), steps=1, **TINY), np.linspace(0.3, 3, 2001)
    model._surrogate.emulator.networks[0].layers[-1].zero_()
    model._surrogate.calibration.fill_(1e-9)
    weights = np.exp(
        -(np.log(s) ** 2)
        / 2
        / model.predict([1.0], np.eye(17) + np.eye(17)[-1], outputs=["q"])
        .mean.square()
        .sum()
        .item()
    )
    mean = np.average(s, weights=weights)
    belief = model.infer([1.0], [1.0], noise=1e-3, correct=False)
    assert (
        belief.mean[0, -1].item() == pytest.approx(mean, abs=0.12)
        and belief.effective_samples > 200
    )
    assert belief.stddev[0, -1].item() == pytest.approx(
        np.average((s - mean) ** 2, weights=weights) ** 0.5, rel=0.12
    )


def test_maps_and_exports(model, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.save("rod")
    (tmp_path / "q.csv").write_text("x,q\n0,-0.5\n1,0.5\n")
    assert main(["predict", "rod", "--set", "q=q.csv", "--grid", "9", "--out", "u.npz"]) == 0
    u = np.load("u.npz")
    np.savetxt("u.csv", np.c_[u["x"], u["u"]], delimiter=",", header="x,u")
    assert (
        main(
            [
                "infer",
                "rod",
                "u.csv",
                "--noise",
                "0.002",
                "--no-correct",
                "--json",
                "--plot",
                "q.png",
                "--out",
                "q.vtu",
                "--grid",
                "11",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["q"]["r_hat"] < 1.1 and imread("q.png").std() > 0.05
    assert set(meshio.read("q.vtu").point_data) == {"q", "q_stddev"}
