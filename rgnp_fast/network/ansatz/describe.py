"""What `rgnp check` prints: the problem as it was understood."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ...forward.ansatz import Ansatz
from ...geometry.boundary import Part
from ...norms import finite_rms
from ...problem.conditions import Kind
from ...problem.interfaces import Interface
from ...problem.pde import PDE
from ...problem.priors import Prior
from ...problem.probe import Probe
from ...problem.terms import FieldTerm
from ...symbolic.graph import Expr, ordered, symbols
from ...symbolic.variables import parameter

_LONGEST = 400
_INFIX = {"add": (" + ", 1), "sub": (" - ", 1), "mul": ("*", 2), "div": ("/", 2), "pow": ("^", 3)}


def _unit_names(pde: PDE) -> list[str]:
    return [c if box == (0, 1) else f"{c}'" for c, box in pde.domain.bounds.items()]


def formula(root: Expr, pde: PDE) -> str:
    """An expression as text, with the user's names."""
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
            text = (
                pde.fields[term.field] + "_" * bool(term.axes) + "".join(axes[a] for a in term.axes)
            )
            binds = 4
        elif node.op == "lookup":
            table = next(
                n for n, c in pde.tables.items() if c.y.tobytes() == node.value.y.tobytes()
            )
            text, binds = table + "'" * node.value.order + f"({shown[node.args[0]][0]})", 4
        elif node.op == "cellwise":
            text, binds = f"[{node.value.name}]", 4
        elif node.op == "series":
            name, function = next(
                item for item in pde.functions.items() if parameter(item[1].first) in node.args
            )
            taken = "".join(
                axes[a] * n for a, n in zip(function.axes, node.value.orders, strict=True)
            )
            at = ", ".join(shown[arg][0] for arg in node.args[: len(function.axes)])
            text, binds = f"{name}_modes{'_' * bool(taken)}{taken}({at})", 4
        elif node.op == "symbol":
            text, binds = (axes if node.value[0] == "x" else params)[node.value[1]], 4
        elif node.op in _INFIX:
            (sign, binds), (a, b) = _INFIX[node.op], node.args
            left = operand(a, binds + (node.op == "pow"))
            text = left + sign + operand(b, binds + (node.op not in ("add", "mul")))
            if node.op == "mul" and a is b:
                text, binds = operand(a, 4) + "^2", 3
        else:
            text, binds = f"{node.op}({', '.join(shown[arg][0] for arg in node.args)})", 4
        if len(text) > _LONGEST:
            used = ", ".join(pde.declared(formula(s, pde) for s in symbols([root])))
            return f"({len(ordered([root]))} operations on {used}; too long to print)"
        shown[node] = text.replace("+ -", "- "), binds
    return shown[root][0]


def _span(sizes: np.ndarray) -> str:
    low, high = sizes.min(), sizes.max()
    return f"{high:.3g}" if high < 1.1 * low else f"{low:.3g} to {high:.3g}"


def _domain(pde: PDE) -> Iterator[str]:
    for (name, (low, high)), unit in zip(pde.domain.bounds.items(), _unit_names(pde), strict=True):
        scaled = f"; below, {unit} runs from 0 to 1 across it" * (unit != name)
        yield f"{name} from {low:.12g} to {high:.12g}{scaled}"
    if pde.time is None:
        yield "no coordinate is time"
    else:
        yield f"time is {pde.domain.names[pde.time]}, {pde.time_choice.reason}"
    yield from (f"without {name}: {text}" for name, text in pde.keys["cut"].items())


def _part(pde: PDE) -> Iterator[str]:
    yield from pde.domain.description()
    yield from (contact.text for contact in pde.contacts)
    yield from (f"{c} moves to {text}" for c, text in pde.keys.get("morph", {}).items())


def _parameters(pde: PDE, priors: Mapping[str, Prior]) -> Iterator[str]:
    for name in pde.declared(priors):
        if (f := pde.functions.get(name)) is None:
            yield f"{name} ~ {priors[name]}"
            continue
        yield (
            f"{name}({', '.join(pde.domain.names[a] for a in f.axes)}) ~ a Gaussian process of mean {f.mean:g} "
            f"and deviation {f.sd:g}; its {len(f.modes)} terms keep {min(f.variances.sum(), 1):.2%} of the variance"
        )


def _equations(pde: PDE, ansatz: Ansatz, probe: Probe) -> Iterator[str]:
    rows = zip(pde.equation_texts, pde.equations, ansatz.weights, pde.orders, strict=False)
    for text, equation, weight, order in rows:
        yield text
        yield f"  0 = {formula(equation, pde)}"
        if pde.domain.has_distances:
            yield f"  order {order}, scale {_span(1 / np.nanmax(probe([weight])[0], -1))}"


def _conditions(pde: PDE, ansatz: Ansatz) -> Iterator[str]:
    for i, c in enumerate(pde.conditions):
        kind: str = c.kind
        if isinstance(c.place, Part):
            kind = "part"
        elif c.kind == Kind.FACE:
            kind = ("value", "slope", "higher derivative")[min(c.order, 2)]
        status = "not exact: an extra residual" if i in ansatz.soft else f"exact ({kind})"
        yield f"{c.text:<44}  {status}" if pde.domain.has_distances else c.text


def _interface(interface: Interface, pde: PDE) -> str:
    words = ("may jump", "may have a kink", "may jump in its curvature")
    parts = [
        f"{name} {words[order] if order < len(words) else f'may jump in derivative {order}'}"
        for name, order in zip(pde.fields, interface.jumps_at, strict=True)
    ]
    return f"where {formula(interface.level, pde)} = 0: {', '.join(parts)}"


def _tables(pde: PDE) -> Iterator[str]:
    for name, curve in pde.tables.items():
        kind = "smooth" if curve.smooth else "linear"
        yield f"{name}: {len(curve.x):,} rows from {curve.x[0]:g} to {curve.x[-1]:g}, {kind}"


def _fields(pde: PDE, ansatz: Ansatz, probe: Probe) -> Iterator[str]:
    for name, b, d in zip(pde.fields, ansatz.b, ansatz.d, strict=True):
        yield f"{name}: B = {formula(b, pde)}"
        yield f"  D = {formula(d, pde)}"
        yield f"  scale {_span(finite_rms(probe([d])[0]))}"


def describe(pde: PDE, ansatz: Ansatz) -> str:
    """The text of `rgnp check`."""
    probe = pde.probe()
    sections: dict[str, Iterable[str]] = {
        "Domain": _domain(pde),
        "Part": _part(pde),
        "Unknown": _parameters(pde, pde.unknown),
        "Known": _parameters(pde, pde.known),
        "Tables": _tables(pde),
        "Equations": _equations(pde, ansatz, probe),
        "Interfaces": (_interface(interface, pde) for interface in pde.interfaces),
        "Conditions": _conditions(pde, ansatz),
        "Outputs": (f"{name} = {text}" for name, text in pde.keys["outputs"].items()),
        "Deltas": [f"the solver and the model take {pde.widened_deltas}"]
        * bool(pde.widened_deltas),
        "Layers, singular points and growth": ansatz.notes,
        "Fields, each B + D * network": _fields(pde, ansatz, probe)
        if pde.domain.has_distances
        else (),
        "Warnings": ansatz.warnings,
    }
    lines = [pde.name, ""]
    for title, section in sections.items():
        if body := [f"  {line}" for line in section]:
            lines += [title, *body]
    return "\n".join(lines)
