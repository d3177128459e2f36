"""Writes a model as an ONNX graph or as a page, and checks the graph against the model."""

import json
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..answers.inputs import Inputs, scrambled
from ..atomic import replacing
from ..errors import InputError, RgnpWarning
from ..forward.model import ForwardModel
from ..forward.prediction import warn_if_outside
from ..forward.verdict import Audit
from ..observations import arrays
from .graph import Unexportable
from .recording import record
from .web_page import page_of

FORMATS = ".onnx", ".html"
_PIECE, _PIECE_WITH_INTEGRALS = 256, 4  # points that one turn of the graph's loop takes
_CASES = 4  # in which a written graph is checked
_AGREES = 1e-5  # the share of a column's size by which it may differ there
_MOST_BYTES = 2**31 - 2**20  # protobuf's limit


def _metadata(model: ForwardModel, audit: Audit, names: Sequence[str]) -> dict[str, str]:
    pde = model.pde
    entries = {
        "problem": pde.name,
        "parameters": list(pde.parameters),
        "priors": {name: str(prior) for name, prior in pde.parameters.items()},
        "coordinates": dict(pde.domain.bounds),
        "outputs": list(names),
        "verdict": audit.status,
        "audit": audit.stored(),
    }
    return {
        key: entry if isinstance(entry, str) else json.dumps(entry)
        for key, entry in entries.items()
    }


def _check(written: Any, given: dict[str, Tensor], expected: Sequence[Tensor]) -> None:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(
        written.SerializeToString(), options, ["CPUExecutionProvider"]
    )
    outputs = session.run(None, {name: array.numpy() for name, array in given.items()})
    allowed = _AGREES * (expected[0].abs() + expected[1]).nan_to_num().amax((0, 1)).numpy()
    for got, wanted in zip(outputs, expected, strict=True):
        if (np.isnan(got) & wanted.isfinite().numpy()).any():
            raise Unexportable(
                "the steps of a prediction change with the parameters, as where a cut moves across an integral"
            )
        if (np.abs(got - wanted.numpy()) > allowed).any():
            worst = np.nanmax(np.abs(got - wanted.numpy()) / allowed) * _AGREES
            raise Unexportable(f"its graph would be {worst:.1e} off its own predictions")


def _onnx_of(model: ForwardModel, audit: Audit, x: Tensor | None, names: Sequence[str]) -> bytes:
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise InputError(
            'writing .onnx needs onnx and onnxruntime, which `pip install ".[onnx]"` adds'
        )
    from .onnx_graph import as_onnx

    pde, domain, inputs = model.pde, model.domain, Inputs(model.pde)
    params = inputs.at(scrambled(_CASES, inputs.dims, 0)[0])
    if x is None and not arrays.varies(pde, names).any():
        x = domain.box().low[None]
    elif x is None and domain.node_axes and pde.time is not None:
        raise InputError("on a part with time, give the points x at which the graph is to predict")
    elif x is not None and arrays.varies(pde, names).all(1).any():
        warn_if_outside(domain, domain.to_unit(x).expand(_CASES, -1, -1), params)
    takes_points = x is None and not domain.node_axes
    given = {"parameters": params}
    if takes_points:
        has_integrals = any(n in pde.outputs and model.quantities[n].integrals for n in names)
        count = _PIECE_WITH_INTEGRALS if has_integrals else _PIECE
        given["x"] = domain.from_unit(
            domain.sample(lambda: scrambled(count, model.dims, 1), params[:1], 1).x[0]
        )

    def predicted(params: Tensor, points: Tensor | None = None) -> list[Tensor]:
        at = points if points is not None else domain.own_nodes(params) if x is None else x[None]
        field = model.evaluate(at.expand(len(params), -1, -1), params, names)
        return [field.mean, field.stddev]

    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RgnpWarning)
        expected = predicted(params, given["x"][None] if takes_points else None)
        if x is not None or takes_points:  # what a model gives outside its domain means nothing
            at = domain.to_unit(given["x"] if x is None else x).expand(_CASES, -1, -1)
            is_local = torch.from_numpy(arrays.varies(pde, names)[:, domain.shaped_axes].any(1))
            is_outside = ~domain.contains(at, params)[..., None] & is_local
            expected = [column.masked_fill(is_outside, torch.nan) for column in expected]
    graph = record(predicted, [params[:1], *([given["x"][None].flip(1)] if takes_points else [])])
    if sum(node.detail.nbytes for node in graph.nodes if node.op == "constant") > _MOST_BYTES:
        raise Unexportable("its graph would be over ONNX's limit of 2 GiB; give fewer points")
    written = as_onnx(
        graph, params.shape[1], model.dims if takes_points else None, _metadata(model, audit, names)
    )
    _check(written, given, expected)
    return bytes(written.SerializeToString())


def export(
    path: Path, model: ForwardModel, audit: Audit, x: Tensor | None, names: Sequence[str] | None
) -> None:
    """x [N, D] are in the user's units. Nothing is written unless all goes well."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in one of {', '.join(FORMATS)}")
    if model.device.type != "cpu":
        raise InputError("a model is exported from the CPU; save it, and load it there")
    try:
        if path.suffix.lower() == ".onnx":
            content = _onnx_of(model, audit, x, names or model.pde.fields)
        else:
            content = page_of(
                model, audit, x, names or [*model.pde.fields, *model.pde.outputs]
            ).encode()
    except Unexportable as error:
        raise InputError(
            f"the model of {model.pde.name} cannot be exported as {path.suffix}: {error}"
        ) from None
    with replacing(path) as partial:
        partial.write_bytes(content)
