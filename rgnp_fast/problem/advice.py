"""Warnings about a problem that can be trained, but is probably not what was meant."""

from ..geometry.boundary import Edge, Face, Part
from ..symbolic.graph import symbols
from ..symbolic.variables import parameter
from .conditions import Condition, Kind
from .parts import gaps_between_parts
from .pde import PDE
from .terms import field_terms, with_integrands

_ENOUGH_VARIANCE = 0.99


def _fields_in(condition: Condition) -> set[int]:
    return {term.field for term in field_terms(*with_integrands(condition.residual))}


def _too_few_along(pde: PDE, axis: int) -> list[str]:
    """A field of order n along an axis needs n conditions on that axis's faces."""
    terms, (name, (low, _)) = field_terms(*pde.equations), list(pde.domain.bounds.items())[axis]
    exempt = {
        f
        for c in pde.conditions
        if c.kind in (Kind.GAUGE, Kind.INTEGRAL)
        or (isinstance(c.place.whole, Edge) and axis != pde.time)
        for f in _fields_in(c)
    }
    if axis == pde.time:  # an equation with no rate in it can fix a field's first state
        for equation in pde.equations:
            used = field_terms(equation)
            highest = max(len(term.axes) for term in used)
            if highest > 1 and not any(axis in term.axes for term in used):
                exempt |= {term.field for term in used if len(term.axes) == highest}
    counted = [f for f in range(len(pde.fields)) if f not in exempt]
    orders = {f: max(t.axes.count(axis) for t in terms if t.field == f) for f in counted}
    here = list(dict.fromkeys(pde.conditions_on(Face(axis, 0)) + pde.conditions_on(Face(axis, 1))))
    given = sum(max(orders.get(c.field, 1), 1) if c.kind == Kind.PERIODIC else 1 for c in here)
    if given >= sum(orders.values()):
        return []
    messages = []
    for f, order in orders.items():
        on_field = [c for c in here if f in _fields_in(c)]
        # In a system, a first-order field such as a pressure can be fixed by the others.
        if len(pde.fields) > 1 and order == 1 and axis != pde.time and pde.domain.dims > 1:
            continue
        if len(on_field) < order and not any(c.kind == Kind.PERIODIC for c in on_field):
            field, kind = pde.fields[f], "an initial" if axis == pde.time else "a boundary"
            example = f", such as {field}({name}={low:g}) = ..." if not on_field else ""
            messages.append(
                f"{field} is of order {order} in {name}, but has {len(on_field)} condition(s) along "
                f"it. Without {kind} condition{example} the solution may not be unique"
            )
    return messages


def _floating_fields(pde: PDE) -> list[str]:
    conditions = with_integrands(
        *(c.residual for c in pde.conditions if c.kind not in (Kind.PERIODIC, Kind.INTERFACE))
    )
    anchored = {term.field for term in field_terms(*pde.equations, *conditions) if not term.axes}
    return [
        f"{name} appears only differentiated, so it is fixed only up to a "
        "constant. Give it a value somewhere: on a face, or at a point as a gauge"
        for f, name in enumerate(pde.fields)
        if f not in anchored
    ]


def _unused_parameters(pde: PDE) -> list[str]:
    roots = [*pde.written, *(c.residual for c in pde.conditions), *pde.domain.boundaries.values()]
    roots += [c.place.region.level for c in pde.conditions if isinstance(c.place, Part)]
    roots += [*map(parameter, pde.domain.moving), *(contact.resistance for contact in pde.contacts)]
    outputs = (e for n, e in pde.outputs.items() if n not in pde.functions)
    used = set(symbols(with_integrands(*roots, *outputs)))
    unused = pde.declared(name for i, name in enumerate(pde.parameters) if parameter(i) not in used)
    return [f"the parameter {name} is never used" for name in unused]


def _truncated_functions(pde: PDE) -> list[str]:
    return [
        f"the {len(f.modes)} terms of {name} keep only {int(1e3 * f.variances.sum()) / 10}% of its variance, so "
        "posteriors will be too narrow. Give it more terms, a longer lengthscale or a smoother kernel"
        for name, f in pde.functions.items()
        if f.variances.sum() < _ENOUGH_VARIANCE
    ]


def advice(pde: PDE) -> list[str]:
    """The warnings for a problem."""
    missing = [text for axis in range(pde.domain.dims) for text in _too_few_along(pde, axis)]
    missing += gaps_between_parts(pde.conditions, pde.probe)
    jumps = dict.fromkeys(text for interface in pde.interfaces for text in interface.warnings)
    idle = [*_floating_fields(pde), *_unused_parameters(pde), *_truncated_functions(pde)]
    return [*filter(None, [pde.time_choice.doubt]), *missing, *idle, *jumps]
