"""Pictures of the analyses: a spread, Sobol's indices, a design, and a plan of sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ..answers.sensitivity import Indices
from ..answers.sensors import Plan
from ..api.illustrations import DesignCurve
from ..exporting.fields import Result
from ..problem.pde import PDE
from ..tables.numbers import is_number
from .fields import along, colour_map
from .parts import VIEWS, solid
from .style import BLUE, literal, save

_RED, _PALE = "#c53030", "#a9c4e4"
_MOST_PANELS, _MOST_BARS = 6, 16


def _grid(rows: int, columns: int, title: str = "") -> tuple[Figure, Any]:
    figure = Figure((4.3 * columns + 0.4, 3.1 * rows + 0.3), layout="constrained")
    if title:
        figure.suptitle(literal(title.strip()))
    return figure, figure.subplots(rows, columns, squeeze=False)


def _slice(layout: Result, f: int, values: np.ndarray) -> tuple[Result, list[int], np.ndarray]:
    """A column's own grid, its axes, and some values [rows, K] on it."""
    varies, column = layout.varies and [layout.varies[f]], values[:, None]
    alone = replace(layout, fields=[layout.fields[f]], mean=column, stddev=column, varies=varies)
    part, axes = along(alone, 0)
    return part, axes, part.mean.reshape(len(part.x), -1)


def _histogram(
    ax: Any, draws: np.ndarray, name: str, marks: Mapping[str, float], limit: str | None
) -> None:
    ax.hist(draws, 60, density=True, color=_PALE)
    for key, value in marks.items():
        if key == "mean" or key.endswith("%"):
            ax.axvline(
                value, color=BLUE, ls="-" if key == "mean" else ":", label=f"{key}: {value:.4g}"
            )
    if limit is not None:
        label = literal(f"P(> {limit}) = {marks['exceeds']:.2g}")
        ax.axvline(float(limit), color=_RED, label=label) if is_number(limit) else ax.plot(
            [], [], " ", label=label
        )
    ax.set(xlabel=literal(name), yticks=[])
    ax.legend(frameon=False, fontsize="small")


def spread(
    path: Path,
    layout: Result,
    note: str,
    results: Mapping[str, np.ndarray],
    draws: np.ndarray | None,
    limit: str | None,
) -> None:
    """`results` are each [rows, F]. At one point, there are `draws` [S, F] too."""
    names = list(layout.fields)[:_MOST_PANELS]
    if draws is not None:
        figure, axs = _grid(-(-len(names) // 3), min(len(names), 3), note)
        for f, ax in enumerate(axs.flat):
            if f < len(names):
                figures = {key: column[layout.inside][0, f] for key, column in results.items()}
                _histogram(ax, draws[:, f], names[f], figures, limit)
            ax.set_visible(f < len(names))
        return save(figure, path)
    shown = [key for key in ("mean", "stddev", "exceeds") if key in results]
    figure, axs = _grid(len(names), len(shown), note)
    titles = {"mean": "mean", "stddev": "deviation", "exceeds": f"P(> {limit})"}
    for f, name in enumerate(names):
        sliced, axes, values = _slice(
            layout, f, np.stack([part[:, f] for part in results.values()], 1)
        )
        for ax, key in zip(axs[f], shown, strict=True):
            column = values[:, list(results).index(key)]
            if len(axes) == 2:
                colour_map(ax, sliced, axes, column)
            else:
                x = sliced.x[:, axes[0]] if axes else np.arange(len(column))
                ax.plot(x, column, "-" if sliced.shape and axes else "o", color=BLUE)
                if (
                    key == "mean"
                    and sliced.shape
                    and (band := [i for i, k in enumerate(results) if k.endswith("%")])
                ):
                    ax.fill_between(x, values[:, band].min(1), values[:, band].max(1), color=_PALE)
                ax.set_xlabel(sliced.coordinates[axes[0]] if axes else "point")
            ax.set_title(literal(f"{name}: {titles[key]}"))
    save(figure, path)


def _bars(ax: Any, indices: Indices, f: int) -> None:
    """Over several points, the shares are weighted by each one's variance."""
    weights = indices.stddev[:, f].square() + 1e-300
    first, total, low, high = (
        (weights @ shares[:, f] / weights.sum()).numpy()
        for shares in (indices.first, indices.total, *indices.total_interval)
    )
    order = total.argsort()[-_MOST_BARS:]
    names = [literal(indices.names[p]) for p in order]
    spans = np.abs([total - low, high - total])[:, order]
    ax.barh(names, total[order], xerr=spans, color=_PALE, label="in total")
    ax.barh(names, first[order], 0.45, color=BLUE, label="alone")
    ax.set(xlim=(0, 1), xlabel="share of the variance", title=literal(indices.columns[f]))
    ax.legend(frameon=False, loc="lower right")


def sensitivity(
    path: Path, layout: Result, note: str, indices: Indices, totals: np.ndarray
) -> None:
    """Bars for a number, curves along one coordinate, and maps over two. `totals` are [rows, F, P]."""
    slices = [
        _slice(layout, f, totals[:, f]) for f in range(min(len(indices.columns), _MOST_PANELS))
    ]
    if all(len(axes) != 2 for _, axes, _ in slices):
        figure, axs = _grid(-(-len(slices) // 3), min(len(slices), 3), note)
        rows = axs.reshape(-1, 1)
    else:
        figure, rows = _grid(len(slices), min(len(indices.names), _MOST_PANELS), note)
    for f, (row, (part, axes, values)) in enumerate(zip(rows, slices, strict=False)):
        if len(axes) == 2:
            for ax, p in zip(row, np.argsort(-np.nanmean(values, 0)), strict=False):
                colour_map(ax, part, axes, values[:, p])
                ax.set_title(literal(f"{indices.columns[f]}: share of {indices.names[p]}"))
        elif len(axes) == 1 and part.shape:
            labels = list(map(literal, indices.names))
            row[0].plot(part.x[:, axes[0]], values, label=labels if len(labels) > 1 else labels[0])
            across, title = part.coordinates[axes[0]], literal(indices.columns[f])
            row[0].set(xlabel=across, ylabel="total index", ylim=(-0.02, 1.02), title=title)
            row[0].legend(frameon=False)
        else:
            _bars(row[0], indices, f)
    for ax in figure.axes:
        ax.set_visible(ax.has_data())
    save(figure, path)


def design(path: Path, curves: Sequence[Sequence[DesignCurve]]) -> None:
    """A row for each design variable, with the goal and then each constraint along it."""
    figure, axs = _grid(len(curves), len(curves[0]))
    for row, of_variable in zip(axs, curves, strict=True):
        is_broken = np.any(
            [0 * of_variable[0].x, *(curve.held > 0 for curve in of_variable[1:])], 0
        )
        for number, (ax, curve) in enumerate(zip(row, of_variable, strict=True)):
            shading = {"color": _RED, "alpha": 0.08, "lw": 0, "transform": ax.get_xaxis_transform()}
            ax.fill_between(curve.x, 0, 1, where=is_broken, **shading)
            ax.fill_between(curve.x, curve.low, curve.high, color=_PALE)
            ax.plot(curve.x, curve.held, color=BLUE)
            ax.axvline(curve.best, color="k", ls="--", lw=1)
            ax.locator_params("x", nbins=5)
            if number:
                ax.axhline(0, color=_RED, lw=1)
            across = literal(f"{curve.variable}, best at {curve.best:.4g}")
            ax.set(xlabel=across, title=literal(curve.text), ylabel="excess" * bool(number))
    save(figure, path)


def _places(ax: Any, space: Sequence[str], candidates: np.ndarray, chosen: np.ndarray) -> None:
    if len(space) == 1:
        candidates, chosen = (np.c_[places, 0 * places] for places in (candidates, chosen))
        ax.set_yticks([])
    ax.plot(*candidates.T, ".", color="0.55", ms=2 if len(space) > 1 else 5, zorder=5)
    ax.plot(*chosen.T, "o", color=_RED, ms=8, zorder=6)
    for number, place in enumerate(chosen, 1):
        ax.text(*place, f"  {number}", color=_RED, weight="bold", zorder=7)
    ax.set(**{f"{axis}label": name for axis, name in zip("xyz", space, strict=False)})


def sensors(
    path: Path, pde: PDE, params: Tensor, space: Sequence[str], candidates: np.ndarray, plan: Plan
) -> None:
    """Where they go, and how much of each parameter's deviation they leave."""
    figure = Figure((10, 4.2), layout="constrained")
    ax = figure.add_subplot(
        1, 2, 1, **({"projection": "3d", "computed_zorder": False} if len(space) == 3 else {})
    )
    if len(triangles := pde.domain.outside(params)):
        is_low = plan.places[0, 2] < np.median(candidates[:, 2])
        view = VIEWS["from below" if is_low else "from above"]
        solid(ax, triangles, np.full((len(triangles), 3), 0.88), view)
        candidates = candidates[:0]
    _places(ax, space, candidates, plan.places.numpy())
    ax, shown = figure.add_subplot(1, 2, 2), slice(_MOST_BARS)
    remaining = (plan.stddev / plan.prior_stddev).nan_to_num()[shown]
    bars = ax.barh(list(map(literal, plan.names[shown])), remaining, 0.5, color=BLUE)
    ax.bar_label(bars, [f" ± {value:.2g}" for value in plan.stddev[shown]])
    ax.set(xlim=(0, 1.1), xlabel="posterior deviation, over the prior's")
    save(figure, path)


def sweep(path: Path, name: str, values: Sequence[float], results: Sequence[Result]) -> None:
    """Each column against a swept parameter; or if it varies along a coordinate, a curve for each value."""
    names = list(results[0].fields)[:_MOST_PANELS]
    figure, axs = _grid(-(-len(names) // 3), min(len(names), 3))
    for f, ax in enumerate(axs.flat[: len(names)]):
        slices = [
            _slice(result, f, np.c_[result.mean[:, f], result.stddev[:, f]]) for result in results
        ]
        if axes := slices[0][1]:
            for value, (part, _, lines) in zip(values, slices, strict=True):
                ax.plot(part.x[:, axes[0]], lines[:, 0], label=literal(f"{name} = {value:g}"))
            ax.legend(frameon=False, fontsize="small")
        else:
            mean, stddev = np.array([drawn[0] for *_, drawn in slices]).T
            ax.errorbar(values, mean, 2 * stddev, color=BLUE, marker="o", ms=3)
        ax.set(
            xlabel=literal(results[0].coordinates[axes[0]] if axes else name),
            title=literal(names[f]),
        )
    for ax in figure.axes:
        ax.set_visible(ax.has_data())
    save(figure, path)
