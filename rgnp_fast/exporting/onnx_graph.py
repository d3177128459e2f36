"""Writes a `Graph` in ONNX, inside a loop over the cases and over pieces of the points."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from .graph import Graph, Node, Shape, indices_of

_OPSET, _IR_VERSION = 18, 8
_REAL = TensorProto.DOUBLE
_SINGLE = TensorProto.FLOAT
_WHOLE = TensorProto.INT64
_TEST = TensorProto.BOOL
_SAME = {"minimum": "Min", "maximum": "Max", "matmul": "MatMul"}
_SAME |= {op: op.title() for op in ("abs", "exp", "log", "sqrt", "sin", "tanh", "sign", "floor")}
_SAME |= {op: op.title() for op in ("add", "sub", "mul", "div", "pow")}
_TESTS = {"gt": "Greater", "ge": "GreaterOrEqual", "eq": "Equal"}


class _Writer:
    """Collects ONNX nodes. An input that is no name is made a constant."""

    def __init__(self, prefix: str) -> None:
        self.prefix, self.nodes, self.constants = prefix, list[Any](), list[Any]()
        self._known: dict[Any, str] = {}

    def constant(self, value: Any) -> str:
        array = np.asarray(value, np.int64 if isinstance(value, list | tuple) else None)
        if (key := (array.shape, array.dtype.str, array.tobytes())) not in self._known:
            self._known[key] = name = f"{self.prefix}c{len(self.constants)}"
            self.constants.append(numpy_helper.from_array(array, name))
        return self._known[key]

    def __call__(self, op: str, *inputs: Any, results: int = 1, **attributes: Any) -> str:
        """The name of its last result."""
        names = [f"{self.prefix}{len(self.nodes)}_{k}" for k in range(results)]
        given = [item if isinstance(item, str) else self.constant(item) for item in inputs]
        self.nodes.append(helper.make_node(op, given, names, **attributes))
        return names[-1]

    def shaped(self, name: str, shape: Sequence[int]) -> str:
        return self("Reshape", name, list(shape))

    def cast(self, name: str, kind: int) -> str:
        return self("Cast", name, to=kind)

    def view(self, source: str, size: int, node: Node) -> str:
        """By a slice and a transpose, if its strides allow."""
        (strides, offset), shape = node.detail, node.shape
        axes = sorted(
            (axis for axis, step in enumerate(strides) if step), key=lambda axis: -strides[axis]
        )
        steps = [size, *(strides[axis] for axis in axes), 1]
        compact = [n if s else 1 for n, s in zip(shape, strides, strict=True)]
        whole = [above // below for above, below in zip(steps, steps[1:], strict=False)]
        starts = np.array(np.unravel_index(offset, whole) if math.prod(whole) == size else whole)
        ends = starts + [*(shape[axis] for axis in axes), 1]
        if math.prod(whole) != size or (ends > whole).any():
            picks = indices_of(tuple(compact), strides, offset).astype(np.int32)
            gathered = self("Gather", self.shaped(source, [-1]), picks)
        else:
            if (ends - starts != whole).any():
                source = self("Slice", self.shaped(source, whole), starts.tolist(), ends.tolist())
            if axes != sorted(axes):
                as_stored = self.shaped(source, [shape[axis] for axis in axes])
                source = self("Transpose", as_stored, perm=np.argsort(axes).tolist())
            gathered = self.shaped(source, compact)
        return gathered if tuple(compact) == shape else self("Expand", gathered, list(shape))

    def _arctangent(self, x: str) -> str:
        """onnxruntime has it only in single precision, so a Newton step follows."""
        x = self("Clip", x, -1e30, 1e30)
        rough = self.cast(self("Atan", self.cast(x, _SINGLE)), _REAL)
        sine, cosine = self("Sin", rough), self("Sin", self("Add", rough, math.pi / 2))
        left = self(
            "Div",
            self("Sub", self("Mul", x, cosine), sine),
            self("Add", cosine, self("Mul", x, sine)),
        )
        return self("Add", rough, left)

    def of_node(self, node: Node, inputs: Sequence[str], shapes: Sequence[Shape]) -> str:
        op = node.op
        if op in _SAME:
            return self(_SAME[op], *inputs)
        if op in _TESTS:
            return self.cast(self(_TESTS[op], *inputs), _REAL)
        if op == "constant":
            is_single = node.detail.size > 64 and np.array_equal(
                node.detail, node.detail.astype(np.float32)
            )
            if is_single:
                return self.cast(self.constant(node.detail.astype(np.float32)), _REAL)
            return self.constant(node.detail)
        if op == "view":
            return self.view(inputs[0], math.prod(shapes[0]), node)
        if op == "where":
            return self("Where", self.cast(inputs[0], _TEST), *inputs[1:])
        if op in ("sum", "amax"):
            return self("ReduceSum" if op == "sum" else "ReduceMax", inputs[0], [1])
        if op in ("argmax", "largest"):
            return self.cast(self("TopK", inputs[0], [node.shape[1]], results=2), _REAL)
        if op in ("take", "put"):
            flat, at = self.shaped(inputs[0], [-1]), self.cast(inputs[1], _WHOLE)
            if op == "take":
                return self("Gather", flat, at)
            places, updates = self.shaped(at, [-1]), self.shaped(inputs[2], [-1])
            return self.shaped(self("ScatterElements", flat, places, updates), node.shape)
        if op == "erf":
            return self.cast(self("Erf", self.cast(inputs[0], _SINGLE)), _REAL)
        return self._arctangent(inputs[0]) if op == "atan" else self("Concat", *inputs, axis=0)


def _typed(name: str, shape: Sequence[Any], kind: int = _REAL) -> Any:
    return helper.make_tensor_value_info(name, kind, list(shape))


def _body(graph: Graph, takes_points: bool) -> Any:
    """One turn of the loop: a case, at a piece of the points."""
    write, names = _Writer("n"), list[str]()
    case, piece = write("Div", "turn", "pieces"), write("Mod", "turn", "pieces")
    inputs = [write("Gather", "parameters", write.shaped(case, [1]))]
    inputs += [write("Gather", "in_pieces", write.shaped(piece, [1]))] if takes_points else []
    with np.errstate(over="ignore"):
        for node in graph.nodes:
            operands = [names[i] for i in node.inputs]
            shapes = [graph.nodes[i].shape for i in node.inputs]
            names.append(
                inputs[node.detail] if node.op == "input" else write.of_node(node, operands, shapes)
            )
    results = [_typed(write("Identity", names[i]), graph.nodes[i].shape) for i in graph.outputs]
    goes_on = _typed(write("Identity", "goes_on"), [], _TEST)
    given = [_typed("turn", [], _WHOLE), _typed("goes_on", [], _TEST)]
    return helper.make_graph(
        write.nodes, "one_case", given, [goes_on, *results], initializer=write.constants
    )


def as_onnx(
    graph: Graph, parameters: int, dims: int | None, metadata: Mapping[str, str]
) -> onnx.ModelProto:
    """For a graph from parameters [1, P], and with `dims` from points [1, n, dims] too, to two arrays [1, n, F]."""
    write, (_, count, columns) = _Writer("m"), graph.nodes[graph.outputs[0]].shape
    cases, inputs = write("Shape", "parameters", end=1), [_typed("parameters", ["B", parameters])]
    points, pieces = write.constant([count]), write.constant([1])
    if dims is not None:
        inputs.append(_typed("x", ["N", dims]))
        pieces = write(
            "Div", write("Add", points := write("Shape", "x", end=1), [count - 1]), [count]
        )
        rows = write(
            "Range", np.array(0), write.shaped(write("Mul", pieces, [count]), []), np.array(1)
        )
        # The last piece repeats the last point.
        rows = write("Min", rows, write("Sub", points, [1]))
        padded = write.shaped(write("Gather", "x", rows), [-1, count, dims])
        write.nodes.append(helper.make_node("Identity", [padded], ["in_pieces"]))
    write.nodes.append(helper.make_node("Identity", [write.shaped(pieces, [])], ["pieces"]))
    turns = write.shaped(write("Mul", cases, pieces), []), write.constant(True)
    body = _body(graph, dims is not None)
    write.nodes.append(helper.make_node("Loop", turns, ["all_mean", "all_stddev"], body=body))
    outputs = []
    for name in ("mean", "stddev"):
        whole = write(
            "Reshape",
            f"all_{name}",
            write("Concat", cases, write("Mul", pieces, [count]), [columns], axis=0),
            allowzero=1,
        )
        write.nodes.append(
            helper.make_node("Identity", [write("Slice", whole, [0], points, [1])], [name])
        )
        outputs.append(_typed(name, ["B", count if dims is None else "N", columns]))
    top = helper.make_graph(write.nodes, "model", inputs, outputs, initializer=write.constants)
    versions = {"opset_imports": [helper.make_opsetid("", _OPSET)], "ir_version": _IR_VERSION}
    model = helper.make_model(top, **versions, producer_name="rgnp-fast")
    helper.set_model_props(model, dict(metadata))
    return model
