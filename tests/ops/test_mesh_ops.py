"""The ops of a basis and of the solver, on every instruction set, against dense float64 formulas."""

import numpy as np
import pytest
import torch
from scipy.spatial import Delaunay

from rgnp_fast.ops import extension
from rgnp_fast.ops.extend_add import Front, extend_add
from rgnp_fast.ops.locate import locate
from rgnp_fast.ops.mode_sum import mode_sum


@pytest.fixture(params=[*extension.native.instruction_sets(), None])
def backend(request):
    before = extension.native.instruction_set()
    extension.native.use_instruction_set(request.param or before)
    yield "native" if request.param else "reference"
    extension.native.use_instruction_set(before)


@pytest.mark.parametrize("has_own_points", [False, True])
@pytest.mark.parametrize(
    "cases, points, shapes, fields, times, count",
    [(1, 1, 1, 1, 1, 1), (3, 67, 9, 2, 1, 13), (5, 31, 4, 3, 7, 37), (70, 300, 10, 1, 3, 8)],
)
def test_mode_sum(backend, has_own_points, cases, points, shapes, fields, times, count):
    lead, nodes = (cases if has_own_points else 1, points), 23
    rows = torch.randint(nodes, (*lead, shapes))
    sizes = rows.shape, (*lead, times), (nodes, fields, count), (cases, times, count)
    weights, in_time, modes, coefficients = (torch.randn(s, dtype=torch.float64) for s in sizes)
    dense = weights.new_zeros(*lead, nodes).scatter_add(2, rows, weights)
    at_nodes = (modes[None, None] * coefficients[:, :, None, None]).sum(-1)
    expected = (dense[:, :, None, :, None] * in_time[..., None, None] * at_nodes[:, None]).sum(
        (2, 3)
    )
    torch.testing.assert_close(
        mode_sum(weights, rows, in_time, modes, coefficients, backend), expected
    )


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("cases", [1, 3])
def test_locate_inverts_curved_cells(backend, dims, cases, monkeypatch):
    rng = np.random.default_rng(dims)
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * dims), -1).reshape(-1, dims)
    vertices = lattice + 0.04 * rng.uniform(-1, 1, lattice.shape)
    cells = Delaunay(vertices).simplices
    edges = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    # Slivers along the hull are thinner than the bend, which would fold them.
    thickness = np.linalg.svd(edges, compute_uv=False)[:, -1]
    cells = cells[thickness > 0.06]
    pairs = np.sort(np.stack(np.broadcast_arrays(cells[:, :, None], cells[:, None]), -1), -1)
    ends, nets = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    nets, middles = nets.reshape(pairs.shape[:3]), vertices[ends].mean(1)
    bent = [middles * (1 + b) + 0.01 * np.sin(5 * middles[:, ::-1] + b) for b in range(cases)]
    chosen, w = rng.integers(len(cells), size=(3, 200)), rng.dirichlet([2] * (dims + 1), (3, 200))
    x = [
        np.einsum("ni,nj,nijd->nd", w[b], w[b], bent[b % cases][nets[chosen[b]]]) for b in range(3)
    ]
    found = locate(
        torch.tensor(np.array(x)), torch.tensor(np.array(bent)), torch.tensor(nets).int(), backend
    )
    assert found.cells.tolist() == chosen.tolist()
    np.testing.assert_allclose(found.reference, w[..., 1:], atol=1e-9)
    monkeypatch.setattr(
        "rgnp_fast.ops.locate.native._BEYOND_CACHE", 1
    )  # the points are then sorted
    alone = torch.tensor(x[0])[None], torch.tensor(bent[0])[None], torch.tensor(nets).int()
    torch.testing.assert_close(tuple(locate(*alone, backend)), tuple(part[:1] for part in found))


def test_locate_finds_thin_cells_that_bend_past_their_neighbours(backend):
    layers, rng = 30, np.random.default_rng(0)
    strip = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
    corners = (np.concatenate([strip + [0, k] for k in range(layers)]) * [1, 0.005])[:, :, None]
    controls = (corners + corners.swapaxes(1, 2)) / 2
    controls[..., 1] += 0.3 * (controls[..., 0] == 0.5)  # a sag of thirty layers
    nets = np.arange(controls.size // 2).reshape(-1, 3, 3)
    chosen, w = rng.integers(len(nets), size=200), rng.dirichlet([2] * 3, 200)
    x = np.einsum("ni,nj,nijd->nd", w, w, controls[chosen])
    given = torch.tensor(x)[None], torch.tensor(controls).view(1, -1, 2), torch.tensor(nets).int()
    assert locate(*given, backend).cells[0].tolist() == chosen.tolist()


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("own, later, side", [(1, 0, 1), (7, 12, 9), (300, 500, 700)])
def test_extend_add(backend, dtype, own, later, side):
    rng, size = np.random.default_rng(side), own + later
    values = rng.normal(size=(4, side, side, 2)) @ [1, 1j if np.dtype(dtype).kind == "c" else 0]
    places = np.array([rng.permutation(size + 1)[:side] - 1 for _ in range(3)])
    places[0].sort()  # it has runs
    front = Front(*(np.ones((m, n), dtype) for m in (own, later) for n in (own, later)))
    extend_add(front, values.astype(dtype), which := np.array([3, 0, 3]), places, backend)
    picks = 1.0 * (places[..., None] == np.arange(size))
    expected = 1 + (picks.swapaxes(1, 2) @ values[which] @ picks).sum(0)
    np.testing.assert_allclose(np.block([[*front[:2]], [*front[2:]]]), expected, atol=1e-5)
    lower = Front(*(np.ones_like(block) for block in front))._replace(beside=None)
    extend_add(lower, values.astype(dtype), which, places, backend)
    whole = np.block([[lower.pivot, np.ones((own, later))], [*lower[2:]]])
    np.testing.assert_allclose(whole, 1 + np.tril(expected - 1), atol=1e-5)
