"""Finds what is not smooth in a problem, before B and D are built."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.boundary import Boundary, Face, Part
from ..problem.conditions import Condition, Kind, classify
from ..problem.interfaces import distinct_levels
from ..problem.pde import PDE
from ..problem.probe import Probe
from ..problem.terms import field_terms
from ..problem.tokens import point_at
from ..symbolic.graph import Expr, apply, substitute, total
from ..symbolic.switches import switches
from . import edges, fronts, sources
from .construction import Setting
from .corners import spread_of
from .frame import Frame
from .fronts import Front
from .local import LocalEquation, typical_values
from .singular import Lift, Singularity
from .stretching import choose_frame, outlet_layer


@dataclass
class Survey:
    setting: Setting
    equations: list[LocalEquation]  # one for each field
    # The conditions that B and D are to try, each with those of the problem that it stands for.
    candidates: dict[Condition, list[Condition]]
    lifts: list[list[Lift]]  # for each field
    singularities: list[Singularity]
    switched: list[tuple[Condition, Condition]]  # a face's and a first state's, that disagree
    cut_distances: list[Expr]
    has_small_cut: bool


def _check_targets(pde: PDE, probe: Probe) -> None:
    for c in pde.conditions:
        if c.kind in (Kind.FACE, Kind.CUT, Kind.GAUGE):
            inside = probe.points(c.place).inside.numpy()
            if not np.isfinite(probe([c.target], c.place)[0][inside]).all():
                raise point_at(c.where, c.text, "this is not finite everywhere on its boundary")


def _on_whole_face(c: Condition, face: Face) -> Condition:
    moved = {term.symbol: term._replace(place=face).symbol for term in field_terms(c.residual)}
    whole = Condition(c.text, c.where, substitute([c.residual], moved)[0], [face], spikes=c.spikes)
    classify(whole)
    return whole


def _joined(conditions: list[Condition], probe: Probe) -> dict[Condition, list[Condition]]:
    """Parts that cover a face with one kind of condition are one condition, whose target jumps."""
    groups: dict[object, list[tuple[Condition, Condition, Expr]]] = defaultdict(list)
    for c in conditions:
        if isinstance(c.place, Part) and isinstance(c.place.of, Face):
            whole = _on_whole_face(c, c.place.of)
            if whole.kind == Kind.FACE:
                kind = whole.field, whole.face, *whole.coefficients
                groups[kind].append((c, whole, c.place.region.indicator))
    found = {c: [c] for c in conditions}
    for group in groups.values():
        parts, wholes, tests = zip(*group, strict=True)
        if np.nanmin(probe([total(tests)], wholes[0].face)) > 0:
            target = total(apply("gate", t, w.target) for t, w in zip(tests, wholes, strict=True))
            spikes = [spike for whole in wholes for spike in whole.spikes]
            found = {c: originals for c, originals in found.items() if c not in parts}
            found[replace(wholes[0], target=target, spikes=spikes)] = list(parts)
    return found


def _can_be_exact(c: Condition, local: LocalEquation) -> bool:
    """What B cannot smooth out it would carry into the domain, so that condition stays a residual."""
    tables = fronts.rough_tables(c.target, local)
    if outlet_layer(local, c) is not None:
        return False
    if c.kind == Kind.FACE:
        return sum(len(node.value.x) for node in tables) <= fronts.MOST_TABLE_KINKS and not any(
            node.value.smooth for node in tables
        )
    return c.kind != Kind.CUT or not (
        tables or c.spikes or distinct_levels([c.target], local.probe, f"{c.where}: its values")
    )


def _candidates(
    pde: PDE, equations: list[LocalEquation], probe: Probe
) -> dict[Condition, list[Condition]]:
    found = {}
    for c, originals in _joined(pde.conditions, probe).items():
        if c.kind == Kind.FACE and switches(c.target):
            c = replace(c, target=fronts.settled(c.target, probe, c.face))
        if c.field >= 0 and c.kind != Kind.GENERAL and _can_be_exact(c, equations[c.field]):
            found[c] = originals
    return found


def _add_fronts(survey: Survey, pde: PDE, frame: Frame) -> None:
    def add(field: int, front: Front | None) -> bool:
        if front is not None:
            survey.lifts[field].append(front.lift)
            survey.singularities += front.singularities
        return front is not None

    conditions = list(survey.candidates)
    for c in conditions:
        if c.kind == Kind.FACE:
            local = survey.equations[c.field]
            add(c.field, sources.on_face(local, c) or fronts.seamed(local, c))
            first = local.first_state(conditions)
            if first and add(c.field, fronts.switched_on(local, c, first, frame)):
                survey.switched.append((c, first))
    for spikes in pde.point_sources:
        known = [sources.inside(local, spikes) for local in survey.equations]
        is_alone = sum(sources.acts_on(e, spikes) for e in pde.equations) == sum(map(bool, known))
        if is_alone:
            for field, front in enumerate(known):
                add(field, front)
        else:
            survey.singularities.append(sources.unresolved(spikes, frame.dims))


def survey(pde: PDE) -> Survey:
    probe = pde.probe()
    spread, turns = spread_of(pde.equations, probe), edges.turns(pde, probe)
    distances = edges.Distances(pde, probe, spread, turns)
    _check_targets(pde, probe)
    typical = typical_values(pde, probe)
    equations = [LocalEquation(pde, f, probe, typical) for f in range(len(pde.fields))]
    candidates = _candidates(pde, equations, probe)
    frame = choose_frame(equations, list(candidates))
    gaps: dict[Boundary, Expr] = {}
    for c in candidates:
        if c.kind == Kind.CUT and (gap := distances.gap(c.place)) is not None:
            gaps[c.place] = gap
    on_faces = {o for c, originals in candidates.items() if c.kind == Kind.FACE for o in originals}
    small_cuts = edges.small_cuts(pde, probe)
    singularities = [
        *edges.vertices(turns, frame.dims),
        *small_cuts,
        *distances.changes_of_kind([c for c in pde.conditions if c not in on_faces]),
    ]
    found = Survey(
        Setting(probe, frame, spread, pde.time, gaps),
        equations,
        candidates,
        [[] for _ in pde.fields],
        singularities,
        [],
        distances.of_cuts(),
        bool(small_cuts),
    )
    _add_fronts(found, pde, frame)
    return found
