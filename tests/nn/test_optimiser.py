import pytest
import torch

from rgnp_fast.nn.optimiser import Optimiser


@pytest.mark.parametrize("kind", ["adam", "soap"])
def test_optimiser_kernel_matches_its_reference(kind):
    start = [torch.randn(shape).double() for shape in ((9, 9), (5,), (3, 21), (330, 4))]
    copies = [[t.clone() for t in start] for _ in range(2)]
    pair = [
        Optimiser(c, kind, 5, name) for c, name in zip(copies, ("native", "reference"), strict=True)
    ]
    for optimiser in pair:  # full-rank statistics, or rounding would choose the eigenvectors
        for gram in (g for state in optimiser.states for g in state.gram if g is not None):
            gram.diagonal().copy_(torch.linspace(1e-3, 1e-2, len(gram)))
    for step in range(1, 13):
        grads = [torch.randn_like(t) for t in start]
        assert all(optimiser.step(grads, 0.01, step) for optimiser in pair)
    torch.testing.assert_close(*copies)
    assert not any(optimiser.step([g / 0 for g in grads], 0.01, 13) for optimiser in pair)
    torch.testing.assert_close(*copies)


def test_adam_is_torchs():
    ours, theirs = torch.ones(3, 4).double(), torch.nn.Parameter(torch.ones(3, 4).double())
    optimiser, adam = Optimiser([ours], "adam"), torch.optim.Adam([theirs], 0.01, eps=1e-12)
    for step in range(1, 9):
        theirs.grad = torch.randn(3, 4).double()
        optimiser.step([theirs.grad], 0.01, step)
        torch.nn.utils.clip_grad_norm_([theirs], 1.0)
        adam.step()
    torch.testing.assert_close(ours, theirs.detach())
