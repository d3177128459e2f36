"""The kernels share torch's OpenMP threads."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc, and forks")
START = """
import os, signal, torch
from rgnp_fast import ops
torch.set_num_threads(4)
def density(cases):
    value = torch.ones(cases, 20000)
    return ops.lowrank_log_prob(value, value, value[..., None], value)
density(8)
"""


def run(script):
    environment = os.environ | {"OMP_NUM_THREADS": "4"}
    subprocess.run([sys.executable, "-c", START + script], check=True, env=environment, timeout=120)


def test_fewer_tasks_than_threads_end_no_thread():
    run("""
before = set(os.listdir("/proc/self/task"))
for cases in (2, 8, 3, 8):
    density(cases)
assert set(os.listdir("/proc/self/task")) == before
""")


def test_a_forked_child_runs_the_kernels_and_so_does_its_parent():
    run("""
expected = density(8)
if not (child := os.fork()):
    signal.alarm(20)
    os._exit(0 if torch.equal(density(8), expected) else 1)
assert os.waitpid(child, 0)[1] == 0 and torch.equal(density(8), expected)
""")
