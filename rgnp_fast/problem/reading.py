"""From a problem's keys to a `PDE`."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..errors import ProblemError
from ..geometry.boundary import Edge
from ..geometry.cut_box import CutBox
from ..geometry.domain import Domain
from ..geometry.meshes.curved import CurvedMesh
from ..geometry.part import PartDomain
from ..geometry.regions import crossing_sides
from ..symbolic import graph
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr, number
from ..symbolic.series import Modes
from ..symbolic.switches import switches
from ..symbolic.variables import COORDINATE, FIELD, depends_on, parameter
from .box_boundaries import conditions_on_pieces, read_boundaries
from .conditions import (
    Condition,
    check_gauges,
    check_repeats,
    read_line,
)
from .contacts import read_contacts
from .curves import as_entry, read_curve
from .functions import Function, read_parameters
from .geometry_keys import SPACE, part_domain, read_part
from .interfaces import Equation, find_interfaces, pointwise
from .keys import DECLARING, Keys, check_names, checked_keys
from .known_integrals import KnownIntegrals
from .outputs import check_moving_places, read_outputs, vectors_of
from .parser import RESERVED, Parser
from .parts import check_parts
from .pde import PDE
from .priors import Prior, Priors, constant, interval, trial_cases
from .probe import Probe
from .regularity import conditions_on_axes
from .rest import conditions_on_rest
from .scope import REST, Scope
from .spikes import Spike, products_of_deltas, spike_of, widened
from .terms import (
    INTEGRAL,
    NORMAL,
    FieldTerm,
    IntegralTerm,
    field_terms,
    integral_terms,
    with_integrands,
)
from .time import Time, implied_time, named_time, taken_for_space
from .tokens import MAX_LENGTH, Tokens, point_at
from .vectors import OVER_SPACE, SPHERICAL, SYMMETRIES, entries, label

_ON_A_FACE = 4096  # points at which the test of a named boundary is tried
_CASES = 64  # from the prior, for which a polygon that moves is checked


def _symmetry(keys: Keys, name: str, scope: Scope) -> str | None:
    if (symmetry := keys.get("symmetry")) is None:
        return None
    if symmetry not in SYMMETRIES:
        raise ProblemError(f'{name}, symmetry: {symmetry!r:.40} is neither "axial" nor "spherical"')
    if not 0 < len(scope.space) <= (1 if symmetry == SPHERICAL else 2):
        wanted = "a radius" + " and perhaps an axial one" * (symmetry != SPHERICAL)
        raise ProblemError(
            f"{name}, symmetry: with {symmetry}, the coordinates of space are {wanted}"
        )
    if (radius := list(scope.domain.items())[scope.space[0]])[1][0] < 0:
        raise ProblemError(f"{name}, symmetry: {radius[0]} is a radius, so it cannot be negative")
    return symmetry


def _scope(
    keys: Keys,
    name: str,
    folder: Path | None,
    bounds: dict[str, tuple[float, float]],
    parameters: list[str],
    functions: Mapping[str, Function],
    time: int | None,
    known: KnownIntegrals | None,
) -> Scope:
    """Every name that the equations and conditions may use. There is no `known` until any cuts have been read."""
    scope = Scope(bounds, later=set(keys["define"]), time=time)
    scope.symmetry = _symmetry(keys, name, scope)
    scope.names |= {c: scope.position(axis) for axis, c in enumerate(bounds)}
    scope.names |= {p: parameter(i) for i, p in enumerate(parameters) if p.isidentifier()}
    scope.names |= {key: function.expression for key, function in functions.items()}
    scope.names |= {f: FieldTerm(i).symbol for i, f in enumerate(keys["fields"])}
    for key, entry in keys["tables"].items():
        scope.tables[key] = read_curve(entry, f"{name}, table {key}", folder)
        keys["tables"][key] = as_entry(scope.tables[key])
    if known is not None:
        scope.with_known_integrals = known.substituted
    if known is not None and isinstance(part := known.domain, PartDomain):
        scope.regions, scope.edges = part.named_regions(), part.named_surfaces()
        scope.names |= scope.regions

    def read_regions(texts: Sequence[object]) -> None:
        """On a box. Each is read just before it is needed, so that it may use earlier definitions."""
        for key, text in keys.get("regions", {}).items():
            if key not in scope.regions and key in _words(texts):
                where = f"{name}, regions {key}"
                scope.names[key] = scope.regions[key] = Parser(text, where, scope).region()
                if depends_on(FIELD, scope.regions[key].level):
                    raise point_at(where, text, "a region uses coordinates, and no fields")

    for key, value in keys["define"].items():
        where = f"{name}, define {key}"
        read_regions([value])
        if isinstance(value, str):
            scope.names[key] = Parser(value, where, scope).definition()
        else:
            scope.names[key] = number(constant(value, where))
    read_regions(list(keys.get("regions", ())))
    for key, text in keys["cut"].items():
        scope.cuts[key] = Parser(text, f"{name}, cut {key}", scope).region()
        scope.edges[key] = Edge(key, level := scope.cuts[key].level)
        if (
            depends_on(FIELD, level)
            or depends_on(INTEGRAL, level)
            or not depends_on(COORDINATE, level)
        ):
            raise point_at(f"{name}, cut {key}", text, "a cut uses coordinates, and no fields")
    return scope


def _instead_of_integral(term: IntegralTerm, scope: Scope) -> str:
    c, (low, _) = list(scope.domain.items())[term.integral.axes[0]]
    if not field_terms(*with_integrands(term.symbol)):
        return (
            "this integral varies from place to place, or not smoothly with a few parameters, so it "
            "cannot be worked out beforehand. Write its value as an expression"
        )
    return (
        "an integral belongs in a condition or an output. To use it in an equation, add a field m with "
        f"the equation d{c}(m) = 0 and the condition m({c}={low:g}) = integral(..., {c}), and write m here"
    )


def _equations(keys: Keys, name: str, scope: Scope) -> list[Equation]:
    equations, fields = [], keys["fields"]
    for i, text in enumerate(keys["equations"], 1):
        line = f"{name}, equation {i}"
        for index, written in entries(Parser(text, line, scope).equation()).items():
            named = text + f", entry {label(index)}" * bool(index)
            equations.append(Equation(named, line + label(index), written))
    for text, where, written in equations:
        if integrals := integral_terms(written):
            raise point_at(where, text, _instead_of_integral(integrals[0], scope))
        if depends_on(NORMAL, written):
            raise point_at(where, text, "a normal belongs in a condition or an output")
        if not field_terms(pointwise(written)):
            raise point_at(where, text, "no field appears in this equation")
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


class _Stated(NamedTuple):
    """What the equations and the conditions say, if `scope` has the right time."""

    scope: Scope
    domain: Domain
    probe: Callable[[], Probe]
    equations: list[Equation]
    sources: list[list[Spike]]
    conditions: list[Condition]  # without those on `rest`
    on_rest: list[tuple[str, str]]  # their texts, and where those stand

    @property
    def residuals(self) -> list[Expr]:
        return [pointwise(equation.written) for equation in self.equations]

    def implied_time(self) -> Time:
        return implied_time(self.domain.names, self.residuals, self.conditions)


def _words(texts: Sequence[object]) -> set[str]:
    """The names in some lines, of which any that is no text is refused later."""
    lines = (Tokens(text[:MAX_LENGTH], "") for text in texts if isinstance(text, str))
    return {token.text for line in lines for token in line.tokens}


def _names_rest(text: object, scope: Scope) -> bool:
    return REST in _words([text]) and not any(REST in names for names in (scope.names, scope.edges))


def _stated(
    keys: Keys, name: str, scope: Scope, priors: list[Prior], part: PartDomain | None
) -> _Stated:
    domain = part or CutBox(scope.domain, scope.cuts, len(priors))

    def in_plane(axis: int, position: float) -> Edge | None:
        assert part is not None
        facets = part.in_plane(axis, position, trial_cases(priors))
        return part.surface(part.place_of(axis, position), facets) if facets.any() else None

    scope.in_plane = cache(in_plane) if part else None
    equations, sources = _equations(keys, name, scope), []
    for i, equation in enumerate(equations):
        groups = products_of_deltas(equation.written)
        sources += [[spike_of(delta, domain.dims) for delta in group] for group in groups]
        points = [delta for group in groups for delta in group]
        equations[i] = equation._replace(written=widened(equation.written, points, domain.dims))
    lines = [(text, f"{name}, condition {i}") for i, text in enumerate(keys["conditions"], 1)]
    on_rest = [line for line in lines if _names_rest(line[0], scope)]
    probe, conditions = cache(lambda: Probe(name, domain, priors)), list[Condition]()
    if part is None and "boundaries" in keys:
        read_boundaries(keys["boundaries"], name, scope, Probe(name, domain, priors, _ON_A_FACE))
    for line in (line for line in lines if line not in on_rest):
        named = _words(line[:1]) & set(scope.pieces)
        conditions += (
            conditions_on_pieces(*line, min(named), scope) if named else read_line(*line, scope)
        )
    return _Stated(scope, domain, probe, equations, sources, conditions, on_rest)


def _with_time(
    keys: Keys, name: str, names: list[str], state: Callable[[int | None], _Stated]
) -> tuple[_Stated, Time]:
    """Reads the problem with the right coordinate as its time, which may follow only from reading it."""
    if (time := named_time(keys.get("time"), names, name)).axis is not None:
        return state(time.axis), time
    if "geometry" in keys:
        beyond_part = Time(len(names) - 1, "since the part does not have it")
        time = beyond_part if keys["domain"] else Time(None)
        return state(time.axis), time
    in_equations = _words([*keys["define"].values(), *keys["equations"]])
    taken = {word for key in DECLARING for word in keys.get(key, ())} | {f"d{c}" for c in names}
    used = (in_equations | _words(keys["conditions"])) - taken
    if not used & ({*OVER_SPACE, "identity", REST} - {"dot"}) and not {
        "symmetry",
        "boundaries",
    } & set(keys):
        time = (stated := state(None)).implied_time()
        return stated if time.axis is None else state(time.axis), time
    for axis in reversed([a for a, c in enumerate(names) if f"d{c}" in in_equations]):
        with contextlib.suppress(ProblemError):
            stated = state(axis)
            time = taken_for_space(stated.implied_time(), names, bool(stated.on_rest))
            if time.axis == axis:
                return stated, time
    return state(None), Time(None)


def _part(
    keys: Keys,
    name: str,
    others: dict[str, tuple[float, float]],
    mesh: CurvedMesh,
    modes: Mapping[str, Modes],
) -> PartDomain:
    check_names(keys, name, SPACE[: mesh.dims])
    if len(others) > 1 or keys.get("time") not in (None, *others):
        raise ProblemError(
            f"{name}, domain: beside the part's own coordinates there can be only time"
        )
    ends = zip(mesh.nodes.min(0).tolist(), mesh.nodes.max(0).tolist(), strict=True)
    drawn = dict(zip(SPACE, ends, strict=False)) | others
    unknown, known, _ = read_parameters(keys, drawn, name, modes)  # its box depends on them
    return part_domain(mesh, keys, name, others, unknown | known)


def _read(
    keys: Keys,
    name: str,
    folder: Path | None,
    built_in: bool,
    modes: Mapping[str, Modes],
    mesh: CurvedMesh | None,
) -> PDE:
    bounds = {c: interval(ends, f"{name}, domain {c}") for c, ends in keys["domain"].items()}
    part = None if mesh is None else _part(keys, name, bounds, mesh, modes)
    bounds = part.bounds if part else bounds
    unknown, known, functions = read_parameters(keys, bounds, name, modes)
    priors, fields = [*unknown.values(), *known.values()], tuple(keys["fields"])

    def state(time: int | None) -> _Stated:
        scope_with = partial(
            _scope, keys, name, folder, bounds, [*unknown, *known], functions, time
        )
        shape = part or CutBox(bounds, scope_with(None).cuts if keys["cut"] else {}, len(priors))
        scope = scope_with(KnownIntegrals(shape, priors))
        return _stated(keys, name, scope, priors, part)

    stated, time = _with_time(keys, name, list(bounds), state)
    (scope, domain, probe, equations, sources, conditions, on_rest) = stated
    residuals = stated.residuals
    conditions += list(conditions_on_rest(on_rest, conditions, residuals, scope, probe))
    check_gauges(conditions, residuals)
    check_repeats(conditions)
    written = [equation.written for equation in equations]
    outputs = read_outputs(keys, name, scope) | {key: f.expression for key, f in functions.items()}
    if scope.outlines or scope.moving_places:
        params = Priors(priors).sample(_CASES, torch.Generator().manual_seed(0)).numpy()
        _check_outlines(scope, params)
        check_moving_places(scope, params)
    check_parts(conditions, probe)

    needs_search = part is None and (scope.tables or switches(*written))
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
        vectors_of(keys, scope, outputs),
        [equation.text for equation in equations],
        read_contacts(keys, name, scope, probe()) if "contacts" in keys else [],
    )


def read_pde(
    given: Mapping[str, Any],
    name: str,
    folder: Path | None = None,
    built_in: bool = False,
    modes: Mapping[str, Modes] | None = None,
    mesh: CurvedMesh | None = None,
) -> PDE:
    """Files are looked for in `folder`. With none, none is read. `modes` and `mesh` are a stored model's."""
    keys = checked_keys(given, name)
    check_names(keys, name)
    if "geometry" in keys and mesh is None:
        taken = {word for key in DECLARING[:-2] for word in keys[key]} | RESERVED | {REST, *SPACE}
        mesh = read_part(keys, name, folder, taken | {f"d{c}" for c in [*SPACE, *keys["domain"]]})
    try:
        return _read(keys, name, folder, built_in, modes or {}, mesh)
    except graph.TooLarge as error:
        raise ProblemError(f"{name}: with its interfaces worked out, {error}") from None
