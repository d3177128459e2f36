"""Saving and loading, and the folders that earlier releases stored."""

import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from problems import HEAT, TINY

from rgnp_fast import InputError, Problem, fit, load

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = torch.tensor([[0.3, 0.2], [0.7, 0.9]], dtype=torch.float64)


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
            lambda b: b.replace(b'"format_version": 5', b'"format_version": 6'),
            "version 6, newer",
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


@pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
@pytest.mark.parametrize("name", sorted(path.stem for path in FIXTURES.glob("*.json")))
def test_every_format_opens_whole_and_resumes(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "model")
    model, expected = load(folder), json.loads((FIXTURES / f"{name}.json").read_text())
    x, unknown, known = expected["x"], expected["unknown"], expected["known"]
    field = model.predict(x, unknown, known)
    belief = model.infer(x, expected["mean"], known, noise=0.01, refine=False)
    found = {"mean": field.mean, "stddev": field.stddev}
    found |= {"z": belief.mean, "z_stddev": belief.stddev}
    for key, value in found.items():
        torch.testing.assert_close(value, value.new_tensor(expected[key]), rtol=1e-4, atol=1e-6)

    assert model.audit.status == expected.get("verdict", "unchecked")

    more = expected.get("resume", {"steps": 31})
    resumed = fit(model.problem, folder, resume=True, progress=False, audit=0, **more)
    if model.emulator == "basis":  # a tighter target leads any release to the same solution
        mean = resumed.predict(x, unknown, known).mean
        torch.testing.assert_close(
            mean, mean.new_tensor(expected["resumed_mean"]), rtol=0, atol=1e-4
        )
        return
    assert resumed.history[-1]["step"] == more.get("steps", model.settings["steps"])
    if "resumed_mean" in expected:  # it goes where the release that made it went
        wanted = field.mean.new_tensor(expected["resumed_mean"])
        gap = resumed.predict(x, unknown, known).mean - wanted
        assert gap.norm() < 0.05 * (field.mean - wanted).norm()
