"""The source package and its wheel, each installed far from the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S))
IS_INSTALLED = "import rgnp_fast; assert 'installed' in rgnp_fast.__file__\n"


@pytest.fixture(scope="module")
def source_package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--sdist", "-o", folder, ROOT], check=True)
    return next(folder.glob("*.tar.gz"))


def pip(command, *arguments, env=None):
    flags = ["-q", "--no-deps", "--no-cache-dir"]
    subprocess.run([sys.executable, "-m", "pip", command, *flags, *arguments], env=env, check=True)


def run(program, target, env):
    """-S keeps this environment's editable install out of the way."""
    path = os.pathsep.join([str(target), sysconfig.get_path("platlib")])
    return subprocess.run(
        [sys.executable, "-S", "-c", program],
        cwd=target.parent,
        env=env | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )


def test_the_wheel_runs_the_readmes_example(source_package, tmp_path):
    pip("wheel", "-w", tmp_path, source_package)
    pip("install", "--target", target := tmp_path / "installed", *tmp_path.glob("*.whl"))
    assert list(target.glob("rgnp_fast/_native*"))
    done = run(IS_INSTALLED + EXAMPLE, target, os.environ)
    assert done.stdout.startswith("passed") and "plain torch" not in done.stderr, done.stderr
    assert float(re.search(r"Belief\(kappa = (\S+)", done.stdout)[1]) == pytest.approx(
        0.2, abs=0.01
    )


def test_it_installs_and_runs_with_no_compiler(source_package, tmp_path):
    (tmp_path / "bin").mkdir()
    for tool in ("sh", "uname"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    bare = {k: v for k, v in os.environ.items() if k not in ("CC", "CXX", "RGNP_CUDA")}
    bare["PATH"], target = str(tmp_path / "bin"), tmp_path / "installed"
    pip("install", "--target", target, source_package, env=bare)
    assert not list(target.glob("rgnp_fast/_native*"))
    # This environment has kernels of its own, and plain torch is too slow for the whole run.
    no_kernels = "import sys; sys.modules['rgnp_fast._native'] = None\n"
    briefly = EXAMPLE.replace("fit(problem)", "fit(problem, steps=20, audit=2)")
    done = run(no_kernels + IS_INSTALLED + briefly, target, bare)
    assert "runs on plain torch" in done.stderr and "kappa" in done.stdout, done.stderr
    assert float(re.search(r"Belief\(kappa = (\S+)", done.stdout)[1]) == pytest.approx(
        0.2, abs=0.01
    )
