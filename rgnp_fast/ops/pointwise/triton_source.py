"""Writes a program as the text of one Triton kernel, a line for each node.

The text is made of this file's templates and of integers alone. A program's numbers go in a table
beside it, so nothing that a user wrote is ever run, and programs of one shape share a kernel.
"""

from typing import NamedTuple

from ...symbolic.graph import Expr, ordered
from .program import Rows

_IN_LIBDEVICE = "sin cos tan sinh cosh tanh asin acos atan exp log sqrt erf erfc"
# As on the CPU, NaN passes through every test.
TEMPLATES = {
    **{name: f"libdevice.{name}({{0}})" for name in _IN_LIBDEVICE.split()},
    "pow": "libdevice.pow({0}, {1})",
    "atan2": "libdevice.atan2({0}, {1})",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "abs": "tl.abs({0})",
    "outline": "{0}",
    "sign": "tl.where({0} < 0, -1.0, tl.where({0} > 0, 1.0, {0}))",
    "step": "tl.where({0} > 0, 1.0, tl.where({0} <= 0, 0.0, {0}))",
    "gate": "tl.where({0} > 0, {1}, tl.where({0} <= 0, 0.0, {0}))",
    "min": "tl.where({0} < {1}, {0}, tl.where({0} >= {1}, {1}, {0} + {1}))",
    "max": "tl.where({0} > {1}, {0}, tl.where({0} <= {1}, {1}, {0} + {1}))",
    "sigmoid": "1 / (1 + libdevice.exp(-{0}))",
    "softplus": "tl.where({0} > 0, {0}, 0.0) + libdevice.log1p(libdevice.exp(-tl.abs({0})))",
}
_START = [
    "i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
    "b, n = i // points, i % points",
    "real = b < batch",
]


class Source(NamedTuple):
    """The kernel takes the table, the tensors that are `used`, and then the `integers`."""

    text: str
    table: list[float]
    used: list[int]  # among the inputs and then the outputs
    integers: list[str]  # the batch, the points, and three strides for each tensor


def _address(tensor: int, row: int) -> str:
    return f"at{tensor} + {row} * row{tensor}.to(tl.int64)"


def source_of(inputs: Rows, outputs: Rows) -> Source:
    """Writes a program out as a Triton kernel."""
    places = {s: (i, row) for i, rows in enumerate(inputs) for row, s in enumerate(rows)}
    stores = [
        (node, i, row)
        for i, rows in enumerate(outputs, len(inputs))
        for row, node in enumerate(rows)
    ]
    names: dict[Expr, str] = {}
    lines, table, used = [], list[float](), {i for _, i, _ in stores}
    for node in ordered([node for node, _, _ in stores]):
        args = [names[arg] for arg in node.args]
        if node.op == "symbol":
            used.add(places[node][0])
            value = f"tl.load({_address(*places[node])}, real, 1.0).to(tl.float64)"
        elif node.op == "number":
            value = f"tl.broadcast_to(tl.load(table + {len(table)}), (BLOCK,))"
            table.append(node.value)
        elif node.op == "lookup":
            knots = len(node.value.x)
            value = f"look_up(table + {len(table)}, {args[0]}, {knots}, {knots.bit_length()})"
            table += [*node.value.x.tolist(), *node.value.pieces.ravel().tolist()]
        else:
            value = TEMPLATES[node.op].format(*args)
        names[node] = f"v{len(names)}"
        lines.append(f"{names[node]} = {value}")
    lines += [
        f"tl.store({_address(i, row)}, {names[node]}.to(tensor{i}.dtype.element_ty), real)"
        for node, i, row in stores
    ]
    kept = sorted(used)
    integers = ["batch", "points", *(f"{s}{i}" for i in kept for s in ("row", "case", "point"))]
    arguments = ", ".join(["table", *(f"tensor{i}" for i in kept), *integers])
    pointers = [f"at{i} = tensor{i} + b * case{i} + n * point{i}" for i in kept]
    head = f"def program({arguments}, BLOCK: tl.constexpr):"
    return Source("\n    ".join([head, *_START, *pointers, *lines]) + "\n", table, kept, integers)
