"""Hard numbers, empty inputs and mistakes."""

import os
import subprocess
import sys

import mpmath
import pytest
import torch
from op_samples import AWKWARD, dense_log_prob, network

from rgnp_fast import BackendError, ops
from rgnp_fast.ops import extension
from rgnp_fast.symbolic.jets import VALUE

DEVICE = {"triton": "cuda"} if torch.cuda.is_available() else {}
backends = pytest.mark.parametrize("backend", ["reference", "native", "triton"])


def on(backend, *tensors):
    return [t.to(DEVICE.get(backend, "cpu")) for t in tensors]


@backends
def test_float32_density_with_a_tiny_diagonal(backend):
    factor, diag, loc = torch.randn(1, 1536, 2), torch.full((1, 1536), 1e-7), torch.randn(1, 1536)
    value = loc + factor @ torch.randn(2) + diag.sqrt() * torch.randn(1, 1536)
    found = ops.lowrank_log_prob(*on(backend, value, loc, factor, diag), backend=backend)
    expected = dense_log_prob(*(t.double() for t in (value, loc, factor, diag)))
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)


@backends
def test_density_at_1e_12_against_fifty_digits(backend):
    factor, diag = torch.randn(8, 2).double(), torch.full((8,), 1e-12).double()
    value = factor @ torch.randn(2).double() + 1e-6 * torch.randn(8)
    with mpmath.workdps(50):
        v, d = mpmath.matrix(factor.tolist()), mpmath.matrix(value.tolist())
        covariance = v * v.T + mpmath.diag(diag.tolist())
        expected = (
            -((d.T * covariance**-1 * d)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * covariance)))
            / 2
        )
    found = ops.lowrank_log_prob(*on(backend, value, 0 * value, factor, diag), backend=backend)
    assert found.item() == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.parametrize("backend", ["reference", "native"])
@pytest.mark.parametrize("bad", [0.0, -1.0])
def test_diagonal_must_be_positive(backend, bad):
    with pytest.raises(ValueError, match="cov_diag"):
        ops.lowrank_log_prob(
            torch.ones(2), torch.ones(2), torch.ones(2, 1), torch.tensor([1, bad]), backend=backend
        )


@backends
@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32", "matern52"])
def test_point_on_a_node_and_no_eps(backend, kernel):
    x = torch.tensor([[[0.0, 0.0], [0.9, 0.8], [torch.nan, 0]]])
    v = torch.tensor([[[3.0], [5], [torch.nan]]])
    x, v, length, axis, mask = on(
        backend,
        x,
        v,
        torch.tensor([1e-3]),
        torch.tensor([0.0, 1]),
        torch.tensor([[True, True, False]]),
    )
    inputs = [t.requires_grad_() for t in (x, v, length)]
    out = ops.nw_project(*inputs, [axis, axis], kernel=kernel, eps=0, mask=mask, backend=backend)
    assert out.flatten().tolist() == pytest.approx([3, 5, 5, 5])
    assert all(g.isfinite().all() for g in torch.autograd.grad(out.sum(), inputs))


@backends
@pytest.mark.parametrize("eps", [0, 1e-6])
@pytest.mark.parametrize("batch, points", [(2, 0), (0, 3), (1, 4)])
def test_nothing_to_project(backend, eps, batch, points):
    x, v, length, axis = on(
        backend,
        torch.rand(batch, points, 2),
        torch.rand(batch, points, 3),
        torch.ones(3),
        torch.rand(4),
    )
    out = ops.nw_project(
        x, v.requires_grad_(), length, [axis] * 2, eps=eps, mask=x[..., 0] < 0, backend=backend
    )
    assert out.shape == (batch, 3, 4, 4) and not out.any()
    assert not torch.autograd.grad(out.sum(), v)[0].any()


@pytest.mark.parametrize("threads", [1, 3, 7])
def test_any_thread_count_agrees_and_repeats(threads):
    before = torch.get_num_threads()
    for sample in AWKWARD:
        runs = []
        for count in (before, threads, threads):
            torch.set_num_threads(count)
            inputs = [t.double().requires_grad_() for t in sample.inputs]
            out = sample.call(*inputs, backend="native")
            runs.append([out, *torch.autograd.grad(out.square().sum(), inputs)])
        torch.set_num_threads(before)
        torch.testing.assert_close(runs[0], runs[1])
        assert all(map(torch.equal, runs[1], runs[2]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("points", [0, 1, 1201])
@pytest.mark.parametrize("sizes", [[3, 40, 1], [40, 2], [2, 33, 35, 4]])
def test_a_network_shares_any_count_of_points_among_threads(sizes, points, dtype):
    sample, before = network(sizes, (points,), [(0,), (1,), (0, 0)]), torch.get_num_threads()

    def run(backend, dtype):
        inputs = [t.to(dtype, copy=True).requires_grad_() for t in sample.inputs]
        out = sample.call(*inputs, backend=backend)
        return [out, *torch.autograd.grad(out.square().sum(), inputs)]

    torch.set_num_threads(3)
    found = run("native", dtype)
    torch.set_num_threads(before)
    for a, b in zip(found, run("reference", torch.float64), strict=True):
        assert a.shape == b.shape and (a - b).norm() <= 2e3 * torch.finfo(dtype).eps * b.norm()


def test_workspace_is_reused_only_when_free():
    like, shape = torch.empty(0), (1 << 21,)
    first = extension.workspace(like, shape)
    address, part = first.data_ptr(), first[5:]
    del first
    second = extension.workspace(like, shape)
    assert second.data_ptr() != address
    del part
    assert extension.workspace(like, shape).data_ptr() == address


class OnlyNumPy:
    """A tensor of a torch that has no DLPack interface that the extension knows."""

    def __init__(self, tensor):
        self.numpy = tensor.numpy


def test_the_extension_checks_every_tensor():
    def product(d):
        out, table = torch.empty(1, 40), VALUE.product_table
        given = torch.zeros(1, 40), d, torch.full((1, 40), 2.0)
        extension.native.f32.hard_boundary(*table, *given, out, None, None, None, 1)
        return out

    d = torch.randn(2, 40)[1:]
    for form in (d, d.numpy(), OnlyNumPy(d), torch.nn.Parameter(d)):
        assert torch.equal(product(form), 2 * d)
    for bad, message in (
        (d.double(), "dtype"),
        (d.int(), "dtype"),
        (torch.ones(1, 80)[:, ::2], "contiguous"),
        (d[:, :39], "size"),
        (d.to("meta"), "CPU|meta"),
        (torch._neg_view(d), "negative bit"),
        ([1.0], "expected a tensor"),
    ):
        with pytest.raises((ValueError, RuntimeError, BufferError), match=message):
            product(bad)


def test_mistakes_name_their_cause():
    x, v, length, axes = torch.rand(1, 20, 1), torch.rand(1, 20, 2), torch.ones(2), [torch.rand(3)]
    for match, arguments, keywords in (
        ("20.*19", (x, v[:, 1:], length, axes), {}),
        ("lengthscale must be positive", (x, v, -length, axes), {}),
        ("coordinates", (x, v, length, axes * 2), {}),
        ("kernel", (x, v, length, axes), {"kernel": "gauss"}),
        ("unknown backend", (x, v, length, axes), {"backend": "cuda"}),
    ):
        with pytest.raises(ValueError, match=match):
            ops.nw_project(*arguments, **keywords)
    with pytest.raises(BackendError, match="does not implement hard_boundary"):
        ops.hard_boundary(v, v, v, backend="keops")
    with pytest.raises(ValueError, match=r"also list \(0,\)"):
        ops.hard_boundary(*[torch.ones(2, 3)] * 3, [(0, 0)])


def test_import_is_light_and_survives_a_missing_compiler():
    code = (
        "import sys, rgnp_fast.cli as cli;"
        "assert not {'triton', 'pykeops', 'matplotlib'} & set(sys.modules); cli.main(['doctor'])"
    )
    environment = {k: v for k, v in os.environ.items() if k != "CXX"} | {"PATH": ""}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "no C++ compiler" in done.stdout and "mlp_jet: uses native" in done.stdout
