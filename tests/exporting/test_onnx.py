import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from rgnp_fast import InputError, load
from rgnp_fast.exporting.onnx_graph import as_onnx
from rgnp_fast.exporting.recording import record

pytestmark = pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = [
    "format-1",
    "format-2-cuts",
    "format-2-fields",
    "format-3-taught",
    "format-4-basis",
    "format-4-projected",
    "format-4-part",
    "format-5-leap",
]


def cases_and_points(model, count=300):
    own = model._surrogate
    params = own.priors.sample(3)
    x = torch.rand(1, 4 * count, own.dims, dtype=torch.float64)
    x = x[0, own.domain.contains(x.expand(3, -1, -1), params).all(0)][:count]
    return params, own.domain.from_unit(x)


def assert_agrees(found, model, x, params, names=None):
    unknown = model._surrogate.unknown
    field = model.predict(x, params[:, :unknown], params[:, unknown:], names)
    for own, expected in zip(found, (field.mean, field.stddev), strict=True):
        assert own.shape == expected.shape
        assert np.abs(own - expected.numpy()).max() <= 1e-5 * field.mean.abs().max()


@pytest.mark.parametrize("name", MODELS)
def test_a_graph_gives_what_predict_gives(name, tmp_path):
    model, path = load(FIXTURES / name), tmp_path / "model.onnx"
    (params, x), pde = cases_and_points(model), model._surrogate.pde
    model.export(path, x[:7], names := [*pde.fields, *pde.outputs])
    session = onnxruntime.InferenceSession(path)
    assert_agrees(
        session.run(["mean", "stddev"], {"parameters": params.numpy()}), model, x[:7], params, names
    )
    metadata = session.get_modelmeta().custom_metadata_map
    assert (
        json.loads(metadata["parameters"]) == list(pde.parameters)
        and metadata["verdict"] == model.audit.status
    )
    if not pde.domain.node_axes:
        model.export(path)
        found = onnxruntime.InferenceSession(path).run(
            None, {"parameters": params.numpy(), "x": x.numpy()}
        )
        assert_agrees(found, model, x, params)
        none = onnxruntime.InferenceSession(path).run(
            None, {"parameters": params.numpy(), "x": x[:0].numpy()}
        )
        assert [own.shape for own in none] == [(3, 0, len(pde.fields))] * 2


def test_it_runs_where_torch_cannot_be_imported(heat_basis, tmp_path):
    heat_basis.export(path := tmp_path / "heat.onnx")
    script = (
        "import sys; sys.modules['torch'] = None; import onnxruntime as o;"
        "print(o.InferenceSession(sys.argv[1]).run(['mean'], "
        "{'parameters': [[0.2, 1.5]], 'x': [[0.5, 1.0]]})[0].item())"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(1.5 * np.exp(-0.2 * np.pi**2), rel=1e-4)


def run(function, example, given):
    graph = record(lambda p: [function(p).reshape(1, 1, -1)] * 2, [example])
    session = onnxruntime.InferenceSession(
        as_onnx(graph, example.shape[1], None, {}).SerializeToString()
    )
    return torch.from_numpy(session.run(None, {"parameters": given.numpy()})[0]).flatten()


def assigned(p):
    table = torch.ones(3, 4, dtype=p.dtype)
    table[1:, ::2] = p[0, :4].view(2, 2)
    return table.mul_(p[0, 5]).T


@pytest.mark.parametrize(
    "function",
    [
        lambda p: torch.cat(
            [getattr(p / 4, op)() for op in ("tan", "asin", "acos", "atan", "sinh", "cosh", "erf")]
        ),
        lambda p: torch.atan2(p[:, :8], p[:, 8:]) + torch.nn.functional.softplus(p[:, 8:]),
        lambda p: torch.linalg.solve(p.view(4, 4), p.view(4, 4)[:, :2].exp()),
        lambda p: torch.linalg.inv(p[0, :9].view(3, 3)) * p[0, :4].view(2, 2).det(),
        lambda p: p.view(2, 2, 4).permute(2, 0, 1)[
            1:, :, p[0, :3].argmax() % 2 * torch.tensor([1, 0, 1])
        ],
        lambda p: p.sort(1).values + torch.searchsorted(p.new_tensor([-1, 0, 1]), p),
        assigned,
    ],
)
def test_recorded_operations_hold_for_other_inputs(function):
    example, given = torch.randn(2, 1, 16, dtype=torch.float64)
    torch.testing.assert_close(
        run(function, example, given), function(given).flatten(), rtol=1e-6, atol=1e-6
    )


def test_a_decision_that_no_longer_holds_gives_nan():
    one = torch.ones(1, 1, dtype=torch.float64)
    assert run(lambda p: p if p > 0 else -p, one, 2 * one) == 2
    assert run(lambda p: p if p > 0 else -p, one, -one).isnan()


def test_what_cannot_be_exported_says_why_and_writes_nothing(heat_basis, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="must end in one of .onnx, .html"):
        heat_basis.export(tmp_path / "heat.pt")
    monkeypatch.setattr("rgnp_fast.exporting.recording._MOST_NODES", 10)
    with pytest.raises(
        InputError, match="cannot be exported as .onnx: one prediction takes too many steps"
    ):
        heat_basis.export(tmp_path / "heat.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["format-2-fields", "format-4-basis", "format-4-part"])
def test_torch_export_takes_a_model(name):
    model = load(FIXTURES / name)
    (params, x), unknown = cases_and_points(model, 5), model._surrogate.unknown

    class Mean(torch.nn.Module):
        def forward(self, x, params):
            return model.predict(x, params[:, :unknown], params[:, unknown:]).mean

    exported = torch.export.export(Mean(), (x, params)).module()
    torch.testing.assert_close(
        exported(x.flip(0), params.flip(0)), Mean()(x, params).flip(0, 1), rtol=1e-5, atol=1e-6
    )
