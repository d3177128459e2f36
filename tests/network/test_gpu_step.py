"""What can be shown of the fused GPU step without a GPU."""

import contextlib
import gc
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from problems import HEAT, trainer

from benchmarks.kernels import launches
from rgnp_fast.network import recorders
from rgnp_fast.network.optimisers import descend
from rgnp_fast.optim import soap


def test_a_step_of_burgers_has_few_launches_and_no_wait():
    steps = launches.tallies("burgers", 20)
    assert 20 < min(step.launches.total() for step in steps) <= 150
    assert np.mean([step.from_host for step in steps]) <= 150
    assert not any(step.waits for step in steps)


def test_the_count_sees_a_wait():
    with launches.Tally() as tally:
        bool(torch.ones(2).to("meta").sum())
    assert tally.waits == 2 and tally.launches == {"sum": 1}


@pytest.mark.parametrize("kind, memory", [("soap", 0.95), ("soap", 0.99), ("adam", 0.95)])
def test_every_update_moves_the_weights_alike(kind, memory, monkeypatch):
    shapes = [(6, 9), (10, 2), (5,), (330, 4), (330, 7), (3, 2, 2)]
    start = [torch.randn(shape).double() for shape in shapes]
    grads = [[torch.randn_like(p) * 0.02 * step for p in start] for step in range(1, 10)]
    grads[5][1][0, 0] = torch.nan
    found = []
    for module in (soap.reference, soap.native, soap.batched):
        monkeypatch.setattr(soap, "native", module)
        monkeypatch.setattr(soap, "_FIRST_REFRESHES", 0)  # those eigenvectors are arbitrary
        weights, sides = [p.clone() for p in start], 320 * (kind == "soap")
        update = soap.SOAP(weights, betas=(memory, 0.99), refresh=4, largest_side=sides, quiet=True)
        finite = [bool(descend(update, g, 0.01)) for g in grads[:5]]
        before = [p.clone() for p in weights]
        assert all(finite) and not descend(update, grads[5], 0.01)
        torch.testing.assert_close(weights, before, rtol=0, atol=0)
        found.append(weights)
    # Eigenvectors amplify rounding, which differs between processors. An update is about 1e-2.
    torch.testing.assert_close(found[1], found[0], rtol=0, atol=1e-5)
    torch.testing.assert_close(found[2], found[0], rtol=0, atol=1e-5)
    assert not any(torch.equal(a, b) for a, b in zip(found[0], start, strict=True))


@pytest.mark.parametrize("fault", [None, "stale", "refused"])
def test_a_cuda_graph_is_used_only_if_it_matches_the_plain_step(fault, monkeypatch):
    """The CPU's recorder stands in for the graph."""
    calls, replays = [], []

    @contextlib.contextmanager
    def capturing(graph, **_):
        assert not gc.isenabled()
        if fault == "refused":
            raise RuntimeError("operation not permitted when stream is capturing")
        with recorders._Recorder() as recorder, recorders.extension.recording(recorder.calls):
            yield
        calls.extend(recorder.calls[fault == "stale" :])  # less its random numbers

    stream = SimpleNamespace(wait_stream=lambda _: None)
    graph = SimpleNamespace(
        register_generator_state=lambda _: None,
        replay=lambda: replays.append([call() for call in calls]),
    )
    stand_ins = {"Stream": lambda: stream, "current_stream": lambda: stream, "graph": capturing}
    stand_ins |= {"stream": contextlib.nullcontext, "CUDAGraph": lambda: graph}
    restored = []
    stand_ins["set_stream"] = restored.append
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    graphed, plain = trainer(HEAT), trainer(HEAT)
    graphed.physics.recorder, plain.physics = recorders.as_cuda_graph, plain._physics
    with pytest.warns(match="CUDA graph") if fault == "refused" else contextlib.nullcontext():
        for step in (1, 2, 3):
            torch.testing.assert_close(graphed.gradients(step), plain.gradients(step))
    assert restored == [stream] and gc.isenabled()
    assert len(replays) == {None: 4, "stale": 1, "refused": 0}[fault]
