"""The modules, with no `Problem`."""

import copy

import pytest
import torch
from op_samples import nested
from torch.distributions import MultivariateNormal, Normal

from rgnp_fast import nn
from rgnp_fast.nn.passes import draw_noise


def boundary(x, params):
    return torch.sin(x) * params[:, None, :1], x * (1 - x)


def residual(u, x, params):
    return u.d(0, 0) + u.value.flip(-1) * u.d(0) - params[:, None, 1:]


def bounded(z, limit):
    return z / (1 + z**2 / limit**2).sqrt()


@pytest.mark.parametrize("rank, covariance", [(0, "diagonal"), (2, "diagonal"), (0, "white")])
def test_terms_match_the_papers_formulas_evaluated_densely(rank, covariance):
    emulator = nn.Emulator(
        1, 2, 2, width=7, depth=2, rank=rank, covariance=covariance, boundary=boundary
    )
    inverse = nn.GICNet(1, 2, 1, 1, channels=3, lattice=4, rank=rank)
    elbo = nn.ELBO(
        emulator, inverse, residual, [(0, 0)], residual_noise=0.25, coupled=True
    ).double()
    for parameter in emulator.parameters():
        parameter.data.normal_(0, 0.5)
    x, z, w = torch.rand(3, 4, 1).double(), torch.rand(3, 1).double(), torch.rand(3, 1).double()
    terms = elbo.terms(x, z, w, generator=torch.Generator().manual_seed(1))
    own, shared = draw_noise(emulator, x, torch.Generator().manual_seed(1))

    params, x = torch.cat([z, w], 1), x.requires_grad_()
    h = torch.cat([x, params[:, None].expand(-1, 4, -1)], -1)
    for i, layer in enumerate(emulator.networks[0].layers):
        h = (torch.nn.functional.silu(h) if i else h) @ layer[:-1] + layer[-1]
    spread = emulator.white.flatten().expand(3, 4, 2) if covariance == "white" else h[..., 2:4]
    mean, sd = h[..., :2], emulator.level * bounded(spread, 5).exp()
    factor = emulator.level * bounded(h[..., 4:], 30).reshape(3, 4, 2, rank)
    noise = sd * own + (factor * shared[:, None, None]).sum(-1)
    b, d = boundary(x, params)
    fit = 0
    for u in (b + d * (mean + noise), b + d * (mean - noise)):
        r = nested(u, x, (0, 0)) + u.flip(-1) * nested(u, x, (0,)) - w[:, None]
        fit = fit + Normal(r, 0.25).log_prob(0 * r).sum((1, 2)) / 2
    v = factor.flatten(1, 2)  # the fields share these columns
    q = MultivariateNormal(mean.flatten(1), torch.diag_embed(sd.flatten(1) ** 2) + v @ v.mT)
    belief = inverse(x.detach(), b + d * (mean + noise), w)
    expected = (
        fit,
        Normal(belief.mean, belief.stddev).log_prob(z)[:, 0],
        -q.log_prob((mean + noise).flatten(1)),
    )
    torch.testing.assert_close(tuple(terms), expected)
    parameters = list(elbo.parameters())
    torch.testing.assert_close(
        *(torch.autograd.grad(sum(t).sum(), parameters) for t in (terms, expected))
    )


def test_likelihood_leaves_out_what_was_not_measured():
    field = nn.Gaussian(
        torch.randn(1, 3, 2).double(),
        torch.rand(1, 3, 2).double(),
        torch.randn(1, 3, 2, 2).double(),
    )
    y, noise = torch.randn(1, 3, 2).double(), torch.tensor([0.1, 0.3]).double()
    y[0, 1, 0] = y[0, 2, 1] = torch.nan
    seen, v = ~y.isnan().flatten(), field.factor.view(6, 2)
    covariance = v @ v.T + torch.diag((field.independent**2 + noise**2).flatten())
    expected = MultivariateNormal(field.mean.flatten()[seen], covariance[seen][:, seen]).log_prob(
        y.flatten()[seen]
    )
    torch.testing.assert_close(field.log_prob(y, noise)[0], expected)
    draws = field.sample(40_000).flatten(1)
    torch.testing.assert_close(
        draws.T.cov() + torch.diag(noise.repeat(3) ** 2), covariance, atol=0.1, rtol=0.05
    )


@pytest.mark.parametrize("dims", [1, 2, 3, 4])
@pytest.mark.parametrize("head", ["conv", "dense", "fourier"])
def test_gicnet_ignores_order_and_padding(head, dims):
    network = nn.GICNet(dims, 2, 3, channels=4, lattice=5, head=head)
    x, u = torch.rand(2, 9, dims), torch.randn(2, 9, 2)
    u[0, :, 1] = torch.nan
    expected = network(x, u, noise=0.1)
    padded = [torch.cat([t.flip(1), torch.full_like(t, torch.nan)], 1) for t in (x, u)]
    found = copy.deepcopy(network)(*padded, noise=0.1)
    torch.testing.assert_close((found.mean, found.stddev), (expected.mean, expected.stddev))
    assert not torch.allclose(network(x, -u, noise=0.1).mean, expected.mean)
    grads = torch.autograd.grad(
        network(*padded).log_prob(torch.zeros(2, 3)).sum(), list(network.parameters())
    )
    assert all(g.isfinite().all() and g.any() for g in grads)


@pytest.mark.parametrize("head", ["conv", "dense", "fourier"])
def test_an_empty_batch_gives_an_empty_result(head):
    belief = nn.GICNet(2, 1, 3, head=head)(torch.zeros(0, 5, 2), torch.zeros(0, 5, 1))
    assert belief.mean.shape == belief.stddev.shape == (0, 3)
