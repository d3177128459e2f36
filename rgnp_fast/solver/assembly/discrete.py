"""One case on one mesh at one degree, as a system of equations."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import SolverError
from ...geometry.boundary import Boundary, Face, Part, Plane
from ...problem.conditions import Condition, Kind
from ...problem.terms import FieldTerm, IntegralTerm, field_terms, integral_terms, with_integrands
from ...symbolic.calculus import along, expand, length
from ...symbolic.graph import ONE, ZERO, Expr, substitute, symbol
from ..form.case import Case
from ..form.closure import close, unplaced
from ..form.slopes import MULTIPLIER, slopes_of
from ..form.weak_form import WeakForm
from ..mesh.mesh import Mesh, Sites
from .assembly import Assembly, Block
from .constraints import Constraints, with_normals
from .contacts import contact_blocks
from .counting import Count
from .patches import Patches
from .unknowns import Unknowns, summed

_LEFT_IN_CELLS = 1_500_000  # entries, from which a Jacobian is a `CellJacobian`


class Storage(NamedTuple):
    """H and its rate by the chain rule, for the terms dt(H) in which H is not linear."""

    amount: Assembly
    rate: Assembly


class Discrete:
    """The discrete equations of one case, with the conditions that hold at time t.

    Args:
        may_stay_in_cells: a large Jacobian may be a `CellJacobian`, and not a sparse matrix.

    Attributes:
        closed: each patch of the boundary, with what its conditions do.
        weak_blocks: the equations, without the conditions that replace rows.
        gauges: for each gauge or integral condition, the field to whose balance its multiplier is
            added as an even source. A solution exists only if that comes out as zero.
    """

    def __init__(
        self,
        form: WeakForm,
        case: Case,
        mesh: Mesh,
        degree: int,
        t: float = 0.0,
        may_stay_in_cells: bool = True,
    ) -> None:
        self.form, self.case, self.mesh, self.t = form, case, mesh, t
        self.unknowns, self.boundary = Unknowns(form, mesh, degree), Patches(mesh, case)
        self.interior = mesh.interior(self.unknowns.order)
        stated = [c for c in case.pde.conditions if c.kind != Kind.INTERFACE]
        self._starts = [c for c in stated if self._is_initial(c)]
        whole = [c for c in stated if c.kind == Kind.INTEGRAL or type(c.place) is Plane]
        local = [c for c in stated if c not in self._starts and c not in whole]
        patches = self.boundary.sorted(local, t)
        closures = [close(form, patch.whole, patch.conditions) for patch in patches]
        self.closed = list(zip(patches, closures, strict=True))
        count = Count(form, case, mesh, t, self.closed)
        at_ends = count.conditions_by_rows(whole)
        self.gauges = {c: self._gauged_field(c) for c in whole if c not in (at_ends or ())}
        self._integrals = integral_terms(*with_integrands(*(c.residual for c in whole)))
        for number in [term.symbol for term in self._integrals] + self._multipliers:
            self.unknowns.add_number(number)
        self._constraints = Constraints(self.unknowns, case, t)
        blocks = [*self._balances(), *map(self._integral, self._integrals), *self._gauge_rows()]
        blocks += contact_blocks(self.unknowns)
        if at_ends is None:
            blocks += self._weak_boundary()
        else:
            self._replace_end_rows(at_ends, count.end_rows())
        self.weak_blocks, combine = blocks, self._constraints.combination()
        dofs = [self.unknowns.dofs(f, self.interior) for f in range(len(form.balances))]
        is_large = len(mesh) * sum(block.shape[1] for block in dofs) ** 2 > _LEFT_IN_CELLS
        self.storage = self._storage(combine)
        # In a plane, the many residuals of a march through time cost more that way than its factors save.
        is_worth = may_stay_in_cells and is_large and len(case.space) > 1 + (case.time is not None)
        self.is_in_cells = is_worth and not (self._constraints.has_links or self.storage)
        every = blocks + self._constraints.blocks
        self.assembly = Assembly(case, every, combine, dofs if self.is_in_cells else ())
        self.held = self._constraints.owned

    def _storage(self, combine: Any) -> Storage | None:
        balances = enumerate(self.form.balances)
        amounts = {FieldTerm(f): b.stored for f, b in balances if b.stored is not ZERO}
        if not amounts or self.case.time is None:
            return None
        rates = dict(zip(amounts, along(list(amounts.values()), self.case.time), strict=True))
        terms = (self.unknowns.tested(self.interior, each) for each in (amounts, rates))
        blocks = (self.unknowns.block(self.interior, each) for each in terms)
        return Storage(*(Assembly(self.case, [block], combine) for block in blocks))

    def _is_initial(self, c: Condition) -> bool:
        if self.case.time not in dict(c.place.pins):
            return False
        if c.kind == Kind.INTEGRAL or c.place.whole != Face(self.case.time or 0, 0):
            self.form.refuse(f"the condition '{c.text}', which holds at one time only")
        return True

    @property
    def _multipliers(self) -> list[Expr]:
        return [symbol(MULTIPLIER, i) for i in range(len(self.gauges))]

    def _gauged_field(self, c: Condition) -> int:
        fields = [term.field for term in field_terms(*with_integrands(c.residual))]
        return next((f for f in fields if f in self.form.multipliers), fields[0])

    def _balances(self) -> list[Block]:
        unknowns, expressions = self.unknowns, {}
        for f, balance in enumerate(self.form.balances):
            expressions[FieldTerm(f)] = balance.rest
            expressions |= {FieldTerm(f, (axis,)): -flux for axis, flux in balance.flux.items()}
        terms = unknowns.tested(self.interior, expressions)
        blocks = [unknowns.block(self.interior, terms)]
        for multiplier, f in zip(self._multipliers, self.gauges.values(), strict=True):
            source = unknowns.tested(self.interior, {FieldTerm(f): multiplier})
            blocks.append(unknowns.block(self.interior, source))
        for f, balance in enumerate(self.form.balances):
            for argument, weight in balance.sheets:
                level = expand(argument)
                side = self.case.evaluate([level], self.interior.x.mean(1))[0] > 0
                if len((facets := self.mesh.between(side)).cells):
                    sites = self.mesh.on(facets, unknowns.order)
                    load = weight / length([along([level], axis)[0] for axis in self.case.space])
                    blocks.append(
                        unknowns.block(sites, unknowns.tested(sites, {FieldTerm(f): load}))
                    )
        return blocks

    def _integral(self, term: IntegralTerm) -> Block:
        """The block whose row says that an integral's unknown is that integral."""
        integral, domain, space = term.integral, self.case.pde.domain, self.case.space
        places = {t.place or term.place for t in field_terms(integral.integrand)} or {term.place}
        place: Boundary | None = integral.edge or next(iter(places))
        covered = {*integral.axes, *dict(place.pins if place else ())}
        if len(places) > 1 or covered != set(space) or (place and place not in self.boundary.on):
            self.form.refuse(
                "a condition with an integral over less than the domain, a face or an edge"
            )
        lengths = np.array([domain.lengths[axis] if axis in integral.axes else 1 for axis in space])
        if place is None:
            sites = self.mesh.interior(self.unknowns.order)
        else:
            facets = self.boundary.facets_on(place)
            sites = self.mesh.on(facets, self.unknowns.order)
            sites.weights = sites.weights * np.linalg.norm(sites.normal / lengths, axis=-1)
        sites.weights = sites.weights * lengths.prod()
        gap = unplaced(integral.integrand) - term.symbol / sites.weights.sum()
        return self.unknowns.block(sites, [summed(gap, sites, self.unknowns.numbers[term.symbol])])

    def _at_points(self, c: Condition) -> tuple[Expr, Sites, dict[object, Sites]]:
        """The residual of a condition that is one equation, and the site of each of its places."""
        by_place: dict[object, Sites] = {}
        for term in field_terms(c.residual):
            pins = dict(term.place.pins if term.place else ())
            if set(pins) != set(self.case.space):
                self.form.refuse(f"the condition '{c.text}', which holds along a line or a plane")
            site = by_place[term.place] = self.mesh.locate(
                np.array([[pins[a] for a in self.case.space]])
            )
            if np.isnan(site.reference).any():
                raise SolverError(f"the condition '{c.text}' is at a point outside the domain")
        anywhere = Sites(self.mesh, np.zeros(1, int), self.mesh.shape.vertices.mean(0)[None, None])
        residual = self.form.with_rates(self.form.eliminated(c.residual))
        return residual, next(iter(by_place.values()), anywhere), by_place

    def _gauge_rows(self) -> list[Block]:
        blocks = []
        for c, multiplier in zip(self.gauges, self._multipliers, strict=True):
            residual, sites, elsewhere = self._at_points(c)
            row = summed(residual, sites, self.unknowns.numbers[multiplier])
            blocks.append(self.unknowns.block(sites, [row], elsewhere))
        return blocks

    def _weak_boundary(self) -> list[Block]:
        unknowns, constraints, blocks = self.unknowns, self._constraints, []
        pairs = self.closed
        constraints.hold_values([(p.facets, *value) for p, c in pairs for value in c.values])
        for (whole, facets, _), closure in pairs:
            for residual in closure.mixed:
                constraints.hold_mixed(facets, residual)
            for field, residual in closure.paired:
                if isinstance(whole, Face) and not whole.side:
                    constraints.hold_pair(facets, whole, field, residual)
            if fluxes := {FieldTerm(f): q for f, q in closure.fluxes.items() if q is not ZERO}:
                sites = self.mesh.on(facets, unknowns.order)
                block = unknowns.block(sites, unknowns.tested(sites, fluxes))
                blocks.append(with_normals(block, sites, self.case))
        return blocks

    def _replace_end_rows(
        self, conditions: Sequence[Condition], ends: list[tuple[int, int]]
    ) -> None:
        """Puts conditions in place of the rows of a line's end nodes (the tau method)."""
        for c, (field, side) in zip(conditions, ends, strict=True):
            residual, sites, elsewhere = self._at_points(c)
            row = self.unknowns.starts[field + side] - side
            self._constraints.take(residual, sites, np.array([row]), elsewhere)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The share of the domain that each unknown of a field stands for."""
        volumes, cells = np.zeros(self.unknowns.size), self.interior.weights.sum(1)
        for f in range(len(self.form.balances)):
            dofs = self.unknowns.dofs(f, self.interior)
            np.add.at(volumes, dofs, cells[:, None] / (dofs.shape[1] * cells.sum()))
        return volumes

    def projection(self) -> tuple[Assembly, np.ndarray]:
        """Equations for the closest state to the initial conditions; and which unknowns belong to fields
        that have none, but whose own equation has no rate in it, and so fixes their first state."""
        form, given = self.form, dict[int, Expr]()
        for c in self._starts:
            residual = form.with_rates(unplaced(c.residual))
            terms = field_terms(residual)
            if any(term.axes for term in terms):
                form.refuse(f"the initial condition '{c.text}', which has a derivative in it")
            field = next((term.field for term in terms if term.field not in given), terms[0].field)
            slope = slopes_of(residual)[FieldTerm(field).symbol]
            share = c.place.region.indicator if isinstance(c.place, Part) else ONE
            (slope,) = substitute([slope], dict.fromkeys(slopes_of(residual), ONE))
            given[field] = given.get(field, ZERO) + share * residual / slope
        in_equilibrium = np.zeros(self.unknowns.size, bool)
        for f in (f for f in form.evolving if f not in given):
            if any(form.time in term.axes for term in field_terms(form.balances[f].pointwise)):
                raise SolverError(f"{form.name_of(f)} has no initial condition")
            in_equilibrium[self.unknowns.of_field(f)] = True
        rows = {FieldTerm(f): given.get(f, FieldTerm(f).symbol) for f in range(len(form.balances))}
        terms_ = self.unknowns.tested(self.interior, rows)
        terms_ += [summed(s, self.interior, row) for s, row in self.unknowns.numbers.items()]
        block = self.unknowns.block(self.interior, terms_)
        every = sparse.eye_array(self.unknowns.size, format="csr")
        return Assembly(self.case, [block], every), in_equilibrium
