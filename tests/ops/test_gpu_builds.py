"""What can be shown of the GPU code without a GPU."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def test_every_triton_kernel_compiles_within_shared_memory():
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    command = [sys.executable, str(HERE / "compile_triton.py")]
    jobs = [
        subprocess.Popen([*command, *part.split()], env=environment, stdout=subprocess.PIPE)
        # All for the GPU with the least shared memory. The later two take turns, by pairs of passes.
        for part in ("75 0 1", "80 0 2", "90 1 2")
    ]
    counts = [job.communicate()[0] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0, 0]
    # Two precisions and two directions, of 32 projections, 4 rank classes, 3 order classes and 3 more
    # activations, and 8 windowed sums. Then two blurs, and a generated kernel with every function and
    # its adjoint.
    assert [int(count) for count in counts] == [4 * 50 + 4, 102, 102]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_cuda_source_compiles(architecture, tmp_path):
    if not shutil.which("nvcc") and not os.environ.get("CI"):
        pytest.skip("nvcc is not on PATH")
    source = HERE.parents[1] / "csrc" / "hard_boundary" / "cuda.cu"
    command = ["nvcc", "-std=c++17", f"-arch={architecture}", "-Werror=all-warnings", "-cubin"]
    subprocess.run([*command, source, "-o", tmp_path / "out"], check=True)
    assert b"hard_boundary_kernel" in (tmp_path / "out").read_bytes()
