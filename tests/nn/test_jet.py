"""`nn.jet` on networks as users write them, against nested autograd in float64."""

import copy
import itertools
import math

import pytest
import torch
from op_samples import nested
from torch.nn import GELU, Linear, Sequential, SiLU, Tanh, functional

from rgnp_fast import BackendError, nn, ops

DERIVATIVES = [(2,), (0, 1), {(0, 0): 1.0, (1, 1): -2.0}, (0, 0, 1, 1), (2, 2, 2)]


class Written(torch.nn.Module):
    """Three layers, and a `forward` that is given."""

    def __init__(self, forward, first=3):
        super().__init__()
        self.a, self.b, self.c = Linear(first, 8), Linear(8, 8), Linear(8, 2)
        self.gain = torch.nn.Parameter(torch.tensor(1.3))
        self.register_buffer("waves", torch.randn(3, 4))
        self.register_buffer("low", torch.tensor([-1.0, -2.0, -3.0]))
        self.written = forward

    def plain(self, x):
        return self.c(torch.tanh(self.b(torch.tanh(self.a(x)))))

    def forward(self, x):
        return self.written(self, x)


def stack(*activations, **options):
    layers = [Linear(3, 9, **options)]
    for activation in activations:
        layers += [activation, Linear(9, 9, **options)]
    return Sequential(*layers[:-1], Linear(9, 2, **options))


def fourier(m, x):
    phase = 2 * math.pi * x @ m.waves
    return m.plain(torch.cat([phase.sin(), torch.cos(phase)], dim=-1))


def gated(m, x):
    h = functional.silu(m.a(x))
    gate = torch.sigmoid(m.b(h))
    return m.c((1 - gate) * h + gate * h**2)


def with_conditions(m, x):
    a, b, t = x.requires_grad_(True).split(1, -1)
    lift = torch.exp(-t) * torch.sin(torch.pi * a) + torch.ones_like(b) / (2 + b * b).sqrt()
    return lift + (1 - x[..., :2].square().sum(-1, keepdim=True)) * m.plain(x) * torch.log(9 + t)


def from_stream_function(m, x):
    return torch.autograd.grad(m.plain(x.requires_grad_()).sum(), x, create_graph=True)[0][..., :2]


def hooked():
    network = stack(Tanh())
    network[0].register_forward_hook(lambda module, inputs, out: 3 * out)
    return network


def normalised():
    network = stack(Tanh(), Tanh())
    torch.nn.utils.parametrizations.weight_norm(network[2])
    return network


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad


ON_KERNEL = {
    "tanh": lambda: stack(Tanh(), Tanh()),
    "silu in place": lambda: stack(SiLU(inplace=True), SiLU(inplace=True)),
    "gelu with no bias": lambda: stack(GELU(), GELU(), bias=False),
    "approximate gelu": lambda: stack(GELU("tanh")),
    "mixed": lambda: stack(Tanh(), GELU(), torch.nn.Identity(), SiLU()),
    "ends activated": lambda: Sequential(stack(Tanh()), Tanh()),
    "forty layers": lambda: stack(*[Tanh()] * 40),
    "idle dropout": lambda: stack(Sequential(Tanh(), torch.nn.Dropout())).eval(),
    "hooked": hooked,
    "weight norm": normalised,
    "siren": lambda: Written(lambda m, x: m.c(torch.sin(3 * m.b(torch.sin(m.a(x) * 5.0))))),
    "adaptive": lambda: Written(lambda m, x: m.c(torch.tanh(m.gain * m.a(x) + 1) * m.gain)),
    "scaled": lambda: Written(lambda m, x: m.plain(2 * (x - m.low) / (1 - m.low) - 1) / 4),
    "array": lambda: Written(lambda m, x: m.c(torch.tanh(m.b(m.a(x)) * torch.arange(8)))),
    "skip": lambda: Written(lambda m, x: m.c((h := m.a(x).tanh()) + m.b(h).tanh())),
    "reshaped": lambda: Written(lambda m, x: m.plain(x.view(-1, 3)).reshape(*x.shape[:-1], 2)),
    "columns": lambda: Written(
        lambda m, x: m.plain(torch.stack([x[..., 2], x[..., 0] * x[..., 1]], -1)), 2
    ),
    "fourier": lambda: Written(fourier, 8),
    "gated": lambda: Written(gated),
    "conditions": lambda: Written(with_conditions),
}
OTHERS = {
    "softplus": lambda: stack(torch.nn.Softplus()),
    "where": lambda: Written(lambda m, x: m.plain(torch.where(x > 0, x, x**3))),
    "equal": lambda: Written(lambda m, x: m.plain(x + (x == 0))),
    "asks its type": lambda: Written(lambda m, x: m.plain(2 * x if torch.is_tensor(x) else x)),
    "own autograd": lambda: Written(from_stream_function),
    "own function": lambda: Written(lambda m, x: m.plain(Cube.apply(x))),
}


def assert_matches_autograd(module, x, tolerance, derivatives=DERIVATIVES, exact=None, **options):
    exact, at = copy.deepcopy(exact or module).double(), x.detach().double().requires_grad_()
    u, value = nn.jet(module, x.requires_grad_(), derivatives, **options), exact(at)
    found = torch.stack(
        [u.value, *(u.d(d) if isinstance(d, dict) else u.d(*d) for d in derivatives)]
    )
    expected = torch.stack([value, *(nested(value, at, d) for d in derivatives)])
    weight = torch.randn_like(expected)
    got = torch.autograd.grad(
        found, [x, *module.parameters()], weight.to(found), materialize_grads=True
    )
    wanted = torch.autograd.grad(
        expected, [at, *exact.parameters()], weight, materialize_grads=True
    )
    for a, b in zip((*found, *got), (*expected, *wanted), strict=True):
        assert (a - b).norm() <= tolerance * (b.norm() + 1e-6)


@pytest.mark.parametrize("name", ON_KERNEL)
def test_usual_networks_run_on_the_kernel(name):
    x = torch.randn(2, 5, 3, dtype=torch.float64)
    derivatives = [(0, 1)] if name == "forty layers" else DERIVATIVES
    assert_matches_autograd(ON_KERNEL[name]().double(), x, 1e-9, derivatives, fallback=False)


@pytest.mark.parametrize("name", OTHERS)
def test_other_networks_give_the_same_numbers(name):
    module, x = OTHERS[name]().double(), torch.randn(7, 3, dtype=torch.float64)
    assert_matches_autograd(module, x, 1e-9, [(2,), (0, 1), {(0, 0): 1.0, (1, 1): -2.0}, (0, 0, 1)])
    with pytest.raises(BackendError, match="cannot run on the kernel"):
        nn.jet(module, x, [(0,)], fallback=False)


@pytest.mark.parametrize("activation", [torch.tanh, functional.softplus])
def test_layer_norm_is_right_where_torchs_own_derivatives_are_not(activation):
    module = Written(
        lambda m, x: m.c(activation(functional.layer_norm(m.a(x), [8], m.b.bias)))
    ).double()
    exact = copy.deepcopy(module)
    exact.written = lambda m, x: m.c(
        activation(
            m.b.bias * ((h := m.a(x)) - h.mean(-1, True)) / (h.var(-1, False, True) + 1e-5).sqrt()
        )
    )
    assert_matches_autograd(module, torch.randn(5, 3).double(), 1e-9, [(0, 0, 1)], exact)


@pytest.mark.parametrize("backend", [None, "reference", "triton"])
def test_single_precision_on_each_back_end(backend):
    assert_matches_autograd(Written(with_conditions), torch.randn(19, 3), 2e-4, backend=backend)


@pytest.mark.parametrize(
    "derivatives",
    [
        [(1,), (0, 0)],
        [(0,), (1,), (2,)],
        [(0,), {(1, 1): 0.5, (2, 2): -2.0}],
        [(0,), (2,), (1, 1)],
    ],
)
@pytest.mark.parametrize("widths", [(5,), (33, 20)])
@pytest.mark.parametrize("first", [torch.nn.Identity(), Tanh()])
def test_one_output_whose_streams_share_a_backward_pass(derivatives, widths, first):
    sizes = 3, *widths, 1
    layers = [m for pair in itertools.pairwise(sizes) for m in (GELU(), Linear(*pair))]
    module, x = Sequential(first, *layers[1:]).double(), torch.randn(131, 3, dtype=torch.float64)
    assert_matches_autograd(module, x, 1e-9, derivatives, fallback=False)


def test_a_stack_is_one_launch_with_the_modules_own_weights(monkeypatch):
    from rgnp_fast.ops.mlp_jet import direct

    module, x, calls = stack(Tanh(), Tanh()), torch.randn(5, 3), []
    nn.jet(module, x, [(0,)])
    monkeypatch.setattr(direct, "launch", lambda *a: calls.append(a))
    nn.jet(module, x, [(0, 0)])
    assert [[id(p) for p in call[3]] for call in calls] == [[id(p) for p in module.parameters()]]


@pytest.mark.parametrize("activation", ["silu", "tanh", "sin", "gelu"])
@pytest.mark.parametrize("dtype, tolerance", [(torch.float32, 2e-6), (torch.float64, 2e-14)])
def test_activations_are_accurate_at_every_size(activation, dtype, tolerance):
    sizes = torch.cat([torch.linspace(0, 45, 4001), torch.logspace(-20, 9, 4001)]).to(dtype)
    z, one = torch.cat([sizes, -sizes])[:, None], torch.ones(1, 1, dtype=dtype)
    found = ops.mlp_jet(z, [one, one], [0 * one[0]] * 2, [(0,)], activation=activation)
    at = z.double().requires_grad_()
    value = {"sin": torch.sin, "tanh": torch.tanh}.get(activation) or getattr(
        functional, activation
    )
    expected = value(at)
    assert (
        (found[0] - expected).abs() <= tolerance * at.abs().clamp(max=1).maximum(expected.abs())
    ).all()
    assert (found[1] - nested(expected, at, (0,))).abs().max() <= tolerance
    assert (
        ops.mlp_jet(one * torch.nan, [one, one], [one[0]] * 2, activation=activation).isnan().all()
    )


@pytest.mark.parametrize("layer", [torch.nn.BatchNorm1d(9), torch.nn.Dropout()])
def test_a_module_that_is_not_pointwise_is_refused(layer):
    module, x = stack(Sequential(layer, Tanh())), torch.randn(8, 3)
    with pytest.raises(ValueError, match="point by point"):
        nn.jet(module, x, [(0,)])
    assert_matches_autograd(module.eval(), x, 1e-4, [(0, 0)])


def test_mistakes_are_named():
    module, x = stack(Tanh()), torch.randn(4, 3)
    with pytest.raises(ValueError, match="outside 0 to 2"):
        nn.jet(module, x, [(3,)])
    with pytest.raises(ValueError, match="add it to `derivatives`"):
        nn.jet(module, x, [(0,)]).d(1)
    with pytest.raises(ValueError, match=r"such as \(0,\)"):
        nn.jet(module, x, [0, 1])
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        nn.jet(module, x[:, :2], [(0,)])
    with pytest.raises(ValueError, match="unknown activation"):
        nn.Emulator(1, 1, activation="relu")


def test_any_shape_and_mode():
    module, x = stack(Tanh()), torch.randn(4, 3)
    expected = nn.jet(module, x, [(0, 0)]).d(0, 0).detach()
    assert nn.jet(module, x[:0], [(0, 0)]).d(0).shape == (0, 2)
    torch.testing.assert_close(nn.jet(module, x[1], [(0, 0)]).d(0, 0), expected[1])
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu")):
        with mode:
            torch.testing.assert_close(
                nn.jet(copy.deepcopy(module), x, [(0, 0)], fallback=False).d(0, 0), expected
            )
    mapped = torch.vmap(lambda at: nn.jet(module, at, [(0, 0)]).d(0, 0))(x)
    torch.testing.assert_close(mapped, expected)


@pytest.mark.parametrize(
    "name", ["tanh", "siren", "conditions", "scaled", "softplus", "asks its type"]
)
def test_compiled_whole(name):
    torch.compiler.reset()
    module, x = (ON_KERNEL | OTHERS)[name](), torch.randn(6, 3)

    def loss(x):
        u = nn.jet(module, x, [(2,), {(0, 0): 1, (1, 1): 1}], fallback=name in OTHERS)
        return (u.d(2) + u.value * u.d(0) - u.d({(0, 0): 1, (1, 1): 1})).square().mean()

    pair = torch.compile(loss, backend="aot_eager", fullgraph=True)(x), loss(x)
    torch.testing.assert_close(*pair)
    weights = list(module.parameters())
    grads = (torch.autograd.grad(each, weights, materialize_grads=True) for each in pair)
    torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_torchscript_keeps_its_derivatives_after_many_calls():
    module = stack(Tanh(), Tanh())
    scripted, x = torch.jit.script(module), torch.randn(9, 3)
    for _ in range(4):
        scripted(x)
        pair = [nn.jet(each, x, [(0, 0)]).d(0, 0) for each in (scripted, module)]
        torch.testing.assert_close(*pair)
        torch.testing.assert_close(*(torch.autograd.grad(u.sum(), module[0].weight) for u in pair))
