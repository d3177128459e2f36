"""Two processes on loopback. Run as a script, this file is one rank."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from problems import HEAT, MIXED, TINY, trainer, weights

from rgnp_fast import Problem, fit, load
from rgnp_fast.training import loop
from rgnp_fast.training.ranks import Ranks
from rgnp_fast.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:training")
SETTINGS = {"dtype": "float64", "batch": 7, "rank": 1}  # an odd batch is shared unevenly
RUN = TINY | {"steps": 40, "dtype": "float64", "optimizer": "adam", "teach": "always"}


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        __file__,
        *map(str, arguments),
    ]
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo",
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *command], env=environment, timeout=200
    ).returncode


def test_shared_gradient_and_recovery_from_a_killed_rank(tmp_path):
    assert torchrun("killed", tmp_path) != 0
    torch.testing.assert_close(
        torch.load(tmp_path / "gradients.pt", weights_only=False),
        trainer(MIXED, **SETTINGS).gradients(1),
    )
    assert 20 <= load(tmp_path).history[-1]["step"] < 40
    assert torchrun("resumed", tmp_path) == 0
    resumed, alone = load(tmp_path), fit(Problem(**HEAT), **RUN)
    assert resumed.history[-1]["step"] == 40
    torch.testing.assert_close(weights(resumed), weights(alone), atol=1e-6, rtol=0)


if __name__ == "__main__":
    stage, folder = sys.argv[1:]
    ranks = Ranks(torch.device("cpu"))
    if stage == "killed":
        shared = Trainer(trainer(MIXED, **SETTINGS).surrogate, ranks=ranks)
        gradients = shared.add_up(shared.gradients(1))[0]
        if ranks.rank == 0:
            torch.save(gradients, f"{folder}/gradients.pt")

    def kill(step, model):
        if stage == "killed" and step == 7 and ranks.rank == 1:  # as if it rounded differently
            next(model._surrogate.parameters()).data.add_(1e-13)
        if step in (7, 20):
            first, second = ranks.gathered(weights(model))
            assert torch.equal(first, second) == (step == 20)
        if stage == "killed" and step == 21 and ranks.rank == 1:
            os.kill(os.getpid(), signal.SIGKILL)

    loop.CHECKPOINT_SECONDS = 0
    fit(Problem(**HEAT), folder, resume=stage == "resumed", callback=kill, **RUN)
