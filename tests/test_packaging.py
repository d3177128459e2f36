"""A source package, installed far from the checkout on a machine with no compiler."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLE = """
import sys
sys.modules["rgnp_fast._native"] = None  # this environment has one of its own
import rgnp_fast
assert "installed" in rgnp_fast.__file__
print(rgnp_fast.fit("poisson", steps=3, audit=2, progress=False).audit.cases)
"""


def test_it_installs_and_runs_with_no_compiler(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--sdist", "-o", tmp_path, ROOT], check=True)
    (tmp_path / "bin").mkdir()
    for tool in ("sh", "uname"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    bare = {k: v for k, v in os.environ.items() if k not in ("CC", "CXX", "RGNP_CUDA")}
    bare["PATH"], target = str(tmp_path / "bin"), tmp_path / "installed"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-cache-dir", "--target"]
    subprocess.run([*pip, target, *tmp_path.glob("*.tar.gz")], env=bare, check=True)
    assert not list(target.glob("rgnp_fast/_native*"))
    bare["PYTHONPATH"] = os.pathsep.join(
        [str(target), *filter(lambda p: "site-packages" in p, sys.path)]
    )
    done = subprocess.run(
        [sys.executable, "-S", "-c", EXAMPLE],
        cwd=tmp_path,
        env=bare,
        capture_output=True,
        text=True,
    )
    assert done.stdout.strip() == "2" and "runs on plain torch" in done.stderr, done.stderr
