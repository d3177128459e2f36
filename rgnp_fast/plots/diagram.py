"""Draws a problem's domain, with each edge and interface labelled by its condition."""

import itertools
import textwrap
from collections import defaultdict
from functools import singledispatch
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from ..geometry.boundary import BESIDE, Boundary, Edge, Face, Part, Plane, Side
from ..geometry.domain import Domain
from ..problem.conditions import Kind
from ..problem.pde import PDE
from ..problem.priors import Priors
from ..symbolic.graph import Expr
from ..symbolic.variables import PARAMETER, depends_on
from . import parts
from .style import literal, save

_GRID = 400
_SCOUTS = 90  # along each axis; they are moved onto each boundary to draw it
_SOLID_SCOUTS = 36  # the same, in three dimensions
_COLOURS = [colormaps["tab10"](i) for i in (0, 1, 2, 3, 4, 5, 6, 8, 9)]
_LINE = 60  # characters in the key


class _Section:
    """What is drawn: three coordinates of space; or else the first two, with time as the last resort."""

    def __init__(self, pde: PDE) -> None:
        self.pde, self.domain = pde, pde.domain
        space = [axis for axis in range(self.domain.dims) if axis != pde.time]
        self.axes = (space if pde.time is None else [*space, pde.time])[: 2 + (len(space) > 2)]
        priors = Priors(pde.priors)
        self.params = priors.physical(
            priors.from_uniform(torch.full((1, len(priors)), 0.5).double())
        )

    def grid(self, size: int) -> Tensor:
        line = torch.linspace(1e-6, 1 - 1e-6, size, dtype=torch.float64)
        x = torch.full((1, size ** len(self.axes), self.domain.dims), 0.5, dtype=torch.float64)
        x[0][:, self.axes] = torch.cartesian_prod(*[line] * len(self.axes)).view(-1, len(self.axes))
        return x

    def shown(self, x: Tensor) -> np.ndarray:
        """The coordinates that are drawn, [2 or 3, N], in the user's units."""
        columns = self.domain.from_unit(x.flatten(0, -2))[:, self.axes].T.numpy()
        return columns if len(columns) > 1 else np.r_[columns, 0 * columns]

    def on(self, place: Boundary) -> np.ndarray:
        if place.pins and not set(dict(place.pins)) & set(self.axes):
            return np.zeros((2, 0))  # parallel to the section
        size = _SCOUTS if isinstance(place.whole, Edge | Side) else _GRID
        size = _SOLID_SCOUTS if len(self.axes) == 3 else size
        x, inside = place.project(self.domain, self.grid(size), self.params)
        return np.unique(self.shown(x[inside]), axis=1)


def _labels(pde: PDE) -> dict[Boundary, list[str]]:
    """For each place, with the faces and cuts that have no condition."""
    labels: dict[Boundary, list[str]] = defaultdict(list)
    for c in pde.conditions:
        for place in c.places if c.kind != Kind.INTERFACE else ():
            labels[place].append(c.text)
    taken = {place.whole for place in labels}
    faces = [Face(axis, side) for axis in range(pde.domain.dims) for side in (0, 1)]
    for place in [*faces, *itertools.starmap(Edge, pde.domain.boundaries.items())]:
        if place not in taken and (pde.time is None or place != Face(pde.time, 1)):
            labels[place] = ["no condition"]
    for interface in pde.interfaces:
        smooth = [name for name, order in zip(pde.fields, interface.jumps_at, strict=True) if order]
        texts = [f"interface: {', '.join(smooth)} continuous" if smooth else "interface"]
        labels[Side(interface.level, BESIDE)] = texts + [c.text for c in interface.conditions]
    for c in pde.conditions:
        if not c.places:
            labels[Plane(())].append(c.text)
    return labels


def _background(ax: Any, section: _Section) -> None:
    x = section.grid(_GRID)
    inside = section.domain.contains(x, section.params)[0].numpy()
    across, up = section.shown(x)
    names = [literal(section.domain.names[axis]) for axis in section.axes]
    ax.set_xlabel(names[0])
    if len(names) == 1:
        ax.fill_between(across, -0.3, 0.3, where=inside, color="0.9")
        ax.set(yticks=[], ylim=(-1, 1))
        return
    ax.contourf(*(v.reshape(_GRID, _GRID) for v in (across, up, inside)), [0.5, 1.5], colors="0.9")
    ax.set_ylabel(names[1])
    ratio = np.ptp(across) / np.ptp(up)
    if section.pde.time not in section.axes and 1 / 8 < ratio < 8:
        ax.set_aspect("equal")
    ax.use_sticky_edges = False
    ax.margins(0.07)


def _box(ax: Any, section: _Section) -> None:
    """Draws the outline of a box in three dimensions, in true proportions."""
    corners = section.shown(section.grid(2))
    for a, b in itertools.combinations(corners.T, 2):
        if (a != b).sum() == 1:
            ax.plot(*np.c_[a, b], color="0.3", lw=0.7)
    names = (literal(section.domain.names[axis]) for axis in section.axes)
    sides = np.ptp(corners, axis=1)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=True)))
    ax.set_box_aspect(np.maximum(sides, sides.max() / 8), zoom=0.95)
    ax.locator_params(nbins=3)
    ax.grid(False)


def _mark(ax: Any, points: np.ndarray, place: Boundary, number: int, colour: Any) -> None:
    """A place's points, and its number."""
    badge = {"boxstyle": "circle", "fc": "white", "ec": colour, "lw": 1.5}
    if len(points) == 3:  # faces are faint, so that what is inside shows through
        ax.plot(*points, ".", ms=2, color=colour, alpha=0.22 if isinstance(place, Face) else 0.7)
        middle = points[:, np.linalg.norm(points.T - points.mean(1), axis=1).argmin()]
    else:
        ax.plot(*points, ".", ms=1.5 if isinstance(place, Side) else 4, color=colour)
        middle = points[:, points.shape[1] // (4 if isinstance(place, Part) else 2)]
    ax.text(*middle, str(number), ha="center", va="center", color=colour, bbox=badge, zorder=1000)


def _source_position(section: _Section, levels: list[Expr]) -> np.ndarray:
    x = section.grid(1)
    for level in levels * 3:
        x = Side(level, BESIDE).project(section.domain, x + 0, section.params).x
    return section.shown(x)


@singledispatch
def draw(domain: Domain, pde: PDE, path: Path) -> None:
    """Draws the domain, with a key of its conditions."""
    section, figure = _Section(pde), Figure((11, 5.2), layout="constrained")
    is_3d, cells = len(section.axes) == 3, figure.add_gridspec(1, 2, width_ratios=[6, 5])
    ax = figure.add_subplot(cells[0], projection="3d" if is_3d else None)
    key = figure.add_subplot(cells[1])
    (_box if is_3d else _background)(ax, section)
    marks = [
        (section.on(p) if p != Plane(()) else np.zeros((2, 0)), p, t)
        for p, t in _labels(pde).items()
    ]
    marks = [m for m in marks if m[0].size or m[2] != ["no condition"]]
    for spikes in pde.point_sources:
        marks.append(
            (_source_position(section, [s.level for s in spikes]), Plane(()), ["a point source"])
        )
    lines = []
    for number, (points, place, texts) in enumerate(marks, 1):
        colour = "0.45" if texts == ["no condition"] else _COLOURS[(number - 1) % len(_COLOURS)]
        if points.size:
            _mark(ax, points, place, number, colour)
        wrapped = [row for text in texts for row in textwrap.wrap(text, _LINE, max_lines=3)]
        lines += [(f"{number if not i else '':>2}  {row}", colour) for i, row in enumerate(wrapped)]
    size = min(10, 300 / max(len(lines), 1))
    for i, (text, colour) in enumerate(lines):
        at = 1 - (i + 1) * size / 215 * min(1, 21 / max(len(lines) * size / 10, 1))
        key.text(0, at, literal(text), color=colour, family="monospace", size=0.85 * size)
    key.axis("off")
    levels = [*pde.domain.boundaries.values(), *(interface.level for interface in pde.interfaces)]
    moves = depends_on(PARAMETER, *levels)
    figure.suptitle(literal(pde.name) + ", with each parameter at its median" * moves)
    save(figure, path)


draw.register(parts.diagram)
