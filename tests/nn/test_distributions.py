"""What the networks return, as distributions of torch's and of Pyro's."""

import copy
import pickle

import pytest
import torch
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal, kl_divergence

from rgnp_fast import nn


def pair(rank):
    """One of ours, and the same with a dense covariance."""
    mean, own = torch.randn(3, 2, 2).double().requires_grad_(), 0.3 + torch.rand(3, 2, 2).double()
    v = torch.randn(3, 4, rank).double()
    covariance = torch.diag_embed(own.flatten(1) ** 2) + v @ v.mT
    return nn.Gaussian(mean, own, v.view(3, 2, 2, rank)), MultivariateNormal(
        mean.flatten(1), covariance
    )


@pytest.mark.parametrize("rank", [0, 2])
def test_a_gaussian_agrees_with_torchs_dense_one(rank):
    (p, dense), (q, other) = pair(rank), pair(1)
    assert isinstance(p, Distribution) and (p.batch_shape, p.event_shape) == ((3,), (2, 2))
    draws = p.rsample((5,))
    assert (
        draws.requires_grad and p.sample(5).requires_grad and p.support.check(draws).shape == (5, 3)
    )
    torch.testing.assert_close(p.log_prob(draws), dense.log_prob(draws.flatten(2)))
    torch.testing.assert_close(p.expand((5, 3)).log_prob(draws), p.log_prob(draws))
    torch.testing.assert_close(
        (p.variance.flatten(1), p.entropy()), (dense.variance, dense.entropy())
    )
    torch.testing.assert_close(kl_divergence(p, q), kl_divergence(dense, other))
    unit, scale = (
        MultivariateNormal(torch.zeros(4).double(), 4 * torch.eye(4).double()),
        torch.full((2, 2), 2.0).double(),
    )
    for prior in (Normal(0 * scale[0, 0], 2), Independent(Normal(0 * scale, scale), 2)):
        torch.testing.assert_close(kl_divergence(p, prior), kl_divergence(dense, unit))
        torch.testing.assert_close(kl_divergence(prior, p), kl_divergence(unit, dense))
    assert pickle.loads(pickle.dumps(p)).mean.equal(copy.copy(p).mean)


def test_a_mixtures_density_and_draws_follow_its_parts():
    network = nn.GICNet(1, 1, 2, components=3, rank=1)
    network.readout.layers[-1].data.normal_(0, 0.1)
    belief, z = network(torch.rand(4, 5, 1), torch.randn(4, 5, 1)), torch.randn(4, 2)
    parts = belief.components
    covariance = torch.diag_embed(parts.independent**2) + parts.factor @ parts.factor.mT
    each = MultivariateNormal(parts.mean, covariance).log_prob(z[:, None]).exp()
    torch.testing.assert_close(belief.log_prob(z), (belief.weights * each).sum(1).log())
    draws = belief.sample(40_000, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        (draws.mean(0), draws.std(0)), (belief.mean, belief.stddev), atol=0.03, rtol=0.03
    )


@pytest.mark.filterwarnings("ignore")
def test_gicnet_is_a_pyro_guide():
    """z ~ N(0, 1) is read four times with noise 1, so its posterior is N(sum / 5, 1 / 5)."""
    import pyro
    from pyro import distributions, infer

    network = nn.GICNet(1, 1, 1, channels=2, lattice=2, width=16, degree=1)
    x = torch.linspace(0.1, 0.9, 4).expand(64, 4)[..., None]

    def model(u):
        with pyro.plate("cases", 64):
            z = pyro.sample("z", distributions.Normal(torch.zeros(1), 1).to_event(1))
            field = z[..., None, :].expand(*z.shape[:-1], 4, 1)
            likelihood = nn.Gaussian(
                field, 1 + 0 * field, field[..., None][..., :0], batch_axes=z.ndim - 1
            )
            pyro.sample("u", likelihood, obs=u)

    def guide(u):
        pyro.module("gicnet", network)
        with pyro.plate("cases", 64):
            pyro.sample("z", network(x, u))

    pyro.clear_param_store()
    bound = infer.Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=1)
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": 5e-3}), bound)
    for _ in range(300):
        svi.step(u := torch.randn(64, 1, 1) + torch.randn(64, 4, 1))
    belief = network(x, u)
    assert (belief.mean - u.sum(1) / 5).square().mean().sqrt() < 0.1
    assert belief.stddev.mean().item() == pytest.approx(5**-0.5, rel=0.1)
    assert (
        belief.to_event(1).event_shape == (64, 1)
        and belief.mask(False).log_prob(u[:, 0]).eq(0).all()
    )
    mixture = nn.GICNet(1, 1, 1, components=2)(x, u)
    with pyro.plate("draws", 3, dim=-2):
        assert pyro.sample("z", mixture).shape == (3, 64, 1)
