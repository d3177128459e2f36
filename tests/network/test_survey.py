"""What is found in a problem, and what training is given because of it."""

from pathlib import Path

import pytest
import torch
from problems import HEAT, ansatz_of, random_model, untrained

from rgnp_fast import Problem
from rgnp_fast.forward.sampling import Sampler
from rgnp_fast.network.ansatz.derive import derive
from rgnp_fast.network.gicnet import sensors
from rgnp_fast.problem.problem import pde_of

EXAMPLES = Path(__file__).parents[2] / "examples"
PINNED = {
    "domain": {"x": (0, 4), "y": (0, 1)},
    "fields": ["T"],
    "known": {"k": (1, 2)},
    "equations": ["dx(dx(T)) + dy(dy(T)) = 0"],
    "conditions": ["T(x=0) = 0", "dx(T)(x=4) = 0", "T(y=0) = 0", "T(y=1) = 0", "T(pin) = k"],
}


def with_pin(radius, x="1.3"):
    return PINNED | {"cut": {"pin": f"(x - {x})^2 + (y - 0.4)^2 < {radius}^2"}}


def share_near(surrogate, centre, reach):
    """Of the training points, in unit coordinates."""
    sampler = Sampler(surrogate, 0)
    x = sampler.placed(sampler.rand(50, 200, 2), sampler.parameters(50, 0))
    return ((x - torch.tensor(centre)).norm(dim=-1) < reach).double().mean().item()


@pytest.mark.parametrize(
    "keys, is_small",
    [
        (with_pin(0.06), True),
        (with_pin(0.3), False),
        (with_pin(0.06, "k"), False),  # it moves
        (with_pin(0.06, "0"), False),  # a notch
    ],
)
def test_a_small_cut_is_found(keys, is_small):
    assert ansatz_of(**keys).has_small_cut == is_small


def test_points_crowd_round_a_small_cut_whose_condition_stays_exact():
    model = random_model(**with_pin(0.06))
    assert share_near(model._surrogate, (1.3 / 4, 0.4), 0.1) > 3 * torch.pi * 0.1**2
    angles = torch.rand(9).double() * 6
    edge = torch.stack([1.3 + 0.06 * angles.cos(), 0.4 + 0.06 * angles.sin()], 1)
    found = model.predict(edge + 1e-9 * (edge - torch.tensor([1.3, 0.4])), None, [1.5]).mean
    assert (found - 1.5).abs().max() < 1e-4


def test_points_crowd_at_the_ends_of_a_lid_but_not_at_a_mild_corner():
    cavity = untrained(pde_of(Problem.load(EXAMPLES / "steady_cavity.toml")).keys)
    assert share_near(cavity, (1.0, 1.0), 0.05) > 5 * torch.pi * 0.05**2 / 4
    assert not derive(pde_of(Problem.load(EXAMPLES / "bar.toml"))).placement


def test_gicnet_learns_from_even_sensors_as_well_as_crowded_ones():
    cavity = untrained(pde_of(Problem.load(EXAMPLES / "steady_cavity.toml")).keys)
    x = sensors.draw(cavity, Sampler(cavity, 0), 2000).x
    near_the_lid = (x[..., 1] > 0.9).double().mean(1)
    assert near_the_lid.min() < 0.12 and near_the_lid.max() > 0.17


def test_the_cross_flow_past_an_obstacle_is_scaled_like_the_flow():
    """The true v is about a third of u, though no condition gives it any size."""
    pde = pde_of(Problem.load(EXAMPLES / "cylinder.toml"))
    u, v = (pde.probe().size([d]) for d in derive(pde).d[:2])
    assert 0.1 < v / u < 1


def test_a_field_known_to_be_larger_lightens_its_own_equation():
    keys = HEAT | {"fields": ["u", "v"], "equations": [*HEAT["equations"], "dt(v) = u"]}
    pde = pde_of(Problem(**keys | {"conditions": [*HEAT["conditions"], "v(t=0) = 0"]}))
    before, after = (
        [pde.probe().size([w]) for w in derive(pde, 0, factors).weights]
        for factors in (None, [1, 100])
    )
    assert after[0] == pytest.approx(before[0]) and 30 < before[1] / after[1] <= 100


def test_a_faint_coupling_does_not_inflate_a_field():
    keys = HEAT | {"fields": ["u", "v"], "equations": [*HEAT["equations"], "dt(v) = 1 + 1e-6 * u"]}
    pde = pde_of(Problem(**keys | {"conditions": [*HEAT["conditions"], "v(t=0) = 0"]}))
    assert 0.1 < pde.probe().size([derive(pde).d[0]]) < 10


def test_a_short_wave_in_the_problem_is_a_feature():
    def features(waves):
        keys = HEAT | {"equations": [f"dt(u) = kappa * dx(dx(u)) + sin({2 * waves} * pi * x)"]}
        return len(ansatz_of(**keys).features[0])

    assert features(1) == features(2) == features(10) - 2
