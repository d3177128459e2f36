"""Warnings about a problem that can be trained, but is probably not what was meant."""

from ..ops.pointwise.graph import symbols
from .calculus import field_terms, on_cut, parameter
from .construction import Corner
from .problem import Problem


def time_axis(problem: Problem) -> int | None:
    """The axis named t or time, or else the last whose conditions are all at its low end."""
    for axis, name in enumerate(problem.domain):
        if name in ("t", "time"):
            return axis
    sites = [site for c in problem._conditions if c.kind != "gauge" for site in c.sites]
    for axis in reversed(range(len(problem.domain))):
        if ((axis, 0.0),) in sites and ((axis, 1.0),) not in sites:
            return axis
    return None


def missing_conditions(problem: Problem) -> list[str]:
    terms, fields = field_terms(*problem._equations), range(len(problem.fields))
    conditions = [
        (c, {term.field for term in field_terms(c.residual)}) for c in problem._conditions
    ]
    exempt = {f for c, used in conditions if c.kind == "gauge" for f in used}
    on_edges = {f for c, used in conditions if on_cut(c.sites[0]) for f in used}
    time, messages = time_axis(problem), []
    for axis, (name, (low, _)) in enumerate(problem.domain.items()):
        free = [f for f in fields if f not in exempt and (axis == time or f not in on_edges)]
        order = {f: max(t.axes.count(axis) for t in terms if t.field == f) for f in free}
        here = [(c, used) for c, used in conditions if c.sites[0][0] in ((axis, 0.0), (axis, 1.0))]
        if sum(
            max(order.get(c.field, 1), 1) if c.kind == "periodic" else 1 for c, _ in here
        ) >= sum(order.values()):
            continue
        for f in free:
            own = [c for c, used in here if f in used]
            # In a system, a first-order field such as a pressure can be fixed by the others.
            if len(fields) > 1 and order[f] == 1 and axis != time and len(problem.domain) > 1:
                continue
            if len(own) < order[f] and not any(c.kind == "periodic" for c in own):
                field, kind = problem.fields[f], "an initial" if axis == time else "a boundary"
                example = f", such as {field}({name}={low:g}) = ..." if not own else ""
                messages.append(
                    f"{field} is of order {order[f]} in {name}, but has {len(own)} condition(s) along "
                    f"it. Without {kind} condition{example} the solution may not be unique"
                )
    for f in fields:
        others = [c.residual for c, _ in conditions if c.kind != "periodic"]
        if all(t.axes for t in field_terms(*problem._equations, *others) if t.field == f):
            messages.append(
                f"{problem.fields[f]} appears only differentiated, so it is fixed only up to a "
                "constant. Give it a value somewhere: on a face, or at a point as a gauge"
            )
    return messages


def unused_parameters(problem: Problem) -> list[str]:
    roots = [
        *problem._equations,
        *(c.residual for c in problem._conditions),
        *problem._cuts.values(),
    ]
    used = set(symbols(roots))
    names = enumerate([*problem.unknown, *problem.known])
    return [f"the parameter {name} is never used" for i, name in names if parameter(i) not in used]


def corner_warning(problem: Problem, corner: Corner) -> str:
    pair, axes = (corner.first, corner.second), list(problem.domain.items())
    place = ", ".join(f"{axes[c.axis][0]}={axes[c.axis][1][c.side]:g}" for c in pair)
    return (
        f"'{pair[0].text}' and '{pair[1].text}' disagree{' in slope' * bool(pair[0].order)} at the "
        f"corner ({place}). Both hold away from it; the solution is less accurate close to it"
    )
