"""A problem and its ansatz as programs that run on tensors."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.boundary import Plane
from ..geometry.domain import Domain, Points
from ..ops import pointwise
from ..problem.conditions import Kind
from ..problem.integration import Source
from ..problem.pde import PDE
from ..problem.terms import FieldTerm, coordinate_at, field_terms
from ..symbolic.calculus import jets, partial
from ..symbolic.graph import Expr, substitute, symbol
from ..symbolic.jets import Axes, Derivative, Layout, as_stream, closure
from ..symbolic.polynomials import common_ratios
from .ansatz import Ansatz

# Uniform from 0 to 1: how far a point is moved towards a singular one, and which of those it is moved to.
RANDOM, PICK = symbol("random", 0), symbol("random", 1)


def uniform_numbers(dims: int) -> list[Expr]:
    """The symbols in `Ansatz.placement` that stand for random numbers."""
    return [RANDOM, PICK, *(symbol("random", 2 + axis) for axis in range(dims))]


class Placement:
    """Applies `Ansatz.placement` to random points."""

    def __init__(self, domain: Domain, roots: Sequence[Expr]) -> None:
        self._count = len(uniform_numbers(domain.dims))
        inputs = [domain.coordinates, domain.parameters, uniform_numbers(domain.dims)]
        self._program = pointwise.Program(inputs, list(roots)) if roots else None

    def __call__(self, x: Tensor, params: Tensor, generator: torch.Generator) -> Tensor:
        if self._program is None:
            return x
        shape = self._count, *x.shape[:2]
        chance = torch.rand(shape, generator=generator, dtype=x.dtype, device=x.device)
        moved = pointwise.run(self._program, x.permute(2, 0, 1), params.T[..., None], chance)
        moved = 1 - (1 - moved.permute(1, 2, 0).abs()).abs()  # mirrored back into the box
        return torch.where(moved > 0, moved, x).contiguous()


def _shared_sum(pde: PDE) -> dict[Axes, float] | None:
    """The one weighted sum, such as a Laplacian, through which all second derivatives enter."""
    terms = field_terms(*pde.equations)
    second = sorted({term.axes for term in terms if len(term.axes) == 2})
    if len(second) < 2 or any(len(term.axes) > 2 for term in terms):
        return None
    by_field = [
        [partial(pde.equations, FieldTerm(f, axes).symbol) for axes in second]
        for f in range(len(pde.fields))
    ]
    rows = [row for slopes in by_field for row in zip(*slopes, strict=True)]
    if any(len(term.axes) == 2 for term in field_terms(*(slope for row in rows for slope in row))):
        return None
    weights = common_ratios(rows)
    return None if weights is None else dict(zip(second, weights, strict=True))


class System:
    """Evaluates the features, B, D and the residuals.

    Points are unit coordinates [B, N, D]; parameters [B, P] are in the user's units; jets are
    [S, F, B, N], with derivatives along the unit coordinates.
    """

    def __init__(self, pde: PDE, ansatz: Ansatz, backend: str | None = None) -> None:
        self.pde, self.domain, self.ansatz, self.backend = pde, pde.domain, ansatz, backend
        self.fields, self.members = len(pde.fields), ansatz.members
        self.sizes = [len(inputs) for inputs in ansatz.features]

        self._sum = _shared_sum(pde)
        self.derivatives: list[Derivative] = [term.axes for term in field_terms(*pde.equations)]
        if self._sum:
            self.derivatives = [axes for axes in self.derivatives if len(axes) < 2] + [self._sum]
        self.layout = closure(self.derivatives)

        self.place = Placement(pde.domain, ansatz.placement)
        residuals = [pde.conditions[i] for i in ansatz.soft]
        self._weights = dict(zip(residuals, ansatz.weights[self.fields :], strict=True))
        self.soft = [c for c in residuals if c.kind != Kind.INTEGRAL]
        integral = ((c, w) for c, w in self._weights.items() if c.kind == Kind.INTEGRAL)
        self.integral = {c: pde.quantity(weight * c.residual) for c, weight in integral}
        self.places = list(dict.fromkeys(place for c in self.soft for place in c.places))
        self.edge_layout = closure(t.axes for t in field_terms(*(c.residual for c in self.soft)))
        self._gauges = [c for c in pde.conditions if c.kind == Kind.GAUGE]
        self._jets: dict[tuple[object, str], list[Expr]] = {}
        self._programs: dict[object, pointwise.Program] = {}

    def _run(
        self,
        name: object,
        roots: Sequence[Expr],
        layout: Layout,
        dtype: torch.dtype,
        x: Tensor,
        params: Tensor,
    ) -> Tensor:
        key = name, layout.key
        if key not in self._jets:
            self._jets[key] = jets(roots, layout)
        out = self.domain.evaluate(self._jets[key], x, params, dtype, self.backend)
        return out.view(len(layout), len(roots), *out.shape[1:])

    def inputs(self, x: Tensor, params: Tensor, layout: Layout, dtype: torch.dtype) -> list[Tensor]:
        """Each network's input jet, [S, I, B, N]."""
        groups = enumerate(self.ansatz.features)
        return [self._run(i, roots, layout, dtype, x, params) for i, roots in groups]

    def boundary(self, x: Tensor, params: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        """The jets of B and D, in float64: a field's offset can dwarf its variation."""
        return (
            self._run("b", self.ansatz.b, layout, torch.float64, x, params),
            self._run("d", self.ansatz.d, layout, torch.float64, x, params),
        )

    def anchors(self, x: Tensor, params: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        """For each gauge: its field, the points moved onto it, and the value there [B, N]."""
        anchors = []
        for c in self._gauges:
            assert isinstance(c.place, Plane)
            moved = c.place.move(x)
            value = self.domain.evaluate([c.target], moved, params, backend=self.backend)[0]
            anchors.append((c.field, moved, value))
        return anchors

    def gauged(self, source: Source) -> Source:
        """The same fields, shifted so that each gauge holds."""

        def shifted(x: Tensor, params: Tensor, layout: Layout) -> Tensor:
            u = source(x, params, layout)
            for c in self._gauges:
                assert isinstance(c.place, Plane)
                moved, pinned = c.place.move(x), set(dict(c.place.pins))
                given = self._run(c, [c.target], layout, torch.float64, moved, params)[:, 0]
                # The shift is constant along the gauge's own axes.
                counts = torch.zeros_like(u[:, :, :1, :1])
                for axes, stream in layout.plain.items():
                    counts[stream, c.field] = not pinned & set(axes)
                u = u + counts * (given - source(moved, params, layout)[:, c.field])[:, None]
            return u

        return shifted

    def _residual_program(self, draws: int) -> pointwise.Program:
        if draws not in self._programs:
            streams = range(len(self.layout))
            rows = [
                [[symbol("jet", k, s, f) for f in range(self.fields)] for s in streams]
                for k in range(draws)
            ]
            outputs = []
            for jet in rows:
                values: dict[Expr, Expr | float] = {}
                for term in field_terms(*self.pde.equations):
                    if self._sum and len(term.axes) == 2:
                        # The equations see only the sum, so one member can carry all of it.
                        carrier = next(axes for axes, w in self._sum.items() if w == 1)
                        stream = self.layout.streams.index(as_stream(self._sum))
                        values[term.symbol] = jet[stream][term.field] if term.axes == carrier else 0
                    else:
                        values[term.symbol] = jet[self.layout.plain[term.axes]][term.field]
                pairs = zip(
                    self.ansatz.weights, substitute(self.pde.equations, values), strict=False
                )
                outputs += [weight * equation for weight, equation in pairs]
            flat = [s for jet in rows for stream in jet for s in stream]
            self._programs[draws] = pointwise.Program(
                [flat, self.domain.coordinates, self.domain.parameters], outputs
            )
        return self._programs[draws]

    def residual(self, u: Tensor, x: Tensor, params: Tensor) -> Tensor:
        """Scaled residuals [draws, E, B, N] of jets [draws, S, F, B, N]."""
        inputs = u.flatten(0, 2), x.permute(2, 0, 1), params.T[..., None]
        out = pointwise.run(self._residual_program(len(u)), *inputs, backend=self.backend)
        return out.view(len(u), self.fields, *out.shape[1:])

    def edge_points(self, x: Tensor, params: Tensor) -> Points:
        """x moved onto each place in turn, [B, places * N, D], and where each soft condition
        counts, [B, conditions, N]."""
        moved = {place: place.project(self.domain, x, params) for place in self.places}
        inside = [torch.stack([moved[p].inside for p in c.places]).all(0) for c in self.soft]
        return Points(torch.cat([points.x for points in moved.values()], 1), torch.stack(inside, 1))

    def edge_residual(self, u: Tensor, x: Tensor, params: Tensor) -> Tensor:
        """Scaled residuals [conditions, B, N] of the soft conditions, from a jet at `edge_points`."""
        dims, count = self.domain.dims, len(self.places)
        if "edge" not in self._programs:
            terms = itertools.product(self.places, self.edge_layout.plain, range(self.fields))
            rows = [FieldTerm(f, axes, place).symbol for place, axes, f in terms]
            at_places = {
                place: [coordinate_at(place, axis) for axis in range(dims)] for place in self.places
            }
            outputs = [
                substitute(
                    [self._weights[c] * self.domain.with_normals(c.residual)],
                    dict(zip(self.domain.coordinates, at_places[c.place], strict=True)),
                )[0]
                for c in self.soft
            ]
            flat = [s for at in at_places.values() for s in at]
            self._programs["edge"] = pointwise.Program(
                [rows, flat, self.domain.parameters], outputs
            )
        u = u.unflatten(3, (count, -1)).permute(3, 0, 1, 2, 4).flatten(0, 2)
        at = x.unflatten(1, (count, -1)).permute(1, 3, 0, 2).flatten(0, 1)
        return pointwise.run(
            self._programs["edge"], u, at, params.T[..., None], backend=self.backend
        )
