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
from safetensors.torch import load_file

from rgnp_fast import Problem, fit, load
from rgnp_fast.basis.building import greedy
from rgnp_fast.network.training import loop
from rgnp_fast.network.training.trainer import Trainer
from rgnp_fast.ranks import Ranks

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


def test_the_ranks_share_a_basis_out_and_keep_each_case(tmp_path):
    assert torchrun("basis killed", tmp_path) != 0
    kept = {key for file in tmp_path.glob("*.safetensors") for key in load_file(file)}
    assert any(key.startswith("snapshots.") for key in kept)
    assert torchrun("basis", tmp_path) == 0
    model, x = load(tmp_path), torch.rand(50, 2, dtype=torch.float64)
    exact = 1.5 * torch.sin(torch.pi * x[:, 0]) * torch.exp(-0.2 * torch.pi**2 * x[:, 1])
    torch.testing.assert_close(model.predict(x, 0.2, 1.5).mean.flatten(), exact, atol=1e-4, rtol=0)
    solved = [len((tmp_path / f"{rank}.count").read_text()) for rank in (0, 1)]
    assert min(solved) > 1 and max(solved) < model._surrogate.cases


def build_a_basis(folder, rank, is_killed):
    """As if each case were expensive. Rank 1 may be killed as it begins its third."""
    greedy._DEAR = greedy._WORTH_FORKING = 0
    solve, count = greedy.Greedy._solve, Path(folder, f"{rank}.count")

    def counted(*arguments):
        counted.calls += 1
        if is_killed and rank == 1 and counted.calls == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return solve(*arguments)

    greedy.Greedy._solve, counted.calls = counted, 0
    fit(Problem(**HEAT), folder, resume=not is_killed, target=1e-5, inverse=False, progress=False)
    count.write_text("." * counted.calls)


if __name__ == "__main__":
    stage, folder = sys.argv[1:]
    ranks = Ranks(torch.device("cpu"))
    if stage.startswith("basis"):
        sys.exit(build_a_basis(folder, ranks.rank, stage != "basis"))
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
