"""Finds what is not smooth in a problem, before B and D are built."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ....geometry.boundary import Boundary, Face, Part
from ....problem.conditions import Condition, Kind, classify
from ....problem.interfaces import distinct_levels
from ....problem.pde import PDE
from ....problem.probe import Probe
from ....problem.terms import field_terms
from ....problem.tokens import point_at
from ....symbolic.graph import Expr, apply, substitute, total
from ....symbolic.switches import switches
from ..conditions.construction import Lift, Setting
from ..conditions.corners import diffusion_of
from . import edges, fronts, sources
from .enrichment import Context, Finding, Singularity
from .local import LocalEquation, typical_values
from .stretching import choose_frame, outlet_layer


@dataclass
class Survey:
    """All that was found."""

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
    joined = {c: [c] for c in conditions}
    for group in groups.values():
        parts, wholes, tests = zip(*group, strict=True)
        if np.nanmin(probe([total(tests)], wholes[0].face)) > 0:
            target = total(apply("gate", t, w.target) for t, w in zip(tests, wholes, strict=True))
            spikes = [spike for whole in wholes for spike in whole.spikes]
            joined = {c: originals for c, originals in joined.items() if c not in parts}
            joined[replace(wholes[0], target=target, spikes=spikes)] = list(parts)
    return joined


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
    candidates = {}
    for c, originals in _joined(pde.conditions, probe).items():
        if c.kind == Kind.FACE and switches(c.target):
            c = replace(c, target=fronts.without_idle_steps(c.target, probe, c.face))
        if c.field >= 0 and c.kind != Kind.GENERAL and _can_be_exact(c, equations[c.field]):
            candidates[c] = originals
    return candidates


def survey(pde: PDE) -> Survey:
    """Chooses the conditions to build in and the coordinates to stretch, and tries each enrichment."""
    probe = pde.probe()
    spread, turns = diffusion_of(pde.equations, probe), edges.turns(pde, probe)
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
    context = Context(pde, probe, frame, equations, candidates)
    small_cuts = list(edges.small_cuts(context))
    findings = [Finding(list(edges.vertices(turns, frame.dims))), *small_cuts]
    findings.append(Finding(list(distances.changes_of_kind(context))))
    for enrichment in (fronts.rough_data, fronts.switched_conditions, sources.point_sources):
        findings += enrichment(context)
    return Survey(
        Setting(probe, frame, spread, pde.time, gaps),
        equations,
        candidates,
        [[x.lift for x in findings if x.lift and x.field == f] for f in range(len(pde.fields))],
        [singularity for finding in findings for singularity in finding.singularities],
        [finding.disagreeing for finding in findings if finding.disagreeing],
        distances.of_cuts(),
        bool(small_cuts),
    )
