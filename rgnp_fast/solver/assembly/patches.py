"""Sorts the facets of a mesh's boundary by the conditions that hold on them."""

from typing import NamedTuple

import numpy as np

from ...geometry.boundary import Boundary, Edge, Face, Part
from ...geometry.part import Surface
from ...geometry.places import outer_places
from ...problem.conditions import Condition
from ...problem.terms import integral_terms
from ..form.case import Case
from ..mesh.level_sets import Level
from ..mesh.mesh import Facets, Mesh, number_rows
from ..mesh.part_mesh import PartMesh

_ON = 1e-8  # a facet this close to a face or an outline is on it


class Patch(NamedTuple):
    """Facets of the boundary on which the same conditions hold."""

    whole: Boundary  # the face or the edge that it is a part of
    facets: Facets
    conditions: tuple[Condition, ...]


def name_of(whole: Boundary, case: Case) -> str:
    """A face or an edge, in words."""
    if isinstance(whole, Surface):
        return f"the boundary '{whole.name}'"
    if isinstance(whole, Edge):
        return f"the edge of '{whole.name}'"
    assert isinstance(whole, Face)
    return f"the face {case.pde.domain.place_of(whole.axis, whole.side)}"


class Patches:
    """The boundary facets of a mesh, by the face or edge that they are on."""

    def __init__(self, mesh: Mesh, case: Case) -> None:
        self.case, self.facets = case, mesh.facets[0]
        self.on: dict[Boundary, np.ndarray] = {}  # which facets each face and edge has
        if not case.space:
            return
        if isinstance(mesh, PartMesh):
            self.facets = self.facets.select(mesh.part.is_open[mesh.outer_numbers(self.facets)])
        sites = mesh.on(self.facets, 2)
        assert sites.normal is not None
        self.centres = sites.x.mean(1)
        for i, axis in enumerate(case.space):
            for side in (0, 1):
                self.on[Face(axis, side)] = np.abs(sites.x[..., i] - side).max(1) < _ON / 100
        if isinstance(mesh, PartMesh):
            self._take_surfaces(mesh.outer_numbers(self.facets))
            return
        on_box = np.any(list(self.on.values()), 0)
        edges = [Edge(name, level) for name, level in case.pde.domain.boundaries.items()]
        beside = sites.x - _ON / 10 * sites.normal
        gaps = [np.abs(Level(e.level, case).distance_and_normal(beside)[0]).max(1) for e in edges]
        for edge, gap in zip(edges, gaps, strict=True):
            self.on[edge] = np.where(on_box, gap < _ON, gap == np.nanmin(gaps, 0))

    def _take_surfaces(self, numbers: np.ndarray) -> None:
        """Those that part the boundary come first, so that they name the patches."""
        pde = self.case.pde
        stated = [place.whole for c in pde.conditions for place in c.places]
        integrals = integral_terms(*(c.residual for c in pde.conditions), *pde.outputs.values())
        stated += [term.integral.edge for term in integrals if term.integral.edge]
        surfaces = [*outer_places(pde.domain, stated, ()), *stated]
        self.on = {s: s.facets[numbers] for s in surfaces if isinstance(s, Surface)} | self.on

    def facets_on(self, place: Boundary | None) -> Facets:
        is_on = self.on.get(place, False) if place else False
        return self.facets.select(np.broadcast_to(is_on, self.facets.cells.shape))

    def _holds(self, condition: Condition, t: float) -> np.ndarray:
        is_on = np.any([self.on[place.whole] for place in condition.places], 0)
        if isinstance(part := condition.place, Part):
            return is_on & (self.case.evaluate([part.region.indicator], self.centres, t)[0] > 0)
        return is_on

    def sorted(self, conditions: list[Condition], t: float) -> list[Patch]:
        """Where an outline runs along a face that has conditions of its own, those hold."""
        if not self.on:
            return []
        count, wholes = len(self.centres), list(self.on)
        holds = np.array([self._holds(c, t) for c in conditions], bool).reshape(-1, count)
        of_face = np.array([isinstance(c.place.whole, Face) for c in conditions], bool)
        holds[~of_face] &= ~holds[of_face].any(0)
        whole = np.argmax(list(self.on.values()), 0)
        groups, patches = number_rows(np.c_[whole, holds.T]), []
        for first in np.unique(groups, return_index=True)[1]:
            holding = tuple(c for c, row in zip(conditions, holds, strict=True) if row[first])
            patches.append(
                Patch(wholes[whole[first]], self.facets.select(groups == groups[first]), holding)
            )
        return patches
