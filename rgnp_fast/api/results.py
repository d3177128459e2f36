"""Predictions and solutions, laid out for writing and plotting."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ..errors import RgnpWarning
from ..exporting.fields import Result, Rows, Shown, Surface
from ..forward.verdict import Audit
from ..geometry.boundary import onto_level
from ..inversion.belief import Belief
from ..limits import require_memory
from ..observations import arrays
from ..observations.files import TableCase
from ..problem.displacement import displacement_of
from ..problem.pde import PDE
from ..problem.terms import varying_axes
from ..progress import progress_bar
from ..symbolic.graph import Expr
from .model import Model, surrogate_of
from .solve import Solving

_PIECE = 1 << 18
_PLOT_OVERHEAD = 8  # memory that drawing needs, beside the data
_INTO_TRIANGLE = 0.01  # a corner is read this far in, so that it has its own cell's slopes
_MASKS = 3  # bytes for each point of a grid that is written in pieces


def _grid_points(lines: Sequence[np.ndarray], start: int, stop: int) -> np.ndarray:
    """Some rows [N, D] of a grid, in which the last coordinate runs fastest."""
    x, run = np.empty((len(lines), stop - start)), math.prod(map(len, lines))
    for row, line in zip(x, lines, strict=True):
        run //= len(line)
        steps = np.arange(start // run, (stop - 1) // run + 1)
        ends = np.clip(np.r_[steps, steps[-1] + 1] * run, start, stop)
        row[:] = np.repeat(line[steps % len(line)], np.diff(ends)) if len(line) > 1 else line
    return x.T


class Columns(ABC):
    """Some of a problem's fields and outputs; by default, its fields.

    Args:
        unstretched: from the stretched coordinates, in which plots are evenly spaced, if any are.
    """

    doubt = "stddev"  # what stands beside each value
    verdict: Audit | None = None  # on the model that gives them

    def __init__(
        self, pde: PDE, outputs: Sequence[str] | None, unstretched: Sequence[Expr] = ()
    ) -> None:
        self.pde, self.outputs, self.unstretched = pde, outputs, unstretched
        self.domain, self.names = self.pde.domain, arrays.columns(self.pde, outputs)
        every = list(range(self.domain.dims))
        self.varies = [
            every if name in self.pde.fields else varying_axes(self.pde.outputs[name], len(every))
            for name in self.names
        ]
        self.axes = sorted(set().union(*self.varies))
        # The coordinates that matter to none of them, each at some value.
        bounds = enumerate(self.domain.bounds.items())
        self.idle = {name: low for axis, (name, (low, _)) in bounds if axis not in self.axes}

    @abstractmethod
    def values(self, x: np.ndarray, params: Mapping[str, float]) -> tuple[Tensor, Tensor]:
        """Each value and its doubt, [N, columns]."""

    def _inside(self, x: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
        if self.idle or not self.domain.shaped_axes:
            return np.ones(len(x), bool)
        unit = self.domain.to_unit(torch.from_numpy(x))[None]
        return self.domain.is_near(unit, self._case(values)[None])[0].numpy()

    def _evaluate(self, x: np.ndarray, values: Mapping[str, float], on_grid: bool) -> Result:
        domain, params = self.domain, {name: values[name] for name in self.pde.parameters}
        mean, stddev = np.empty((2, len(self.names), len(x))).swapaxes(1, 2)
        inside = np.ones(len(x), bool)
        with progress_bar("predicting", len(x), len(x) > _PIECE) as bar, warnings.catch_warnings():
            if on_grid:
                warnings.filterwarnings(
                    "ignore", "a point is (inside the cut|outside the part)", RgnpWarning
                )
            for start in range(0, len(x), _PIECE):
                rows = slice(start, start + _PIECE)
                mean[rows], stddev[rows] = self.values(x[rows], params)
                inside[rows] = self._inside(x[rows], params)
                bar(min(start + _PIECE, len(x)), "")
        names = [domain.names[axis] for axis in self.axes]
        varies = [[self.axes.index(axis) for axis in varying] for varying in self.varies]
        return Result(
            names,
            self.names,
            x[:, self.axes] if self.idle else x,
            mean,
            stddev,
            inside,
            varies=varies,
            doubt=self.doubt,
            time=self.axes.index(self.pde.time) if self.pde.time in self.axes else None,
            vectors=self.pde.vectors,
        )

    def _line(self, axis: int, size: int, stretched: bool) -> np.ndarray:
        low, high = list(self.domain.bounds.values())[axis]
        unit, back = torch.linspace(0, 1, size, dtype=torch.float64), self.unstretched
        if stretched and back:
            x = unit[None, :, None].expand(-1, -1, self.domain.dims)
            unit = self.domain.evaluate([back[axis]], x, x.new_zeros(1, len(self.pde.priors)))[0, 0]
        if stretched:
            return np.interp(unit.numpy(), [0, 1], [low, high])
        return np.linspace(low, high, size)

    def _onto_edges(self, grid: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
        """The points [N, D] of a grid, with those just beyond a named boundary moved onto it."""
        domain, shape = self.domain, grid.shape[:-1]
        free = tuple(axis for axis, count in enumerate(shape) if count > 1)
        if len(free) != 2 or any(varying != self.axes for varying in self.varies) or self.idle:
            return grid.reshape(-1, len(shape))
        x = domain.to_unit(torch.from_numpy(grid)).view(1, -1, len(shape))
        params = self._case(values)[None]
        inside = domain.is_near(x, params).view(shape).numpy()
        is_beside = torch.from_numpy(ndimage.maximum_filter(inside, 3)).flatten()
        beyond = domain.beyond(x, params)
        for name in domain.boundaries:
            rows = is_beside & beyond[name][0]
            moved, arrived = onto_level(
                domain, domain.boundaries[name], x[:, rows], params, axes=free
            )
            x[0, rows] = torch.where(arrived[0, :, None], moved[0], x[0, rows])
        return domain.from_unit(x[0]).numpy()

    def _case(self, values: Mapping[str, float]) -> Tensor:
        return torch.tensor([values[name] for name in self.pde.parameters], dtype=torch.float64)

    def _at_times(self, x: np.ndarray, size: int, fixed: Mapping[str, float]) -> np.ndarray:
        """Points of a part, with any time: the one that is fixed, or else each of `size`."""
        if (time := self.pde.time) is None:
            return x
        name = self.domain.names[time]
        times = [fixed[name]] if name in fixed else self._line(time, size, False)
        require_memory(
            8 * len(x) * len(times) * (4 + 2 * len(self.names)), "this grid", "lower --grid"
        )
        return np.c_[np.tile(x, (len(times), 1)), np.repeat(times, len(x))]

    def _is_on_nodes(self, fixed: Mapping[str, float]) -> bool:
        """Whether values are wanted all over a domain that has nodes of its own."""
        names = {self.domain.names[axis] for axis in self.domain.node_axes}
        return bool(names) and not names & {*fixed, *self.idle}

    def on_surface(self, fixed: Mapping[str, float]) -> Surface | None:
        """On the outside of a solid part at the last time, those columns that vary over it.

        A whole vector stands there as its magnitude.
        """
        triangles = self.domain.outside(self._case(fixed)) if self._is_on_nodes(fixed) else ()
        if not len(triangles):
            return None
        last, corners = self.domain.names[-1], np.asarray(triangles)
        fixed = {last: self.domain.bounds[last][1]} | dict(fixed)
        x = corners + _INTO_TRIANGLE * (corners.mean(1, keepdims=True) - corners)
        result = self._evaluate(self._at_times(x.reshape(-1, 3), 1, fixed), fixed, True)
        mean, stddev = (v.reshape(len(corners), 3, -1) for v in (result.mean, result.stddev))
        kept = [
            name
            for name, axes in zip(self.names, self.varies, strict=True)
            if set(axes) >= {0, 1, 2}
        ]
        shown, displacements = {name: Shown(name, [name]) for name in kept}, None
        for name, entries in self.pde.vectors.items():
            if set(entries) <= set(shown) and "," not in entries[0]:
                shown = {n: each for n, each in shown.items() if n not in entries}
                shown[entries[0]] = Shown(f"|{name}|", list(entries))
                if name == displacement_of(self.pde):
                    displacements = mean[..., [self.names.index(entry) for entry in entries]]
        return Surface(corners, displacements, self.names, mean, stddev, list(shown.values()))

    @property
    def bytes_in_row(self) -> int:
        return 8 * (self.domain.dims + 2 * len(self.names))

    def _lines(
        self, size: int, fixed: Mapping[str, float], stretched: bool, bytes_per_point: float
    ) -> list[np.ndarray]:
        """A grid's values along each coordinate."""
        shape = [1 if name in fixed else size for name in self.domain.names]
        what = f"a grid of {' x '.join(map(str, shape))} points"
        remedy = "lower --grid, or fix a coordinate with --set"
        require_memory(int(math.prod(shape) * bytes_per_point), what, remedy)
        return [
            np.array([fixed[name]], float) if name in fixed else self._line(axis, size, stretched)
            for axis, name in enumerate(self.domain.names)
        ]

    def in_pieces(self, size: int, fixed: Mapping[str, float]) -> Rows:
        """The same as `on_grid`, evaluated while it is written."""
        if self._is_on_nodes(fixed := self.idle | dict(fixed)):
            return Rows.of(self.on_grid(size, fixed))
        lines = self._lines(size, fixed, False, _MASKS)
        inside = np.ones(total := math.prod(map(len, lines)), bool)
        spans = [(start, min(start + _PIECE, total)) for start in range(0, total, _PIECE)]
        for start, stop in spans if self.domain.shaped_axes else ():
            inside[start:stop] = self._inside(_grid_points(lines, start, stop), fixed)

        def pieces() -> Iterator[Result]:
            with progress_bar("predicting", total, total > _PIECE) as bar:
                for start, stop in spans:
                    yield self._evaluate(_grid_points(lines, start, stop), fixed, True)
                    bar(stop, "")

        return Rows(pieces(), inside, tuple(len(lines[axis]) for axis in self.axes))

    def on_grid(
        self, size: int, fixed: Mapping[str, float], overhead: float = 1.0, to_draw: bool = False
    ) -> Result:
        """Values at `size` points along each coordinate that is not fixed; on a whole part, at its nodes.

        Args:
            overhead: writing needs this many times the memory of the data.
            to_draw: the points are spaced as the coordinates are stretched, and reach any curved edge.
        """
        fixed = self.idle | dict(fixed)
        if not to_draw and self._is_on_nodes(fixed):
            nodes = self.domain.own_nodes(self._case(fixed)[None])[0].numpy()
            result = self._evaluate(self._at_times(nodes, size, fixed), fixed, True)
            return replace(result, nets=self.domain.own_nets(result.x[:, self.domain.node_axes]))
        lines = self._lines(size, fixed, to_draw, overhead * self.bytes_in_row)
        points, shape = _grid_points(lines, 0, math.prod(map(len, lines))), [*map(len, lines)]
        x = points.reshape(*shape, -1)
        moved = self._onto_edges(x, fixed) if to_draw else points
        result = self._evaluate(moved, fixed, True)
        if to_draw:
            result.x, result.drawn_at = points[:, self.axes], result.x
        result.shape = tuple(shape[axis] for axis in self.axes)
        return result

    def at_cases(self, cases: Sequence[TableCase]) -> Result:
        """The values at a table's points, in the order of its rows."""
        order = np.concatenate([case.rows for case in cases]).argsort()
        result, *_ = parts = [self._evaluate(case.x, case.params, False) for case in cases]
        for name in ("x", "mean", "stddev", "inside"):
            setattr(result, name, np.concatenate([getattr(part, name) for part in parts])[order])
        counts = [len(case.x) for case in cases]
        if len(cases) > 1:
            numbers = [n for n in cases[0].params if "[" not in n]
            result.params = {
                n: np.repeat([c.params[n] for c in cases], counts)[order] for n in numbers
            }
        if cases[0].label is not None:
            result.cases = np.repeat([str(case.label) for case in cases], counts)[order]
        return result

    def slices(self, size: int, fixed: Mapping[str, float]) -> list[tuple[str, Result]]:
        """Planes to plot: at the last time, and through the middle of a third space coordinate."""
        bounds, time = self.domain.bounds, self.pde.time
        free, held = [name for name in bounds if name not in self.idle | dict(fixed)], {}
        if len(free) > 2 and time is not None and (name := self.domain.names[time]) in free:
            held[name] = bounds[name][1]
            free.remove(name)
        held |= {name: sum(bounds[name]) / 2 for name in free[3:]}
        middles = dict(zip(bounds, self.domain.middle(self._case(fixed)), strict=True))
        planes = [held | {name: middles[name]} for name in free[2:0:-1] if len(free) > 2]
        return [
            (
                " at " * bool(plane) + ", ".join(f"{n} = {v:g}" for n, v in plane.items()),
                self.on_grid(size, {**fixed, **plane}, _PLOT_OVERHEAD, to_draw=True),
            )
            for plane in planes or [held]
        ]


class PredictedColumns(Columns):
    """Columns from a model."""

    def __init__(self, model: Model, outputs: Sequence[str] | None = None) -> None:
        self.model, surrogate = model, surrogate_of(model)
        super().__init__(surrogate.pde, outputs, surrogate.ansatz.unstretched)
        self.verdict = model.audit

    def values(self, x: np.ndarray, params: Mapping[str, float]) -> tuple[Tensor, Tensor]:
        field = self.model.predict(x, params, outputs=self.outputs)
        return field.mean[0], field.stddev[0]


class PosteriorColumns(Columns):
    """Columns averaged over a posterior, for one setting of the known parameters."""

    def __init__(self, model: Model, belief: Belief, outputs: Sequence[str] | None) -> None:
        self.belief, surrogate = belief, surrogate_of(model)
        super().__init__(surrogate.pde, outputs, surrogate.ansatz.unstretched)
        self.verdict = model.audit

    def given(self, known: Mapping[str, float]) -> dict[str, float]:
        """All the parameters, with the unknowns at their means, which is where a cut that moves with
        them is drawn.
        """
        return dict(zip(self.belief.names, self.belief.mean[0].tolist(), strict=True)) | dict(known)

    def values(self, x: np.ndarray, params: Mapping[str, float]) -> tuple[Tensor, Tensor]:
        field = self.belief.predict(x, {n: params[n] for n in self.pde.known}, self.outputs)
        return field.mean[0], field.stddev[0]


class SolvedColumns(Columns):
    """Columns given by the classical solver.

    Beside each value stands the estimated root mean square error.
    """

    doubt = "error"

    def __init__(
        self,
        pde: PDE,
        outputs: Sequence[str] | None,
        tolerance: float,
        unstretched: Sequence[Expr] = (),
        engine: str = "auto",
    ) -> None:
        super().__init__(pde, outputs, unstretched)
        self.solving = Solving(pde, outputs, tolerance, engine)

    def values(self, x: np.ndarray, params: Mapping[str, float]) -> tuple[Tensor, Tensor]:
        (solved,) = self.solving.cases(*self.solving.arguments(x, params, None), progress=True)
        error = torch.from_numpy(solved.errors * solved.units)
        return torch.from_numpy(solved.values), error.expand(len(x), -1)
