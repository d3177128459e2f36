"""The first mesh of a case, and the times at which a step must end."""

import itertools
import math
from functools import cache

import numpy as np
import torch

from ...errors import SolverError
from ...forward.cases.source import IsJudged
from ...geometry.boundary import Edge, Part
from ...geometry.lines import resolved, subdivided
from ...geometry.part import PartDomain
from ...geometry.regions import is_linear
from ...problem.conditions import Kind
from ...problem.narrow_data import suspect_data
from ...problem.spikes import deltas, spike_of
from ...problem.terms import with_integrands
from ...symbolic.bisection import Features
from ...symbolic.calculus import expand
from ...symbolic.graph import Expr, symbols
from ...symbolic.switches import level_of, smooth_branches, switches, visible
from ...symbolic.variables import FIELD, PARAMETER, axes_of, depends_on
from ..form.case import Case
from ..form.weak_form import WeakForm
from . import simplices
from .boxes import Boxes
from .extruded import Extruded, Section, straight_axis
from .level_sets import Level
from .mesh import Mesh
from .narrow_data import longest_cells, small_zeros
from .part_mesh import PartMesh, Subdivision, first_on_part
from .section_mesh import thinned

# By the dimension: the cells along a side of a square box, at first; and the same for simplices.
_CELLS, _SIMPLEX_CELLS = {1: 12, 2: 5, 3: 3}, {2: 8, 3: 4}
_MOST_ASPECT = 16
# On a line, further nodes lie at these distances from each end and each jump.
_GRADED = 0.25 ** np.arange(3, 8)
# In three dimensions, further planes lie at these distances from a singular edge.
_BESIDE_EDGE = np.array([0.02, 0.1])
# By the dimension: the angle by which a curve may turn within one cell, for a tolerance of `_TURN_TOLERANCE` or more.
_TURN, _TURN_TOLERANCE = {2: 0.35, 3: 0.7}, 1e-3
# The section of an extruded mesh turns by this share of that angle.
_SECTION_TURN = 0.8
# Its vertices are chosen among those of a mesh that is this many times finer.
_CANDIDATES = 4
# A level function's zeros are looked for between this many points along an axis.
_SCAN = 4097
_BISECTIONS = 41
# A cell or a step ends at each row of a table, if it has no more than these.
_MOST_KNOTS = 200
# By the number of coordinates of space: the degree of the first, coarser solution.
_DEGREES = 1, 4, 3, 2
# The degree on a part, whose own mesh is coarse at best, and whose edges are singular.
_ON_PARTS = 3
# By the dimension: the unknowns beyond which a part's own mesh gets a lower degree.
_COMFORTABLE = {2: 160_000, 3: 120_000}
# In a solid it is never below this, since linear elements lock in bending.
_LEAST_IN_SOLIDS = 2
# A part's curved cells only stand for its true shape, so an error below this is not worth refining them for.
_LEAST_ERROR_ON_PARTS = 3e-4


@cache
def scattered(dims: int, count: int) -> np.ndarray:
    """Evenly spread points in the unit box."""
    return torch.quasirandom.SobolEngine(dims, True, 1).draw(count, dtype=torch.float64).numpy()


def _first_degree(form: WeakForm) -> int:
    dims, domain = len(form.space), form.pde.domain
    if isinstance(domain, PartDomain) and not form.multipliers:
        room = _COMFORTABLE[dims] * math.factorial(dims) / len(domain.mesh.cells)
        affordable = (room / len(form.balances)) ** (1 / dims) - 1
        return int(np.clip(affordable, _LEAST_IN_SOLIDS if dims == 3 else 1, _ON_PARTS))
    is_raised = max(form.orders) > 2 if dims == 1 else dims == 3 and form.multipliers
    return _DEGREES[dims] + bool(is_raised)


class MeshGuides:
    """What the meshes of one problem must follow.

    Attributes:
        in_space, in_time: level functions, at whose zeros cells and steps end.
        parameters: the numbers of those that move the mesh.
        data: the functions that may have narrow features.
        degree: that of the elements on a first mesh.
        least_error: no mesh is worth making finer than this, unless that is asked for.
    """

    def __init__(self, form: WeakForm) -> None:
        pde = self.pde = form.pde
        self.space, self.time = form.space, form.time
        if self.time in axes_of(*pde.domain.boundaries.values()):
            raise SolverError("the solver cannot follow a cut that moves in time")
        stated = [c for c in pde.conditions if c.kind != Kind.INTERFACE]
        roots = [*pde.written, *with_integrands(*(c.residual for c in stated))]
        roots += [c.place.region.indicator for c in stated if isinstance(c.place, Part)]
        roots += [region.indicator for region in pde.domain.regions.values()]
        for c in stated:
            tests = switches(c.place.region.indicator) if isinstance(c.place, Part) else []
            if any(self.time in (axes := axes_of(test)) and len(axes) > 1 for test in tests):
                raise SolverError(f"the solver cannot follow '{c.text}', whose part moves in time")
        levels = [b for node in switches(*roots) for b in smooth_branches(expand(level_of(node)))]
        for table in (n for n in visible(roots) if n.op == "lookup" and not n.value.smooth):
            if is_linear(table.args[0]) and len(table.value.x) <= _MOST_KNOTS:
                levels += [table.args[0] - knot for knot in table.value.x]
        levels = [e for e in dict.fromkeys(levels) if axes_of(e) and not depends_on(FIELD, e)]
        self.in_space = [level for level in levels if self.time not in axes_of(level)]
        self.in_time = [level for level in levels if axes_of(level) == [self.time]]
        self.parameters = sorted(
            s.value[1] for s in symbols(self.in_space) if s.value[0] == PARAMETER
        )
        self.degree, self.least_error = _first_degree(form), 0.0
        if isinstance(pde.domain, PartDomain):  # its mesh cannot be made to follow anything else
            self.in_space, self.parameters = [], list(pde.domain.moving)
            self.least_error = _LEAST_ERROR_ON_PARTS
        residuals = [c.residual for c in stated]
        dims, moving = pde.domain.dims, [d for d in deltas(*pde.written) if len(axes_of(d)) > 1]
        residuals += [spike_of(d, dims).node for d in moving if self.time in axes_of(d)]
        data = suspect_data(
            [*pde.equations, *form.thin_layers, *with_integrands(*residuals)], self.time
        )
        # A cut's normal jumps at its corners, but the mesh follows those already.
        edges = (Edge(*named) for named in pde.domain.boundaries.items())
        normals = set(
            suspect_data([n for edge in edges for n in edge.normal(pde.domain.lengths)], self.time)
        )
        self.data = [node for node in data if node not in normals]


def _zeros(case: Case, level: Expr) -> np.ndarray:
    """The zeros of a function of one coordinate."""

    def positive(s: np.ndarray) -> np.ndarray:
        return case.evaluate([level], np.repeat(s[:, None], len(case.space), 1), s)[0] > 0

    if is_linear(level):
        ends = np.array([0.0, 1.0])
        low, high = case.evaluate([level], np.repeat(ends[:, None], len(case.space), 1), ends)[0]
        return np.array([low / (low - high)] if low * high < 0 else [])
    centres, sides = (part[:, axes_of(level)[0]] for part in small_zeros([level], case))
    scan = np.unique(np.r_[np.linspace(0, 1, _SCAN), centres - sides / 2, centres + sides / 2])
    signs = positive(scan)
    changes = np.flatnonzero(signs[1:] != signs[:-1])
    roots, step = scan[changes], np.diff(scan)[changes]
    for _ in range(_BISECTIONS):
        step = step / 2
        roots = roots + step * (positive(roots + step) == signs[changes])
    return roots


def _merged(*positions: np.ndarray) -> np.ndarray:
    """Positions in order from 0 to 1, without near repeats."""
    inner = np.sort(np.concatenate([np.zeros(0), *positions]))
    inner = inner[(inner > 1e-9) & (inner < 1 - 1e-9)]
    return np.r_[0, inner[np.diff(inner, prepend=0) > 1e-9], 1]


def fixed_lines(case: Case, levels: list[Expr]) -> list[np.ndarray] | None:
    """For each axis, where the level sets cross it; None unless they all follow the axes."""
    crossings: list[list[np.ndarray]] = [[] for _ in case.space]
    for expression in levels:
        if len(axes := axes_of(expression)) == 1:
            crossings[case.space.index(axes[0])].append(_zeros(case, expression))
            continue
        level = Level(expression, case)
        x = level.project(scattered(len(case.space), 2048), steps=14)
        on = np.abs(level.distance_and_normal(x)[0]) < 1e-9
        normal = np.abs(level.distance_and_normal(x[on] + 1e-9)[1])
        is_straight = normal.max(1) > 1 - 1e-9
        if not level.is_polygon or is_straight.sum() < 0.97 * on.sum():
            if on.any():
                return None
            continue
        for axis, positions in enumerate(crossings):
            positions.append(x[on][is_straight & (normal.argmax(1) == axis), axis])
    return [_merged(*positions) for positions in crossings]


def _counts(case: Case, square: int) -> np.ndarray:
    """Cells along each axis, so that they are about as long as wide."""
    aspect = np.minimum(case.lengths / case.lengths.min(), _MOST_ASPECT)
    return np.maximum(2, np.ceil(square * aspect / aspect.prod() ** (1 / len(aspect)))).astype(int)


def polygon_corners(case: Case) -> np.ndarray:
    """Where the cuts' outlines turn, [K, dims]. Each is NaN along the axes that it extends along."""
    rows = []
    for vertex in case.pde.domain.vertices:
        if vertex.of_polygon:
            row = np.full(len(case.space), np.nan)
            position = case.evaluate(vertex.position, row[None])[:, 0]
            row[[case.space.index(a) for a in vertex.axes]] = position
            rows.append(row)
    every = np.array(rows).reshape(-1, len(case.space))
    return every[~((every < 0) | (every > 1)).any(1)]


def _extruded(
    section: Section, case: Case, levels: list[Level], turn: float, small: Features
) -> Mesh:
    along, every = section.along, [level.roots[0] for level in levels]
    counts = _counts(case, _SIMPLEX_CELLS[3])
    curves, corners = section.levels(every), polygon_corners(case)
    flat = simplices.background(section, (_CANDIDATES * np.delete(counts, along)).tolist())
    flat = simplices.resolving(flat, section, Features(*(np.delete(a, along, 1) for a in small)))
    flat = simplices.following_curves(flat, section, curves, turn / _CANDIDATES)
    largest = np.delete(case.proportions / counts, along).max()
    flat = thinned(flat, section, curves, section.corners(corners), largest, turn)
    fixed = _merged(*(_zeros(case, level) for level in every if axes_of(level) == [section.axis]))
    line = subdivided(fixed, np.ceil(np.diff(fixed) * counts[along] - 1e-6).clip(1))
    return Extruded(flat, line, section, levels, corners)


def first_mesh(guides: MeshGuides, case: Case, tolerance: float, graded: bool) -> Mesh:
    """A coarse mesh that follows the cuts and the interfaces.

    `graded` adds small cells at the ends and the jumps of a line, where layers form.
    """
    dims = len(case.space)
    if not dims:
        return Boxes([], case.contains)
    if isinstance(case.pde.domain, PartDomain):
        return first_on_part(case)
    curved = [e for e in guides.in_space if len(axes_of(e)) > 1 and not is_linear(e)]
    small = Features(*(part[:, case.space] for part in small_zeros(curved, case)))
    lines = None if len(small.points) else fixed_lines(case, guides.in_space)
    if lines is None:
        levels = [Level(expression, case) for expression in guides.in_space]
        turn = _TURN[dims] * min(1.0, tolerance / _TURN_TOLERANCE) ** 0.25
        if (along := straight_axis(case, guides.in_space)) is not None:
            return _extruded(Section(case, along), case, levels, _SECTION_TURN * turn, small)
        plain = simplices.background(case, _counts(case, _SIMPLEX_CELLS[dims]).tolist())
        plain = simplices.resolving(plain, case, small)
        plain = simplices.following_curves(plain, case, levels, turn)
        return simplices.Simplices(plain, case, levels, polygon_corners(case))
    fixed, counts = lines, _counts(case, _CELLS[dims])
    lines = [
        subdivided(line, np.ceil(np.diff(line) * n - 1e-6).clip(1))
        for line, n in zip(fixed, counts, strict=True)
    ]
    if dims == 1 and graded:
        sharp = fixed[0] if len(fixed[0]) <= 6 else fixed[0][[0, -1]]
        lines = [_merged(lines[0], (sharp[:, None] + np.r_[_GRADED, -_GRADED]).ravel())]
    return Boxes(lines, case.contains)


def follows_curves_to(mesh: Mesh, tolerance: float) -> bool:
    """Whether a `first_mesh` for a looser tolerance is the one for this tolerance too."""
    return tolerance >= _TURN_TOLERANCE or not isinstance(mesh, simplices.Simplices)


def graded_to_edges(mesh: Mesh, case: Case, is_judged: IsJudged) -> Mesh:
    """A solid box's mesh, with thin cells along each of its edges where errors do not count.

    Those are singular, and what a cell gets wrong there spreads all over it.
    """
    if not isinstance(mesh, Boxes) or len(mesh.lines) != 3:
        return mesh
    middles = np.array(
        [at for at in itertools.product((0, 0.5, 1), repeat=3) if at.count(0.5) == 1]
    )
    x = np.full((len(middles), case.pde.domain.dims), 0.5)
    x[:, case.space] = middles
    lines = []
    for line, at in zip(mesh.lines, middles[~is_judged(x, case.params)].T, strict=True):
        near = np.abs(at[at != 0.5, None] - _BESIDE_EDGE).ravel()
        lines.append(_merged(line, near[(near < line[1] / 2) | (near > (1 + line[-2]) / 2)]))
    return Boxes(lines, case.contains)


def mesh_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    """What `restored_mesh` needs."""
    if isinstance(mesh, simplices.Simplices):
        return {"points": mesh.plain.p, "cells": mesh.plain.t}
    if isinstance(mesh, PartMesh):
        return {"points": mesh.subdivision.points, "cells": mesh.subdivision.cells}
    assert isinstance(mesh, Boxes)
    return {f"line{axis}": line for axis, line in enumerate(mesh.lines)}


def restored_mesh(guides: MeshGuides, case: Case, arrays: dict[str, np.ndarray]) -> Mesh:
    if "cells" not in arrays:
        return Boxes([arrays[f"line{axis}"] for axis in range(len(case.space))], case.contains)
    if isinstance(case.pde.domain, PartDomain):
        return PartMesh(case, Subdivision(case, arrays["points"], arrays["cells"]))
    plain = type(simplices.background(case, [1] * len(case.space)))(
        arrays["points"], arrays["cells"]
    )
    levels = [Level(expression, case) for expression in guides.in_space]
    return simplices.Simplices(plain, case, levels, polygon_corners(case))


def resolving_data(
    mesh: Mesh, guides: MeshGuides, case: Case
) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """A mesh that misses no narrow source; the times at which the data jump; and all those at which a
    step must end, so that none passes over a brief pulse."""
    points, sizes = longest_cells(guides.data, case)
    jumps = _merged(*(_zeros(case, level) for level in guides.in_time))
    stops = (
        jumps if case.time is None else resolved(jumps, points[:, case.time], sizes[:, case.time])
    )
    return mesh.resolving(Features(points[:, case.space], sizes[:, case.space])), jumps, stops
