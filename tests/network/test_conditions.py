"""Conditions hold to rounding for any weights. Derivatives here come from nested autograd."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from op_samples import nested
from problems import HEAT, ansatz_of, random_model

from rgnp_fast import Problem
from rgnp_fast.forward.sampling import Sampler

BOX = {"x": (-1.0, 2.0), "y": (3.0, 3.5)}
LAPLACE = "dx(dx({0})) + dy(dy({0})) = k"


def points(model, **fixed):
    domain = model._surrogate.domain
    x = domain.from_unit(0.05 + 0.9 * torch.rand(7, domain.dims).double())
    for name, value in fixed.items():
        x[:, list(model.problem.domain).index(name)] = value
    return x.requires_grad_()


# Each kind of face is a list of conditions, and each of those weighs the normal derivatives.
KINDS = [[], [(1,)], [(0, 1)], [(1,), (0, 1)], [("k", 1)], [(-2, "k")], [(1,), (0, 0, 1)]]
faces = st.tuples(st.sampled_from(KINDS), st.sampled_from(KINDS)) | st.just("periodic")


@settings(max_examples=30)
@given(st.tuples(*[faces] * 4), st.floats(0.3, 2))
def test_random_compatible_conditions(kinds, a):
    """Two fields take their boundary data from one smooth function, so the conditions agree."""
    conditions, checks, define, exact = [], [], {}, {}
    for f, name in enumerate("uv"):
        own = dict(zip(BOX, kinds[2 * f :], strict=False))
        rate = {
            c: 2 * torch.pi / (BOX[c][1] - BOX[c][0]) if own[c] == "periodic" else a for c in BOX
        }
        define[f"g{name}"] = f"k * exp(sin({rate['x']!r}*x + 1) * cos({rate['y']!r}*y))"
        exact[f] = lambda p, r=rate: (
            1.3 * torch.exp(torch.sin(r["x"] * p[:, :1] + 1) * torch.cos(r["y"] * p[:, 1:]))
        )
        for c, kind in own.items():
            if kind == "periodic":
                conditions.append(f"{name}({c}={BOX[c][0]}) = {name}({c}={BOX[c][1]})")
                checks.append((f, c, None, None))
                continue
            for end, face in zip(BOX[c], kind, strict=True):
                for row in face:
                    terms = " + ".join(
                        f"{w}*{f'd{c}(' * n}@{')' * n}" for n, w in enumerate(row) if w
                    )
                    conditions.append(
                        f"({terms.replace('@', name)})({c}={end}) = {terms.replace('@', 'g' + name)}"
                    )
                    checks.append((f, c, end, row))
    equations = [LAPLACE.format(name) for name in "uv"]
    model = random_model(
        domain=BOX,
        fields=["u", "v"],
        unknown={"k": (1, 2)},
        define=define,
        equations=equations,
        conditions=conditions,
    )
    assert model._surrogate.ansatz.soft == []
    for f, c, end, row in checks:
        axis, x = list(BOX).index(c), points(model, **{c: BOX[c][0] if end is None else end})
        u = model.predict(x, [1.3]).mean[0, :, f : f + 1]
        if end is None:
            other = model.predict(x + torch.eye(2)[axis] * (BOX[c][1] - BOX[c][0]), [1.3]).mean[
                0, :, f : f + 1
            ]
            errors = [nested(u - other, x, (axis,) * n) for n in range(2)]
        else:
            errors = [
                sum(
                    (1.3 if w == "k" else w) * nested(u - exact[f](x), x, (axis,) * n)
                    for n, w in enumerate(row)
                )
            ]
        assert max(e.abs().max() for e in errors) < 1e-8  # float64, on second derivatives up to 1e4


def test_disagreeing_corners_warn_and_hold_away_from_them():
    model = random_model(**HEAT | {"conditions": ["u(x=0) = 1", "dx(u)(x=1) = amp", "u(t=0) = 0"]})
    ansatz = model._surrogate.ansatz
    assert (
        not ansatz.soft
        and "(x=0, t=0)" in ansatz.warnings[0]
        and "(x=1, t=0)" in ansatz.warnings[1]
    )
    for fixed, axes, value in (({"x": 0}, (), 1), ({"x": 1}, (0,), 1.5), ({"t": 0}, (), 0)):
        x = points(model, **fixed)
        assert (nested(model.predict(x, [0.2], [1.5]).mean[0], x, axes) - value).abs().max() < 1e-12


def test_uniform_lid_and_gauge():
    keys = Problem.load("examples/uniform_lid.toml")._pde.keys
    model = random_model(
        **keys | {"conditions": [*keys["conditions"][:-1], "p(x=0.3, y=0.6) = Re"]}
    )
    assert "corner (x=0, y=1)" in model._surrogate.ansatz.warnings[0]
    for fixed, speed in (({"y": 1}, 1), ({"y": 0}, 0), ({"x": 0}, 0), ({"x": 1}, 0)):
        velocity = model.predict(points(model, **fixed), [100]).mean[0, :, :2]
        assert (velocity - torch.tensor([speed, 0])).abs().max() < 1e-12
    assert model.predict([0.3, 0.6], [100]).mean[0, 0, 2].item() == pytest.approx(100, abs=1e-10)
    assert model.predict([0.0, 1.0], [100]).mean.isfinite().all()


def test_values_hold_on_cuts_which_sampling_leaves_out():
    model = random_model(
        domain={"x": (-1, 1), "y": (-1, 1)},
        fields=["u"],
        unknown={"k": (0.2, 0.4)},
        equations=[LAPLACE.format("u")],
        cut={"hole": "x^2 + y^2 < k^2", "notch": "x > 0.5 and y > 0.5"},
        conditions=["u(x=-1) = y", "u(hole) = k*x", "u(notch) = 2"],
    )
    angle = torch.rand(9).double() * 6.28
    ring = 0.3 * torch.stack([angle.cos(), angle.sin()], 1)
    torch.testing.assert_close(model.predict(ring, [0.3]).mean[0, :, 0], 0.3 * ring[:, 0])
    assert model.predict(
        [[0.5, 0.8], [0.7, 0.5], [-1, 0.4]], [0.3]
    ).mean.flatten().tolist() == pytest.approx([2, 2, 0.4])
    x, params, valid = Sampler(model._surrogate).cases(50, 50)
    assert valid.float().mean() > 0.99 and ((2 * x - 1).norm(dim=-1) >= params)[valid].all()
    with pytest.warns(UserWarning, match="inside the cut 'hole'"):
        model.predict([0, 0.1], [0.3])


def test_what_cannot_be_exact_is_a_residual():
    model = random_model(
        **HEAT | {"conditions": ["u(x=0) = 0", "dx(u)(x=1) = -amp*u^4", "u(t=0) = 0"]}
    )
    surrogate, x = model._surrogate, points(model, x=1)
    assert surrogate.ansatz.soft == [1]
    params = torch.tensor([[0.2, 1.5]]).double()
    u = model.predict(x, [0.2], [1.5]).mean[0]
    ratio = (
        surrogate.edge_residual(surrogate.system.edge_points(x[None], params), params).flatten()
        / (nested(u, x, (0,)) + 1.5 * u**4)[:, 0]
    )
    assert ratio.std() < 1e-6 * ratio.mean()


@pytest.mark.parametrize(
    "second, streams", [("k*(dx(dx(u)) + 3*dy(dy(u)))", 4), ("k*dx(dx(u)) + dy(dy(u))", 5)]
)
def test_residual_is_the_equation_up_to_its_scale(second, streams):
    model = random_model(
        domain=BOX,
        fields=["u"],
        unknown={"k": (1, 2)},
        equations=[f"{second} = u*dx(u)"],
        conditions=["u(x=-1) = y^3", "u(x=2) = 1"],
    )
    surrogate, x = model._surrogate, points(model)
    assert len(surrogate.system.layout) == streams
    u = model.predict(x, [1.5]).mean[0]
    exact = nested(u, x, {(0, 0): 1.5, (1, 1): 4.5 if streams == 4 else 1}) - u * nested(u, x, (0,))
    ratio = (
        surrogate.residual(
            surrogate.domain.to_unit(x)[None], torch.tensor([[1.5]]).double()
        ).flatten()
        / exact[:, 0]
    )
    assert ratio.std() < 1e-10 * ratio.mean()


@pytest.mark.parametrize("wavy, cut", [("sin(pi*y)", {}), ("1 - y", {"c": "x^2 + y^2 < 0.1"})])
def test_rounding_and_a_removed_corner_are_no_disagreement(wavy, cut):
    keys = {"domain": {"x": (0, 1), "y": (0, 1)}, "fields": ["u"], "unknown": {"k": (1, 2)}}
    walls = ["u(x=1) = 0", "u(y=0) = 0", "u(y=1) = 0"]
    keys |= {"equations": LAPLACE.format("u"), "conditions": [f"u(x=0) = {wavy}", *walls]}
    assert not ansatz_of(**keys, cut=cut).warnings
    assert bool(ansatz_of(**keys).warnings) == bool(cut)
