"""From a problem's keys to a `PDE`."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import ProblemError, suggest
from ..geometry.cut_box import CutBox
from ..geometry.regions import crossing_sides
from ..symbolic import graph
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr, number
from ..symbolic.series import Modes
from ..symbolic.switches import switches
from ..symbolic.variables import COORDINATE, FIELD, coordinate, depends_on, parameter
from .conditions import Kind, check_planes_only, check_resolved, read_conditions
from .curves import as_entry, read_curve
from .functions import Function, read_parameters
from .interfaces import Equation, find_interfaces, pointwise
from .parser import RESERVED, Parser, Scope
from .parts import check_parts
from .pde import PDE
from .priors import Priors, constant, interval
from .probe import Probe
from .regularity import conditions_on_axes
from .spikes import deltas, products_of_deltas, spike_of, widened
from .terms import INTEGRAL, NORMAL, FieldTerm, IntegralTerm, field_terms, integral_terms
from .time import implied_time, named_time
from .tokens import point_at

MOST_ENTRIES = {  # every key of a problem, with its limit
    "domain": 4,
    "fields": 16,
    "unknown": 64,
    "known": 64,
    "define": 500,
    "cut": 32,
    "equations": 16,
    "conditions": 200,
    "train": 100,
    "tables": 32,
    "outputs": 64,
}
_LISTS = ("fields", "equations", "conditions")  # the other keys hold tables
_DECLARING = ("domain", "fields", "unknown", "known", "define", "cut", "tables")
_REQUIRED = ("domain", "fields", "equations")
_CASES = 64  # from the prior, for which a polygon that moves is checked
Keys = dict[str, Any]


def _plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _entry(value: Any, key: str, name: str) -> Any:
    is_list = key in _LISTS
    if value is None:
        return [] if is_list else {}
    if is_list and isinstance(value, str):
        return [value]
    if not isinstance(value, list | tuple if is_list else Mapping):
        wanted = "a list of texts" if is_list else "a table, such as { x = [0, 1] }"
        raise ProblemError(f"{name}: '{key}' must be {wanted}, not {value!r:.60}")
    if len(value) > MOST_ENTRIES[key]:
        raise ProblemError(
            f"{name}: '{key}' has {len(value)} entries; the limit is {MOST_ENTRIES[key]}"
        )
    if not is_list and (astray := {"equations", "conditions"} & set(value)):
        raise ProblemError(f"{name}: '{min(astray)}' is inside [{key}]; move it above that heading")
    try:
        return _plain(value)
    except RecursionError:
        raise ProblemError(f"{name}: '{key}' is nested too deeply") from None


def _checked_keys(given: Mapping[str, Any], name: str) -> Keys:
    for key in given:
        if key not in (known := (*MOST_ENTRIES, "time")):
            raise ProblemError(f"{name}: unknown key '{key}'.{suggest(key, known)}")
    keys = {key: _entry(given.get(key), key, name) for key in MOST_ENTRIES}
    for key in _REQUIRED:
        if not keys[key]:
            raise ProblemError(f"{name}: '{key}' is missing")
    return keys | ({} if given.get("time") is None else {"time": given["time"]})


def _check_names(keys: Keys, name: str) -> None:
    taken = dict.fromkeys(RESERVED, "part of the language")
    taken |= {f"d{c}": f"the derivative along {c}" for c in keys["domain"]}
    for key in _DECLARING:
        for word in keys[key]:
            if not isinstance(word, str) or not word.isidentifier():
                raise ProblemError(
                    f"{name}, {key}: {word!r:.60} is not a name; use letters, digits and _"
                )
            if word in taken:
                raise ProblemError(f"{name}, {key}: '{word}' is already {taken[word]}")
            taken[word] = f"declared in '{key}'"
    # An output may share a definition's name, to show it. It is a column, beside its deviation.
    columns = {*keys["domain"], *keys["fields"], *keys["unknown"], *keys["known"], "case"}
    columns |= {f"{word}_stddev" for word in [*keys["fields"], *keys["outputs"]]}
    for word in keys["outputs"]:
        if not isinstance(word, str) or not word.isidentifier() or word in columns:
            raise ProblemError(f"{name}, outputs: {word!r:.60} is not a name, or is taken already")


def _scope(
    keys: Keys,
    name: str,
    folder: Path | None,
    bounds: dict[str, tuple[float, float]],
    parameters: list[str],
    functions: Mapping[str, Function],
) -> Scope:
    """Every name that the equations and conditions may use."""
    scope = Scope(bounds, later=set(keys["define"]))
    for axis, (c, (low, high)) in enumerate(bounds.items()):
        scope.names[c] = low + (high - low) * coordinate(axis)
    scope.names |= {p: parameter(i) for i, p in enumerate(parameters) if p.isidentifier()}
    scope.names |= {key: function.expression for key, function in functions.items()}
    scope.names |= {f: FieldTerm(i).symbol for i, f in enumerate(keys["fields"])}
    for key, entry in keys["tables"].items():
        scope.tables[key] = read_curve(entry, f"{name}, table {key}", folder)
        keys["tables"][key] = as_entry(scope.tables[key])
    for key, value in keys["define"].items():
        where = f"{name}, define {key}"
        if isinstance(value, str):
            scope.names[key] = Parser(value, where, scope).definition()
        else:
            scope.names[key] = number(constant(value, where))
    for key, text in keys["cut"].items():
        scope.cuts[key] = Parser(text, f"{name}, cut {key}", scope).region()
        level = scope.cuts[key].level
        if (
            depends_on(FIELD, level)
            or depends_on(INTEGRAL, level)
            or not depends_on(COORDINATE, level)
        ):
            raise point_at(f"{name}, cut {key}", text, "a cut uses coordinates, and no fields")
    return scope


def _instead_of_integral(term: IntegralTerm, scope: Scope) -> str:
    c, (low, _) = list(scope.domain.items())[term.integral.axes[0]]
    return (
        "an integral belongs in a condition or an output. To use it in an equation, add a field m with "
        f"the equation d{c}(m) = 0 and the condition m({c}={low:g}) = integral(..., {c}), and write m here"
    )


def _equations(keys: Keys, name: str, scope: Scope) -> list[Equation]:
    equations, fields = [], keys["fields"]
    for i, text in enumerate(keys["equations"], 1):
        where = f"{name}, equation {i}"
        written = Parser(text, where, scope).equation()
        if integrals := integral_terms(written):
            raise point_at(where, text, _instead_of_integral(integrals[0], scope))
        if depends_on(NORMAL, written):
            raise point_at(where, text, "a normal belongs in a condition or an output")
        if not field_terms(pointwise(written)):
            raise point_at(where, text, "no field appears in this equation")
        equations.append(Equation(text, where, written))
    if len(equations) != len(fields):
        raise ProblemError(
            f"{name}, equations: there are {len(equations)} for {len(fields)} "
            f"field(s) ({', '.join(fields)}); give one equation per field"
        )
    used = {term.field for term in field_terms(*(pointwise(e.written) for e in equations))}
    for i, field in enumerate(fields):
        if i not in used:
            raise ProblemError(f"{name}, equations: the field '{field}' appears in none")
    return equations


def _outputs(keys: Keys, name: str, scope: Scope) -> dict[str, Expr]:
    outputs = {}
    for key, text in keys["outputs"].items():
        where = f"{name}, output {key}"
        outputs[key] = Parser(text, where, scope, places=True, is_output=True).expression()
        check_resolved(outputs[key], where, text)
        check_planes_only(outputs[key], where, text)
        if deltas(outputs[key]):
            raise point_at(where, text, "an output cannot hold a delta")
        scope.names.setdefault(key, outputs[key])  # later outputs may use it
    return outputs


def _check_outlines(scope: Scope, params: np.ndarray) -> None:
    for outline in scope.outlines:
        flat = [value for corner in outline.corners for value in corner]
        values = evaluate(flat, lambda symbol: params[:, symbol.value[1]])
        cases = np.stack(np.broadcast_arrays(*values), -1).reshape(-1, len(outline.corners), 2)
        for points in cases:
            if sides := crossing_sides(points):
                a, b = (f"vertex {i + 1} ({points[i, 0]:g}, {points[i, 1]:g})" for i in sides)
                raise ProblemError(
                    f"{outline.where}: the polygon crosses itself: its side from {a} meets its side "
                    f"from {b}. List the vertices in order around it"
                )
            edges = points - points[0]
            area = (edges[:-1, 0] * edges[1:, 1] - edges[:-1, 1] * edges[1:, 0]).sum()
            if not abs(area) > 1e-12 * np.ptp(points, axis=0).prod():
                raise ProblemError(f"{outline.where}: the polygon has no area")


def _read(
    keys: Keys, name: str, folder: Path | None, built_in: bool, modes: Mapping[str, Modes]
) -> PDE:
    bounds = {c: interval(ends, f"{name}, domain {c}") for c, ends in keys["domain"].items()}
    unknown, known, functions = read_parameters(keys, bounds, name, modes)
    scope = _scope(keys, name, folder, bounds, [*unknown, *known], functions)
    fields = tuple(keys["fields"])
    domain = CutBox(scope.domain, scope.cuts, len(unknown) + len(known))
    time = named_time(keys.get("time"), domain.names, name)
    scope.time = time.axis
    probe = cache(lambda: Probe(name, domain, [*unknown.values(), *known.values()]))

    equations, sources = _equations(keys, name, scope), []
    for i, equation in enumerate(equations):
        groups = products_of_deltas(equation.written)
        sources += [[spike_of(delta, domain.dims) for delta in group] for group in groups]
        points = [delta for group in groups for delta in group]
        equations[i] = equation._replace(written=widened(equation.written, points, domain.dims))
    written = [equation.written for equation in equations]
    residuals = [pointwise(equation) for equation in written]
    conditions = read_conditions(keys["conditions"], name, scope, residuals)
    if time.axis is None:
        time = implied_time(domain.names, residuals, conditions)
        scope.time = time.axis
        if time.axis is not None and any(c.kind == Kind.INTEGRAL for c in conditions):
            conditions = read_conditions(keys["conditions"], name, scope, residuals)
    outputs = _outputs(keys, name, scope) | {key: f.expression for key, f in functions.items()}
    if scope.outlines:
        _check_outlines(
            scope,
            Priors([*unknown.values(), *known.values()])
            .sample(_CASES, torch.Generator().manual_seed(0))
            .numpy(),
        )
    check_parts(conditions, probe)

    needs_search = scope.tables or switches(*written)
    interfaces = find_interfaces(equations, fields, probe(), name) if needs_search else []
    conditions += [c for interface in interfaces for c in interface.conditions]
    conditions += conditions_on_axes(residuals, conditions, fields, domain, name)
    return PDE(
        name,
        keys,
        domain,
        fields,
        unknown,
        known,
        residuals,
        written,
        conditions,
        interfaces,
        sources,
        outputs,
        scope.tables,
        functions,
        time,
        built_in,
    )


def read_pde(
    given: Mapping[str, Any],
    name: str,
    folder: Path | None = None,
    built_in: bool = False,
    modes: Mapping[str, Modes] | None = None,
) -> PDE:
    """Tables are looked for in `folder`. With none, no file is read. `modes` are a stored model's."""
    keys = _checked_keys(given, name)
    _check_names(keys, name)
    try:
        return _read(keys, name, folder, built_in, modes or {})
    except graph.TooLarge as error:
        raise ProblemError(f"{name}: with its interfaces worked out, {error}") from None
