"""A problem and its ansatz as programs that run on tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..ops import pointwise
from ..ops._jets import Axes, Derivative, Layout, as_stream, closure
from ..ops.pointwise.graph import Expr, partial, substitute, symbol
from .ansatz import Ansatz
from .calculus import FieldTerm, Site, field_terms, jets
from .problem import Problem
from .region import Probe, Region


def _collapse(problem: Problem) -> dict[Axes, float] | None:
    """The one weighted sum, such as a Laplacian, through which all second derivatives enter."""
    terms = field_terms(*problem._equations)
    second = sorted({term.axes for term in terms if len(term.axes) == 2})
    if len(second) < 2 or any(len(term.axes) > 2 for term in terms):
        return None
    probe, rng = Probe(problem), np.random.default_rng(0)
    given = {term.symbol: rng.uniform(0.5, 1.5, probe.x.shape[:2]) for term in terms}
    rows = []
    for f in range(len(problem.fields)):
        slopes = [partial(problem._equations, FieldTerm(f, axes).symbol) for axes in second]
        if any(len(term.axes) == 2 for term in field_terms(*(e for s in slopes for e in s))):
            return None
        rows.append(np.stack([probe(s, None, given).ravel() for s in slopes], 1))
    matrix = np.concatenate(rows)
    if np.isnan(matrix).mean() > 0.9:
        return None
    matrix = matrix[np.isfinite(matrix).all(1) & (matrix != 0).any(1)]
    if not len(matrix):
        return None
    weights = matrix[0] / matrix[0, np.abs(matrix[0]).argmax()]
    lead = matrix[:, [np.abs(weights).argmax()]]
    if not np.allclose(matrix, lead * weights, rtol=1e-12, atol=0):
        return None
    return dict(zip(second, weights.tolist(), strict=True))


class System:
    """Points are unit coordinates [B, N, D]; parameters [B, P] are in the user's units; jets are
    [S, F, B, N], with derivatives along the unit coordinates."""

    def __init__(self, problem: Problem, ansatz: Ansatz, backend: str | None = None) -> None:
        self.problem, self.ansatz, self.backend = problem, ansatz, backend
        self.region, self.fields = Region(problem), len(problem.fields)
        self.sizes = [len(inputs) for inputs in ansatz.features]
        self.members = ansatz.members

        self._sum = _collapse(problem)
        needed: list[Derivative] = [term.axes for term in field_terms(*problem._equations)]
        if self._sum:
            needed = [axes for axes in needed if len(axes) < 2] + [self._sum]
        self.layout = closure(needed)

        self.soft = [problem._conditions[i] for i in ansatz.soft]
        self.sites: list[Site] = list(dict.fromkeys(site for c in self.soft for site in c.sites))
        self.edge_layout = closure(t.axes for t in field_terms(*(c.residual for c in self.soft)))
        self._gauges = [
            (c.field, c.sites[0], self.region.program([c.target]))
            for c in problem._conditions
            if c.kind == "gauge"
        ]
        self._programs: dict[object, pointwise.Program] = {}

    def _run(
        self,
        key: object,
        roots: Sequence[Expr],
        layout: Layout,
        dtype: torch.dtype,
        x: Tensor,
        params: Tensor,
    ) -> Tensor:
        key = (key, layout.key, dtype)
        if key not in self._programs:
            self._programs[key] = self.region.program(jets(roots, layout), dtype)
        out = self.region.run(self._programs[key], x, params, self.backend)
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
        found = []
        for field, site, program in self._gauges:
            moved = x.clone()
            for axis, position in site:
                moved[..., axis] = position
            found.append((field, moved, self.region.run(program, moved, params, self.backend)[0]))
        return found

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
                for term in field_terms(*self.problem._equations):
                    if self._sum and len(term.axes) == 2:
                        # The equations see only the sum, so one member can carry all of it.
                        carrier = next(axes for axes, w in self._sum.items() if w == 1)
                        stream = self.layout.streams.index(as_stream(self._sum))
                        values[term.symbol] = jet[stream][term.field] if term.axes == carrier else 0
                    else:
                        values[term.symbol] = jet[self.layout.plain[term.axes]][term.field]
                pairs = zip(
                    self.ansatz.weights, substitute(self.problem._equations, values), strict=False
                )
                outputs += [weight * equation for weight, equation in pairs]
            flat = [s for jet in rows for stream in jet for s in stream]
            self._programs[draws] = pointwise.Program([flat, *self.region.symbols], outputs)
        return self._programs[draws]

    def residual(self, u: Tensor, x: Tensor, params: Tensor) -> Tensor:
        """Scaled residuals [draws, E, B, N] of jets [draws, S, F, B, N]."""
        inputs = u.flatten(0, 2), x.permute(2, 0, 1), params.T[..., None]
        out = pointwise.run(self._residual_program(len(u)), *inputs, backend=self.backend)
        return out.view(len(u), self.fields, *out.shape[1:])

    def edge_points(self, x: Tensor, params: Tensor) -> tuple[Tensor, Tensor]:
        """x moved onto each site in turn, [B, sites * N, D], and where each condition counts."""
        moved = dict(
            zip(self.sites, (self.region.onto(s, x, params) for s in self.sites), strict=True)
        )
        valid = [torch.stack([moved[site][1] for site in c.sites]).all(0) for c in self.soft]
        return torch.cat([points for points, _ in moved.values()], 1), torch.stack(valid)

    def edge_residual(self, u: Tensor, x: Tensor, params: Tensor) -> Tensor:
        """Scaled residuals [conditions, B, N] of the soft conditions, from a jet at `edge_points`."""
        dims, count = self.region.dims, len(self.sites)
        if "edge" not in self._programs:
            rows = [
                FieldTerm(f, axes, site).symbol
                for site in self.sites
                for axes in self.edge_layout.plain
                for f in range(self.fields)
            ]
            places = {
                site: [symbol("at", site, axis) for axis in range(dims)] for site in self.sites
            }
            outputs = [
                substitute(
                    [weight * c.residual],
                    dict(zip(self.region.symbols[0], places[c.sites[0]], strict=True)),
                )[0]
                for weight, c in zip(self.ansatz.weights[self.fields :], self.soft, strict=True)
            ]
            flat = [s for place in places.values() for s in place]
            self._programs["edge"] = pointwise.Program(
                [rows, flat, self.region.symbols[1]], outputs
            )
        u = u.unflatten(3, (count, -1)).permute(3, 0, 1, 2, 4).flatten(0, 2)
        at = x.unflatten(1, (count, -1)).permute(1, 3, 0, 2).flatten(0, 1)
        return pointwise.run(
            self._programs["edge"], u, at, params.T[..., None], backend=self.backend
        )
