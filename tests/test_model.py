"""Predicting, saving and loading."""

import copy
import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import HEAT, TINY, heat_exact

from rgnp_fast import Data, InputError, Problem, fit, load

FIXTURES = Path(__file__).parent / "fixtures"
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


def test_calibration_holds_on_new_cases_and_is_stored(heat, tmp_path):
    model = copy.deepcopy(heat)
    model._surrogate.calibration.fill_(0.1)
    x, kappa, amp = (
        torch.rand(320, 100, 2).double(),
        0.05 + 0.45 * torch.rand(320, 1),
        0.5 + 1.5 * torch.rand(320, 1),
    )
    truth = heat_exact(x, kappa[:, None], amp[:, None])
    model.calibrate(Data(x[:20], truth[:20], kappa[:20], amp[:20]))
    model.save(tmp_path)
    field = load(tmp_path).predict(x[20:], kappa[20:], amp[20:])
    assert 0.92 < ((field.mean - truth[20:]).abs() < 2 * field.stddev).double().mean() < 0.99


def test_a_new_process_elsewhere_gives_the_same(heat, heat_folder, tmp_path):
    shutil.copytree(heat_folder, tmp_path / "moved")
    code = f"import rgnp_fast; print(rgnp_fast.load('moved').predict({X.tolist()}, 0.2, 1).mean.tolist())"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    assert json.loads(done.stdout) == heat.predict(X, 0.2, 1).mean.tolist()


@pytest.mark.parametrize(
    "pattern, damage, message",
    [
        ("*.safetensors", lambda b: b[:-9], "truncated"),
        ("*.json", lambda b: b[:99], "truncated"),
        (
            "*.json",
            lambda b: b.replace(b'"format_version": 2', b'"format_version": 3'),
            "version 3, newer",
        ),
        ("*.json", lambda b: b.replace(b'"mul"', b'"eval"'), "damaged"),
    ],
)
def test_damaged_folders(heat, tmp_path, pattern, damage, message):
    heat.save(tmp_path)
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load(tmp_path)


@pytest.mark.filterwarnings("ignore:training")
@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("method", ["write_bytes", "write_text"])
def test_nothing_is_overwritten_unasked_or_by_half(heat, tmp_path, monkeypatch, method, failure):
    heat.save(tmp_path)
    other = fit(Problem(**HEAT), steps=1, **TINY)
    for attempt in (lambda: other.save(tmp_path), lambda: fit(Problem(**HEAT), tmp_path)):
        with pytest.raises(InputError, match="already holds a model"):
            attempt()
    write = getattr(Path, method)

    def cut_short(path, contents, **options):
        write(path, contents[:50], **options)
        raise failure

    monkeypatch.setattr(Path, method, cut_short)
    with pytest.raises((InputError, KeyboardInterrupt)):
        other.save(tmp_path, overwrite=True)
    assert torch.equal(load(tmp_path).predict(X, 0.2, 1).mean, heat.predict(X, 0.2, 1).mean)


@pytest.mark.filterwarnings("ignore:training")
@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_every_format_opens_whole(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "model")
    model, expected = load(folder), json.loads((FIXTURES / f"{name}.json").read_text())
    field = model.predict(expected["x"], expected["unknown"], expected["known"])
    belief = model.infer(
        expected["x"], expected["mean"], expected["known"], noise=0.01, refine=False
    )
    for name, found in (
        ("mean", field.mean),
        ("stddev", field.stddev),
        ("z", belief.mean),
        ("z_stddev", belief.stddev),
    ):
        torch.testing.assert_close(
            found, torch.tensor(expected[name], dtype=torch.float64), rtol=1e-4, atol=1e-6
        )
    assert (
        fit(model.problem, folder, resume=True, steps=31, progress=False).history[-1]["step"] == 31
    )
