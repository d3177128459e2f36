"""What `rgnp check` prints: the problem as it was understood."""

import numpy as np

from ..problem.conditions import Kind
from ..problem.pde import PDE
from ..problem.probe import Probe
from ..problem.terms import FieldTerm, field_terms
from ..symbolic.graph import Expr, ordered, symbols
from .ansatz import Ansatz
from .scales import rms

_LONGEST = 400
_INFIX = {"add": (" + ", 1), "sub": (" - ", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("^", 3)}


def _unit_names(pde: PDE) -> list[str]:
    return [c if box == (0, 1) else f"{c}'" for c, box in pde.domain.bounds.items()]


def formula(root: Expr, pde: PDE) -> str:
    axes, params = _unit_names(pde), list(pde.parameters)
    shown: dict[Expr, tuple[str, int]] = {}  # the text, and how tightly it binds

    def operand(node: Expr, least: float) -> str:
        text, binds = shown[node]
        return text if binds >= least else f"({text})"

    for node in ordered([root]):
        if node.op == "number":
            text, binds = f"{node.value:.6g}", 4 if node.value >= 0 else 2
        elif node.op == "symbol" and node.value[0] == "u":
            term = FieldTerm(*node.value[1:])
            text, binds = (
                pde.fields[term.field]
                + "_" * bool(term.axes)
                + "".join(axes[a] for a in term.axes),
                4,
            )
        elif node.op == "symbol":
            text, binds = (axes if node.value[0] == "x" else params)[node.value[1]], 4
        elif node.op in _INFIX:
            (sign, binds), (a, b) = _INFIX[node.op], node.args
            text = (
                operand(a, binds + (node.op == "pow"))
                + sign
                + operand(b, binds + (node.op not in ("add", "mul")))
            )
            if node.op == "mul" and a is b:
                text, binds = operand(a, 4) + "^2", 3
        else:
            text, binds = f"{node.op}({shown[node.args[0]][0]})", 4
        if len(text) > _LONGEST:
            used = ", ".join(formula(s, pde) for s in symbols([root]))
            return f"({len(ordered([root]))} operations on {used}; too long to print)"
        shown[node] = text.replace("+ -", "- "), binds
    return shown[root][0]


def _span(sizes: np.ndarray) -> str:
    low, high = sizes.min(), sizes.max()
    return f"{high:.3g}" if high < 1.1 * low else f"{low:.3g} to {high:.3g}"


def describe(pde: PDE, ansatz: Ansatz) -> str:
    probe = Probe(pde)
    lines = [pde.name, "", "Domain"]
    for (name, (low, high)), unit in zip(pde.domain.bounds.items(), _unit_names(pde), strict=True):
        lines.append(
            f"  {name} from {low:.12g} to {high:.12g}"
            + f"; below, {unit} runs from 0 to 1 across it" * (unit != name)
        )
    lines += [f"  without {name}: {text}" for name, text in pde.keys["cut"].items()]
    for title, priors in (("Unknown", pde.unknown), ("Known", pde.known)):
        lines += [title] * bool(priors) + [f"  {name} ~ {prior}" for name, prior in priors.items()]
    lines.append("Equations")
    for text, equation, weight in zip(
        pde.keys["equations"], pde.equations, ansatz.weights, strict=False
    ):
        order = max(len(term.axes) for term in field_terms(equation))
        scale = _span(1 / np.nanmax(probe([weight])[0], -1))
        lines += [
            f"  {text}",
            f"    0 = {formula(equation, pde)}",
            f"    order {order}, scale {scale}",
        ]
    lines.append("Conditions")
    for i, c in enumerate(pde.conditions):
        kind = (
            c.kind
            if c.kind != Kind.FACE
            else ("value", "slope", "higher derivative")[min(c.order, 2)]
        )
        status = "not exact: an extra residual" if i in ansatz.soft else f"exact ({kind})"
        lines.append(f"  {c.text:<44}  {status}")
    lines.append("Fields, each B + D * network")
    for name, b, d in zip(pde.fields, ansatz.b, ansatz.d, strict=True):
        lines += [
            f"  {name}: B = {formula(b, pde)}",
            f"    D = {formula(d, pde)}",
            f"    scale {_span(rms(probe([d])[0]))}",
        ]
    lines += ["Warnings"] * bool(ansatz.warnings) + [f"  {message}" for message in ansatz.warnings]
    return "\n".join(lines)
