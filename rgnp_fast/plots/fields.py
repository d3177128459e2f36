"""Pictures of fields, audits and training."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..exporting.fields import Result, Surface
from ..forward.verdict import PASSED, Audit
from .parts import VIEWS, on_surface
from .style import BLUE, earned, literal, save

_DOUBTS = {"stddev": "deviation", "error": "estimated error (rms)"}
_MOST_ASPECT = 12  # a longer part is not drawn in its true proportions
_SURFACE_HEIGHT = 5.0  # inches
_PANEL = 3.5  # inches of width for a map
_CROWDED = 0.05  # an axis with half its points in this share of it is drawn logarithmically


def _band(ax: Any, x: np.ndarray, mean: np.ndarray, stddev: np.ndarray) -> None:
    order = x.argsort()
    x, mean, stddev = x[order], mean[order], stddev[order]
    band = mean - 2 * stddev, mean + 2 * stddev
    ax.fill_between(x, *band, color=BLUE, alpha=0.25, lw=0, label="±2 deviations")
    ax.plot(x, mean, color=BLUE, label="mean")


def _aspect(result: Result, axes: Sequence[int]) -> float | None:
    """A map's height over its width, if it is drawn in true proportions."""
    if len(axes) < 2 or result.time in axes[:2]:
        return None
    width, height = np.ptp(result.x[:, axes[:2]], axis=0)
    return height / width if 1 / _MOST_ASPECT < height / width < _MOST_ASPECT else None


def _height(result: Result, f: int) -> float:
    """The height of a column's row of panels, in inches."""
    part, axes = along(result, f)
    aspect = _aspect(part, axes)
    return 0.9 if not axes else 3.1 if aspect is None else min(0.9 + _PANEL * aspect, 5.0)


def _mark_peak(ax: Any, result: Result, axes: Sequence[int], values: np.ndarray) -> None:
    """Where the magnitude is greatest."""
    if np.isfinite(values).any():
        row = np.nanargmax(np.abs(values))
        at = (result.x if result.drawn_at is None else result.drawn_at)[row, axes[:2]]
        ax.plot(*at, "o", mfc="none", mec="red", mew=1.5, ms=9, clip_on=False, label="peak")
        ax.set_title(
            f"peak {earned(values[row], result.stddev[row])}",
            loc="right",
            color="red",
            size="small",
        )


def colour_map(
    ax: Any, result: Result, axes: Sequence[int], values: np.ndarray, **style: Any
) -> None:
    a, b = (result.x if result.drawn_at is None else result.drawn_at)[:, axes[:2]].T
    values = np.where(result.inside, values, np.nan)
    if result.shape is None:
        image = ax.scatter(a, b, c=values, s=12, **style)
    else:
        shape = [result.shape[axis] for axis in axes]
        image = ax.pcolormesh(
            a.reshape(shape), b.reshape(shape), values.reshape(shape), shading="gouraud", **style
        )
    ax.set(xlabel=result.coordinates[axes[0]], ylabel=result.coordinates[axes[1]])
    if _aspect(result, axes):
        ax.set_aspect("equal")
    ax.figure.colorbar(image, cax=ax.inset_axes([1.03, 0, 0.04, 1]))


def _logarithmic_where_crowded(ax: Any, result: Result, axes: Sequence[int]) -> None:
    """A grid that follows a stretched coordinate crowds towards its start."""
    for axis, scale in zip(
        axes if result.shape else (), (ax.set_xscale, ax.set_yscale), strict=False
    ):
        line = np.unique(result.x[:, axis])
        if line[0] >= 0 and np.median(line) < _CROWDED * line[-1]:
            scale("log")
            ax.set_aspect("auto")
            ax.set(**{"xy"[axes.index(axis)] + "lim": (line[line > 0][0], line[-1])})


def along(result: Result, f: int) -> tuple[Result, list[int]]:
    """One column, with the axes along which it changes, and no repeats along any other."""
    varying = range(result.x.shape[1]) if result.varies is None else result.varies[f]
    axes = [axis for axis in varying if np.ptp(result.x[:, axis]) > 0]
    rows: Any = slice(None)
    if len(varying) < result.x.shape[1]:
        rows = np.unique(np.c_[result.x[:, axes], 0 * result.inside], axis=0, return_index=True)[1]
        result = replace(result, inside=np.ones_like(result.inside))
    shape = result.shape and tuple(n if a in axes else 1 for a, n in enumerate(result.shape))
    columns = result.x[rows], result.mean[rows, f], result.stddev[rows, f], result.inside[rows]
    own_result = Result(result.coordinates, [result.fields[f]], *columns, shape, doubt=result.doubt)
    drawn_at = None if result.drawn_at is None else result.drawn_at[rows]
    return replace(own_result, drawn_at=drawn_at, time=result.time), axes


def _panels(left: Any, right: Any, result: Result, axes: Sequence[int]) -> None:
    mean, stddev = (np.where(result.inside, v, np.nan) for v in (result.mean, result.stddev))
    if not axes:
        for ax, text in ((left, earned(mean[0], stddev[0])), (right, f"{stddev[0]:.2g}")):
            ax.text(0.5, 0.6, text, ha="center", size=22, color=BLUE)
            ax.axis("off")
    elif len(axes) == 1:
        x = result.x[:, axes[0]]
        _band(left, x, mean, stddev)
        if result.doubt == "stddev":
            left.legend(frameon=False)
        right.plot(np.sort(x), stddev[x.argsort()], color=BLUE)
        for ax in (left, right):
            ax.set_xlabel(result.coordinates[axes[0]])
    else:
        reach, signed = np.nanmax(np.abs(mean)), np.nanmin(mean) < -0.05 * np.nanmax(mean) < 0
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if signed else {}
        colour_map(left, result, axes, mean, **style)
        _mark_peak(left, result, axes, mean)
        colour_map(right, result, axes, stddev, cmap="magma", vmin=0)
    for ax in (left, right):
        _logarithmic_where_crowded(ax, result, axes)


def recovered(left: Any, right: Any, result: Result, plane: str, sensors: np.ndarray) -> None:
    """A function's mean and deviation, with the sensors [N, coordinates] marked."""
    result, axes = along(result, 0)
    _panels(left, right, result, axes)
    for ax, title in ((left, "mean"), (right, "deviation")):
        ax.set_title(f"{title} of {result.fields[0]}{plane}", loc="left")
        if len(axes) > 1:
            ax.plot(*sensors[:, axes[:2]].T, "o", ms=4, mfc="white", mec="black", clip_on=False)
        elif axes:
            at = sensors[:, axes[0]]
            ax.plot(at, 0 * at, "|", ms=14, color="black", transform=ax.get_xaxis_transform())


def fields(
    path: Path,
    slices: Sequence[tuple[str, Result]],
    title: str,
    verdict: Audit | None = None,
    surface: Surface | None = None,
) -> None:
    """Draws a row per field or output; for each slice, its mean and its deviation.

    What varies over a solid part is drawn on its `surface` too, in a row above.
    """
    names, heights, rows = slices[0][1].fields, list[float](), list[int]()
    on_top = {each.columns[0]: each for each in surface.shown} if surface else {}
    over_part = {name for each in on_top.values() for name in each.columns}
    for f, name in enumerate(names):
        heights += [_SURFACE_HEIGHT] * (name in on_top)
        heights, rows = [*heights, _height(slices[0][1], f)], [*rows, len(heights)]
    figure = Figure(
        (8.6 * len(slices), 0.4 + 0.4 * bool(verdict) + sum(heights)), layout="constrained"
    )
    figure.suptitle(literal(title))
    if verdict is not None:
        text = textwrap.fill(f"audit {verdict}", 120 * len(slices), max_lines=2)
        figure.supxlabel(
            literal(text), size="small", color="0.3" if verdict.status == PASSED else "red"
        )
    grid = figure.add_gridspec(len(heights), 2 * len(slices), height_ratios=heights)
    for name, shown in on_top.items():
        for s, side in zip(range(len(slices)), VIEWS, strict=False):
            assert surface is not None
            cell = grid[rows[names.index(name)] - 1, 2 * s : 2 * s + 2]
            on_surface(
                figure.add_subplot(cell, projection="3d", computed_zorder=False),
                surface,
                shown,
                side,
            )
    for s, (label, result) in enumerate(slices):
        for f, name in enumerate(names):
            if s and surface is not None and name not in over_part:
                continue  # one number for the whole part, which the first section has shown
            left, right = (figure.add_subplot(grid[rows[f], 2 * s + k]) for k in (0, 1))
            part, axes = along(result, f)
            _panels(left, right, part, axes)
            left.set_title(name + label * bool(axes or surface is None), loc="left")
            right.set_title(f"{_DOUBTS[result.doubt]} of {name}", loc="left")
    save(figure, path)


def _compared(axs: Any, model: Result, solver: Result, axes: Sequence[int]) -> None:
    ours, theirs = (np.where(r.inside, r.mean, np.nan) for r in (model, solver))
    gap, stddev = ours - theirs, model.stddev
    if not axes:
        texts = f"{ours[0]:.6g}", f"{theirs[0]:.6g}", f"{gap[0]:.2g}"
        for ax, text in zip(axs, texts, strict=True):
            ax.text(0.5, 0.6, text, ha="center", size=20, color=BLUE)
            ax.axis("off")
    elif len(axes) == 1:
        x = model.x[:, axes[0]]
        axs[2].fill_between(x, -2 * stddev, 2 * stddev, color="0.88", label="±2 deviations")
        axs[2].legend(frameon=False)
        for ax, values in zip(axs, (ours, theirs, gap), strict=True):
            ax.plot(x, values, color=BLUE)
            ax.set_xlabel(model.coordinates[axes[0]])
    else:
        reach = np.nanquantile(np.abs(gap), 0.999)
        for ax, values in zip(axs, (ours, theirs), strict=False):
            colour_map(ax, model, axes, values, vmin=np.nanmin(theirs), vmax=np.nanmax(theirs))
        colour_map(axs[2], model, axes, gap, cmap="RdBu_r", vmin=-reach, vmax=reach)
    for ax in axs:
        _logarithmic_where_crowded(ax, model, axes)


def audit(path: Path, model: Result, solver: Result, title: str) -> None:
    """A row per field or output: the model, the solver, and their difference."""
    heights = [_height(model, f) for f in range(len(model.fields))]
    figure = Figure((12.6, 0.7 + sum(heights)), layout="constrained")
    figure.suptitle(literal(title))
    grid = figure.subplots(len(heights), 3, squeeze=False, height_ratios=heights)
    for f, (name, axs) in enumerate(zip(model.fields, grid, strict=True)):
        ours, axes = along(model, f)
        _compared(axs, ours, along(solver, f)[0], axes)
        for ax, what in zip(axs, ("model", "solver", "model less solver"), strict=True):
            ax.set_title(f"{name}: {what}")
    save(figure, path)


def training(path: Path, history: Sequence[Mapping[str, float]], measure: str) -> None:
    """Draws the curves of the residual, which `measure` names, and of GICNet's log-density."""
    figure = Figure((9, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    steps = [entry["step"] for entry in history]
    residuals = [entry["residual"] for entry in history]
    while residuals[-2:-1] == residuals[-1:] != []:  # a basis is finished before GICNet trains
        residuals.pop()
    left.semilogy(steps[: len(residuals)], residuals, color=BLUE)
    left.set(xlabel="step", title=f"{measure.capitalize()} (root mean square)")
    right.plot(steps, [entry["log_prob"] or np.nan for entry in history], color=BLUE)
    right.set(xlabel="step", title="GICNet's log-density of the true parameters")
    save(figure, path)
